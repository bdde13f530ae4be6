"""Ellipses round A, and their Faber polynomials.

With z = centre + radius (w + d / w), these are F_0 = 1 and F_p = w^p + (d / w)^p; F_(p+1) = F_1 F_p - d F_(p-1).
For d = 1 they are twice the Chebyshev polynomials of a real interval, and for d = 0 the powers on a disc. If the
ellipse holds the numerical range, ||F_p(A)|| <= 2 (Beckermann). A disc may also hold A in the 1-norm or maximum norm.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..support.jit import plain_kernel
from ..support.lanes import pointers

# The logarithms of the level curves |w| = R on which Cauchy's estimate of the coefficients is tried.
LEVELS = np.geomspace(1e-5, 8.0, 64)
_RADII = np.exp(np.append(0.0, LEVELS))
# Miller's recurrence is scaled down when it passes this.
HUGE = 1e100
_CIRCLE = np.exp(2j * np.pi * np.arange(32) / 32)


@dataclass(frozen=True)
class Ellipse:
    centre: complex
    radius: float
    d: float
    # The norm in which ||F_p(A)|| <= 2 gain.
    norm: float = 2.0
    gain: float = 1.0

    @staticmethod
    def with_axes(centre: complex, real: float, imaginary: float, gain: float = 1.0) -> "Ellipse":
        return Ellipse(centre, (real + imaginary) / 2, (real - imaginary) / (real + imaginary), gain=gain)

    def transposed(self) -> "Ellipse":
        return replace(self, norm={1.0: np.inf, np.inf: 1.0}.get(self.norm, 2.0))

    def at(self, w: np.ndarray) -> np.ndarray:
        return self.centre + self.radius * (w + self.d / w)

    def outline(self) -> np.ndarray:
        return self.at(_CIRCLE)

    def support(self, t: Any) -> Any:
        """Return the largest real part of t z."""
        return (t * self.centre).real + self.radius * abs(t.real * (1 + self.d) + 1j * t.imag * (1 - self.d))

    def margin(self, level: float) -> float:
        """Return how large a change of A may be for ||F_p|| <= 2 gain exp(p level) to hold."""
        return float(self.radius * np.expm1(level) * (1 - abs(self.d) * np.exp(-level)) / self.gain)


def exp_degrees(scaled: np.ndarray, d: np.ndarray | float) -> Callable[[np.ndarray], np.ndarray]:
    """Return what gives the degrees from which the coefficients of exp are below exp(-log_tolerance).

    `scaled` is t times the radius.
    """
    scaled = scaled[:, None]
    growth = np.abs(scaled * _RADII + np.multiply.outer(d, 1 / _RADII) * scaled.conj())
    growth = growth[:, 1:] - growth[:, :1]
    return lambda log_tolerance: ((growth + log_tolerance[:, None]) / LEVELS).min(axis=1) + 1


@plain_kernel
def _miller(arrays: tuple, d: float) -> None:
    """Miller's recurrence c_(p-1) = p c_p inverse + d c_(p+1). Each w in `peaks` is replaced by its series' value."""
    (inverses, peaks, degrees, out), (rows, columns) = pointers(arrays), arrays[3].shape
    for j in range(rows):
        p, above, current, row = degrees[j], 0j, 1 + 0j, j * columns
        while p >= 0:
            size, out[row + p], q = abs(current.real) + abs(current.imag), current, p
            if size > HUGE:
                above, current = above * (1 / size), current * (1 / size)
                while q <= degrees[j] and out[row + q] != 0:
                    out[row + q], q = out[row + q] * (1 / size), q + 1
            above, current, p = current, p * inverses[j] * current + d * above, p - 1
        w, outward, inward, total = peaks[j], 1 + 0j, 1 + 0j, out[row]
        for p in range(1, degrees[j] + 1):
            outward = outward * w
            inward = inward * complex(d * w.real, -d * w.imag) if abs(inward.real) + abs(inward.imag) > 1 / HUGE else 0j
            total += out[row + p] * (outward + inward)
        peaks[j] = total


def exp_coefficients(ellipse: Ellipse, times: np.ndarray, log_tolerance: np.ndarray) -> np.ndarray:
    """Return the coefficients of exp(t z) over its largest value on the ellipse: a row for each t and tolerance."""
    scaled, d = times * complex(ellipse.radius), float(ellipse.d)
    degrees, tiny = exp_degrees(scaled, d)(log_tolerance).astype(np.int64) + 2, np.abs(scaled) < 1 / HUGE
    rows, peaks = np.zeros((len(times), degrees.max() + 1), complex), scaled.real * (1 + d) - 1j * scaled.imag * (1 - d)
    # Each row is scaled to be exact where exp is largest. There t (z - centre) has this imaginary part.
    peaks = np.divide(peaks, np.abs(peaks), out=np.ones_like(peaks), where=np.abs(peaks) > 1 / HUGE**3)
    phases = np.exp(1j * (scaled * (peaks + d * peaks.conj())).imag)
    _miller((1 / (scaled + tiny), peaks, degrees * ~tiny, rows), d)
    rows[tiny, 1] = scaled[tiny]
    rows *= (phases / peaks)[:, None]
    if times.imag.any() or complex(ellipse.centre).imag:
        return rows * np.exp(1j * (times * ellipse.centre).imag)[:, None]
    return rows.real
