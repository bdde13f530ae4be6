"""trace f(A) and its derivatives. A node adds trace(R M) to the value, and R^2 transposed to the gradient.

So each is a sum of entries with coefficients. A derivative in k directions is that of the gradient in k - 1 of them,
weighted by the entries of the last.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import combinations_with_replacement

import numpy as np
import scipy.sparse as sp

from ..lowrank import LowRankMatrix
from ..operators.directions import Directions
from ..operators.generalized import raw
from ..operators.operator import Operator
from ..operators.single_direction import Direction, Factored, is_wide
from ..support.arrays import entry_rows
from .entries import TraceEntries, distinct
from .questions import Derivative, Part, Question


@dataclass(frozen=True, eq=False)
class Trace(TraceEntries):
    """Each row of `coefficients` gives one number of the answer from the entries."""

    coefficients: sp.csr_array
    # What the entries stand for: the value, or the gradient by "A" or by "mass".
    by: str = "A"
    # If given, the entries of f(A) times this stand for the gradient of the trace of its antiderivative.
    slope: complex | None = None

    @staticmethod
    def of(operator: Operator, changes: Sequence[np.ndarray], shape: tuple[int, ...], along: Directions) -> "Trace":
        """`changes` lists entries of A: for which number of the answer each counts, its row, column and weight."""
        numbers, i, j, values = changes
        fold = operator.symmetric and not along.order and len(i) < operator.n  # it spares solves, but needs a sort
        rows, columns, index = distinct(j, i, operator.n, fold)
        coefficients = sp.csr_array((values, (numbers, index)), (int(np.prod(shape)), len(rows)))
        return Trace(rows, columns, shape, coefficients, directions=along)

    @staticmethod
    def value(operator: Operator) -> "Trace":
        mass = operator.metric.matrix.csr if operator.metric else sp.eye_array(operator.n, format="csr")
        changes = np.zeros(mass.nnz, int), entry_rows(mass.indptr), mass.indices, mass.data
        return replace(Trace.of(operator, changes, (), Directions.of([])), by="")

    @staticmethod
    def along(operator: Operator, outer: Sequence[Direction], inner: Sequence[Direction]) -> "Trace":
        """The derivatives along all the `inner` directions and each of the `outer` ones."""
        listed = [raw(each).triplets() if each.size else (np.zeros(0, int),) * 3 for each in outer]
        numbers = np.arange(len(outer)).repeat([len(each[0]) for each in listed])
        changes = numbers, *map(np.concatenate, zip(*listed, strict=True))
        return Trace.of(operator, changes, (len(outer),), Directions.of(inner))

    @property
    def squared(self) -> bool:
        return bool(self.by) and self.slope is None

    @property
    def order(self) -> int:
        return self.directions.order + self.of_mass.order + self.squared

    @property
    def degree_needed(self) -> int:
        """A change of M leaves a constant f without derivatives, but no other."""
        return max(self.order - self.of_mass.order - (self.by == "mass"), min(self.order, 1))

    @property
    def real(self) -> bool:
        return self.directions.real and self.of_mass.real and self.coefficients.dtype.kind != "c"

    def term(self, first: np.ndarray, second: np.ndarray, sizes: bool = False) -> np.ndarray:
        table, factor = second if self.squared else first, 1.0 if self.slope is None else self.slope
        return (abs(factor) * (abs(self.coefficients) @ table) if sizes else factor * (self.coefficients @ table))[
            :, None
        ]

    def term_error(self, sizes: np.ndarray, errors: np.ndarray) -> np.ndarray:
        return self.term(errors[0], errors[1], sizes=True)

    def of_slope(self, factor: complex) -> Question | None:
        return replace(self, slope=factor) if self.by == "A" and not self.of_mass.order else None


def _trace_of(derivative: LowRankMatrix) -> np.ndarray:
    return np.asarray(derivative.trace())


def _in_directions(operator: Operator, directions: Sequence[Direction], place: object) -> Part:
    """With a direction of low rank the derivative has low rank too, and needs no factor that holds all of A."""
    last = raw(directions[-1])
    if any(isinstance(raw(each), Factored) for each in directions) if len(directions) > 1 else is_wide(last):
        return Part(Derivative(Directions.of(directions)), _trace_of, place, operator.n**0.5, sampled=True)
    return Part(Trace.along(operator, [last], directions[:-1]), np.squeeze, place)


@dataclass(frozen=True, eq=False)
class TraceSum(Question):
    """The derivative of the trace in all the `parameters`; or, as a `hessian`, in each two of them."""

    operator: Operator
    parameters: tuple[Direction, ...]
    hessian: bool = False
    block = times = None

    @property
    def order(self) -> int:
        return 2 if self.hessian else len(self.parameters)

    @property
    def real(self) -> bool:
        return all(each.real for each in self.parameters)

    def zero(self, n: int, dtype: type) -> np.ndarray:
        return np.zeros((len(self.parameters),) * 2 * self.hessian, dtype)

    def why_zero(self, operator: Operator, degree: int | None) -> str:
        return "" if (any if self.hessian else all)(each.size for each in self.parameters) else "a direction is zero"

    def parts(self) -> list[Part]:
        if not self.hessian:
            return [_in_directions(self.operator, self.parameters, ...)]
        wide = [is_wide(raw(each)) for each in self.parameters]
        narrow = [j for j, each in enumerate(self.parameters) if not wide[j]]
        outer = [self.parameters[j] for j in narrow]
        parts = [Part(Trace.along(self.operator, outer, [self.parameters[j]]), place=(j, narrow)) for j in narrow]
        for i, j in combinations_with_replacement(range(len(wide)), 2):
            if wide[i] or wide[j]:
                part = _in_directions(self.operator, [self.parameters[i], self.parameters[j]], ([i, j], [j, i]))
                parts.append(replace(part, gain=part.gain * (1 if i == j else 2**0.5)))
        return parts
