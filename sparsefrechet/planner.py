"""The planner: the only place that chooses among the methods, falls back, and keeps the best answer.

The paper's method is `methods/quadrature`; start reading it at `algorithm.py`. A new method is a folder in `methods/`
that keeps the contract in `methods/contract.py`, and an entry in METHODS below.
"""

import time
from collections.abc import Generator, Iterator, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from . import spectrum
from .errors import SolverError, TooLargeError
from .functions import constant, less_one
from .info import Info
from .methods import by_parts, dense, polynomial, quadrature
from .methods.contract import Answer, Method, NoContour, Obstacle, Pause, affordable_seconds, judged, worst_report
from .problem import Problem, pattern
from .problem.fitting import Composite
from .problem.questions import Value
from .support.records import changed
from .support.threads import blas_threads

METHODS = (
    quadrature.METHOD,
    polynomial.ACTION,
    polynomial.WHOLE,
    polynomial.JACOBIAN,
    polynomial.ADJOINT,
    polynomial.HERMITIAN,
    polynomial.GRADED_SERIES,
    polynomial.NEAR_SCALAR,
    dense.TAYLOR,
    dense.SPECTRAL,
    dense.TRACE,
)

# An answer that is not this many times larger than its error may be a zero that the patterns force.
SUSPECTED_ZERO = 100.0
# Once there is an answer to flag, a general method that has not answered yet is waited for this many times longer.
GENERAL_PATIENCE = 40.0


@dataclass
class _Run:
    """A method that has been started, and the predicted seconds of its next step."""

    steps: Iterator[Answer | Pause]
    seconds: float


class _Race:
    """The methods that can still help with one problem, and what they have given so far."""

    def __init__(self, problem: Problem, methods: Sequence[Method]) -> None:
        self.problem, self.waiting = problem, list(methods)
        self.costs: dict[Method, float] = {}
        self.running: dict[Method, _Run] = {}
        self.best: Answer | None = None
        # The report of every answer and of every step that failed, in order.
        self.reports: list[Info] = []
        self.failure: Exception = SolverError("no method applies to this problem")
        self.general_failed = False
        self.seconds: dict[str, float] = {}
        # How long a step of each method that has answered may take.
        self.patience: dict[Method, float] = {}

    def _is_worth(self, method: Method, seconds: float) -> bool:
        longest = max(self.patience.values(), default=np.inf)
        return seconds <= longest * (GENERAL_PATIENCE if method.general and method not in self.patience else 1)

    def cheapest(self) -> tuple[Method, float] | None:
        """Return the method whose next step costs least; None if none is left, or if it is not worth the wait."""
        for method in self.waiting:  # one that did not apply may do so now
            if method not in self.costs and not isinstance(cost := method.cost(self.problem, self.best), str):
                self.costs[method] = cost
        offers = {method: self.costs[method] for method in self.waiting if method in self.costs}
        offers |= {method: run.seconds for method, run in self.running.items()}
        worthwhile = (offer for offer in offers.items() if self._is_worth(*offer))
        return min(worthwhile, key=lambda offer: offer[1], default=None)

    def _advance(self, method: Method) -> Answer | Pause | None:
        work = self.problem.matrix.work
        started = time.perf_counter() - work.spectrum_seconds
        try:
            with blas_threads(1) if method.own_threads and not self.problem.matrix.full else nullcontext():
                return next(self.running[method].steps, None)
        except (SolverError, TooLargeError, NoContour, MemoryError) as error:
            if method.general or not self.general_failed:  # its failure has the better advice
                self.failure, self.general_failed = error.with_traceback(None), method.general
            self.reports.append(Info(method=method.name, message=str(error) or "out of memory"))
            return None
        finally:
            spent = time.perf_counter() - work.spectrum_seconds - started
            self.seconds[method.name] = self.seconds.get(method.name, 0.0) + spent

    def step(self, method: Method, cost: float) -> Answer | None:
        """Run the method up to its next answer or pause; one that fails or ends leaves the race."""
        if method in self.waiting:
            self.waiting.remove(method)
            self.running[method] = _Run(method.run(self.problem, self.best), cost)
        outcome = self._advance(method)
        if outcome is None:
            del self.running[method]
        elif isinstance(outcome, Pause):
            self.running[method].seconds = outcome.seconds
            self.reports += [Info(method=method.name, message=outcome.cause)] if outcome.cause else []
        else:
            answer = changed(outcome, info=changed(outcome.info, method=method.name))
            self.running[method].seconds = 0.0  # resumed, it will say what going on costs
            self.reports.append(answer.info)
            self.patience.setdefault(method, 3 * affordable_seconds(cost))
            if self.best is None or answer.met or answer.rank < self.best.rank:
                self.best = answer
            return answer
        return None

    def completed(self, info: Info, chosen: Info | None = None) -> Info:
        """Add all that was tried, but for the `chosen` answer, to a report."""
        left = [each for each in self.reports if each is not chosen]
        attempts = ((" / ".join(filter(None, (each.method, each.rule, each.solver))), each.message) for each in left)
        history = tuple((each.nodes, each.error_estimate) for each in self.reports if each.error_estimate is not None)
        info = changed(info, function=self.problem.f.label, order=self.problem.order, timings=self.seconds)
        return changed(info, attempts=tuple(dict.fromkeys(attempts)), history=history)


