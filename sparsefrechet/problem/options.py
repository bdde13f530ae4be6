"""The options that every entry point takes, and what users' own solvers and rules must offer."""

from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Protocol

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike


class UsersFactor(Protocol):
    def solve(self, block: np.ndarray, transpose: bool) -> ArrayLike: ...


class UsersSolver(Protocol):
    def analyze(self, A: sp.csr_array) -> Callable[[complex], UsersFactor]: ...


class UsersRule(Protocol):
    def nodes_and_weights(self, f: Callable, spectrum: np.ndarray, m: int) -> tuple[ArrayLike, ArrayLike]: ...


Solver = str | UsersSolver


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

    @property
    def select_quadrature(self) -> bool:
        return self.solver != "auto" or self.rule != "auto" or self.nodes is not None

    @property
    def at_each_node(self) -> bool:
        """Whether the caller counts on a named back end to factorise at each node."""
        return self.nodes is not None or self.executor is not None
