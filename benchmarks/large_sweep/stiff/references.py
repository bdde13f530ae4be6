"""Values of L @ X for a pencil, by solves that are refined in extended precision, with no help from the library.

The pass in double precision refines nothing and truncates earlier, so its distance shows both kinds of error.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from itertools import product
from typing import Any

import mpmath
import numpy as np
import scipy.fft
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from ..directions import Direction, whole
from ..functions import Function
from ..references import Blocks, Reference, _cast, _require, by_taylor_steps
from .models import Model

# The denominator of the Padé approximant of exp; the numerator has one less. It is exact to 1e-19 up to the reach.
PADE_DEGREE, PADE_REACH = 12, 3.0
# So many steps leave nothing of the stiff modes, and so many for each unit of slope follow those that oscillate.
LEAST_STEPS, STEPS_PER_SLOPE = 12, 3.2
POINTS, TAYLOR_TERMS = 4096, 30
# The best pole for exp(-t x) is near minus this over t.
DECAY_POLE = 30
# A refined solve costs about as much as this many products.
SOLVE_PRODUCTS = 8

Map = Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True)
class Timed(Function):
    """A function that takes `times`. Both forms are given the rate t."""

    at: Callable[[Any], Map] | None = None
    # The coefficient of z^j.
    taylor: Callable[[Any, int], Any] | None = None
    oscillates: bool = False

    def for_order(self, order: int, radius: Any) -> Map:
        """At a short time, the first Taylor terms would hide the digits of a derivative to which they add nothing."""
        terms = np.array(
            [self.taylor(self.rate * np.longdouble(1), j) for j in range(TAYLOR_TERMS)],
            np.result_type(self.rate, radius),
        )
        if not abs(terms[1] * radius) < abs(terms[0]):
            return self.at(self.rate)
        return lambda z: z**order * np.polynomial.polynomial.polyval(z, terms[order:])


def _solver(B: Any, real: type) -> Map:
    """Every B here is definite or dominant after a scaling, so it needs no pivots."""
    double = complex if B.dtype.kind == "c" else float
    lu = splu(sp.csc_array(B.astype(double)), "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True})

    def solve(R: np.ndarray) -> np.ndarray:
        if R.dtype.kind == "c" and double is float:
            return solve(R.real) + 1j * solve(R.imag)
        Y = _cast(lu.solve(R.astype(double)), real)
        return Y if real is np.float64 else Y + lu.solve((R - B @ Y).astype(double))

    return solve


@cache
def _pade() -> tuple[np.ndarray, np.ndarray]:
    """Return the zeros and the poles, in extended precision."""

    def roots(degree: int, other: int) -> np.ndarray:
        terms = [math.comb(degree, j) * math.factorial(degree + other - j) for j in range(degree, -1, -1)]
        with mpmath.workdps(40):
            found = sorted(mpmath.polyroots(terms, 200, extraprec=200), key=lambda z: z.imag)
            return np.array([np.longdouble(str(z.real)) + 1j * np.longdouble(str(z.imag)) for z in found])

    return roots(PADE_DEGREE - 1, PADE_DEGREE), -roots(PADE_DEGREE, PADE_DEGREE - 1)


class PencilReference(Reference):
    """The function is P f(M^-1 A) P, and a direction E acts as P M^-1 E P."""

    matrix: Model

    @cached_property
    def M(self) -> sp.csr_array:
        return _cast(self.matrix.M, self.real)

    @cached_property
    def _null(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the two factors of I - P. One Newton step gives the inverse its further digits."""
        N = _cast(self.matrix.null.reshape(self.matrix.n, -1), self.real)
        gram = (weighted := (self.M @ N).conj().T) @ N
        inverse = np.linalg.inv(gram.astype(complex if gram.dtype.kind == "c" else float))
        return N @ (2 * inverse - inverse @ gram @ inverse), weighted

    def _project(self, Y: np.ndarray) -> np.ndarray:
        if self.matrix.null is None:
            return Y
        return Y - (self._null[0] @ (self._null[1] @ Y.reshape(len(Y), -1))).reshape(Y.shape)

    @cached_property
    def _shifted_solver(self) -> Callable[[Any], Map]:
        A, M, real = _cast(self.matrix.A, self.real), self.M, self.real
        return cache(lambda z: _solver(sp.csr_array(z * M - A), real))

    def _resolvent(self, blocks: Blocks, z: Any, Y: np.ndarray) -> np.ndarray:
        """Solve with z - the block matrix, by forward substitution."""
        solve, found = self._shifted_solver(z), np.empty_like(Y)
        for subset in product((0, 1), repeat=blocks.order):
            R = self.M @ Y[:, *subset]
            for axis in np.flatnonzero(subset):
                moved = found[:, *subset[:axis], 0, *subset[axis + 1 :]]
                for factor in reversed(blocks.factors[axis]):
                    moved = factor @ moved
                R += moved
            found[:, *subset] = self._project(solve(R))
        return found

    def _by_pade_steps(self, blocks: Blocks, start: np.ndarray) -> np.ndarray:
        """The approximant is A-stable and vanishes at infinity. It is taken in factors, which do not cancel."""
        t, model = self.f.rate, self.matrix
        steps = max(min(STEPS_PER_SLOPE * model.slope, t * model.radius / PADE_REACH), LEAST_STEPS)
        steps = math.ceil(steps) - (self.real is np.float64)
        blocks.afford(steps * PADE_DEGREE * SOLVE_PRODUCTS)
        Y = start.astype(np.result_type(start, 1j))
        zeros, poles = (each.astype(Y.dtype) * steps / t for each in _pade())
        for _ in range(steps):
            for zero, pole in zip(zeros, np.delete(poles, PADE_DEGREE // 2), strict=True):
                Y = pole / zero * (Y - (pole - zero) * self._resolvent(blocks, pole, Y))
            Y = poles[PADE_DEGREE // 2] * self._resolvent(blocks, poles[PADE_DEGREE // 2], Y)
        return blocks.corner(Y if start.dtype.kind == "c" else Y.real)

    def _by_inverse_series(self, blocks: Blocks, start: np.ndarray) -> np.ndarray:
        """A Chebyshev series in 1 / (x + shift), whose degree grows only as the fourth root of the condition."""
        f, (lo, hi) = self.f, map(self.real, self.matrix.interval)
        if isinstance(f, Timed):
            scalar, shift = (
                f.for_order(blocks.order, hi),
                4 * hi if f.oscillates else min(DECAY_POLE / abs(f.rate), 4 * hi),
            )
        else:
            scalar, shift = f.scalar, (lo * hi) ** 0.5
        near, far = 1 / (lo + shift), 1 / (hi + shift)
        halves = np.arccos(self.real(0)) * (np.arange(POINTS, dtype=self.real) + 0.5) / POINTS
        low, high = near * np.cos(halves) ** 2, far * np.sin(halves) ** 2
        values = scalar((low * lo + high * hi) / (low + high))
        coefficients = scipy.fft.dct(values) / POINTS
        significant = np.flatnonzero(abs(coefficients) > 16 * blocks.eps * abs(values).max())
        _require(len(significant) and significant[-1] < POINTS // 2)
        blocks.afford(SOLVE_PRODUCTS * (degree := significant[-1] + 2 * blocks.order + 2))

        def times(Y: np.ndarray) -> np.ndarray:
            return (-2 * self._resolvent(blocks, -shift, Y) - (near + far) * self._project(Y)) / (near - far)

        previous, current = start, times(start)
        total = coefficients[0] / 2 * blocks.corner(previous)
        for coefficient in coefficients[1:degree]:
            total = total + coefficient * blocks.corner(current)
            previous, current = current, 2 * times(current) - previous
        return total

    def action(self, directions: Sequence[Direction], X: np.ndarray) -> np.ndarray:
        blocks = Blocks(self.matrix, self.f, directions, X.reshape(len(X), -1), self.real)
        start = self._project(blocks.start().astype(np.result_type(blocks.dtype, self.M.dtype)))
        if self.matrix.interval:
            return self._by_inverse_series(blocks, start).reshape(X.shape)
        if self.matrix.slope is not None:
            return self._by_pade_steps(blocks, start).reshape(X.shape)
        blocks.matrix = self.matrix.balanced  # which only sets the length of the steps
        return by_taylor_steps(blocks).reshape(X.shape)

    def _over_mass(self, X: np.ndarray) -> np.ndarray:
        return _solver(self.M, self.real)(X)

    def slope(self, directions: Sequence[Direction], X: np.ndarray) -> np.ndarray:
        """The gradient of the trace is f' M^-1, and f' is the derivative in the direction M."""
        return self.action([whole(self.matrix.M), *directions], self._over_mass(X))

    def along_mass(self, change: sp.csr_array, v: np.ndarray) -> np.ndarray:
        """A change F of M changes B = M^-1 A by -M^-1 F B, and L(B; E B) = L(B; E) B."""
        return -self.action([whole(change)], self._over_mass(_cast(self.matrix.A, self.real) @ v))

    def adjoint(self, u: np.ndarray, v: np.ndarray, X: np.ndarray) -> np.ndarray:
        """Return G^H X for the gradient G of u^H f v."""
        return self.action([Direction(None, (self.M @ v[:, None], u.conj()[None]))], self._over_mass(X))


def both_passes(
    model: Model, f: Function, expected: Callable[[Any], np.ndarray], by_rows: bool = False
) -> tuple[np.ndarray, float]:
    """Return the value in extended precision, rounded, and the relative distance of that in double precision."""
    with np.errstate(all="ignore"):
        fine, coarse = (expected(PencilReference(model, f, real, None)) for real in (np.longdouble, np.float64))
        gaps, sizes = (
            np.linalg.norm(each.reshape(len(fine) if by_rows else 1, -1), axis=1) for each in (fine - coarse, fine)
        )
        return fine.astype(coarse.dtype), float((gaps / sizes).max())
