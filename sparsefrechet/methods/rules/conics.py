"""Ellipses and hyperbolas round a set of points: the geometry that the fitted Cauchy rules share."""

from dataclasses import dataclass

import numpy as np

# Half-axes tried, as multiples of the least that could do.
_LENGTHS = np.array([1 + 1e-9, 1.2, 1.7, 3.0])
_HEIGHTS = np.array([0.7, 1.0, 1.4, 2.0])
# Hyperbolas tried: the angle of the asymptotes from the vertical, and the half-axis a over the clearance.
_TILTS, _REACHES = np.array([0.008, 0.015, 0.03, 0.06, 0.12, 0.25, 0.5, 0.75, 1.0]), np.array([1.5, 3.0, 6.0, 12.0])


@dataclass(frozen=True)
class Ellipse:
    """z(theta) = tip + a (cos theta - 1) + i b sin theta; a and b may be columns of candidates."""

    tip: complex
    a: np.ndarray
    b: np.ndarray

    def at(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return z - tip and dz/dtheta; measured from the tip, a very long ellipse loses no digits."""
        sine = np.sin(theta)
        return -2 * self.a * np.sin(theta / 2) ** 2 + 1j * self.b * sine, -self.a * sine + 1j * self.b * np.cos(theta)

    def depth(self, points: np.ndarray) -> np.ndarray:
        """Return d for each point: the M-point rule has error exp(-M d) there. Not positive outside."""
        offset, a, b = (points - self.tip) / self.a, 1.0, self.b / self.a
        root = np.sqrt(offset * (offset + 2 * a) + b**2)
        modulus = np.maximum(np.abs(offset + a + root), np.abs(offset + a - root))
        return -np.log(np.maximum(modulus / (a + b), 1e-3))

    def advance(self, offsets: np.ndarray) -> np.ndarray:
        """Return how far to the right the curve moves when theta leaves the real axis by `offsets`."""
        return 2 * self.a * np.sinh(offsets / 2) ** 2 + self.b * np.sinh(offsets)

    def angle(self, drop: np.ndarray) -> np.ndarray:
        """Return the theta at which the curve is `drop` left of its tip; pi if it closes before."""
        return 2 * np.arcsin(np.sqrt(np.minimum(drop / (2 * self.a), 1.0)))

    def pick(self, index: int, girth: float = 1.0) -> "Ellipse":
        a, b = self.a[index, 0], self.b[index, 0]
        return Ellipse(self.tip, np.maximum(a, b * (girth - 1)), b * girth)


@dataclass(frozen=True)
class Hyperbola:
    """z(theta) = tip + a (1 - cosh theta) + i b sinh theta, with the methods of an ellipse."""

    tip: complex
    a: np.ndarray
    b: np.ndarray

    def at(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        sine = np.sinh(theta)
        return -2 * self.a * np.sinh(theta / 2) ** 2 + 1j * self.b * sine, -self.a * sine + 1j * self.b * np.cosh(theta)

    def depth(self, points: np.ndarray) -> np.ndarray:
        u = (self.tip + self.a - points) / np.hypot(self.a, self.b)
        # The real part of arcsin u, from the distances to the foci.
        return np.arcsin(2 * u.real / (np.abs(u + 1) + np.abs(u - 1)) * (1 - 1e-15)) - np.arctan2(self.a, self.b)

    def advance(self, offsets: np.ndarray) -> np.ndarray:
        opened = np.arctan2(self.a, self.b) - offsets
        return np.where(opened > 0, self.a - np.hypot(self.a, self.b) * np.sin(opened), np.inf)

    def angle(self, drop: np.ndarray) -> np.ndarray:
        return np.arccosh(1 + drop / self.a)

    def pick(self, index: int, girth: float = 1.0) -> "Hyperbola":
        return Hyperbola(self.tip, self.a[index, 0], self.b[index, 0] * girth)


def hyperbolas(tip: complex, clearance: float) -> Hyperbola:
    a, tilts = (grid.reshape(-1, 1) for grid in np.meshgrid(clearance * _REACHES, _TILTS))
    return Hyperbola(tip, a, a / np.tan(tilts))


def ellipses(points: np.ndarray, clearance: float) -> Ellipse:
    """Return ellipses of several shapes that pass `clearance` to the right of the points."""
    top, bottom = points.imag.max(), points.imag.min()
    middle = (top + bottom) / 2
    if abs(middle) <= 1e-9 * (top - bottom):  # keeps conjugate pairs exact
        middle = 0.0
    tip = points.real.max() + clearance + 1j * middle
    half_width = (points.real.max() - points.real.min()) / 2
    a = (half_width + clearance) * _LENGTHS[:, None]
    inset = np.clip((tip.real - points.real) / a, 1e-300, 2 - 1e-15)
    least = (np.abs(points.imag - middle) / np.sqrt(inset * (2 - inset))).max(axis=1, keepdims=True)
    confocal = np.sqrt(clearance) * np.sqrt(2 * a - clearance)
    b = np.hypot(least * np.maximum(_HEIGHTS, 1.05), confocal * np.minimum(_HEIGHTS, 1.4))
    return Ellipse(tip, np.broadcast_to(a, b.shape).reshape(-1, 1), b.reshape(-1, 1))
