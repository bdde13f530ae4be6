"""Any function of a self-adjoint A, or of a complex multiple of one, as a Chebyshev series.

If f is analytic and at most M inside the Bernstein ellipse |w| = exp(l) of the interval, its coefficient p is at most
M exp(-p l). That bounds the tail; the coefficients themselves come from a cosine transform. Where the
singularities of f are not known, a finer transform checks that its values on the interval keep that bound.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from ... import spectrum
from ...errors import SolverError
from ...functions import at_time
from ...info import Info
from ...kernels import kernel
from ...kernels.ellipse import Ellipse
from ...kernels.recurrence import Recurrence
from ...operators.enclosure import Box, widened
from ...operators.operator import Operator
from ...problem import Problem
from ...solvers.shared import joukowski
from ...spectrum.box import Boxes, Price
from ...support import rates
from ...support.arrays import EPS, log, norm, power_of_two
from ...support.memory import require
from ...support.rounding import Noise
from ..contract import Pause, check_real
from ..flows import Flow, factor_out_phase
from .route import Route
from .steps import LEVEL
from .sweeps import Sweep, check_growth, for_run, report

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
# A wave may grow by exp of the first on the interval. Each unit beyond is priced as the second times its terms.
HARMLESS_GROWTH, GROWTH_PENALTY = 3.0, 20.0

Scalar = Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True)
class _Fit:
    """Coefficient p of f is at most exp(log_ratio - p level) times the mean of |f| on the interval."""

    ellipse: Ellipse
    level: float
    log_ratio: float

    @property
    def length(self) -> float:
        """The norm that the directions are scaled to: a length over which f changes."""
        return self.ellipse.radius * min(self.level, 1.0)


def _logs(f: Scalar, ellipse: Ellipse, level: float, points: float) -> tuple[float, float]:
    """Return the logarithms of twice the peak of |f| on the level curve, and of its mean on the interval."""
    count = 2 ** int(np.ceil(np.log2(max(points / level, 64))))
    turns = np.exp(2j * np.pi * np.arange(count) / count)
    values, on_interval = f(ellipse.at(np.exp(level) * turns)), f(ellipse.at(turns[: count // 2]).real)
    return float(log(2 * np.abs(values).max())), float(log(np.abs(on_interval).mean()))


def _transform(f: Scalar, ellipse: Ellipse, count: int, log_mean: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return at least that many Chebyshev points, f there over its mean, and the coefficients of that."""
    from scipy.fft import dct, next_fast_len

    count = next_fast_len(count)
    points = ellipse.centre + 2 * ellipse.radius * np.cos((np.arange(count) + 0.5) * np.pi / count)
    values = f(points) / np.exp(log_mean)
    return points, values, dct(values) / (2 * count)


def _keeps_its_bound(f: Scalar, fit: _Fit, log_mean: float) -> bool:
    """A singularity inside the curve, however faint beside the peak, makes the coefficients fall too slowly."""
    from scipy.fft import idct

    count = max(2 * (fit.log_ratio - np.log(EPS)), CHECK_POINTS) / fit.level
    points, values, coefficients = _transform(f, fit.ellipse, int(min(max(count, 64), 2 * MAX_POINTS)), log_mean)
    beyond = log(np.abs(coefficients)) > fit.log_ratio - fit.level * np.arange(len(points))
    excess = 2 * len(points) * np.abs(idct(coefficients * beyond)).max()
    slopes = np.nan_to_num(np.abs(np.diff(values) / np.diff(points)), posinf=0.0)
    rounding = EPS * (np.abs(values).max() + np.abs(points).max() * slopes.max())
    return bool(np.isfinite(values).all() and excess <= EXCESS_ROUNDINGS * rounding)


def needs_enclosure(problem: Problem) -> bool:
    """Say whether f is singular on the real axis, so that a box may be too rough to keep clear of that."""
    return problem.operator.self_adjoint and bool(problem.f.cut or problem.f.pole_order)


