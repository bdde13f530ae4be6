"""The entries of R and R^2 that a derivative of the trace needs, and how they combine.

With E_p = e_i e_j^T for (i, j) = (i_p, j_p), a node contributes

    trace(R E_p R) = R^2[j_p, i_p],
    trace(R E_p R E_q R + R E_q R E_p R) = R^2[j_p, i_q] R[j_q, i_p] + R^2[j_q, i_p] R[j_p, i_q].
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..errors import InputError
from ..operators.graph import closure, components
from ..operators.operator import Operator
from ..support.memory import require
from .questions import Question

# Indices, the tables of one node, their products and the running sums, for each number of a term.
BYTES_PER_NUMBER = 200
# Columns whose walks are followed together.
WALKED_COLUMNS = 32


@dataclass(frozen=True)
class Edge:
    i: Any
    j: Any


def _checked(pairs: Any, n: int) -> np.ndarray:
    wanted = "pairs must be a list of (i, j), or a p-by-2 array of integers"
    try:
        listed = pairs if isinstance(pairs, np.ndarray) else [(p.i, p.j) if isinstance(p, Edge) else p for p in pairs]
        array = np.asarray(listed)
    except (TypeError, ValueError) as error:
        raise InputError(f"{wanted}, not {pairs!r:.60}") from error
    if not array.size:
        raise InputError("pairs is empty; give at least one (i, j)")
    if array.ndim != 2 or array.shape[1] != 2 or array.dtype.kind not in "iu":
        raise InputError(f"{wanted}, but it has shape {array.shape} and dtype {array.dtype}")
    for place, side in np.argwhere((array < 0) | (array >= n)):
        index = array[place, side]
        raise InputError(f"pairs[{place}] has the index {index}, out of range: indices run from 0 to {n - 1}")
    return array.astype(np.int64)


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


@dataclass(frozen=True, eq=False)
class TraceEntries(Question):
    """The derivatives of trace f(A) by the entries `pairs`.

    They need the entries R[rows, columns], sorted by column; R[j_p, i_q] is number index[p, q] among them.
    """

    # For edges, the pairs are followed by their mirror images.
    pairs: np.ndarray
    shape: tuple[int, ...]
    rows: np.ndarray
    columns: np.ndarray
    index: np.ndarray
    # If given, the entries of f(A) times this stand for the first derivatives of the trace of its antiderivative.
    slope: complex | None = None
    block = times = None

    @staticmethod
    def of(operator: Operator, given: object, symmetric: bool, order: int) -> "TraceEntries":
        if not isinstance(symmetric, bool | np.bool_):
            raise InputError(f"symmetric must be True or False, not {symmetric!r:.60}")
        if not symmetric and isinstance(given, list | tuple) and any(isinstance(pair, Edge) for pair in given):
            raise InputError("pairs holds an edge(i, j), but symmetric is False; pass symmetric=True")
        pairs = _checked(given, operator.n)
        shape = (len(pairs),) * order
        pairs = np.concatenate([pairs, pairs[:, ::-1]]) if symmetric else pairs
        require(BYTES_PER_NUMBER * len(pairs) ** order, f"order {order} over {shape[0]:,} pairs", "pass fewer pairs")
        columns, rows = pairs.T
        rows = rows[:, None] if order == 2 else rows
        if operator.symmetric:  # so is R, and one triangle serves
            rows, columns = np.maximum(rows, columns), np.minimum(rows, columns)
        keys = columns * operator.n + rows
        distinct, index = np.unique(keys.ravel(), return_inverse=True)
        return TraceEntries(pairs, shape, distinct % operator.n, distinct // operator.n, index.reshape(keys.shape))

    @property
    def order(self) -> int:
        return len(self.shape) if self.slope is None else 0

    def zero(self, n: int, dtype: type) -> np.ndarray:
        return np.zeros(self.shape, dtype)

    @cached_property
    def distinct_columns(self) -> np.ndarray:
        return np.unique(self.columns)

    def blocks(self, width: int) -> Iterator[ColumnBlock]:
        for start in range(0, len(self.distinct_columns), width):
            columns = self.distinct_columns[start : start + width]
            span = slice(*np.searchsorted(self.columns, [columns[0], columns[-1] + 1]))
            rows, row_of = np.unique(self.rows[span], return_inverse=True)
            yield ColumnBlock(span, rows, columns, row_of, np.searchsorted(columns, self.columns[span]))

    def term(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """Return a node's term, as a matrix, from the wanted entries of R and of R^2."""
        count, term = self.shape[0], second[self.index] if self.slope is None else self.slope * first[self.index]
        if self.order < 2:
            return term.reshape(-1, count).sum(axis=0)[:, None]
        copies = len(term) // count
        term = (term * first[self.index.T]).reshape(copies, count, copies, count).sum(axis=(0, 2))
        return term + term.T

    def term_error(self, sizes: np.ndarray, errors: np.ndarray) -> np.ndarray:
        """Bound the error of a term, given the magnitudes and the errors of both tables."""
        if self.slope is not None:
            return np.abs(self.term(*errors))
        from_second = self.term(sizes[0] + errors[0], errors[1])
        return from_second if self.order == 1 else from_second + self.term(errors[0], sizes[1])

    def _walks(self, operator: Operator, block: ColumnBlock, longest: int) -> np.ndarray:
        """Return, for each length up to `longest`, which entries of the block a walk of just that length reaches."""
        pattern = operator.transposed.astype(bool)
        reached = sp.csr_array(sp.eye_array(operator.n, dtype=bool, format="csr")[block.columns])
        found = []
        for length in range(longest + 1):
            reached = reached @ pattern if length else reached
            found.append(np.asarray(reached[block.column_of, self.rows[block.span]]).ravel())
        return np.array(found, dtype=float)

    def of_slope(self, factor: complex) -> Question | None:
        return replace(self, slope=factor) if self.order == 1 else None

    def rows_in_play(self, operator: Operator) -> np.ndarray:
        starts, ends = (np.bincount(side, minlength=operator.n) for side in self.pairs.T)
        return np.flatnonzero(closure(operator.pattern.transposed, starts) | closure(operator.pattern, ends))

    def why_zero(self, operator: Operator, degree: int | None) -> str:
        vanishes = operator.has_entries and self._vanish(operator, degree)
        return "the trace does not depend on these entries" if vanishes else ""

    def _vanish(self, operator: Operator, degree: int | None) -> bool:
        """Say whether no walk in A closes a cycle through the pairs, of just that length if f is z^degree."""
        if degree is not None and degree >= self.order:
            walks = np.zeros((degree - self.order + 1, len(self.rows)))
            for block in self.blocks(WALKED_COLUMNS):
                walks[:, block.span] = self._walks(operator, block, degree - self.order)
                splits = zip(walks, walks[::-1], strict=True) if self.order == 2 else [(walks[0], walks[-1])]
                if any(self.term(first, second).any() for first, second in splits):
                    return False
            return True
        labels = components(operator.pattern)[self.pairs]
        if (labels[:, 0] == labels[:, 1]).any():
            return False
        linked = np.zeros(len(self.rows))
        for block in self.blocks(1):
            linked[block.span] = closure(operator.pattern.transposed, block.units(operator.n)[0])[self.rows[block.span]]
        return not self.term(linked, linked).any()
