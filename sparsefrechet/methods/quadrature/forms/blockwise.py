"""The form for directions of any rank: T[S] = R sum_i E_i T[S without i], applied to a block or to I."""

from collections.abc import Callable, Collection, Sequence
from functools import cached_property
from math import comb

import numpy as np

from ....lowrank.basis import Basis
from ....problem import Problem
from ....problem.directions import Directions
from ....problem.enclosure import Enclosure
from ....problem.questions import Value
from ....solvers.workspace import Shifted
from ....support.arrays import norm, power_of_two
from ....support.memory import require
from ...assembly import assembled
from .. import chains
from ..rules import Rule
from ..sums import Sum
from .arrays import Factorizing
from .contract import Integrand

# Multiplications a node, mostly in matrix products: a minute or so.
MAX_WORK = 2e12
# The recurrence runs in Python, once for each subset.
MAX_STATES = 2**16
# Up to here a product with the inverse beats even sparse solves.
INVERSE_ROWS = 250

Level = dict[tuple[int, ...], np.ndarray]


class BlockForm:
    def __init__(self, problem: Problem, directions: Directions) -> None:
        self.problem, self.directions = problem, directions
        n, block, states = problem.matrix.n, problem.block, directions.states
        self.width = n if block is None else block.shape[1]
        widest = min(states, comb(directions.order, directions.order // 2))
        self.node_bytes = 16.0 * n * self.width * (2 * widest + 5 + len(directions.counts))
        if block is None:
            what = f"the dense form that directions of total rank {directions.rank:,} take, on {n:,} rows,"
            require(self.node_bytes, what, "use frechet_action, or directions of lower rank")
        else:
            require(
                self.node_bytes, f"order {directions.order} on a block of {self.width} columns", "pass fewer at once"
            )
        per_column = n * n if block is None else 10.0 * problem.matrix.nnz
        self.work = states * (1 + len(directions.counts) / 2) * self.width * per_column
        chains.check_order(directions.counts, max(self.work, states * MAX_WORK / MAX_STATES), MAX_WORK)
        size = 1.0 if block is None else power_of_two(norm(block))
        self.start, self.log_factor = np.eye(n) if block is None else block / size, directions.log_factor + np.log(size)

    @cached_property
    def _dense(self) -> list[np.ndarray]:
        return [each.toarray() for each in self.directions.scaled]

    def integrand(
        self, rules: Sequence[Rule], enclosure: Enclosure, accuracy: float, failed: Collection[str] = ()
    ) -> Integrand | None:
        return Factorizing.of(self, self.directions.states * self.width, rules, enclosure, accuracy, failed)

    def _next_level(self, level: Level, resolve: Callable[[np.ndarray], np.ndarray]) -> Level:
        sums: Level = {}
        for used, block in level.items():
            for g, state in self.directions.successors(used):
                image = self.directions.scaled[g].apply(block)
                sums[state] = sums[state] + image if state in sums else image
        return {state: np.ascontiguousarray(resolve(sums.pop(state))) for state in list(sums)}

    def term(self, factor: Shifted, unit: float, refinements: int) -> np.ndarray:
        counts, order = self.directions.counts, self.directions.order

        def solve(block: np.ndarray) -> np.ndarray:
            return factor.solve(unit * block, refinements=refinements)

        first, empty = np.ascontiguousarray(solve(self.start)), (0,) * len(counts)
        if self.problem.block is not None or not (factor.solver == "dense" or len(first) <= INVERSE_ROWS):
            level = {empty: first}
            for _ in range(order):
                level = self._next_level(level, solve)
            return level.popitem()[1]
        # With R at hand, chains of R E_i meet in the middle, and the upper half of the subsets is not needed.
        half = level = {state: first @ self._dense[g] for g, state in self.directions.successors(empty)}
        for _ in range(1, (order + 1) // 2):
            half, level = level, self._next_level(level, first.__matmul__)
        if order == 1:
            return level.popitem()[1] @ first
        half = half if order % 2 else level
        return sum(half[used] @ level[tuple(np.subtract(counts, used).tolist())] for used in half) @ first

    def result(self, total: Sum, allowed: float, integrand: Integrand) -> tuple[Value, float]:
        left, right = (Basis(size, self.problem.real, whole=True) for size in self.start.shape)
        return assembled(self.problem, None, left, total.core, right, total.log_scale, allowed)
