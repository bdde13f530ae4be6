"""What a method asks of a solver.

A back end factorises zM - A at one node. A multishift solver answers for many nodes at once: with full
vectors, from one factorisation a node, or with coordinates in a basis that all nodes share.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from ..errors import SolverError, SpectrumError
from ..operators.layout import RightHandSides
from ..support.arrays import row_norms
from ..support.rounding import Noise

# However small the weight of a node, its solutions are asked for to this relative error.
COARSEST_SOLVE = 1e-2


@dataclass(frozen=True)
class Factorization:
    """zM - A, ready to solve with."""

    # (n-by-r block, transpose) -> solution. The block is complex exactly if z or A is.
    solve: Callable[[np.ndarray, bool], np.ndarray]
    nbytes: float
    # Whether the factorisation proves that zM - A is Hermitian and definite. An iteration that cannot tell raises.
    definite: Callable[[], bool] = lambda: False
    # Does work that repays itself only over many solves.
    optimize: Callable[[], None] = lambda: None
    # An inexact solve: (block, transpose, the residual that each column may keep) -> solution, residuals.
    solve_inexactly: Callable[[np.ndarray, bool, np.ndarray], tuple[np.ndarray, np.ndarray]] | None = None
    # Whether a solve keeps the threads busy by itself, and so is best given all its vectors at once.
    threaded: bool = False
    # The factor itself, where it is the package's own.
    supernodal: Any = None


class NotDefinite(SolverError):
    """The shifted matrix has no Cholesky factor."""


@dataclass(frozen=True)
class Backend:
    """The result of analysing A once."""

    factor: Callable[[complex], Factorization]
    # Whether factorisations should run side by side in threads.
    releases_gil: bool


def singular(z: complex) -> SpectrumError:
    return SpectrumError(
        f"zI - A is singular at z = {z:.6g}: A has an eigenvalue there, where f is singular or the rule has a node; "
        "shift A, or check `spectrum` and `rule`"
    )


@dataclass(frozen=True)
class Vectors:
    """Solutions in full: nodes by right-hand sides by n."""

    values: np.ndarray

    def select(self, rhs: np.ndarray) -> "Vectors":
        in_a_row = len(rhs) and rhs[-1] - rhs[0] == len(rhs) - 1 and (np.diff(rhs) == 1).all()
        return Vectors(self.values[:, rhs[0] : rhs[-1] + 1] if in_a_row else self.values.take(rhs, axis=1))

    def norms(self) -> np.ndarray:
        return row_norms(self.values)

    def mapped(self, operation: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """Apply a linear map of row vectors to every solution."""
        nodes, rhs, n = self.values.shape
        return operation(self.values.reshape(-1, n)).reshape(nodes, rhs, -1)


@dataclass(frozen=True)
class Expansions:
    """Solutions in shared bases: for each right-hand side, `coordinates[j] @ basis` solves node j."""

    bases: list[np.ndarray]
    coordinates: list[np.ndarray]
    lengths: np.ndarray

    def select(self, rhs: np.ndarray) -> "Expansions":
        bases, coordinates = [self.bases[s] for s in rhs], [self.coordinates[s] for s in rhs]
        return Expansions(bases, coordinates, self.lengths[:, rhs])

    def norms(self) -> np.ndarray:
        return self.lengths

    def mapped(self, operation: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        return np.stack([y @ operation(basis) for basis, y in zip(self.bases, self.coordinates, strict=True)], axis=1)


@dataclass(frozen=True)
class Batch:
    """The solutions at some nodes, all multiplied by the `unit` of the request."""

    # Which nodes of the request these are.
    index: np.ndarray
    solutions: Vectors | Expansions
    # w^T (zM - A)^-1 u: nodes by vectors w by vectors u.
    gram: np.ndarray
    # Bounds on the errors of the solutions and of `gram`; None where only rounding is left.
    error: np.ndarray | None = None
    gram_error: np.ndarray | None = None


@dataclass(frozen=True)
class Request:
    """Nodes, the most important first, and what is wanted at each."""

    nodes: np.ndarray
    # The relative error that each node's solutions may have.
    accuracy: np.ndarray
    # A lower bound on each node's distance to the spectrum.
    distance: np.ndarray
    # A power of two that brings the solutions near size one.
    unit: float

    def part(self, index: np.ndarray | slice) -> "Request":
        return Request(self.nodes[index], self.accuracy[index], self.distance[index], self.unit)

    def batches(self, size: int) -> Iterator[tuple[np.ndarray, "Request"]]:
        for index in np.split(np.arange(len(self.nodes)), range(size, len(self.nodes), size)):
            yield index, self.part(index)


# Repeats a solve with noise in its data, or with none.
Rerun = Callable[[Noise | None], Batch]


class Multishift(Protocol):
    @property
    def workers(self) -> int: ...

    def solve(self, rhs: RightHandSides, request: Request) -> Iterator[Batch]: ...

    def rerun(self, rhs: RightHandSides, request: Request) -> Rerun | None:
        """Return the means to measure the rounding at a request's one node; None if `error` covers it."""