def _zero(race: _Race, reason: str) -> tuple[Value, Info]:
    problem = race.problem
    if not problem.f.exponentials:  # f must be differentiable all the same
        spectrum.enclose(problem.workspace, problem.f, problem.options.spectrum)
    info = Info(method="none", solver="none", solver_reason=f"zero by structure: {reason}", rule="none")
    return problem.zero(), race.completed(judged(info, 0.0, "") if problem.options.nodes is None else info)


def _may_be_singular(problem: Problem) -> bool:
    """A positive power of A, with no derivative, allows a spectrum that touches the cut."""
    return not problem.order and problem.f.cut is not None and (problem.f.cut.exponent or 0) > 0


def _settled(problem: Problem) -> Problem:
    """Refuse a false `spectrum`, whichever method runs; and take out of a step the constant that it is close to."""
    f, claimed = problem.f, problem.options.spectrum
    if f.jumps:
        enclosure = spectrum.enclose(problem.workspace, f)
        if side := enclosure.side():
            return replace(problem, f=constant(f.name, side))
    elif claimed is not None and not f.pole_order and not _may_be_singular(problem) and problem.matrix.has_adjoint:
        spectrum.enclose(problem.workspace, f, claimed)
    if f.step and f.step.mean > 0 and problem.order and problem.matrix.has_entries:
        return replace(problem, f=less_one(f)) if problem.matrix.diagonal.real.max() < f.step.centre else problem
    return problem


def _time_by_time(race: _Race, methods: Sequence[Method]) -> tuple[Value, Info]:
    """Solve separately for each time that one pass has not served."""
    problem, found = race.problem, []
    assert problem.times is not None
    for place, moment in enumerate(problem.times.tolist()):
        part = race.best.parts[place] if race.best else None
        options = [part.finish()] if part else []
        if not (part and part.met):
            try:
                options.append(solve(problem.at(moment), methods))
            except (SolverError, TooLargeError, NoContour):
                if not options:
                    raise
        found.append(min(options, key=lambda option: (bool(option[1].message), option[1].error_estimate or 0.0)))
    info = worst_report([info for _, info in found])
    info = changed(info, method=info.method or (race.best.info.method if race.best else ""))
    return np.array([value for value, _ in found]), race.completed(info)


def solve(problem: Problem, methods: Sequence[Method] | None = None) -> tuple[Value, Info]:
    steps = _solving(problem, methods or METHODS)
    try:
        while True:
            next(steps)
    except StopIteration as stop:
        return stop.value


def _solving(problem: Problem, methods: Sequence[Method]) -> Generator[Pause, None, tuple[Value, Info]]:
    """Always take the cheapest next step of any method, until an answer meets the tolerance or nothing can help.

    It pauses before each step, so that the race for a part of a question can itself be in a race.
    """
    problem = _settled(problem)
    composite = isinstance(problem.question, Composite)
    racing = [*methods, by_parts.method(partial(_solving, methods=methods))] if composite else methods
    race, may_be_zero, underflows = _Race(problem, racing), True, False
    if reason := pattern.plain_zero(problem):
        return _zero(race, reason)
    while not underflows and (offer := race.cheapest()):
        yield Pause(offer[1])
        if (answer := race.step(*offer)) is None:
            continue
        if answer.met:
            break
        if may_be_zero and not answer.size > SUSPECTED_ZERO * answer.error:
            if pattern.is_zero(problem):
                return _zero(race, "no path in A links the directions")
            may_be_zero = False
        underflows = answer.underflows(problem.options.rtol)
    if problem.times is not None and not (race.best and race.best.met):
        return _time_by_time(race, methods)
    if (best := race.best) is None:
        raise race.failure
    value, info = best.finish()
    if not best.met:  # what stopped the method's last answer explains the failure better than what stopped its best
        last = [each for each in race.reports if each.method == best.info.method and each.converged is False][-1]
        info = changed(info, message=str(Obstacle.RANGE) if underflows else last.message)
    return value, race.completed(changed(info, method=best.info.method), best.info)
