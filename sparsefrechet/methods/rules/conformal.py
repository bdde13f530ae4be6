"""The three rules of Hale, Higham and Trefethen (2008), for spectra near the positive axis."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ...errors import InputError
from ...functions.measures import Cut
from .keyhole import keyhole
from .rule import Family, Rule, Target, midpoints

# The maps degenerate for a point spectrum, so the interval is at least this wide.
MIN_RATIO = 2.0
# Beyond this ratio SciPy's elliptic functions lose the digits that the maps need.
MAX_AUTOMATIC_RATIO = 1e16
# An angle of the spectrum, seen from the branch point, up to which the second rule converges at its full rate.
NEAR_REAL = 0.05
# Higher powers grow too much along its contour.
MAX_AUTOMATIC_POWER = 4.0


def _interval(target: Target, cut: Cut) -> tuple[float, float]:
    lo, hi = target.enclosure.moduli(cut.branch)
    widening = np.sqrt(max(1.0, MIN_RATIO * lo / hi))
    return lo / widening, hi * widening


def _loop(lo: float, hi: float, m: int) -> tuple[np.ndarray, np.ndarray]:
    """Return m points y of a loop round [lo, hi] that avoids the negative axis, and dy / (2 pi i)."""
    from scipy.special import ellipj, ellipk, ellipkm1

    root = np.sqrt(hi / lo)
    k, complement = (root - 1) / (root + 1), 4 * root / (root + 1) ** 2
    quarter = float(ellipkm1(complement))
    t = midpoints(m, 2 * quarter)
    # sn, cn and dn at K - |t| + i K'/2, by the addition theorems.
    s, c, d, _ = ellipj(quarter - np.abs(t), k**2)
    s1, c1, d1, _ = ellipj(ellipk(complement) / 2, complement)
    below = c1**2 + (k * s * s1) ** 2
    sn = (s * d1 + 1j * c * d * s1 * c1) / below
    cn_dn = (c * c1 - 1j * s * d * s1 * d1) * (d * c1 * d1 - 1j * k**2 * s * c * s1) / below**2
    middle = np.sqrt(lo) * np.sqrt(hi)
    y = middle * (1 + k * sn) / (1 - k * sn)
    steps = -2 * k * middle * cn_dn / (1 - k * sn) ** 2 * (4 * quarter / m) / (2j * np.pi)
    y = np.where(t == 0, y.real, y)
    return np.where(t < 0, y.conj(), y), np.where(t < 0, steps.conj(), steps)


def _family(name: str, target: Target, rule: Callable[[int], Rule], rate: float) -> Family:
    # A power adds to the order of the pole at the ends of the map.
    extra = 2 * target.order + 2 + 4 * max(abs(target.f.parameter or 0) - 0.5, 0)
    return Family(name, rule, lambda log_tolerance: (log_tolerance + extra) / rate)


def _with_constant(cut: Cut, y: np.ndarray, weights: np.ndarray) -> Rule:
    # The rules integrate f(y) / y, which decays, and multiply by the matrix afterwards.
    return Rule(cut.branch + y, weights, constant=complex(-(weights / y).sum()))


def hht1(target: Target) -> Family:
    cut = target.f.cut
    if cut is None:
        raise InputError(f"rule 'hht1' is for functions with a cut on the negative axis, not for {target.f.label}")
    lo, hi = _interval(target, cut)

    def rule(m: int) -> Rule:
        y, steps = _loop(lo, hi, m)
        return _with_constant(cut, y, target.f(cut.branch + y) * steps)

    return _family("hht1", target, rule, np.pi**2 / 2 / (np.log(hi / lo) + 3))


def hht2(target: Target) -> Family:
    cut = target.f.cut
    if cut is None or cut.of_log is None:
        raise InputError(f"rule 'hht2' is for log and fractional powers, not for {target.f.label}")
    lo, hi = _interval(target, cut)
    of_log = cut.of_log

    def rule(m: int) -> Rule:
        root, steps = _loop(np.sqrt(lo), np.sqrt(hi), m)
        return _with_constant(cut, root**2, of_log(2 * np.log(root)) * 2 * root * steps)

    return _family("hht2", target, rule, np.pi**2 / (np.log(hi / lo) + 6))


def hht3(target: Target) -> Family:
    from scipy.special import ellipj, ellipkm1

    cut = target.f.cut
    if cut is None or cut.exponent not in (0.5, -0.5):
        raise InputError(f"rule 'hht3' is for sqrt and invsqrt, not for {target.f.label}")
    lo, hi = _interval(target, cut)
    quarter = float(ellipkm1(lo / hi))

    def rule(m: int) -> Rule:
        # s = lo sc^2(u); the upper half comes from the symmetry s -> lo hi / s, as cn loses its digits there.
        sn, cn, dn, _ = ellipj((np.arange((m + 1) // 2) + 0.5) * quarter / m, 1 - lo / hi)
        lower, log_slope = lo * (sn / cn) ** 2, 2 * dn / (sn * cn) * quarter / m
        s = np.concatenate([lower, (lo / lower[: m // 2] * hi)[::-1]])
        ds = s * np.concatenate([log_slope, log_slope[: m // 2][::-1]])
        return Rule(-s + 0j, -cut.sign * cut.density(s) * ds + 0j).matched(target.f, np.sqrt(lo) * np.sqrt(hi))

    return _family("hht3", target, rule, 2 * np.pi**2 / (np.log(hi / lo) + 3))


def fitted(target: Target) -> Family | None:
    """The second rule, for powers that have no Stieltjes integral."""
    cut = target.f.cut
    if cut is None or cut.converges or abs(cut.exponent or 0) > MAX_AUTOMATIC_POWER:
        return None
    lo, hi = _interval(target, cut)
    if hi > MAX_AUTOMATIC_RATIO * lo or np.abs(np.angle(target.enclosure.points - cut.branch)).max() > NEAR_REAL:
        return None
    return replace(hht2(target), fitted=True, reshape=lambda p, q: keyhole(target, p, q))
