"""Substitution by supernodes. The right-hand sides of a row lie in one register, as many doubles as `wide` is long.

Four columns of a panel are read side by side. All arrays of vectors are given as doubles. The `layout` of the
caller's block is the step between its rows, and the offset of each lane.
"""

from typing import Any

import numpy as np

from ...support.jit import inner_kernel, plain_kernel
from ...support.lanes import load, moved, multiply_add, pointers, prefetch, store, zeros

# So many numbers of the factor are prefetched at most, this far ahead.
PREFETCHED, AHEAD = 512, 1024


@inner_kernel
def _prefetch(panel: Any, first: int, count: int) -> None:
    """The processor does not foresee short runs, least of all backwards."""
    for index in range(first, first + min(count, PREFETCHED), 8):
        prefetch(panel, index)


@plain_kernel
def forward(nodes: np.ndarray, first: int, arrays: tuple, numbers: tuple, layout: tuple, wide: tuple) -> None:
    """Leave D^-1 L^-1 `block` in x, in the order of the factor. The front holds minus the right-hand side."""
    starts, row_starts, child_starts, children, panel_starts, order, _, _, in_parent, _, _, _ = pointers(arrays)
    (slots, panels, stack, block, x), zero, step = pointers(numbers), zeros(wide), len(wide)
    front, (row_step, offsets) = moved(stack, first * step), layout
    for node in nodes:
        width, height = starts[node + 1] - starts[node], row_starts[node + 1] - row_starts[node]
        size, panel = width + height, moved(panels, panel_starts[node])
        _prefetch(panel, AHEAD, width * size)
        for i in range(size):
            store(front, i * step, zero)
        for j in range(width):
            row = moved(block, order[starts[node] + j] * row_step)
            for lane in range(len(offsets)):
                front[j * step + lane] = -row[offsets[lane]]
        for place in range(child_starts[node], child_starts[node + 1]):
            child = children[place]
            passed, lines = moved(stack, slots[child] * step), moved(in_parent, row_starts[child])
            for k in range(row_starts[child + 1] - row_starts[child]):
                at = lines[k] * step
                store(front, at, multiply_add(1.0, load(passed, k * step, zero), load(front, at, zero)))
        for j in range(width):
            value, column = multiply_add(-1.0, load(front, j * step, zero), zero), moved(panel, j * size)
            store(x, (starts[node] + j) * step, multiply_add(column[j], value, zero))
            store(front, j * step, value)
            for i in range(j + 1, (j | 3) + 1 if (j | 3) < width else size):
                store(front, i * step, multiply_add(column[i], value, load(front, i * step, zero)))
            if j & 3 == 3:
                c0, c1, c2 = moved(column, -3 * size), moved(column, -2 * size), moved(column, -size)
                x0, x1 = load(front, (j - 3) * step, zero), load(front, (j - 2) * step, zero)
                x2 = load(front, (j - 1) * step, zero)
                for i in range(j + 1, size):
                    total = multiply_add(c1[i], x1, multiply_add(c0[i], x0, load(front, i * step, zero)))
                    store(front, i * step, multiply_add(column[i], value, multiply_add(c2[i], x2, total)))
        for i in range(height):
            store(stack, (slots[node] + i) * step, load(front, (width + i) * step, zero))


@plain_kernel
def backward(nodes: np.ndarray, first: int, arrays: tuple, numbers: tuple, layout: tuple, wide: tuple) -> None:
    """Solve with L^T in x, and put the solution into `block`, in the order of A."""
    starts, row_starts, _, _, panel_starts, order, _, rows, _, _, _, _ = pointers(arrays)
    (_, panels, stack, block, x), zero, step = pointers(numbers), zeros(wide), len(wide)
    front, (row_step, offsets) = moved(stack, first * step), layout
    for number in range(len(nodes) - 1, -1, -1):
        node = nodes[number]
        width, height = starts[node + 1] - starts[node], row_starts[node + 1] - row_starts[node]
        size, panel, below = width + height, moved(panels, panel_starts[node]), moved(rows, row_starts[node])
        _prefetch(panel, -AHEAD, width * size)
        for i in range(height):
            store(front, (width + i) * step, load(x, below[i] * step, zero))
        s0 = s1 = s2 = s3 = zero
        for j in range(width - 1, -1, -1):
            column = moved(panel, j * size)
            if j & 3 == 3:
                c0, c1, c2 = moved(column, -3 * size), moved(column, -2 * size), moved(column, -size)
                s0 = s1 = s2 = s3 = zero
                for i in range(size - 1, j, -1):
                    value = load(front, i * step, zero)
                    s0, s1 = multiply_add(c0[i], value, s0), multiply_add(c1[i], value, s1)
                    s2, s3 = multiply_add(c2[i], value, s2), multiply_add(column[i], value, s3)
            total, s3, s2, s1 = s3, s2, s1, s0
            for i in range(j | 3 if (j | 3) < width else size - 1, j, -1):
                total = multiply_add(column[i], load(front, i * step, zero), total)
            total = multiply_add(-1.0, total, load(x, (starts[node] + j) * step, zero))
            store(front, j * step, total)
            store(x, (starts[node] + j) * step, total)
            row = moved(block, order[starts[node] + j] * row_step)
            for lane in range(len(offsets)):
                row[offsets[lane]] = front[j * step + lane]
