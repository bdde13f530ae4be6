"""A numeric factorisation on the supernodes of a pattern, with its solves, its pivots and its selected inverse."""

from functools import partial

import numpy as np

from ...errors import TooLargeError
from ...operators.pattern import Pattern
from ...support.memory import require
from ...support.progress import Work
from . import fronts, substitution
from .condition import InverseBounds
from .jets import Jets
from .products import arithmetic
from .schedule import Schedule
from .supernodes import Supernodes, elimination

# The doubles of a row that go through the factor together.
WIDTHS = (1, 2, 4, 8)


def _reserve(graph: Pattern, border: int, nbytes: int, threads: int) -> None:
    """Refuse a factor that cannot fit, with `nbytes` for each number; one that is hopeless even before its analysis."""
    if graph.n >= 2**31:
        raise TooLargeError(f"A has {graph.n:,} rows, too many for the 32-bit integers of its factor")
    words = "the factorisation of A", "free some, or use a smaller model"
    require(nbytes * float(elimination(graph, border).counts.sum()), *words)
    numbers = Supernodes.of(graph, border).panel_starts[-1] + Schedule.of(graph, border, threads, True).size
    require(nbytes * float(numbers + graph.nnz), *words)


class Factor:
    """`values` has a row for each state of the `jets`: that Taylor coefficient of a matrix on the symmetric `graph`.

    The last `border` rows are eliminated last. `work` says how many threads may be used.
    """

    def __init__(
        self, graph: Pattern, values: np.ndarray, symmetric: bool, work: Work, jets: Jets | None = None, border: int = 0
    ) -> None:
        self.graph, self.border, self.work, self.sides = graph, border, work, 2 - symmetric
        layers, self.table = self.sides * len(values), (jets or Jets()).layers(self.sides)
        _reserve(graph, border, layers * values.itemsize, work.threads)
        self.tree, self.pivots = Supernodes.of(graph, border), np.empty(graph.n, values.dtype)
        self.panels = np.empty((layers, self.tree.panel_starts[-1]), values.dtype)
        # The largest sum of squares in a column of L or U.
        self.growth: float = max(self._through_fronts(values, self.pivots))
        self._inverse: np.ndarray | None = None
        self.bounds: InverseBounds | None = None

    def _through_fronts(self, values: np.ndarray, *pivots: np.ndarray) -> list:
        schedule, kind = Schedule.of(self.graph, self.border, self.work.threads, True), arithmetic(values.dtype)
        numbers = values, self.panels, np.empty(schedule.size * len(self.panels), values.dtype), *pivots
        kernel = fronts.factorize if pivots else fronts.invert
        given = tuple(self.tree), (schedule.slots, self.table), kind, numbers
        return schedule.run(lambda nodes, first: kernel(nodes, first, *given), upwards=bool(pivots))

    def inverse(self) -> np.ndarray:
        """Return the Taylor coefficients of the inverse on the graph, which must not be changed."""
        if self._inverse is None:
            values = np.empty((len(self.panels) // self.sides, self.graph.nnz), self.panels.dtype)
            self._through_fronts(values)
            self._inverse = values
        return self._inverse

    def solve(self, block: np.ndarray, transpose: bool = False) -> np.ndarray:
        """The solution is laid out like the block, by rows or by columns."""
        block = np.require(block, self.panels.dtype, ["F" if block.flags.f_contiguous else "C", "W"])
        solution, (n, count), (row_step, column_step) = np.empty_like(block), block.shape, block.strides
        given, found = (each.ravel("K").view(float) for each in (block, solution))
        offsets = (np.arange(count)[:, None] * column_step + np.arange(0, block.itemsize, 8)).ravel() // 8
        schedule = Schedule.of(self.graph, self.border, self.work.threads, False)
        # The first side is that of the transpose.
        lower, upper = (self.panels[side] for side in (self.sides - 1, 0)[:: -1 if transpose else 1])
        for start in range(0, len(offsets), WIDTHS[-1]):
            lanes = offsets[start : start + WIDTHS[-1]]
            wide = next(each for each in WIDTHS if each >= len(lanes))
            x, stack = np.empty((n, wide)), np.empty(schedule.size * wide)
            for kernel, panels, outer in (substitution.forward, lower, given), (substitution.backward, upper, found):
                numbers = schedule.slots, panels, stack, outer, x
                bound = partial(kernel, arrays=tuple(self.tree), numbers=numbers, layout=(row_step // 8, lanes))
                schedule.run(partial(bound, wide=(0,) * wide), upwards=kernel is substitution.forward)
        return solution
