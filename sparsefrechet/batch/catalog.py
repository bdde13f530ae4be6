"""The functions and gallery matrices that a job file can name. It runs no code of its own."""

from collections.abc import Callable
from functools import cache, partial
from typing import Any

import numpy as np

from .. import functions, gallery

_ENTIRE = {"cos": np.cos, "sin": np.sin, "cosh": np.cosh, "sinh": np.sinh}


def _plain(name: str) -> Callable[[], Any]:
    return lambda: name


def _exp(t: float | complex = 1.0) -> Any:
    return functions.exp(t)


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
    return {**plain, "exp": _exp, "power": _power, "stieltjes": _stieltjes, **entire}


def matrix_builders() -> dict[str, Callable[..., Any]]:
    return {name: getattr(gallery, name) for name in gallery.__all__}
