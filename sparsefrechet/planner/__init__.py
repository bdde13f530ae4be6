"""The planner: the only place that chooses among the methods, falls back, and keeps the best answer.

The paper's method is `methods/quadrature`; start reading it at `algorithm.py`. A new method is a folder in `methods/`
that keeps the contract in `methods/contract.py`, and an entry in METHODS below.
"""

from collections.abc import Generator, Sequence
from dataclasses import replace

from .. import spectrum
from ..functions import constant, less_one
from ..info import Info
from ..methods import dense, determinant, krylov, polynomial, quadrature
from ..methods.contract import Method, Obstacle, Pause, judged
from ..problem import Problem
from ..problem.entries import PairHessian
from ..problem.fitting import ActionSum, Hessian, Jacobian, PatternGradient
from ..problem.questions import Action, Derivative, KroneckerForm, Value
from ..problem.traces import Trace, TraceSum
from ..support.records import changed
from ..support.steps import Stepwise
from . import subproblems
from .race import Race

# An answer that is not this many times larger than its error may be a zero that the patterns force.
SUSPECTED_ZERO = 100.0


def _zero(race: Race, reason: str) -> tuple[Value, Info]:
    problem = race.problem
    if not problem.f.exponentials:  # f must be differentiable all the same
        spectrum.enclose(problem.operator, problem.f, problem.options.spectrum)
    info = Info(method="none", solver="none", solver_reason=f"zero by structure: {reason}", rule="none")
    return problem.zero(), race.completed(judged(info, 0.0, "") if problem.options.nodes is None else info)


def _may_be_singular(problem: Problem) -> bool:
    """A positive power of A, with no derivative, allows a spectrum that touches the cut."""
    return not problem.order and problem.f.cut is not None and (problem.f.cut.exponent or 0) > 0


def _prepared(problem: Problem) -> Problem:
    """Refuse a false `spectrum`, whichever method runs. Take out of a step function the constant that it is near."""
    f, claimed = problem.f, problem.options.spectrum
    if f.jumps:
        enclosure = spectrum.enclose(problem.operator, f)
        if side := enclosure.side():
            return replace(problem, f=constant(f.name, side))
    elif claimed is not None and not f.pole_order and not _may_be_singular(problem) and problem.operator.has_adjoint:
        spectrum.enclose(problem.operator, f, claimed)
    if f.step and f.step.mean > 0 and problem.order and problem.operator.has_entries:
        return replace(problem, f=less_one(f)) if problem.operator.diagonal.real.max() < f.step.centre else problem
    return problem


def _solving(problem: Problem, methods: Sequence[Method] | None = None) -> Generator[Pause, None, tuple[Value, Info]]:
    """Always take the cheapest next step of any method, until an answer meets the tolerance or nothing can help.

    It pauses before each step, so that the race for a part of a question can itself be in a race.
    """
    problem = _prepared(problem)
    question, operator, degree = problem.question, problem.operator, problem.f.degree
    table = METHODS if question.shares is None else WITH_OWN_TIMES
    if isinstance(question, Trace) and determinant.is_the_only_way(problem):
        methods = methods or (determinant.METHOD,)
    race, may_be_zero = Race(problem, methods or table[type(question)]), operator.has_entries
    if degree is not None and 0 <= degree < question.degree_needed:
        return _zero(race, "the order is above the degree of f")
    if reason := question.why_zero(operator, degree):
        return _zero(race, reason)
    while offer := race.cheapest():
        yield Pause(offer[1])
        if (answer := race.step(*offer)) is None:
            continue
        if answer.met or offer[0].conclusive:
            break
        if may_be_zero and not answer.size > SUSPECTED_ZERO * answer.error:
            if question.is_cut_off(operator):
                return _zero(race, "no path in A links the directions")
            may_be_zero = False
    if (best := race.best) is None:
        raise race.failure
    value, info = best.finish()
    if not best.met:  # what stopped the method's last answer explains the failure better than what stopped its best
        last = [each for each in race.reports if each.method == best.info.method and each.converged is False][-1]
        info = changed(info, message=str(Obstacle.RANGE) if best.underflows(problem.options.rtol) else last.message)
    return value, race.completed(changed(info, method=best.info.method), best.info)


def solve(problem: Problem, methods: Sequence[Method] | None = None) -> tuple[Value, Info]:
    return Stepwise(_solving(problem, methods)).finish()


SUBPROBLEMS = subproblems.method(_solving)
_TIME_BY_TIME = replace(SUBPROBLEMS, last_resort=True)
_PLAIN = (quadrature.METHOD, polynomial.GRADED_SERIES, polynomial.NEAR_SCALAR, dense.TAYLOR, dense.SPECTRAL)
METHODS: dict[type, tuple[Method, ...]] = {
    Derivative: (*_PLAIN, polynomial.WHOLE),
    Action: (*_PLAIN, *polynomial.ACTION, polynomial.LANCZOS, krylov.METHOD, dense.CONSTANT, _TIME_BY_TIME),
    ActionSum: (*polynomial.ACTION_SUM, krylov.METHOD, SUBPROBLEMS),
    Jacobian: (*polynomial.JACOBIAN, krylov.METHOD, SUBPROBLEMS),
    Hessian: (*polynomial.HESSIAN, krylov.METHOD, SUBPROBLEMS),
    PatternGradient: (*polynomial.GRADIENT, krylov.METHOD, SUBPROBLEMS),
    Trace: (determinant.METHOD, quadrature.METHOD, dense.TRACE),
    TraceSum: (SUBPROBLEMS,),
    PairHessian: (quadrature.METHOD,),
    KroneckerForm: (quadrature.METHOD,),
}
# For columns that each have a time of their own.
WITH_OWN_TIMES: dict[type, tuple[Method, ...]] = {
    Action: (polynomial.ACTION[0], SUBPROBLEMS),
    PatternGradient: (polynomial.GRADIENT[0], SUBPROBLEMS),
}
