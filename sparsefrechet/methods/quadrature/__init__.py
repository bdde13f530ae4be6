"""The paper's method: a quadrature sum over resolvents.

`algorithm.py` is the sum itself. `rules/` gives the nodes and weights, and `forms/` says what is solved, chained and
summed for each kind of question. `control.py` is the error control: `estimate.py` compares ever finer rules, and
`remedies.py` changes the contour or the solver where that cannot help.
"""

from collections.abc import Iterator
from dataclasses import replace

from ... import spectrum
from ...errors import SolverError, SpectrumError
from ...functions import slope_of
from ...problem import Problem
from ...problem.entries import TraceEntries
from ...problem.fitting import Composite
from ..contract import Answer, Method, Pause
from . import forecast, positive_powers
from .control import at_all_times, controlled

# A step on an operator that is predicted to take less than this is never put off to read its entries.
QUICK_SECONDS = 1.0


def _by_slope(problem: Problem) -> Problem:
    """The gradient of trace f(A) is f'(A)^T. A rule for f' needs no R^2, and for log it has only one node."""
    question, options = problem.question, problem.options
    fitted = options.rule == "auto" and options.nodes is None
    if isinstance(question, TraceEntries) and question.order == 1 and fitted and (slope := slope_of(problem.f)):
        return replace(problem, f=slope[1], question=replace(question, slope=slope[0]))
    return problem


def _answers(problem: Problem) -> Iterator[Answer | Pause]:
    if (peeled := positive_powers.peeled(problem)) is None:
        control = controlled if problem.times is None else at_all_times
        yield from control(_by_slope(problem), spectrum.enclose(problem.workspace, problem.f, problem.options.spectrum))
    else:
        yield from peeled.answers()


def _while_cheaper_than_reading(problem: Problem, seconds: float) -> Iterator[Answer | Pause]:
    """Iterate on an operator until a step would cost more than its entries, or those that missed already have."""
    matrix, missed = problem.matrix, False
    for step in _answers(problem):
        if isinstance(step, Answer):
            missed = True  # or the caller would not ask for more
        elif step.seconds > max(seconds, QUICK_SECONDS) or (missed and matrix.work.products > matrix.n):
            yield Pause(seconds, step.cause)
            if problem.workspace.with_entries is not problem.workspace:
                return
        yield step


def _run(problem: Problem, best: Answer | None) -> Iterator[Answer | Pause]:
    """Run the quadrature; if iterations fail on an operator, read its entries and run it again on those."""
    yield Pause(forecast.least_seconds(problem))
    seconds = problem.matrix.reading_seconds if problem.options.solver == "auto" else None
    failure: Exception | None = None
    try:
        if seconds is None:
            yield from _answers(problem)
        elif not problem.f.pole_order:  # iterating at a pole costs more than reading
            yield from _while_cheaper_than_reading(problem, seconds)
    except (SolverError, SpectrumError) as error:
        # Far from normal, products show eigenvalues where the entries prove that there are none.
        if seconds is None or (isinstance(error, SpectrumError) and problem.matrix.hermitian):
            raise
        failure = error.with_traceback(None)
    if seconds is not None:
        yield Pause(seconds, str(failure or ""))
        if (workspace := problem.workspace.with_entries) is not problem.workspace or problem.f.pole_order:
            yield from _answers(replace(problem, workspace=workspace))
        elif failure:
            raise failure


def _cost(problem: Problem, best: Answer | None) -> float | str:
    if isinstance(problem.question, Composite):
        return "it answers the parts of this question"
    if not problem.matrix.has_adjoint:
        return "it needs the adjoint of A"
    if problem.times is not None and (problem.options.rule != "auto" or problem.options.nodes is not None):
        return "a named rule serves one time"
    return forecast.set_up_seconds(problem)


METHOD = Method("quadrature", _cost, _run, general=True)
