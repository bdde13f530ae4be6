"""Methods for a small or full A: `taylor.py` for exponentials, and `spectral.py` for any f of a Hermitian A.

`trace.py` takes gradients of the trace from either.
"""

from ...problem import Problem
from ...problem.entries import TraceEntries
from ...problem.questions import Action, Derivative
from ..contract import Answer, Method
from . import spectral, taylor, trace

# A sparse A is made dense only up to so many rows: where a direction has low rank, and otherwise.
MAX_LOW_RANK_ROWS, MAX_ROWS = 400, 2500
# The same for a gradient of the trace, where the other way may take a solve for each row.
MAX_TRACE_ROWS = 8000


def _unsuited(problem: Problem) -> str:
    matrix = problem.matrix
    if problem.options.select_quadrature:
        return "a solver or a rule was named"
    if not isinstance(problem.question, Action | Derivative) or not matrix.has_entries:
        return "it is for derivatives and actions of a matrix with known entries"
    if matrix.n <= MAX_LOW_RANK_ROWS or matrix.nnz >= matrix.n**2 / 4:
        return ""
    low_rank = problem.block is None and any(4 * each.rank <= matrix.n for each in problem.directions.distinct)
    return "A is large and sparse" * (low_rank or matrix.n > MAX_ROWS)


def _taylor_cost(problem: Problem, best: Answer | None) -> float | str:
    return _unsuited(problem) or taylor.cost(problem)


def _spectral_cost(problem: Problem, best: Answer | None) -> float | str:
    return _unsuited(problem) or spectral.cost(problem)


def _trace_cost(problem: Problem, best: Answer | None) -> float | str:
    if not isinstance(problem.question, TraceEntries) or problem.order > 1 or problem.options.select_quadrature:
        return "it is for gradients of the trace, with no solver or rule named"
    return trace.cost(problem) if problem.matrix.has_entries and problem.matrix.n <= MAX_TRACE_ROWS else "A is large"


TRACE = Method("dense", _trace_cost, trace.run)
TAYLOR = Method("dense", _taylor_cost, taylor.run)
SPECTRAL = Method("dense", _spectral_cost, spectral.run)
