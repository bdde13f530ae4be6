"""A region of the plane that holds the spectrum."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

# Where the sides of a polygon are sampled: crowded at the corners, which lie closest to a cut or a contour.
_SIDE_SAMPLES = np.concatenate([[0.0], 8.0 ** np.arange(-6, 0), [0.3, 0.5, 0.7], 1 - 8.0 ** np.arange(-1, -7, -1)])


@dataclass(frozen=True, eq=False)
class Enclosure:
    """The eigenvalues themselves, or the corners of a convex polygon round them, anticlockwise."""

    points: np.ndarray
    convex: bool
    # ||(zI - A)^-1|| <= gain / distance(z); infinite where no bound is known.
    gain: float = np.inf
    # No eigenvalue has a smaller modulus.
    hole: float = 0.0
    # Why the region may miss an eigenvalue; empty if it cannot.
    doubt: str = ""
    # A region round the numerical range, if that is known: outside it the resolvent is bounded with its own gain.
    numerical_range: "Enclosure | None" = None
    # Whether it leaves out a null space that the problem does not reach. A rule must then stay on the cut.
    on_range: bool = False
    # The part on which a rule must be accurate, if that is not all of it.
    resolved: "Enclosure | None" = None
    # d, if it holds the numerical range of diag(d)^-1 A diag(d). The largest entry is one.
    scaling: np.ndarray | None = None
    # Where the eigenvalues are likely to be, if that is a small part of it. It only chooses poles and predicts steps.
    likely: "Enclosure | None" = None

    @staticmethod
    def interval(lo: float, hi: float, gain: float = 1.0) -> "Enclosure":
        return Enclosure(np.array([lo, hi], dtype=complex), convex=True, gain=gain)

    @property
    def nbytes(self) -> int:
        return self.points.nbytes + (0 if self.scaling is None else self.scaling.nbytes)

    @cached_property
    def real_range(self) -> tuple[float, float]:
        return float(self.points.real.min()), float(self.points.real.max())

    @cached_property
    def outline(self) -> np.ndarray:
        """Points at which a rule must be accurate."""
        if not self.convex:
            return self.points
        starts = self.points[:1] if len(self.points) == 2 else self.points
        sides = (np.roll(self.points, -1) - self.points)[: len(starts)]
        return np.append(starts[:, None] + sides[:, None] * _SIDE_SAMPLES, self.points[-1])

    def distance(self, z: np.ndarray) -> np.ndarray:
        """Return a lower bound on the distance from each z to the spectrum."""
        z = np.asarray(z, dtype=complex)
        if not self.convex:
            pieces = np.array_split(z, 1 + z.size * len(self.points) // 2**22)
            return np.concatenate([np.abs(piece[:, None] - self.points).min(axis=1) for piece in pieces])
        sides = np.roll(self.points, -1) - self.points
        lengths = np.abs(sides)
        turns = np.where(lengths > 0, sides.conj(), 1) / np.where(lengths > 0, lengths, 1)
        # Each side is laid along the real axis, and measured from its nearer end: the other may be huge.
        local = (z[:, None] - self.points) * turns
        back = -((z[:, None] - np.roll(self.points, -1)) * turns).conj()
        local = np.where(np.abs(back) < np.abs(local), back, local)
        distance = np.abs(local - np.clip(local.real, 0, lengths)).min(axis=1)
        if len(self.points) > 2:
            distance[(local.imag > 0)[:, lengths > 0].all(axis=1) & lengths.any()] = 0
        return np.maximum(distance, self.hole - np.abs(z))

    def resolvent_bound(self, z: np.ndarray, distance: np.ndarray) -> np.ndarray:
        """Return a bound on ||(zI - A)^-1|| for each z at that distance; infinite where none is known."""
        bound, outer = self.gain / distance, self.numerical_range
        return bound if outer is None else np.minimum(bound, outer.gain / outer.distance(z))

    def distance_to_ray(self, end: float) -> float:
        """Return the distance to the real half-line (-inf, end]."""
        left = self.points.real <= end
        nearest = float(np.where(left, np.abs(self.points.imag), np.abs(self.points - end)).min())
        if not self.convex:
            return nearest
        here, there = self.points, np.roll(self.points, -1)
        crosses = np.sign(here.imag) * np.sign(there.imag) < 0
        here, there = here[crosses], there[crosses]
        if (here.real + (there - here).real * (here.imag / (here - there).imag) <= end).any():
            return 0.0
        return min(nearest, float(self.distance(np.array([end]))[0]))

    def side(self) -> int:
        """Return 1 or -1 if the real parts of all eigenvalues are known to have that sign, and otherwise 0."""
        gap = np.sqrt(max(self.hole**2 - np.abs(self.points.imag).max() ** 2, 0.0))
        lo, hi = self.real_range
        return 0 if self.doubt else 1 if lo > -gap else -1 if hi < gap else 0

    def moduli(self, origin: float) -> tuple[float, float]:
        """Return bounds on |eigenvalue - origin|."""
        return float(self.distance(np.array([origin]))[0]), float(np.abs(self.points - origin).max())


@dataclass(frozen=True)
class Box:
    """A rectangle round the numerical range, by two corners, and an interval that its real parts are known to span."""

    low: complex
    high: complex
    inner: tuple[float, float]
    # The range may be that in another norm, whose bounds on operators hold in the 2-norm up to `gain`. A product then
    # rounds as one with a matrix of this `norm` does.
    gain: float = 1.0
    norm: float = np.inf

    @property
    def centre(self) -> complex:
        return self.low / 2 + self.high / 2

    @property
    def half(self) -> complex:
        return self.high / 2 - self.low / 2

    def with_multiples(self, least: float) -> "Box":
        """Return the box that holds this one times any share from `least` to 1."""
        corners = np.outer([least, 1], [self.low, self.high])
        low, high = (complex(end(corners.real), end(corners.imag)) for end in (np.min, np.max))
        return replace(self, low=low, high=high)

    def support(self, t: Any) -> Any:
        """Return the largest real part of t z, so that ||exp(t A)|| <= gain exp(support(t))."""
        return (t * self.centre).real + abs(t.real) * self.half.real + abs(t.imag) * self.half.imag


def widened(lo: float, hi: float, share: float) -> tuple[float, float]:
    """A multiple of the identity still needs an interval: one of at least this share of its distance from zero."""
    least = share * max(abs(lo), abs(hi)) or 1e-100
    return (lo, hi) if hi - lo > least else (lo - least, hi + least)


def polygon(normals: np.ndarray, support: np.ndarray, gain: float) -> Enclosure:
    """Return the region where Re(z / normal) <= support for every normal.

    The normals must include four at right angles, the first of them normals[0]. The rectangle of those is clipped
    by the other half-planes, after Sutherland and Hodgman.
    """
    turn = normals[0]
    normals = normals / turn
    east, north, west, south = (support[np.argmax((normals * (-1j) ** q).real)] for q in range(4))
    east, north = max(east, -west), max(north, -south)
    corners = [complex(east, -south), complex(east, north), complex(-west, north), complex(-west, -south)]
    rounding = 8 * np.finfo(float).eps
    slack = rounding * np.abs(corners).max()  # rounding must not clip a thin region away
    for normal, bound in zip(normals.conj().tolist(), (support + slack).tolist(), strict=True):
        excess = [(corner * normal).real - bound for corner in corners]
        clipped = []
        for index, corner in enumerate(corners):
            before, was = corners[index - 1], excess[index - 1]
            if (was > 0) != (excess[index] > 0):
                clipped.append(before + (corner - before) * (was / (was - excess[index])))
            if excess[index] <= 0:
                clipped.append(corner)
        corners = clipped or corners
    distinct = [z for index, z in enumerate(corners) if abs(z - corners[index - 1]) > rounding * abs(z)]
    return Enclosure(np.array(distinct or corners[:1]) * turn, convex=True, gain=gain)
