"""The action of any function of a Hermitian A, or of a complex multiple of one, as a Chebyshev series.

If f is analytic and at most M inside the Bernstein ellipse |w| = exp(l) of the interval, its coefficient p is at most
M exp(-p l). That bounds the tail; the coefficients themselves come from a cosine transform. Where the
singularities of f are not known, a finer transform checks that its values on the interval keep that bound.
"""

from collections.abc import Callable, Generator, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from math import lgamma

import numpy as np

from ... import spectrum
from ...kernels import kernel
from ...kernels.cost_model import CostModel
from ...kernels.ellipse import Ellipse
from ...kernels.recurrence import Recurrence
from ...operators.block import BlockOperator, states_of
from ...operators.directions import Directions
from ...operators.enclosure import Box, widened
from ...operators.locality import Locality
from ...operators.operator import Operator
from ...problem import Problem
from ...solvers.shared import joukowski
from ...spectrum.box import Boxes
from ...support import rates
from ...support.arrays import EPS, log, norm, power_of_two
from ...support.memory import require
from ...support.rounding import Noise
from ..assembly import answer_with
from ..contract import Answer, Pause, check_real
from ..flows import factor_out_phase
from .steps import LEVEL
from .sweeps import Sweep, check_growth, controlled, for_run, report

# The first level l is NEAR_SINGULARITY times that of a singularity, at most HIGHEST_LEVEL; it falls by DESCENT.
NEAR_SINGULARITY, HIGHEST_LEVEL, DESCENT = 0.9, 5.0, 0.6
# Over the level: the points on an ellipse that find M, and the fewest on the interval that check the bound.
PEAK_POINTS, CHECK_POINTS = 128.0, 400.0
MAX_POINTS, MAX_POINTS_BY_DENSITY = 2**21, 2**11
# The coefficients that exceed the bound must add up to no more than this many roundings of f and of its argument.
EXCESS_ROUNDINGS = 32.0
LOG_MARGIN, LOG_MARGIN_PER_ORDER = 5.0, 4.0
# An interval is at least this long, relative to its distance from zero.
LEAST_WIDTH = 1e-3


@dataclass(frozen=True)
class _OnRealAxis:
    """The problem for x -> f(phase x) of the Hermitian `operator`, which is A / phase."""

    problem: Problem
    operator: Operator
    phase: complex
    factor: complex
    directions: Directions
    locality: Locality

    def f(self, x: np.ndarray) -> np.ndarray:
        return self.problem.f(self.phase * x)

    @property
    def log_tolerance(self) -> float:
        return LOG_MARGIN + LOG_MARGIN_PER_ORDER * self.problem.order - np.log(max(self.problem.options.rtol, EPS))

    @cached_property
    def augmented(self) -> BlockOperator:
        distinct = self.directions.distinct
        return BlockOperator(self.operator, distinct, [1.0] * len(distinct), states_of(self.directions.counts))

    @cached_property
    def cost_model(self) -> CostModel:
        return CostModel(self.augmented, self.problem.columns)

    def seconds(self, degree: float) -> float:
        is_complex = not (self.problem.question.real and self.augmented.real)
        series = self.cost_model.seconds(is_complex, self.locality.share(degree), degree)
        return series + 4 * degree * rates.SPECIAL + rates.SET_UP

    def singular_level(self, lo: float, hi: float) -> float:
        """Return the level of the nearest known singularity."""
        f = self.problem.f
        points = [*f.singularities, *[0.0] * bool(f.pole_order)]
        if f.cut is not None:  # A cut meets the ellipses at its branch point first, unless the phase rotates it.
            along_cut = np.append(0, max(-lo, hi) * np.geomspace(1e-9, 4, 200 * (self.phase != 1)))
            points += (f.cut.branch - along_cut).tolist()
            if self.phase == 1 and lo <= f.cut.branch:
                return 0.0
        return float(joukowski(np.array(points, complex) / self.phase, lo, hi).real.min(initial=np.inf))

    def rough_price(self, box: Box) -> float:
        lo, hi = widened(box.low.real, box.high.real, LEAST_WIDTH)
        half_width = max((abs(rate) * (hi - lo) / 2 for _, rate in self.problem.f.exponentials), default=0.0)
        level = min(max(self.singular_level(lo, hi), 1e-6), 1.0)
        return self.seconds(self.log_tolerance / level + half_width)


