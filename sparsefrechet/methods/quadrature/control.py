"""The error control round the algorithm: sum ever finer rules; if that cannot help, change the contour or solver."""

from collections.abc import Generator, Iterator
from dataclasses import replace

import numpy as np

from ...errors import SolverError, SpectrumError, TooLargeError
from ...problem import Problem
from ...problem.enclosure import Enclosure
from ..contract import Answer, Obstacle, Pause, affordable_seconds
from . import forms, remedies
from .answer import answer_of
from .estimate import compared, finer, rounds, summed
from .forms.contract import Integrand
from .remedies import Setting
from .rules import Family, Rule

# The first rule is sized for exp(-AIM) times the tolerance, since a few more nodes cost less than a third rule.
AIM = 4.0
# A rule with more nodes than this is started only if it is predicted to end within the hour; otherwise a
# token rule gives an answer to flag.
MANY_NODES, HOPELESS_SECONDS, TOKEN_NODES = 2000, 3600.0, 64
MAX_SETTINGS = 16
SECONDS_PER_MULTIPLICATION = 1e-10


def _first_rules(problem: Problem, family: Family, hopeless: bool = False) -> list[Rule]:
    if problem.options.nodes is not None or family.exact:
        return [family.rule(problem.options.nodes or 1)]
    m = int(min(family.count(AIM - np.log(remedies.aim(problem))), 1e9)) + 1
    rule = family.rule(TOKEN_NODES if hopeless or m > 2 * family.most else min(m, int(family.most / 1.3)))
    return [rule, family.rule(finer(len(rule.nodes)))]


def _refine(
    integrand: Integrand, setting: Setting, rules: list[Rule], cause: str
) -> Generator[Answer | Pause, None, Setting | None]:
    """Yield an answer for each finer rule; return the setting to start again with, or None to give up."""
    problem, count = integrand.problem, sum(len(rule.nodes) for rule in rules)
    seconds = integrand.choice.seconds + count * integrand.form.work * SECONDS_PER_MULTIPLICATION
    most = int(min(setting.family.most, count * affordable_seconds(seconds) / seconds))
    yield Pause(seconds, cause)
    if len(rules) > 1 and count > MANY_NODES and seconds > HOPELESS_SECONDS:
        rules, most = _first_rules(problem, setting.family, hopeless=True), 0
    for estimate in rounds(integrand, setting.family, rules, most):
        yield answer_of(integrand, estimate, setting.family.name)
        for remedy in remedies.suited(problem, setting, estimate):
            yield Pause(max(seconds, remedy.least_seconds))
            setting = replace(setting, tried=setting.tried | {remedy})
            if changed := remedy.apply(integrand, setting, estimate):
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
    advice = "free some memory, or scale A" if problem.matrix.has_entries else "pass the entries of A"
    return kind(f"no solver can solve the shifted systems of A: {causes}; {advice}")


def controlled(problem: Problem, enclosure: Enclosure) -> Iterator[Answer | Pause]:
    """Yield ever better answers, for as long as the caller asks and a remedy is left."""
    form, setting = forms.choose(problem), remedies.first_setting(problem, enclosure)
    failures: list[Exception] = []
    cause = ""
    for _ in range(MAX_SETTINGS):
        rules, integrand = _first_rules(problem, setting.family), None
        if not all(np.isfinite(rule.weights).all() for rule in rules):
            raise SpectrumError(f"{problem.f.label} overflows near the spectrum of A; scale A so that it stays finite")
        try:
            if (integrand := form.integrand(rules, setting.enclosure, setting.accuracy, setting.failed)) is None:
                break
            if (changed := (yield from _refine(integrand, setting, rules, cause))) is None:
                return
            setting, cause = changed, ""
        except (SolverError, TooLargeError, MemoryError) as error:
            failures.append(error.with_traceback(None))
            named = problem.options.solver not in ("auto", "krylov")
            if integrand is None or (named and integrand.choice.backend is not None):
                break
            culprit = integrand.choice.method if named else integrand.choice.relies_on or integrand.choice.method
            setting, cause = replace(setting, failed=setting.failed | {culprit}), f"{culprit}: {error}"
    else:  # the remedies are used up, and the best answer so far stands
        return
    if failures or not setting.failed:
        raise _refusal(problem, failures)


def at_all_times(problem: Problem, enclosure: Enclosure) -> Iterator[Answer | Pause]:
    """Sum the first rules of all times together, so that they share one basis. There is no second round."""
    assert problem.times is not None
    parts = [problem.at(time) for time in problem.times.tolist()]
    settings = [remedies.first_setting(part, enclosure) for part in parts]
    pairs = [_first_rules(part, setting.family) for part, setting in zip(parts, settings, strict=True)]
    rules = [rule for pair in pairs for rule in pair]
    if any(setting.enclosure is not enclosure for setting in settings) or not all(
        np.isfinite(rule.weights).all() for rule in rules
    ):
        return
    if (integrand := forms.choose(parts[-1]).integrand(rules, enclosure, settings[-1].accuracy)) is None:
        return
    yield Pause(integrand.choice.seconds)
    if integrand.choice.seconds < HOPELESS_SECONDS:
        sums, families = summed(integrand, rules), [setting.family for setting in settings]
        estimates = (compared(integrand, families[i], pair, sums[2 * i : 2 * i + 2]) for i, pair in enumerate(pairs))
        yield Answer.joined([answer_of(integrand, estimate, families[-1].name) for estimate in estimates])
