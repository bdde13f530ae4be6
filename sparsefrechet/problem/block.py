"""The block operator X, whose functions hold the derivatives of those of A. It is never formed.

It has one vector x_S for each state S, which says how often each direction is used, and

    (X x)_S = A x_S + the sum over the directions i in S of E_i x_(S less one i).

With b in the empty state, state S of f(X) b is the derivative in those directions times b, divided by the factorials of
the counts. X has the spectrum of A. Vectors are arrays of n by states by columns.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property
from itertools import product

import numpy as np

from .directions import Direction
from .matrix import Matrix


@dataclass(frozen=True, eq=False)
class States:
    """The counts in each state, from the empty one to the full one; the reversed order gives the complements."""

    counts: np.ndarray
    # For each direction, the states that can take it once more, and the states that they then become.
    links: tuple[tuple[np.ndarray, np.ndarray], ...]

    def __len__(self) -> int:
        return len(self.counts)

    @cached_property
    def orders(self) -> np.ndarray:
        return self.counts.sum(axis=1)

    @cached_property
    def order(self) -> int:
        return int(self.orders.max())


@cache
def states_of(counts: tuple[int, ...]) -> States:
    table = np.array(list(product(*(range(count + 1) for count in counts))), dtype=int)
    strides = [int(np.prod([count + 1 for count in counts[g + 1 :]])) for g in range(len(counts))]
    sources = [np.flatnonzero(table[:, g] < count) for g, count in enumerate(counts)]
    return States(table, tuple((each, each + stride) for each, stride in zip(sources, strides, strict=True)))


def singles(count: int) -> States:
    """Return the states of first derivatives: the empty one, and one for each direction. They have no complements."""
    table = np.eye(count + 1, count, -1, dtype=int)
    return States(table, tuple((np.zeros(1, dtype=int), np.array([g + 1])) for g in range(count)))


@dataclass(frozen=True, eq=False)
class BlockOperator:
    """X for A or its transpose, and the distinct directions times their scales."""

    matrix: Matrix
    directions: Sequence[Direction]
    scales: Sequence[float]
    states: States
    transpose: bool = False

    @property
    def real(self) -> bool:
        return self.matrix.real and all(direction.real for direction in self.directions)

    @property
    def coupling(self) -> float:
        """A bound on the 2-norm of the part of X that the directions make."""
        return sum(scale * each.bound(2) for scale, each in zip(self.scales, self.directions, strict=True))

    def transposed(self) -> "BlockOperator":
        """Return the operator of the transposed matrices, which still leads from the empty state to the full one."""
        return replace(self, directions=[each.transposed() for each in self.directions], transpose=not self.transpose)

    def restricted(self, rows: np.ndarray) -> "BlockOperator":
        matrix = self.matrix.restricted(rows)
        matrix.work = self.matrix.work
        return replace(self, matrix=matrix, directions=[each.restricted(rows) for each in self.directions])

    def started(self, block: np.ndarray) -> np.ndarray:
        """Return the vector with `block` in the empty state."""
        vector = np.zeros((len(block), len(self.states), block.shape[1]), block.dtype if self.real else complex)
        vector[:, 0] = block
        return vector

    def _couple(self, x: np.ndarray, out: np.ndarray, order: int | None = None) -> None:
        """Add what the directions carry from x into the states of `out` that have this order, or into all."""
        for direction, scale, (sources, targets) in zip(self.directions, self.scales, self.states.links, strict=True):
            for source, target in zip(sources.tolist(), targets.tolist(), strict=True):
                if order is None or self.states.orders[target] == order:
                    out[:, target] += scale * direction.apply(x[:, source])

    def apply(self, x: np.ndarray) -> np.ndarray:
        image = self.matrix.apply(x.reshape(len(x), -1), self.transpose).reshape(x.shape).astype(x.dtype, copy=False)
        self._couple(x, image)
        return image

    def solve(self, resolve: Callable[[np.ndarray], np.ndarray], x: np.ndarray) -> np.ndarray:
        """Overwrite x with (zI - X)^-1 x, given the solve with zI - A. The states of one order go together."""
        for order in range(self.states.order + 1):
            self._couple(x, x, order)
            level = np.flatnonzero(self.states.orders == order)
            x[:, level] = resolve(x[:, level].reshape(len(x), -1)).reshape(len(x), len(level), -1)
        return x
