"""Any composite question, as a sum of its parts. The planner hands in the means to answer those.

The parts share the enclosure and the factorisations. Their errors are judged against the sum, which can be far
smaller than they are; those that are then too inexact are answered again.
"""

from collections.abc import Callable, Generator, Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ..functions import at_time
from ..info import Info
from ..lowrank import LowRankMatrix
from ..problem import Problem
from ..problem.fitting import Composite, Jacobian, Part
from ..problem.questions import Derivative, Value
from ..solvers.workspace import DEFAULT_MEMORY_SHARE
from ..support.arrays import EPS, norm
from ..support.memory import available_bytes
from .contract import Answer, Method, Obstacle, Pause, judged, worst_report

Solving = Callable[[Problem], Generator[Pause, None, tuple[Value, Info]]]

MAX_TRIES = 4
# Of the tolerance of the whole, this share goes to the parts; a try with no correct digit asks for this much more.
SHARE, BLIND_STEP = 0.5, 1e-4
# A part can take a first tolerance down to this without a fight against rounding; below the second it cannot win.
FINEST_FIRST, FINEST = 1e-11, 1e-13
# What the quickest part takes.
PART_SECONDS = 1.5e-3


@dataclass(frozen=True)
class _Found:
    """A part's share of the answer, and its own sizes and errors: one for each time of a Jacobian."""

    values: np.ndarray
    sizes: np.ndarray
    errors: np.ndarray
    info: Info


def _sizes(problem: Problem, value: Value) -> np.ndarray:
    if isinstance(value, LowRankMatrix):
        return np.array([value.norm()])
    assert isinstance(value, np.ndarray)
    by_time = isinstance(problem.question, Jacobian) and problem.question.times is not None
    return np.array([norm(each) for each in (value if by_time else [value])])


def _first_rtol(problem: Problem, part: Part) -> float:
    """Entries on a pattern, or one inner product, are about this share of a vector or matrix that is spread out."""
    rtol = problem.options.rtol
    spread = isinstance(part.question, Derivative) or part.gain != 1
    return min(SHARE * rtol, max(rtol / (4 * problem.matrix.n**0.5), FINEST_FIRST)) if spread else SHARE * rtol


def _solved(
    solving: Solving, problem: Problem, part: Part, rtol: float, atol: float, left: int
) -> Generator[Pause, None, _Found]:
    f = problem.f if part.time == 1 else at_time(problem.f, part.time)
    steps = solving(
        replace(problem, f=f, question=part.question, options=replace(problem.options, rtol=rtol, atol=atol))
    )
    try:
        while True:
            yield Pause(next(steps).seconds * left)
    except StopIteration as stop:
        value, info = stop.value
    sizes = _sizes(problem, value)
    errors = np.where(sizes > 0, (info.error_estimate or 0.0) * sizes, np.inf if info.error_estimate else 0.0)
    errors = errors if info.message else np.fmin(errors, rtol * sizes + atol)
    return _Found(part.taken(value), part.gain * sizes, part.gain * errors, info)


def _run(solving: Solving, problem: Problem, best: Answer | None) -> Iterator[Answer | Pause]:
    assert isinstance(question := problem.question, Composite)
    parts, options, workspace = question.parts(), problem.options, problem.workspace
    if len(parts) > 1:
        workspace.budget = workspace.budget or DEFAULT_MEMORY_SHARE * available_bytes()
    # Errors in different places add up in squares.
    overlapping = len({repr(part.place) for part in parts}) < len(parts)
    sharers, combine = (len(parts), np.add) if overlapping else (len(parts) ** 0.5, np.hypot)
    wanted = {
        i: (_first_rtol(problem, part), SHARE * options.atol / sharers / part.gain) for i, part in enumerate(parts)
    }
    found: dict[int, _Found] = {}
    for _ in range(MAX_TRIES):
        for done, (i, tolerances) in enumerate(wanted.items()):
            found[i] = yield from _solved(solving, problem, parts[i], *tolerances, len(wanted) - done)
        total = problem.zero()
        assert isinstance(total, np.ndarray)
        for i, part in enumerate(parts):
            total[part.place] += found[i].values
        info, sizes = worst_report([each.info for each in found.values()]), _sizes(problem, total)
        if info.converged is None:  # a fixed rule has no error control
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
    return PART_SECONDS if isinstance(problem.question, Composite) else "it is for composite questions"


def method(solving: Solving) -> Method:
    return Method("by parts", _cost, partial(_run, solving), general=True)
