"""The driver: it joins spectrum, rule and solver, and owns the error control."""

import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from . import integrals, quadrature, spectrum
from .arrays import EPS, LOG_HUGE, log
from .errors import SolverError, SpectrumError
from .functions import Function
from .info import Info
from .integrals import FactoredIntegral, Integral, Problem, Tally, finish, pattern, taylor
from .options import Options
from .quadrature import Family, Rule, Target
from .quadrature.rule import thinned
from .rounds import SHARE, Judge, Obstacle, Verdict, finer, relative, rounds
from .search import best_contour

# The first rule aims this far, in the logarithm, below the tolerance: a third round costs more.
AIM = 4.0
# The share of the tolerance that solves and running compression aim for, and the final compression takes.
SOLVER_SHARE, COMPRESSION_SHARE = 0.03, 0.3
# With a fixed rule nothing else may add to its error.
FIXED_RULE_TOLERANCE = 1e-14
# Terms this much larger than their sum are worth a search for another contour, if that gains this much.
CANCELLATION, WORTHWHILE = 1e5, 10.0
# Rules that differ by this share of their terms have met a resolvent far larger than the spectrum suggests.
SURPRISE = 1e-3
# Solves that cannot give the terms two digits cannot compare contours either.
SCOUT_ACCURACY = 1e-30
MAX_TIGHTENINGS = 6
# Further nodes, or another solver, may take this many times the first try, or this many seconds.
EFFORT, EFFORT_SECONDS = 10.0, 5.0
# A rule with more nodes than this is started only if it is predicted to end within the hour.
MANY_NODES, HOPELESS_SECONDS, TOKEN_NODES = 2000, 3600.0, 64
# Rules that the error control can restart before it gives up.
MAX_STARTS = 16
OUTLINE_POINTS = 400


@dataclass(frozen=True)
class _Candidate:
    """An answer that is not yet compressed."""

    log_error: float
    finish: Callable[[], tuple[Any, Info]]
    converged: bool