@dataclass(frozen=True, eq=False)
class HermitianRoute(Route):
    """x -> f(rate x) of the self-adjoint `operator`, where the rate is the phase of A."""

    # What `bounded` finds; the routes of later tries share it.
    found: list[_Fit] = field(default_factory=list)

    @staticmethod
    def without_phase(problem: Problem) -> tuple[complex, Operator]:
        return problem.operator.hermitian_multiple or (1.0, problem.operator)

    @staticmethod
    def flows(problem: Problem) -> list[Flow]:
        phase, operator = HermitianRoute.without_phase(problem)
        factor, directions = factor_out_phase(problem.directions, phase)
        return [Flow(operator, directions, problem.block, phase, factor)]

    def f(self, time: float = 1.0) -> Scalar:
        f = self.problem.f if time == 1 else at_time(self.problem.f, time)
        return lambda x: f(self.rate * x)

    @property
    def _log_tolerance(self) -> float:
        return LOG_MARGIN + LOG_MARGIN_PER_ORDER * self.order - np.log(max(self.problem.options.rtol, EPS))

    def log_tail(self, fit: _Fit, degree: float) -> float:
        """Bound the tail, with its aliases, for the derivative in the scaled directions, over the mean of |f|."""
        order, groups = self.order, (len(self.counts) if self.states is None else 1) + self.more_order
        level = min(LEVEL * order / degree, fit.level / 2)
        tail = np.log(4 * fit.ellipse.gain) + fit.log_ratio - (degree + 1) * (fit.level - level)
        tail -= np.log(-np.expm1(level - fit.level))
        return float(tail + (order and order * np.log(groups * fit.length / fit.ellipse.margin(level))))

    def terms(self, fit: _Fit) -> int:
        wanted, degree = -self._log_tolerance - self.log_margin, 1 / fit.level
        for _ in range(4):
            degree = max(degree + (self.log_tail(fit, degree) - wanted) / fit.level, 2.0)
        return int(np.fmin(degree, 1e18)) + 2

    def _seconds(self, degree: float) -> float:
        is_complex, share = self.start.dtype.kind == "c" or not self.augmented.real, self.locality.share(degree)
        recording = (self.times - 1) * share * self.start.size * self.kept * degree * rates.RECORD
        series = self.cost_model.seconds(is_complex, share, degree)
        return series + 4 * self.times * degree * rates.SPECIAL + recording + rates.SET_UP

    def _singular_level(self, lo: float, hi: float) -> float:
        """Return the level of the nearest known singularity."""
        f = self.problem.f
        points = [*f.singularities, *[0.0] * bool(f.pole_order)]
        if f.cut is not None:  # A cut meets the ellipses at its branch point first, unless the phase rotates it.
            along_cut = np.append(0, max(-lo, hi) * np.geomspace(1e-9, 4, 200 * (self.rate != 1)))
            points += (f.cut.branch - along_cut).tolist()
            if self.rate == 1 and lo <= f.cut.branch:
                return 0.0
        return float(joukowski(np.array(points, complex) / self.rate, lo, hi).real.min(initial=np.inf))

    def price(self, box: Box | None) -> float:
        """Until f has been fitted, this is a rough one for the box."""
        if self.found or box is None:
            return self._seconds(self.terms(self.found[0]))
        (lo, hi), f = widened(box.low.real, box.high.real, LEAST_WIDTH), self.problem.f
        oscillations = max((abs(rate) * (hi - lo) / 2 for _, rate in f.exponentials), default=0.0)
        level = min(max(self._singular_level(lo, hi), 1e-6), 1.0)
        # Where the box reaches below zero a wave grows, and that soon costs all digits.
        growth = f.frequency * (max(-lo, 0) ** 0.5 - max(-box.inner[0], 0) ** 0.5)
        terms = self._log_tolerance / level + oscillations + f.frequency * (hi - lo) ** 0.5 / 2
        return self._seconds(terms * (1 + min(max(growth - HARMLESS_GROWTH, 0), 1e3) * GROWTH_PENALTY))

    def _fitted(self, lo: float, hi: float) -> Iterator[Pause]:
        """Try ever smaller Bernstein ellipses for as long as the series gets shorter."""
        f, ellipse = self.problem.f, Ellipse.with_axes((lo + hi) / 2, (hi - lo) / 2, 0.0, self.operator.gain)
        undeclared = f.real is None or (self.rate != 1 and not f.exponentials and not f.frequency)
        level, best = min(NEAR_SINGULARITY * self._singular_level(lo, hi), HIGHEST_LEVEL), None
        most = MAX_POINTS_BY_DENSITY if f.cut and f.cut.by_density else MAX_POINTS
        while level * most > (points := CHECK_POINTS if undeclared else PEAK_POINTS):
            if best and self.terms(best) * level < self._log_tolerance:
                break
            if points / level * rates.SPECIAL > rates.SET_UP / 2 and not best:
                yield Pause(self._seconds(self._log_tolerance / level))
            if np.isfinite(logs := _logs(self.f(), ellipse, level, points)).all():
                fit = _Fit(ellipse, level, logs[0] - logs[1])
                if best and self.terms(fit) >= self.terms(best):
                    break
                best = fit if not undeclared or _keeps_its_bound(self.f(), fit, logs[1]) else best
            level *= DESCENT
        if best is None:
            raise SolverError("f is singular or overflows on the interval round the spectrum")
        self.found.append(best)

    def bounded(self, price: Price) -> Iterator[Pause]:
        if needs_enclosure(self.problem):
            enclosure = spectrum.enclose(self.operator, self.problem.f, self.problem.options.spectrum)
            if enclosure.doubt:
                raise SolverError(enclosure.doubt)
            lo, hi = enclosure.real_range
        else:
            yield from map(Pause, (boxes := Boxes(self.operator)).tighten(price))
            lo, hi = boxes.box.low.real, boxes.box.high.real
        yield from self._fitted(*widened(lo, hi, LEAST_WIDTH))

    @cached_property
    def log_scales(self) -> np.ndarray:
        return np.array([np.log(each.bound(2)) - np.log(self.found[0].length) for each in self.directions])

    def steps(self, times: np.ndarray, transposed_start: np.ndarray | None = None) -> Any:
        return Series(self, self.found[0], times)

    def again(self, sweeps: Sequence[Sweep], log_tolerance: float) -> Route:
        return replace(self, log_margin=self.log_margin + log_tolerance) if log_tolerance else self


