"""The questions that fitting a model asks. Each is linear in some plain derivatives or actions, its `parts`."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations_with_replacement
from typing import TYPE_CHECKING, Any

import numpy as np
import scipy.sparse as sp

from ..support.arrays import norm
from .directions import Column, Direction, Directions, Factored
from .plain import Action, Derivative

if TYPE_CHECKING:
    from ..lowrank import LowRankMatrix


@dataclass(frozen=True)
class Part:
    """A question for z -> f(time z). What is `taken` of its answer adds to a `place`, with errors times `gain`."""

    question: "Action | Derivative | PatternGradient"
    taken: Callable[[Any], np.ndarray]
    place: Any = ...
    gain: float = 1.0
    time: float = 1.0


def _outer(left: np.ndarray, right: np.ndarray) -> Factored:
    pairs = [(Column.of(u), Column.of(w)) for u, w in zip(left.T, right.T, strict=True) if u.any() and w.any()]
    return Factored(len(left), tuple(pairs))


@dataclass(frozen=True, eq=False)
class PatternGradient:
    """The derivatives of the sum over m of trace(weights[m]^T L_m block), by the stored entries of `pattern`.

    L_m is the derivative of z -> f(times[m] z) in the `directions`. The times are not zero; they rise, and the largest
    modulus is 1. The columns fall into equal `groups`, each of which gives a row of the answer.
    """

    directions: Directions
    block: np.ndarray
    weights: np.ndarray
    times: np.ndarray
    pattern: sp.csr_array
    groups: int = 1

    @property
    def order(self) -> int:
        return self.directions.order + 1

    @property
    def real(self) -> bool:
        return self.directions.real and np.isrealobj(self.block) and np.isrealobj(self.weights)

    def zero(self, n: int, dtype: type) -> np.ndarray:
        return np.zeros((self.groups, self.pattern.nnz), dtype)

    @cached_property
    def rows(self) -> np.ndarray:
        return np.repeat(np.arange(len(self.block)), np.diff(self.pattern.indptr))

    def _entries(self, derivative: "LowRankMatrix") -> np.ndarray:
        return derivative.entries(self.pattern.indices, self.rows)

    def parts(self) -> list[Part]:
        if self.times[0] < 0:
            sides = [
                chosen for chosen in (np.flatnonzero(self.times < 0)[::-1], self.times > 0) if self.times[chosen].size
            ]
            ends = [float(self.times[chosen][-1]) for chosen in sides]
            return [
                Part(replace(self, weights=self.weights[chosen], times=self.times[chosen] / end), np.asarray, time=end)
                for chosen, end in zip(sides, ends, strict=True)
            ]
        given = [
            each
            for each, count in zip(self.directions.distinct, self.directions.counts, strict=True)
            for _ in range(count)
        ]
        groups = np.split(np.arange(self.block.shape[1]), self.groups)
        return [
            Part(
                Derivative(Directions.of([*given, _outer(self.block[:, group], w[:, group])])),
                self._entries,
                row,
                time=time,
            )
            for time, w in zip(self.times.tolist(), self.weights, strict=True)
            for row, group in enumerate(groups)
        ]


@dataclass(frozen=True, eq=False)
class Jacobian:
    """L(A; E) block for each E of `parameters`, side by side. The block is one column; `times` as for an action."""

    parameters: tuple[Direction, ...]
    block: np.ndarray
    times: np.ndarray | None = None
    order = 1

    @property
    def real(self) -> bool:
        return all(each.real for each in self.parameters) and np.isrealobj(self.block)

    def zero(self, n: int, dtype: type) -> np.ndarray:
        return np.zeros((*(() if self.times is None else self.times.shape), n, len(self.parameters)), dtype)

    def parts(self) -> list[Part]:
        return [
            Part(Action(Directions.of([each]), self.block, self.times), np.asarray, (..., slice(j, j + 1)))
            for j, each in enumerate(self.parameters)
        ]


@dataclass(frozen=True, eq=False)
class Hessian:
    """weights^T L(A; E, F) block for all E and F of `parameters`, where both blocks are one column."""

    parameters: tuple[Direction, ...]
    block: np.ndarray
    weights: np.ndarray
    order = 2

    @property
    def real(self) -> bool:
        return all(each.real for each in self.parameters) and np.isrealobj(self.block) and np.isrealobj(self.weights)

    def zero(self, n: int, dtype: type) -> np.ndarray:
        return np.zeros((len(self.parameters),) * 2, dtype)

    def _taken(self, product: np.ndarray) -> np.ndarray:
        return (self.weights * product).sum()

    def parts(self) -> list[Part]:
        gain, parts = norm(self.weights), []
        for i, j in combinations_with_replacement(range(len(self.parameters)), 2):
            question = Action(Directions.of([self.parameters[i], self.parameters[j]]), self.block)
            parts.append(Part(question, self._taken, ([i, j], [j, i]), gain * (1 if i == j else 2**0.5)))
        return parts


Composite = PatternGradient | Jacobian | Hessian
