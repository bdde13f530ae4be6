"""Actions at many times: each span of times of one sign is one question, whose times are shares of the longest."""

from dataclasses import replace
from math import prod

import numpy as np
from numpy.typing import ArrayLike

from ..errors import InputError
from ..functions import Function, at_time
from ..info import Info
from ..methods.contract import judged, worst_report
from ..operators.directions import Directions
from ..operators.operator import Operator
from ..problem.fitting import ActionSum, Jacobian, PatternGradient
from ..problem.options import Options
from ..problem.questions import Action, spans
from ..support.arrays import as_double
from ..support.memory import require
from .call import ask
from .reduction import reduced

Times = ArrayLike | None


def check_takes_times(f: Function) -> None:
    if f.name not in ("exp", "cos_sqrt", "sinc_sqrt") and not f.phi_index:
        raise InputError(
            f"times is for exp, phi, cos_sqrt and sinc_sqrt, not for {f.label}; make one call for each time"
        )


def checked_times(f: Function, times: ArrayLike) -> np.ndarray:
    """Return a copy, which the caller's later changes do not reach."""
    check_takes_times(f)
    parsed = as_double(times, "times")
    if parsed.ndim != 1 or parsed.dtype.kind == "c" or np.asarray(times).dtype.kind == "b":
        raise InputError(f"times must be a list of real numbers, not {times!r:.60}; a complex factor goes into exp(t)")
    return parsed.copy()


def over_times(
    f: Function, operator: Operator, question: Action | Jacobian, given: Times, options: Options
) -> tuple[np.ndarray, Info]:
    if given is None:
        return ask(f, operator, question, options)
    times, block, shape = checked_times(f, given), question.block, question.zero(operator.n, bool).shape
    pencil = reduced(operator, options)
    dtype = np.dtype(float if pencil.real and question.real and f.real else complex)
    require(
        2.0 * dtype.itemsize * len(times) * prod(shape), f"the results at {len(times):,} times", "ask for fewer at once"
    )
    values, infos = np.zeros((len(times), *shape), dtype), []
    moving = times * abs(f.parameter or 0.0) != 0
    if not question.order:
        values[~moving] = at_time(f, 0.0)(0.0).real * pencil.project(block)
    for chosen in spans(times * moving):
        shares, place = np.unique(times[chosen] / (longest := float(times[chosen[-1]])), return_inverse=True)
        found, info = ask(
            at_time(f, longest), operator, replace(question, times=shares if len(shares) > 1 else None), options
        )
        for target, source in zip(chosen.tolist(), place.tolist(), strict=True):
            values[target] = found[source] if len(shares) > 1 else found
        infos.append(info)
    idle = Info(order=question.order, method="none", solver="none", solver_reason="no time passes", rule="none")
    infos = infos or [judged(idle, 0.0, "")]
    factorizations, products = sum(info.factorizations for info in infos), sum(info.products for info in infos)
    timings = {stage: sum(info.timings.get(stage, 0.0) for info in infos) for info in infos for stage in info.timings}
    return values, replace(
        worst_report(infos), function=f.label, timings=timings, factorizations=factorizations, products=products
    )


def on_pattern(f: Function, operator: Operator, question: PatternGradient, options: Options) -> tuple[np.ndarray, Info]:
    """Answer a question whose times are still the caller's: of any size, in any order, zero too."""
    times, weights = question.times, question.weights
    if len(times) != 1 or times[0] != 1:
        moving = times * abs(f.parameter or 0.0) != 0
        longest = float(times[np.argmax(np.abs(times))]) if moving.any() else 1.0
        times, place = np.unique(times[moving] / longest if moving.any() else [1.0], return_inverse=True)
        f, weights = at_time(f, longest), np.zeros((len(times), *weights.shape[1:]), weights.dtype)
        for target, w in zip(place, question.weights[moving], strict=False):
            weights[target] += w
    return ask(f, operator, replace(question, times=times, weights=weights), options)


def summed_over_times(
    f: Function, operator: Operator, directions: Directions, blocks: np.ndarray, times: np.ndarray, options: Options
) -> tuple[np.ndarray, Info]:
    """Return the sum of the actions at the times, each on a block of its own."""
    if len(times) == 1:
        return ask(f if times[0] == 1 else at_time(f, times[0]), operator, Action(directions, blocks[0]), options)
    return ask(f, operator, ActionSum(directions, blocks, times), options)
