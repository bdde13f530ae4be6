"""The two plain questions: a whole derivative, and its product with some vectors."""

from dataclasses import dataclass

import numpy as np

from ..lowrank import LowRankMatrix
from ..lowrank.matrix import from_svd
from .directions import Directions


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
