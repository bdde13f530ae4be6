"""The one way to share a tolerance among the parts of a question, and to ask again.

The parts share the enclosure and the factorisations. Their errors are judged against their sum, which can be far
smaller than they are; those that are then too inexact are answered again. The times of an action are judged each
for itself, and only those are answered that one pass for all has missed.
"""

from collections.abc import Callable, Generator, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import cast

import numpy as np

from ..info import Info
from ..methods.contract import GIVING_UP, Answer, Method, Obstacle, Pause, judged, worst_report
from ..problem import Problem
from ..problem.questions import Part, Value
from ..support import rates
from ..support.arrays import EPS
from ..support.memory import default_budget
from ..support.steps import Stepwise

Solving = Callable[[Problem], Generator[Pause, None, tuple[Value, Info]]]

MAX_TRIES = 4
# Of the tolerance of the whole, this share goes to the parts; a try with no correct digit asks for this much more.
SHARE, BLIND_STEP = 0.5, 1e-4
# A part can take a first tolerance down to this without a fight against rounding; below the second it cannot win.
FINEST_FIRST, FINEST = 1e-11, 1e-13


@dataclass(frozen=True)
class _Found:
    """A part's share of the answer, and its own sizes and errors: one for each time of a Jacobian."""

    values: np.ndarray
    sizes: np.ndarray
    errors: np.ndarray
    info: Info


def _first_rtol(problem: Problem, part: Part) -> float:
    """Entries on a pattern, or one inner product, are about this share of a vector or matrix that is spread out."""
    rtol = problem.options.rtol
    return min(SHARE * rtol, max(rtol / (4 * problem.operator.n**0.5), FINEST_FIRST)) if part.sampled else SHARE * rtol


def _found(part: Part, value: Value, info: Info, rtol: float, atol: float) -> _Found:
    sizes = part.question.norms(value)
    errors = np.where(sizes > 0, (info.error_estimate or 0.0) * sizes, np.inf if info.error_estimate else 0.0)
    errors = errors if info.message else np.fmin(errors, rtol * sizes + atol)
    return _Found(part.taken(value), part.gain * sizes, part.gain * errors, info)


def _answered(
    solving: Solving,
    problem: Problem,
    parts: list[Part],
    wanted: dict[int, tuple[float, float]],
    found: dict[int, _Found],
) -> Iterator[Pause]:
    """Answer the wanted parts to their tolerances, and keep the better of each new answer and the one before."""
    for done, (i, (rtol, atol)) in enumerate(wanted.items()):
        steps = Stepwise(solving(replace(problem.of(parts[i]), options=replace(problem.options, rtol=rtol, atol=atol))))
        try:
            yield from (Pause(step.seconds * (len(wanted) - done)) for step in steps)
        except GIVING_UP:
            if i not in found:
                raise
            continue
        new = _found(parts[i], *steps.result, rtol, atol)
        if i not in found or not new.info.message or not new.errors.sum() > found[i].errors.sum():
            found[i] = new


def _run(solving: Solving, problem: Problem, best: Answer | None) -> Iterator[Answer | Pause]:
    question, options, parts = problem.question, problem.options, problem.question.parts()
    # Errors in different places add up in squares, and those at different times not at all.
    overlapping = len({repr(part.place) for part in parts}) < len(parts)
    sharers, combine = (len(parts), np.add) if overlapping else (len(parts) ** 0.5, np.hypot)
    found: dict[int, _Found] = {}
    if question.plain:
        for i, answer in enumerate(best.parts if best else ()):
            found[i] = _found(parts[i], *answer.finish(), options.rtol, options.atol)
        wanted = {i: (options.rtol, options.atol) for i in range(len(parts)) if i not in found or found[i].info.message}
    else:
        problem = replace(problem, budget=problem.budget or default_budget() * (len(parts) > 1))
        wanted = {
            i: (_first_rtol(problem, part), SHARE * options.atol / sharers / part.gain) for i, part in enumerate(parts)
        }
    for _ in range(MAX_TRIES):
        yield from _answered(solving, problem, parts, wanted, found)
        total = cast(np.ndarray, problem.zero())
        for i, part in enumerate(parts):
            total[part.place] += found[i].values
        info, sizes = worst_report([each.info for each in found.values()]), question.norms(total)
        if info.converged is None or question.plain:  # there is no error control, or each part has had its own
            yield Answer(1.0, {}, 0.0, info, lambda: (total, info))  # noqa: B023
            return
        errors = combine.reduce([each.errors + EPS * each.sizes for each in found.values()])
        goals = options.rtol * sizes + options.atol
        worst = int(np.argmax(np.nan_to_num(errors / goals)))
        cause = info.message or ("" if errors[worst] <= goals[worst] else Obstacle.ROUNDING)
        yield Answer.of(
            problem, total, float(sizes[worst]), {"parts": float(errors[worst])}, 0.0, judged(info, 0.0, cause)
        )
        allowed = (
            SHARE * np.where(errors < sizes, goals, np.maximum(goals, BLIND_STEP * options.rtol * errors)) / sharers
        )
        before, wanted = wanted, {}
        for i, each in found.items():
            rtol = float(np.clip(np.nanmin(allowed / each.sizes, initial=1.0) / 2, FINEST, 0.1))
            eased = rtol > 2 * before.get(i, (rtol,))[0]
            if eased if each.info.message else (each.errors > np.maximum(allowed, FINEST * each.sizes)).any():
                wanted[i] = rtol, float(allowed.min()) / 2 / parts[i].gain
        if not wanted or not np.isfinite(allowed).all():
            return


def _cost(problem: Problem, best: Answer | None) -> float | str:
    return "the question has no parts" if problem.question.plain and problem.times is None else rates.PART


def method(solving: Solving) -> Method:
    return Method("by parts", _cost, partial(_run, solving), general=True)  # the name that `Info.method` has for it
