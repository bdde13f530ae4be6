"""Methods for a small or dense A: `taylor.py` for exponentials, and `spectral.py` for any f of a Hermitian A.

`trace.py` takes the trace and its gradient from either.
"""

from collections.abc import Iterator

from ...info import Info
from ...problem import Problem
from ...problem.questions import Action
from ...support.arrays import EPS, norm
from ..assembly import answer_with
from ..contract import Answer, Method
from . import spectral, taylor, trace

# A sparse A is made dense only up to so many rows: where a direction has low rank, and otherwise.
MAX_LOW_RANK_ROWS, MAX_ROWS = 400, 2500
# The same for a gradient of the trace, where the quadrature may take a solve for each row.
MAX_TRACE_ROWS = 8000


def _unsuited(problem: Problem) -> str:
    operator = problem.operator
    if problem.options.select_quadrature:
        return "a solver or a rule was named"
    if not operator.has_entries:
        return "it needs the entries of A"
    if operator.n <= MAX_LOW_RANK_ROWS or operator.nnz >= operator.n**2 / 4:
        return ""
    low_rank = problem.block is None and any(4 * each.rank <= operator.n for each in problem.directions.distinct)
    return "A is large and sparse" * (low_rank or operator.n > MAX_ROWS)


def _trace_cost(problem: Problem, best: Answer | None) -> float | str:
    if problem.order > 1 or problem.options.select_quadrature:
        return "it is for the trace and its gradient, with no solver or rule named"
    operator = problem.operator
    return trace.cost(problem) if operator.has_entries and operator.n <= MAX_TRACE_ROWS else "A is large"


def _constant_cost(problem: Problem, best: Answer | None) -> float | str:
    return 0.0 if problem.f.degree == 0 and not problem.options.select_quadrature else "f is not constant"


def _constant(problem: Problem, best: Answer | None) -> Iterator[Answer]:
    value = problem.f(0.0).real * problem.asked(Action).block
    size = norm(value)
    yield answer_with(problem, value, size, {"rounding": EPS * size}, 0.0, Info(solver="none", rule="none"))


TRACE = Method("dense", _trace_cost, trace.run)
TAYLOR = Method("dense", lambda problem, best: _unsuited(problem) or taylor.cost(problem), taylor.run)
SPECTRAL = Method("dense", lambda problem, best: _unsuited(problem) or spectral.cost(problem), spectral.run)
CONSTANT = Method("dense", _constant_cost, _constant)
