"""Substitution with real triangular factors: on a few columns, a few times faster than that of CHOLMOD or SuperLU."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..support import lanes
from ..support.jit import inner_kernel, plain_kernel, unsigned

# With fewer rows, taking the factors out of their library does not repay itself.
MIN_ROWS = 2000
# Right-hand sides that go through the factor together, in one register.
WIDTH = 4
# So many neighbouring columns with one pattern below their diagonal block share each read of its row indices.
PANEL = 4
# Entries are prefetched this far ahead: the processor does not foresee short runs, least of all backwards.
AHEAD = 1024


@plain_kernel
def _panels(indptr: np.ndarray, indices: np.ndarray, data: np.ndarray, starts: np.ndarray) -> int:
    """List the first column of each panel (a small supernode) and of each column in none; return their number.

    Each column is divided by minus its diagonal entry.
    """
    n, count, column = len(indptr) - 1, 0, 0
    for each in range(n):
        for entry in range(np.int64(indptr[each]) + 1, np.int64(indptr[each + 1])):
            data[entry] /= -data[indptr[each]]
    while column < n:
        alike = column + PANEL <= n
        for next_column in range(column + 1, column + PANEL if alike else 0):
            first, second = np.int64(indptr[next_column - 1]) + 1, np.int64(indptr[next_column])
            alike = alike and second - first == np.int64(indptr[next_column + 1]) - second
            for entry in range(second - first if alike else 0):
                alike &= indices[first + entry] == indices[second + entry]
        starts[count], count, column = column, count + 1, column + (PANEL if alike else 1)
    return count


@inner_kernel
def _prefetch(indptr: Any, indices: Any, data: Any, first: int, end: int, distance: int) -> None:
    for entry in range(np.int64(indptr[first]) + distance, np.int64(indptr[end]) + distance, 8):
        lanes.prefetch(data, entry)
        lanes.prefetch(indices, entry)


@plain_kernel
def _forward(starts: np.ndarray, factor: tuple, block: np.ndarray, width: tuple) -> None:
    """Solve with L in place, where `factor` holds -L without a use for its diagonal."""
    (indptr, indices, data, x), zero, step = lanes.pointers((*factor, block)), lanes.zeros(width), len(width)
    for panel in range(len(starts) - 1):
        first, end = starts[panel], starts[panel + 1]
        single = end - first == 1
        _prefetch(indptr, indices, data, first, end, AHEAD)
        for column in range(first, end):
            value, top = lanes.load(x, column * step, zero), np.int64(indptr[column])
            for entry in range(top + 1, np.int64(indptr[end]) if single else top + end - column):
                at = np.int64(indices[entry]) * step
                lanes.store(x, at, lanes.multiply_add(data[entry], value, lanes.load(x, at, zero)))
        if single:
            continue
        e0, e1, e2, e3 = indptr[first] + 4, indptr[first + 1] + 3, indptr[first + 2] + 2, indptr[first + 3] + 1
        x0, x1 = lanes.load(x, first * step, zero), lanes.load(x, (first + 1) * step, zero)
        x2, x3 = lanes.load(x, (first + 2) * step, zero), lanes.load(x, (first + 3) * step, zero)
        for i in range(indptr[end] - e3):
            at = np.int64(indices[e3 + i]) * step
            total = lanes.multiply_add(data[e0 + i], x0, lanes.multiply_add(data[e1 + i], x1, lanes.load(x, at, zero)))
            lanes.store(x, at, lanes.multiply_add(data[e2 + i], x2, lanes.multiply_add(data[e3 + i], x3, total)))


@plain_kernel
def _backward(starts: np.ndarray, factor: tuple, inverses: np.ndarray, block: np.ndarray, width: tuple) -> None:
    """The same with D L^T, where `inverses` is 1 / D."""
    (indptr, indices, data, x), zero, step = lanes.pointers((*factor, block)), lanes.zeros(width), len(width)
    for panel in range(len(starts) - 2, -1, -1):
        first, end = starts[panel], starts[panel + 1]
        _prefetch(indptr, indices, data, first, end, -AHEAD)
        single, x0, x1, x2, x3 = end - first == 1, zero, zero, zero, zero
        if not single:
            e0, e1, e2, e3 = indptr[first] + 4, indptr[first + 1] + 3, indptr[first + 2] + 2, indptr[first + 3] + 1
            for i in range(indptr[end] - e3):
                value = lanes.load(x, np.int64(indices[e3 + i]) * step, zero)
                x0, x1 = lanes.multiply_add(data[e0 + i], value, x0), lanes.multiply_add(data[e1 + i], value, x1)
                x2, x3 = lanes.multiply_add(data[e2 + i], value, x2), lanes.multiply_add(data[e3 + i], value, x3)
        for column in range(end - 1, first - 1, -1):
            place, top = column - first, np.int64(indptr[column])
            total = x0 if place == 0 else x1 if place == 1 else x2 if place == 2 else x3
            total = lanes.multiply_add(inverses[column], lanes.load(x, column * step, zero), total)
            for entry in range(top + 1, np.int64(indptr[end]) if single else top + end - column):
                total = lanes.multiply_add(data[entry], lanes.load(x, np.int64(indices[entry]) * step, zero), total)
            lanes.store(x, column * step, total)


@plain_kernel
def _copy_rows(source: np.ndarray, source_rows: np.ndarray, target: np.ndarray) -> None:
    for row in range(len(source_rows)):
        for column in range(min(source.shape[1], target.shape[1])):
            target[row, column] = source[source_rows[row], column]


def _prepared(lower: sp.csc_matrix) -> tuple[tuple, np.ndarray]:
    """Return the panels and the entries of `lower` over its diagonal, and that diagonal. It takes over `lower`."""
    lower.eliminate_zeros()  # supernodes are padded with them
    lower.sort_indices()  # puts the diagonal first in each column
    indptr, indices = (unsigned(each.astype(np.int32, copy=False)) for each in (lower.indptr, lower.indices))
    diagonal, starts = lower.data[lower.indptr[:-1]], np.full(len(indptr), lower.shape[0])
    return (starts[: _panels(indptr, indices, lower.data, starts) + 1], (indptr, indices, lower.data)), diagonal


def _solve(factors: tuple, inverses: np.ndarray, order: np.ndarray, place: np.ndarray, block: np.ndarray) -> np.ndarray:
    solution = np.empty_like(block)
    for start in range(0, block.shape[1], WIDTH):
        part = slice(start, start + WIDTH)
        x = np.zeros((len(block), {1: 1, 2: 2}.get(block.shape[1] - start, WIDTH)))
        _copy_rows(block[:, part], order, x)
        _forward(*factors[0], x, (0,) * x.shape[1])
        _backward(*factors[1], inverses, x, (0,) * x.shape[1])
        _copy_rows(x, place, solution[:, part])
    return solution


def solver(lower: sp.csc_matrix, order: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    """Return the solve with M, where M[order][:, order] = lower lower^T. It takes over `lower`."""
    factor, diagonal = _prepared(lower)
    return partial(_solve, (factor, factor), diagonal**-2.0, order.astype(np.intp), np.argsort(order))


def lu_solver(
    lower: sp.csc_matrix, upper: sp.csc_matrix, rows: np.ndarray, columns: np.ndarray
) -> Callable[[np.ndarray, bool], np.ndarray]:
    """Return the solve with M or its transpose, where M[rows][:, columns] = lower upper. It takes over `lower`."""
    (left, ones), (right, pivots) = _prepared(lower), _prepared(upper.tocsr().T)
    inverses = 1 / (ones * pivots)
    plain = (left, right), inverses, rows.astype(np.intp), np.argsort(columns)
    transposed = (right, left), inverses, columns.astype(np.intp), np.argsort(rows)
    return lambda block, transpose: _solve(*(transposed if transpose else plain), block)
