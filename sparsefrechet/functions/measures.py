"""The measure on a branch cut, and fine discretisations of it."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ..errors import InputError, SpectrumError

# In log s the integrands are analytic within pi of the axis; this step leaves exp(-2 pi^2 / 0.25).
FINE_STEP = 0.25
# This far beyond the spectrum, in log s, the resolvent is constant or 1/s to rounding.
TAIL_LENGTH = 38.0
# The user's density may become a plain power only far out.
USERS_TAIL_LENGTH = 150.0
# A density given in t = start + s cannot be sampled closer to an end of its support than this.
END_RESOLUTION = 1e-11
# The slope of a tail is read over this length in log s.
SLOPE_BASELINE = 4.0
# A flatter tail than this is taken for a divergent one.
MIN_TAIL_SLOPE = 1e-4
# Two readings of a tail must agree to this share of the whole mass.
MAX_TAIL_DOUBT = 1e-10
# A user's density gets the largest of these steps that agrees this well with the last, which only checks.
STEPS, RESOLVED = FINE_STEP / np.array([1, 4, 16, 45.25]), 1e-11
# Sizes that leave room for the tails within the range of doubles.
MAX_SIZE = 1e200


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
    # A step in log s that resolves the density, and the relative error that it still leaves in f.
    step: float = FINE_STEP
    error: float = 0.0

    @property
    def converges(self) -> bool:
        return self.exponent is None or abs(self.exponent) < 1


def _tail(masses: np.ndarray, step: float, slope: float | None) -> float:
    """Return the sum beyond masses[0], continued as a geometric series; `slope` is its rate in log s, if known."""
    reach = max(1, round(SLOPE_BASELINE / step))
    if masses[0] <= np.finfo(float).eps ** 2 * masses.max() or masses[reach] == 0:
        return 0.0
    if slope is not None:
        return float(masses[0] / np.expm1(slope * step))
    with np.errstate(all="ignore"):
        slopes = np.log(masses[[reach, 2 * reach]] / masses[0]) / (np.array([reach, 2 * reach]) * step)
        tails = masses[0] / np.expm1(slopes * step)
    if slopes[0] < MIN_TAIL_SLOPE:
        raise InputError("the integral of the density diverges, or nearly, at an end of its support")
    if not abs(tails[0] - tails[1]) <= MAX_TAIL_DOUBT * masses.sum():
        raise InputError(
            "the density has too much mass at an end of its support, where it is not a plain power, to be integrated "
            "accurately; use functions.analytic with the values of f"
        )
    return float(tails[0])


def discretize(cut: Cut, lo: float, hi: float, knee: float, decay: int, step: float) -> tuple[np.ndarray, np.ndarray]:
    """Return points s and masses for density(s) (knee / (s + knee))^decay ds / knee.

    They are fine enough for x - branch of size lo to hi.
    """
    if hi > MAX_SIZE:
        raise SpectrumError(f"A has eigenvalues of size {hi:.1e}, too near overflow for this function; scale A")
    tail = USERS_TAIL_LENGTH if cut.by_density else TAIL_LENGTH
    own_scale = [size for size in (abs(cut.branch), cut.length, float(cut.by_density)) if 0 < size < np.inf]
    first, last = np.log(min([lo, *own_scale])) - tail, np.log(max([hi, *own_scale])) + tail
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
    masses = density.real * ((knee / (points + knee)) ** decay * (points / knee)) * squeeze * step
    if not masses.any():
        raise InputError("the density is zero at every point tried; give the `support` where it lives")
    slopes = (None, None) if cut.exponent is None else (1 + cut.exponent, decay - 1 - cut.exponent)
    masses[[0, -1]] += _tail(masses, step, slopes[0]), _tail(masses[::-1], step, slopes[1])
    return points, masses


def integral(cut: Cut) -> Callable[[np.ndarray], np.ndarray]:
    """Return the function x -> integral of density(s) / (s + x - branch)."""

    def evaluate(x: np.ndarray) -> np.ndarray:
        y = x - cut.branch
        sizes = np.abs(y[y != 0]) if y.any() else np.ones(1)
        hi = float(sizes.max())
        points, masses = discretize(cut, float(sizes.min()), hi, hi, 1, min(cut.step, FINE_STEP / 8))
        return ((points + hi) / (points + y[..., None])) @ masses

    return evaluate


def resolved(cut: Cut) -> Cut:
    """Return the cut with a step that is seen to resolve its density, or with the error that the finest leaves."""

    scales = np.geomspace(1e-12, 1e12, 13) + abs(cut.branch) / 100  # the ends are known only to END_RESOLUTION

    def values(step: float) -> np.ndarray:
        points, masses = discretize(cut, 1.0, 1.0, 1.0, 1, step)
        return np.array([(points + 1) / (points + x) @ masses for x in scales])

    reference = values(STEPS[-1])
    for step in STEPS[:-1].tolist():
        try:
            error = float(np.abs(values(step) / reference - 1).max())
        except InputError:  # this step misses a narrow density altogether
            error = np.inf
        if error <= RESOLVED:
            return replace(cut, step=step)
    return replace(cut, step=step, error=error)
