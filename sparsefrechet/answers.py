"""The best answer so far, and the report that goes with it."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .arrays import EPS, LOG_HUGE, LOG_SMALLEST, log
from .enclosure import Enclosure
from .errors import SpectrumError
from .functions import Function
from .info import Info
from .integrals import Problem, Tally, finish
from .integrals.taylor import Series
from .options import Options
from .quadrature.rule import thinned
from .rounds import SHARE, Obstacle, Verdict, in_units, relative

# The final compression takes this share of the tolerance, and at most this share of what the rest has left.
COMPRESSION_SHARE, LEFTOVER_SHARE = 0.3, 0.6
# With a fixed rule nothing else may add to its error.
FIXED_RULE_TOLERANCE = 1e-14
OUTLINE_POINTS = 400

Answer = tuple[Any, Info]


@dataclass(frozen=True)
class _Candidate:
    log_error: float
    converged: bool
    # Compresses the answer, which only the winner needs.
    finish: Callable[["Answers"], Answer]


def _judged(info: Info, estimate: float, message: str) -> Info:
    return replace(info, converged=not message, error_estimate=float(estimate), message=message)


def _points(points: np.ndarray) -> tuple[complex, ...]:
    return tuple(thinned(points, OUTLINE_POINTS).tolist())


def exact_zero(problem: Problem, f: Function, reason: str, fixed: bool) -> Answer:
    info = Info(
        function=f.label, order=problem.order, solver="none", solver_reason=f"zero by structure: {reason}", rule="none"
    )
    return finish.zero(problem), info if fixed else _judged(info, 0.0, "")


class Answers:
    def __init__(self, problem: Problem, f: Function, options: Options) -> None:
        self.problem, self.f, self.options = problem, f, options
        self.fixed = options.nodes is not None
        self.history: list[tuple[int, float]] = []
        # What stopped the latest try; it explains a failure better than what stopped the best one.
        self.obstacle = Obstacle.NODES
        self.best: _Candidate | None = None

    def _offer(self, log_error: float, converged: bool, finish: Callable[["Answers"], Answer]) -> None:
        log_error = np.inf if np.isnan(log_error) else log_error
        if self.best is None or converged or log_error < self.best.log_error:
            self.best = _Candidate(log_error, converged, finish)

    def _info(self, enclosure: Enclosure, **facts: Any) -> Info:
        return Info(function=self.f.label, order=self.problem.order, enclosure=_points(enclosure.outline), **facts)

    def add_sum(self, tally: Tally, verdict: Verdict, rule: str, enclosure: Enclosure) -> None:
        self.history.append((verdict.nodes, float(verdict.relative_error)))
        self.obstacle = verdict.obstacle
        converged = verdict.obstacle is Obstacle.NONE
        self._offer(verdict.log_error, converged, lambda answers: answers._of_sum(tally, verdict, rule, enclosure))

    def add_zero(self, reason: str) -> None:
        self._offer(-np.inf, True, lambda answers: exact_zero(answers.problem, answers.f, reason, answers.fixed))

    def add_series(self, series: Series, enclosure: Enclosure) -> bool:
        """Return whether the series met the tolerance."""
        error = series.error + min(series.size, in_units(LOG_SMALLEST, series.log_scale))
        met = bool(error <= self.options.rtol * series.size + in_units(log(self.options.atol), series.log_scale))
        estimate = float(relative(error, series.size)) if error else 0.0
        reason = "the terms on a contour cancel; those of the power series do not"
        info = self._info(enclosure, solver="krylov", solver_reason=reason, rule="taylor", nodes=series.terms)
        info = _judged(info, estimate, "" if met else Obstacle.ROUNDING.value)
        self.history.append((series.terms, estimate))
        self._offer(float(log(error) + series.log_scale), met, lambda answers: (series.value, info))
        return met

    def _overflow(self, log_size: float) -> SpectrumError:
        way_out = "scale A or the directions"
        if self.f.rate is not None:
            way_out = (
                f"pass A - s I with s = {log_size / self.f.rate:.6g}, whose derivative is this one times exp(-t s), "
                "and keep that shift aside"
            )
        return SpectrumError(f"the result would overflow: its norm is about 1e{log_size / np.log(10):.0f}; {way_out}")

    def _compression(self, verdict: Verdict) -> float:
        if self.fixed:
            return FIXED_RULE_TOLERANCE * verdict.size
        left_over = verdict.goal - verdict.bound if verdict.obstacle is Obstacle.NONE else verdict.goal
        return max(min(COMPRESSION_SHARE * verdict.goal, LEFTOVER_SHARE * left_over), EPS * verdict.size)

    def _of_sum(self, tally: Tally, verdict: Verdict, rule: str, enclosure: Enclosure) -> Answer:
        total, size, choice = verdict.total, verdict.size, tally.choice
        obstacle = verdict.obstacle if verdict.obstacle is Obstacle.NONE else self.obstacle
        nodes = total.rule.nodes
        contour = _points(np.append(nodes, nodes[nodes.imag > 0].conj()) if self.problem.real else nodes)
        info = self._info(
            enclosure, solver=choice.name, solver_reason=choice.reason, rule=rule, nodes=verdict.nodes, contour=contour
        )
        log_size = float(log(size) + total.log_scale)
        if log_size > LOG_HUGE and (verdict.error < size or self.fixed):
            raise self._overflow(log_size)
        if verdict.obstacle is Obstacle.RANGE or log_size > LOG_HUGE:
            return finish.zero(self.problem), _judged(info, np.inf, Obstacle.RANGE.value)
        value, cut = tally.answer(total.core, total.log_scale, self._compression(verdict))
        underflow = min(size, in_units(LOG_SMALLEST, total.log_scale))  # subnormal numbers have fewer digits
        if obstacle is Obstacle.NONE and underflow > (1 - SHARE) * (1 - LEFTOVER_SHARE) * verdict.goal:
            obstacle = Obstacle.RANGE
        if self.fixed and obstacle is not Obstacle.SOLVER:
            return value, info
        scaling = EPS * size * (1 + abs(total.log_scale))
        return value, _judged(
            info, relative(verdict.error + cut + underflow + scaling, size), obstacle.value or enclosure.doubt
        )

    def finish(self) -> Answer | None:
        if self.best is None:
            return None
        value, info = self.best.finish(self)
        return value, replace(info, history=tuple(self.history))
