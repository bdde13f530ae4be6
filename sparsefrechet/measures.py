"""The measure on a branch cut, and fine discretisations of it."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .errors import InputError

# In log s the integrands are analytic within pi of the axis; this step leaves exp(-2 pi^2 / 0.25).
FINE_STEP = 0.25
# This far beyond the spectrum, in log s, the resolvent is constant or 1/s to rounding.
TAIL_LENGTH = 38.0
# A density given in t = start + s cannot be sampled closer to an end of its support than this.
END_RESOLUTION = 1e-11
# The slope of a tail is read over this length in log s.
SLOPE_BASELINE = 4.0
# A flatter tail than this is taken for a divergent one.
MIN_TAIL_SLOPE = 1e-13


@dataclass(frozen=True)
class Cut:
    """f(x) = constant + sign * integral of density(s) / (s + x - branch), over 0 < s < length.

    For powers beyond (-1, 1) the integral diverges, and the density is only the jump across the cut.
    """

    branch: float
    density: Callable[[np.ndarray], np.ndarray]
    sign: int
    length: float = np.inf
    # q, if the density is a multiple of s^q.
    exponent: float | None = None
    # f as an entire function of log(x - branch), where it is one.
    of_log: Callable[[np.ndarray], np.ndarray] | None = None
    # Whether the density is all that is known, so that f has no values near the cut.
    by_density: bool = False

    @property
    def converges(self) -> bool:
        return self.exponent is None or abs(self.exponent) < 1


def _tail(masses: np.ndarray, step: float) -> float:
    """Return the sum beyond masses[0], continued as a geometric series."""
    reach = max(1, round(SLOPE_BASELINE / step))
    if masses[0] <= np.finfo(float).eps ** 2 * masses.max() or masses[reach] == 0:
        return 0.0
    slope = np.log(masses[reach] / masses[0]) / reach
    if slope < MIN_TAIL_SLOPE * step:
        raise InputError("the integral of the density diverges at an end of its support; it defines no function")
    return float(masses[0] / np.expm1(slope))


def discretize(
    cut: Cut, lo: float, hi: float, damping: Callable[[np.ndarray], np.ndarray], step: float = FINE_STEP
) -> tuple[np.ndarray, np.ndarray]:
    """Return points s and masses for density(s) damping(s) ds, fine enough for x - branch of size lo to hi."""
    own_scale = [size for size in (abs(cut.branch), cut.length, float(cut.by_density)) if 0 < size < np.inf]
    first, last = np.log(min([lo, *own_scale])) - TAIL_LENGTH, np.log(max([hi, *own_scale])) + TAIL_LENGTH
    start = abs(cut.branch)
    if cut.by_density and start:
        first = max(first, np.log(END_RESOLUTION * start))
    if cut.length < np.inf:
        last = np.log(cut.length**2 / (END_RESOLUTION * (start + cut.length)))
    growth = np.exp(np.arange(first, max(last, first + 3 * SLOPE_BASELINE), step))
    squeeze = 1 / (1 + growth / cut.length)
    points = growth * squeeze
    with np.errstate(all="ignore"):
        density = np.asarray(cut.density(points))
    bad = ~np.isfinite(density) | (density.real < 0) | (density.imag != 0)
    if bad.any():
        where = np.flatnonzero(bad)[0]
        raise InputError(
            f"the density is {density[where]} at t = {start + points[where]:.6g}; it must be finite and not negative "
            "inside its support"
        )
    masses = density.real * (damping(points) * points) * squeeze * step
    if not masses.any():
        raise InputError("the density is zero at every point tried; give the `support` where it lives")
    masses[0], masses[-1] = masses[0] + _tail(masses, step), masses[-1] + _tail(masses[::-1], step)
    return points, masses


def integral(cut: Cut) -> Callable[[np.ndarray], np.ndarray]:
    """Return the function x -> integral of density(s) / (s + x - branch)."""

    def evaluate(x: np.ndarray) -> np.ndarray:
        y = x - cut.branch
        sizes = np.abs(y[y != 0]) if y.any() else np.ones(1)
        hi = float(sizes.max())
        points, masses = discretize(cut, float(sizes.min()), hi, lambda s: 1 / (s + hi), FINE_STEP / 8)
        return ((points + hi) / (points + y[..., None])) @ masses

    return evaluate
