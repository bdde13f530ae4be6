"""What the planner asks of a method.

A method prices a problem, and answers it with an error. It never warns, and never calls another method.
"""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from enum import StrEnum

import numpy as np

from ..errors import SolverError, SpectrumError, TooLargeError
from ..info import Info
from ..problem import Problem
from ..problem.questions import Value
from ..support.arrays import EPS, LOG_HUGE, LOG_SMALLEST, log
from ..support.records import changed

# One try at a better answer may take EFFORT times as long as the first, or EFFORT_SECONDS if that is longer.
EFFORT, EFFORT_SECONDS = 10.0, 5.0
# The parts of a whole get SHARE of the tolerance. A whole with no correct digit is taken for BLIND_STEP of its error.
SHARE, BLIND_STEP = 0.5, 1e-4
# A part meets a first rtol down to FINEST_FIRST with no extra work against rounding, and cannot meet one below FINEST.
FINEST_FIRST, FINEST = 1e-11, 1e-13


class NoContour(SpectrumError):
    """No rule suits f on this spectrum. Another method may still have an answer."""


# What a method raises to leave the problem to the others.
GIVING_UP = (SolverError, TooLargeError, NoContour, MemoryError)


class NotReal(Exception):
    """A user's function that seemed real is complex at a point that a method needs. The call starts again."""


def check_real(problem: Problem, points: np.ndarray) -> None:
    """A method that treats a user's function as real calls this with the points at which it takes values."""
    if problem.real and problem.f.real is None and not problem.f.is_real_at(points):
        raise NotReal


class Obstacle(StrEnum):
    """What keeps an answer from the tolerance; the value completes the warning."""

    NONE = ""
    NODES = "the rule has not converged yet"
    SLOW = "the rule converges too slowly on this spectrum"
    SOLVER = "the solves are not accurate enough"
    ROUNDING = "rounding errors are too large: the terms cancel, or the shifted systems are ill-conditioned"
    TERMS = "the series has too few terms yet"
    RANGE = "the result or its terms leave the range of double precision"


@dataclass(frozen=True)
class Pause:
    """The predicted seconds of a method's next step, and why it gave up its last one, if that gave no answer."""

    seconds: float
    cause: str = ""


@dataclass(frozen=True)
class Answer:
    """The norm of a value and bounds on its errors by cause, in units of exp(log_unit), which may overflow."""

    size: float
    errors: Mapping[str, float]
    log_unit: float
    # What ran; the message is empty exactly if the tolerance is met.
    info: Info
    # Returns the value with its final report. Only the winner is asked, since compression takes time.
    finish: Callable[[], tuple[Value, Info]]
    # For a question with times, the answer for each.
    parts: tuple["Answer", ...] = ()

    @staticmethod
    def of(
        problem: Problem, value: Value, size: float, errors: Mapping[str, float], log_unit: float, info: Info
    ) -> "Answer":
        """Judge a value that is ready. A message in `info` marks it as unconverged, however small its errors."""
        errors = {**errors, "underflow": min(size, in_units(LOG_SMALLEST, log_unit))}
        error = sum(errors.values())
        causes = {"underflow": Obstacle.RANGE, "range": Obstacle.RANGE, "truncation": Obstacle.TERMS}
        obstacle = causes.get(max(errors, key=errors.__getitem__), Obstacle.ROUNDING)
        message = info.message or ("" if error <= goal(problem, size, log_unit) else obstacle)
        info = judged(info, relative(error, size), message)
        return Answer(size, errors, log_unit, info, lambda: (value, info))

    @staticmethod
    def joined(parts: Sequence["Answer"]) -> "Answer":
        """Return the answer for all times, which is as good as the worst of them."""
        worst = max(parts, key=lambda part: (not part.met, part.info.error_estimate or 0.0))

        def finish() -> tuple[Value, Info]:
            values, infos = zip(*(part.finish() for part in parts), strict=True)
            return np.array(values), worst_report(infos)

        return replace(worst, finish=finish, parts=tuple(parts))

    @property
    def met(self) -> bool:
        return not self.info.message

    @property
    def error(self) -> float:
        return sum(self.errors.values())

    @property
    def rank(self) -> tuple[int, float]:
        """The better answer has the lower rank: it misses at fewer times, or has the smaller error."""
        log_error = float(log(self.error)) + self.log_unit
        return sum(not part.met for part in self.parts), np.inf if math.isnan(log_error) else log_error

    def underflows(self, rtol: float) -> bool:
        """Say whether the value is too near underflow to hold this rtol, so that no other answer can be better."""
        return bool(log((self.size + self.error) * max(rtol, EPS)) + self.log_unit < LOG_SMALLEST)


@dataclass(frozen=True, eq=False)
class Method:
    """Both functions get the problem, and the best answer that any method has given so far."""

    name: str
    # Predicted seconds up to the first answer or pause, or the reason why the method does not apply. It must be quick.
    cost: Callable[[Problem, Answer | None], float | str]
    # Yields answers, with a pause before each costly step; the planner resumes it only while nothing else is cheaper.
    # It raises one of GIVING_UP, or SpectrumError if the problem has no answer.
    run: Callable[[Problem, Answer | None], Iterator[Answer | Pause]]
    # Whether it is the method for any problem, and so worth a longer wait after others have failed.
    general: bool = False
    # Whether it keeps the cores busy itself, so that waiting BLAS threads would only be in its way.
    own_threads: bool = False
    # Whether it runs only when nothing else can help, and then however long it takes.
    last_resort: bool = False
    # Whether it does in one run what a general method would do in the same way, but piecemeal or on a guess.
    preferred: bool = False
    # Whether it misses only by the conditioning of the problem, so that no other method is tried after its answer.
    conclusive: bool = False


def worst_report(infos: Sequence[Info]) -> Info:
    return max(infos, key=lambda info: (bool(info.message), info.error_estimate or 0.0))


def affordable_seconds(first: float) -> float:
    return max(EFFORT * first, EFFORT_SECONDS)


def in_units(log_value: float, log_unit: float) -> float:
    """Return exp(log_value - log_unit), capped short of overflow."""
    return math.exp(min(log_value - log_unit, LOG_HUGE - 10))


def goal(problem: Problem, size: float, log_unit: float) -> float:
    """Return the error that the tolerance allows a value of this size."""
    rtol, atol = problem.options.rtol, problem.options.atol
    return rtol * size + (in_units(math.log(atol), log_unit) if atol else 0.0)


def relative(error: float, size: float) -> float:
    return error / (size - error) if error < size else np.inf if error else 0.0


def judged(info: Info, estimate: float, message: str) -> Info:
    return changed(info, converged=not message, error_estimate=float(estimate), message=str(message))


def overflow(problem: Problem, log_size: float) -> SpectrumError:
    way_out = "scale A or the directions"
    if problem.f.rate is not None:
        way_out = f"pass A - s I with s = {log_size / problem.f.rate:.6g}, whose derivative is this one times exp(-t s)"
        way_out += ", and keep that shift aside"
    return SpectrumError(f"the result would overflow: its norm is about 1e{log_size / np.log(10):.0f}; {way_out}")
