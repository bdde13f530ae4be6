"""Contours for exp(t z) and phi_k(t z): a conic fitted to the spectrum, and the three classical ones."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ...errors import InputError
from ..contract import NoContour
from .conics import Ellipse, Hyperbola, ellipses, hyperbolas
from .rule import Family, Rule, Target, midpoints

# The terms exceed the result by exp(clearance); fewer nodes are not worth more than this.
MAX_CLEARANCE = 4.0
# A contour further out than this has weights that span more than the range of doubles.
MAX_REACH = 1400.0
# Errors exp(-log_tolerance) for which node counts are tabulated.
_LOG_TOLERANCES = np.geomspace(0.5, 3000, 24)
# Imaginary offsets of theta at which the growth of exp outside the contour is weighed.
_OFFSETS = np.geomspace(1e-9, 6, 72)
# A hyperbola must save this share of the nodes: polynomials in A converge more evenly along an ellipse.
HYPERBOLA_SHARE = 0.75
# Within this distance of the rightmost point, the sides of a polygon matter too.
NEAR_TIP = 100.0
# Points further left than this are pulled in, since the contour ends long before, and its shape must not round away.
FARTHEST = 1e12
SCOUT_NODES = 13
SCOUT_LOG_TOLERANCE = 20.0


def _rule(rate: complex, shift: complex, offsets: np.ndarray, steps: np.ndarray, cut: bool, time: float = 1.0) -> Rule:
    """Return the rule with nodes (shift + offsets) / rate; `steps` is the line element of a contour, `cut` or not."""
    weights = np.exp(time * (offsets + 1j * shift.imag)) * steps / (2j * np.pi * rate)
    return Rule((shift + offsets) / rate, weights, log_scale=time * shift.real, truncated=cut)


def _sizes(
    conic: Ellipse | Hyperbola, points: np.ndarray, target: Target, log_tolerance: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the nodes needed, and the half-angle beyond which exp is negligible.

    Either the conic holds candidates or `log_tolerance` is a column.
    """
    right, order = points.real.max(), target.order
    clearance = conic.tip.real - right
    depth = conic.depth(points)
    # Poles of order k + 1 converge later than simple ones.
    with_order = log_tolerance + order * np.log1p(log_tolerance / (clearance + order))
    inner = ((with_order + target.earliest * (points.real - right)) / np.maximum(depth, 1e-200)).max(
        axis=-1, keepdims=True
    )
    outer = ((log_tolerance + clearance + conic.advance(_OFFSETS)) / _OFFSETS).min(axis=-1, keepdims=True) + order
    angle = conic.angle((log_tolerance + 1) / target.earliest + clearance)
    nodes = np.maximum(inner, outer) * angle / np.pi
    return np.where((depth > 0).all(axis=-1, keepdims=True), nodes, np.inf).ravel(), angle.ravel()


def fitted(target: Target, reach: float = 0.0, girth: float = 0.0) -> Family | None:
    """The trapezoid rule on a conic, less the nodes where exp is negligible.

    It is near a parabola round a long interval, a hyperbola round a sector, and a circle far from the spectrum.
    """
    rate, phi_index = target.f.growth, target.f.phi_index
    if rate is None:
        return None
    outline, corners = rate * target.enclosure.outline, rate * target.enclosure.points
    if phi_index:  # phi_k is the same integral of e^z / z^k, on a contour that goes round zero too
        corners, target = np.append(corners, 0), replace(target, order=target.order + phi_index)
    # Far to the left only the corners count: it is enough that they are inside.
    right = corners.real.max()
    points = (
        np.append(outline[outline.real > right - NEAR_TIP / target.earliest], corners)
        if target.enclosure.convex
        else corners
    )
    points = right + (points - right) / np.maximum((right - points.real) / FARTHEST, 1)
    clearance = (min(max((36 - target.log_tolerance) / 2.5, 2.0), MAX_CLEARANCE) + target.order / 2) * 2**reach
    if clearance > MAX_REACH or girth < 0:
        return None
    shapes: Ellipse | Hyperbola = ellipses(points, clearance)
    needed = _sizes(shapes, points, target, np.array([target.log_tolerance]))[0]
    if np.ptp(points.imag) > clearance or target.earliest < 1:
        opened = hyperbolas(shapes.tip, clearance)
        fewer = _sizes(opened, points, target, np.array([target.log_tolerance]))[0]
        if fewer.min() < HYPERBOLA_SHARE * needed.min():
            shapes, needed = opened, fewer
    conic = shapes.pick(int(np.argmin(needed)), 2**girth)
    counts, angles = _sizes(conic, points, target, _LOG_TOLERANCES[:, None])
    if not np.isfinite(counts).all():
        raise NoContour(
            f"t A has eigenvalues of size {np.abs(points).max():.1e}, whose exponential is lost in their rounding; "
            "shift A by a multiple of I, or scale it"
        )

    def on_arc(m: int, angle: float, time: float = 1.0) -> Rule:
        offsets, slopes = conic.at(midpoints(m, angle))
        closed = isinstance(conic, Ellipse) and angle >= np.pi
        steps = slopes * (2 * angle / m) / (time * (conic.tip + offsets)) ** phi_index
        return _rule(rate, complex(conic.tip), offsets, steps, not closed, time)

    return Family(
        "conic",
        lambda m: on_arc(m, float(np.interp(m, counts, angles))),
        lambda log_tolerance: float(np.interp(log_tolerance, _LOG_TOLERANCES, counts)),
        fitted=True,
        scout=lambda: on_arc(SCOUT_NODES, float(np.interp(SCOUT_LOG_TOLERANCE, _LOG_TOLERANCES, angles))),
        reshape=lambda p, q: fitted(replace(target, order=target.order - phi_index), p, q),
        at_time=lambda m, time: on_arc(m, float(np.interp(m, counts, angles)), time),
    )


Shape = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]


def _classical(name: str, shape: Shape, ratio: float) -> Callable[[Target], Family]:
    """A contour of Trefethen, Weideman and Schmelzer (2006), moved to the right end of the spectrum."""

    def fit(target: Target) -> Family:
        rate = target.f.rate
        if rate is None:
            raise InputError(f"rule {name!r} is for exp only, not for {target.f.label}; use rule='auto'")
        shift = complex((rate * target.enclosure.points).real.max())

        def rule(m: int) -> Rule:
            z, slope = shape(midpoints(m))
            tip = m * float(z.real.max())
            return _rule(rate, shift + tip, m * z - tip, 2 * np.pi * slope, cut=True)

        return Family(name, rule, lambda log_tolerance: log_tolerance / np.log(ratio) + 2 * target.order)

    return fit


def _parabola(theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return 0.1309 - 0.1194 * theta**2 + 0.25j * theta, -2 * 0.1194 * theta + 0.25j


def _hyperbola(theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    angle = 1.1721 - 0.3443j * theta
    return 2.246 * (1 - np.sin(angle)), 2.246 * 0.3443j * np.cos(angle)


def _cotangent(theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    x = 0.6407 * np.where(theta == 0, 1.0, theta)
    value = np.where(theta == 0, 1.0, x / np.tan(x)) / 0.6407
    slope = np.where(theta == 0, 0.0, 1 / np.tan(x) - x / np.sin(x) ** 2)
    return 0.5017 * value - 0.6122 + 0.2645j * theta, 0.5017 * slope + 0.2645j


# The slopes are exact derivatives: with rounded constants the last two stall far above rounding.
parabola = _classical("parabola", _parabola, 2.85)
hyperbola = _classical("hyperbola", _hyperbola, 3.20)
cotangent = _classical("cotangent", _cotangent, 3.89)
