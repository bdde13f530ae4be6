"""The functions of the sweep. One that has only `scalar` is checked on every matrix with a real spectrum."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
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
    # f is this plus `scalar`, whose digits it would otherwise hide.
    constant: float = 0.0
    # f', where that has a better reference.
    slope: "Function | None" = None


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


def _own(label: str, scalar: Scalar, singularities: tuple[complex, ...] = ()) -> Function:
    label += " declared" if singularities else ""
    return Function(label, sf.functions.analytic(scalar, singularities), scalar, closed_form=False)


def _gaussian(width: float) -> Function:
    return _own(f"gaussian({width})", lambda z: np.exp(-((z / width) ** 2)))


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


def _fermi(mu: float, kT: float, filled: bool = False) -> Function:
    """If all states are `filled`, the digits are in the density of holes, 1 - f."""
    sign = -1 if filled else 1

    def scalar(z: np.ndarray) -> np.ndarray:
        return sign * np.exp(-np.logaddexp(0, sign * (z - mu) / kT))

    return Function(f"fermi({mu}, {kT})", sf.functions.fermi(mu, kT), scalar, closed_form=False, constant=filled)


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


def _length(rng: Generator, matrix: Matrix, low: float, high: float) -> float:
    """Return a share of the width of the spectrum, between these powers of ten."""
    return float(f"{decades(rng, low, high) * np.ptp(matrix.interval):.3g}")


def _inside(rng: Generator, matrix: Matrix) -> float:
    return round(float(rng.uniform(*matrix.interval)), 3)


def _outside(rng: Generator, matrix: Matrix, gap: float) -> tuple[float, int]:
    """Return a point that far from one end of the spectrum, and the side on which the spectrum lies."""
    lo, hi = map(float, matrix.interval)
    return pick(rng, ((round(lo - gap, 6), 1), (round(lo - gap, 6), 1), (round(hi + gap, 6), -1)))


def _near_pole(rng: Generator, matrix: Matrix) -> Function:
    (p, _), k = _outside(rng, matrix, _length(rng, matrix, -3.5, -1)), pick(rng, (1, 1, 2))
    centre, width, declared = _inside(rng, matrix), _length(rng, matrix, -2.3, -1), rng.random() < 0.25
    pair = (centre + 1j * width, centre - 1j * width)
    real = _own(f"(z - {p})^-{k}", lambda z: 1 / (z - p) ** k, (p,) * declared)
    lorentzian = _own(
        f"lorentzian({centre}, {width})", lambda z: 1 / (1 + ((z - centre) / width) ** 2), pair * declared
    )
    return pick(rng, (real, real, lorentzian))


def _hidden_pole(rng: Generator, matrix: Matrix) -> Function:
    """On a wide curve round the spectrum, the pole is nothing beside the growth of the rest."""
    (p, side), decay = _outside(rng, matrix, _length(rng, matrix, -3.5, -1.5)), _length(rng, matrix, -2.3, -0.7)
    wave, residue = _length(rng, matrix, -1.7, -0.7), _length(rng, matrix, -8, -3)
    screened = _own(f"screened({p}, {side * decay})", lambda z: np.exp(-side * (z - p) / decay) / (z - p))
    weak = _own(f"cos(z / {wave}) + {residue} / (z - {p})", lambda z: np.cos(z / wave) + residue / (z - p))
    return pick(rng, (screened, screened, weak))


def _bump(centre: float, width: float) -> Scalar:
    return lambda z: np.exp(-(((z - centre) / width) ** 2))


def _window(rng: Generator, matrix: Matrix) -> Function:
    centre, width = _inside(rng, matrix), _length(rng, matrix, -2.7, -1.3)
    bump, name, radius = _bump(centre, width), f"window({centre}, {width})", matrix.radius

    def band(z: np.ndarray) -> np.ndarray:
        return np.tanh((z - centre) / (2 * width) + 2) - np.tanh((z - centre) / (2 * width) - 2)

    on_slope = _own(f"{name} + z / radius", lambda z: bump(z) + z / radius)
    return pick(rng, (_own(name, bump), _own(name, bump), on_slope, _own(f"band({centre}, {width})", band)))


def _complex(rng: Generator, matrix: Matrix) -> Function:
    """Some are real, to rounding, on most of the spectrum."""
    centre, width, wave = _inside(rng, matrix), _length(rng, matrix, -2.6, -1), _length(rng, matrix, -1.7, -0.5)
    bump, name, faint = _bump(centre, width), f"window({centre}, {width})", 10.0 ** -int(rng.integers(1, 7))
    choices = {
        f"{name} exp(-iz / {wave})": lambda z: bump(z) * np.exp(-1j * z / wave),
        f"cos(z / {wave}) + i {name}": lambda z: np.cos(z / wave) + 1j * bump(z),
        f"cos(z / {wave}) + {faint} i z": lambda z: np.cos(z / wave) + 1j * faint * z,
        f"1 / ({centre} + {3 * width} i - z)": lambda z: 1 / (centre + 3j * width - z),
    }
    return _own(*pick(rng, list(choices.items())))


def _tail(rng: Generator, matrix: Matrix) -> Function:
    """On the whole spectrum f is within exp(-depth) of a constant."""
    width, depth = _length(rng, matrix, -2.8, -1.3), decades(rng, 1, 2.3)
    if rng.random() < 0.6:
        mu, side = _outside(rng, matrix, depth * width)
        return _fermi(mu, width, filled=side < 0)
    centre, _ = _outside(rng, matrix, depth**0.5 * 4 * width)
    return _own(f"window({centre}, {4 * width})", _bump(centre, 4 * width))


# The gradient of log det is the inverse.
LOG_DET = replace(LOG, slope=INV)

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
    "near pole": _near_pole,
    "hidden pole": _hidden_pole,
    "window": _window,
    "complex": _complex,
    "tail": _tail,
    "precision": lambda rng, matrix: pick(rng, (LOG_DET, LOG_DET, LOG_DET, INV, INVSQRT, SQRT)),
    "short time": lambda rng, matrix: exp(-decades(rng, -8, -0.5) / matrix.radius),
}
