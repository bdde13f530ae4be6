"""The a posteriori error estimate: the difference of two rules with no common node, plus measured rounding errors."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ...support.arrays import EPS, log, norm, padded
from ...support.rounding import measured
from ...support.threads import parallel_map
from ..contract import Obstacle, check_real
from ..contract import goal as goal_of
from ..rules import Family, Rule
from ..rules.rule import GROWTH, finer, thinned
from .algorithm import integrate
from .chains import VANISHED
from .forms.contract import Integrand
from .spread import over_executor
from .sums import Sum

# Of the tolerance, this share is for quadrature, solves and rounding; compression may have the rest.
SHARE = 0.75
MAX_GROWTH = 3.0
# Rounds in a row that may fail to halve the error before the rule counts as stalled.
PATIENCE = 2
MAX_ROUNDS = 12
# The finer rule is never credited with more than this share of the error of the coarser.
MIN_ERROR_RATIO = 0.1
# Rounding is measured at PROBES nodes first. They stand for the rest only if it is below PROBED_SHARE of the goal.
PROBES, PROBED_SHARE = 3, 0.03
# Otherwise it is measured at all nodes whose terms are above this share of the largest.
SLIGHT = 1e-4
# Rules that differ by this share of their terms have met a resolvent far larger than the spectrum suggests.
FAR_OFF = 1e-3


@dataclass(frozen=True)
class Estimate:
    """The errors of one sum, in its units."""

    total: Sum
    nodes: int
    size: float
    goal: float
    # The difference from the coarser rule, and the predicted ratio of the finer rule's error to it.
    quadrature: float
    error_ratio: float
    rounding: float
    obstacle: Obstacle

    @property
    def error(self) -> float:
        return self.quadrature * self.error_ratio + self.rounding + self.total.inexact

    @property
    def bound(self) -> float:
        """The stricter figure that accepts an answer: it takes the whole difference of the two rules."""
        return self.quadrature + self.rounding + self.total.inexact


def _floor(integrand: Integrand, total: Sum) -> float:
    """Return the rounding of the nodes, of the weights and of the sum itself, or the rule's defect if larger."""
    nodes = total.rule.nodes
    placing = np.abs(nodes) / np.maximum(integrand.enclosure.distance(nodes), EPS**0.5 * np.abs(nodes) + 1e-300)
    rounding = 2 * EPS * float(np.hypot.reduce(total.sizes * (1 + integrand.problem.order / 2 + placing)))
    return max(rounding, total.rule.defect * total.mass)


def _rounding_at(integrand: Integrand, total: Sum, nodes: np.ndarray, negligible: float) -> float:
    """Return the rounding of all terms, from measurements at these nodes."""
    schedule, everything = integrand.schedule([total.rule.part(nodes)]), np.hypot.reduce(total.sizes)

    def at(place: int) -> float:
        shift = integrand.shift(schedule.request.part(slice(place, place + 1)))
        return measured(shift, negligible / everything, integrand.problem.operator.precision) if shift else 0.0

    errors = np.array(parallel_map(at, range(len(nodes)), integrand.workers)) * total.sizes[nodes][schedule.place]
    return float(np.hypot.reduce(errors) * everything / np.hypot.reduce(total.sizes[nodes]))


def _rounding(integrand: Integrand, total: Sum, goal: float) -> float:
    """Return the rounding of the solves and the chains, measured first where it should be largest."""
    if not total.mass:
        return 0.0
    exposure = total.sizes / np.maximum(integrand.enclosure.distance(total.rule.nodes), 1e-300)
    probed = np.unique(np.append(np.argsort(-exposure)[: PROBES - 1], np.argmax(total.sizes)))
    error = _rounding_at(integrand, total, probed, PROBED_SHARE * goal)
    heavy = np.union1d(probed, np.flatnonzero(total.sizes > SLIGHT * total.sizes.max()))
    if PROBED_SHARE * goal < error < goal / PROBED_SHARE**0.5 and len(heavy) > len(probed):
        return _rounding_at(integrand, total, heavy, PROBED_SHARE * goal)
    return error


def _scalar_error(integrand: Integrand, rule: Rule) -> float:
    """Return the rule's relative error on scalars; comparing two rules cannot show an eigenvalue outside both."""
    f, points = integrand.problem.f, thinned(integrand.enclosure.outline, 2000)
    terms = rule.weights / (rule.nodes - points[:, None])
    exact = np.exp(f.rate * points - rule.log_scale) if f.rate else f(points) / np.exp(rule.log_scale)
    errors, noise = terms.sum(axis=1) + rule.constant - exact, 100 * EPS * np.abs(terms).sum(axis=1)
    if integrand.problem.order:  # a constant has no derivative
        errors, noise = errors - errors[0], noise + noise[0]
    return float(np.maximum(np.abs(errors) - noise, 0).max() / max(np.abs(exact).max(), 1e-300))


