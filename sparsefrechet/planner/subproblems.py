"""A question as a sum of subproblems, its parts: the one way to share a tolerance among them, and to ask again.

The parts share the enclosure and the factorisations. Their errors are judged against their sum, which can be far
smaller than they are; those that are then too inexact are solved again. The times of an action are judged one by
one, and only those are solved that one pass for all has missed.
"""

from collections.abc import Callable, Generator, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, cast

import numpy as np

from ..info import Info
from ..methods.contract import (
    BLIND_STEP,
    FINEST,
    FINEST_FIRST,
    GIVING_UP,
    SHARE,
    Answer,
    Method,
    Obstacle,
    Pause,
    judged,
    worst_report,
)
from ..problem import Problem
from ..problem.questions import Part, Value
from ..support import rates
from ..support.arrays import EPS
from ..support.memory import default_budget
from ..support.steps import Stepwise

Solving = Callable[[Problem], Generator[Pause, None, tuple[Value, Info]]]

MAX_TRIES = 4


class _Tolerance(NamedTuple):
    rtol: float
    atol: float


@dataclass(frozen=True)
class _Found:
    """A part's share of the answer, and its own sizes and errors: one for each time of a Jacobian."""

    values: np.ndarray
    sizes: np.ndarray
    errors: np.ndarray
    info: Info


def _found(part: Part, value: Value, info: Info, rtol: float, atol: float) -> _Found:
    sizes = part.question.norms(value)
    errors = np.where(sizes > 0, (info.error_estimate or 0.0) * sizes, np.inf if info.error_estimate else 0.0)
    errors = errors if info.message else np.fmin(errors, rtol * sizes + atol)
    return _Found(part.taken(value), part.gain * sizes, part.gain * errors, info)


class _Sum:
    """The parts of a question, and the best answer so far to each, by its number."""

    def __init__(self, solving: Solving, problem: Problem) -> None:
        self.solving, self.problem, self.parts = solving, problem, problem.question.parts()
        self.found: dict[int, _Found] = {}
        # Errors in the same place add up, and those in different places add up in squares.
        overlapping = len({repr(part.place) for part in self.parts}) < len(self.parts)
        self.sharers: float = len(self.parts) if overlapping else len(self.parts) ** 0.5
        self.combine: np.ufunc = np.add if overlapping else np.hypot

    def _solve(self, wanted: dict[int, _Tolerance]) -> Generator[Pause, None, tuple[np.ndarray, Info]]:
        """Solve the wanted parts, keeping an earlier answer if it is better. Return the sum, and the worst report."""
        for done, (i, (rtol, atol)) in enumerate(wanted.items()):
            options = replace(self.problem.options, rtol=rtol, atol=atol)
            steps = Stepwise(self.solving(replace(self.problem.of(self.parts[i]), options=options)))
            try:
                yield from (Pause(step.seconds * (len(wanted) - done)) for step in steps)
            except GIVING_UP:
                if i not in self.found:
                    raise
                continue
            new = _found(self.parts[i], *steps.result, rtol, atol)
            if i not in self.found or not new.info.message or not new.errors.sum() > self.found[i].errors.sum():
                self.found[i] = new
        total = cast(np.ndarray, self.problem.zero())
        for i, part in enumerate(self.parts):
            total[part.place] += self.found[i].values
        return total, worst_report([each.info for each in self.found.values()])

    def _first_tolerance(self, part: Part) -> _Tolerance:
        options = self.problem.options
        rtol = SHARE * options.rtol
        if part.sampled:  # entries on a pattern, or an inner product, are about 1 / sqrt(n) of what they are taken from
            rtol = min(rtol, max(options.rtol / (4 * self.problem.operator.n**0.5), FINEST_FIRST))
        return _Tolerance(rtol, SHARE * options.atol / self.sharers / part.gain)

    def _next_tolerances(self, allowed: np.ndarray, before: dict[int, _Tolerance]) -> dict[int, _Tolerance]:
        """Choose the parts whose errors exceed the `allowed` one, and those that missed a needlessly tight rtol."""
        wanted = {}
        for i, each in self.found.items():
            rtol = float(np.clip(np.nanmin(allowed / each.sizes, initial=1.0) / 2, FINEST, 0.1))
            eased = i in before and rtol > 2 * before[i].rtol
            if eased if each.info.message else (each.errors > np.maximum(allowed, FINEST * each.sizes)).any():
                wanted[i] = _Tolerance(rtol, float(allowed.min()) / 2 / self.parts[i].gain)
        return wanted

    def judged_separately(self, earlier: tuple[Answer, ...]) -> Iterator[Answer | Pause]:
        """Solve the times of an action at which the `earlier` answers missed, each to the full tolerance."""
        tolerance = _Tolerance(self.problem.options.rtol, self.problem.options.atol)
        self.found = {i: _found(self.parts[i], *answer.finish(), *tolerance) for i, answer in enumerate(earlier)}
        missed = [i for i in range(len(self.parts)) if i not in self.found or self.found[i].info.message]
        yield _as_reported(*(yield from self._solve(dict.fromkeys(missed, tolerance))))

    def judged_together(self) -> Iterator[Answer | Pause]:
        """Solve all parts, and then again those that keep their sum from the tolerance."""
        problem, options = self.problem, self.problem.options
        wanted = dict(enumerate(map(self._first_tolerance, self.parts)))
        for _ in range(MAX_TRIES):
            total, info = yield from self._solve(wanted)
            if info.converged is None:  # there is no error control
                yield _as_reported(total, info)
                return
            # There is one size, error and goal for each time.
            sizes = problem.question.norms(total)
            errors = self.combine.reduce([each.errors + EPS * each.sizes for each in self.found.values()])
            goals = options.rtol * sizes + options.atol
            worst = int(np.argmax(np.nan_to_num(errors / goals)))
            info = judged(info, 0.0, info.message or ("" if errors[worst] <= goals[worst] else Obstacle.ROUNDING))
            yield Answer.of(problem, total, float(sizes[worst]), {"parts": float(errors[worst])}, 0.0, info)
            aims = np.where(errors < sizes, goals, np.maximum(goals, BLIND_STEP * options.rtol * errors))
            allowed = SHARE * aims / self.sharers
            if not (wanted := self._next_tolerances(allowed, wanted)) or not np.isfinite(allowed).all():
                return


def _as_reported(total: np.ndarray, info: Info) -> Answer:
    """Return an answer that is not judged again, since the report of its worst part holds for it."""
    return Answer(1.0, {}, 0.0, info, lambda: (total, info))


def _run(solving: Solving, problem: Problem, best: Answer | None) -> Iterator[Answer | Pause]:
    total = _Sum(solving, problem)
    if problem.question.plain and problem.question.shares is None:
        return total.judged_separately(best.parts if best else ())
    if len(total.parts) > 1 and not problem.budget:  # keep the factorisations from one part to the next
        total.problem = replace(problem, budget=default_budget())
    return total.judged_together()


def _cost(problem: Problem, best: Answer | None) -> float | str:
    if (shares := problem.question.shares) is not None:  # one at a time, they beat a series only by factorising
        return len(np.unique(shares)) * (rates.PART + rates.RATIONAL * problem.operator.system.nnz / 2)
    return "the question has no parts" if problem.question.plain and problem.times is None else rates.PART


def method(solving: Solving) -> Method:
    return Method("by parts", _cost, partial(_run, solving), general=True)  # the name that `Info.method` has for it
