"""The form for directions of any rank, by block forward substitution: T[S] = R sum_i E_i T[S without i], on b or I."""

from collections.abc import Callable, Iterator
from functools import cached_property
from itertools import islice
from math import comb

import numpy as np

from ....lowrank.basis import Basis
from ....operators.block import BlockOperator, Level, states_of
from ....operators.directions import Directions
from ....operators.single_direction import Entrywise
from ....problem import Problem
from ....problem.questions import Resolvents, Value
from ....solvers.factors import Shifted
from ....support.arrays import log, norm, normalized, power_of_two
from ....support.memory import require
from ....support.probes import generator
from ...assembly import assembled
from .. import chains
from ..sums import Sum
from .arrays import Factorizing
from .contract import Integrand, Systems

# Multiplications a node, mostly in matrix products: a minute or so.
MAX_WORK = 2e12
# The recurrence runs in Python, once for each subset.
MAX_STATES = 2**16
# Up to here a product with the inverse beats even sparse solves.
INVERSE_ROWS = 250
# The memory of a Kronecker form, in stacks: the resolvents, a basis of them, and the products of one step.
STACK_COPIES = 7
# Even an error of rank one shows in this many samples at a hundredth of its size, but for a chance of 1e-6.
SAMPLES = 3


class BlockForm:
    def __init__(self, problem: Problem, directions: Directions) -> None:
        self.problem, self.directions = problem, directions
        n, block, states = problem.operator.n, problem.block, directions.states
        self.width = problem.columns
        widest = min(states, comb(directions.order, directions.order // 2))
        self.node_bytes = 16.0 * n * self.width * (2 * widest + 5 + len(directions.counts))
        if block is None:
            what = f"the dense form that directions of total rank {directions.rank:,} take, on {n:,} rows,"
            require(self.node_bytes, what, "use frechet_action, or directions of lower rank")
        else:
            what = f"order {directions.order} on a block of {self.width} columns"
            require(self.node_bytes, what, "pass fewer at once")
        per_column = n * n if block is None else 10.0 * problem.operator.nnz
        self.work = states * (1 + len(directions.counts) / 2) * self.width * per_column
        chains.check_order(directions.counts, max(self.work, states * MAX_WORK / MAX_STATES), MAX_WORK)
        size = 1.0 if block is None else power_of_two(norm(block))
        self.start, self.log_factor = np.eye(n) if block is None else block / size, directions.log_factor + np.log(size)

    @cached_property
    def _dense(self) -> list[np.ndarray]:
        return [each.toarray() for each in self.directions.scaled]

    def integrand(self, systems: Systems) -> Integrand | None:
        chooser = systems.chooser(self.problem, self.directions.states * self.width)
        choice = chooser.choose(self.problem.options.solver, systems.failed, shared=False)
        return Factorizing(self, systems, choice) if choice else None

    def _levels(self, solve: Callable[[np.ndarray], np.ndarray], rhs: Level, first_order: int = 0) -> Iterator[Level]:
        def resolve(sums: Level) -> Level:
            return {state: np.ascontiguousarray(solve(sums.pop(state))) for state in list(sums)}

        scaled, states = self.directions.scaled, states_of(self.directions.counts)
        augmented = BlockOperator(self.problem.operator, scaled, [1.0] * len(scaled), states)
        return augmented.substitute(resolve, rhs, first_order)

    def term(self, factor: Shifted, unit: float, refinements: int) -> np.ndarray:
        states, order = states_of(self.directions.counts), self.directions.order
        last = len(states) - 1
        levels = self._levels(lambda b: factor.solve(unit * b, False, refinements), {0: self.start})
        if self.problem.block is not None or not (factor.solver == "dense" or len(self.start) <= INVERSE_ROWS):
            return next(islice(levels, order, None))[last]
        # With R at hand, chains of R E_i meet in the middle, and the upper half of the subsets is not needed.
        inverse = next(levels)[0]
        levels = self._levels(inverse.__matmul__, {state: self._dense[g] for g, state in states.successors[0]}, 1)
        if order == 1:
            return next(levels)[last] @ inverse
        half = next(islice(levels, order // 2 - 1, None))
        rest = next(levels) if order % 2 else half
        return sum(half[state] @ rest[last - state] for state in half) @ inverse

    def result(self, total: Sum, allowed: float, integrand: Integrand) -> tuple[Value, float]:
        left, right = (Basis(size, self.problem.real, whole=True) for size in self.start.shape)
        return assembled(self.problem, None, left, total.core, right, total.log_scale, allowed)


class ResolventForm(BlockForm):
    """The Kronecker form K, for all directions at once, as the dense resolvents at the nodes of a rule.

    For directions with independent Gaussian entries, the mean of ||L(E_1, ..., E_k)||_F^2 is ||K||_F^2, and the same
    holds for the error. So the sums that judge a rule are those of a few such samples.
    """

    def __init__(self, problem: Problem) -> None:
        samples = generator(1).standard_normal((SAMPLES, problem.order, problem.operator.n, problem.operator.n))
        counts, sizes = (1,) * problem.order, (1.0,) * problem.order
        sets = [Directions(tuple(map(Entrywise, each)), counts, sizes) for each in samples]
        super().__init__(problem, sets[0])
        self._samples = [BlockForm(problem, each) for each in sets]

    def term(self, factor: Shifted, unit: float, refinements: int) -> np.ndarray:
        return np.concatenate([each.term(factor, unit, refinements) for each in self._samples]) / SAMPLES**0.5

    def result(self, total: Sum, allowed: float, integrand: Integrand) -> tuple[Value, float]:
        assert isinstance(integrand, Factorizing)
        problem, rule, n = self.problem, total.rule, self.problem.operator.n
        what = f"{len(rule.nodes)} dense resolvents with {n:,} rows"
        require(STACK_COPIES * 16.0 * len(rule.nodes) * n * n, what, "use a looser rtol or a smaller matrix")
        solved = [integrand.factor(z).solve(np.eye(n), refinements=integrand.refinements) for z in rule.nodes.tolist()]
        stack, exponents = normalized(np.stack(solved))
        logs = log(np.abs(rule.weights)) + (problem.order + 1) * np.log(2) * exponents
        weights = np.exp(logs - logs.max() + 1j * np.angle(rule.weights))
        if problem.real and stack.dtype.kind != "c":
            weights = weights.real
        log_norm, doubtful = float(log(norm(total.core))) + total.log_scale, bool(integrand.enclosure.doubt)
        return Resolvents(stack, weights, rule.log_scale + logs.max(), problem.real, log_norm, doubtful), 0.0
