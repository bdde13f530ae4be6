"""Higher-order Fréchet derivatives of matrix functions on large sparse matrices."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from ._version import __version__
from .errors import (
    AccuracyWarning,
    InputError,
    ReadWarning,
    SolverError,
    SparseFrechetError,
    SpectrumError,
    TooLargeError,
)

if TYPE_CHECKING:
    from . import baselines, functions, gallery, plot
    from .api.derivative import frechet, frechet_action, prepare
    from .api.fitting import hessian, jacobian, pattern_gradient
    from .api.parsing import edge
    from .api.sensitivity import gradient
    from .api.traces import logdet, trace, trace_gradient, trace_hessian
    from .condition import cond, kronecker_form
    from .info import Info
    from .io import read_labelled, read_matrix
    from .lowrank import LowRankMatrix, load
    from .propagation import propagate, propagate_gradient
__all__ = [
    "AccuracyWarning",
    "Info",
    "InputError",
    "LowRankMatrix",
    "ReadWarning",
    "SolverError",
    "SparseFrechetError",
    "SpectrumError",
    "TooLargeError",
    "__version__",
    "baselines",
    "cond",
    "edge",
    "frechet",
    "frechet_action",
    "functions",
    "gallery",
    "gradient",
    "hessian",
    "jacobian",
    "kronecker_form",
    "load",
    "logdet",
    "pattern_gradient",
    "plot",
    "prepare",
    "propagate",
    "propagate_gradient",
    "read_labelled",
    "read_matrix",
    "trace",
    "trace_gradient",
    "trace_hessian",
]

# Imported on first use, so that a program pays only for what it calls.
_MODULES = ("baselines", "functions", "gallery", "plot")
# Not in __all__, since they need their extras.
_FRONT_ENDS = ("jax", "torch")
_HOMES = {
    "condition": ("cond", "kronecker_form"),
    "api.derivative": ("frechet", "frechet_action", "prepare"),
    "api.fitting": ("hessian", "jacobian", "pattern_gradient"),
    "api.parsing": ("edge",),
    "info": ("Info",),
    "io": ("read_labelled", "read_matrix"),
    "lowrank": ("LowRankMatrix", "load"),
    "propagation": ("propagate", "propagate_gradient"),
    "api.sensitivity": ("gradient",),
    "api.traces": ("logdet", "trace", "trace_gradient", "trace_hessian"),
}


def __getattr__(name: str) -> Any:
    if name in _MODULES + _FRONT_ENDS:
        return import_module(f".{name}", __name__)
    for home, names in _HOMES.items():
        if name in names:
            return globals().setdefault(name, getattr(import_module(f".{home}", __name__), name))
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)
