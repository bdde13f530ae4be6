"""The option `entrywise`: uniformisation, or where that takes too long, an answer by norms that is close enough."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from ..errors import InputError
from ..info import Info
from ..methods.contract import FINEST, judged
from ..methods.short import matrices_of
from ..methods.stacks import uniformization
from ..methods.stacks.batch import Batch, Links
from ..problem import Problem
from ..problem.fitting import ActionSum, Jacobian, PatternGradient
from ..problem.questions import Action
from ..support.arrays import TINY, norm

INFO = Info(method="polynomial", solver="none", solver_reason="products only: no term is negative", rule="taylor")
STIFF = "A is too stiff for each entry to keep its digits; give an atol, below which entries do not matter"
CANCELLING = "the terms of some entry cancel, or A is too stiff for its digits; raise rtol, or give an atol"


Planned = Callable[[Problem], tuple[Any, Info]]


def _uniformized(problem: Problem, rate: float, patient: bool) -> tuple[np.ndarray, float, int]:
    """Return the value, its shortfall, and the terms."""
    question, times = problem.question, problem.output_times[None, :, None]
    if isinstance(question, Jacobian) or (isinstance(question, PatternGradient) and question.groups > 1):
        values, shortfalls, terms = zip(
            *(_uniformized(problem.of(each), rate, patient) for each in question.apart()), strict=True
        )
        return np.concatenate(values, -1 if isinstance(question, Jacobian) else 0), max(shortfalls), sum(terms)
    if problem.directions.why_zero():
        return np.asarray(problem.zero()), 0.0, 0
    matrices = matrices_of(problem.operator, Links.of(problem.directions, by_entries=True))
    times = times if question.shares is None else question.shares[None, None]
    if isinstance(question, PatternGradient):
        batch = Batch(matrices, times, question.block[None], question.weights[None], 1)
        found = uniformization.solve(batch, rate, problem.options, question.pattern, patient)
        return found.values, float(found.shortfalls[0]), found.terms
    sides = (None, question.block[None]) if isinstance(question, ActionSum) else (question.block[None], None)
    found = uniformization.solve(Batch(matrices, times, sides[0], sides[1], 1), rate, problem.options, None, patient)
    return found.values.reshape(np.shape(problem.zero())), float(found.shortfalls[0]), found.terms  # type: ignore[arg-type]


def _by_norms(problem: Problem, planned: Planned) -> tuple[np.ndarray, float, Info]:
    """Ask again, if the least entry allows a tolerance that can be met."""
    options, rtol = problem.options, problem.options.rtol

    def tried(rtol: float) -> tuple[np.ndarray, float, Info]:
        value, info = planned(replace(problem, options=replace(options, rtol=rtol, atol=options.atol / 2)))
        rows = value.reshape(len(problem.question.norms(value)), -1)
        allowed = options.rtol * np.abs(rows).min(axis=1) + options.atol + TINY
        errors = np.array([norm(row) for row in rows]) * (info.error_estimate or 0.0)
        return value, float(np.nan_to_num(errors / allowed, nan=np.inf, posinf=np.inf).max()), info

    value, shortfall, info = tried(rtol)
    if shortfall > 1 and not info.message and (rtol := min(rtol, info.error_estimate or rtol) / shortfall / 2) > FINEST:
        again = tried(rtol)
        value, shortfall, info = (value, shortfall, info) if again[2].message else again
    return value, max(shortfall, 2.0 * bool(info.message)), info


@np.errstate(all="ignore")
def solve(problem: Problem, planned: Planned) -> tuple[Any, Info]:
    """The error estimate is that of the worst entry."""
    options, question = problem.options, problem.question
    if not isinstance(question, Action | ActionSum | Jacobian | PatternGradient) or options.select_quadrature:
        raise InputError("entrywise is for frechet_action, jacobian and pattern_gradient, with no solver or rule named")
    rate = uniformization.check(problem.f.rate, problem.real and not problem.operator.metric)
    if not (operator := problem.operator.with_entries).has_entries:
        raise InputError("entrywise needs the entries of A, and this is a LinearOperator")
    by_norms = None
    for patient in False, True:
        value, shortfall, terms = _uniformized(replace(problem, operator=operator), rate, patient)
        operator.work.count(products=terms)
        if shortfall < np.inf:
            info = replace(INFO, function=problem.f.label, order=problem.order, nodes=terms)
            return value, judged(info, shortfall * options.rtol, CANCELLING * (shortfall > 1))
        value, shortfall, info = by_norms = by_norms or _by_norms(problem, planned)
        if shortfall <= 1:
            break
    return value, judged(info, shortfall * options.rtol, STIFF * (shortfall > 1))
