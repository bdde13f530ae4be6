"""The symbolic factorisation: a tree of supernodes, which are runs of columns with the same rows below them."""

from typing import NamedTuple

import numpy as np

from ...operators.orderings import Elimination
from ...operators.pattern import Pattern, per_pattern
from ...support.arrays import inverted
from ...support.jit import plain_kernel
from .. import fill

# A supernode joins its parent if that stores no more zeros than this, and this many for each row that it passes up.
FREE_ZEROS, ZEROS_PER_ROW = 12, 1


@plain_kernel
def _amalgamate(parent: np.ndarray, widths: np.ndarray, heights: np.ndarray, joined: np.ndarray) -> None:
    """Relax the supernodes (Ashcraft and Grimes). `joined` starts as their numbers, and gets those that they join."""
    count = len(parent)
    for node in range(count):
        above = parent[node]
        if above < count:
            zeros = widths[node] * (widths[above] + heights[above] - heights[node])
            if zeros <= FREE_ZEROS + ZEROS_PER_ROW * heights[node]:
                widths[above], joined[node] = widths[above] + widths[node], above
    for node in range(count - 1, -1, -1):
        joined[node] = joined[joined[node]]


@plain_kernel
def _list_rows(graph: tuple, tree: tuple, ends: np.ndarray, rows: np.ndarray) -> None:
    """List each row in the nodes on the paths from its entries up the tree. The marks in `tree` start at -1."""
    (indptr, indices, order, place), (owner, parent, visited) = graph, tree
    for row in range(len(order)):
        for entry in range(indptr[order[row]], indptr[order[row] + 1]):
            node = owner[place[indices[entry]]]
            while node < owner[row] and visited[node] != row:
                rows[ends[node]], visited[node] = row, row
                ends[node] += 1
                node = parent[node]


@plain_kernel
def _locate(graph: tuple, tree: tuple, rows: np.ndarray, found: tuple) -> None:
    """Find the rows that each child passes up, and those of the entries, in the front of each node."""
    (indptr, indices, order, place), (starts, row_starts, child_starts, children) = graph, tree
    in_parent, in_front, position = found
    for node in range(len(starts) - 1):
        width = starts[node + 1] - starts[node]
        for line in range(width):
            position[starts[node] + line] = line
        for k in range(row_starts[node], row_starts[node + 1]):
            position[rows[k]] = width + k - row_starts[node]
        for child in range(child_starts[node], child_starts[node + 1]):
            for k in range(row_starts[children[child]], row_starts[children[child] + 1]):
                in_parent[k] = position[rows[k]]
        for column in range(starts[node], starts[node + 1]):
            for entry in range(indptr[order[column]], indptr[order[column] + 1]):
                in_front[entry] = position[place[indices[entry]]] if place[indices[entry]] >= column else -1


def _ends(lengths: np.ndarray) -> np.ndarray:
    return np.append(0, np.cumsum(lengths, dtype=np.int64))


@per_pattern
def elimination(graph: Pattern, border: int) -> Elimination:
    """The last `border` rows are eliminated last, in their own order."""
    if not border:
        return fill.elimination(graph)
    inner = fill.elimination(Pattern.of(graph.csr()[:-border, :-border])).order
    return Elimination.of(graph, np.append(inner, np.arange(len(inner), graph.n)))


class Supernodes(NamedTuple):
    """The nodes are in postorder. The front of each is square, with its own columns first and then its `rows`.

    Its panel, the own columns of the front, is its part of the factor.
    """

    starts: np.ndarray
    row_starts: np.ndarray
    child_starts: np.ndarray
    children: np.ndarray
    panel_starts: np.ndarray
    # The row of A for each column, and the node above each node.
    order: np.ndarray
    parent: np.ndarray
    # The rows of each node: as columns of the factor, and as lines of its parent's front.
    rows: np.ndarray
    in_parent: np.ndarray
    # For each entry of the pattern, its line in the front of its row; -1 if its column is eliminated earlier.
    in_front: np.ndarray
    indptr: np.ndarray
    mirror: np.ndarray

    @staticmethod
    @per_pattern
    def of(graph: Pattern, border: int) -> "Supernodes":
        """The graph is symmetric, and has all its diagonal."""
        n, (order, above, counts) = graph.n, elimination(graph, border)
        last = np.append((above[:-1] != np.arange(1, n)) | (counts[:-1] != counts[1:] + 1), True)
        owner, last = np.cumsum(last) - last, np.flatnonzero(last)
        parent, heights, joined = np.append(owner, len(last))[above[last]], counts[last] - 1, np.arange(len(last))
        _amalgamate(parent, widths := np.diff(last, prepend=-1), heights, joined)
        kept = joined == np.arange(len(last))
        number = np.append((np.cumsum(kept) - 1)[joined], kept.sum())
        parent, widths, heights = number[parent[kept]], widths[kept], heights[kept]
        order, count = order[np.argsort(number[owner], kind="stable")], len(parent)
        ordered, row_starts = (graph.indptr, graph.indices, order, inverted(order)), _ends(heights)
        rows, in_parent = np.empty((2, row_starts[-1]), np.int32)
        _list_rows(ordered, (np.arange(count).repeat(widths), parent, np.full(count, -1)), row_starts.copy(), rows)
        tree = _ends(widths), row_starts, _ends(np.bincount(parent)), np.argsort(parent, kind="stable")
        _locate(ordered, tree, rows, (in_parent, in_front := np.empty(graph.nnz, np.int32), np.empty(n, np.int32)))
        entries = in_front, graph.indptr.astype(np.int64), graph.mirrors[1].astype(np.int64)
        return Supernodes(*tree, _ends(widths * (widths + heights)), order, parent, rows, in_parent, *entries)

    @property
    def widths(self) -> np.ndarray:
        return np.diff(self.starts)

    @property
    def heights(self) -> np.ndarray:
        return np.diff(self.row_starts)
