"""C -= A B on blocks by columns, real or complex: in registers where they are small, and by BLAS where they are not."""

from functools import cache, partial

import numpy as np
from numba import types
from numba.extending import get_cython_function_address

from ...support import lanes
from ...support.jit import address_of, inner_kernel, plain_kernel
from ...support.threads import blas_threads

# BLAS first copies both factors, which repays itself only if no side is shorter than this and there is this much work.
BLAS_SIDE, BLAS_WORK = 12, 100_000
# Minus one for a real product; and what takes the swapped parts of a complex number to -i times it.
_SIGNS = np.array([-1.0] * 8 + [1.0, -1.0] * 4)
_TRIPLE = types.UniTuple(types.int64, 3)
SIGNATURE = _TRIPLE, _TRIPLE, types.UniTuple(types.CPointer(types.float64), 3), _TRIPLE, types.boolean


@inner_kernel
def _rows(blocks: tuple, steps: tuple, n: int, k: int, imaginary: bool, width: tuple) -> None:
    """Subtract the product in as many rows of doubles as `width` is long; times i, for the `imaginary` part of B."""
    (a, b, c), (a_step, down, across, c_step), zero = blocks, steps, lanes.zeros(width)
    signs, whole = lanes.load(lanes.pointers((_SIGNS,))[0], 8 * imaginary, zero), n - n % 4
    for j in range(0, whole, 4):
        s0 = s1 = s2 = s3 = zero
        for p in range(k):
            column, at = lanes.load(a, p * a_step, zero), p * down + j * across
            s0, s1 = lanes.multiply_add(b[at], column, s0), lanes.multiply_add(b[at + across], column, s1)
            s2 = lanes.multiply_add(b[at + 2 * across], column, s2)
            s3 = lanes.multiply_add(b[at + 3 * across], column, s3)
        if imaginary:
            s0, s1, s2, s3 = lanes.swapped(s0), lanes.swapped(s1), lanes.swapped(s2), lanes.swapped(s3)
        at = j * c_step
        for total in s0, s1, s2, s3:
            lanes.store(c, at, lanes.multiply_add(signs, total, lanes.load(c, at, zero)))
            at += c_step
    for j in range(whole, n):
        total = zero
        for p in range(k):
            total = lanes.multiply_add(b[p * down + j * across], lanes.load(a, p * a_step, zero), total)
        total = lanes.swapped(total) if imaginary else total
        lanes.store(c, j * c_step, lanes.multiply_add(signs, total, lanes.load(c, j * c_step, zero)))


@partial(plain_kernel, no_cpython_wrapper=True)
def subtract(kind: tuple, shape: tuple, blocks: tuple, strides: tuple, transposed: bool) -> None:
    """`kind` is from `arithmetic`, and `shape` is (m, n, k). A, B and C are pointers to doubles."""
    (_, address, parts), (m, n, k), (a, b, c), (lda, ldb, ldc) = kind, shape, blocks, strides
    if m * n * k * parts >= BLAS_WORK and m >= BLAS_SIDE and n >= BLAS_SIDE and k >= BLAS_SIDE:
        lanes.gemm(address, transposed, shape, blocks, strides)
        return
    steps = parts * lda, parts * (ldb if transposed else 1), parts * (1 if transposed else ldb), parts * ldc
    for part in range(parts):
        row = 0
        while row < parts * m:
            left, moved = parts * m - row, (lanes.moved(a, row), lanes.moved(b, part), lanes.moved(c, row))
            if left >= 8:
                _rows(moved, steps, n, k, part > 0, (0, 0, 0, 0, 0, 0, 0, 0))
            elif left >= 4:
                _rows(moved, steps, n, k, part > 0, (0, 0, 0, 0))
            elif left >= 2:
                _rows(moved, steps, n, k, part > 0, (0, 0))
            else:
                _rows(moved, steps, n, k, part > 0, (0,))
            row += 8 if left >= 8 else 4 if left >= 4 else 2


@cache
def arithmetic(dtype: np.dtype) -> tuple[int, int, int]:
    """Return the addresses of `subtract` and of the product of BLAS, and the doubles in a number."""
    blas = get_cython_function_address("scipy.linalg.cython_blas", "zgemm" if dtype.kind == "c" else "dgemm")
    blas_threads.rescan()
    return address_of(subtract, SIGNATURE), blas, dtype.itemsize // 8
