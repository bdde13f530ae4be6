"""The block operator X, whose functions hold the derivatives of those of A. It is never formed.

It has one vector x_S for each state S, which says how often each direction is used, and

    (X x)_S = A x_S + the sum over the directions i in S of E_i x_(S less one i).

With b in the empty state, state S of f(X) b is the derivative in those directions times b, divided by the factorials of
the counts. X has the spectrum of A. Vectors are arrays of n by states by columns.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial
from itertools import product
from typing import Any, cast

import numpy as np

from ..support.arrays import along_rows
from .generalized import Generalized
from .operator import Operator
from .single_direction import Direction

# Blocks of vectors by the numbers of their states.
Level = dict[int, np.ndarray]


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

    @cached_property
    def successors(self) -> list[list[tuple[int, int]]]:
        """For each state, the directions that it can take once more, with the states that it then becomes."""
        found: list[list[tuple[int, int]]] = [[] for _ in self.counts]
        for g, (sources, targets) in enumerate(self.links):
            for source, target in zip(sources.tolist(), targets.tolist(), strict=True):
                found[source].append((g, target))
        return found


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

    operator: Operator
    directions: Sequence[Direction]
    scales: Sequence[float]
    states: States
    transpose: bool = False
    # Where columns have their own times, X is multiplied by these for each.
    shares: np.ndarray | None = None

    @property
    def real(self) -> bool:
        return self.operator.real and all(direction.real for direction in self.directions)

    @property
    def coupling(self) -> float:
        """A bound on the 2-norm of the part of X that the directions make."""
        return sum(scale * each.bound(2) for scale, each in zip(self.scales, self.directions, strict=True))

    def transposed(self) -> "BlockOperator":
        """Return the operator of the transposed matrices, which still leads from the empty state to the full one."""
        return replace(self, directions=[each.transposed() for each in self.directions], transpose=not self.transpose)

    def dual(self) -> "BlockOperator":
        """Return the operator whose vectors, from `lifted` weights, pair with these in derivatives by entries of A."""
        if not isinstance(self.operator, Generalized):
            return self.transposed()
        return replace(self, operator=self.operator.dual, directions=[cast(Any, E).dual() for E in self.directions])

    def lifted(self, weights: np.ndarray) -> np.ndarray:
        """The rows run along the last axis but one."""
        return along_rows(partial(self.operator.lift, transpose=True), weights)

    def restricted(self, rows: np.ndarray) -> "BlockOperator":
        directions = [each.restricted(rows) for each in self.directions]
        return replace(self, operator=self.operator.restricted(rows), directions=directions)

    def started(self, block: np.ndarray) -> np.ndarray:
        """Return the vector with `block` in the empty state."""
        vector = np.zeros((len(block), len(self.states), block.shape[1]), block.dtype if self.real else complex)
        vector[:, 0] = block
        return vector

    def apply(self, x: np.ndarray) -> np.ndarray:
        image = self.operator.apply(x.reshape(len(x), -1), self.transpose).reshape(x.shape).astype(x.dtype, copy=False)
        for direction, scale, (sources, targets) in zip(self.directions, self.scales, self.states.links, strict=True):
            for source, target in zip(sources.tolist(), targets.tolist(), strict=True):
                image[:, target] += scale * direction.apply(x[:, source])
        return image if self.shares is None else image * self.shares

    def substitute(self, resolve: Callable[[Level], Level], rhs: Level, first_order: int = 0) -> Iterator[Level]:
        """Yield (zM - X)^-1 rhs by forward substitution, one order after another. Absent states are zero."""
        level: Level = {}
        for order in range(first_order, self.states.order + 1):
            sums = {state: block for state, block in rhs.items() if self.states.orders[state] == order}
            for source, block in level.items():
                for g, target in self.states.successors[source]:
                    image = self.directions[g].apply(block)
                    image = image if self.scales[g] == 1 else self.scales[g] * image
                    sums[target] = sums[target] + image if target in sums else image
            yield (level := resolve(sums))