def _quadrature_error(integrand: Integrand, family: Family, rule: Rule, total: Sum, before: Sum) -> float:
    shape = tuple(np.maximum(total.core.shape, before.core.shape))
    error = norm(padded(total.core, shape) - padded(before.core, shape) * total.ratio(before))
    if rule.truncated:  # the last term of a contour that was cut short stands for the rest
        error += float(total.sizes[np.argmin(np.abs(total.rule.weights))])
    if not family.fitted:
        error = max(error, _scalar_error(integrand, rule) * max(norm(total.core), total.mass / 100))
    return error


def _estimate(
    integrand: Integrand, total: Sum, nodes: int, quadrature: float, error_ratio: float, stalled: bool
) -> Estimate:
    options, size, floor = integrand.problem.options, norm(total.core), _floor(integrand, total)
    goal = goal_of(integrand.problem, size, total.log_scale)
    if not np.isfinite(size + total.mass + quadrature) or not (total.mass or total.inexact):
        covered = not total.mass and log(options.atol) > total.log_base + np.log(VANISHED)
        obstacle = Obstacle.NONE if covered else Obstacle.RANGE
        return Estimate(total, nodes, size, goal, quadrature, 1.0, floor, obstacle)
    rounding = floor if options.nodes is None else 0.0
    if options.nodes is None and (stalled or quadrature <= max(FAR_OFF * total.mass, goal)):
        rounding += _rounding(integrand, total, goal)
    if quadrature + rounding + total.inexact <= SHARE * goal:
        return Estimate(total, nodes, size, goal, quadrature, error_ratio, rounding, Obstacle.NONE)
    others = rounding + total.inexact
    if quadrature > 3 * others or others <= SHARE * goal / 1.5:
        obstacle = Obstacle.SLOW if stalled else Obstacle.NODES
    else:
        obstacle = Obstacle.ROUNDING if total.inexact <= rounding else Obstacle.SOLVER
    return Estimate(total, nodes, size, goal, quadrature, 1.0, rounding, obstacle)


def summed(integrand: Integrand, rules: list[Rule]) -> list[Sum]:
    problem, executor = integrand.problem, integrand.problem.options.executor
    check_real(problem, np.concatenate([rule.nodes for rule in rules]))
    problem.progress.plan(sum(len((rule.folded() if problem.real else rule).nodes) for rule in rules))
    spreads = integrand.spreads and problem.operator.has_entries
    sums = over_executor(integrand, rules, executor) if executor and spreads else integrate(integrand, rules)
    for total in sums:
        if not problem.order and total.rule.constant:
            integrand.add_constant(total)
    return sums


def _error_ratio(reached: float, counts: list[int]) -> float:
    """The error falls geometrically with the nodes. The finer rule is credited with half the digits it should gain."""
    return float(np.clip(reached ** ((counts[-1] / counts[-2] - 1) / 2), MIN_ERROR_RATIO, 1.0))


def compared(integrand: Integrand, family: Family, rules: list[Rule], sums: list[Sum]) -> Estimate:
    """Estimate the error of the second of two sums."""
    quadrature = _quadrature_error(integrand, family, rules[1], sums[1], sums[0])
    counts = [len(each.nodes) for each in rules]
    ratio = _error_ratio(quadrature / sums[1].mass if sums[1].mass else 1.0, counts)
    return _estimate(integrand, sums[1], counts[1], quadrature, ratio, stalled=False)


def rounds(integrand: Integrand, family: Family, first: list[Rule], most: int) -> Iterator[Estimate]:
    """Estimate the error of the last of the `first` rules, and then of finer ones for as long as the caller asks."""
    rule = first[-1]
    sums = summed(integrand, first)
    if len(sums) == 1:
        yield _estimate(integrand, sums[0], len(rule.nodes), 0.0, 1.0, stalled=True)
        return
    counts, smallest, idle = [len(each.nodes) for each in first], np.inf, 0
    for number in range(1, MAX_ROUNDS + 1):
        before, total = sums[-2:]
        quadrature = _quadrature_error(integrand, family, rule, total, before)
        reached = quadrature / total.mass if total.mass else 1.0
        idle = idle + 1 if reached > smallest / 2 else 0
        smallest = min(smallest, reached)
        stalled = idle >= PATIENCE or number == MAX_ROUNDS or finer(counts[-1]) > most
        estimate = _estimate(integrand, total, counts[-1], quadrature, _error_ratio(reached, counts), stalled)
        yield estimate
        have, want = -log(reached), -log(SHARE * estimate.goal / 4 / (total.mass or 1.0))
        wanted = counts[-2] * min(want, -np.log(EPS)) / have if have > 1 else np.inf
        if number > 1 or wanted > counts[-1]:
            m = int(np.clip(1.1 * wanted, 1.4 * finer(counts[-1]) / GROWTH, MAX_GROWTH * counts[-1]))
        else:
            m = finer(counts[-1])
        rule = family.rule(min(m, most))
        counts.append(max(len(rule.nodes), counts[-1] + 1))
        sums = [total, *summed(integrand, [rule])]
