"""The configuration of a quadrature, and the changes to it that can rescue a sum which missed the tolerance."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from ... import spectrum
from ...errors import SolverError, SpectrumError
from ...operators.enclosure import Enclosure
from ...problem import Problem
from ...solvers.choice import SMALL
from ...support import rates
from ...support.arrays import EPS, log
from .. import rules
from ..contract import Obstacle
from ..rules import Family, Rule, Target
from .estimate import FAR_OFF, SHARE, Estimate
from .forms.contract import Integrand, integrand_of
from .sums import Sum

# The share of the tolerance that the solves and the running compression aim for.
SOLVER_SHARE = 0.03
# With `nodes=`, solves and compression go this far, so that the error is the rule's own.
FIXED_RULE_TOLERANCE = 1e-14
# Another contour is sought if the terms exceed their sum by the first factor, and taken if they shrink by the second.
CANCELLATION, WORTHWHILE = 1e5, 10.0
# Terms that exceed their sum by this much may mean that the enclosure reaches too far.
LOOSE_SUPPORT = 1e3
# To compare contours, iterative solves must give even tiny terms two correct digits.
SCOUT_ACCURACY = 1e-30
MAX_TIGHTENINGS = 6


# A remedy returns the configuration to start again with, or None if it has nothing better.
Remedy = Callable[[Integrand, "Configuration", Estimate], "Configuration | None"]
# The steps of the search for a contour, in the base-2 logarithms of its shape parameters.
STEPS = (1.0, 0.5, 0.25, 0.125)
# The search moves if the terms shrink by exp(GAIN). It stops if they change by less than exp(FLAT) within one step.
GAIN, FLAT = 0.5, 4.0
MAX_TRIALS = 60


@dataclass(frozen=True)
class Configuration:
    """All that the error control can change, and what it has learnt."""

    enclosure: Enclosure
    family: Family
    # The relative error that the solves may make, and what they did make in each try, relative to the terms.
    accuracy: float
    solver_errors: tuple[float, ...] = ()
    # The solvers that have failed, and the remedies that have been used on this contour.
    failed: frozenset[str] = frozenset()
    tried: frozenset[Remedy] = frozenset()


def aim(problem: Problem) -> float:
    options = problem.options
    return max(options.rtol, EPS) if options.nodes is None else min(options.rtol, FIXED_RULE_TOLERANCE)


def _first_accuracy(problem: Problem) -> float:
    return max(SOLVER_SHARE * aim(problem), EPS)


def _fitted(problem: Problem, enclosure: Enclosure) -> Family:
    options = problem.options
    log_tolerance = -np.log(aim(problem)) if options.nodes is None else min(0.9 * options.nodes, 30.0)
    target = Target(problem.f, enclosure.resolved or enclosure, problem.order, log_tolerance)
    family = rules.choose(options.rule, target)
    return replace(family, reshape=None) if enclosure.on_range else family


def _sharper(problem: Problem, enclosure: Enclosure) -> Enclosure | None:
    """Enclose the spectrum more tightly, and only the part of it that the question reaches."""
    operator = problem.operator
    if problem.options.spectrum is not None or problem.f.pole_order or problem.f.jumps or enclosure.on_range:
        return None
    if problem.operator.has_entries and len(rows := problem.question.rows_in_play(operator)) < problem.operator.n:
        operator = operator.restricted(rows)
    sharp = spectrum.enclose(operator, problem.f, sharp=True)
    same = sharp.points.shape == enclosure.points.shape and np.allclose(sharp.points, enclosure.points, 1e-6, 0)
    return None if same else sharp


def first_configuration(problem: Problem, enclosure: Enclosure) -> Configuration:
    try:
        return Configuration(enclosure, _fitted(problem, enclosure), _first_accuracy(problem))
    except SpectrumError:  # a singularity of f may lie in the enclosure, yet clear of the spectrum
        if (sharp := _sharper(problem, enclosure)) is None:
            raise
        return Configuration(sharp, _fitted(problem, sharp), _first_accuracy(problem), tried=frozenset([_sharpen]))


def _log_mass(integrand: Integrand, rule: Rule) -> float:
    """Return the logarithm of the sum of the terms' sizes, without adding the terms."""
    schedule = integrand.schedule([rule])
    total = Sum(schedule.rules[0], integrand.form.log_factor)
    for solutions in integrand.solve(schedule.request):
        schedule.weights(integrand.chain(solutions, schedule.request.unit), [total])
    return float(log(total.mass + total.inexact) + total.log_scale)


def _best_contour(family: Family, score_of: Callable[[Family], float]) -> tuple[Family, float] | None:
    """Return the best reshaping of `family` and its score, by a compass search over the two shape parameters."""
    reshape = family.reshape
    if reshape is None:
        return None

    @cache
    def trial(p: float, q: float) -> tuple[float, Family | None]:
        shaped = reshape(p, q) if trial.cache_info().currsize < MAX_TRIALS else None
        score = np.inf if shaped is None else score_of(shaped)
        return (score if score > -np.inf else np.inf), shaped  # no terms at all is underflow, not success

    point = np.zeros(2)
    for step in STEPS:
        moved = True
        while moved:
            moved = False
            for move in np.array([(1, 0), (-1, 0), (0, 1), (0, -1)]) * step:
                while trial(*(point + move))[0] < trial(*point)[0] - GAIN:
                    point, moved = point + move, True
        rises = [trial(*(point + move))[0] - trial(*point)[0] for move in ((step, 0), (-step, 0))]
        if not min(rises) > -GAIN or max(rises) < FLAT or not point.any():
            break
    score, found = trial(*point)
    return (found, score) if found is not None and score < np.inf else None


