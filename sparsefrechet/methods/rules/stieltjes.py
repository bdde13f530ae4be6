"""Gauss rules for the Stieltjes integral of f, with their nodes on the branch cut."""

import numpy as np

from ...errors import InputError
from ...functions import measures
from .keyhole import keyhole
from .rule import Family, Rule, Target

# The interpolation points reach a little beyond the spectrum, so that a point spectrum has an interval.
MARGIN = 1.5
# Building the Gauss rule costs the cube of its size; beyond this the keyhole takes over.
MAX_GAUSS_NODES = 400
# SciPy's Jacobi weights lose digits beyond this.
MAX_JACOBI_NODES = 2000
# Where the rule would start with more nodes than this, the keyhole's graded panels need fewer.
KEYHOLE_BREAK_EVEN = 130
# Beyond this ratio of the ends of the spectrum, the Gauss rule loses the digits of its smallest nodes.
MAX_RATIO = 1e18
# A new Lanczos vector this small is rounding: the measure has no more points to give.
BREAKDOWN = 1e-14


def elliptic_points(lo: float, hi: float, m: int) -> np.ndarray:
    """Return Zolotarev's m points hi dn^2((j + 1/2) K / m) of [lo, hi], in decreasing order."""
    from scipy.special import ellipj, ellipkm1

    # The lower half comes from the symmetry x -> lo hi / x, as dn loses its digits there.
    upper = ellipj((np.arange((m + 1) // 2) + 0.5) * ellipkm1(lo / hi) / m, 1 - lo / hi)[2] ** 2
    return np.concatenate([hi * upper, lo / upper[: m // 2][::-1]])


def discretized(cut: measures.Cut, lo: float, hi: float, m: int) -> tuple[np.ndarray, np.ndarray]:
    step = min(cut.step, (np.log(hi / lo) + 6) / (4 * m))
    return measures.discretize(cut, lo, hi, np.sqrt(lo) * np.sqrt(hi), 2, step)


def rational_gauss(s: np.ndarray, masses: np.ndarray, lo: float, hi: float, m: int) -> tuple[np.ndarray, np.ndarray]:
    """Return points and masses of the rule that interpolates f twice at each elliptic point, up to a constant.

    The masses come in times middle / (s + middle)^2, where middle is the geometric mean of lo and hi.
    """
    middle = np.sqrt(lo) * np.sqrt(hi)
    near, far = middle / (s + middle), s / (s + middle)
    total = masses.sum()
    start = np.sqrt(masses / total)
    poles = elliptic_points(lo, hi, m)
    poles = poles[np.argsort(np.arange(m) * 0.6180339887 % 1)]  # spread out, as in a Leja order
    basis = np.zeros((m, len(s)))
    vector = start
    for index, pole in enumerate(poles):
        # Any numerator spans the same space, if it does not cancel an earlier pole.
        vector = vector * ((s + middle if index == 0 else s - poles[index - 1]) / (s + pole))
        vector /= np.linalg.norm(vector)
        for _ in range(2):
            vector -= (basis[:index] @ vector) @ basis[:index]
        size = np.linalg.norm(vector)
        if size < BREAKDOWN:
            basis = basis[:index]
            break
        basis[index] = vector = vector / size
    ritz = np.linalg.eigh((basis * far) @ basis.T)[1].T @ basis
    # Rayleigh quotients are sums of positive terms, so small and large nodes keep their digits.
    points = middle * (ritz**2 @ far) / (ritz**2 @ near)
    return points, total * (ritz @ start) ** 2 * (points + middle) * (points / middle + 1)


def _on_cut(target: Target, points: np.ndarray, masses: np.ndarray) -> Rule:
    cut = target.f.cut
    assert cut is not None
    rule = Rule(cut.branch - points + 0j, -cut.sign * masses + 0j)
    lo, hi = target.enclosure.moduli(cut.branch)
    return rule.matched(target.f, cut.branch + np.sqrt(lo) * np.sqrt(hi))


def elliptic_rate(points: np.ndarray, lo: float, hi: float) -> float:
    """Return log(error reduction) for each node at the worst of these points, whose moduli are from lo to hi."""
    roots, samples = np.sqrt(points)[:, None], np.sqrt(elliptic_points(lo, hi, 32))
    ratios = np.maximum(np.abs((roots - samples) / (roots + samples)), 1e-3)
    rate = max(float(-2 * np.log(ratios).mean(axis=1).max()), 1e-12)
    return min(rate, 2 * np.pi**2 / np.log(16 * hi / lo))


def elliptic(target: Target) -> Family:
    """The rational Gauss rule of the density, for Zolotarev's points; for z^(-1/2) it is Zolotarev's own."""
    cut = target.f.cut
    if cut is None or not cut.converges:
        raise InputError(f"rule 'elliptic' needs a Stieltjes integral, and {target.f.label} has none; use rule='auto'")
    lo, hi = target.enclosure.moduli(cut.branch)
    lo, hi = lo / MARGIN, hi * MARGIN
    rate = elliptic_rate(target.enclosure.outline - cut.branch, lo, hi)
    return Family(
        "elliptic",
        lambda m: _on_cut(target, *rational_gauss(*discretized(cut, lo, hi, m), lo, hi, m)),
        lambda log_tolerance: (log_tolerance + 1.5 * target.order) / rate + target.order / 2,
        fitted=True,
        most=MAX_GAUSS_NODES,
        reshape=None if cut.by_density else lambda p, q: keyhole(target, p, q),
    )


def fitted(target: Target) -> Family | None:
    cut = target.f.cut
    if cut is None or not cut.converges:
        return None
    family = elliptic(target)
    lo, hi = target.enclosure.moduli(cut.branch)
    suits = family.count(target.log_tolerance) <= KEYHOLE_BREAK_EVEN and hi <= MAX_RATIO * lo
    return family if cut.by_density or suits else None


def gauss_jacobi(target: Target) -> Family:
    """Gauss-Jacobi after s = (1 + x) / (1 - x), which ignores the spectrum (Frommer, Güttel and Schweitzer, 2014)."""
    from scipy.special import roots_jacobi

    cut = target.f.cut
    if cut is None or cut.exponent is None or not cut.converges:
        raise InputError(f"rule 'gauss_jacobi' is for log and powers between -1 and 1, not for {target.f.label}")
    beta = cut.exponent
    alpha = -beta - 1 if beta < 0 else -beta

    def rule(m: int) -> Rule:
        with np.errstate(invalid="ignore", divide="ignore"):  # SciPy divides 0 by 0 in a branch it does not use
            x, weights = roots_jacobi(m, alpha, beta)
        s = (1 + x) / (1 - x)
        return _on_cut(target, s, weights * cut.density(s) * 2 / ((1 - x) ** (2 + alpha) * (1 + x) ** beta))

    roots = np.sqrt(target.enclosure.outline - cut.branch)
    rate = max(float(-2 * np.log(np.abs((roots - 1) / (roots + 1)).max() + 1e-300)), 1e-12)
    rate, extra = min(rate, 3.0), 3 * target.order
    return Family("gauss_jacobi", rule, lambda log_tolerance: (log_tolerance + extra) / rate, most=MAX_JACOBI_NODES)
