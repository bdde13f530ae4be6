"""The trapezoid rule for Cauchy's integral on a closed contour, for functions with no known branch cut."""

import numpy as np

from ...support.arrays import EPS, TINY, log
from ..contract import NoContour
from .conics import Ellipse, ellipses
from .rule import Family, Rule, Target, midpoints, thinned

# Clearances tried, relative to the size of the spectrum.
_LADDER = 2.0 ** np.arange(4, -15, -1.0)
# A wider contour needs fewer nodes, and is worth this much more cancellation.
WIDTH_PREMIUM = 30.0
# Cauchy's formula must hold to this many roundings, or a singularity is inside.
CAUCHY_ROUNDINGS = 1e3
MAX_CHECK_NODES = 2**15
TEST_POINTS, MAX_TEST_TERMS = 256, 2**20
SCOUT_NODES = 13
# The circle round a pole, relative to the nearest eigenvalue: smaller needs fewer nodes but cancels more.
POLE_RADIUS = 0.3


def _on_ellipse(target: Target, ellipse: Ellipse, m: int, defect: float = 0.0) -> Rule:
    offsets, slopes = ellipse.at(midpoints(m))
    nodes = ellipse.tip + offsets
    return Rule(nodes, target.f(nodes) * slopes / (1j * m), defect=defect)


def _deepest(points: np.ndarray, clearance: float) -> tuple[Ellipse, float]:
    shapes = ellipses(points, clearance)
    # An ellipse that is large for its depth strays into regions where f may grow or be singular.
    depths = shapes.depth(points).min(axis=1)
    best = int(np.argmax(depths / (shapes.a + shapes.b).ravel() ** 2 * (shapes.a + shapes.b).min() ** 2))
    return shapes.pick(best), float(depths[best])


def _check_nodes(target: Target, depth: float) -> int:
    """Return a node count that leaves only rounding in Cauchy's formula, if it holds."""
    return max(256, int(60 / max(depth, 1e-9)), 2 * (target.f.degree or 0))


