"""Rules for the Fermi function and the sign, with their nodes on the line across which they step.

tanh(pi y / (2 h)) is 4 h / pi times the sum of y / (y^2 + w^2) over the odd multiples w of h (the Matsubara
frequencies); the sign is its limit. That is y times a Stieltjes function of y^2, whose Gauss rule has few nodes.
"""

from dataclasses import replace
from functools import cache

import numpy as np
from scipy.linalg import eigh_tridiagonal

from ...functions import exp, power
from ..contract import NoContour
from . import exponential
from .rule import Family, Rule, Target
from .stieltjes import MARGIN, MAX_GAUSS_NODES, discretized, elliptic_rate, rational_gauss

# So many poles are taken one by one. Later ones go by blocks of doubling length, each with this many Gauss points.
SINGLE_POLES, BLOCK_POINTS = 256, 32
# The blocks reach this far beyond the spectrum, where the rest of the sum is below rounding.
FARTHEST = 1e17
# Poles that lie level with the spectrum are nodes themselves, up to this many.
MAX_LEVEL_POLES = 5000
# A contour in the tail must stay this many kT short of the step.
TAIL_CLEARANCE = 4.0


@cache
def _block_rule(length: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the Gauss rule for a sum over the integers from 0 to below `length`."""
    j = np.arange(1, BLOCK_POINTS)
    nodes, vectors = eigh_tridiagonal(np.zeros(BLOCK_POINTS), j * np.sqrt((1 - (j / length) ** 2) / (16 * j**2 - 4)))
    return length * nodes + (length - 1) / 2, length * vectors[0] ** 2


def _poles(first: int, last: float) -> tuple[np.ndarray, np.ndarray]:
    """Return numbers and weights that stand for the poles from number `first` on, less `first`."""
    lengths = SINGLE_POLES * 2.0 ** np.arange(np.ceil(np.log2(max(last + first, SINGLE_POLES) / SINGLE_POLES)) + 1)
    numbers = [np.arange(SINGLE_POLES), *(length + _block_rule(length)[0] for length in lengths)]
    return np.concatenate(numbers), np.concatenate([np.ones(SINGLE_POLES), *(_block_rule(each)[1] for each in lengths)])


def _in_tail(target: Target, side: float, family: Family | None) -> Family | None:
    """Turn rules for exp(rate z) into those for a Fermi function, which differs from it only near the step."""
    step = target.f.step
    assert step is not None
    rate = -side * np.pi / step.spacing
    if family is None or not ((rate * (family.rule(1).nodes - step.centre)).real < -TAIL_CLEARANCE).all():
        return None

    def weighted(rule: Rule) -> Rule:
        weights = side * rule.weights / (1 + np.exp(rate * (rule.nodes - step.centre)))
        return replace(rule, weights=weights, log_scale=rule.log_scale - rate * step.centre)

    rule, scout, reshape = family.rule, family.scout, family.reshape
    assert scout and reshape
    return replace(
        family,
        rule=lambda m: weighted(rule(m)),
        scout=lambda: weighted(scout()),
        reshape=lambda p, q: _in_tail(target, side, reshape(p, q)),
    )


def fitted(target: Target) -> Family | None:
    step, enclosure = target.f.step, target.enclosure
    if step is None:
        return None
    # Far from the step, f or its derivatives are so small that the terms at its poles would cancel.
    side = 1.0 if enclosure.real_range[0] > step.centre else -1.0 if enclosure.real_range[1] < step.centre else 0.0
    if step.spacing and (side > 0 or (side and target.order)):
        decay = exponential.fitted(replace(target, f=exp(-side * np.pi / step.spacing)))
        if family := _in_tail(target, side, decay):
            return family
    y, spacing = enclosure.outline - step.centre, step.spacing
    straddles = enclosure.convex and y.real.min() <= 0 <= y.real.max()
    height = float(np.abs(y.imag[straddles | (np.abs(y.real) < np.abs(y.imag))]).max(initial=0))
    if spacing and height > MAX_LEVEL_POLES * spacing:
        raise NoContour(f"the spectrum of A lies level with more than {MAX_LEVEL_POLES} poles of f; raise kT")
    first = int(height / spacing + 0.5) if spacing else 0
    lowest = (2 * first + 1) * spacing
    squares = y[np.abs(y) >= enclosure.hole] ** 2 + lowest**2
    lo, hi = float(np.abs(squares).min()), float(np.abs(squares).max())
    if enclosure.convex:
        lo = min(lo, enclosure.moduli(step.centre)[0] ** 2 + (lowest**2 - height**2 if spacing else 0))
    lo, hi = lo / MARGIN, hi * MARGIN
    if not 0 < lo < hi < np.inf:
        raise NoContour(f"A has eigenvalues too near the singularities of {target.f.label}, or too large; scale A")
    rate, middle = elliptic_rate(squares, lo, hi), np.sqrt(lo) * np.sqrt(hi)

    def rule(m: int) -> Rule:
        count = max(m // 2 - first - 1, 1)
        # The Gauss rule leaves a constant. It is taken for the function times its argument, so that this is a pole.
        if spacing:
            numbers, weights = _poles(first, FARTHEST * hi**0.5 / spacing)
            s, weights = 4 * spacing * numbers * (lowest + spacing * numbers), 4 * spacing / np.pi * weights
            measure, at_lo = (s, weights * s / (s + middle) * middle / (s + middle)), (weights / (s + lo)).sum()
        else:
            cut = power(0.5).cut
            assert cut is not None
            measure, at_lo = discretized(cut, lo, hi, count), lo**-0.5
        points, masses = rational_gauss(*measure, lo, hi, count)
        masses = masses / points
        heights = np.append(spacing * (2 * np.arange(first + 1) + 1), np.sqrt(points + lowest**2))
        from_constant = lo * (at_lo - masses @ (1 / (points + lo)))
        masses = np.concatenate([np.full(first, 4 * spacing / np.pi), [from_constant], masses])
        nodes = step.centre + 1j * np.append(heights, -heights)
        return Rule(nodes, np.tile(-step.height * masses / 2, 2) + 0j, step.mean)

    def count(log_tolerance: float) -> float:
        return 2 * (first + 1 + (log_tolerance + 2 * target.order) / rate + target.order / 2)

    return Family("elliptic", rule, count, fitted=True, most=2 * (first + MAX_GAUSS_NODES))
