"""Higher-order Fréchet derivatives of matrix functions on large sparse matrices."""

from importlib import import_module
from typing import Any

from ._version import __version__
from .errors import AccuracyWarning, InputError, SolverError, SparseFrechetError, SpectrumError, TooLargeError

# Imported on first use, so that a program pays only for what it calls.
_MODULES = ("baselines", "functions", "gallery", "plot")
_HOME = {
    "Info": "info",
    "LowRankMatrix": "lowrank",
    "load": "lowrank",
    "edge": "directions",
    "frechet": "derivative",
    "frechet_action": "derivative",
    "prepare": "derivative",
    "cond": "condition",
    "kronecker_form": "condition",
    "gradient": "sensitivity",
    "trace_gradient": "sensitivity",
    "trace_hessian": "sensitivity",
    "read_matrix": "io",
}


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return import_module(f".{name}", __name__)
    if name in _HOME:
        return getattr(import_module(f".{_HOME[name]}", __name__), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


__all__ = [
    "AccuracyWarning",
    "InputError",
    "SolverError",
    "SparseFrechetError",
    "SpectrumError",
    "TooLargeError",
    "__version__",
]
