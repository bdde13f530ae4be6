"""Searches in the graph of a matrix."""

import numpy as np
from numpy.typing import ArrayLike

from ..support.jit import plain_kernel
from ..support.lanes import pointers
from .pattern import Pattern, per_pattern


@plain_kernel
def _breadth_first(arrays: tuple, end: int, radius: int, most: int) -> tuple:
    """Extend the first `end` rows in `found` level by level. Return where the last level starts and ends."""
    (indptr, indices, found, seen), start = pointers(arrays), 0
    while radius > 0 and start < end <= most:
        level_end = end
        for place in range(start, level_end):
            for entry in range(indptr[found[place]], indptr[found[place] + 1]):
                column = indices[entry]
                if not seen[column]:
                    seen[column], found[end], end = 1, column, end + 1
        start, radius = level_end, radius - 1
    return start, end


def _search(graph: Pattern, seeds: np.ndarray, radius: int, most: int) -> tuple[np.ndarray, int]:
    found, seen = np.empty(graph.n, np.int64), np.zeros(graph.n, np.uint8)
    found[: len(seeds)], seen[seeds] = seeds, 1
    rim, end = _breadth_first((graph.indptr, graph.indices, found, seen), len(seeds), int(radius), int(most))
    return found[:end], rim


def ball(graph: Pattern, seeds: np.ndarray, radius: int, most: int) -> tuple[np.ndarray, np.ndarray] | None:
    """Return the sorted rows within `radius` steps of the distinct `seeds`, and the places of the furthest."""
    found, rim = _search(graph, seeds, radius, most)
    return None if len(found) > most else (rows := np.sort(found), np.searchsorted(rows, found[rim:]))


def closure(graph: Pattern, mask: ArrayLike) -> np.ndarray:
    """Return the mask of the rows that can be reached from those of `mask`."""
    reached = np.zeros(graph.n, bool)
    reached[_search(graph, np.flatnonzero(mask), graph.n, graph.n)[0]] = True
    return reached


@per_pattern
def components(pattern: Pattern) -> np.ndarray:
    """Label the irreducible diagonal blocks, whose spectra make up that of A."""
    if pattern.nnz == pattern.n**2:
        return np.zeros(pattern.n, dtype=int)
    from scipy.sparse.csgraph import connected_components

    return connected_components(pattern.csr(), connection="strong")[1]
