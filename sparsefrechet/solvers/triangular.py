"""Substitution with a real Cholesky factor: a few times faster than CHOLMOD's on a few columns, and without the GIL."""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from ..support.jit import kernel, unsigned

# Columns that go through the factor together; their values stay in registers.
WIDTH = 4


@kernel
def _substitute(indptr: np.ndarray, indices: np.ndarray, data: np.ndarray, x: np.ndarray, lanes: tuple) -> None:
    width, one = len(lanes), np.uint64(1)  # the width is part of the type, so that the tests on it compile away
    for signed in range(len(x)):
        column = np.uint64(signed)
        for lane in range(width):
            x[column, lane] /= data[indptr[column]]
        s0 = x[column, 0]
        s1, s2, s3 = x[column, min(1, width - 1)], x[column, min(2, width - 1)], x[column, width - 1]
        for entry in range(indptr[column] + one, np.uint64(indptr[column + one])):
            value, row = data[entry], indices[entry]
            x[row, 0] -= value * s0
            if width > 1:
                x[row, 1] -= value * s1
            if width > 2:
                x[row, 2] -= value * s2
            if width > 3:
                x[row, 3] -= value * s3
    for signed in range(len(x) - 1, -1, -1):
        column = np.uint64(signed)
        s0 = s1 = s2 = s3 = 0.0
        for entry in range(indptr[column] + one, np.uint64(indptr[column + one])):
            value, row = data[entry], indices[entry]
            s0 += value * x[row, 0]
            if width > 1:
                s1 += value * x[row, 1]
            if width > 2:
                s2 += value * x[row, 2]
            if width > 3:
                s3 += value * x[row, 3]
        sums = (s0, s1, s2, s3)
        for lane in range(width):
            x[column, lane] = (x[column, lane] - sums[lane]) / data[indptr[column]]


def solver(lower: sp.csc_matrix, order: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    """Return the solve with M, where M[order][:, order] = lower lower^T."""
    lower.eliminate_zeros()  # supernodes are padded with them
    lower.sort_indices()  # puts the diagonal first in each column
    pattern, place = (unsigned(lower.indptr), unsigned(lower.indices)), np.argsort(order)

    def solve(block: np.ndarray) -> np.ndarray:
        parts = []
        for part in np.array_split(block, -(-block.shape[1] // WIDTH), axis=1):
            x = np.ascontiguousarray(part.take(order, axis=0))
            _substitute(*pattern, lower.data, x, (0,) * x.shape[1])
            parts.append(x.take(place, axis=0))
        return parts[0] if len(parts) == 1 else np.hstack(parts)

    return solve
