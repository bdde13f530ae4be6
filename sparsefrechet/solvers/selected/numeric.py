"""Block elimination on the supernodes, and its reverse, which leaves the inverse in the same panels.

For M = [[D, C], [B, E]], a supernode keeps D^-1, L = B D^-1 and U = D^-1 C, and E loses L C. With Z the inverse of what
is left, the inverse of M is [[D^-1 + U Z L, -U Z], [-Z L, Z]]. The panels of the transpose get the transposed steps.
All blocks lie in one array in C order and are named by where they start, which compiles much faster than views do.
"""

from functools import partial
from typing import Any

import numpy as np

from ...support.jit import REORDERED, inner_kernel, plain_kernel
from ...support.lanes import pointers

# A product with fewer multiplications is quicker by loops than through BLAS.
BLAS_WORK = 1500
# After the panels, the array has room for so many temporary blocks. The last one takes the products of BLAS.
SPARE_BLOCKS = 5
# Numba would compile a function again for each of Python's own constants.
PLAIN, TRANSPOSED = np.False_, np.True_


@inner_kernel
def _block(values: np.ndarray, first: int, rows: int, columns: int) -> np.ndarray:
    return values[first : first + rows * columns].reshape(rows, columns)


@partial(inner_kernel, fastmath=REORDERED, _nrt=True)  # views for BLAS need reference counts
def _add_product(values: np.ndarray, out: int, sign: float, factors: tuple, shape: tuple, transposed: Any) -> None:
    """Add the product of an m by k block, or the transpose of a k by m one, with a k by n block."""
    (v,), (left, right), (m, k, n) = pointers((values,)), factors, shape
    if m * k * n < BLAS_WORK:
        for i in range(m):
            for p in range(k):
                factor = sign * v[left + (p * m + i if transposed else i * k + p)]
                for j in range(n):
                    v[out + i * n + j] += factor * v[right + p * n + j]
        return
    spare = len(values) - m * n
    if transposed:
        np.dot(_block(values, left, k, m).T, _block(values, right, k, n), _block(values, spare, m, n))
    else:
        np.dot(_block(values, left, m, k), _block(values, right, k, n), _block(values, spare, m, n))
    for i in range(m * n):
        v[out + i] += sign * v[spare + i]


@inner_kernel
def _invert_block(v: Any, first: int, size: int, pivots: Any) -> None:
    """Gauss-Jordan with partial pivoting, in place."""
    end = first + size * size
    for k in range(size):
        row = best = first + k * size
        for other in range(row + size, end, size):
            best = other if abs(v[other + k]) > abs(v[best + k]) else best
        for j in range(size):
            v[row + j], v[best + j] = v[best + j], v[row + j]
        inverse, v[row + k], pivots[k] = 1 / v[row + k] if v[row + k] != 0 else np.nan, 1, (best - first) // size
        for j in range(size):
            v[row + j] *= inverse
        for other in range(first, end, size):
            if other != row:
                factor, v[other + k] = v[other + k], 0
                for j in range(size):
                    v[other + j] -= factor * v[row + j]
    for k in range(size - 1, -1, -1):
        for row in range(first, end, size):
            v[row + k], v[row + pivots[k]] = v[row + pivots[k]], v[row + k]


@inner_kernel
def _lines(tree: tuple, node: int, first: int, lines: Any) -> tuple[int, int, int]:
    """Find the rows of `node` from `first` on in the supernode that owns that one.

    Return where its panel starts, its width, and how many of the rows it owns.
    """
    starts, owner, row_starts, rows, offsets = tree
    target = owner[rows[first]]
    width, own, line = starts[target + 1] - starts[target], 0, 0
    for k in range(first, row_starts[node + 1]):
        if rows[k] < starts[target + 1]:
            lines[k - first], own = rows[k] - starts[target], own + 1
            continue
        while rows[row_starts[target] + line] < rows[k]:
            line += 1
        lines[k - first] = width + line
    return offsets[target], width, own


