"""The options that every entry point takes, checked once."""

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from numbers import Integral, Real
from typing import Any

from . import quadrature, solvers
from .errors import InputError
from .spectrum import claims

# No rule needs more, and a slip of the finger should not fill the memory.
MAX_NODES = 2**17


@dataclass(frozen=True)
class Options:
    rtol: float = 1e-8
    atol: float = 0.0
    solver: Any = "auto"
    rule: Any = "auto"
    nodes: int | None = None
    spectrum: Any = None
    workers: int | None = None
    executor: Any = None
    progress: bool | Callable[[int, int], None] = False

    def __post_init__(self) -> None:
        for name, limit in (("rtol", 1.0), ("atol", float("inf"))):
            value = getattr(self, name)
            if isinstance(value, bool) or not isinstance(value, Real) or not 0 <= float(value) < limit:
                raise InputError(f"{name} must be a number from 0 to below {limit:g}, not {value!r}")
        if not self.rtol and not self.atol:
            raise InputError("rtol and atol are both zero; one of them must be positive")
        for name in ("nodes", "workers"):
            value = getattr(self, name)
            if value is not None and (
                isinstance(value, bool) or not isinstance(value, Integral) or not 0 < int(value) <= MAX_NODES
            ):
                raise InputError(f"{name} must be None or an integer from 1 to {MAX_NODES}, not {value!r}")
        if self.executor is not None and not callable(getattr(self.executor, "submit", None)):
            raise InputError(
                f"executor must be a concurrent.futures.Executor or a Dask client, not {self.executor!r:.60}"
            )
        solvers.check(self.solver)
        quadrature.check(self.rule)
        if self.spectrum is not None:
            object.__setattr__(self, "spectrum", claims.parse(self.spectrum))

    def updated(self, **changes: Any) -> "Options":
        names = [field.name for field in fields(self)]
        for name in changes.keys() - names:
            raise InputError(f"{name!r} is not an option; the options are {', '.join(names)}")
        return replace(self, **changes)
