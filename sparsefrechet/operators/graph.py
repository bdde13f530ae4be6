"""Searches in the graph of a matrix."""

import numpy as np
from numpy.typing import ArrayLike

from ..support.jit import kernel
from .pattern import Pattern, per_pattern


@kernel
def _search(indptr: np.ndarray, indices: np.ndarray, seeds: np.ndarray, radius: int, most: int) -> tuple:
    found = np.empty(len(indptr) - 1, np.int64)
    seen = np.zeros(len(indptr) - 1, np.bool_)
    for i in range(len(seeds)):
        found[i], seen[seeds[i]] = seeds[i], True
    start, end = 0, len(seeds)
    for _ in range(radius):
        level_end = end
        for row in found[start:level_end]:
            for column in indices[indptr[row] : indptr[row + 1]]:
                if not seen[column]:
                    seen[column] = True
                    found[end] = column
                    end += 1
        start = level_end
        if start == end or end > most:
            break
    return found[:end], start


def ball(graph: Pattern, seeds: np.ndarray, radius: int, most: int) -> tuple[np.ndarray, np.ndarray] | None:
    """Return the sorted rows within `radius` steps of the distinct `seeds`, and the places of their rim."""
    found, rim = _search(graph.indptr, graph.indices, seeds.astype(np.int64), radius, most)
    return None if len(found) > most else (rows := np.sort(found), np.searchsorted(rows, found[rim:]))


def closure(graph: Pattern, mask: ArrayLike) -> np.ndarray:
    """Return the mask of the rows that can be reached from those of `mask`."""
    reached = np.zeros(graph.n, bool)
    reached[_search(graph.indptr, graph.indices, np.flatnonzero(mask), graph.n, graph.n)[0]] = True
    return reached


@per_pattern
def components(pattern: Pattern) -> np.ndarray:
    """Label the irreducible diagonal blocks, whose spectra make up that of A."""
    if pattern.nnz == pattern.n**2:
        return np.zeros(pattern.n, dtype=int)
    from scipy.sparse.csgraph import connected_components

    return connected_components(pattern.csr(), connection="strong")[1]