class Driver:
    """Computes one derivative; `progress(done, total)` hears of the nodes."""

    def __init__(
        self,
        problem: Problem,
        f: Function,
        options: Options,
        progress: Callable[[int, int], None],
        integral: Integral | None = None,
    ) -> None:
        self.problem, self.f, self.options = problem, f, options
        self.progress, self.done, self.planned = progress, 0, 0
        self.integral = integral or integrals.choose(problem)
        self.history: list[tuple[int, float]] = []
        self.best: _Candidate | None = None
        self.failed: set[str] = set()
        self.fixed = options.nodes is not None
        self.rtol = min(options.rtol, FIXED_RULE_TOLERANCE) if self.fixed else max(options.rtol, EPS)
        self.accuracy = self.first_accuracy = max(SOLVER_SHARE * self.rtol, EPS)
        self.inexactness: list[float] = []
        self.first_seconds = 0.0
        self.last_obstacle = Obstacle.NODES
        self.searched = self.sharpened = self.expanded = self.checked_zero = False
        started = time.perf_counter()
        self.enclosure = spectrum.enclose(problem.workspace, f, options.spectrum)
        self.spectrum_seconds = time.perf_counter() - started
        self.family = self._fit()

    def _fit(self) -> Family:
        digits = -np.log(self.rtol) if self.options.nodes is None else min(0.9 * self.options.nodes, 30.0)
        return quadrature.choose(self.options.rule, Target(self.f, self.enclosure, self.problem.order, digits))

    def _advance(self, nodes: int) -> None:
        self.done += nodes
        self.planned = max(self.planned, self.done)
        self.progress(self.done, self.planned)

    def _open(self, rules: Sequence[Rule], accuracy: float) -> Tally | None:
        if not all(np.isfinite(rule.weights).all() for rule in rules):
            raise SpectrumError(f"{self.f.label} overflows near the spectrum of A; scale A so that it stays finite")
        folded = [rule.folded() if self.problem.real else rule for rule in rules]
        return self.integral.open(folded, self.enclosure, accuracy, self.failed)

    def _first_rules(self, hopeless: bool = False) -> list[Rule]:
        family = self.family
        if self.options.nodes is not None or family.exact:
            return [family.rule(self.options.nodes or 1)]
        m = int(min(family.count(AIM - np.log(self.rtol)), 1e9)) + 1
        m = TOKEN_NODES if hopeless or m > 2 * family.most else min(m, int(family.most / 1.3))
        rule = family.rule(m)
        return [rule, family.rule(finer(len(rule.nodes)))]

    def _start(self) -> tuple[Tally, Iterator[Verdict]] | None:
        """Begin anew with the present contour, accuracy and solvers."""
        rules = self._first_rules()
        tally = self._open(rules, self.accuracy)
        if tally is None:
            return None
        count = sum(len(rule.nodes) for rule in rules)
        seconds = tally.choice.seconds + count * self.integral.work * 1e-10
        self.first_seconds = self.first_seconds or seconds
        affordable = max(EFFORT * self.first_seconds, EFFORT_SECONDS)
        if self.best is not None and seconds > 3 * affordable:
            return None
        most = int(min(self.family.most, count * max(affordable / seconds, 2.0)))
        if not self.fixed and count > MANY_NODES and seconds > HOPELESS_SECONDS:
            rules, most = self._first_rules(hopeless=True), 0
        self.planned = self.done + sum(len((rule.folded() if self.problem.real else rule).nodes) for rule in rules)
        self._advance(0)
        judge = Judge(self.f, self.enclosure, self.problem.order, self.options.rtol, self.options.atol, self.fixed)
        return tally, rounds(tally, self.family, rules, judge, most, self.problem.real, self._advance)

    def _info(self, **facts: Any) -> Info:
        outline = tuple(thinned(self.enclosure.outline, OUTLINE_POINTS).tolist())
        return Info(function=self.f.label, order=self.problem.order, enclosure=outline, **facts)

    def _offer(self, candidate: _Candidate) -> None:
        if self.best is None or candidate.converged or candidate.log_error < self.best.log_error:
            self.best = candidate

    def _record(self, tally: Tally, verdict: Verdict) -> None:
        self.history.append((verdict.nodes, verdict.relative_error))
        self.last_obstacle = verdict.obstacle
        choice, total, name, doubt = tally.choice, verdict.total, self.family.name, self.enclosure.doubt
        base = self._info(solver=choice.name, solver_reason=choice.reason, rule=name, nodes=verdict.nodes)

        def complete() -> tuple[Any, Info]:
            obstacle = self.last_obstacle if verdict.obstacle is Obstacle.NODES else verdict.obstacle
            size = verdict.size
            nodes = total.rule.nodes
            nodes = np.append(nodes, nodes[nodes.imag > 0].conj()) if self.problem.real else nodes
            info = replace(base, contour=tuple(thinned(nodes, OUTLINE_POINTS).tolist()))
            if log(size) + total.log_scale > LOG_HUGE and (verdict.error < size or self.fixed):
                raise self._overflow(float(log(size) + total.log_scale))
            if obstacle is Obstacle.RANGE or log(size) + total.log_scale > LOG_HUGE:
                return finish.zero(self.problem), _judged(info, np.inf, Obstacle.RANGE.value)
            allowed = self.rtol * size if self.fixed else COMPRESSION_SHARE * verdict.goal
            value, cut = tally.answer(total.core, total.log_scale, max(allowed, EPS * size))
            # Subnormal numbers have fewer digits.
            underflow = min(size, float(np.exp(min(np.log(1e-322) - total.log_scale, 700))))
            if obstacle is Obstacle.NONE and underflow > (1 - SHARE - COMPRESSION_SHARE) * verdict.goal:
                obstacle = Obstacle.RANGE
            if self.fixed and obstacle is not Obstacle.SOLVER:
                return value, info
            estimate = relative(verdict.error + cut + underflow + EPS * size * (1 + abs(total.log_scale)), size)
            return value, _judged(info, estimate, obstacle.value or doubt)

        self._offer(_Candidate(verdict.log_error, complete, verdict.obstacle is Obstacle.NONE))

    def _overflow(self, log_size: float) -> SpectrumError:
        way_out = "scale A or the directions"
        if self.f.rate is not None:
            way_out = (
                f"pass A - s I with s = {log_size / self.f.rate:.6g}, whose derivative is this one times exp(-t s), "
                "and keep that shift aside"
            )
        return SpectrumError(f"the result would overflow: its norm is about 1e{log_size / np.log(10):.0f}; {way_out}")

    def _is_zero(self, verdict: Verdict) -> bool:
        if self.checked_zero or verdict.bound < verdict.size / 100:
            return False
        self.checked_zero = True
        return pattern.is_zero(self.problem)

    def _reshape(self, verdict: Verdict) -> bool:
        """Move to the contour with the smallest terms, if that is another."""
        if self.searched or verdict.total.inexact > verdict.total.mass / 100:
            return False
        self.searched = True

        def log_mass(family: Family) -> float:
            assert family.scout is not None
            rule = family.scout()
            if not np.isfinite(rule.weights).all():
                return np.inf
            try:
                tally = self._open([rule], min(self.accuracy, SCOUT_ACCURACY) if inexact else self.first_accuracy)
                total = tally and tally.weigh(rule.folded() if self.problem.real else rule)
            except (SolverError, SpectrumError):  # a contour that the solver cannot take is no candidate
                return np.inf
            return float(log(total.mass + total.inexact) + total.log_scale) if total else np.inf

        inexact = self.problem.workspace.matrix.n > 400 or self.problem.solver == "krylov"
        found = best_contour(self.family, log_mass)
        if found is None:
            return False
        total = verdict.total
        present = log_mass(self.family) if self.family.scout else log(total.mass) + total.log_scale
        slow = verdict.obstacle is Obstacle.SLOW and verdict.quadrature > 30 * verdict.rounding
        other_kind = slow and found[0].name != self.family.name
        if not other_kind and found[1] > present - np.log(WORTHWHILE if verdict.obstacle is Obstacle.NODES else 2.0):
            return False
        self.family = found[0]
        return True

    def _expand(self, verdict: Verdict) -> None:
        """Try the power series, which has no contour to cancel on."""
        automatic = self.options.rule == "auto" and isinstance(self.integral, FactoredIntegral)
        if self.expanded or not automatic or not taylor.applies(self.problem, self.f):
            return
        self.expanded = True
        log_guess = float(log(verdict.size + verdict.bound) + verdict.total.log_scale)
        found = taylor.series(self.problem, self.integral.layout, self.f, self.rtol, log_guess)  # type: ignore[attr-defined]
        if found is None:
            return
        error = found.error + min(found.size, float(np.exp(min(np.log(1e-322) - found.log_scale, 700))))
        met = error <= self.options.rtol * found.size + np.exp(min(log(self.options.atol) - found.log_scale, 700))
        estimate = relative(error, found.size) if error else 0.0
        reason = "the terms on every contour cancel; the power series in the Krylov basis does not"
        info = self._info(solver="krylov", solver_reason=reason, rule="taylor", nodes=found.terms)
        self.history.append((found.terms, estimate))
        answer = found.value, _judged(info, estimate, "" if met else Obstacle.ROUNDING.value)
        self._offer(_Candidate(float(log(error) + found.log_scale), lambda: answer, bool(met)))

    def _sharpen(self) -> bool:
        """Enclose the spectrum more tightly, and only the part of it that the directions reach."""
        workspace = self.problem.workspace
        if self.sharpened or self.options.spectrum is not None or self.f.pole_order:
            return False
        self.sharpened = True
        if workspace.matrix.has_entries and len(rows := pattern.rows_in_play(self.problem)) < workspace.matrix.n:
            workspace = workspace.restricted(rows)
        before, sharp = self.enclosure, spectrum.enclose(workspace, self.f, sharp=True)
        if sharp.points.shape == before.points.shape and np.allclose(sharp.points, before.points, 1e-6, 0):
            return False
        self.enclosure = sharp
        self.family, self.searched = self._fit(), False
        return True

    def _tighten(self, tally: Tally, verdict: Verdict) -> bool:
        """Ask more of the solves, or of another solver."""
        total = verdict.total
        if verdict.obstacle is Obstacle.ROUNDING:  # refinement mends solves that lost digits to scaling
            refine = (
                self.accuracy >= EPS and tally.choice.backend is not None and verdict.rounding > 100 * EPS * total.mass
            )
            self.accuracy = EPS / 2 if refine else self.accuracy
            return refine
        blind = not total.inexact < total.mass
        self.inexactness.append(total.inexact / total.mass if total.mass else np.inf)
        helped = len(self.inexactness) < 2 or blind or self.inexactness[-1] < self.inexactness[-2] / 4
        if helped and len(self.inexactness) <= MAX_TIGHTENINGS and self.accuracy > 1e-290:
            shortfall = verdict.goal / total.inexact / 30
            self.accuracy = self.accuracy * shortfall if total.inexact < verdict.size else max(self.accuracy**2, 1e-300)
            self.searched = self.searched and not blind
            return True
        if tally.choice.backend is not None:
            return False
        self.failed.add(tally.choice.method)
        self.accuracy, self.inexactness = max(self.accuracy, min(self.first_accuracy, verdict.goal / total.mass)), []
        return True

    def _follow(self, tally: Tally, verdicts: Iterator[Verdict]) -> bool:
        """Run the rounds of one start; return whether to start again."""
        for verdict in verdicts:
            self._record(tally, verdict)
            obstacle = verdict.obstacle
            if obstacle is Obstacle.NONE:
                return False
            if self._is_zero(verdict):
                answer = exact_zero(self.problem, self.f, "no path in A links the directions", self.fixed)
                self._offer(_Candidate(-np.inf, lambda answer=answer: answer, True))  # type: ignore[misc]
                return False
            if self.fixed:
                return obstacle is Obstacle.SOLVER and self._tighten(tally, verdict)
            stuck = obstacle in (Obstacle.SLOW, Obstacle.ROUNDING, Obstacle.RANGE)
            cancels = verdict.total.mass > CANCELLATION * verdict.size or verdict.rounding > SHARE * verdict.goal
            surprised = verdict.quadrature > SURPRISE * verdict.total.mass
            if (stuck or cancels or surprised) and self._reshape(verdict):
                self.inexactness = []
                return True
            doomed = max(verdict.rounding, 10 * EPS * verdict.total.mass) > SHARE * verdict.goal
            if stuck or doomed or (obstacle is Obstacle.SOLVER and cancels):
                self._expand(verdict)
                if self.best is not None and self.best.converged:
                    return False
                if self._sharpen():
                    self.inexactness = []
                    return True
            if obstacle is not Obstacle.NODES:
                return obstacle in (Obstacle.SOLVER, Obstacle.ROUNDING) and self._tighten(tally, verdict)
        return False

    def run(self) -> tuple[Any, Info]:
        for _ in range(MAX_STARTS):
            started = self._start()
            try:
                if started is None or not self._follow(*started):
                    break
            except SolverError:
                if self.best is not None:
                    break
                if self.problem.solver not in ("auto", "krylov"):
                    raise
                self.failed.add(started[0].choice.method)  # type: ignore[index]
        if self.best is None:
            raise SolverError("no solver could solve the shifted systems of A within memory; see the solvers' manual")
        value, info = self.best.finish()
        return value, replace(info, history=tuple(self.history), timings={"spectrum": self.spectrum_seconds})


def _judged(info: Info, estimate: float, message: str) -> Info:
    return replace(info, converged=not message, error_estimate=float(estimate), message=message)


def exact_zero(problem: Problem, f: Function, reason: str, fixed: bool) -> tuple[Any, Info]:
    info = Info(
        function=f.label, order=problem.order, solver="none", solver_reason=f"zero by structure: {reason}", rule="none"
    )
    return finish.zero(problem), info if fixed else _judged(info, 0.0, "")
