"""Contours for exp(t z): an ellipse fitted to the spectrum, and the three classical ones."""

from collections.abc import Callable

import numpy as np

from ..errors import InputError
from .ellipse import Ellipse, candidates
from .rule import Family, Rule, Target, midpoints

# The terms exceed the result by exp(clearance); fewer nodes are not worth more than this.
MAX_CLEARANCE = 4.0
# A contour further out than this has weights that span more than the range of doubles.
MAX_REACH = 1400.0
# Errors exp(-digits) for which node counts are tabulated.
_DIGITS = np.geomspace(0.5, 3000, 24)
# Imaginary offsets of theta at which the growth of exp outside the contour is weighed.
_OFFSETS = np.geomspace(1e-9, 6, 48)
SCOUT_NODES = 13
SCOUT_DIGITS = 20.0


def _rule(rate: complex, shift: complex, offsets: np.ndarray, steps: np.ndarray, truncated: bool) -> Rule:
    """Return the rule with nodes (shift + offsets) / rate; `steps` is the line element."""
    weights = np.exp(offsets + 1j * shift.imag) * steps / (2j * np.pi * rate)
    return Rule((shift + offsets) / rate, weights, log_scale=shift.real, truncated=truncated)


def _sizes(ellipse: Ellipse, points: np.ndarray, order: int, digits: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the nodes needed, and the half-angle beyond which exp is negligible.

    Either the ellipse holds candidates or `digits` is a column.
    """
    right = points.real.max()
    clearance = ellipse.tip.real - right
    depth = ellipse.depth(points)
    # Poles of order k + 1 converge later than simple ones.
    inner_digits = digits + order * np.log1p(digits / (clearance + order))
    inner = ((inner_digits + points.real - right) / np.maximum(depth, 1e-300)).max(axis=-1, keepdims=True)
    growth = 2 * ellipse.a * np.sinh(_OFFSETS / 2) ** 2 + ellipse.b * np.sinh(_OFFSETS)
    outer = ((digits + clearance + growth) / _OFFSETS).min(axis=-1, keepdims=True) + order
    angle = 2 * np.arcsin(np.sqrt(np.minimum((digits + clearance + 1) / (2 * ellipse.a), 1.0)))
    nodes = np.maximum(inner, outer) * angle / np.pi
    return np.where((depth > 0).all(axis=-1, keepdims=True), nodes, np.inf).ravel(), angle.ravel()


def fitted(target: Target, reach: float = 0.0, girth: float = 0.0) -> Family | None:
    """The trapezoid rule on an ellipse, less the nodes where exp is negligible.

    Round a long interval this is a parabola, and far from the spectrum a circle.
    """
    rate = target.f.rate
    if rate is None:
        return None
    points = rate * target.enclosure.outline
    clearance = (np.clip((36 - target.digits) / 2.5, 2.0, MAX_CLEARANCE) + target.order / 2) * 2**reach
    if clearance > MAX_REACH or girth < 0:
        return None
    shapes = candidates(points, clearance)
    best = shapes.pick(int(np.argmin(_sizes(shapes, points, target.order, np.array([target.digits]))[0])))
    ellipse = Ellipse(best.tip, np.maximum(best.a, best.b * (2**girth - 1)), best.b * 2**girth)
    counts, angles = _sizes(ellipse, points, target.order, _DIGITS[:, None])

    def on_arc(m: int, angle: float) -> Rule:
        offsets, slopes = ellipse.at(midpoints(m, angle))
        return _rule(rate, complex(ellipse.tip), offsets, slopes * (2 * angle / m), angle < np.pi)

    return Family(
        "ellipse",
        lambda m: on_arc(m, float(np.interp(m, counts, angles))),
        lambda digits: float(np.interp(digits, _DIGITS, counts)),
        fitted=True,
        scout=lambda: on_arc(SCOUT_NODES, float(np.interp(SCOUT_DIGITS, _DIGITS, angles))),
        reshape=lambda p, q: fitted(target, p, q),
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
            return _rule(rate, shift + tip, m * z - tip, 2 * np.pi * slope, truncated=True)

        return Family(name, rule, lambda digits: digits / np.log(ratio) + 2 * target.order)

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
