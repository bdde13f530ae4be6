"""A quadrature rule as a rational approximation of f, and a family of such rules on one contour."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ...functions import Function
from ...operators.enclosure import Enclosure

# A second rule has this many more nodes, so that the difference is the error of the first.
GROWTH = 1.25


@dataclass(frozen=True, eq=False)
class Rule:
    """f(x) ~ exp(log_scale) * (constant + sum of weights / (nodes - x))."""

    nodes: np.ndarray
    weights: np.ndarray
    constant: complex = 0.0
    log_scale: float = 0.0
    # Whether the contour was cut short, so that the terms at its ends must be negligible.
    truncated: bool = False
    # The error that Cauchy's formula keeps however many nodes it has, as a share of the terms: a faint singularity.
    defect: float = 0.0

    def folded(self) -> "Rule":
        """Return a rule in the upper half plane whose sum has the same real part, for real data."""
        lower = self.nodes.imag < 0
        nodes, place = np.unique(np.where(lower, self.nodes.conj(), self.nodes), return_inverse=True)
        weights = np.zeros(len(nodes), dtype=complex)
        np.add.at(weights, place, np.where(lower, self.weights.conj(), self.weights))
        return replace(self, nodes=nodes, weights=weights)

    def part(self, which: np.ndarray) -> "Rule":
        return replace(self, nodes=self.nodes[which], weights=self.weights[which], constant=0.0)

    def matched(self, f: Function, point: float) -> "Rule":
        """Return the rule with the constant that makes it exact at `point`."""
        return replace(self, constant=complex(f(point) - (self.weights / (self.nodes - point)).sum()))


@dataclass(frozen=True)
class Target:
    """What a family of rules is fitted to."""

    f: Function
    enclosure: Enclosure
    order: int
    # The natural logarithm of 1 / tolerance.
    log_tolerance: float
    # For exp and phi: the contour is to serve z -> f(time z) too, for all times from this one to 1.
    earliest: float = 1.0


@dataclass(frozen=True)
class Family:
    """Rules of growing size on one contour."""

    name: str
    # The rule with about m nodes.
    rule: Callable[[int], Rule]
    # The m that should leave an error of exp(-log_tolerance), as a function of log_tolerance.
    count: Callable[[float], float]
    # Whether the contour is known to enclose the spectrum; if not, every rule is checked on it.
    fitted: bool = False
    exact: bool = False
    # The largest rule that can be built.
    most: int = 2**17
    # A few nodes that show how large the terms are.
    scout: Callable[[], Rule] | None = None
    # Another contour for the same integral, with its two shape parameters times 2^p and 2^q.
    reshape: Callable[[float, float], "Family | None"] | None = None
    # The rule with about m nodes for z -> f(time z), whose nodes are the same at all times.
    at_time: Callable[[int, float], Rule] | None = None


def finer(m: int) -> int:
    return max(m + 3, int(GROWTH * m))


def midpoints(m: int, half_width: float = np.pi) -> np.ndarray:
    """Return the midpoints of m equal parts of [-half_width, half_width], exactly symmetric."""
    return (np.arange(m) - (m - 1) / 2) * (2 * half_width / m)


def thinned(points: np.ndarray, most: int) -> np.ndarray:
    return points[:: -(-len(points) // most)] if len(points) > most else points
