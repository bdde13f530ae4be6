"""The pattern of the factors, as supernodes: runs of columns that have the same rows below them."""

from typing import NamedTuple

import numpy as np

from ...errors import TooLargeError
from ...operators.orderings import elimination_tree, minimum_degree_places, row_subtrees
from ...operators.pattern import Pattern, per_pattern
from ...support.jit import plain_kernel
from ...support.memory import available_bytes

# Wide enough for BLAS, and narrow enough to invert by loops.
MAX_WIDTH = 96


@plain_kernel
def _postorder(parent: np.ndarray, sizes: np.ndarray, ends: np.ndarray, numbers: np.ndarray) -> None:
    """Fill in new numbers in which each subtree is one run. `sizes` start at 1, and `ends` at n."""
    n = len(parent)
    for column in range(n):
        sizes[parent[column]] += sizes[column]
    for column in range(n - 1, -1, -1):
        numbers[column] = ends[column] = ends[parent[column]] - 1
        ends[parent[column]] -= sizes[column]


@plain_kernel
def _places(tree: tuple, rows: np.ndarray, columns: np.ndarray, mirror: int, places: np.ndarray) -> None:
    starts, owner, row_starts, below, offsets = tree
    for k in range(len(rows)):
        row, column, side = rows[k], columns[k], 0
        if owner[row] < owner[column]:
            row, column, side = column, row, mirror
        node = owner[column]
        width, line = starts[node + 1] - starts[node], row - starts[node]
        if owner[row] != node:
            low, high = row_starts[node], row_starts[node + 1]
            while low < high:  # bisection; NumPy's takes long to compile
                middle = (low + high) // 2
                low, high = (middle + 1, high) if below[middle] < row else (low, middle)
            line = width + low - row_starts[node]
        places[k] = side + offsets[node] + line * width + column - starts[node]


class Supernodes(NamedTuple):
    """Each has a panel in C order: its square block, and then its `rows`.

    Unless A is symmetric, the same panels of the transpose follow those of all supernodes.
    """

    place: np.ndarray
    starts: np.ndarray
    owner: np.ndarray
    row_starts: np.ndarray
    rows: np.ndarray
    offsets: np.ndarray
    size: int

    @staticmethod
    @per_pattern
    def of(wanted: Pattern, symmetric: bool) -> "Supernodes":
        n, pattern, place = wanted.n, wanted.graph, minimum_degree_places(wanted.graph)
        parent, numbers = elimination_tree((pattern.indptr, pattern.indices, np.argsort(place), place)), place.copy()
        _postorder(parent, np.ones(n + 1, np.int64), np.full(n + 1, n), numbers)
        graph = pattern.indptr, pattern.indices, np.argsort(place := numbers[place]), place
        parent, counts, every = elimination_tree(graph), np.zeros(n, np.int64), np.arange(n)
        if not row_subtrees(graph, (every, parent, np.full(n, -1)), counts, every[:0], available_bytes() / 16):
            raise TooLargeError("the factors for selected inversion do not fit in memory")
        new = np.append(True, (parent[:-1] != every[1:]) | (counts[:-1] != counts[1:] + 1))
        new |= (every - np.maximum.accumulate(every * new)) % MAX_WIDTH == 0
        starts, owner = np.append(np.flatnonzero(new), n), np.cumsum(new) - 1
        last, widths = starts[1:] - 1, np.diff(starts)
        row_starts = np.append(0, np.cumsum(counts[last]))
        below, above = np.empty(row_starts[-1], np.int64), np.append(owner, len(last))[parent[last]]
        row_subtrees(graph, (owner, above, np.full(n, -1)), row_starts[:-1].copy(), below, np.inf)
        offsets = np.append(0, np.cumsum((widths + counts[last]) * widths))
        return Supernodes(place, starts, owner, row_starts, below, offsets, int(offsets[-1]) * (2 - symmetric))

    @property
    def arrays(self) -> tuple[np.ndarray, ...]:
        return self.starts, self.owner, self.row_starts, self.rows, self.offsets

    def places(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Return where these entries stand among the panels."""
        places = np.empty(len(rows), np.int64)
        _places(self.arrays, self.place[rows], self.place[columns], self.size - int(self.offsets[-1]), places)
        return places
