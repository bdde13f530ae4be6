"""The result of one run of a series (a sweep), and the error control that repeats such runs.

Truncation is bounded. Rounding is bounded too, by norms, which is often far too much; then it is measured, by
reruns with noise in A, in the directions and in the start, on a slightly wider ellipse.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, Protocol, Self

import numpy as np

from ...errors import SolverError, TooLargeError
from ...info import Info
from ...kernels.ellipse import Ellipse
from ...kernels.recurrence import FLUSH, state_norms
from ...problem import Problem
from ...support.arrays import EPS
from ...support.rounding import FIRST_ROUNDINGS, RERUNS, Noise, estimates
from ..contract import Answer, Pause, goal
from ..flows import Flowed

MAX_TRIES = 4
# A series that is predicted to take longer than this is not started.
HOPELESS_SECONDS = 86_400.0
# A rerun's ellipse is this much wider, so that its coefficients round anew, or as wide as this many times its noise.
WIDENING, NOISE_WIDENING = 1.2345e-7, 8.0
# A rerun drops larger entries than the first run, so that it shows if dropping matters.
RERUN_FLUSH = 1e-250
# The next try aims its truncation error at AIM times the tolerance, but lowers it by at most exp(MAX_LOG_MARGIN).
AIM, MAX_LOG_MARGIN = 0.01, 60.0
# A term this many times its bound shows that the ellipse does not hold A.
MAX_EXCESS = 1.5


def _sizes(values: np.ndarray) -> np.ndarray:
    return np.array([state_norms(each, 2) for each in values])


def for_run(ellipse: Ellipse, noise: Noise | None) -> tuple[Ellipse, float]:
    """Return the ellipse of a first run or of a rerun, and the size below which it drops entries."""
    if noise is None:
        return ellipse, FLUSH
    return replace(ellipse, radius=ellipse.radius * (1 + max(WIDENING, NOISE_WIDENING * noise.amplitude))), RERUN_FLUSH


@dataclass(frozen=True)
class Sweep:
    """The wanted states at some times, as times by rows by states by columns, in units of exp(log_units)."""

    values: np.ndarray
    log_units: np.ndarray
    # Errors, as times by states.
    truncation: np.ndarray
    rounding: np.ndarray
    # The relative error that every run shares, at each time: that of the rate itself.
    floor: np.ndarray
    # The least logarithmic growth rate of the solution in any step.
    growth: float = 0.0

    def shift_to(self, other: "Sweep") -> np.ndarray:
        return other.values * np.exp(other.log_units - self.log_units)[:, None, None, None] - self.values

    def sizes(self) -> np.ndarray:
        return _sizes(self.values)

    def measured(self, change: np.ndarray) -> "Sweep":
        return replace(self, rounding=np.fmin(self.rounding, change + self.floor[:, None] * self.sizes() + RERUN_FLUSH))

    def flowed(self) -> Flowed:
        errors = {"truncation": self.truncation[:, -1], "rounding": self.rounding[:, -1]}
        return Flowed(self.values[:, :, -1], errors, self.log_units)


class Series(Protocol):
    @property
    def seconds(self) -> float: ...

    @property
    def terms(self) -> int: ...

    def run(self, noise: Noise | None = None) -> Sweep: ...


class Attempt(Protocol):
    """The series that one answer needs."""

    @property
    def series(self) -> Sequence[Series]: ...

    @property
    def seconds(self) -> float: ...

    def judge(self, sweeps: Sequence[Sweep]) -> Callable[[Sequence[Sweep]], Answer]:
        """Return a function that judges the values of these sweeps, given the same sweeps with any error estimates."""

    def again(self, sweeps: Sequence[Sweep], log_tolerance: float) -> Self | None:
        """Return an attempt whose tolerance is exp(log_tolerance) times tighter; None if nothing would change."""


def check_growth(sizes: np.ndarray, start: float, gain: float) -> None:
    if not sizes.max(initial=0) <= MAX_EXCESS * 2 * gain * start:
        raise SolverError("the terms of the series grow, so the bound on the spectrum of A is false")


def report(rule: str, reason: str, terms: int, outline: np.ndarray) -> Info:
    return Info(solver="none", solver_reason=reason, rule=rule, nodes=terms, enclosure=tuple(outline.tolist()))


def report_of(series: Sequence[Any]) -> Info:
    return replace(series[0].report(), nodes=sum(each.terms for each in series))


def _shortfall(problem: Problem, answer: Answer, cause: str) -> float:
    """Return the error from this cause over the tolerance, at the time where that is largest."""
    parts = answer.parts or (answer,)
    return max(part.errors.get(cause, 0.0) / np.float64(goal(problem, part.size, part.log_unit)) for part in parts)


def _measured(problem: Problem, series: Series, sweep: Sweep) -> Iterator[Sweep]:
    errors = estimates(lambda noise: sweep.shift_to(series.run(noise)), _sizes, precision=problem.operator.precision)
    return map(sweep.measured, errors)


def controlled(problem: Problem, attempt: Attempt | None) -> Iterator[Answer | Pause]:
    for _ in range(MAX_TRIES):
        if attempt is None:
            return
        if not attempt.seconds < HOPELESS_SECONDS:
            raise TooLargeError(f"a series in A would take about {attempt.seconds / 86_400:.2g} days")
        yield Pause(attempt.seconds)
        series, terms = attempt.series, sum(each.terms for each in attempt.series)
        problem.progress.plan(terms)
        sweeps = [each.run() for each in series]
        problem.progress.plan(0)  # the terms were only predicted
        judge = attempt.judge(sweeps)
        yield (answer := judge(sweeps))
        shortfall = _shortfall(problem, answer, "truncation")
        # Another run can only show that rounding is smaller than its bound.
        attainable = problem.options.atol or max(each.floor.max() for each in sweeps) < problem.options.rtol
        measurements = [_measured(problem, each, sweep) for each, sweep in zip(series, sweeps, strict=True)]
        for reruns in (1, RERUNS - 1) if shortfall < 0.5 and attainable else ():
            yield Pause(reruns * sum(each.seconds for each in series))
            problem.progress.plan(reruns * terms)
            answer = judge(list(map(next, measurements)))
            problem.progress.plan(0)
            yield answer
            if _shortfall(problem, answer, "rounding") > FIRST_ROUNDINGS:
                break
        swamped = not answer.error < answer.size
        more = 0.0 if shortfall < 0.5 else np.fmin(np.log(shortfall / AIM) - swamped * np.log(EPS) / 2, MAX_LOG_MARGIN)
        attempt = attempt.again(sweeps, float(more))
