"""The whole derivative of exp, cos and sin, where one direction U W^T has low rank. With X for the other directions,

    L = t times the integral over 0 < s < 1, and the sum over the states S, of
        (e^(s t X) U)_S (e^((1 - s) t X^T) W)_(not S)^T.

A Gauss-Legendre rule takes the integral, so the low-rank factors are two trajectories at its nodes.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from ...errors import SolverError
from ...kernels.ellipse import LEVELS
from ...lowrank.basis import Basis
from ...lowrank.stand_ins import StandIns, is_solid
from ...lowrank.tall import Tall
from ...lowrank.truncation import heaviest
from ...operators.enclosure import Box
from ...operators.locality import Locality
from ...operators.single_direction import stack
from ...problem import Problem
from ...problem.questions import Value
from ...support import rates
from ...support.arrays import EPS, LOG_HUGE, SAFE_SQUARE, log, norm, row_norms
from ...support.memory import fits
from ...support.threads import parallel_map
from ..assembly import Rows, assembled, formed
from ..contract import Answer, Pause, goal, in_units, overflow
from ..flows import flows_of
from .route import Route
from .steps import Steps
from .sweeps import Sweep, controlled, report_of

# Points of a Bernstein ellipse round [0, 1] at which the integrand is bounded; the bound is even and smooth along it.
TURNS = np.exp(1j * np.linspace(0, np.pi, 65))
# The first compression allows for a sum that is this much smaller than its terms.
CANCELLATION = 1e3
# The copies of the trajectories that are held at once.
COPIES = 4

# From the logarithm of the unit and the error that is allowed, to the result and the error that was made.
Assemble = Callable[[float, float], tuple[Value, float]]


def _gauss(route: Route, right: np.ndarray, box: Box | None) -> tuple[int, float]:
    """Return the number of nodes for the route from U and for `right` = W, and the log of a bound on their error."""
    ellipse = route.stepping(box).ellipse
    region = box if box and ellipse.norm == 2 else ellipse
    points = np.exp(LEVELS[:, None]) * TURNS
    times, support = 0.5 + (points + 1 / points) / 4, region.support(route.rate)
    on_curves = (region.support(route.rate * times) + region.support(route.rate * (1 - times))).max(axis=1)
    peaks = 1.001 * np.maximum(on_curves - support, 0)
    peaks += support + sum(route.counts) * np.log(np.cosh(LEVELS)) - np.log(np.expm1(2 * LEVELS) * 15 / 32)
    sizes = np.linalg.norm(route.start, ellipse.norm, axis=0) @ np.linalg.norm(right, ellipse.transposed().norm, axis=0)
    peaks += (2 + sum(route.counts)) * np.log(ellipse.gain) if ellipse.norm == 2 else np.log(len(right)) / 2
    counts = np.ceil((peaks - route.expected_growth(box) + route.log_tolerance(ellipse.radius)) / (2 * LEVELS)) + 1
    best = int(np.argmin(counts))
    count = int(np.clip(counts[best], 2, 1e15))
    return count, float(peaks[best] - 2 * (count - 1) * LEVELS[best] + log(sizes))


def _price(route: Route, right: np.ndarray, box: Box | None) -> float:
    count = _gauss(route, right, box)[0]
    vectors, rows = count * route.kept * right.shape[1], len(right) * route.locality.share(route.stepping(box).terms)
    numbers, rank = vectors * rows * (1 if route.problem.real and not route.rate.imag else 2), min(vectors, rows)
    if not fits(2 * 8.0 * COPIES * numbers):
        return np.inf
    compression = numbers * (rates.PASSES + rates.THIN_MATMUL * rank) + rates.EIGENVALUES * rank**3
    return 2 * route.price(box) + compression + rates.PASSES * count**2 + 4 * rates.SET_UP


def _vectors(values: np.ndarray) -> np.ndarray:
    """Return the rows for all times, states and columns, in that order."""
    return np.ascontiguousarray(np.moveaxis(values, 1, -1)).reshape(-1, values.shape[1])


def _heavy_rows(sides: list[list[np.ndarray]], shares: list[np.ndarray], allowed: float) -> tuple[np.ndarray, float]:
    """Return the rows that matter, and a bound on the weighted norms of the vectors on the others."""
    squares = np.zeros(sides[0][0].shape[1])
    for blocks, weights in zip(sides, shares, strict=True):
        for vector, weight in zip((vector for block in blocks for vector in block), weights, strict=True):
            squares += np.abs(weight * vector) ** 2
    spread = (2 * len(shares[0])) ** 0.5
    rows, lost = heaviest(np.sqrt(squares), allowed / spread)
    return rows if len(rows) else np.zeros(1, dtype=int), spread * lost


def _by_stand_ins(
    problem: Problem, rows: Rows, sides: list[list[np.ndarray]], diagonal: np.ndarray
) -> tuple[np.ndarray, Assemble] | None:
    """Gram matrices take half the work of orthogonal bases, and serve unless the sum cancels."""
    if not problem.real:
        sides = [[each.astype(complex, copy=False) for each in side] for side in sides]
    try:
        short = parallel_map(StandIns.of_rows, sides, problem.workers)
    except SolverError:
        return None
    core = np.concatenate(short[0].blocks).T @ (diagonal[:, None] * np.concatenate(short[1].blocks))
    core = core.real if problem.real else core

    def form(left: np.ndarray, _: np.ndarray, right: np.ndarray) -> list[Tall]:
        coordinates = left, right
        return parallel_map(lambda s: short[s].formed(sides[s], coordinates[s], bool(s)), (0, 1), problem.workers)

    return (core, partial(formed, problem, rows, core, form=form)) if is_solid(short[0], core, short[1]) else None


@dataclass(frozen=True)
class _Attempt:
    """Each flow is its weight times an integral, with a route from U; `right` is W."""

    problem: Problem
    weights: Sequence[complex]
    routes: Sequence[Route]
    right: np.ndarray

    @cached_property
    def _rules(self) -> list[tuple[np.ndarray, np.ndarray]]:
        from scipy.special import roots_legendre

        rules = [roots_legendre(_gauss(route, self.right, route.box)[0]) for route in self.routes]
        return [((1 + nodes) / 2, weights / 2) for nodes, weights in rules]

    @cached_property
    def series(self) -> list[Steps]:
        pairs = zip(self.routes, self._rules, strict=True)
        return [route.steps(times, start) for route, (times, _) in pairs for start in (None, self.right)]

    @cached_property
    def seconds(self) -> float:
        return sum(_price(route, self.right, route.box) for route in self.routes)

    def _weights(self, sweeps: Sequence[Sweep]) -> tuple[list[np.ndarray], float, float]:
        """Return each flow's weights at its nodes, the error of the rules, and the logarithm of their unit."""
        directions, logs, rule_errors = self.problem.directions, [], []
        for i, (route, (_, gauss)) in enumerate(zip(self.routes, self._rules, strict=True)):
            factor = route.log_factor() + np.log(directions.sizes[directions.lowest]) + np.log(self.weights[i] + 0j)
            logs.append(factor + np.log(gauss) + sweeps[2 * i].log_units + sweeps[2 * i + 1].log_units[::-1])
            rule_errors.append(factor.real + _gauss(route, self.right, route.box)[1])
        log_unit = float(max(each.real.max() for each in logs))
        weights = [np.exp(each.real - log_unit) for each in logs]
        phases = [weight / abs(weight) for weight in self.weights]
        weights = [each * (phase if phase.imag else phase.real) for each, phase in zip(weights, phases, strict=True)]
        return weights, sum(in_units(each, log_unit) for each in rule_errors), log_unit

    def _compressed(self, sweeps: Sequence[Sweep], weights: list[np.ndarray]) -> tuple[np.ndarray, Assemble, float]:
        """Return the core, the means to make the result of it, and the error of compressing the trajectories."""
        problem, route = self.problem, self.routes[0]
        if len({each.values.shape[1] for each in sweeps}) > 1:  # only some flows stayed near their start
            sweeps = [replace(each, values=route.locality.spread(each.values)) for each in sweeps]
        lefts = [_vectors(each.values) for each in sweeps[::2]]
        sides = [lefts, [_vectors(each.values[::-1, :, ::-1]) for each in sweeps[1::2]]]
        repeated = [np.repeat(each, len(block) // len(each)) for each, block in zip(weights, lefts, strict=True)]
        diagonal = np.concatenate(repeated)
        lengths = [np.concatenate([row_norms(block) for block in blocks]) for blocks in sides]
        mass = float(np.abs(diagonal) @ (lengths[0] * lengths[1])) or 1.0
        shares = [np.abs(diagonal) * other / mass for other in lengths[::-1]]
        allowed = max(problem.options.rtol / CANCELLATION * np.exp(-route.log_margin), EPS)
        rows, lost = _heavy_rows(sides, shares, allowed)
        needs_split = problem.real and any(each.dtype.kind == "c" for each in sides[0] + sides[1])
        lost = mass * (lost + 8 * EPS) + SAFE_SQUARE**0.5 * np.abs(diagonal).sum()
        reached = route.locality.found if sides[0][0].shape[1] < problem.operator.n else None
        sides = [[each if len(rows) == each.shape[1] else each.take(rows, axis=1) for each in side] for side in sides]
        few, kept = len(rows) <= len(diagonal), rows if reached is None else reached[rows]
        placed = None if len(kept) == problem.operator.n else kept
        if not few and not needs_split and (found := _by_stand_ins(problem, placed, sides, diagonal)):
            return *found, lost
        bases = [Basis(len(rows), problem.real, whole=few and not needs_split) for _ in sides]

        def absorb(side: int) -> tuple[np.ndarray, float]:
            return bases[side].absorb(sides[side], shares[side], allowed / len(diagonal) ** 0.5)

        (left, lost_left), (right, lost_right) = parallel_map(absorb, (0, 1), problem.workers)
        core = left.T @ (diagonal[:, None] * right)
        core = core.real if problem.real else core
        return (
            core,
            partial(assembled, problem, placed, bases[0], core, bases[1]),
            lost + mass * (lost_left + lost_right),
        )

    def judge(self, sweeps: Sequence[Sweep]) -> Callable[[Sequence[Sweep]], Answer]:
        problem, (weights, rule_error, log_unit) = self.problem, self._weights(sweeps)
        info = report_of(self.series)
        sizes = [sweep.sizes() for sweep in sweeps]
        core, assemble, lost = self._compressed(sweeps, weights)
        size = norm(core)
        fitting = log(size) + log_unit <= LOG_HUGE
        value, cut = problem.zero(), 0.0
        if fitting and size:
            value, cut = assemble(log_unit, goal(problem, size, log_unit) / 4)

        def answer(sweeps: Sequence[Sweep]) -> Answer:
            errors = {"truncation": rule_error + lost, "rounding": 0.0, "compression": cut}
            for place, own in enumerate(sweeps):
                other = sweeps[place ^ 1]
                beside = (sizes[place ^ 1] + other.truncation + other.rounding)[::-1, ::-1]
                beside = beside * np.abs(weights[place // 2][:: -1 if place % 2 else 1])[:, None]
                errors["truncation"] += float((own.truncation * beside).sum())
                errors["rounding"] += float((own.rounding * beside).sum())
            if not fitting and sum(errors.values()) < size:
                raise overflow(problem, float(log(size)) + log_unit)
            if not fitting or not sum(errors.values()) >= 0:
                return Answer.of(problem, problem.zero(), 0.0, {"range": np.inf}, 0.0, info)
            return Answer.of(problem, value, size, errors, log_unit, info)

        return answer

    def again(self, sweeps: Sequence[Sweep], log_tolerance: float) -> "_Attempt | None":
        routes = [route.again(sweeps, log_tolerance) for route in self.routes]
        return None if routes == list(self.routes) else replace(self, routes=routes)


def run(problem: Problem, best: Answer | None) -> Iterator[Answer | Pause]:
    flows = flows_of(problem)
    directions, operator = flows[0].directions, flows[0].operator
    taken, others = directions.distinct[directions.lowest], directions.without(directions.lowest)
    sizes = [norm(u.values) for u, _ in taken.pairs]
    left, right = (stack(side, operator.n).T.toarray() for side in zip(*taken.pairs, strict=True))
    left, right = left / sizes, right * sizes / directions.sizes[directions.lowest]
    locality, routes = Locality(operator, others.distinct, [left, right]), []
    for flow in flows:
        route = Route(problem, operator, others.distinct, others.counts, flow.rate, left, locality, 1, others.states)
        yield from route.bounded(partial(_price, route, right))
        routes.append(route)
    routes = [replace(route, times=_gauss(route, right, route.box)[0]) for route in routes]
    yield from controlled(problem, _Attempt(problem, [flow.weight * flow.rate for flow in flows], routes, right))
