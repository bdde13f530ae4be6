"""Searches in the graph of a matrix."""

import numpy as np
import scipy.sparse as sp

from ..support.jit import kernel
from .matrix import Matrix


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


def ball(graph: sp.csr_array, seeds: np.ndarray, radius: int, most: int) -> tuple[np.ndarray, np.ndarray] | None:
    """Return the sorted rows within `radius` steps of the distinct `seeds`, and those at the rim; None past `most`."""
    found, rim = _search(graph.indptr, graph.indices, seeds.astype(np.int64), radius, most)
    return None if len(found) > most else (np.sort(found), found[rim:])


def reachable(graph: sp.csr_array, seeds: np.ndarray, radius: int | None = None) -> np.ndarray:
    """Return the sorted rows within `radius` steps of the distinct `seeds`, or within any number."""
    n = graph.shape[0]
    return np.sort(_search(graph.indptr, graph.indices, seeds.astype(np.int64), n if radius is None else radius, n)[0])


def components(matrix: Matrix) -> np.ndarray:
    """Label the irreducible diagonal blocks, whose spectra make up that of A."""
    if matrix.nnz == matrix.n**2:
        return np.zeros(matrix.n, dtype=int)
    from scipy.sparse.csgraph import connected_components

    csr = matrix.csr
    pattern = sp.csr_array((np.ones(csr.nnz), csr.indices, csr.indptr), csr.shape)
    return connected_components(pattern, connection="strong")[1]
