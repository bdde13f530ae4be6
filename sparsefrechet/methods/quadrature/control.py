"""The error control round the algorithm: sum ever finer rules; if that cannot help, change the contour or solver."""

from collections.abc import Generator, Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from ...errors import SolverError, SpectrumError, TooLargeError
from ...info import Info
from ...lowrank import LowRankMatrix
from ...operators.enclosure import Enclosure
from ...problem import Problem
from ...problem.questions import Value
from ...solvers import fill
from ...spectrum import SupportRequest, claims
from ...support import rates
from ...support.arrays import EPS, LOG_HUGE, LOG_SMALLEST, log
from ..contract import Answer, Obstacle, Pause, affordable_seconds, in_units, judged, overflow, relative
from ..rules import Family, Rule
from ..rules.rule import finer, thinned
from . import forms, remedies
from .estimate import SHARE, Estimate, compared, rounds, summed
from .forms.contract import Integrand, integrand_of
from .remedies import FIXED_RULE_TOLERANCE, Configuration

# The first rule is sized for exp(-AIM) times the tolerance, since a few more nodes cost less than a third rule.
AIM = 4.0
# A rule with more nodes than this is started only if it is predicted to end within the hour; otherwise a
# rule of TOKEN_NODES nodes gives an answer, which comes with a warning.
MANY_NODES, HOPELESS_SECONDS, TOKEN_NODES = 2000, 3600.0, 64
MAX_CONFIGURATIONS = 16
# The final compression may use the first share of the tolerance, or the second of its unused part if that is less.
COMPRESSION_SHARE, LEFTOVER_SHARE = 0.3, 0.6
OUTLINE_POINTS = 400


def _finished(integrand: Integrand, estimate: Estimate, info: Info) -> tuple[Value, Info]:
    problem, enclosure, total, size = integrand.problem, integrand.enclosure, estimate.total, estimate.size
    fixed, nodes = problem.options.nodes is not None, total.rule.nodes
    nodes = np.append(nodes, nodes[nodes.imag > 0].conj()) if problem.real else nodes
    contour, outline = (tuple(thinned(points, OUTLINE_POINTS).tolist()) for points in (nodes, enclosure.outline))
    info, log_size = replace(info, contour=contour, enclosure=outline), float(log(size) + total.log_scale)
    if log_size > LOG_HUGE and (estimate.error < size or fixed):
        raise overflow(problem, log_size)
    if estimate.obstacle is Obstacle.RANGE or log_size > LOG_HUGE:
        return problem.zero(), judged(info, np.inf, Obstacle.RANGE)
    left_over = estimate.goal - estimate.bound if estimate.obstacle is Obstacle.NONE else estimate.goal
    allowed = max(min(COMPRESSION_SHARE * estimate.goal, LEFTOVER_SHARE * left_over), EPS * size)
    value, cut = integrand.result(total, FIXED_RULE_TOLERANCE * size if fixed else allowed)
    if problem.options.spectrum is not None and not SupportRequest.of(problem.f).pole and problem.question.plain:
        seen = value.svd()[0] if isinstance(value, LowRankMatrix) else np.asarray(value)
        claims.check_on(problem.operator, enclosure, SupportRequest.of(problem.f), seen)
    if fixed and not info.message:
        return value, replace(info, converged=None, error_estimate=None)
    underflow = min(size, in_units(LOG_SMALLEST, total.log_scale))  # subnormal numbers have fewer digits
    lost = underflow > (1 - SHARE) * (1 - LEFTOVER_SHARE) * estimate.goal
    error = estimate.error + cut + underflow + EPS * size * (1 + abs(total.log_scale))
    return value, judged(info, relative(error, size), info.message or (Obstacle.RANGE if lost else ""))


def _answer(integrand: Integrand, estimate: Estimate, rule: str) -> Answer:
    choice, total, obstacle = integrand.choice, estimate.total, estimate.obstacle
    if integrand.problem.options.nodes is None:
        message = obstacle or integrand.enclosure.doubt
    else:  # the caller has taken charge of the rule, but not of the solves
        message = obstacle if obstacle in (Obstacle.SOLVER, Obstacle.RANGE) else ""
    info = Info(solver=choice.name, solver_reason=choice.reason, rule=rule, nodes=estimate.nodes)
    info = judged(info, relative(estimate.error, estimate.size), message)
    errors = {"quadrature": estimate.quadrature, "rounding": estimate.rounding, "solves": total.inexact}
    errors |= {"range": np.inf} if obstacle is Obstacle.RANGE else {}
    return Answer(estimate.size, errors, total.log_scale, info, partial(_finished, integrand, estimate, info))


def _first_rules(problem: Problem, family: Family, hopeless: bool = False) -> list[Rule]:
    if problem.options.nodes is not None or family.exact:
        return [family.rule(problem.options.nodes or 1)]
    m = int(min(family.count(AIM - np.log(remedies.aim(problem))), 1e9)) + 1
    rule = family.rule(TOKEN_NODES if hopeless or m > 2 * family.most else min(m, int(family.most / 1.3)))
    return [rule, family.rule(finer(len(rule.nodes)))]


