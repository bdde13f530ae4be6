"""Orderings of a pattern: its band, and how much a factorisation will fill it."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ..support.arrays import inverted
from ..support.jit import plain_kernel
from .pattern import Pattern, per_pattern

# No ordering improves much on a band this narrow.
NARROW = 4


class Band(NamedTuple):
    """A, with rows and columns in `order`, has `lower` and `upper` diagonals beside the main one."""

    order: np.ndarray | None
    lower: int
    upper: int
    # The entries from each row's first nonzero to the diagonal, which bound the fill in this order.
    envelope: float

    @property
    def width(self) -> int:
        return max(self.lower, self.upper)


def _measure(pattern: Pattern, order: np.ndarray | None) -> Band:
    reaches = []
    place = np.arange(pattern.n) if order is None else np.argsort(order)
    for side in (pattern,) if pattern.symmetric else (pattern, pattern.transposed):
        filled = np.flatnonzero(np.diff(side.indptr))
        starts = side.indptr[filled]
        if order is None or not len(filled):
            first = side.indices[starts]
        else:
            first = np.minimum.reduceat(place[side.indices], starts)
        reaches.append(np.maximum(place[filled] - first, 0))
    envelope = pattern.n + max(float(reach.sum()) for reach in reaches)
    return Band(order, int(reaches[0].max(initial=0)), int(reaches[-1].max(initial=0)), envelope)


@per_pattern
def natural_band(pattern: Pattern) -> Band:
    return _measure(pattern, None)


@per_pattern
def narrowest_band(pattern: Pattern) -> Band:
    """Return the narrower of the given order and that of reverse Cuthill-McKee."""
    natural = natural_band(pattern)
    if natural.width <= NARROW or pattern.nnz > pattern.n * (natural.lower + natural.upper) / 2:
        return natural
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    reordered = _measure(pattern, reverse_cuthill_mckee(pattern.graph.csr(), symmetric_mode=True))
    return reordered if reordered.lower + reordered.upper < natural.lower + natural.upper else natural


def predicted_fill(pattern: Pattern) -> tuple[float, float]:
    """Return the entries and multiplications of a Cholesky factor, from the width of a separator.

    The constants fit minimum-degree orderings of grids in two and three dimensions.
    """
    band = narrowest_band(pattern)
    separator = min(1.5 * band.envelope / pattern.n, band.width) + 1
    entries = min(band.envelope, 20 * separator**2 + 2 * pattern.n * np.log2(separator + 1) + pattern.nnz / 2)
    return entries, min(10 * separator**3 + 20 * entries, entries * separator)


@plain_kernel
def _find_parents(graph: tuple, parent: np.ndarray, ancestor: np.ndarray) -> None:
    (indptr, indices, order, place), n = graph, len(parent)
    for row in range(n):
        for entry in range(indptr[order[row]], indptr[order[row] + 1]):
            column = place[indices[entry]]
            while column < row:
                above, ancestor[column] = ancestor[column], row
                if above == n:
                    parent[column] = row
                column = above


@plain_kernel
def _postorder(parent: np.ndarray, sizes: np.ndarray, ends: np.ndarray, numbers: np.ndarray) -> None:
    """Fill in new numbers in which each subtree is one run. `sizes` start at 1, and `ends` at n."""
    n = len(parent)
    for column in range(n):
        sizes[parent[column]] += sizes[column]
    for column in range(n - 1, -1, -1):
        numbers[column] = ends[column] = ends[parent[column]] - 1
        ends[parent[column]] -= sizes[column]


@plain_kernel
def _count_columns(graph: tuple, parent: np.ndarray, first: np.ndarray, marks: np.ndarray, counts: np.ndarray) -> None:
    """Count the factor's entries from the leaves of its row subtrees (Gilbert, Ng and Peyton), in postorder.

    `first` is each column's first descendant. `marks` start at -1, and `counts` at 1 for the leaves of the tree.
    """
    (indptr, indices, order, place), n = graph, len(parent)
    for column in range(n):
        counts[parent[column]] -= 1
        for entry in range(indptr[order[column]], indptr[order[column] + 1]):
            row = place[indices[entry]]
            if row > column and first[column] > marks[row, 0]:
                leaf = common = marks[row, 1]
                marks[row, 0], marks[row, 1], counts[column] = first[column], column, counts[column] + 1
                if leaf >= 0:
                    while marks[common, 2] >= 0:
                        common = marks[common, 2]
                    while leaf != common:
                        above = marks[leaf, 2]
                        marks[leaf, 2], leaf = common, above
                    counts[common] -= 1
        marks[column, 2] = parent[column] if parent[column] < n else -1
    for column in range(n):
        counts[parent[column]] += counts[column]


class Elimination(NamedTuple):
    """The rows in a postorder of their elimination tree (Liu), and the entries in each column of the factor."""

    order: np.ndarray
    # Above the roots stands n.
    parent: np.ndarray
    counts: np.ndarray

    @staticmethod
    def of(graph: Pattern, order: np.ndarray) -> "Elimination":
        """`graph` is symmetric. The new order has the same fill as the given one."""
        n, numbers, sizes = graph.n, np.empty(graph.n, np.int64), np.ones(graph.n + 1, np.int64)
        _find_parents((graph.indptr, graph.indices, order, inverted(order)), parent := np.full(n, n), np.full(n, n))
        _postorder(parent, sizes, np.full(n + 1, n), numbers)
        old = inverted(numbers)
        order, parent, sizes = order[old], np.append(numbers, n)[parent[old]], sizes[old]
        counts, ordered = np.append(sizes == 1, 0), (graph.indptr, graph.indices, order, inverted(order))
        _count_columns(ordered, parent, np.arange(1, n + 1) - sizes, np.full((n, 3), -1), counts)
        return Elimination(order, parent, counts[:-1])


def minimum_degree_order(graph: Pattern) -> np.ndarray:
    """Return the rows of a symmetric pattern in an order that keeps the fill low."""
    from scipy.sparse.linalg import spilu

    dominant = (graph.csr().T + sp.eye_array(graph.n) * (10.0 * graph.n)).tocsc()
    # SciPy offers the ordering only with a factorisation; one that drops everything costs little.
    options = {"permc_spec": "MMD_AT_PLUS_A", "diag_pivot_thresh": 0.0, "options": {"SymmetricMode": True}}
    return inverted(spilu(dominant, drop_tol=1.0, fill_factor=1, panel_size=1, **options).perm_c)
