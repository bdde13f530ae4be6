"""Methods that need products with A only.

`action.py` and `whole.py` are for exponentials of any A: `route.py` chooses an ellipse and time steps, and `steps.py`
takes them. `hermitian.py` is the route for any function of a Hermitian A, and `adjoint.py` adds the reverse pass to
either. They share the error control in `sweeps.py` and the recurrence in `kernels/`. `lanczos.py` adapts
to the spectrum of a graph with hubs. `series.py` and `near_scalar.py` are the last resorts
for results far below the size of their terms.
"""

from collections.abc import Callable
from functools import partial

from ... import spectrum
from ...operators.generalized import raw
from ...operators.single_direction import Factored
from ...problem import Problem
from ...problem.fitting import ActionSum, Hessian, Jacobian, PatternGradient
from ...support import rates
from ...support.memory import fits
from ..contract import Answer, Method
from . import action, adjoint, hermitian, lanczos, near_scalar, series, whole
from .route import Route

# The passes of the kernel are listed in Python, and it counts entries in 32 bits.
MAX_STATES, MAX_ENTRIES = 2**10, 2**31 - 1


def _set_up(problem: Problem, states: int) -> float | str:
    if problem.options.select_quadrature:
        return "a solver or a rule was named"
    if states > MAX_STATES or problem.operator.nnz > MAX_ENTRIES:
        return "the order is too high, or A has too many entries"
    return rates.SET_UP + rates.PASS * problem.operator.nnz


def _whole_cost(problem: Problem, best: Answer | None) -> float | str:
    if not problem.f.exponentials or problem.f.phi_index:
        return "it is for exp, cos and sin"
    if isinstance(seconds := _set_up(problem, problem.directions.states), str):
        return seconds
    directions = problem.directions
    rank = directions.distinct[directions.lowest].rank
    if 4 * rank > problem.operator.n or not fits(64.0 * rank * problem.operator.n):
        return "it needs a direction of low rank"
    # Two trajectories are set up and compressed, each with all states of the low-rank direction at a dozen times.
    numbers = directions.states * directions.distinct[directions.lowest].stored_count
    return seconds + 4 * rates.SET_UP + 2 * rates.PASSES * problem.operator.nnz + 12 * rates.PASSES * numbers


def _exponential(problem: Problem) -> str:
    if problem.question.shares is not None and (problem.f.rate is None or not problem.question.shares_a_series):
        return "only for exp do columns with their own times share a series, and only a few with times of one sign"
    return "" if problem.f.exponentials else "it is for exponentials"


def _hermitian(problem: Problem) -> str:
    f, operator = problem.f, problem.operator
    if f.rate is not None or f.jumps or (len(problem.output_times) > 1 and not f.frequency):
        return "it is for one function that is analytic round an interval; exp has a method of its own"
    if not (operator.self_adjoint or operator.hermitian_multiple):
        return "A is no multiple of a Hermitian matrix"
    if hermitian.needs_enclosure(problem) and not spectrum.is_known(problem.operator, f, problem.options.spectrum):
        return "it waits for an enclosure that keeps clear of the singularities of f"
    return ""


def _action_cost(problem: Problem) -> float | str:
    """Where Lanczos applies it needs fewer terms, so the series waits until that has had its time."""
    seconds, first = _set_up(problem, problem.directions.states), lanczos.cost(problem)
    return seconds if isinstance(seconds, str) or isinstance(first, str) else seconds + 2 * first


def _jacobian_cost(problem: Problem) -> float | str:
    return _set_up(problem, len(problem.asked(Jacobian).parameters))


def _adjoint_cost(problem: Problem, states: int) -> float | str:
    if problem.operator.metric and (problem.f.phi_index or not problem.operator.system.has_entries):
        return "with a mass matrix or a null space, it needs the entries of A, and is not for phi"
    return _set_up(problem, states)


def _gradient_cost(problem: Problem) -> float | str:
    question = problem.asked(PatternGradient)
    return "it runs forwards in time" if question.times[0] < 0 else _adjoint_cost(problem, question.directions.states)


def _sum_cost(problem: Problem) -> float | str:
    if problem.f.phi_index or not problem.asked(ActionSum).is_rising:
        return "it runs forwards in time, and is not for phi"
    return _set_up(problem, problem.directions.states)


def _hessian_cost(problem: Problem) -> float | str:
    parameters, most = map(raw, problem.asked(Hessian).parameters), problem.operator.nnz + problem.operator.n
    if any(isinstance(each, Factored) and each.entry_count > most for each in parameters):
        return "it needs sparse directions"
    return _adjoint_cost(problem, len(problem.asked(Hessian).parameters))


def _for_both_routes(cost: Callable[[Problem], float | str], run: Callable) -> tuple[Method, ...]:
    def method(kind: type[Route], unsuited: Callable[[Problem], str]) -> Method:
        priced = lambda problem, best: unsuited(problem) or cost(problem)  # noqa: E731
        return Method("polynomial", priced, partial(run, kind), own_threads=True)

    return method(Route, _exponential), method(hermitian.HermitianRoute, _hermitian)


ACTION = _for_both_routes(_action_cost, action.run)
JACOBIAN = _for_both_routes(_jacobian_cost, action.jacobian)
GRADIENT = _for_both_routes(_gradient_cost, adjoint.gradient)
ACTION_SUM = _for_both_routes(_sum_cost, adjoint.action_sum)
HESSIAN = _for_both_routes(_hessian_cost, adjoint.hessian)
LANCZOS = Method("polynomial", lanczos.cost, lanczos.run, own_threads=True)
WHOLE = Method("polynomial", _whole_cost, whole.run, own_threads=True)
GRADED_SERIES = Method("polynomial", series.cost, series.run)
NEAR_SCALAR = Method("polynomial", near_scalar.cost, near_scalar.run)
