"""What a run of a series gives, and the error control round such runs.

Truncation is bounded. Rounding is bounded too, by norms, which is often far too much; then it is measured, by
running the series again on a slightly wider ellipse, so that everything rounds anew.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Protocol, Self

import numpy as np

from ...errors import SolverError, TooLargeError
from ...info import Info
from ...problem import Problem
from ...solvers.series.recurrence import FLUSH, state_norms
from ...support.arrays import EPS
from ..contract import Answer, Pause, goal
from ..flows import Flowed

MAX_TRIES = 4
# A series that is predicted to take longer than this is not started.
HOPELESS_SECONDS = 86_400.0
# How much wider the ellipse of each further run is, and what that run drops, so that it shows if this matters.
WIDENING, TWIN_FLUSH = 1.2345e-7, 1e-250
# The first difference counts this many times, since it may be small by chance; the larger of two hardly is.
RERUN_SAFETIES = (100.0, 5.0)
# The share of the tolerance that the next try aims its truncation at, and the most digits that it adds.
AIM, MAX_MORE_DIGITS = 0.01, 60.0
# A term this many times its bound shows that the ellipse does not hold A.
MAX_EXCESS = 1.5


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
    # The logarithm of how much the solution grew in the step in which it grew least, over the step's share of time.
    growth: float = 0.0

    def change_to(self, other: "Sweep") -> np.ndarray:
        pairs = zip(self.values, other.values, np.exp(other.log_units - self.log_units), strict=True)
        return np.array([state_norms(theirs * ratio - mine, 2) for mine, theirs, ratio in pairs])

    def sizes(self) -> np.ndarray:
        return np.array([state_norms(each, 2) for each in self.values])

    def measured(self, change: np.ndarray) -> "Sweep":
        return replace(self, rounding=np.fmin(self.rounding, change + self.floor[:, None] * self.sizes() + TWIN_FLUSH))

    def flowed(self) -> Flowed:
        errors = {"truncation": self.truncation[:, -1], "rounding": self.rounding[:, -1]}
        return Flowed(self.values[:, :, -1], errors, self.log_units)


class Plan(Protocol):
    @property
    def seconds(self) -> float: ...

    @property
    def terms(self) -> int: ...

    def run(self, widening: float, least: float) -> Sweep: ...


class Attempt(Protocol):
    """The series that one answer needs."""

    @property
    def plans(self) -> Sequence[Plan]: ...

    @property
    def seconds(self) -> float: ...

    def judge(self, sweeps: Sequence[Sweep]) -> Callable[[Sequence[Sweep]], Answer]:
        """Return what gives the answer with these values, for any estimate of their errors."""

    def again(self, sweeps: Sequence[Sweep], digits: float) -> Self | None:
        """Return an attempt with that many more digits, which has learnt from the sweeps; None if it is the same."""


def check_growth(sizes: np.ndarray, start: float, gain: float) -> None:
    if not sizes.max(initial=0) <= MAX_EXCESS * 2 * gain * start:
        raise SolverError("the terms of the series grow, so the bound on the spectrum of A is false")


def report(rule: str, reason: str, terms: int, outline: np.ndarray) -> Info:
    return Info(solver="none", solver_reason=reason, rule=rule, nodes=terms, enclosure=tuple(outline.tolist()))


def _shortfall(problem: Problem, answer: Answer, source: str) -> float:
    """Return the error from this source over the tolerance, at the time where that is largest."""
    return max(
        part.errors.get(source, 0.0) / np.float64(goal(problem, part.size, part.log_unit))
        for part in answer.parts or (answer,)
    )


def controlled(problem: Problem, attempt: Attempt | None) -> Iterator[Answer | Pause]:
    for _ in range(MAX_TRIES):
        if attempt is None:
            return
        if not attempt.seconds < HOPELESS_SECONDS:
            raise TooLargeError(f"a series in A would take about {attempt.seconds / 86_400:.2g} days")
        yield Pause(attempt.seconds)
        plans, terms = attempt.plans, sum(plan.terms for plan in attempt.plans)
        problem.progress.plan(terms)
        sweeps = [plan.run(0.0, FLUSH) for plan in plans]
        problem.progress.plan(0)  # the terms were only predicted
        judge = attempt.judge(sweeps)
        yield (answer := judge(sweeps))
        shortfall = _shortfall(problem, answer, "truncation")
        # Another run can only show that rounding is smaller than its bound.
        hopeful = shortfall < 0.5 and (
            problem.options.atol or max(each.floor.max() for each in sweeps) < problem.options.rtol
        )
        changes = [np.zeros_like(sweep.rounding) for sweep in sweeps]
        for number, safety in enumerate(RERUN_SAFETIES if hopeful else (), 1):
            yield Pause(sum(plan.seconds for plan in plans))
            problem.progress.plan(terms)
            for place, plan in enumerate(plans):
                change = sweeps[place].change_to(plan.run(number * WIDENING, TWIN_FLUSH))
                changes[place] = np.maximum(changes[place], change)
            problem.progress.plan(0)
            yield (
                answer := judge([each.measured(safety * change) for each, change in zip(sweeps, changes, strict=True)])
            )
            if _shortfall(problem, answer, "rounding") > RERUN_SAFETIES[0] / RERUN_SAFETIES[1]:
                break
        swamped = not answer.error < answer.size
        more = 0.0 if shortfall < 0.5 else np.fmin(np.log(shortfall / AIM) - swamped * np.log(EPS) / 2, MAX_MORE_DIGITS)
        attempt = attempt.again(sweeps, float(more))
