"""Substitution by supernodes. The right-hand sides of a row lie side by side, and go through the factor together."""

from typing import Any

import numpy as np

from ...support.jit import inner_kernel, reordering_kernel
from ...support.lanes import at, call, moved, pointers, prefetch
from .fronts import PLAIN, TRANSPOSED

# So many columns of a panel are read side by side, and so many bytes of the factor are prefetched, this far ahead.
COLUMNS, PREFETCHED, AHEAD = 8, 4096, 4096


@inner_kernel
def _prefetch(panel: Any, first: int, count: int) -> None:
    """The processor does not foresee short runs, least of all backwards."""
    for index in range(first, first + min(count, PREFETCHED // 8), 8):
        prefetch(panel, index)


@reordering_kernel
def forward(nodes: np.ndarray, first: int, arrays: tuple, kind: tuple, numbers: tuple) -> None:
    """Leave D^-1 L^-1 `block` in x, in the order of the factor."""
    starts, row_starts, child_starts, children, panel_starts, order, _, _, in_parent, _, _, _ = pointers(arrays)
    slots, panels, stack, block, x = pointers(numbers)
    given, wide = numbers[3].shape[1], numbers[4].shape[1]
    front = moved(stack, first * wide)
    for node in nodes:
        width, height = starts[node + 1] - starts[node], row_starts[node + 1] - row_starts[node]
        size, panel = width + height, moved(panels, panel_starts[node])
        _prefetch(panel, AHEAD // 8, width * size)
        for i in range(size * wide):
            front[i] = 0
        for j in range(width):
            for i in range(given):
                front[j * wide + i] = block[order[starts[node] + j] * given + i]
        for place in range(child_starts[node], child_starts[node + 1]):
            child = children[place]
            passed = moved(stack, slots[child] * wide)
            for k in range(row_starts[child], row_starts[child + 1]):
                for i in range(wide):
                    front[in_parent[k] * wide + i] += passed[i]
                passed = moved(passed, wide)
        for j in range(0, width, COLUMNS):
            end = min(j + COLUMNS, width)
            for k in range(j + 1, end + 1):
                blocks = at(front, j * wide), at(panel, j * size + k), at(front, k * wide)
                call(
                    kind[0], (kind, (wide, 1 if k < end else size - end, k - j), blocks, (wide, size, wide), TRANSPOSED)
                )
        for j in range(width):
            for i in range(wide):
                x[(starts[node] + j) * wide + i] = panel[j * size + j] * front[j * wide + i]
        for i in range(height * wide):
            stack[slots[node] * wide + i] = front[width * wide + i]


@reordering_kernel
def backward(nodes: np.ndarray, first: int, arrays: tuple, kind: tuple, numbers: tuple) -> None:
    """Solve with L^T in x, and put the solution into `block`, in the order of A."""
    starts, row_starts, _, _, panel_starts, order, _, rows, _, _, _, _ = pointers(arrays)
    _, panels, stack, block, x = pointers(numbers)
    given, wide = numbers[3].shape[1], numbers[4].shape[1]
    front = moved(stack, first * wide)
    for number in range(len(nodes) - 1, -1, -1):
        node = nodes[number]
        width, height = starts[node + 1] - starts[node], row_starts[node + 1] - row_starts[node]
        size, panel, own = width + height, moved(panels, panel_starts[node]), moved(x, starts[node] * wide)
        _prefetch(panel, -AHEAD // 8, width * size)
        for i in range(width * wide):
            front[i] = own[i]
        for k in range(height):
            for i in range(wide):
                front[(width + k) * wide + i] = x[rows[row_starts[node] + k] * wide + i]
        for j in range((width - 1) // COLUMNS * COLUMNS, -1, -COLUMNS):
            end = min(j + COLUMNS, width)
            for k in range(end, j, -1):
                blocks = at(front, k * wide), at(panel, j * size + k), at(front, j * wide)
                call(kind[0], (kind, (wide, k - j, 1 if k < end else size - end), blocks, (wide, size, wide), PLAIN))
        for i in range(width * wide):
            own[i] = front[i]
        for j in range(width):
            for i in range(given):
                block[order[starts[node] + j] * given + i] = front[j * wide + i]
