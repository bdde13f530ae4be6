"""The rows of a scattered matrix in an order that keeps neighbours near, so that its products stay in the cache."""

from dataclasses import dataclass, replace
from typing import cast

import numpy as np
import scipy.sparse as sp

from ..support.arrays import inverted
from .block import BlockOperator
from .operator import Operator
from .orderings import narrowest_band, natural_band
from .pattern import Pattern, per_pattern
from .single_direction import Column, Direction, Entrywise, Factored

# A pattern is scattered if its rows reach back over this many numbers of a vector, and over this share of the rows.
FAR_NUMBERS, FAR_SHARE = 12_000, 0.05
# The new order must leave at most this share of the envelope.
MAX_ENVELOPE = 0.7


def _permuted(csr: sp.csr_array, order: np.ndarray) -> sp.csr_array:
    rows = csr[order]
    moved = sp.csr_array((rows.data, inverted(order).astype(rows.indices.dtype)[rows.indices], rows.indptr), csr.shape)
    moved.sort_indices()
    return moved


@dataclass(frozen=True)
class Reordering:
    """Row i of the new order is row order[i], and entry k of the new `pattern` is entry sources[k] of the `old`."""

    order: np.ndarray
    places: np.ndarray
    pattern: Pattern
    sources: np.ndarray
    old: tuple[np.ndarray, np.ndarray]

    @property
    def nbytes(self) -> int:
        return 2 * self.order.nbytes + self.sources.nbytes

    def matrix(self, csr: sp.csr_array) -> sp.csr_array:
        if all(map(np.array_equal, self.old, (csr.indptr, csr.indices))):
            return self.pattern.csr(csr.data[self.sources])
        return _permuted(csr, self.order)

    def _column(self, column: Column) -> Column:
        if len(column.rows) == len(self.order):
            return Column(column.rows, column.values[self.order])
        ranks = np.argsort(rows := self.places[column.rows])
        return Column(rows[ranks], column.values[ranks])

    def _direction(self, given: Direction) -> Direction:
        if isinstance(given, Factored):
            return Factored(given.n, tuple((self._column(u), self._column(w)) for u, w in given.pairs))
        return Entrywise(self.matrix(given.tosparse()))

    def of(self, augmented: BlockOperator) -> BlockOperator:
        own = augmented.operator
        operator = Operator(own.csr.data[self.sources], own.work, self.pattern)
        operator.norm = own.norm
        return replace(augmented, operator=operator, directions=list(map(self._direction, augmented.directions)))


@per_pattern
def _best(pattern: Pattern) -> Reordering | None:
    """With hubs no band is narrow; sorted by degree, the rows that most entries read share a few cache lines."""
    if pattern.has_hubs():
        order = np.argsort(-np.diff(pattern.graph.indptr), kind="stable")
    elif (band := narrowest_band(pattern)).envelope <= MAX_ENVELOPE * natural_band(pattern).envelope:
        order = cast(np.ndarray, band.order).astype(np.intp)
    else:
        return None
    moved = _permuted(pattern.csr(np.arange(pattern.nnz)), order)
    new = Pattern(moved.indptr, moved.indices, pattern)
    return Reordering(order, inverted(order), new, moved.data, (pattern.indptr, pattern.indices))


def reordering(operator: Operator, lanes: int) -> Reordering | None:
    """Return the order of reverse Cuthill-McKee or by degree, if vectors of so many lanes would gain from it."""
    if not operator.has_entries or operator.dense or lanes * operator.n < FAR_NUMBERS:
        return None
    reach = natural_band(operator.pattern).envelope / operator.n
    return _best(operator.pattern) if lanes * reach > FAR_NUMBERS and reach > FAR_SHARE * operator.n else None