@inner_kernel
def _transpose(v: Any, out: int, source: int, rows: int, columns: int) -> None:
    for j in range(columns):
        for i in range(rows):
            v[out + j * rows + i] = v[source + i * columns + j]


@inner_kernel
def _clear(v: Any, first: int, count: int) -> None:
    for i in range(count):
        v[first + i] = 0


@plain_kernel
def factorize(arrays: tuple, mirror: int, spare: int, values: np.ndarray, scratch: np.ndarray) -> float:
    """Return the largest entry of L and U. The transpose is `mirror` further on, and a block takes up to `spare`."""
    (v, lines), tree, sides, largest = pointers((values, scratch)), pointers(arrays), 1 + (mirror > 0), 1.0
    (starts, _, row_starts, _, offsets), scaled = tree, len(values) - SPARE_BLOCKS * spare
    update, across = scaled + 2 * spare, scaled + 3 * spare
    for node in range(len(arrays[0]) - 1):
        width, height, done = starts[node + 1] - starts[node], row_starts[node + 1] - row_starts[node], 0
        top, below, size = offsets[node], offsets[node] + width * width, height * width
        _invert_block(v, top, width, lines)
        if mirror:
            _transpose(v, top + mirror, top, width, width)
        _clear(v, scaled, sides * size)
        for side in range(sides):
            factors = below + side * mirror, top + side * mirror
            _add_product(values, scaled + side * size, 1.0, factors, (height, width, width), PLAIN)
        while done < height:
            panel, stride, own = _lines(tree, node, row_starts[node] + done, lines)
            for side in range(sides):
                _clear(v, update, (height - done) * own)
                _transpose(v, across, below + (1 - side) * mirror + done * width, own, width)
                factors = scaled + side * size + done * width, across
                _add_product(values, update, 1.0, factors, (height - done, width, own), PLAIN)
                for i in range(height - done):
                    row = panel + side * mirror + lines[i] * stride
                    for j in range(own):
                        v[row + lines[j]] -= v[update + i * own + j]
            done += own
        for side in range(sides):
            for i in range(size):
                v[below + side * mirror + i] = multiplier = v[scaled + side * size + i]
                largest = max(largest, abs(multiplier.real) + abs(multiplier.imag))
    return largest


@plain_kernel
def invert(arrays: tuple, mirror: int, spare: int, values: np.ndarray, scratch: np.ndarray) -> None:
    (v, lines), tree, sides = pointers((values, scratch)), pointers(arrays), 1 + (mirror > 0)
    (starts, _, row_starts, _, offsets), found = tree, len(values) - SPARE_BLOCKS * spare
    for node in range(len(arrays[0]) - 2, -1, -1):
        width, height, done = starts[node + 1] - starts[node], row_starts[node + 1] - row_starts[node], 0
        top, below, size = offsets[node], offsets[node] + width * width, height * width
        _clear(v, found, sides * size)
        while done < height:
            (panel, stride, own), rest = _lines(tree, node, row_starts[node] + done, lines), height - done
            for side in range(sides):
                for i in range(rest):
                    known, row = found + (2 + side) * spare + i * own, panel + side * mirror + lines[i] * stride
                    for j in range(own):
                        v[known + j] = v[row + lines[j]]
            for side in range(sides):
                out, factor = found + side * size + done * width, below + side * mirror + done * width
                _add_product(values, out, -1.0, (found + (2 + side) * spare, factor), (rest, own, width), PLAIN)
                factors = found + (1 + sides - side) * spare + own * own, factor + own * width
                _add_product(values, out, -1.0, factors, (own, rest - own, width), TRANSPOSED)
            done += own
        _add_product(values, top, -1.0, (below + mirror, found), (width, height, width), TRANSPOSED)
        for side in range(sides):
            for i in range(size):
                v[below + side * mirror + i] = v[found + side * size + i]
        if mirror:
            _transpose(v, top + mirror, top, width, width)