def _test_points(target: Target, m: int) -> np.ndarray:
    """Return points all round the spectrum, so that one is near any singularity that comes close to it."""
    enclosure, count = target.enclosure, min(TEST_POINTS, MAX_TEST_TERMS // m)
    if not enclosure.convex:
        return thinned(enclosure.points, count)
    corners = np.append(enclosure.points, enclosure.points[:1])
    lengths = np.append(0, np.cumsum(np.abs(np.diff(corners))))
    return np.append(thinned(enclosure.outline, 24), np.interp(np.linspace(0, lengths[-1], count), lengths, corners))


def _cauchy_defect(target: Target, ellipse: Ellipse, depth: float) -> float:
    """Return the largest error of Cauchy's formula, relative to its terms."""
    singular = np.array(target.f.singularities, dtype=complex)
    m = _check_nodes(target, depth)
    if m > MAX_CHECK_NODES or (ellipse.depth(singular) >= 0).any():
        return np.inf
    rule = _on_ellipse(target, ellipse, m)

    def defect(points: np.ndarray) -> float:
        terms = rule.weights / (rule.nodes - points[:, None])
        errors = np.abs(terms.sum(axis=1) - target.f(points))
        return float(np.nan_to_num(np.where(errors == 0, 0, errors / np.abs(terms).sum(axis=1)), nan=np.inf).max())

    with np.errstate(all="ignore"):  # most ellipses that fail do so anywhere; one point cannot show an even pole
        first = defect(ellipse.tip - np.array([0.7, 1.3]) * ellipse.a)
        return first if first > CAUCHY_ROUNDINGS * EPS else max(first, defect(_test_points(target, m)))


def _family(target: Target, clearance: float, home: float, singular: list[float]) -> Family | None:
    """`singular` lists clearances that hold a singularity. On a wider ellipse, the growth of f could hide it."""
    if clearance >= min(singular):
        return None
    ellipse, depth = _deepest(target.enclosure.outline, clearance)
    if (defect := _cauchy_defect(target, ellipse, depth)) > CAUCHY_ROUNDINGS * EPS:
        singular += [clearance] * (defect < np.inf and target.f.real is None)
        return None
    # The Fourier coefficients of f on the ellipse say how many nodes f itself takes.
    size = 4 * _check_nodes(target, depth)
    modes = np.abs(np.fft.fft(_on_ellipse(target, ellipse, size).weights))
    modes = np.maximum(modes[1 : size // 2], modes[: size // 2 : -1]) / max(modes.max(), TINY)

    def count(log_tolerance: float) -> float:
        own = np.flatnonzero(modes > max(np.exp(-log_tolerance - 3), CAUCHY_ROUNDINGS * EPS)).max(initial=0)
        return max((log_tolerance + 2 * target.order + 3) / min(depth, 1.5), own) + target.order + own / 3

    return Family(
        "ellipse",
        lambda m: _on_ellipse(target, ellipse, m, defect * (target.f.real is None)),
        count,
        scout=lambda: _on_ellipse(target, ellipse, SCOUT_NODES),
        reshape=lambda p, q: None if q else _family(target, home * 2**p, home, singular),
        fitted=True,
    )


def analytic(target: Target) -> Family | None:
    """The trapezoid rule on an ellipse where f is small and Cauchy's formula is seen to hold."""
    f, points = target.f, target.enclosure.outline
    if f.rate is not None or f.cut is not None or f.pole_order:
        return None
    extent, modulus = float(np.abs(points - points.mean()).max()), float(np.abs(points).max())
    scales = {extent or modulus or 1.0, modulus or 1.0} | (set() if f.degree is not None else {1.0})
    clearances = np.unique(2.0 ** np.round(np.log2(np.outer(list(scales), _LADDER))))[::-1]
    clearances = clearances[clearances > 1e-9 * modulus]
    # Cauchy's estimate of the derivative says how large the terms are on each contour.
    masses = np.empty(len(clearances))
    for index, clearance in enumerate(clearances):
        weights = _on_ellipse(target, _deepest(points, clearance)[0], 64).weights
        masses[index] = log(np.abs(weights).sum()) - (target.order + 1) * np.log(clearance)
    masses[np.isnan(masses)], singular = np.inf, [np.inf]
    while (masses < np.inf).any():
        index = int(np.argmax(masses <= masses.min() + np.log(WIDTH_PREMIUM)))
        if family := _family(target, clearances[index], clearances[index], singular):
            return family
        masses[index] = np.inf
    raise NoContour(
        "no ellipse round the spectrum of A was found inside which f is analytic and finite; "
        "a singularity or a cut lies on or among the eigenvalues"
    )


def pole(target: Target, reach: float = 0.0) -> Family | None:
    """The residue at the pole of a negative integer power, from a small circle round it."""
    order = target.f.pole_order
    if order == 0:
        return None
    if order == 1:
        one_node = Rule(np.zeros(1, dtype=complex), -np.ones(1, dtype=complex))
        return Family("residue", lambda m: one_node, lambda log_tolerance: 1, fitted=True, exact=True)
    ratio = max(POLE_RADIUS, 1 - 3 / order) * 2**reach
    if ratio >= 1:
        return None
    radius = ratio * target.enclosure.moduli(0.0)[0]

    def rule(m: int) -> Rule:
        theta = midpoints(m)
        weights = -np.exp(1j * (1 - order) * theta) / m
        return Rule(radius * np.exp(1j * theta), weights, log_scale=(1 - order) * np.log(radius))

    return Family(
        "residue",
        rule,
        lambda log_tolerance: (log_tolerance + 2 * target.order) / -np.log(ratio) + order,
        fitted=True,
        scout=lambda: rule(SCOUT_NODES),
        reshape=lambda p, q: None if q else pole(target, p),
    )
