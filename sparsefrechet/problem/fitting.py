"""The questions that fitting a model asks. Each is linear in some plain derivatives or actions, its `parts`."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations_with_replacement
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..lowrank import LowRankMatrix
from ..operators.directions import Directions
from ..operators.graph import closure
from ..operators.operator import Operator
from ..operators.single_direction import Column, Direction, Factored
from ..support.arrays import entry_rows, norm
from .questions import Action, Derivative, InDirections, Part, Question, by_time, spans


def _reached(operator: Operator, links: Sequence[Direction], order: int, rows: Any, transpose: bool) -> np.ndarray:
    """Return the rows that walks through A and up to `order` of the links reach."""
    pattern = operator.pattern if transpose else operator.pattern.transposed
    links = [each.transposed() if transpose else each for each in links]
    for _ in range(order):
        rows = closure(pattern, rows)
        rows = np.logical_or.reduce([rows, *(each.image(rows) for each in links)])
    return closure(pattern, rows)


def _first_reason(**zeros: bool) -> str:
    return next((f"{name.replace('_', ' ')} is zero" for name, is_zero in zeros.items() if is_zero), "")


def _outer(left: np.ndarray, right: np.ndarray) -> Factored:
    pairs = [(Column.of(u), Column.of(w)) for u, w in zip(left.T, right.T, strict=True) if u.any() and w.any()]
    return Factored(len(left), tuple(pairs))


@dataclass(frozen=True, eq=False)
class PatternGradient(Question):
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
    # The operator, where it is M^-1 A and the derivatives are still by the entries of A.
    pencil: Operator | None = None
    shares: np.ndarray | None = None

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
        return entry_rows(self.pattern.indptr)

    def why_zero(self, operator: Operator, degree: int | None) -> str:
        empty = _first_reason(b=not self.block.any(), u=not self.weights.any(), the_pattern=not self.pattern.nnz)
        return empty or self.directions.why_zero()

    def is_cut_off(self, operator: Operator) -> bool:
        links = operator, self.directions.distinct, self.order
        forward = _reached(*links, self.block.any(axis=1), False)
        backward = _reached(*links, self.weights.any(axis=(0, 2)), True)
        return not (backward[self.rows] & forward[self.pattern.indices]).any()

    def is_nonnegative(self, sign: float) -> bool:
        least = min(self.block.min(), (sign * self.weights).min(), self.times.min())
        return least >= 0 and (self.shares is None or self.shares.min() >= 0) and self.directions.have_sign(sign)

    def on_columns(self, chosen: np.ndarray) -> "PatternGradient":
        shares = None if self.shares is None else self.shares[chosen]
        return replace(self, block=self.block[:, chosen], weights=self.weights[..., chosen], groups=1, shares=shares)

    def apart(self) -> list[Part]:
        """Return one part for each row of the answer."""
        groups = np.split(np.arange(self.block.shape[1]), self.groups)
        return [Part(self.on_columns(own), place=slice(row, row + 1)) for row, own in enumerate(groups)]

    def _entries(self, derivative: LowRankMatrix) -> np.ndarray:
        if self.pencil is not None:
            right = self.pencil.lift(derivative.right.conj(), transpose=True).conj()
            derivative = LowRankMatrix(derivative.left, derivative.core, right)
        return derivative.entries(self.pattern.indices, self.rows)

    def parts(self) -> list[Part]:
        if self.shares is not None:
            if self.groups > 1:
                return self.apart()
            return [
                Part(replace(self.on_columns(own), shares=new), time=t)
                for own, new, t in by_time(self.shares, len(self.block))
            ]
        if len(groups := spans(self.times)) > 1:
            parts = []
            for side in groups:
                end = float(self.times[side[-1]])  # each span of times is a question of its own, scaled to end at 1
                parts.append(Part(replace(self, weights=self.weights[side], times=self.times[side] / end), time=end))
            return parts
        repeats = zip(self.directions.distinct, self.directions.counts, strict=True)
        given, parts = [each for each, count in repeats for _ in range(count)], []
        gain = self.pencil.metric.inverse_norm if self.pencil and self.pencil.metric else 1.0
        for time, w in zip(self.times.tolist(), self.weights, strict=True):
            for row, group in enumerate(np.split(np.arange(self.block.shape[1]), self.groups)):
                question = Derivative(Directions.of([*given, _outer(self.block[:, group], w[:, group])]))
                parts.append(Part(question, self._entries, row, gain, time, sampled=True))
        return parts


@dataclass(frozen=True, eq=False)
class ActionSum(InDirections):
    """The sum over m of L_m block[m], for distinct `times`: the transpose of an action at many times."""

    directions: Directions
    block: np.ndarray
    times: np.ndarray

    def zero(self, n: int, dtype: type) -> np.ndarray:
        return np.zeros(self.block.shape[1:], dtype)

    @property
    def is_rising(self) -> bool:
        """Whether the times are positive, and rise to 1."""
        return bool((np.diff(self.times, prepend=0) > 0).all()) and self.times[-1] == 1

    def why_zero(self, operator: Operator, degree: int | None) -> str:
        return _first_reason(u=not self.block.any()) or self.directions.why_zero()

    def parts(self) -> list[Part]:
        groups = spans(self.times)
        groups = [*np.flatnonzero(self.times == 0)[:, None], *groups]
        if len(groups) == 1 and self.is_rising:
            groups = list(groups[0][:, None])
        parts = []
        for own, end in ((own, float(self.times[own[-1]])) for own in groups):
            several = replace(self, block=self.block[own], times=self.times[own] / (end or 1.0))
            parts.append(Part(several if len(own) > 1 else Action(self.directions, self.block[own[0]]), time=end))
        return parts


@dataclass(frozen=True, eq=False)
class Jacobian(Question):
    """L(A; E) block for each E of `parameters`, side by side. The block is one column; `times` as for an action."""

    parameters: tuple[Direction, ...]
    block: np.ndarray
    times: np.ndarray | None = None
    order, forward_only = 1, True

    @property
    def real(self) -> bool:
        return all(each.real for each in self.parameters) and np.isrealobj(self.block)

    def zero(self, n: int, dtype: type) -> np.ndarray:
        return np.zeros((*(() if self.times is None else self.times.shape), n, len(self.parameters)), dtype)

    def why_zero(self, operator: Operator, degree: int | None) -> str:
        return _first_reason(b=not self.block.any(), each_direction=not self.parameters)

    def is_cut_off(self, operator: Operator) -> bool:
        start = closure(operator.pattern.transposed, self.block.any(axis=1))
        return not any(each.image(start).any() for each in self.parameters)

    def parts(self) -> list[Part]:
        actions = [Action(Directions.of([each]), self.block, self.times) for each in self.parameters]
        return [Part(action, place=(..., slice(j, j + 1))) for j, action in enumerate(actions)]

    apart = parts


@dataclass(frozen=True, eq=False)
class Hessian(Question):
    """weights^T L(A; E, F) block for all E and F of `parameters`, where both blocks are one column."""

    parameters: tuple[Direction, ...]
    block: np.ndarray
    weights: np.ndarray
    order, times = 2, None

    @property
    def real(self) -> bool:
        return all(each.real for each in self.parameters) and np.isrealobj(self.block) and np.isrealobj(self.weights)

    def zero(self, n: int, dtype: type) -> np.ndarray:
        return np.zeros((len(self.parameters),) * 2, dtype)

    def why_zero(self, operator: Operator, degree: int | None) -> str:
        return _first_reason(b=not self.block.any(), u=not self.weights.any(), each_direction=not self.parameters)

    def is_cut_off(self, operator: Operator) -> bool:
        return not self.weights[_reached(operator, self.parameters, 2, self.block.any(axis=1), False)].any()

    def _taken(self, product: np.ndarray) -> np.ndarray:
        return (self.weights * product).sum()

    def parts(self) -> list[Part]:
        gain, parts = norm(self.weights), []
        for i, j in combinations_with_replacement(range(len(self.parameters)), 2):
            question = Action(Directions.of([self.parameters[i], self.parameters[j]]), self.block)
            parts.append(Part(question, self._taken, ([i, j], [j, i]), gain * (1 if i == j else 2**0.5), sampled=True))
        return parts
