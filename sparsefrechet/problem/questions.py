"""The things that can be asked about a derivative. Each knows its order, and what its answer looks like if zero."""

from dataclasses import dataclass

import numpy as np

from ..lowrank import LowRankMatrix
from ..lowrank.matrix import from_svd
from .directions import Directions
from .entries import TraceEntries


@dataclass(frozen=True)
class Derivative:
    """All of L(A; directions), as a factored matrix."""

    directions: Directions

    @property
    def order(self) -> int:
        return self.directions.order

    @property
    def real(self) -> bool:
        return self.directions.real

    def zero(self, n: int, dtype: type) -> LowRankMatrix:
        rows = np.zeros(0, dtype=int)
        return from_svd((n, n), rows, np.zeros((0, 0), dtype), np.zeros(0), rows, np.zeros((0, 0), dtype))


@dataclass(frozen=True)
class Action:
    """L(A; directions) times the columns of `block`; with no directions, f(A) times them.

    With `times`, which are positive and rise to 1, the same for each z -> f(t z), along a first axis.
    """

    directions: Directions
    block: np.ndarray
    times: np.ndarray | None = None

    @property
    def order(self) -> int:
        return self.directions.order

    @property
    def real(self) -> bool:
        return self.directions.real and np.isrealobj(self.block)

    def zero(self, n: int, dtype: type) -> np.ndarray:
        return np.zeros(self.block.shape if self.times is None else (len(self.times), *self.block.shape), dtype)


@dataclass(frozen=True)
class Resolvents:
    """A Kronecker form: exp(log_scale) times the weighted sum of chains of `stack`, or its real part if `real`."""

    stack: np.ndarray
    weights: np.ndarray
    log_scale: float
    real: bool
    # The logarithm of about its Frobenius norm, and whether the rule may have missed eigenvalues.
    log_norm: float
    doubtful: bool = False


@dataclass(frozen=True)
class KroneckerForm:
    """The derivative in all directions at once, in a form that can be multiplied with them."""

    order: int
    real = True

    def zero(self, n: int, dtype: type) -> Resolvents:
        return Resolvents(np.zeros((1, n, n)), np.zeros(1), 0.0, True, -np.inf)


Question = Derivative | Action | TraceEntries | KroneckerForm
Value = LowRankMatrix | np.ndarray | Resolvents
