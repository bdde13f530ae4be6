"""The options that every entry point takes."""

from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..support.protocols import Solver, UsersRule
from ..support.threads import available_cores


@dataclass(frozen=True)
class Options:
    rtol: float = 1e-8
    atol: float = 0.0
    solver: Solver = "auto"
    rule: str | UsersRule = "auto"
    nodes: int | None = None
    spectrum: np.ndarray | None = None
    workers: int | None = None
    executor: Executor | None = None
    progress: bool | Callable[[int, int], None] = False
    # Private copies of what was given; `api/reduction.py` matches them to A.
    mass: Any = None
    nullspace: Any = None
    entrywise: bool = False
    # Whether b may have negative entries all the same, as a tangent does; an entry's size is then that for |b|.
    signed: bool = False
    # The bytes that factorisations may take between calls; only `prepare` sets it.
    memory: float = 0.0

    @property
    def threads(self) -> int:
        return self.workers or available_cores()

    @property
    def plans_freely(self) -> bool:
        """Whether nothing was given that only the planner heeds."""
        return not (self.select_quadrature or self.spectrum is not None or self.progress)

    @property
    def select_quadrature(self) -> bool:
        return self.solver != "auto" or self.rule != "auto" or self.nodes is not None

    @property
    def at_each_node(self) -> bool:
        """Whether the caller counts on a named back end to factorise at each node."""
        return self.nodes is not None or self.executor is not None
