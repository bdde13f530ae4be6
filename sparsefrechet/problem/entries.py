"""The entries of R and R^2 that a trace and its derivatives need, and how they combine.

With a mass matrix, R stands for (zM - A)^-1, and R^2 for minus its derivative by z.
"""

from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..operators.directions import Directions
from ..operators.graph import closure, components
from ..operators.operator import Operator
from .questions import Question

# Indices, the tables of one node, their products and the running sums, for each number of a term.
BYTES_PER_NUMBER = 200
# Columns whose walks are followed together.
WALKED_COLUMNS = 32


@dataclass(frozen=True)
class Edge:
    i: Any
    j: Any


@dataclass(frozen=True)
class ColumnBlock:
    """A few columns of the resolvent. The `span` of the wanted entries is R[rows][:, columns][row_of, column_of]."""

    span: slice
    rows: np.ndarray
    columns: np.ndarray
    row_of: np.ndarray
    column_of: np.ndarray

    def units(self, n: int) -> np.ndarray:
        """Return the unit vectors of the columns, as rows."""
        vectors = np.zeros((len(self.columns), n))
        vectors[np.arange(len(self.columns)), self.columns] = 1
        return vectors


def distinct(rows: np.ndarray, columns: np.ndarray, n: int, fold: bool) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the entries sorted by column, and the number of each among them. If they `fold`, one triangle serves."""
    if fold:
        rows, columns = np.maximum(rows, columns), np.minimum(rows, columns)
    keys = columns.astype(np.int64) * n + rows
    if keys.ndim == 1 and (keys[1:] > keys[:-1]).all():
        return rows, columns, np.arange(len(keys))
    found, index = np.unique(keys.ravel(), return_inverse=True)
    return found % n, found // n, index.reshape(keys.shape)


@dataclass(frozen=True, eq=False)
class TraceEntries(Question):
    """A question that the entries (rows, columns) answer, or their derivatives along changes of A and of M."""

    rows: np.ndarray
    columns: np.ndarray
    shape: tuple[int, ...]
    directions: Directions = field(default=Directions.of([]), kw_only=True)
    of_mass: Directions = field(default=Directions.of([]), kw_only=True)
    block = times = None

    @property
    @abstractmethod
    def squared(self) -> bool:
        """Whether it needs R^2."""

    @property
    def is_varied(self) -> bool:
        return bool(self.directions.order or self.of_mass.order)

    @property
    def numbers(self) -> int:
        """How many numbers make up a node's term."""
        return len(self.rows)

    @abstractmethod
    def term(self, first: np.ndarray, second: np.ndarray, sizes: bool = False) -> np.ndarray:
        """Return a node's term, as a matrix, from the entries of R and of R^2; or a bound, from their `sizes`."""

    @abstractmethod
    def term_error(self, sizes: np.ndarray, errors: np.ndarray) -> np.ndarray:
        """Bound the error of a term, given the magnitudes and the errors of both tables."""

    def zero(self, n: int, dtype: type) -> np.ndarray:
        return np.zeros(self.shape, dtype)

    @cached_property
    def distinct_columns(self) -> np.ndarray:
        return self.columns[np.diff(self.columns, prepend=-1) > 0]

    @cached_property
    def distinct_row_count(self) -> int:
        return len(np.unique(self.rows))

    def blocks(self, width: int) -> Iterator[ColumnBlock]:
        for start in range(0, len(self.distinct_columns), width):
            columns = self.distinct_columns[start : start + width]
            span = slice(*np.searchsorted(self.columns, [columns[0], columns[-1] + 1]))
            rows, row_of = np.unique(self.rows[span], return_inverse=True)
            yield ColumnBlock(span, rows, columns, row_of, np.searchsorted(columns, self.columns[span]))

    def _walks(self, operator: Operator, block: ColumnBlock, longest: int) -> np.ndarray:
        """Return, for each length up to `longest`, which entries of the block a walk of just that length reaches."""
        pattern = operator.transposed.astype(bool)
        reached = sp.csr_array(sp.eye_array(operator.n, dtype=bool, format="csr")[block.columns])
        found = []
        for length in range(longest + 1):
            reached = reached @ pattern if length else reached
            found.append(np.asarray(reached[block.column_of, self.rows[block.span]]).ravel())
        return np.array(found, dtype=float)

    def rows_in_play(self, operator: Operator) -> np.ndarray:
        if self.is_varied:
            return super().rows_in_play(operator)
        starts, ends = (np.bincount(side, minlength=operator.n) for side in (self.columns, self.rows))
        return np.flatnonzero(closure(operator.pattern.transposed, starts) | closure(operator.pattern, ends))

    def why_zero(self, operator: Operator, degree: int | None) -> str:
        if self.is_varied or not len(self.rows):
            return self.directions.why_zero() or self.of_mass.why_zero() or "a direction is zero" * (not len(self.rows))
        vanishes = operator.has_entries and self._vanish(operator, degree)
        return "the trace does not depend on these entries" if vanishes else ""

    def _vanish(self, operator: Operator, degree: int | None) -> bool:
        """Say whether no walk in A closes a cycle through the pairs, of just that length if f is z^degree."""
        if degree is not None and degree >= self.order:
            walks = np.zeros((degree - self.order + 1, len(self.rows)))
            for block in self.blocks(WALKED_COLUMNS):
                walks[:, block.span] = self._walks(operator, block, degree - self.order)
                splits = zip(walks, walks[::-1], strict=True) if self.order == 2 else [(walks[-1], walks[-1])]
                if any(self.term(first, second, sizes=True).any() for first, second in splits):
                    return False
            return True
        linked = 1.0 * (self.rows == self.columns)
        if self.term(linked, linked, sizes=True).any():
            return False
        linked = 1.0 * np.equal(*components(operator.pattern)[[self.rows, self.columns]])
        if self.term(linked, linked, sizes=True).any():
            return False
        for block in self.blocks(1):
            linked[block.span] = closure(operator.pattern.transposed, block.units(operator.n)[0])[self.rows[block.span]]
        return not self.term(linked, linked, sizes=True).any()


@dataclass(frozen=True, eq=False)
class PairHessian(TraceEntries):
    """The second derivatives of trace f(A) by single entries. With E_p = e_i e_j^T for (i, j) = (i_p, j_p),

        trace(R E_p R E_q R + R E_q R E_p R) = R^2[j_p, i_q] R[j_q, i_p] + R^2[j_q, i_p] R[j_p, i_q].

    R[j_p, i_q] is number index[p, q] of the entries. For edges, the pairs are followed by their mirror images.
    """

    index: np.ndarray
    order, squared = 2, True

    @staticmethod
    def of(operator: Operator, pairs: np.ndarray, count: int) -> "PairHessian":
        rows, columns, index = distinct(pairs[:, 1:], pairs[:, 0], operator.n, operator.symmetric)
        return PairHessian(rows, columns, (count, count), index)

    @property
    def numbers(self) -> int:
        return self.index.size

    def term(self, first: np.ndarray, second: np.ndarray, sizes: bool = False) -> np.ndarray:
        count, copies = self.shape[0], len(self.index) // self.shape[0]
        term = (second[self.index] * first[self.index.T]).reshape(copies, count, copies, count).sum(axis=(0, 2))
        return term + term.T

    def term_error(self, sizes: np.ndarray, errors: np.ndarray) -> np.ndarray:
        return self.term(sizes[0] + errors[0], errors[1]) + self.term(errors[0], sizes[1])
