"""A keyhole contour in Gauss panels that shrink towards the eigenvalues, however near the cut they lie."""

import numpy as np

from .rule import Family, Rule, Target

# The circles clear the spectrum by this much in log |z - branch|.
CLEARANCE = 1.0
# A panel is at most this many times as long as its distance to the spectrum, ...
PANEL_RATIO = 2.0
# ... so that each Gauss point gains the factor (1 + sqrt 2)^2.
RATE_PER_POINT = 1.76
# Panels this short would only resolve the rounding of an eigenvalue.
MIN_PANEL = 1e-13
MAX_POINTS_PER_PANEL = 100
# Further out the radii leave the range of doubles.
MAX_CLEARANCE = 64.0


def _panels(start: complex, end: complex, poles: np.ndarray) -> np.ndarray:
    """Return the ends of panels from `start` to `end`, as fractions of the way."""
    local = (poles - start) / (end - start)
    ends, pending = [0.0], [1.0]
    while pending:
        lo, hi = ends[-1], pending[-1]
        if hi - lo > max(MIN_PANEL, PANEL_RATIO * np.abs(local - np.clip(local.real, lo, hi)).min()):
            pending.append((lo + hi) / 2)
        else:
            ends.append(pending.pop())
    return np.array(ends)


def _gauss(ends: np.ndarray, points: int) -> tuple[np.ndarray, np.ndarray]:
    x, weights = np.polynomial.legendre.leggauss(points)
    halves = np.diff(ends)[:, None] / 2
    return (ends[:-1, None] + halves * (1 + x)).ravel(), (halves * weights).ravel()


def keyhole(target: Target, inner: float = 0.0, outer: float = 0.0) -> Family | None:
    """Two circles round the branch point, joined along the cut; in w = log(z - branch) it is a rectangle."""
    f, cut = target.f, target.f.cut
    if cut is None or cut.by_density or CLEARANCE * 2 ** max(inner, outer) > MAX_CLEARANCE:
        return None
    lo, hi = target.enclosure.moduli(cut.branch)
    steepness = max(1.0, abs(cut.exponent or 0) / 3)  # a high power must not grow much beyond the spectrum
    left = np.log(lo) - CLEARANCE * 2**inner / steepness
    right = np.log(hi) + CLEARANCE * 2**outer / steepness
    logs = np.log(target.enclosure.outline - cut.branch)
    poles = logs.real + 1j * np.abs(logs.imag)  # mirrored, so that the nodes come in conjugate pairs
    if target.enclosure.convex:  # the outline is sparse on a logarithmic scale
        filled = np.arange(np.log(lo), np.log(hi), 0.5)
        ordered = poles[np.argsort(poles.real)]
        poles = np.append(poles, filled + 1j * np.interp(filled, ordered.real, ordered.imag))
    along = left + (right - left) * _panels(left + np.pi * 1j, right + np.pi * 1j, poles)
    arcs = [(side, np.pi * _panels(side, side + np.pi * 1j, poles)) for side in (left, right)]
    panels = len(along) - 1 + sum(2 * (len(ends) - 1) for _, ends in arcs)

    def rule(m: int) -> Rule:
        points = -(-m // panels)
        w, dw = _gauss(along, points)
        s = np.exp(w)
        nodes, weights = [cut.branch - s + 0j], [-cut.sign * cut.density(s) * s * dw + 0j]
        for orientation, (side, ends) in zip((-1, 1), arcs, strict=True):
            angle, step = _gauss(ends, points)
            for y in (np.exp(side + 1j * angle), np.exp(side + 1j * angle).conj()):
                nodes.append(cut.branch + y)
                weights.append(orientation * f(cut.branch + y) * y * step / (2 * np.pi))
        return Rule(np.concatenate(nodes), np.concatenate(weights))

    return Family(
        "keyhole",
        rule,
        lambda log_tolerance: panels * np.ceil(log_tolerance / RATE_PER_POINT + target.order / 2),
        fitted=True,
        most=panels * MAX_POINTS_PER_PANEL,
        scout=lambda: rule(2 * panels),
        reshape=lambda p, q: keyhole(target, p, q),
    )
