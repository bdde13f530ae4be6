"""Two rules for f with no common node, whose nodes serve all times."""

from dataclasses import dataclass, replace

import numpy as np

from ...operators.enclosure import Enclosure
from ...problem import Problem
from ...support.arrays import EPS, power_of_two
from .. import rules
from ..contract import NoContour, check_real
from ..rules.rule import finer

# A node costs next to nothing, so the rules aim this far beyond the tolerance, in the logarithm.
LOG_MARGIN = 12.0
MAX_NODES = 8000
# So many nodes, for each decade of the times and at most, stand for all while a basis grows.
SAMPLED, MAX_SAMPLED = 16, 80


@dataclass(frozen=True)
class Contour:
    """f(time z) ~ exp(log_units) (constants + the sum of weights unit / (nodes - z)); the second rule is the finer."""

    name: str
    nodes: np.ndarray
    distance: np.ndarray
    unit: float
    # Rules by times by nodes, and zero at the nodes of the other rule.
    weights: np.ndarray
    constants: np.ndarray
    log_units: np.ndarray
    # For each node, the share of its term that is wrong whatever the basis: its rounding, and what a cut leaves out.
    floor: np.ndarray

    @staticmethod
    def of(problem: Problem, enclosure: Enclosure) -> "Contour":
        times = problem.output_times.tolist()
        log_tolerance = min(LOG_MARGIN - np.log(max(problem.options.rtol, EPS)), -np.log(EPS))
        # Early in time a derivative is small.
        log_tolerance -= problem.order * np.log(times[0])
        family = rules.choose("auto", rules.Target(problem.f, enclosure, problem.order, log_tolerance, times[0]))
        if not (m := family.count(log_tolerance) + 1) < min(MAX_NODES, family.most / 1.3):
            raise NoContour(f"a rule for this spectrum takes {m:.2g} nodes")
        at_time = family.at_time or (lambda m, time: family.rule(m))
        pair = [[at_time(count, time) for time in times] for count in (int(m), finer(int(m)))]
        check_real(problem, np.append(pair[0][0].nodes, pair[1][0].nodes))
        coarse, fine = ([rule.folded() if problem.real else rule for rule in each] for each in pair)
        nodes, first = np.append(coarse[0].nodes, fine[0].nodes), len(coarse[0].nodes)
        distance, weights = enclosure.distance(nodes), np.zeros((2, len(times), len(nodes)), complex)
        weights[0, :, :first], weights[1, :, first:] = ([rule.weights for rule in each] for each in (coarse, fine))
        if not (np.isfinite(weights).all() and distance.all()):
            raise NoContour("f overflows near the spectrum, or a node lies in its enclosure")
        placing = np.abs(nodes) / np.maximum(distance, EPS**0.5 * np.abs(nodes))
        floor = np.maximum(EPS * (2 + problem.order + placing), fine[0].defect)
        if fine[0].truncated:
            floor[first + np.argmin(np.abs(fine[0].weights))] = 1
        unit, constants = power_of_two(distance.min()), np.array([coarse[0].constant, fine[0].constant])
        log_units = np.array([rule.log_scale for rule in fine])
        return Contour(family.name, nodes, distance, unit, weights / unit, constants, log_units, floor)

    def sample(self, earliest: float) -> "Contour":
        """Return a few nodes of the finer rule, with weights that keep the sums of magnitudes."""
        own = np.flatnonzero(self.weights[1].any(axis=0))
        stride = max(len(own) // int(min(SAMPLED * (1 - np.log10(earliest)), MAX_SAMPLED)), 1)
        own = own[np.argsort(self.distance[own], kind="stable")][::stride]
        parts = {name: getattr(self, name)[..., own] for name in ("nodes", "distance", "weights", "floor")}
        return replace(self, **parts | {"weights": parts["weights"] * stride})
