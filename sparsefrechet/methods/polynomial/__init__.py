"""Methods that need products with A only.

`action.py` and `whole.py` are for exponentials of any A: `route.py` chooses an ellipse and time steps, and `steps.py`
takes them. `jacobian.py` and `adjoint.py` do the same for the questions of fitting, and `hermitian.py` is for any
function of a Hermitian A. They share the error control in `sweeps.py` and the kernel in `solvers/series`. `series.py`
and `near_scalar.py` are the last resorts for results far below the size of their terms.
"""

from types import UnionType

from ... import spectrum
from ...problem import Problem
from ...problem.directions import Factored
from ...problem.fitting import Composite, Hessian, Jacobian, PatternGradient
from ...problem.questions import Action, Derivative
from ...solvers.series.speed import is_compiled
from ...support.memory import fits
from ..contract import Answer, Method
from . import action, adjoint, hermitian, jacobian, near_scalar, series, whole

# What it costs to bound A, after which the real cost is known.
SET_UP_SECONDS, SET_UP_SECONDS_PER_ENTRY = 1e-3, 2e-9
# The whole derivative has two trajectories on all rows to set up, and to compress.
WHOLE_SECONDS, WHOLE_SECONDS_PER_ENTRY = 4e-3, 4e-8
# Each nonzero of the low-rank direction is in every state of the trajectories, at a dozen times or more.
WHOLE_SECONDS_PER_NUMBER = 2.5e-7
# The passes of the kernel are listed in Python, and it counts entries in 32 bits.
MAX_STATES, MAX_ENTRIES = 2**10, 2**31 - 1


def _set_up(problem: Problem, question: type | UnionType) -> float | str:
    if problem.options.select_quadrature:
        return "a solver or a rule was named"
    if not isinstance(problem.question, question):
        return "it is for another kind of question"
    asked = problem.question
    states = len(asked.parameters) if isinstance(asked, Jacobian | Hessian) else asked.directions.states  # type: ignore[union-attr]
    if states > MAX_STATES or problem.matrix.nnz > MAX_ENTRIES:
        return "the order is too high, or A has too many entries"
    return SET_UP_SECONDS + SET_UP_SECONDS_PER_ENTRY * problem.matrix.nnz


def _action_cost(problem: Problem, best: Answer | None) -> float | str:
    return _set_up(problem, Action) if problem.f.exponentials else "it is for exponentials"


def _whole_cost(problem: Problem, best: Answer | None) -> float | str:
    if not problem.f.exponentials or problem.f.integrals:
        return "it is for exp, cos and sin"
    if isinstance(seconds := _set_up(problem, Derivative), str):
        return seconds
    directions = problem.directions
    rank = directions.distinct[directions.lowest].rank
    if 4 * rank > problem.matrix.n or not fits(64.0 * rank * problem.matrix.n):
        return "it needs a direction of low rank"
    numbers = directions.states * directions.distinct[directions.lowest].stored_count
    return seconds + WHOLE_SECONDS + WHOLE_SECONDS_PER_ENTRY * problem.matrix.nnz + WHOLE_SECONDS_PER_NUMBER * numbers


def _jacobian_cost(problem: Problem, best: Answer | None) -> float | str:
    return _set_up(problem, Jacobian) if problem.f.exponentials else "it is for exponentials"


def _adjoint_cost(problem: Problem, best: Answer | None) -> float | str:
    question = problem.question
    if not (isinstance(question, Composite) and problem.f.exponentials and is_compiled(problem.matrix)):
        return "it is for exponentials of a sparse A"
    if isinstance(question, PatternGradient) and question.times[0] < 0:
        return "it runs forwards in time"
    outer = (
        [each for each in question.parameters if isinstance(each, Factored)] if isinstance(question, Hessian) else []
    )
    if any(each.entry_count > problem.matrix.nnz + problem.matrix.n for each in outer):
        return "it needs sparse directions"
    return _set_up(problem, PatternGradient | Hessian)


def _hermitian_cost(problem: Problem, best: Answer | None) -> float | str:
    f, matrix = problem.f, problem.matrix
    if f.rate is not None or f.jumps or problem.times is not None:
        return "it is for one function that is analytic round an interval; exp has a method of its own"
    if isinstance(seconds := _set_up(problem, Action), str):
        return seconds
    if not (matrix.hermitian or matrix.hermitian_multiple):
        return "A is no multiple of a Hermitian matrix"
    if hermitian.needs_enclosure(problem) and not spectrum.is_known(problem.workspace, f, problem.options.spectrum):
        return "it waits for an enclosure that keeps clear of the singularities of f"
    return seconds


ACTION = Method("polynomial", _action_cost, action.run, own_threads=True)
WHOLE = Method("polynomial", _whole_cost, whole.run, own_threads=True)
JACOBIAN = Method("polynomial", _jacobian_cost, jacobian.run, own_threads=True)
ADJOINT = Method("polynomial", _adjoint_cost, adjoint.run, own_threads=True)
HERMITIAN = Method("polynomial", _hermitian_cost, hermitian.run, own_threads=True)
GRADED_SERIES = Method("polynomial", series.cost, series.run)
NEAR_SCALAR = Method("polynomial", near_scalar.cost, near_scalar.run)
