"""The multifrontal factorisation L D U (Duff and Reid), and its reverse: selected inversion (Takahashi).

The pivots are the diagonal. A matrix that is not symmetric has two sides, itself and its transpose, and only the lower
triangle of each is factorised. Each side of each Taylor coefficient is a layer, and `table` says how those multiply.
Blocks are stored by columns. The diagonal of a panel holds 1 / D, and the rest holds L. Both kernels block recursively:
once a run of 2^p columns is done, it updates the next 2^p.
"""

from typing import Any

import numpy as np

from ...support.jit import inner_kernel, reordering_kernel
from ...support.lanes import at, call, moved, pointers

# A triangle is updated in strips of at least this many columns, and in about this many strips.
STRIP, STRIPS = 8, 12
# Numba would compile a function again for each of Python's own constants.
PLAIN, TRANSPOSED = np.False_, np.True_


@inner_kernel
def _update(algebra: tuple, front: Any, panel: Any, size: int, columns: tuple, pivots: tuple) -> None:
    """Take what some pivots contribute out of some later columns. Those of the pivots still hold L D."""
    (kind, table, products, panel_layer), (first, end), (start, stop) = algebra, columns, pivots
    strip = STRIP * (1 + (size - first) // (STRIP * STRIPS))
    for j in range(first, end, strip):
        for row in range(0, 4 * products, 4):
            left = at(panel, table[row + 1] * panel_layer + start * size + j)
            right = at(front, (table[row + 3] * size + start) * size + j)
            blocks = left, right, at(front, (table[row] * size + j) * size + j)
            call(kind[0], (kind, (size - j, min(strip, end - j), stop - start), blocks, (size, size, size), TRANSPOSED))


@inner_kernel
def _divide(algebra: tuple, front: Any, panel: Any, size: int, j: int) -> float:
    """Turn a column of the front into one of the panel, and return the sum of the squares of its multipliers."""
    (_, table, products, panel_layer), corner, squares = algebra, j * size + j, 0.0
    pivot = front[corner]
    inverse, latest = 1 / pivot if pivot != 0 else np.nan, -1
    for row in range(0, 4 * products, 4):
        out = moved(panel, table[row] * panel_layer + corner)
        if table[row] > latest:  # the first row of a layer has the constant term as its first factor
            latest, total = table[row], 0 * pivot
            for other in range(row, 4 * products, 4):
                if table[other] == latest and table[other + 2] != latest:
                    total += (
                        front[table[other + 1] * size * size + corner] * panel[table[other + 2] * panel_layer + corner]
                    )
            out[0] = inverse if table[row + 1] == latest else -inverse * total
            for i in range(1, size - j):
                out[i] = 0
        column, factor = (
            moved(front, table[row + 1] * size * size + corner),
            panel[table[row + 2] * panel_layer + corner],
        )
        for i in range(1, size - j):
            out[i] += factor * column[i]
        if table[row + 1] == table[row + 2] == latest:
            for i in range(1, size - j):
                squares += out[i].real ** 2 + out[i].imag ** 2
    return squares


@reordering_kernel
def factorize(nodes: np.ndarray, first: int, arrays: tuple, layout: tuple, kind: tuple, numbers: tuple) -> float:
    """Factorise these nodes, with the front at `first` in the stack. Return the growth of the multipliers, squared."""
    starts, row_starts, child_starts, children, panel_starts, order, _, _, in_parent, in_front, indptr, mirror = (
        pointers(arrays)
    )
    (slots, table), (data, panels, stack, pivots) = pointers(layout), pointers(numbers)
    (states, entries), (layers, panel_layer), growth = numbers[0].shape, numbers[1].shape, 0.0
    algebra, front, sides = (kind, table, len(layout[1]), panel_layer), moved(stack, first * layers), layers // states
    for node in nodes:
        width, height = starts[node + 1] - starts[node], row_starts[node + 1] - row_starts[node]
        size, panel = width + height, moved(panels, panel_starts[node])
        for layer in range(layers):
            square, values = moved(front, layer * size * size), moved(data, layer // sides * entries)
            for i in range(size * size):
                square[i] = 0
            for j in range(width):
                for entry in range(indptr[order[starts[node] + j]], indptr[order[starts[node] + j] + 1]):
                    if in_front[entry] >= 0:
                        square[j * size + in_front[entry]] = values[mirror[entry] if layer % sides else entry]
            for place in range(child_starts[node], child_starts[node + 1]):
                child = children[place]
                lines, count = moved(in_parent, row_starts[child]), row_starts[child + 1] - row_starts[child]
                passed = moved(stack, slots[child] * layers + layer * count * count)
                for j in range(count):
                    column = moved(square, lines[j] * size)
                    for i in range(j, count):
                        column[lines[i]] += passed[i]
                    passed = moved(passed, count - j - 1)
        for j in range(width):
            run = j & -j
            if run:
                _update(algebra, front, panel, size, (j, min(j + run, width)), (j - run, j))
            pivots[order[starts[node] + j]] = front[j * size + j]
            growth = max(growth, _divide(algebra, front, panel, size, j))
        _update(algebra, front, panel, size, (width, size), (width - width, width))
        for layer in range(layers):
            passed = moved(stack, slots[node] * layers + layer * height * height)
            for j in range(height):
                column = moved(front, (layer * size + width + j) * size + width)
                for i in range(j, height):
                    passed[i] = column[i]
                passed = moved(passed, height - j - 1)
    return growth


@inner_kernel
def _recur(algebra: tuple, front: Any, panel: Any, size: int, rows: tuple, columns: tuple, inner: tuple) -> None:
    """Z[rows, columns] -= Z[rows, inner] L[inner, columns]."""
    (kind, table, products, panel_layer), shape = (
        algebra,
        (rows[1] - rows[0], columns[1] - columns[0], inner[1] - inner[0]),
    )
    for row in range(0, 4 * products, 4):
        left = at(front, (table[row + 1] * size + inner[0]) * size + rows[0])
        right = at(panel, table[row + 2] * panel_layer + columns[0] * size + inner[0])
        blocks = left, right, at(front, (table[row] * size + columns[0]) * size + rows[0])
        call(kind[0], (kind, shape, blocks, (size, size, size), PLAIN))


@inner_kernel
def _complete(algebra: tuple, front: Any, panel: Any, size: int, j: int) -> None:
    """Given a column of the inverse below the diagonal, fill in the diagonal, and the row of the other side."""
    (_, table, products, panel_layer), corner, latest = algebra, j * size + j, -1
    for row in range(0, 4 * products, 4):
        own, other = (
            moved(front, table[row] * size * size + corner),
            moved(front, table[row + 3] * size * size + corner),
        )
        if table[row] > latest:
            latest = table[row]
            own[0] = panel[latest * panel_layer + corner]
            for i in range(1, size - j):
                own[i * size] = other[i]
        multipliers, total = moved(panel, table[row + 1] * panel_layer + corner), own[0]
        for i in range(1, size - j):
            total -= other[i] * multipliers[i]
        own[0] = total


@reordering_kernel
def invert(nodes: np.ndarray, first: int, arrays: tuple, layout: tuple, kind: tuple, numbers: tuple) -> None:
    """Each front of the inverse gives its entries on the pattern, and the blocks of its children. None is kept."""
    starts, row_starts, child_starts, children, panel_starts, order, _, _, in_parent, in_front, indptr, mirror = (
        pointers(arrays)
    )
    (slots, table), (data, panels, stack) = pointers(layout), pointers(numbers)
    (states, entries), (layers, panel_layer) = numbers[0].shape, numbers[1].shape
    algebra, front, sides = (kind, table, len(layout[1]), panel_layer), moved(stack, first * layers), layers // states
    for number in range(len(nodes) - 1, -1, -1):
        node = nodes[number]
        width, height = starts[node + 1] - starts[node], row_starts[node + 1] - row_starts[node]
        size, panel = width + height, moved(panels, panel_starts[node])
        for layer in range(layers):
            square = moved(front, layer * size * size)
            for i in range(width * size):
                square[i] = 0
            for j in range(height):
                column = moved(square, (width + j) * size + width)
                passed = moved(stack, slots[node] * layers + (layer * height + j) * height)
                for i in range(height):
                    column[i] = passed[i]
        _recur(algebra, front, panel, size, (width, size), (width - width, width), (width, size))
        for j in range(width - 1, -1, -1):
            _complete(algebra, front, panel, size, j)
            run = (width - j) & (j - width)
            done, upcoming = (j, j + run), (max(j - run, 0), j)
            _recur(algebra, front, panel, size, (j, size), upcoming, done)
            _recur(algebra, front, panel, size, done, upcoming, (j + run, size))
        for layer in range(layers):
            square, values = moved(front, layer * size * size), moved(data, layer // sides * entries)
            for j in range(width):
                for entry in range(indptr[order[starts[node] + j]], indptr[order[starts[node] + j] + 1]):
                    if in_front[entry] >= 0:  # the second side overwrites what the first took for symmetric
                        values[mirror[entry]] = square[j * size + in_front[entry]]
                        if not layer % sides:
                            values[entry] = values[mirror[entry]]
            for place in range(child_starts[node], child_starts[node + 1]):
                child = children[place]
                lines, count = moved(in_parent, row_starts[child]), row_starts[child + 1] - row_starts[child]
                for j in range(count):
                    column = moved(square, lines[j] * size)
                    passed = moved(stack, slots[child] * layers + (layer * count + j) * count)
                    for i in range(count):
                        passed[i] = column[lines[i]]
