"""Orderings of a pattern: its band, and how much a factorisation will fill it."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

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


def elimination_tree(graph: tuple) -> np.ndarray:
    """Return the elimination tree (Liu), with n above its roots, of a graph (indptr, indices, order, place)."""
    n = len(graph[2])
    _find_parents(graph, parent := np.full(n, n), np.full(n, n))
    return parent


@plain_kernel
def row_subtrees(graph: tuple, tree: tuple, ends: np.ndarray, rows: np.ndarray, most: float) -> bool:
    """Count each row of the factor, the paths from its entries up the tree, in `ends`, and list it in any `rows`.

    `tree` has each column's node, each node's parent, and marks that start at -1. False means over `most` entries.
    """
    (indptr, indices, order, place), (owner, above, visited), total = graph, tree, 0
    for row in range(len(order)):
        for entry in range(indptr[order[row]], indptr[order[row] + 1]):
            node = owner[place[indices[entry]]]
            while node < owner[row] and visited[node] != row:
                if len(rows):
                    rows[ends[node]] = row
                ends[node], visited[node], total = ends[node] + 1, row, total + 1
                node = above[node]
        if total > most:
            return False
    return True


@per_pattern
def minimum_degree_places(graph: Pattern) -> np.ndarray:
    """Return where each row of a symmetric pattern stands in an order that keeps the fill low."""
    from scipy.sparse.linalg import spilu

    dominant = (graph.csr().T + sp.eye_array(graph.n) * (10.0 * graph.n)).tocsc()
    # SciPy offers the ordering only with a factorisation; one that drops everything costs little.
    options = {"permc_spec": "MMD_AT_PLUS_A", "diag_pivot_thresh": 0.0, "options": {"SymmetricMode": True}}
    return spilu(dominant, drop_tol=1.0, fill_factor=1, **options).perm_c.astype(np.int64)


def column_counts(graph: Pattern, place: np.ndarray, most: float) -> np.ndarray:
    """Return the entries in each column of a Cholesky factor; counting stops beyond `most` in all."""
    counts, every = np.ones(graph.n, np.int64), np.arange(graph.n)
    ordered = graph.indptr, graph.indices, np.argsort(place), place
    row_subtrees(ordered, (every, elimination_tree(ordered), np.full(graph.n, -1)), counts, every[:0], float(most))
    return counts


@per_pattern
def counted_fill(pattern: Pattern, most: float) -> float:
    """Return the entries of a Cholesky factor in minimum-degree order."""
    return float(column_counts(pattern.graph, minimum_degree_places(pattern.graph), most).sum())
