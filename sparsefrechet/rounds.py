"""Rounds of ever finer rules on one contour, and what their sums say of the error."""

from collections.abc import Iterator
from dataclasses import dataclass
from enum import Enum

import numpy as np

from .arrays import EPS, LOG_HUGE, log, norm, padded
from .chains import VANISHED
from .enclosure import Enclosure
from .functions import Function
from .integrals import Sum, Tally
from .integrals.problem import Advance
from .quadrature import Family, Rule
from .quadrature.rule import thinned

# Of the tolerance, this share is for quadrature, solves and rounding; compression may have the rest.
SHARE = 0.75
# The second rule has this many more nodes, so that the difference is the error of the first.
GROWTH = 1.25
MAX_GROWTH = 3.0
# Rounds in a row that may fail to halve the error before the rule counts as stalled.
PATIENCE = 2
MAX_ROUNDS = 12
# The finer rule is never credited with more than this share of the error of the coarser.
MIN_GAIN = 0.1
# Nodes at which rounding is measured, and the factor that covers the luck of so few.
PROBES = 3
NOISE_SAFETY = 2.0
# Rules that differ by this share of their terms have met a resolvent far larger than the spectrum suggests.
FAR_OFF = 1e-3


class Obstacle(Enum):
    """What keeps a sum from the tolerance; the value completes the warning."""

    NONE = ""
    NODES = "the rule has not converged yet"
    SLOW = "the rule converges too slowly on this spectrum"
    SOLVER = "the solves are not accurate enough"
    ROUNDING = "rounding errors are too large: the terms cancel, or the shifted systems are ill-conditioned"
    RANGE = "the result or its terms leave the range of double precision"


@dataclass(frozen=True)
class Verdict:
    """The errors of one sum, in its units."""

    total: Sum
    nodes: int
    size: float
    goal: float
    # The difference from the last rule, which is about that rule's error, and this rule's likely share of it.
    quadrature: float
    gain: float
    rounding: float
    obstacle: Obstacle

    @property
    def error(self) -> float:
        return self.quadrature * self.gain + self.rounding + self.total.inexact

    @property
    def bound(self) -> float:
        return self.quadrature + self.rounding + self.total.inexact

    @property
    def log_error(self) -> float:
        return np.inf if self.obstacle is Obstacle.RANGE else float(log(self.bound) + self.total.log_scale)

    @property
    def relative_error(self) -> float:
        return relative(self.error, self.size)


def in_units(log_value: float, log_unit: float) -> float:
    return float(np.exp(min(log_value - log_unit, LOG_HUGE - 10)))


def relative(error: float, size: float) -> float:
    return error / (size - error) if error < size else np.inf


