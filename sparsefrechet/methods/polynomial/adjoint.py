"""Gradients on a pattern, and Hessians, of any series: forwards, Clenshaw's recurrence back.

That recurrence alone gives the sum of the actions at many times, each on a vector of its own.
The error of a gradient is the most that it can add to a derivative in any direction of Frobenius norm one on the
pattern, so the bounds of `steps.py` serve with one more direction. They rest on how much A can amplify. Where that is
too much, a second run at a tighter tolerance measures truncation and rounding together.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from math import lgamma
from typing import Any, cast

import numpy as np
import scipy.sparse as sp

from ...kernels.cost_model import CostModel
from ...kernels.ellipse import Ellipse
from ...kernels.recurrence import state_norms
from ...kernels.reverse import Drive, Gradient, Reverse
from ...operators.block import BlockOperator, singles, states_of
from ...operators.enclosure import Box
from ...operators.generalized import raw
from ...problem import Problem
from ...problem.fitting import ActionSum, Hessian, PatternGradient
from ...problem.questions import Action
from ...support.arrays import EPS, LOG_HUGE, grown, log, padded
from ...support.rounding import Noise
from ..contract import Answer, Pause
from ..flows import Flow, answer_of
from .action import flows_by_parameters
from .hermitian import HermitianRoute, Series
from .route import Route
from .steps import LEVEL, Steps
from .sweeps import Sweep, controlled, for_run, report_of

# The checkpoints, the terms again, the adjoint and the products on the pattern, in units of one series.
GRADIENT_PASSES, HESSIAN_PASSES, SUM_PASSES = 5.0, 2.5, 1.5
# Entries on a pattern are a small part of the whole derivative.
LOG_MARGIN = 2.0
# A second run has a tolerance exp(RERUN_LOG_MARGIN) times tighter, so that it shows the truncation error too.
RERUN_LOG_MARGIN = 3.0
# Clenshaw's terms exceed their sum by a small factor.
ROUNDING_SAFETY = 8.0


@dataclass(frozen=True, eq=False)
class _Products:
    """The outer products of forward and adjoint vectors that are wanted on `pattern`; `links` pairs the vectors.

    With no pattern, the last adjoint vector itself is wanted, for X and not its transpose.
    """

    weights: np.ndarray
    times: np.ndarray
    pattern: sp.csr_array = None
    links: np.ndarray = field(default_factory=lambda: np.zeros((0, 3), int))
    # For a Hessian, the parameters as rows on the pattern.
    parameters: sp.csr_array | None = None
    factors: np.ndarray = field(default_factory=lambda: np.ones(1))

    def price(self, route: Route, box: Box | None) -> float:
        passes = GRADIENT_PASSES if self.parameters is None else HESSIAN_PASSES
        return route.price(box) * (SUM_PASSES if self.pattern is None else passes)

    @property
    def by_entries(self) -> bool:
        return self.pattern is not None and self.parameters is None


@dataclass(frozen=True, eq=False)
class _AdjointSeries:
    route: Route
    target: _Products
    seconds: float

    @cached_property
    def steps(self) -> Steps:
        return self.route.steps(self.target.times)

    @property
    def terms(self) -> int:
        return 3 * self.steps.terms

    def _swept(
        self, ellipse: Ellipse, whole: np.ndarray, log_growth: float, data: tuple[np.ndarray, Drive, float], noise: Any
    ) -> tuple[Gradient, np.ndarray]:
        """Return what the recurrences find, and for each time the product of the sizes of the vectors at both ends."""
        forward, target, (start, drive, least) = self.steps.recurrence.with_noise(noise), self.target, data
        weights, moved = drive.weights.transpose(1, 0, 2), self.steps.reordering
        if target.pattern is None:
            reverse = Reverse(forward, forward, ellipse.transposed(), whole, log_growth)
            found = reverse.summed(start, drive, least)
            values = found.values[moved.places] if moved else found.values
            return replace(found, values=values), state_norms(weights, ellipse.norm)
        backward = replace(forward, augmented=forward.augmented.dual())
        if target.parameters is not None:
            plain = BlockOperator(forward.augmented.operator, [], [], states_of(()))
            forward = replace(forward, augmented=plain, cost_model=CostModel(plain, 1))
        reverse = Reverse(forward, backward, ellipse, whole, log_growth)
        sizes = state_norms(weights, ellipse.transposed().norm) * state_norms(start[:, None], ellipse.norm)
        if not moved:
            return reverse.run(start, drive, target.pattern, target.links, least), sizes
        numbers = np.arange(target.pattern.nnz), target.pattern.indices, target.pattern.indptr
        pattern = moved.matrix(sp.csr_array(numbers, target.pattern.shape))
        found = reverse.run(start, drive, pattern, target.links, least)
        found.values[:, pattern.data] = found.values.copy()
        return found, sizes

    def _data(self, rows: np.ndarray, noise: Noise | None) -> tuple[np.ndarray, np.ndarray]:
        """Return the start and the weights."""
        route, perturbed = self.route, noise.on if noise else np.asarray
        weights = padded(perturbed(self.target.weights), (len(self.target.times), *route.start.shape))
        weights = weights.take(self.steps.reordering.order, axis=1) if self.steps.reordering else weights
        real = route.augmented.real and not any(map(np.iscomplexobj, (rows, weights, route.start)))
        return perturbed(self.steps.start).astype(float if real else complex, copy=False), weights

    def _scaled(self, values: np.ndarray, kind: float) -> tuple[np.ndarray, float, float]:
        """Return the answer, the logarithm of its unit, and its error for each unit of error in a scaled derivative."""
        route, target = self.route, self.target
        if target.pattern is None:
            return values, route.log_factor(), len(values) ** 0.5 if kind > 2 else 1.0
        if target.parameters is None:
            lines = np.bincount(target.pattern.indices) if kind == 1 else np.diff(target.pattern.indptr)
            return values, route.log_factor(), abs(route.rate) * (1.0 if kind == 2 else float(lines.max()) ** 0.5)
        log_scale = float(route.log_scales.max())
        scales = np.exp(route.log_scales - log_scale)
        factors = np.exp(-log_scale) * np.outer(target.factors, scales * target.factors)
        ordered = (target.parameters @ values.T) * factors
        return ordered + ordered.T, 2 * log_scale, float(scales @ scales)

    def run(self, noise: Noise | None = None) -> Sweep:
        route, steps, times, stepping = self.route, self.steps, self.target.times, self.steps.stepping
        ellipse, least = for_run(stepping.ellipse, noise)
        order, step_of, (support, tightest, drift) = route.order, steps.step_of_times(), steps.growth_rates(ellipse)
        groups = len(route.counts) + 1 if self.target.parameters is None else 2
        level, count = LEVEL * order / stepping.degree, stepping.steps
        lengths = np.append(np.maximum(times - step_of / count, 0), 1 / count)
        log_tolerances = np.full(len(lengths), stepping.log_tolerance + RERUN_LOG_MARGIN * bool(noise))
        rows, tails = steps.coefficients(ellipse, lengths, log_tolerances, level)
        rows = padded(rows, (len(rows), max(rows.shape[1], 3)))
        start, weights = self._data(rows, noise)
        log_weights = -route.problem.f.phi_index * np.log(times)
        drive = Drive(weights, step_of, rows[:-1], log_weights + lengths[:-1] * support)
        found, sizes = self._swept(ellipse, rows[-1], support / count, (start, drive, least), noise)
        values, log_factor, gain = self._scaled(found.values, ellipse.norm)

        # Bounds for each time, in the unit of the values; `reach` is the radius of Cauchy's estimate.
        reach = min(ellipse.margin(level) * abs(route.rate), order) / groups
        logs = log(sizes) + log_weights + times * tightest + (support - tightest) / count - found.log_unit
        masses, tail = (
            np.exp(np.minimum(logs, LOG_HUGE / 2)),
            2 * tails.max() * np.exp(reach * groups * ellipse.gain) / reach**order,
        )
        masses = masses * ellipse.gain ** (order + 1)
        amplified = float(masses @ (step_of + 1)) * tail
        truncation = min(amplified, count * np.exp(min(found.log_mass - found.log_unit, LOG_HUGE / 2)) * tail)
        derivatives = (groups * times) ** order * np.exp(-lgamma(order + 1))
        rounding = ROUNDING_SAFETY * float(masses @ (derivatives * (4 * EPS * (step_of + 1) + drift * times)))
        if self.target.by_entries and ellipse.norm == 2:
            rounding *= found.share
        rounding += (amplified - truncation) + least * start.size * steps.terms
        log_unit = found.log_unit + log_factor
        floor = 4 * EPS + drift + EPS * abs(log_unit) * np.sqrt(count)
        errors = np.array([[gain * truncation]]), np.array([[gain * rounding]])
        return Sweep(values.reshape(1, 1, 1, -1), np.array([log_unit]), *errors, np.array([floor]))


class _ChebyshevAdjoint(_AdjointSeries):
    """One step, whose coefficients differ from time to time."""

    def run(self, noise: Noise | None = None) -> Sweep:
        series = cast(Series, self.steps)
        ellipse, least = for_run(series.ellipse, noise)
        rows, log_means = series.coefficients(ellipse, noise), series.log_means
        start, weights = self._data(rows, noise)
        drive = Drive(weights, np.zeros(len(rows), dtype=int), rows, log_means)
        found, sizes = self._swept(ellipse, rows[-1], 0.0, (start, drive, least), noise)
        values, log_factor, gain = self._scaled(found.values, 2)
        gain /= series.unit_size if self.route.more_order else 1.0
        masses = np.exp(np.minimum(log(sizes) + log_means - found.log_unit, LOG_HUGE / 2)) * gain
        orders, operator = np.arange(self.route.order + 1), self.route.operator
        of_f, of_terms = series.rounding(rows, orders, (orders == 0)[None] * 1.0) @ masses
        if self.route.order == self.route.more_order == 1:  # the adjoint terms are mostly far below Markov's bound
            each = operator.precision / 2 * (operator.norm + abs(ellipse.centre) + ellipse.radius) / ellipse.radius
            of_terms = min(of_terms, each * found.exposure * ellipse.gain**2)
        rounding = (of_f + of_terms) * (found.share if self.target.by_entries else 1)
        errors = np.array([masses @ series.tails(), rounding + least * start.size * series.terms]).reshape(2, 1, 1)
        log_units = np.array([found.log_unit + log_factor])
        return Sweep(values.reshape(1, 1, 1, -1), log_units, errors[0], errors[1], series.floor(log_units))


@dataclass(frozen=True)
class _AdjointAttempt:
    """`problem` is an action at one time, which is all that the flows need to know."""

    problem: Problem
    flows: Sequence[Flow]
    routes: Sequence[Route]
    target: _Products
    shape: tuple[int, ...]

    @cached_property
    def series(self) -> list[_AdjointSeries]:
        kind = _ChebyshevAdjoint if isinstance(self.routes[0], HermitianRoute) else _AdjointSeries
        return [kind(route, self.target, self.target.price(route, route.box)) for route in self.routes]

    @property
    def seconds(self) -> float:
        return sum(each.seconds for each in self.series)

    def judge(self, sweeps: Sequence[Sweep]) -> Callable[[Sequence[Sweep]], Answer]:
        info = report_of([each.steps for each in self.series])

        def answer(sweeps: Sequence[Sweep]) -> Answer:
            flat = answer_of(self.problem, self.flows, [sweep.flowed() for sweep in sweeps], info)
            value, report = flat.finish()
            return replace(flat, finish=lambda: (np.reshape(value, self.shape), report))  # type: ignore[arg-type]

        return answer

    def again(self, sweeps: Sequence[Sweep], log_tolerance: float) -> "_AdjointAttempt | None":
        routes = [replace(route, log_margin=route.log_margin + log_tolerance) for route in self.routes]
        return replace(self, routes=routes) if log_tolerance else None


def gradient(kind: type[Route], problem: Problem, best: Answer | None) -> Iterator[Answer | Pause]:
    question = problem.asked(PatternGradient)
    plain = replace(problem, question=Action(question.directions, question.block, shares=question.shares))
    weights = question.weights if question.shares is None else question.weights * question.shares
    phase = kind.without_phase(problem)[0]
    flows = [replace(flow, weight=flow.weight / phase) for flow in kind.flows(plain)]
    states, columns = question.directions.states, question.block.shape[1]
    state, column = np.divmod(np.arange(states * columns), columns)
    forward, adjoint = state * columns + column, (states - 1 - state) * columns + column
    links = np.column_stack([forward, adjoint, column * question.groups // columns])
    target = _Products(weights, question.times, grown(question.pattern, flows[0].operator.n), links)
    return _run(kind, problem, plain, flows, target)


def action_sum(kind: type[Route], problem: Problem, best: Answer | None) -> Iterator[Answer | Pause]:
    question = problem.asked(ActionSum)
    plain = replace(problem, question=Action(question.directions, question.block[0]))
    return _run(kind, problem, plain, kind.flows(plain), _Products(question.block, question.times))


def hessian(kind: type[Route], problem: Problem, best: Answer | None) -> Iterator[Answer | Pause]:
    """Entry (i, j) is w^T E_j x_i + w^T E_i x_j over all terms, so only first derivatives of the adjoint are needed."""
    question = problem.asked(Hessian)
    plain, flows, factors = flows_by_parameters(kind, problem)
    n, entries = flows[0].operator.n, [raw(each).tosparse().tocoo() for each in flows[0].directions.distinct]
    all_keys = np.concatenate([each.row.astype(np.int64) * n + each.col for each in entries])
    keys, place = np.unique(all_keys, return_inverse=True)
    indptr = np.searchsorted(keys, n * np.arange(n + 1, dtype=np.int64))
    pattern = sp.csr_array((np.ones(len(keys), bool), keys % n, indptr), (n, n))
    values, starts = np.concatenate([each.data for each in entries]), np.cumsum([0, *(each.nnz for each in entries)])
    parameters = sp.csr_array((values, place, starts), (len(entries), len(keys)))
    links = np.array([[0, j + 1, j] for j in range(len(entries))])
    target = _Products(question.weights[None], np.ones(1), pattern, links, parameters, factors)
    return _run(kind, problem, plain, flows, target)


def _run(
    kind: type[Route], problem: Problem, plain: Problem, flows: list[Flow], target: _Products
) -> Iterator[Answer | Pause]:
    states = None if target.parameters is None else singles(len(target.factors))
    more = {"log_margin": LOG_MARGIN, "states": states, "more_order": int(target.pattern is not None)}
    routes = [replace(kind.of(plain, flow, []), **cast(Any, more)) for flow in flows]
    if target.pattern is not None:
        target = replace(target, weights=routes[0].augmented.lifted(target.weights))
    for route in routes:
        yield from route.bounded(partial(target.price, route))
    shape = np.shape(problem.question.zero(problem.operator.n, bool))  # type: ignore[arg-type]
    yield from controlled(plain, _AdjointAttempt(plain, flows, routes, target, shape))
