"""Block elimination on the supernodes, and its reverse, which leaves the inverse in the same panels.

For M = [[D, C], [B, E]], a supernode keeps D^-1, L = B D^-1 and U = D^-1 C, and E loses L C. With Z the inverse of what
is left, the inverse of M is [[D^-1 + U Z L, -U Z], [-Z L, Z]]. The panels of the transpose get the transposed steps.
"""

from functools import partial

import numpy as np

from ...support.jit import REORDERED, inner_kernel, kernel

# A product with fewer multiplications is quicker by loops than through BLAS.
BLAS_WORK = 1500


@partial(inner_kernel, fastmath=REORDERED)
def _add_product(out: np.ndarray, sign: float, left: np.ndarray, right: np.ndarray) -> None:
    if out.size * len(right) < BLAS_WORK:
        for i in range(out.shape[0]):
            for k in range(len(right)):
                factor = sign * left[i, k]
                for j in range(out.shape[1]):
                    out[i, j] += factor * right[k, j]
        return
    product = np.dot(left, right)
    for i in range(out.shape[0]):
        for j in range(out.shape[1]):
            out[i, j] += sign * product[i, j]


@inner_kernel
def _invert_block(block: np.ndarray, pivots: np.ndarray) -> None:
    """Gauss-Jordan with partial pivoting, in place."""
    size = len(block)
    for k in range(size):
        pivots[k] = k
        for i in range(k + 1, size):
            if abs(block[i, k]) > abs(block[pivots[k], k]):
                pivots[k] = i
        for j in range(size):
            block[k, j], block[pivots[k], j] = block[pivots[k], j], block[k, j]
        inverse, block[k, k] = 1 / block[k, k] if block[k, k] != 0 else np.nan, 1
        for j in range(size):
            block[k, j] *= inverse
        for i in range(size):
            if i != k:
                factor, block[i, k] = block[i, k], 0
                for j in range(size):
                    block[i, j] -= factor * block[k, j]
    for k in range(size - 1, -1, -1):
        for i in range(size):
            block[i, k], block[i, pivots[k]] = block[i, pivots[k]], block[i, k]


@inner_kernel
def _panel(values: np.ndarray, offsets: np.ndarray, node: int, side: int, width: int) -> np.ndarray:
    shift = side * offsets[-1] if len(values) > offsets[-1] else 0
    return values[shift + offsets[node] : shift + offsets[node + 1]].reshape(-1, width)


@inner_kernel
def _lines(tree: tuple, node: int, first: int, lines: np.ndarray) -> tuple[int, int]:
    """Find the rows of `node` from `first` on in the supernode that owns that one; return it, and how many it owns."""
    starts, owner, row_starts, rows, _ = tree
    target, own, line = owner[rows[first]], 0, 0
    for k in range(first, row_starts[node + 1]):
        if rows[k] < starts[target + 1]:
            lines[k - first], own = rows[k] - starts[target], own + 1
            continue
        while rows[row_starts[target] + line] < rows[k]:
            line += 1
        lines[k - first] = starts[target + 1] - starts[target] + line
    return target, own


@inner_kernel
def _copy(out: np.ndarray, source: np.ndarray) -> None:
    for i in range(out.shape[0]):
        for j in range(out.shape[1]):
            out[i, j] = source[i, j]


@kernel
def factorize(tree: tuple, values: np.ndarray) -> float:
    """Return the largest entry of L and U."""
    starts, owner, row_starts, _, offsets = tree
    sides, lines, largest = 2 if len(values) > offsets[-1] else 1, np.empty(len(owner), np.int64), 1.0
    for node in range(len(starts) - 1):
        width, height = starts[node + 1] - starts[node], row_starts[node + 1] - row_starts[node]
        lower, upper = _panel(values, offsets, node, 0, width), _panel(values, offsets, node, 1, width)
        _invert_block(lower[:width], lines)
        if sides == 2:
            _copy(upper[:width], lower[:width].T)
        scaled, done = np.zeros((sides, height, width), values.dtype), 0
        for side in range(sides):
            panel = upper if side else lower
            _add_product(scaled[side], 1.0, panel[width:], panel[:width])
        while done < height:
            target, own = _lines(tree, node, row_starts[node] + done, lines)
            for side in range(sides):
                update, across = np.zeros((height - done, own), values.dtype), np.empty((width, own), values.dtype)
                _copy(across, (lower if side else upper)[width + done : width + done + own].T)
                _add_product(update, 1.0, scaled[side][done:], across)
                panel = _panel(values, offsets, target, side, starts[target + 1] - starts[target])
                for i in range(height - done):
                    for j in range(own):
                        panel[lines[i], lines[j]] -= update[i, j]
            done += own
        for side in range(sides):
            _copy((upper if side else lower)[width:], scaled[side])
        for multiplier in scaled.ravel():
            largest = max(largest, abs(multiplier.real) + abs(multiplier.imag))
    return largest


@kernel
def invert(tree: tuple, values: np.ndarray) -> None:
    starts, owner, row_starts, _, offsets = tree
    sides, lines = 2 if len(values) > offsets[-1] else 1, np.empty(len(owner), np.int64)
    for node in range(len(starts) - 2, -1, -1):
        width, height = starts[node + 1] - starts[node], row_starts[node + 1] - row_starts[node]
        lower, upper = _panel(values, offsets, node, 0, width), _panel(values, offsets, node, 1, width)
        found, done = np.zeros((sides, height, width), values.dtype), 0
        while done < height:
            target, own = _lines(tree, node, row_starts[node] + done, lines)
            known = np.empty((sides, height - done, own), values.dtype)
            for side in range(sides):
                panel = _panel(values, offsets, target, side, starts[target + 1] - starts[target])
                for i in range(height - done):
                    for j in range(own):
                        known[side, i, j] = panel[lines[i], lines[j]]
            for side in range(sides):
                factor = (upper if side else lower)[width + done :]
                _add_product(found[side][done:], -1.0, known[side], factor[:own])
                _add_product(found[side][done : done + own], -1.0, known[sides - 1 - side][own:].T, factor[own:])
            done += own
        _add_product(lower[:width], -1.0, upper[width:].T, found[0])
        for side in range(sides):
            _copy((upper if side else lower)[width:], found[side])
        if sides == 2:
            _copy(upper[:width], lower[:width].T)
