"""The functions of the sweep. One that has only `scalar` is checked on every matrix with a real spectrum."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.special
from numpy.random import Generator

import sparsefrechet as sf

from .draws import decades, pick
from .matrices import Matrix

Scalar = Callable[[np.ndarray], np.ndarray]
# In e-foldings of the slowest mode.
MAX_DECAY = 30


@dataclass(frozen=True)
class Function:
    # With every digit of the parameter: it is part of the key of the cache.
    label: str
    given: Any
    # It must keep the precision of its argument.
    scalar: Scalar
    # t of exp(t z), or p of z^p.
    rate: complex | None = None
    power: float | None = None
    # Given c and 1 .. m: the coefficients of x, ..., x^m in f(c (1 - x)).
    series: Callable[[Any, np.ndarray], np.ndarray] | None = None
    # Whether `cond` has a closed form for it, on a Hermitian matrix.
    closed_form: bool = True


def exp(t: complex) -> Function:
    t = complex(f"{t:.3g}") if np.iscomplex(t) else float(f"{t:.3g}")
    return Function(f"exp({t})", "exp" if t == 1 else sf.functions.exp(t), lambda z: np.exp(t * z), rate=t)


def power(p: float, name: str | None = None) -> Function:
    def series(centre: Any, j: np.ndarray) -> np.ndarray:
        return centre**p * np.cumprod((j - 1 - p) / j)

    given = name or sf.functions.power(p)
    return Function(name or f"power({p})", given, lambda z: z**p, power=p, series=series, closed_form=p < 1)


def _lambertw(z: np.ndarray) -> np.ndarray:
    w = scipy.special.lambertw(z.astype(complex))
    w = (w if np.iscomplexobj(z) else w.real).astype(z.dtype)
    return w - (w - z * np.exp(-w)) / (1 + w)  # one Newton step gives the further digits


def _gaussian(width: float) -> Function:
    def scalar(z: np.ndarray) -> np.ndarray:
        return np.exp(-((z / width) ** 2))

    return Function(f"gaussian({width})", sf.functions.analytic(scalar), scalar, closed_form=False)


def _phi(k: int, t: complex) -> Function:
    def scalar(z: np.ndarray) -> np.ndarray:
        z = t * z
        near, series, recurred = abs(z) < 3, np.ones_like(z), np.exp(z)
        for j in range(50, k, -1):
            series = 1 + np.where(near, z, 0) * series / j
        for j in range(k):
            recurred = (recurred * math.factorial(j) - 1) / (z * math.factorial(j))
        return np.where(near, series / math.factorial(k), recurred)

    return Function(f"phi({k}, {t})", sf.functions.phi(k, t), scalar, closed_form=False)


def _wave(name: str, t: float) -> Function:
    given = getattr(sf.functions, name)(t)
    return Function(f"{name}({t})", given, lambda z: getattr(np, name)(t * z), closed_form=False)


def _fermi(mu: float, kT: float) -> Function:
    given = sf.functions.fermi(mu, kT)
    return Function(f"fermi({mu}, {kT})", given, lambda z: (1 - np.tanh((z - mu) / kT / 2)) / 2, closed_form=False)


def _smooth(rng: Generator, matrix: Matrix) -> Function:
    radius, (lo, hi) = matrix.radius, matrix.interval or (0, matrix.radius)
    phi = _phi(int(rng.integers(1, 4)), -float(f"{decades(rng, -0.3, 3 if lo >= 0 else 1) / radius:.3g}"))
    wave = _wave(pick(rng, ("cos", "sin")), float(f"{decades(rng, 0, 2) / radius:.3g}"))
    return pick(
        rng, (phi, wave, _fermi(float(f"{rng.uniform(lo, hi):.3g}"), float(f"{decades(rng, -2.5, -1) * radius:.3g}")))
    )


def _decay(rng: Generator, matrix: Matrix) -> Function:
    """Times up to those at which the slowest mode of a definite matrix has all but died."""
    t = decades(rng, -0.3, 3.5 if matrix.interval else 1.7) / matrix.radius
    return exp(-min(t, MAX_DECAY / matrix.interval[0]) if matrix.interval and matrix.interval[0] > 0 else -t)


SQRT, INVSQRT, INV = power(0.5, "sqrt"), power(-0.5, "invsqrt"), power(-1, "inv")
LOG = Function("log", "log", np.log, series=lambda c, j: -1 / j)
LOG1P = Function("log1p", "log1p", np.log1p, series=lambda c, j: -((c / (1 + c)) ** j) / j)
LOG1P_OVER_Z = Function("log1p_over_z", "log1p_over_z", lambda z: np.log(1 + z) / z)
LAMBERTW = Function("lambertw", "lambertw", _lambertw)


def _branch(rng: Generator, matrix: Matrix) -> Function:
    fractional = [power(int(rng.integers(-3, 3)) + int(rng.integers(1, 16)) / 16) for _ in range(2)]
    return pick(rng, (SQRT, SQRT, INVSQRT, INVSQRT, LOG, LOG, LOG1P, LOG1P_OVER_Z, LAMBERTW, *fractional))


GROUPS: dict[str, Callable[[Generator, Matrix], Function]] = {
    "exp": lambda rng, matrix: exp(1),
    "decay": _decay,
    "growth": lambda rng, matrix: exp(pick(rng, (1, decades(rng, -0.3, 1.3) / max(matrix.radius, 1)))),
    "rotation": lambda rng, matrix: exp(-1j * decades(rng, 0, 2) / matrix.radius),
    "branch": _branch,
    "pole": lambda rng, matrix: pick(rng, (INV, INV, INV, power(-2))),
    "polynomial": lambda rng, matrix: power(int(rng.integers(2, 8))),
    "analytic": lambda rng, matrix: _gaussian(round(matrix.radius * rng.uniform(0.4, 1), 2)),
    "smooth": _smooth,
    "sign": lambda rng, matrix: Function("sign", "sign", lambda z: np.sign(z.real), closed_form=False),
    # Continuous at zero but not differentiable, so only for f(A) b.
    "root": lambda rng, matrix: pick(rng, (SQRT, SQRT, power(0.25), power(0.75), power(1.5))),
    # Those that take a penalty for a wall, to rounding.
    "vanishing": lambda rng, matrix: pick(rng, (INVSQRT, INVSQRT, INV, power(-0.75), _decay(rng, matrix))),
}
