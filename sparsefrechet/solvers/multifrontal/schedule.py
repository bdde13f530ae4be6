"""Which thread takes which subtrees (Geist and Ng), and where each node leaves what it passes up."""

import heapq
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...operators.pattern import Pattern, per_pattern
from ...support import rates
from ...support.jit import plain_kernel
from ...support.threads import parallel_map
from .supernodes import Supernodes

# At most so many nodes are left for the top of the tree, where only BLAS can use threads, and gains this share of them.
MAX_TOP, BLAS_SHARE = 400, 0.7
# The search ends once even a perfect balance would save less than this share.
LEAST_GAIN = 0.02


@plain_kernel
def _add_up(parent: np.ndarray, amounts: np.ndarray) -> None:
    for node in range(len(parent)):
        amounts[parent[node], 0] += amounts[node, 0]
        amounts[parent[node], 1] += amounts[node, 1]


@plain_kernel
def _stack(nodes: np.ndarray, parent: np.ndarray, sizes: np.ndarray, slots: np.ndarray, base: int) -> int:
    """A node takes the slot of its first child in the group, and else the top of the stack. Return its extent."""
    top = extent = base
    for node in nodes:
        slots[node] = top if slots[node] < base else slots[node]
        top = slots[node] + sizes[node]
        extent = max(extent, top)
        if slots[parent[node]] < base:
            slots[parent[node]] = slots[node]
    return extent + 1


def _shares(roots: list[tuple[float, int]], workers: int) -> tuple[float, list[list[int]]]:
    """Give the longest subtree to the idlest thread, and so on. Return the seconds, and the roots of each."""
    loads, shares = [0.0] * workers, [list[int]() for _ in range(workers)]
    for negated, root in sorted(roots):
        idlest = loads.index(min(loads))
        loads[idlest] -= negated
        shares[idlest].append(root)
    return max(loads), shares


def _groups(tree: Supernodes, seconds: np.ndarray, in_blas: np.ndarray, workers: int) -> list[np.ndarray]:
    count = len(seconds)
    if workers == 1 or seconds.sum() < rates.THREAD_START / 2:
        return [np.arange(count)]
    _add_up(tree.parent, below := np.column_stack([np.append(seconds, 0), np.ones(count + 1)]))
    at_top = np.append(seconds - in_blas * (1 - 1 / max(BLAS_SHARE * workers, 1)), 0)
    roots, spent, best = [(-float(below[count, 0]), count)], 0.0, (np.inf, [list[int]()])
    for _ in range(MAX_TOP):
        node = heapq.heappop(roots)[1]
        for child in tree.children[tree.child_starts[node] : tree.child_starts[node + 1]].tolist():
            heapq.heappush(roots, (-float(below[child, 0]), child))
        spent += at_top[node]
        if not roots or spent - sum(negated for negated, _ in roots) / workers > (1 - LEAST_GAIN) * best[0]:
            break
        longest, shares = _shares(roots, workers)
        best = min(best, (spent + longest, shares))
        if len(roots) > MAX_TOP:
            break
    marks = np.zeros(count + 1, np.int64)
    for number, share in enumerate(best[1], 1):
        ends = np.array(share, int) + 1
        marks[ends - below[share, 1].astype(int)] += number
        marks[ends] -= number
    owner = np.cumsum(marks[:-1])
    return [np.flatnonzero(owner == number) for number in (*range(1, len(best[1]) + 1), 0)]


class Schedule(NamedTuple):
    """All groups of nodes but the last are independent. A node's slot is in the stack, and a group's front too."""

    groups: tuple[np.ndarray, ...]
    slots: np.ndarray
    fronts: tuple[int, ...]
    size: int

    @staticmethod
    @per_pattern
    def of(graph: Pattern, border: int, workers: int, square: bool) -> "Schedule":
        """The nodes pass up `square` blocks when they factorise, and vectors when they substitute."""
        tree = Supernodes.of(graph, border)
        widths, heights = tree.widths.astype(float), tree.heights
        sides = widths + heights
        in_blas = square * rates.FRONT.multiplication * widths * (heights * sides + widths**2 / 3)
        seconds = in_blas + (rates.FRONT.of(1, sides**2) if square else rates.FRONT_SOLVE.of(1, widths * sides))
        groups, slots, fronts, size = _groups(tree, seconds, in_blas, workers), np.full(len(widths) + 1, -1), [], 0
        for nodes in groups:
            fronts.append(_stack(nodes, tree.parent, heights ** (1 + square), slots, size))
            size = fronts[-1] + int(sides[nodes].max(initial=0)) ** (1 + square)
        return Schedule(tuple(groups), slots, tuple(fronts), size)

    def run(self, kernel: Callable[[np.ndarray, int], float | None], upwards: bool) -> list[float | None]:
        """Call the kernel with the nodes and the front of each group, from the leaves up or from the roots down."""
        *lower, top = zip(self.groups, self.fronts, strict=True)
        first = [] if upwards else [kernel(*top)]
        found = parallel_map(lambda group: kernel(*group), lower, len(lower))
        return first + found + ([kernel(*top)] if upwards else [])
