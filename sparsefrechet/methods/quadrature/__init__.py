"""The paper's method: a quadrature sum over resolvents.

`algorithm.py` is the sum itself. `../rules/` gives the nodes and weights, and `forms/` says what is solved, chained and
summed for each kind of question. `control.py` is the error control: `estimate.py` compares ever finer rules, and
`remedies.py` changes the contour or the solver where that cannot help.
"""

import math
from collections.abc import Iterator
from dataclasses import replace

from ... import spectrum
from ...errors import SolverError, SpectrumError
from ...functions import slope_of
from ...problem import Problem
from ...spectrum.box import Boxes
from ...support import rates
from ..contract import Answer, Method, Pause
from ..flows import without_phase
from . import positive_powers
from .control import at_all_times, controlled

# A step on a matrix-free A that is predicted to take less than this is never put off to read its entries.
QUICK_SECONDS = 1.0
# The nodes double with this much height of t A. Bounds on the height can be far too large, so they count only so far.
DOUBLING_HEIGHT, MAX_HEIGHT = 15.0, 300.0
# That height is a box's. A polygon may be high only where exp is negligible, and up to so many rows is soon drawn.
QUICK_POLYGON_ROWS = 4000

# A wave's rule is charged for this many turns at most.
MAX_TURNS = 20.0
# Where a series could answer, a search for a sector is priced with the solves that must follow it.
WITH_THE_SOLVES = 2.5


def _set_up_seconds(problem: Problem) -> float:
    return rates.RULE * (1 if problem.times is None else len(problem.times)) + rates.RULE_ENTRY * problem.operator.nnz


def _least_seconds(problem: Problem) -> float:
    """Return the least that a sum takes, whatever the enclosure and the solver turn out to be."""
    seconds, operator, rates_of_f = _set_up_seconds(problem), problem.operator, problem.f.exponentials
    if not rates_of_f or not problem.question.plain or problem.options.select_quadrature:
        return seconds
    if 4 * problem.directions.rank > operator.n:
        seconds += rates.BLOCK_BASIS * operator.nnz * problem.directions.states
    if problem.block is not None and operator.n > QUICK_POLYGON_ROWS:  # it beats the series only by factorising
        seconds = max(seconds, rates.RATIONAL * operator.system.nnz / 2)
    phase, operator = without_phase(problem)
    turns = [1j * phase * rate for _, rate in rates_of_f]
    if not operator.has_entries or (operator.hermitian and not any(turn.real for turn in turns)):
        return seconds
    box = Boxes(operator).box
    height = max((box.support(turn) + box.support(-turn)) / 2 for turn in turns)
    return seconds * (1 + min(height, MAX_HEIGHT) / DOUBLING_HEIGHT)


def _by_slope(problem: Problem) -> Problem:
    """The gradient of trace f(A) is f'(A)^T. A rule for f' needs no R^2, and for log it has only one node."""
    fitted = problem.options.rule == "auto" and problem.options.nodes is None
    slope = slope_of(problem.f) if fitted else None
    # The constant of a rule on a cut would need the entries of M^-1.
    question = problem.question.of_slope(slope[0]) if slope else None
    if slope and question and not (slope[1].cut and problem.operator.metric and not question.order):
        return replace(problem, f=slope[1], question=question)
    return problem


def _answers(problem: Problem) -> Iterator[Answer | Pause]:
    least, operator = _least_seconds(problem), problem.operator
    hopeful = operator.n <= QUICK_POLYGON_ROWS and not operator.dense and not without_phase(problem)[1].hermitian
    yield Pause(floor := min(least, 2 * _set_up_seconds(problem)) if hopeful else least)
    if (answers := positive_powers.answers(problem)) is not None:
        yield from answers
        return
    for seconds in spectrum.search(problem.operator, problem.f, problem.options.spectrum):
        yield Pause(floor + seconds * (1 if operator.self_adjoint or not problem.f.exponentials else WITH_THE_SOLVES))
        floor = least
    enclosure = spectrum.enclose(problem.operator, problem.f, problem.options.spectrum)
    yield from (controlled if problem.times is None else at_all_times)(_by_slope(problem), enclosure)


def _while_cheaper_than_reading(problem: Problem, seconds: float) -> Iterator[Answer | Pause]:
    """Iterate on a matrix-free A until a step would cost more than its entries, or those that missed already have."""
    operator, missed = problem.operator, False
    for step in _answers(problem):
        if isinstance(step, Answer):
            missed = True  # or the caller would not ask for more
        elif step.seconds > max(seconds, QUICK_SECONDS) or (missed and operator.work.products > operator.n):
            yield Pause(seconds, step.cause)
            if problem.operator.with_entries is not problem.operator:
                return
        yield step


def _run(problem: Problem, best: Answer | None) -> Iterator[Answer | Pause]:
    """Run the quadrature; if iterations fail on a matrix-free A, read its entries and run it again."""
    seconds = problem.operator.reading_seconds if problem.options.solver == "auto" else None
    failure: Exception | None = None
    try:
        if seconds is None:
            yield from _answers(problem)
        elif not problem.f.pole_order:  # iterating at a pole costs more than reading
            yield from _while_cheaper_than_reading(problem, seconds)
    except (SolverError, SpectrumError) as error:
        # Far from normal, products show eigenvalues where the entries prove that there are none.
        if seconds is None or (isinstance(error, SpectrumError) and problem.operator.hermitian):
            raise
        failure = error.with_traceback(None)
    if seconds is not None:
        yield Pause(seconds, str(failure or ""))
        if (operator := problem.operator.with_entries) is not problem.operator or problem.f.pole_order:
            yield from _answers(replace(problem, operator=operator))
        elif failure:
            raise failure


def _cost(problem: Problem, best: Answer | None) -> float | str:
    if not problem.operator.has_adjoint:
        return "it needs the adjoint of A"
    if problem.times is not None and (problem.options.rule != "auto" or problem.options.nodes is not None):
        return "a named rule serves one time"
    # A wave turns round many times along any contour, so its rule is found by a search, and is long.
    turns = problem.f.frequency and problem.f.frequency * problem.operator.norm**0.5 / math.tau
    return _set_up_seconds(problem) * min(1 + turns, MAX_TURNS)


METHOD = Method("quadrature", _cost, _run, general=True)
