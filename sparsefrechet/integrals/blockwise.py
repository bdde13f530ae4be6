"""The form for directions of any rank: T[S] = R sum_i E_i T[S without i], applied to a block or to I."""

from collections.abc import Callable, Collection, Sequence
from functools import cached_property
from math import comb
from typing import Any

import numpy as np

from .. import chains
from ..arrays import EPS, norm, padded, power_of_two
from ..enclosure import Enclosure
from ..memory import fits, require
from ..quadrature import Rule
from ..solvers import Choice, Chooser
from ..solvers.workspace import Shifted
from ..threads import parallel_map
from . import finish, spread
from .basis import Basis
from .problem import Advance, Problem, Schedule, Sum, schedule

# Multiplications a node, mostly in matrix products: a minute or so.
MAX_WORK = 2e12
# The recurrence runs in Python, once for each subset.
MAX_STATES = 2**16
# Up to here a product with the inverse beats even sparse solves.
INVERSE_ROWS = 250
# A node with fewer multiplications does not repay a thread.
THREADED_WORK = 1e7

Level = dict[tuple[int, ...], np.ndarray]


class BlockTally:
    def __init__(self, integral: "BlockIntegral", enclosure: Enclosure, accuracy: float, choice: Choice) -> None:
        self.integral, self.problem = integral, integral.problem
        self.enclosure, self.accuracy, self.choice = enclosure, accuracy, choice
        self.refinements = int(accuracy < EPS)
        workspace, nbytes = self.problem.workspace, integral.node_bytes
        threaded = integral.work > THREADED_WORK or (choice.workers > 1 and workspace.releases_gil(choice.backend))
        self.workers = self.problem.workers if threaded else 1
        while self.workers > 1 and not (
            fits(self.workers * nbytes) and workspace.can_hold(choice.backend, 16, self.workers)
        ):
            self.workers //= 2

    def _next_level(self, level: Level, resolve: Callable[[np.ndarray], np.ndarray]) -> Level:
        sums: Level = {}
        for used, block in level.items():
            for g, state in self.problem.directions.successors(used):
                image = self.integral.scaled[g].apply(block)
                sums[state] = sums[state] + image if state in sums else image
        return {state: np.ascontiguousarray(resolve(sums.pop(state))) for state in list(sums)}

    def _term(self, factor: Shifted, unit: float, refinements: int) -> np.ndarray:
        grouped, n = self.problem.directions, self.problem.workspace.matrix.n

        def solve(block: np.ndarray) -> np.ndarray:
            return factor.solve(unit * block, refinements=refinements)

        first, empty = np.ascontiguousarray(solve(self.integral.start)), (0,) * len(grouped.counts)
        if self.problem.block is not None or not (self.choice.backend == "dense" or n <= INVERSE_ROWS):
            level = {empty: first}
            for _ in range(grouped.order):
                level = self._next_level(level, solve)
            return level.popitem()[1]
        # With R at hand, chains of R E_i meet in the middle, and the upper half of the subsets is not needed.
        half = level = {state: first @ self.integral.dense[g] for g, state in grouped.successors(empty)}
        for _ in range(1, (grouped.order + 1) // 2):
            half, level = level, self._next_level(level, first.__matmul__)
        if grouped.order == 1:
            return level.popitem()[1] @ first
        half = half if grouped.order % 2 else level
        return sum(half[used] @ level[tuple(np.subtract(grouped.counts, used).tolist())] for used in half) @ first

    def _factor(self, z: complex) -> Shifted:
        return self.problem.workspace.factor(self.choice.backend, z)

    def schedule(self, rules: Sequence[Rule]) -> tuple[Schedule, list[Sum]]:
        plan = schedule(rules, self.enclosure, self.problem.order, self.accuracy)
        return plan, [Sum(rule, self.problem.log_factor + np.log(self.integral.start_size)) for rule in rules]

    def _add(self, total: Sum, weight: complex, term: np.ndarray) -> None:
        term = weight * term
        total.core = padded(total.core, term.shape) + (term.real if self.problem.real else term)

    def run(self, plan: Schedule, sums: list[Sum], advance: Advance) -> None:
        nodes, unit = plan.request.nodes, plan.request.unit
        exponent = np.array([-(self.problem.order + 1) * round(np.log2(unit))])
        size = self.workers * (4 if fits(8 * self.workers * self.integral.node_bytes) else 1)
        for start in range(0, len(nodes), size):
            part = nodes[start : start + size].tolist()
            terms = parallel_map(lambda z: self._term(self._factor(z), unit, self.refinements), part, self.workers)
            for j, term in enumerate(terms, start):
                total = sums[plan.owner[j]]
                weight = total.admit(plan.place[j : j + 1], np.array([norm(term)]), np.zeros(1), exponent)
                self._add(total, weight[0], term)
            advance(len(terms))

    def export(self) -> tuple[None, ...]:
        return ()

    def merge(self, sums: list[Sum], parts: list[Sum], bases: tuple, tolerance: float) -> None:
        for total, part in zip(sums, parts, strict=True):
            core = total.join(part)
            if core.size:
                self._add(total, 1.0, core)

    def add(self, rules: Sequence[Rule], advance: Advance) -> list[Sum]:
        plan, sums = self.schedule(rules)
        if self.problem.executor is not None:
            spread.over_executor(self, plan, sums, advance)
        else:
            self.run(plan, sums, advance)
        for total in sums:
            if not self.problem.order and total.rule.constant:  # f(A) b has a term that every derivative loses
                total.raise_exponent(int(np.frexp(abs(total.rule.constant))[1]))
                weight = total.rule.constant * np.exp2(-float(total.exponent))
                self._add(total, weight, self.integral.start)
                total.inexact += EPS * abs(weight) * norm(self.integral.start)
        return sums

    def weigh(self, rule: Rule) -> Sum:
        plan, sums = self.schedule([rule])
        self.run(plan, sums, lambda done: None)
        return sums[0]

    def noise(self, rule: Rule) -> np.ndarray:
        unit = self.schedule([rule])[0].request.unit

        def twice(z: complex) -> float:
            factor = self._factor(z)
            first = self._term(factor, unit, self.refinements)
            # A unit that is no power of two makes every product round anew.
            second = self._term(factor, 0.75 * unit, self.refinements + 1) / 0.75 ** (self.problem.order + 1)
            change = norm(second - first)
            return change and change / np.float64(norm(first))

        return np.array(parallel_map(twice, rule.nodes.tolist(), self.workers))

    def answer(self, core: np.ndarray, log_scale: float, allowed: float) -> tuple[Any, float]:
        left, right = (Basis(size, self.problem.real, whole=True) for size in self.integral.start.shape)
        return finish.result(self.problem, None, left, core, right, log_scale, allowed)


class BlockIntegral:
    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        n, grouped = problem.workspace.matrix.n, problem.directions
        self.width = n if problem.block is None else problem.block.shape[1]
        self.states = chains.state_count(grouped.counts)
        widest = min(self.states, comb(grouped.order, grouped.order // 2))
        self.node_bytes = 16.0 * n * self.width * (2 * widest + 5 + len(grouped.counts))
        if problem.block is None:
            what = f"the dense form that directions of total rank {grouped.rank:,} take, on {n:,} rows,"
            require(self.node_bytes, what, "use frechet_action, or directions of lower rank")
        else:
            require(self.node_bytes, f"order {grouped.order} on a block of {self.width} columns", "pass fewer at once")
        per_column = n * n if problem.block is None else 10.0 * problem.workspace.matrix.nnz
        self.work = self.states * (1 + len(grouped.counts) / 2) * self.width * per_column
        chains.check_order(grouped.counts, max(self.work, self.states * MAX_WORK / MAX_STATES), MAX_WORK)
        self.start_size = 1.0 if problem.block is None else power_of_two(norm(problem.block))
        self.start = np.eye(n) if problem.block is None else problem.block / self.start_size
        self.scaled = [each.times(1 / size) for each, size in zip(grouped.distinct, grouped.sizes, strict=True)]

    @cached_property
    def dense(self) -> list[np.ndarray]:
        return [each.toarray() for each in self.scaled]

    def open(
        self, rules: Sequence[Rule], enclosure: Enclosure, accuracy: float, failed: Collection[str] = ()
    ) -> BlockTally | None:
        problem = self.problem
        request = schedule(rules, enclosure, problem.order, accuracy).request
        chooser = Chooser(problem.workspace, enclosure, request, self.states * self.width, problem.workers)
        choice = chooser.choose(problem.solver, failed, shared=False)
        return None if choice is None else BlockTally(self, enclosure, accuracy, choice)