@dataclass(frozen=True, eq=False)
class _Series:
    """Coefficient p is at most exp(log_peak - p level); the mean of |f| on the interval is exp(log_mean)."""

    task: _OnRealAxis
    ellipse: Ellipse
    level: float
    log_peak: float
    log_mean: float
    log_margin: float = 0.0

    @property
    def length(self) -> float:
        """The norm that the directions are scaled to: a length over which f changes."""
        return self.ellipse.radius * min(self.level, 1.0)

    def _log_tail(self, degree: float) -> float:
        """Bound the tail, with its aliases, for the derivative in the scaled directions."""
        order, groups = self.task.problem.order, len(self.task.directions.counts)
        level = min(LEVEL * order / degree, self.level / 2)
        tail = np.log(4) + self.log_peak - (degree + 1) * (self.level - level) - np.log(-np.expm1(level - self.level))
        return float(tail + (order and order * np.log(groups * self.length / self.ellipse.margin(level))))

    @cached_property
    def terms(self) -> int:
        wanted, degree = self.log_mean - self.task.log_tolerance - self.log_margin, 1 / self.level
        for _ in range(4):
            degree = max(degree + (self._log_tail(degree) - wanted) / self.level, 2.0)
        return int(np.fmin(degree, 1e18)) + 2

    @property
    def seconds(self) -> float:
        return self.task.seconds(self.terms)

    @property
    def series(self) -> list["_Series"]:
        return [self]

    def _transform(self, ellipse: Ellipse, count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return at least that many Chebyshev points, f there over its mean, and the coefficients of that."""
        from scipy.fft import dct, next_fast_len

        count = next_fast_len(count)
        points = ellipse.centre + 2 * ellipse.radius * np.cos((np.arange(count) + 0.5) * np.pi / count)
        values = self.task.f(points) / np.exp(self.log_mean)
        return points, values, dct(values) / (2 * count)

    def _coefficients(self, ellipse: Ellipse) -> np.ndarray:
        problem, phase = self.task.problem, self.task.phase
        points, _, coefficients = self._transform(ellipse, 2 * self.terms)
        check_real(problem, phase * points)
        return (coefficients.real if phase == 1 and (problem.real or problem.f.real) else coefficients)[: self.terms]

    def keeps_its_bound(self) -> bool:
        """A singularity inside the curve, however faint beside the peak, makes the coefficients fall too slowly."""
        from scipy.fft import idct

        log_ratio = self.log_peak - self.log_mean
        count = max(2 * (log_ratio - np.log(EPS)), CHECK_POINTS) / self.level
        points, values, coefficients = self._transform(self.ellipse, int(min(max(count, 64), 2 * MAX_POINTS)))
        beyond = log(np.abs(coefficients)) > log_ratio - self.level * np.arange(len(points))
        excess = 2 * len(points) * np.abs(idct(coefficients * beyond)).max()
        slopes = np.nan_to_num(np.abs(np.diff(values) / np.diff(points)), posinf=0.0)
        rounding = EPS * (np.abs(values).max() + np.abs(points).max() * slopes.max())
        return bool(np.isfinite(values).all() and excess <= EXCESS_ROUNDINGS * rounding)

    def _rounding(self, coefficients: np.ndarray, sizes: np.ndarray, orders: np.ndarray) -> float:
        """Rounding acts like a change of A and of f. Markov's inequality bounds the derivatives of the series."""
        operator, ellipse, order = self.task.operator, self.ellipse, int(orders.max())
        terms, bounds = 2 * np.abs(coefficients), []
        for j in range(order + 2):
            bounds.append(terms.sum())
            markov = np.maximum(np.arange(len(terms)) ** 2.0 - j * j, 0)
            terms = terms * markov / ((2 * j + 1) * (j + 1) * 2 * ellipse.radius / self.length)
        change, missing = operator.precision * (operator.norm + ellipse.radius) / self.length, order - orders
        gains = (2 * EPS * np.array(bounds[:-1]) + change * np.arange(1, order + 2) * bounds[1:])[missing]
        gains *= float(max(len(self.task.directions.counts), 1)) ** missing
        remaining = np.minimum(2 * np.cumsum(np.abs(coefficients[::-1]))[:: -kernel.SAMPLED] / bounds[0], 1)
        return 2 * float(gains @ (remaining[:, None] * sizes).max(axis=0) + EPS * bounds[0] * sizes[:, -1].max())

    def run(self, noise: Noise | None = None) -> Sweep:
        task, problem, (ellipse, least) = self.task, self.task.problem, for_run(self.ellipse, noise)
        scales = [self.length / each.bound(2) for each in task.directions.distinct]
        augmented, start, counts = replace(task.augmented, scales=scales), problem.block, task.directions.counts
        assert start is not None
        if (rows := task.locality.rows(self.terms)) is not None:
            augmented, start = augmented.restricted(rows), start[rows]
        require(16.0 * start.size * 6 * len(augmented.states), "the terms of the series", "pass fewer columns at once")
        x, coefficients = augmented.started(start / (size := power_of_two(norm(start)))), self._coefficients(ellipse)
        last = len(augmented.states) - 1
        recurrence = Recurrence(augmented, last, problem.workers, problem.progress, self.terms, task.cost_model, noise)
        sums = recurrence.sums(ellipse, x, coefficients[None], coefficients[None][:0], least)
        sums.sizes[0, 0] = length = norm(x)
        check_growth(sums.sizes[:, 0], length, 1.0)
        log_unit = self.log_mean + np.log(size) - np.log(scales) @ counts + sum(lgamma(count + 1) for count in counts)
        truncation = length * np.exp(self._log_tail(self.terms - 1) - self.log_mean)
        rounding = self._rounding(coefficients, sums.sizes, augmented.states.orders) + least * x.size * self.terms
        floor = 4 * EPS + EPS * abs(log_unit) + augmented.operator.precision * augmented.operator.norm / self.length
        values = task.locality.spread(sums.whole[:, :, -1:])
        return Sweep(values, np.array([log_unit]), np.array([[truncation]]), np.array([[rounding]]), np.array([floor]))

    def judge(self, sweeps: Sequence[Sweep]) -> Callable[[Sequence[Sweep]], Answer]:
        problem, values = self.task.problem, sweeps[0].values[0, :, 0]
        values = values if self.task.factor == 1 else self.task.factor * values
        values = values.real if problem.real else values
        outline = self.task.phase * self.ellipse.outline()
        info = report("chebyshev", "products only: A is Hermitian, or a multiple of such", self.terms, outline)

        def answer(sweeps: Sequence[Sweep]) -> Answer:
            errors = {cause: float(error[0]) for cause, error in sweeps[0].flowed().errors.items()}
            return answer_with(problem, values, norm(values), errors, float(sweeps[0].log_units[0]), info)

        return answer

    def again(self, sweeps: Sequence[Sweep], log_tolerance: float) -> "_Series | None":
        return replace(self, log_margin=self.log_margin + log_tolerance) if log_tolerance else None


def _fitted(task: _OnRealAxis, lo: float, hi: float) -> Generator[Pause, None, _Series | None]:
    """Try ever smaller Bernstein ellipses for as long as the series gets shorter."""
    f, ellipse, best = task.problem.f, Ellipse.with_axes((lo + hi) / 2, (hi - lo) / 2, 0.0), None
    undeclared = f.real is None or (task.phase != 1 and not f.exponentials)
    level = min(NEAR_SINGULARITY * task.singular_level(lo, hi), HIGHEST_LEVEL)
    most = MAX_POINTS_BY_DENSITY if f.cut and f.cut.by_density else MAX_POINTS
    while level * most > (points := CHECK_POINTS if undeclared else PEAK_POINTS):
        if best and best.terms * level < task.log_tolerance:
            break
        count = 2 ** int(np.ceil(np.log2(max(points / level, 64))))
        if count * rates.SPECIAL > rates.SET_UP and not best:
            yield Pause(task.seconds(task.log_tolerance / level))
        turns = np.exp(2j * np.pi * np.arange(count) / count)
        values = task.f(ellipse.at(np.exp(level) * turns))
        on_interval = task.f(ellipse.at(turns[: count // 2]).real)
        logs = log(2 * np.abs(values).max()), log(np.abs(on_interval).mean())
        if np.isfinite(logs).all():
            series = _Series(task, ellipse, level, *map(float, logs))
            if best and series.terms >= best.terms:
                break
            best = series if not undeclared or series.keeps_its_bound() else best
        level *= DESCENT
    return best


def needs_enclosure(problem: Problem) -> bool:
    """Say whether f is singular on the real axis, so that a box may be too rough to keep clear of that."""
    return problem.operator.hermitian and bool(problem.f.cut or problem.f.pole_order)


def run(problem: Problem, best: Answer | None) -> Iterator[Answer | Pause]:
    phase, operator = problem.operator.hermitian_multiple or (1.0, problem.operator)
    assert problem.block is not None
    factor, directions = factor_out_phase(problem.directions, phase)
    locality = Locality(operator, directions.distinct, [problem.block])
    task = _OnRealAxis(problem, operator, phase, factor, directions, locality)
    if needs_enclosure(problem):
        enclosure = spectrum.enclose(operator, problem.f, problem.options.spectrum)
        if enclosure.doubt:
            return
        lo, hi = enclosure.real_range
    else:
        boxes = Boxes(operator)
        yield from map(Pause, boxes.tighten(task.rough_price))
        lo, hi = boxes.box.low.real, boxes.box.high.real
    yield from controlled(problem, (yield from _fitted(task, *widened(lo, hi, LEAST_WIDTH))))
