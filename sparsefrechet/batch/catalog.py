"""The functions and gallery matrices that a job file can name. It runs no code of its own."""

from collections.abc import Callable
from functools import cache, partial
from typing import Any

import numpy as np

from .. import functions, gallery

_ENTIRE = {"cosh": np.cosh, "sinh": np.sinh}


def _plain(name: str) -> Callable[[], Any]:
    return lambda: name


def _with_rate(make: Callable[[complex], Any]) -> Callable[..., Any]:
    def build(t: float | complex = 1.0) -> Any:
        return make(t)

    return build


def _phi(k: int, t: float | complex = 1.0) -> Any:
    return functions.phi(k, t)


def _fermi(mu: float, kT: float) -> Any:
    return functions.fermi(mu, kT)


def _power(p: float) -> Any:
    return functions.power(p)


def _density(c: float, q: float, t: np.ndarray) -> np.ndarray:
    return c * t**q


# Checking a density integrates it, which a sweep must not do again for every job.
@cache
def _stieltjes(q: float, c: float = 1.0, support: tuple[float, float] = (0.0, np.inf), times_z: bool = False) -> Any:
    return functions.stieltjes(partial(_density, c, q), support, times_z=times_z)


def _scaled(f: np.ufunc, t: float | complex, z: np.ndarray) -> np.ndarray:
    return f(t * z)


def _entire(f: np.ufunc) -> Callable[..., Any]:
    def build(t: float | complex = 1.0) -> Any:
        return functions.analytic(partial(_scaled, f, t))

    return build


@cache
def function_builders() -> dict[str, Callable[..., Any]]:
    """Return, by name, what makes the `f` of the library from the parameters in a job file."""
    plain = {name: _plain(name) for name in functions.NAMES}
    entire = {name: _entire(f) for name, f in _ENTIRE.items()}
    with_rate = {name: _with_rate(getattr(functions, name)) for name in ("exp", "cos", "sin", "cos_sqrt", "sinc_sqrt")}
    return {**plain, **with_rate, "phi": _phi, "fermi": _fermi, "power": _power, "stieltjes": _stieltjes, **entire}


def matrix_builders() -> dict[str, Callable[..., Any]]:
    return {name: getattr(gallery, name) for name in gallery.__all__}
