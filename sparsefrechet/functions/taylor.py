"""Taylor coefficients of f round some points, from its values on circles (Lyness and Moler)."""

from dataclasses import dataclass

import numpy as np

from ..support.arrays import EPS, TINY
from . import Function

# A circle has this many points, and at first a radius of this share of the reach of f.
POINTS, RADIUS = 32, 0.25
# A second circle is turned by this share of a step. It is irrational, so no two powers alias alike on both.
TURN = 0.381966
CIRCLES = np.exp(2j * np.pi * (np.arange(POINTS) + np.array([[0], [TURN]])) / POINTS)
_UNTURNED = np.exp(-2j * np.pi * TURN * np.arange(POINTS) / POINTS)
# The values of f are right to this many roundings.
ROUNDINGS = 8.0
# A circle shrinks by this factor, up to this many times, while its coefficients alias or f grows this much on it.
SHRINKING, MAX_SHRINKINGS, MAX_GROWTH = 4.0, 12, 30.0
# Aliasing of this many times the rounding shows a singularity.
SINGULAR = 30.0


@dataclass(frozen=True)
class Expansions:
    """f(point + radius w) is the sum of coefficients[j] w^j, for each point."""

    values: np.ndarray
    coefficients: np.ndarray
    radii: np.ndarray
    # How far f moves on each circle, which by Cauchy's estimate bounds its coefficients and divided differences.
    changes: np.ndarray
    # The error of each coefficient, from rounding and from aliasing.
    errors: np.ndarray


def reach(f: Function, points: np.ndarray) -> np.ndarray:
    """Return a distance from each point within which f is analytic; for a user's function, a first guess."""
    if f.exponentials:
        return np.full(len(points), 1 / max(abs(rate) for _, rate in f.exponentials))
    if f.frequency:
        return (1 / f.frequency + np.sqrt(np.abs(points))) / f.frequency
    if f.step is not None:
        offsets = points - f.step.centre
        return np.hypot(offsets.real, np.maximum(f.step.spacing - np.abs(offsets.imag), 0))
    steepness = max(abs(f.parameter or 0), 1.0)
    if f.cut is not None:
        return np.abs(points - np.minimum(points.real, f.cut.branch)) / steepness
    return np.abs(points) / steepness if f.pole_order else np.full(len(points), np.abs(points).max() / steepness or 1.0)


def _on_circles(f: Function, points: np.ndarray, values: np.ndarray, radii: np.ndarray) -> list[np.ndarray]:
    """Return the radii, the coefficients, the change of f, its rounding, and the aliasing."""
    around = f(points[:, None, None] + radii[:, None, None] * CIRCLES)
    modes = np.fft.fft(around) / POINTS
    aliasing = np.abs(modes[:, 1] * _UNTURNED - modes[:, 0]).max(axis=1) + np.abs(modes[:, 0, 0] - values)
    changes = np.abs(around[:, 0] - values[:, None]).max(axis=1)
    rounding = EPS * (ROUNDINGS * np.abs(around[:, 0]).max(axis=1) + np.abs(points) * changes / radii)
    return [radii, modes[:, 0], changes, rounding, aliasing]


def expansions(f: Function, points: np.ndarray) -> Expansions | None:
    """Return None if f is not analytic round the points. Each keeps the circle that gives the best slope."""
    values, trial = f(points), RADIUS * reach(f, points)
    radii, modes, changes, rounding, aliasing = best = _on_circles(f, points, values, trial.copy())
    active = np.ones(len(points), bool)
    for _ in range(MAX_SHRINKINGS):
        active &= ~(aliasing <= rounding) | ~(changes <= MAX_GROWTH * np.abs(values)) & (values != 0)
        if not (chosen := np.flatnonzero(active)).size:
            break
        trial /= SHRINKING
        found = _on_circles(f, points[chosen], values[chosen], trial[chosen])
        better = ~((found[3] + found[4]) / found[0] >= ((rounding + aliasing) / radii)[chosen] / 2)
        # However faint a singularity inside a circle is, it can rule the derivatives at the centre.
        singular = ~(aliasing <= SINGULAR * rounding)[chosen]
        better |= singular & (found[4] <= SINGULAR * found[3])
        active[chosen] = better | singular
        for kept, new in zip(best, found, strict=True):
            kept[chosen[better]] = new[better]
    if not (aliasing <= SINGULAR * rounding + TINY).all() or not np.isfinite(rounding).all():
        return None
    real = f.real and points.dtype.kind != "c"
    values, coefficients = (values.real, modes.T.real) if real else (values, modes.T)
    return Expansions(values, coefficients, radii, changes, rounding + 2 * aliasing)
