"""Gradients on a pattern, and Hessians, of exp, phi, cos and sin: the series forwards, Clenshaw's recurrence back.

The error of a gradient is the most that it can add to a derivative in any direction of Frobenius norm one on the
pattern, so the bounds of `steps.py` serve with one more direction. They rest on how much A can amplify. Where that is
too much, a second run at a tighter tolerance measures truncation and rounding together.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from math import lgamma

import numpy as np
import scipy.sparse as sp

from ...kernels.cost_model import CostModel
from ...kernels.ellipse import Ellipse
from ...kernels.recurrence import state_norms
from ...kernels.reverse import Drive, Reverse
from ...operators.block import BlockOperator, singles, states_of
from ...operators.enclosure import Box
from ...problem import Problem
from ...problem.fitting import Hessian, PatternGradient
from ...problem.questions import Action
from ...support.arrays import EPS, LOG_HUGE, grown, log, padded
from ...support.rounding import Noise
from ..contract import Answer, Pause
from ..flows import Flow, answer_of, flows_of, without_phase
from .action import flows_by_parameters
from .route import Route
from .steps import LEVEL, Steps, report_of
from .sweeps import Sweep, controlled, for_run

# The checkpoints, the terms again, the adjoint and the products on the pattern, in units of one series.
GRADIENT_PASSES, HESSIAN_PASSES = 5.0, 2.5
# Entries on a pattern are a small part of the whole derivative.
LOG_MARGIN = 2.0
# A second run has a tolerance exp(RERUN_LOG_MARGIN) times tighter, so that it shows the truncation error too.
RERUN_LOG_MARGIN = 3.0
# Clenshaw's terms exceed their sum by a small factor.
ROUNDING_SAFETY = 8.0


@dataclass(frozen=True, eq=False)
class _Products:
    """The outer products of forward and adjoint vectors that are wanted on `pattern`; `links` pairs the vectors."""

    weights: np.ndarray
    times: np.ndarray
    pattern: sp.csr_array
    links: np.ndarray
    # For a Hessian, the parameters as rows on the pattern.
    parameters: sp.csr_array | None = None
    factors: np.ndarray = field(default_factory=lambda: np.ones(1))

    def price(self, route: Route, box: Box | None) -> float:
        return route.price(box) * (GRADIENT_PASSES if self.parameters is None else HESSIAN_PASSES)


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

    def _reverse(self, ellipse: Ellipse, whole: np.ndarray, noise: Noise | None) -> Reverse:
        forward = self.steps.recurrence.with_noise(noise)
        backward = replace(forward, augmented=forward.augmented.transposed())
        if self.target.parameters is not None:
            plain = BlockOperator(forward.augmented.operator, [], [], states_of(()))
            forward = replace(forward, augmented=plain, cost_model=CostModel(plain, 1))
        return Reverse(forward, backward, ellipse, whole, ellipse.support(self.route.rate) / self.steps.stepping.steps)

    def _scaled(self, values: np.ndarray, kind: float) -> tuple[np.ndarray, float, float]:
        """Return the answer, the logarithm of its unit, and its error for each unit of error in a scaled derivative."""
        route, target = self.route, self.target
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
        (ellipse, least), perturbed = for_run(stepping.ellipse, noise), noise.on if noise else np.asarray
        order, step_of, (support, tightest, drift) = route.order, steps.step_of_times(), steps.growth_rates(ellipse)
        groups = len(route.counts) + 1 if self.target.parameters is None else 2
        level, count = LEVEL * order / stepping.degree, stepping.steps
        lengths = np.append(np.maximum(times - step_of / count, 0), 1 / count)
        log_tolerances = np.full(len(lengths), stepping.log_tolerance + RERUN_LOG_MARGIN * bool(noise))
        rows, tails = steps.coefficients(ellipse, lengths, log_tolerances, level)
        rows = padded(rows, (len(rows), max(rows.shape[1], 3)))
        weights = padded(perturbed(self.target.weights), (len(times), *route.start.shape))
        real = route.augmented.real and not any(map(np.iscomplexobj, (rows, weights, route.start)))
        log_weights = -route.problem.f.phi_index * np.log(times)
        drive = Drive(weights, step_of, rows[:-1], log_weights + lengths[:-1] * support)
        start = perturbed(route.start).astype(float if real else complex, copy=False)
        found = self._reverse(ellipse, rows[-1], noise).run(start, drive, self.target.pattern, self.target.links, least)
        values, log_factor, gain = self._scaled(found.values, ellipse.norm)

        # Bounds for each time, in the unit of the values; `reach` is the radius of Cauchy's estimate.
        reach = min(ellipse.margin(level) * abs(route.rate), order) / groups
        weight_norms = state_norms(weights.transpose(1, 0, 2), ellipse.transposed().norm)
        sizes = weight_norms * state_norms(start[:, None], ellipse.norm)
        logs = log(sizes) + log_weights + times * tightest + (support - tightest) / count - found.log_unit
        masses, tail = np.exp(np.minimum(logs, LOG_HUGE / 2)), 2 * tails.max() * np.exp(reach * groups) / reach**order
        amplified = float(masses @ (step_of + 1)) * tail
        truncation = min(amplified, count * np.exp(min(found.log_mass - found.log_unit, LOG_HUGE / 2)) * tail)
        derivatives = (groups * times) ** order * np.exp(-lgamma(order + 1))
        rounding = ROUNDING_SAFETY * float(masses @ (derivatives * (4 * EPS * (step_of + 1) + drift * times)))
        if self.target.parameters is None and ellipse.norm == 2:
            rounding *= found.share
        rounding += (amplified - truncation) + least * start.size * steps.terms
        log_unit = found.log_unit + log_factor
        floor = 4 * EPS + drift + EPS * abs(log_unit) * np.sqrt(count)
        errors = np.array([[gain * truncation]]), np.array([[gain * rounding]])
        return Sweep(values.reshape(1, 1, 1, -1), np.array([log_unit]), *errors, np.array([floor]))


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
        return [_AdjointSeries(route, self.target, self.target.price(route, route.box)) for route in self.routes]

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


def gradient(problem: Problem, best: Answer | None) -> Iterator[Answer | Pause]:
    question = problem.asked(PatternGradient)
    plain, phase = replace(problem, question=Action(question.directions, question.block)), without_phase(problem)[0]
    flows = [replace(flow, weight=flow.weight / phase) for flow in flows_of(plain)]
    states, columns = question.directions.states, question.block.shape[1]
    state, column = np.divmod(np.arange(states * columns), columns)
    forward, adjoint = state * columns + column, (states - 1 - state) * columns + column
    links = np.column_stack([forward, adjoint, column * question.groups // columns])
    target = _Products(question.weights, question.times, grown(question.pattern, flows[0].operator.n), links)
    return _run(problem, plain, flows, target)


def hessian(problem: Problem, best: Answer | None) -> Iterator[Answer | Pause]:
    """Entry (i, j) is w^T E_j x_i + w^T E_i x_j over all terms, so only first derivatives of the adjoint are needed."""
    question = problem.asked(Hessian)
    plain, flows, factors = flows_by_parameters(problem, question)
    n, entries = flows[0].operator.n, [each.tosparse().tocoo() for each in flows[0].directions.distinct]
    all_keys = np.concatenate([each.row.astype(np.int64) * n + each.col for each in entries])
    keys, place = np.unique(all_keys, return_inverse=True)
    indptr = np.searchsorted(keys, n * np.arange(n + 1, dtype=np.int64))
    pattern = sp.csr_array((np.ones(len(keys), bool), keys % n, indptr), (n, n))
    values, starts = np.concatenate([each.data for each in entries]), np.cumsum([0, *(each.nnz for each in entries)])
    parameters = sp.csr_array((values, place, starts), (len(entries), len(keys)))
    links = np.array([[0, j + 1, j] for j in range(len(entries))])
    target = _Products(question.weights[None], np.ones(1), pattern, links, parameters, factors)
    return _run(problem, plain, flows, target)


def _run(problem: Problem, plain: Problem, flows: list[Flow], target: _Products) -> Iterator[Answer | Pause]:
    states = None if target.parameters is None else singles(len(target.factors))
    routes = [replace(Route.of(plain, flow, []), log_margin=LOG_MARGIN, states=states, more_order=1) for flow in flows]
    for route in routes:
        yield from route.bounded(partial(target.price, route))
    shape = np.shape(problem.question.zero(problem.operator.n, bool))  # type: ignore[arg-type]
    yield from controlled(plain, _AdjointAttempt(plain, flows, routes, target, shape))
