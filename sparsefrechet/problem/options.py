"""The options that every entry point takes."""

from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..support.protocols import Solver, UsersRule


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
    # The bytes that factorisations may take between calls; only `prepare` sets it.
    memory: float = 0.0

    @property
    def select_quadrature(self) -> bool:
        return self.solver != "auto" or self.rule != "auto" or self.nodes is not None

    @property
    def at_each_node(self) -> bool:
        """Whether the caller counts on a named back end to factorise at each node."""
        return self.nodes is not None or self.executor is not None
