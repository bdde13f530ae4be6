"""The driver: it joins spectrum, rule and solver, and owns the error control."""

import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from enum import Enum, auto

import numpy as np

from . import integrals, quadrature, spectrum
from .answers import FIXED_RULE_TOLERANCE, Answer, Answers
from .arrays import EPS, LOG_SMALLEST, log
from .enclosure import Enclosure
from .errors import SolverError, SpectrumError, TooLargeError
from .functions import Function
from .integrals import FactoredIntegral, Integral, Problem, Tally, pattern, taylor
from .options import Options
from .quadrature import Family, Rule, Target
from .rounds import FAR_OFF, SHARE, Judge, Obstacle, Verdict, finer, rounds
from .search import best_contour
from .solvers.choice import SMALL

# The first rule aims this far, in the logarithm, below the tolerance: a third round costs more.
AIM = 4.0
# The share of the tolerance that the solves and the running compression aim for.
SOLVER_SHARE = 0.03
# Terms this much larger than their sum are worth a search for another contour, if that gains this much.
CANCELLATION, WORTHWHILE = 1e5, 10.0
# Solves that cannot give the terms two digits cannot compare contours either.
SCOUT_ACCURACY = 1e-30
MAX_TIGHTENINGS = 6
# Multiplications that the power series may take: before a search for a contour, and as the last resort.
QUICK_SERIES_WORK, SERIES_WORK = 6e8, 3e10
# Further nodes, or another solver, may take this many times the first try, or this many seconds.
EFFORT, EFFORT_SECONDS = 10.0, 5.0
# A rule with more nodes than this is started only if it is predicted to end within the hour.
MANY_NODES, HOPELESS_SECONDS, TOKEN_NODES = 2000, 3600.0, 64
# Rules that the error control can restart before it gives up.
MAX_STARTS = 16


class _Next(Enum):
    STOP = auto()
    MORE_NODES = auto()
    RESTART = auto()


