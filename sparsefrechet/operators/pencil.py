"""The pencil zM - A by its entries, which is all that a direct solver sees."""

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from ..support.rounding import Noise
from .operator import Operator
from .pattern import Pattern, per_pattern


@per_pattern
def _joined(pattern: Pattern) -> tuple[Pattern | None, np.ndarray, np.ndarray]:
    if len(diagonal := pattern.diagonal_places()) == pattern.n:
        return None, np.ones(pattern.nnz, bool), diagonal
    marks = pattern.csr(np.ones(pattern.nnz, np.int8)) + 2 * sp.eye_array(pattern.n, dtype=np.int8, format="csr")
    return Pattern(marks.indptr, marks.indices, pattern), marks.data != 2, np.flatnonzero(marks.data >= 2)


def with_diagonal(pattern: Pattern) -> tuple[Pattern, np.ndarray, np.ndarray]:
    """Return the joint pattern, and the places in it of the old entries and of the diagonal."""
    joint, own, diagonal = _joined(pattern)
    return joint or pattern, own, diagonal


@dataclass(frozen=True, eq=False)
class Pencil:
    """The values of -A and of M on their joint pattern, by columns: `columns` is the pattern of the transpose."""

    columns: Pattern
    negated: np.ndarray
    mass_places: np.ndarray
    mass: np.ndarray | float = 1.0

    @staticmethod
    def of(operator: Operator) -> "Pencil":
        columns, own, diagonal = with_diagonal(operator.pattern.transposed)
        negated = np.zeros(columns.nnz, operator.transposed.dtype)
        negated[own] = -operator.transposed.data
        if operator.mass is None:
            return Pencil(columns, negated, diagonal)
        return Pencil(columns, negated, np.arange(columns.nnz), operator.pattern.transpose(operator.mass.data))

    def permuted(self, order: np.ndarray) -> "Pencil":
        """Return the pencil with its rows and columns in this order."""
        moved = self.columns.csr(np.arange(1, self.columns.nnz + 1))[order][:, order]
        moved.sort_indices()
        places = np.empty(moved.nnz, np.int64)
        places[moved.data - 1] = np.arange(moved.nnz)
        return replace(self.scattered(places, moved.nnz), columns=Pattern(moved.indptr, moved.indices))

    def scattered(self, places: np.ndarray, size: int) -> "Pencil":
        """Return the pencil for a solver's own flat storage, in which the entries stand at these places."""
        negated = np.zeros(size, self.negated.dtype)
        negated[places] = self.negated
        return replace(self, negated=negated, mass_places=places[self.mass_places])

    def at(self, z: complex, noise: Noise | None = None) -> np.ndarray:
        values = (noise.on(self.negated) if noise else self.negated).astype(np.result_type(self.negated, z))
        # Added to z first, noise dithers the sum: a small z would otherwise round alike in every row.
        dither = noise.of(np.abs(values[self.mass_places]) + abs(z * self.mass)) if noise else 0
        values[self.mass_places] += z * self.mass + dither
        return values

    def csc(self, values: np.ndarray) -> sp.csc_array:
        return sp.csc_array((values, self.columns.indices, self.columns.indptr), (self.columns.n,) * 2)
