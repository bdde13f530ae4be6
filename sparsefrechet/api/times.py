"""Actions at many times: each span of times of one sign is one question, whose times are shares of the longest.

Inside the package, times may also be given by times and columns, where each column has its own.
"""

from dataclasses import replace
from math import prod
from typing import Any, cast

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
from .sums import Term, summed

Times = ArrayLike | None


def check_takes_times(f: Function) -> None:
    if f.name not in ("exp", "cos_sqrt", "sinc_sqrt") and not f.phi_index:
        raise InputError(
            f"times is for exp, phi, cos_sqrt and sinc_sqrt, not for {f.label}; make one call for each time"
        )


def times_or_none(f: Function, times: Times) -> np.ndarray | None:
    return None if times is None else checked_times(f, times)


def checked_times(f: Function, times: ArrayLike) -> np.ndarray:
    """Return a copy, which the caller's later changes do not reach."""
    check_takes_times(f)
    parsed = as_double(times, "times")
    if parsed.ndim != 1 or parsed.dtype.kind == "c" or np.asarray(times).dtype.kind == "b":
        raise InputError(f"times must be a list of real numbers, not {times!r:.60}; a complex factor goes into exp(t)")
    return parsed.copy()


def _idle(order: int) -> Info:
    return judged(Info(order=order, method="none", solver="none", solver_reason="no time passes", rule="none"), 0.0, "")


def _shared(times: np.ndarray) -> np.ndarray:
    """Drop the axis of the columns if they all have the same times."""
    return times[:, 0] if times.ndim == 2 and (times == times[:, :1]).all() else times


def _with_own_times(f: Function, times: np.ndarray) -> tuple[Function, np.ndarray | None]:
    """Return f at the longest of these times, and their shares of it unless they are all one."""
    longest = float(times[np.abs(times).argmax()])
    return at_time(f, longest), times / longest if np.ptp(times) else None


def _staggered(
    f: Function, operator: Operator, question: Action, times: np.ndarray, options: Options
) -> tuple[np.ndarray, Info]:
    """Return the action with one time for each column."""
    moving, info = times * abs(f.parameter or 0.0) != 0, _idle(question.order)
    values = (not question.order) * at_time(f, 0.0)(0.0).real * reduced(operator, options).project(question.block)
    if moving.any():
        f, shares = _with_own_times(f, times[moving])
        found, info = ask(f, operator, Action(question.directions, question.block[:, moving], shares=shares), options)
        values = values.astype(np.result_type(values, found))
        values[:, moving] = found
    return values, info


def over_times(
    f: Function, operator: Operator, question: Action | Jacobian, times: np.ndarray | None, options: Options
) -> tuple[np.ndarray, Info]:
    if times is None:
        return ask(f, operator, question, options)
    if (times := _shared(times)).ndim == 2:
        assert isinstance(question, Action)
        rows, reports = zip(*(_staggered(f, operator, question, each, options) for each in times), strict=True)
        return np.array(rows), worst_report(reports)
    block, shape = question.block, question.zero(operator.n, bool).shape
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
    infos = infos or [_idle(question.order)]
    factorizations, products = sum(info.factorizations for info in infos), sum(info.products for info in infos)
    timings = {stage: sum(info.timings.get(stage, 0.0) for info in infos) for info in infos for stage in info.timings}
    return values, replace(
        worst_report(infos), function=f.label, timings=timings, factorizations=factorizations, products=products
    )


def _merged(times: np.ndarray, blocks: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
    """Return the distinct times as shares of the longest, the sum of the blocks of each, and that longest time."""
    longest = float(times[np.argmax(np.abs(times))]) or 1.0
    shares, place = np.unique(times / longest, return_inverse=True)
    sums = np.zeros((len(shares), *blocks.shape[1:]), blocks.dtype)
    for target, block in zip(place, blocks, strict=True):
        sums[target] += block
    return shares, sums, longest


def on_pattern(f: Function, operator: Operator, question: PatternGradient, options: Options) -> tuple[np.ndarray, Info]:
    """Answer a question whose times are still the caller's: of any size, in any order, zero too."""
    times, weights = _shared(question.times), question.weights
    if times.shape == (1,) and times[0] == 1:
        return ask(f, operator, replace(question, times=times), options)
    moving = (times * abs(f.parameter or 0.0) != 0) & weights.any(axis=1 if times.ndim == 2 else (1, 2))
    if not moving.any():
        return ask(f, operator, replace(question, times=np.ones(1), weights=0 * weights[:1]), options)
    if times.ndim == 1:
        times, weights, longest = _merged(times[moving], weights[moving])
        return ask(at_time(f, longest), operator, replace(question, times=times, weights=weights), options)
    # Each time of each column becomes a column. One that counts for nothing keeps its place in its group.
    f, shares = _with_own_times(f, np.where(moving, times, times[moving][0]).T.ravel())
    weights = (weights * moving[:, None]).transpose(1, 2, 0).reshape(1, operator.n, -1)
    own = {"block": question.block.repeat(len(times), axis=1), "weights": weights, "shares": shares}
    return ask(f, operator, replace(question, times=np.ones(1), **cast(Any, own)), options)


def summed_over_times(
    f: Function, operator: Operator, directions: Directions, blocks: np.ndarray, times: np.ndarray, options: Options
) -> tuple[np.ndarray, Info]:
    """Return the sum of the actions at the times, each on a block of its own."""
    if (times := _shared(times)).ndim == 2:

        def term(block: np.ndarray, own: np.ndarray) -> Term:
            return Term(
                lambda _: block, lambda b, options: _staggered(f, operator, Action(directions, b), own, options)
            )

        terms = list(map(term, blocks, times))
        return summed(terms, options) if len(terms) > 1 else terms[0].ask(blocks[0], options)
    if len(times) > 1 and np.ptp(times):
        times, blocks, longest = _merged(times, blocks)
        return ask(at_time(f, longest), operator, ActionSum(directions, blocks, times), options)
    return ask(f if times[0] == 1 else at_time(f, times[0]), operator, Action(directions, blocks.sum(axis=0)), options)