@dataclass(frozen=True)
class Judge:
    f: Function
    enclosure: Enclosure
    order: int
    rtol: float
    atol: float
    # With a fixed rule only the solves are judged.
    fixed: bool

    def goal(self, total: Sum, size: float) -> float:
        return self.rtol * size + in_units(log(self.atol), total.log_scale)

    def _floor(self, total: Sum) -> float:
        """Return the rounding of the nodes, of the weights and of the sum itself."""
        nodes = total.rule.nodes
        placing = np.abs(nodes) / np.maximum(self.enclosure.distance(nodes), EPS**0.5 * np.abs(nodes) + 1e-300)
        return 2 * EPS * float(np.hypot.reduce(total.sizes * (1 + self.order / 2 + placing)))

    def _noise(self, tally: Tally, total: Sum) -> float:
        """Return the rounding of the solves and the chains, measured where it should be largest."""
        if not total.mass:
            return 0.0
        exposure = total.sizes / np.maximum(self.enclosure.distance(total.rule.nodes), 1e-300)
        probed = np.unique(np.append(np.argsort(-exposure)[: PROBES - 1], np.argmax(total.sizes)))
        seen = np.hypot.reduce(tally.noise(total.rule.part(probed)) * total.sizes[probed])
        return float(NOISE_SAFETY * seen * np.hypot.reduce(total.sizes) / np.hypot.reduce(total.sizes[probed]))

    def _missed(self, rule: Rule) -> float:
        """Return the rule's relative error on scalars: two rules that miss one eigenvalue agree all the same."""
        points = thinned(self.enclosure.outline, 2000)
        terms = rule.weights / (rule.nodes - points[:, None])
        exact = (
            np.exp(self.f.rate * points - rule.log_scale) if self.f.rate else self.f(points) / np.exp(rule.log_scale)
        )
        errors, noise = terms.sum(axis=1) + rule.constant - exact, 100 * EPS * np.abs(terms).sum(axis=1)
        if self.order:  # a constant has no derivative
            errors, noise = errors - errors[0], noise + noise[0]
        return float(np.maximum(np.abs(errors) - noise, 0).max() / max(np.abs(exact).max(), 1e-300))

    def quadrature_error(self, family: Family, rule: Rule, total: Sum, before: Sum) -> float:
        shape = tuple(np.maximum(total.core.shape, before.core.shape))
        error = norm(padded(total.core, shape) - padded(before.core, shape) * total.ratio(before))
        if rule.truncated:
            error += float(total.sizes[np.argmin(np.abs(total.rule.weights))])
        if not family.fitted:
            error = max(error, self._missed(rule) * max(norm(total.core), total.mass / 100))
        return error

    def verdict(self, tally: Tally, total: Sum, nodes: int, quadrature: float, gain: float, stalled: bool) -> Verdict:
        size, floor = norm(total.core), self._floor(total)
        goal = self.goal(total, size)
        if not np.isfinite(size + total.mass + quadrature) or not (total.mass or total.inexact):
            covered = not total.mass and log(self.atol) > total.log_base + np.log(VANISHED)
            obstacle = Obstacle.NONE if covered else Obstacle.RANGE
            return Verdict(total, nodes, size, goal, quadrature, 1.0, floor, obstacle)
        worth_measuring = stalled or quadrature <= max(FAR_OFF * total.mass, goal)
        rounding = 0.0 if self.fixed else floor + (self._noise(tally, total) if worth_measuring else 0.0)
        if quadrature + rounding + total.inexact <= SHARE * goal:
            return Verdict(total, nodes, size, goal, quadrature, gain, rounding, Obstacle.NONE)
        others = rounding + total.inexact
        if quadrature > max(3 * others, 0.0) or others <= SHARE * goal / 1.5:
            obstacle = Obstacle.SLOW if stalled else Obstacle.NODES
        else:
            obstacle = Obstacle.ROUNDING if total.inexact <= rounding else Obstacle.SOLVER
        return Verdict(total, nodes, size, goal, quadrature, 1.0, rounding, obstacle)


def finer(m: int) -> int:
    return max(m + 3, int(GROWTH * m))


def rounds(
    tally: Tally, family: Family, first: list[Rule], judge: Judge, most: int, real: bool, advance: Advance
) -> Iterator[Verdict]:
    """Judge the last of the `first` rules, and then finer ones for as long as the caller asks."""
    rule = first[-1]
    sums = tally.add([each.folded() if real else each for each in first], advance)
    if len(sums) == 1:
        yield judge.verdict(tally, sums[0], len(rule.nodes), 0.0, 1.0, stalled=True)
        return
    counts, smallest, idle = [len(each.nodes) for each in first], np.inf, 0
    for number in range(1, MAX_ROUNDS + 1):
        before, total = sums[-2:]
        quadrature = judge.quadrature_error(family, rule, total, before)
        reached = quadrature / total.mass if total.mass else 1.0
        idle = idle + 1 if reached > smallest / 2 else 0
        smallest = min(smallest, reached)
        stalled = idle >= PATIENCE or number == MAX_ROUNDS or finer(counts[-1]) > most
        # At a geometric rate the finer rule gains a power of what the coarser reached; credit half of that.
        gain = float(np.clip(reached ** ((counts[-1] / counts[-2] - 1) / 2), MIN_GAIN, 1.0))
        verdict = judge.verdict(tally, total, counts[-1], quadrature, gain, stalled)
        yield verdict
        have, want = -log(reached), -log(SHARE * verdict.goal / 4 / (total.mass or 1.0))
        wanted = counts[-2] * min(want, -np.log(EPS)) / have if have > 1 else np.inf
        if number > 1 or wanted > counts[-1]:
            m = int(np.clip(1.1 * wanted, 1.4 * finer(counts[-1]) / GROWTH, MAX_GROWTH * counts[-1]))
        else:
            m = finer(counts[-1])
        rule = family.rule(min(m, most))
        counts.append(max(len(rule.nodes), counts[-1] + 1))
        sums = [total, *tally.add([rule.folded() if real else rule], advance)]