class Driver:
    """Computes one derivative; `progress(done, total)` hears of the nodes."""

    def __init__(
        self,
        problem: Problem,
        f: Function,
        options: Options,
        progress: Callable[[int, int], None],
        integral: Integral | None = None,
        enclosure: Enclosure | None = None,
    ) -> None:
        self.problem, self.f, self.options = problem, f, options
        self.progress, self.done, self.planned = progress, 0, 0
        self.integral = integral or integrals.choose(problem)
        self.answers = Answers(problem, f, options)
        self.failed: set[str] = set()
        self.fixed = options.nodes is not None
        self.rtol = min(options.rtol, FIXED_RULE_TOLERANCE) if self.fixed else max(options.rtol, EPS)
        self.accuracy = self.first_accuracy = max(SOLVER_SHARE * self.rtol, EPS)
        self.inexactness: list[float] = []
        self.first_seconds = 0.0
        self.expanded = self.checked_zero = False
        started = time.perf_counter()
        self.enclosure = enclosure or spectrum.enclose(problem.workspace, f, options.spectrum)
        self.searched = self.sharpened = self.on_range = self.enclosure.on_range
        self.spectrum_seconds = time.perf_counter() - started
        try:
            self.family = self._fit()
        except SpectrumError:  # a singularity of f may lie in the enclosure, yet clear of the spectrum
            if not self._sharpen():
                raise

    def _fit(self) -> Family:
        digits = -np.log(self.rtol) if self.options.nodes is None else min(0.9 * self.options.nodes, 30.0)
        return quadrature.choose(
            self.options.rule, Target(self.f, self.enclosure.resolved or self.enclosure, self.problem.order, digits)
        )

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
        if self.answers.best is not None and seconds > 3 * affordable:
            return None
        most = int(min(self.family.most, count * max(affordable / seconds, 2.0)))
        if not self.fixed and count > MANY_NODES and seconds > HOPELESS_SECONDS:
            rules, most = self._first_rules(hopeless=True), 0
        self.planned = self.done + sum(len((rule.folded() if self.problem.real else rule).nodes) for rule in rules)
        self._advance(0)
        judge = Judge(self.f, self.enclosure, self.problem.order, self.options.rtol, self.options.atol, self.fixed)
        return tally, rounds(tally, self.family, rules, judge, most, self.problem.real, self._advance)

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

        inexact = self.problem.workspace.matrix.n > SMALL or self.problem.solver == "krylov"
        found = best_contour(self.family, log_mass)
        if found is None:
            return False
        total = verdict.total
        present = log_mass(self.family) if self.family.scout else log(total.mass) + total.log_scale
        slow = verdict.obstacle is Obstacle.SLOW and verdict.quadrature > 30 * verdict.rounding
        other_kind = slow and found[0].name != self.family.name
        if not other_kind and found[1] > present - np.log(WORTHWHILE if verdict.obstacle is Obstacle.NODES else 2.0):
            return False
        self.family, self.inexactness = found[0], []
        return True

    def _expand(self, verdict: Verdict, most_work: float) -> bool:
        """Try the power series, which has no contour to cancel on."""
        if self.expanded or self.options.rule != "auto" or not isinstance(self.integral, FactoredIntegral):
            return False
        if not taylor.applies(self.problem, self.f):
            return False
        log_guess = float(log(verdict.size + verdict.bound) + verdict.total.log_scale)
        found = taylor.series(self.problem, self.integral.layout, self.f, self.rtol, log_guess, most_work)
        self.expanded = found is not None or most_work == SERIES_WORK
        if found is None:
            return False
        return self.answers.add_series(found, self.enclosure)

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
        self.family, self.searched, self.inexactness = self._fit(), False, []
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
            shortfall = SOLVER_SHARE * verdict.goal / total.inexact
            self.accuracy = self.accuracy * shortfall if total.inexact < verdict.size else max(self.accuracy**2, 1e-300)
            self.searched = self.searched and (not blind or self.on_range)
            return True
        if tally.choice.backend is not None:
            return False
        self.failed.add(tally.choice.method)
        self.accuracy, self.inexactness = (
            max(self.accuracy, min(self.first_accuracy, verdict.goal / (total.mass or np.inf))),
            [],
        )
        return True

    def _underflows(self, verdict: Verdict) -> bool:
        """Say whether the result is too small for its digits, so that no remedy can help."""
        largest = log((verdict.size + verdict.bound) * self.rtol) + verdict.total.log_scale
        return verdict.obstacle is not Obstacle.RANGE and largest < LOG_SMALLEST

    def _remedy(self, tally: Tally, verdict: Verdict) -> _Next:
        """Try the ways out of a sum that missed the tolerance, the cheapest first."""
        obstacle, total = verdict.obstacle, verdict.total
        if self._is_zero(verdict):
            self.answers.add_zero("no path in A links the directions")
            return _Next.STOP
        if self._underflows(verdict):
            self.answers.obstacle = Obstacle.RANGE
            return _Next.STOP
        if self.fixed:
            return _Next.RESTART if obstacle is Obstacle.SOLVER and self._tighten(tally, verdict) else _Next.STOP
        stuck = obstacle in (Obstacle.SLOW, Obstacle.ROUNDING, Obstacle.RANGE)
        cancels = total.mass > CANCELLATION * verdict.size or verdict.rounding > SHARE * verdict.goal
        suspect = cancels or verdict.quadrature > FAR_OFF * total.mass
        if suspect and self._expand(verdict, QUICK_SERIES_WORK):
            return _Next.STOP
        if (stuck or suspect) and self._reshape(verdict):
            return _Next.RESTART
        doomed = max(verdict.rounding, 10 * EPS * total.mass) > SHARE * verdict.goal
        if stuck or doomed or (obstacle is Obstacle.SOLVER and cancels):
            if self._expand(verdict, SERIES_WORK):
                return _Next.STOP
            if self._sharpen():
                return _Next.RESTART
        if obstacle is Obstacle.NODES:
            return _Next.MORE_NODES
        mended = obstacle in (Obstacle.SOLVER, Obstacle.ROUNDING) and self._tighten(tally, verdict)
        return _Next.RESTART if mended else _Next.STOP

    def _follow(self, tally: Tally, verdicts: Iterator[Verdict]) -> _Next:
        for verdict in verdicts:
            self.answers.add_sum(tally, verdict, self.family.name, self.enclosure)
            step = _Next.STOP if verdict.obstacle is Obstacle.NONE else self._remedy(tally, verdict)
            if step is not _Next.MORE_NODES:
                return step
        return _Next.STOP

    def _refusal(self, failures: list[Exception]) -> Exception:
        """Return the error for a call that no solver could serve, with advice that is open to this caller."""
        causes = "; ".join(dict.fromkeys(str(each) or "out of memory" for each in failures))
        if self.problem.solver != "auto":
            advice = "use solver='auto'"
        else:
            causes = f"no solver can solve the shifted systems of A: {causes or 'none fits in memory'}"
            advice = (
                "free some memory, or scale A" if self.problem.workspace.matrix.has_entries else "pass the entries of A"
            )
        too_large = failures and isinstance(failures[-1], TooLargeError | MemoryError)
        return (TooLargeError if too_large else SolverError)(f"{causes}; {advice}")

    def run(self) -> Answer:
        failures: list[Exception] = []
        for _ in range(MAX_STARTS):
            started = None
            try:
                started = self._start()
                if started is None or self._follow(*started) is _Next.STOP:
                    break
            except (SolverError, TooLargeError, MemoryError) as error:
                failures.append(error.with_traceback(None))
                if started is None or self.problem.solver not in ("auto", "krylov"):
                    break
                self.failed.add(started[0].choice.relies_on or started[0].choice.method)
        answer = self.answers.finish()
        if answer is None:
            raise self._refusal(failures)
        return answer[0], replace(answer[1], timings={"spectrum": self.spectrum_seconds})