def _finite(rules: list[Rule]) -> bool:
    return all(np.isfinite(rule.weights).all() for rule in rules)


def _refine(
    integrand: Integrand, config: Configuration, rules: list[Rule], cause: str
) -> Generator[Answer | Pause, None, Configuration | None]:
    """Yield an answer for each finer rule; return the configuration to start again with, or None to give up."""
    problem, count = integrand.problem, sum(len(rule.nodes) for rule in rules)
    seconds = integrand.choice.seconds + count * integrand.form.work * rates.LOOP / 2
    most = int(min(config.family.most, count * affordable_seconds(seconds) / seconds))
    yield Pause(seconds, cause)
    if len(rules) > 1 and count > MANY_NODES and seconds > HOPELESS_SECONDS:
        rules, most = _first_rules(problem, config.family, hopeless=True), 0
    for estimate in rounds(integrand, config.family, rules, most):
        yield _answer(integrand, estimate, config.family.name)
        for remedy in remedies.suited(problem, config, estimate):
            yield Pause(max(seconds, remedies.LEAST_SECONDS.get(remedy, 0.0)))
            config = replace(config, tried=config.tried | {remedy})
            if changed := remedy(integrand, config, estimate):
                return changed
        if estimate.obstacle is not Obstacle.NODES:
            break
        yield Pause(seconds)
    return None


def _refusal(problem: Problem, failures: list[Exception]) -> Exception:
    """Return the error for a problem that no solver could serve, with advice that is open to this caller."""
    causes = "; ".join(dict.fromkeys(str(each) or "out of memory" for each in failures)) or "none fits in memory"
    kind = TooLargeError if failures and isinstance(failures[-1], TooLargeError | MemoryError) else SolverError
    if problem.options.solver != "auto":
        return kind(f"{causes}; use solver='auto'")
    advice = "free some memory, or scale A" if problem.operator.system.has_entries else "pass the entries of A"
    return kind(f"no solver can solve the shifted systems of A: {causes}; {advice}")


def controlled(problem: Problem, enclosure: Enclosure) -> Iterator[Answer | Pause]:
    """Yield ever better answers, for as long as the caller asks and a remedy is left."""
    form, config = forms.choose(problem), remedies.first_configuration(problem, enclosure)
    failures: list[Exception] = []
    cause = ""
    for _ in range(MAX_CONFIGURATIONS):
        rules, integrand = _first_rules(problem, config.family), None
        if not _finite(rules):
            raise SpectrumError(f"{problem.f.label} overflows near the spectrum of A; scale A so that it stays finite")
        try:
            if (integrand := integrand_of(form, rules, config.enclosure, config.accuracy, config.failed)) is None:
                break
            if (
                counting := fill.WORTHWHILE * (fill.counting_seconds(problem.operator) or np.inf)
            ) < integrand.choice.seconds:
                yield Pause(counting)
                fill.count(problem.operator)
                integrand = integrand_of(form, rules, config.enclosure, config.accuracy, config.failed) or integrand
            if (changed := (yield from _refine(integrand, config, rules, cause))) is None:
                return
            config, cause = changed, ""
        except (SolverError, TooLargeError, MemoryError) as error:
            failures.append(error.with_traceback(None))
            named = problem.options.solver not in ("auto", "krylov")
            if integrand is None or (named and integrand.choice.backend is not None):
                break
            culprit = integrand.choice.method if named else integrand.choice.relies_on or integrand.choice.method
            config, cause = replace(config, failed=config.failed | {culprit}), f"{culprit}: {error}"
    else:  # the remedies are used up, and the best answer so far stands
        return
    if failures or not config.failed:
        raise _refusal(problem, failures)


def at_all_times(problem: Problem, enclosure: Enclosure) -> Iterator[Answer | Pause]:
    """Sum the first rules of all times together, so that they share one basis. There is no second round."""
    parts = problem.at_each_time()
    configs = [remedies.first_configuration(part, enclosure) for part in parts]
    pairs = [_first_rules(part, config.family) for part, config in zip(parts, configs, strict=True)]
    rules = [rule for pair in pairs for rule in pair]
    if any(config.enclosure is not enclosure for config in configs) or not _finite(rules):
        return
    if (integrand := integrand_of(forms.choose(parts[-1]), rules, enclosure, configs[-1].accuracy)) is None:
        return
    yield Pause(integrand.choice.seconds)
    if integrand.choice.seconds < HOPELESS_SECONDS:
        sums, families = summed(integrand, rules), [config.family for config in configs]
        estimates = (compared(integrand, families[i], pair, sums[2 * i : 2 * i + 2]) for i, pair in enumerate(pairs))
        yield Answer.joined([_answer(integrand, estimate, families[-1].name) for estimate in estimates])