def _reshape(integrand: Integrand, config: Configuration, estimate: Estimate) -> Configuration | None:
    """Move to the contour with the smallest terms, if that is another."""
    problem, total = integrand.problem, estimate.total
    iterative = problem.operator.n > SMALL or problem.options.solver == "krylov"
    accuracy = min(config.accuracy, SCOUT_ACCURACY) if iterative else _first_accuracy(problem)

    def score(family: Family) -> float:
        assert family.scout is not None
        if not np.isfinite((rule := family.scout()).weights).all():
            return np.inf
        try:
            scout = integrand_of(integrand.form, [rule], config.enclosure, accuracy, config.failed)
            return _log_mass(scout, rule) if scout else np.inf
        except (SolverError, SpectrumError):  # a contour that the solver cannot take is no candidate
            return np.inf

    if (found := _best_contour(config.family, score)) is None:
        return None
    present = score(config.family) if config.family.scout else log(total.mass) + total.log_scale
    slow = estimate.obstacle is Obstacle.SLOW and estimate.quadrature > 30 * estimate.rounding
    smaller = found[1] <= present - np.log(WORTHWHILE if estimate.obstacle is Obstacle.NODES else 2.0)
    other_kind = slow and found[0].name != config.family.name
    return replace(config, family=found[0], solver_errors=()) if smaller or other_kind else None


def _sharpen(integrand: Integrand, config: Configuration, estimate: Estimate) -> Configuration | None:
    if (sharp := _sharper(integrand.problem, config.enclosure)) is None:
        return None
    family = _fitted(integrand.problem, sharp)
    return replace(config, enclosure=sharp, family=family, solver_errors=(), tried=config.tried - {_reshape})


def _tighten_support(integrand: Integrand, config: Configuration, estimate: Estimate) -> Configuration | None:
    """Gershgorin's bound can lie far beyond a Hermitian spectrum, and each unit makes the terms e times larger."""
    rate = integrand.problem.f.growth
    if not rate or not integrand.problem.operator.self_adjoint or integrand.rows is not None:
        return None
    if (sharper := _sharpen(integrand, config, estimate)) is None:
        return None
    before, after = ((rate * each.enclosure.points).real.max() for each in (config, sharper))
    return replace(sharper, tried=sharper.tried | {_sharpen}) if before - after > np.log(WORTHWHILE) else None


def _tighten_solves(integrand: Integrand, config: Configuration, estimate: Estimate) -> Configuration | None:
    """Ask more of the solves, or of another solver."""
    total, accuracy, direct = estimate.total, config.accuracy, integrand.choice.backend is not None
    if estimate.obstacle is Obstacle.ROUNDING:  # refinement mends solves that lost digits to scaling
        refines = accuracy >= EPS and direct and estimate.rounding > 100 * EPS * total.mass
        return replace(config, accuracy=EPS / 2) if refines else None
    all_error = not total.inexact < total.mass
    errors = (*config.solver_errors, total.inexact / total.mass if total.mass else np.inf)
    helped = len(errors) < 2 or all_error or errors[-1] < errors[-2] / 4
    if helped and len(errors) <= MAX_TIGHTENINGS and accuracy > 1e-290:
        shortfall = SOLVER_SHARE * estimate.goal / total.inexact
        accuracy = accuracy * shortfall if total.inexact < estimate.size else max(accuracy**2, 1e-300)
        tried = config.tried - {_reshape} if all_error else config.tried
        return replace(config, accuracy=accuracy, solver_errors=errors, tried=tried)
    if direct:
        return None
    accuracy = max(accuracy, min(_first_accuracy(integrand.problem), estimate.goal / (total.mass or np.inf)))
    return replace(config, accuracy=accuracy, solver_errors=(), failed=config.failed | {integrand.choice.method})


def _at_each_node(integrand: Integrand, config: Configuration, estimate: Estimate) -> Configuration | None:
    """A named back end that missed the tolerance in a rational Krylov basis goes on to factorise at each node."""
    choice = integrand.choice
    if choice.backend is not None or choice.name != choice.relies_on:
        return None
    accuracy = _first_accuracy(integrand.problem)
    return replace(config, accuracy=accuracy, solver_errors=(), failed=config.failed | {choice.method})


# The costly remedies often fail, so the planner is told at least these seconds, and lets other methods go first.
LEAST_SECONDS: dict[Remedy, float] = {_reshape: rates.CONTOUR_SEARCH, _sharpen: rates.SHARP_ENCLOSURE}


def suited(problem: Problem, config: Configuration, estimate: Estimate) -> list[Remedy]:
    """Return the remedies that suit the errors of this sum, the cheapest first."""
    obstacle, total = estimate.obstacle, estimate.total
    if problem.options.nodes is not None:
        return [_tighten_solves] if obstacle is Obstacle.SOLVER else []
    stuck = obstacle in (Obstacle.SLOW, Obstacle.ROUNDING, Obstacle.RANGE)
    cancels = total.mass > CANCELLATION * estimate.size or estimate.rounding > SHARE * estimate.goal
    rounds_too_much = max(estimate.rounding, 10 * EPS * total.mass) > SHARE * estimate.goal
    far_off = estimate.quadrature > FAR_OFF * total.mass
    wanted: dict[Remedy, bool] = {
        _tighten_support: problem.operator.self_adjoint and total.mass > LOOSE_SUPPORT * estimate.size,
        _at_each_node: stuck,
        _reshape: (stuck or cancels or far_off) and not total.inexact > total.mass / 100,
        _sharpen: stuck or rounds_too_much or (obstacle is Obstacle.SOLVER and cancels),
    }
    once = [remedy for remedy, suits in wanted.items() if suits and remedy not in config.tried]
    return [*once, _tighten_solves] if obstacle in (Obstacle.SOLVER, Obstacle.ROUNDING) else once
