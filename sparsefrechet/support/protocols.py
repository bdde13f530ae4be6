"""What users' own solvers and rules must offer."""

from collections.abc import Callable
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