class Series:
    """The series of all times, ready to run. Each time has its own unit, the mean of its |f| on the interval."""

    def __init__(self, route: HermitianRoute, fit: _Fit, times: np.ndarray) -> None:
        self.route, self.ellipse, self.unit_size, problem = route, fit.ellipse, fit.length, route.problem
        self.functions = [route.f(time) for time in times.tolist()]
        peaks, self.log_means = np.array([_logs(f, fit.ellipse, fit.level, PEAK_POINTS) for f in self.functions]).T
        ratios = np.append((peaks - self.log_means)[:-1], max(fit.log_ratio, peaks[-1] - self.log_means[-1]))
        self.fits = [replace(fit, log_ratio=ratio) for ratio in ratios.tolist()]
        self.terms, self.seconds = max(route.terms(self.fits[int(np.argmax(ratios))]), 3), route.price(None)
        augmented, self.start, self.reordering = route.arranged(route.start, self.terms)
        wanted = len(augmented.states) - route.kept
        self.recurrence = Recurrence(augmented, wanted, problem.workers, problem.progress, self.terms, route.cost_model)

    def coefficients(self, ellipse: Ellipse, noise: Noise | None) -> np.ndarray:
        problem, phase, rows = self.route.problem, self.route.rate, []
        for f, log_mean in zip(self.functions, self.log_means, strict=True):
            points, _, row = _transform(f, ellipse, 2 * self.terms, log_mean)
            rows.append((row.real if phase == 1 and (problem.real or problem.f.real) else row)[: self.terms])
        check_real(problem, phase * points)
        # Where f is nearly constant, its values round alike on a wider interval.
        return np.array(rows) + (noise.of(np.full(np.shape(rows), (2 * self.terms) ** -0.5)) if noise else 0)

    def tails(self) -> np.ndarray:
        return np.exp([self.route.log_tail(fit, self.terms - 1) for fit in self.fits])

    def rounding(self, rows: np.ndarray, orders: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        """Bound the rounding at each time, from the `sizes` of sampled terms in states of these orders.

        It acts like a change of f and like one of A, each of which has a row. Markov's inequality bounds the
        derivatives of the series.
        """
        operator, ellipse, order = self.route.operator, self.ellipse, int(orders.max())
        # Each coefficient rounds by its share of the mean of |f|, however small it is.
        terms, found = 2 * np.array([np.abs(rows) + 1 / self.terms, np.abs(rows)]), []
        for j in range(order + 2):
            found.append(terms.sum(axis=2))
            markov = np.maximum(np.arange(rows.shape[1]) ** 2.0 - j * j, 0)
            terms = terms * markov / ((2 * j + 1) * (j + 1) * 2 * ellipse.radius / self.unit_size)
        (of_f, bounds), missing = np.stack(found, axis=2), order - orders
        change = operator.precision * (operator.norm + ellipse.radius) / self.unit_size
        gains = np.array([2 * EPS * of_f[:, :-1], change * np.arange(1, order + 2) * bounds[:, 1:]])[:, :, missing]
        groups = (len(self.route.counts) if self.route.states is None else 1) + self.route.more_order
        gains *= float(max(groups, 1)) ** missing * ellipse.gain ** (missing + 1)
        remaining = np.minimum(2 * np.cumsum(np.abs(rows[:, ::-1]), axis=1)[:, :: -kernel.SAMPLED] / bounds[:, :1], 1)
        largest = (remaining[:, : len(sizes), None] * sizes).max(axis=1)
        errors = (gains * largest).sum(axis=2)
        errors[0] += EPS * bounds[:, 0] * sizes[:, orders == order].max()
        return 2 * errors

    def floor(self, log_units: np.ndarray) -> np.ndarray:
        operator = self.route.operator
        return 4 * EPS + EPS * np.abs(log_units) + operator.precision * operator.norm / self.unit_size

    def run(self, noise: Noise | None = None) -> Sweep:
        recurrence, (ellipse, least) = self.recurrence.with_noise(noise), for_run(self.ellipse, noise)
        states, kept = recurrence.augmented.states, self.route.kept
        nbytes = 16.0 * self.start.size * (6 * len(states) + 3 * kept * (len(self.fits) - 1))
        require(nbytes, "the terms of the series", "ask for fewer times or columns at once")
        x = recurrence.augmented.started(self.start / (size := power_of_two(norm(self.start))))
        rows = self.coefficients(ellipse, noise)
        sums = recurrence.sums(ellipse, x, rows[-1:], rows[:-1], least)
        sums.sizes[0, 0] = length = norm(x)
        check_growth(sums.sizes[:, 0], length, ellipse.gain)
        values = np.concatenate([sums.wanted, sums.whole[:, :, -kept:]]) if len(rows) > 1 else sums.whole[:, :, -kept:]
        rounding = self.rounding(rows, states.orders, sums.sizes).sum(axis=0) + least * x.size * self.terms
        truncation, rounding = (np.repeat(each[:, None], kept, axis=1) for each in (length * self.tails(), rounding))
        log_units = self.log_means + np.log(size)
        return Sweep(values, log_units, truncation, rounding, self.floor(log_units))

    def report(self) -> Info:
        reason = "products only: A is Hermitian, or a multiple of such"
        return report("chebyshev", reason, self.terms, self.route.rate * self.ellipse.outline())
