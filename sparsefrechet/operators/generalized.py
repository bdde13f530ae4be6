"""The operator of a generalized eigenvalue problem, M^-1 A, away from a null space. It is never formed.

With P the projector away from the null space, orthogonal in M, it is P M^-1 A P + filler (I - P). The filler is a
point among the other eigenvalues, so f is as smooth there as on them; vectors and directions that have been projected
never meet it. To the methods this is one more operator without entries, but one that can be factorised.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from ..support.arrays import EPS, entry_rows, multiply, norm, padded
from ..support.probes import generator
from .operator import Metric, Operator
from .pattern import Pattern
from .single_direction import Column, Direction, Factored, stack

# A solve with M costs about this many products with it.
SOLVE_PRODUCTS = 8


def _with_mass(stiffness: Operator, mass: Operator) -> Operator:
    """Return A on the joint pattern of both, with M beside it."""
    pattern, values = stiffness.pattern, [stiffness.csr.data, mass.csr.data]
    if pattern is not mass.pattern:
        marks = pattern.csr(np.ones(pattern.nnz, np.int8)) + mass.pattern.csr(np.full(mass.nnz, 2, np.int8))
        pattern = Pattern.of(marks)
        for side, own in enumerate(values):
            values[side] = np.zeros(pattern.nnz, own.dtype)
            values[side][marks.data != 2 - side] = own
    system = Operator(values[0].astype(np.result_type(*values), copy=False), stiffness.work, pattern)
    system.mass, system.symmetric = pattern.csr(values[1]), system.symmetric and mass.real
    return system


class Generalized(Operator):
    """The columns of `null` are orthonormal in M; there may be none."""

    has_entries = False
    metric: Metric

    def __init__(self, stiffness: Operator, metric: Metric, null: np.ndarray) -> None:
        mass, real = metric.matrix, stiffness.real and metric.matrix.real and null.dtype.kind != "c"
        self._start(stiffness.n, stiffness.nnz + SOLVE_PRODUCTS * mass.nnz + 2 * null.size, real, stiffness.work)
        self.stiffness, self.metric, self.null, self.weighted_null = stiffness, metric, null, mass.apply(null)
        self.has_adjoint, self.precision, self.nodes = stiffness.has_adjoint, stiffness.precision, stiffness.nodes
        self.hermitian = stiffness.hermitian and metric.is_identity
        self.symmetric = self.hermitian and real
        self._system, self.norm = None, stiffness.norm * metric.inverse_norm
        if stiffness.has_entries:
            self._system = stiffness if metric.is_identity else _with_mass(stiffness, mass)
            self.factors, self.row_sums = self._system.factors, stiffness.row_sums * metric.scales**2
            scaled = (stiffness.row_sums * metric.scales).max() ** 0.5
            scaled *= stiffness.apply_magnitudes(metric.scales, True).max() ** 0.5
            self.norm = min(self.norm, float(scaled * metric.scales.max() / metric.lo))
        self.typical_row = float(np.median(self.row_sums)) if stiffness.has_entries else self.norm
        self.filler = self._among_the_eigenvalues() if null.size else 0.0

    def _among_the_eigenvalues(self) -> float:
        """Return their root mean square for a random vector, with the sign of their mean."""
        probe = self.project(generator().standard_normal((self.n, 1)))
        image, length = self.stiffness.apply(probe), np.vdot(probe, self.metric.matrix.apply(probe)).real
        size = norm(image) or 1.0
        squares = np.vdot(image / size, self.lift(image / size)).real / length
        return float(np.copysign(size * abs(squares) ** 0.5, np.vdot(probe, image).real))

    @property
    def system(self) -> Operator:
        return self._system or self

    @property
    def self_adjoint(self) -> bool:
        return self.stiffness.hermitian

    @cached_property
    def _transposed_pencil(self) -> "Generalized":
        stiffness = Operator(self.stiffness.transposed, self.work)
        return Generalized(stiffness, self.metric.transposed(), self.null.conj())

    @property
    def dual(self) -> "Generalized":
        """The same for A^T and M^T. Derivatives by the entries of A pair the vectors of the two."""
        return self if self.real and self.self_adjoint else self._transposed_pencil

    def project(self, block: np.ndarray, transpose: bool = False) -> np.ndarray:
        if not self.null.size:
            return block
        if transpose:
            return block - self.weighted_null.conj().dot(self.null.T @ block)
        return block - self.null.dot(self.weighted_null.conj().T @ block)  # matmul is slow on one column

    def lift(self, block: np.ndarray, transpose: bool = False) -> np.ndarray:
        if transpose:
            return self.metric.solve(self.project(block, True), True)
        return self.project(self.metric.solve(block))

    def apply(self, block: np.ndarray, transpose: bool = False) -> np.ndarray:
        inside = self.project(block, transpose)
        if transpose:
            image = self.project(self.stiffness.apply(self.metric.solve(inside, True), True), True)
        else:
            image = self.lift(self.stiffness.apply(inside))
        return image + self.filler * (block - inside) if self.null.size else image

    def residual(self, z: complex, block: np.ndarray, solution: np.ndarray, transpose: bool = False) -> np.ndarray:
        """The terms cancel before the solve with M, which then needs few digits."""
        if transpose:
            return super().residual(z, block, solution, True)
        rest, inside = block - z * solution, self.project(solution)
        rest = rest + self.filler * (solution - inside) if self.null.size else rest
        weighted = self.metric.matrix.apply(projected := self.project(rest)) + self.stiffness.apply(inside)
        return self.project(self.metric.solve(weighted, rough=True)) + (rest - projected)

    def apply_magnitudes(self, sizes: np.ndarray, transpose: bool = False) -> np.ndarray:
        inverse = (self.metric.scales**2 / self.metric.lo).reshape(-1, *[1] * (sizes.ndim - 1))
        if transpose:
            return self.stiffness.apply_magnitudes(inverse * sizes, True)
        return inverse * self.stiffness.apply_magnitudes(sizes)

    def in_orthonormal_basis(self) -> np.ndarray:
        factor = np.linalg.cholesky(self.metric.matrix.toarray())
        basis = self.project(scipy.linalg.solve_triangular(factor.conj().T, np.eye(self.n)))
        null = factor.conj().T @ self.null
        found = basis.conj().T @ self.stiffness.apply(basis) + self.filler * null @ null.conj().T
        return found / 2 + found.conj().T / 2 if self.self_adjoint else found

    def scaled_stiffness(self) -> sp.csr_array:
        """Return A, scaled on both sides as gives M a diagonal of ones."""
        csr, scales = self.stiffness.csr, self.metric.scales
        return self.stiffness.pattern.csr(csr.data * (scales[entry_rows(csr.indptr)] * scales[csr.indices]))


@dataclass(frozen=True, eq=False)
class Lifted:
    """The change P M^-1 E P that the direction E makes in the operator, or its transpose, on `n` rows or more."""

    raw: Direction
    operator: Generalized
    n: int
    transpose: bool = False

    @property
    def rank(self) -> int:
        return self.raw.rank

    @property
    def real(self) -> bool:
        return self.raw.real and self.operator.real

    @property
    def size(self) -> float:
        return self.raw.size * self.operator.metric.inverse_norm

    @property
    def stored_count(self) -> int:
        return 2 * self.n * self.rank if isinstance(self.raw, Factored) else self.raw.stored_count + self.operator.nnz

    @cached_property
    def _factors(self) -> tuple[np.ndarray, np.ndarray]:
        left, right = (stack(side, self.operator.n).T.toarray() for side in zip(*self.raw.pairs, strict=True))
        left, right = self.operator.lift(left), self.operator.project(right, True)
        return (right, left) if self.transpose else (left, right)

    @cached_property
    def pairs(self) -> tuple[tuple[Column, Column], ...]:
        return tuple(zip(*(map(Column.of, side.T) for side in self._factors), strict=True))

    @cached_property
    def _transposed_raw(self) -> Direction:
        return self.raw.transposed()

    def apply(self, block: np.ndarray) -> np.ndarray:
        operator, own = self.operator, block[: self.operator.n]
        if isinstance(self.raw, Factored):
            image = multiply(self._factors[0], multiply(self._factors[1].T, own))
        elif self.transpose:
            image = operator.project(self._transposed_raw.apply(operator.lift(own, True)), True)
        else:
            image = operator.lift(self.raw.apply(operator.project(own)))
        return padded(image, block.shape)

    def toarray(self) -> np.ndarray:
        return self.apply(np.eye(self.n))

    def times(self, scale: float) -> "Lifted":
        return replace(self, raw=self.raw.times(scale))

    def bound(self, kind: float) -> float:
        """Only 2-norms are asked of an operator without entries. P has the norm one in M."""
        projectors = self.operator.gain ** (2 if self.operator.null.size else 0)
        return self.raw.bound(2) * self.operator.metric.inverse_norm * projectors * (1 + 8 * EPS)

    def transposed(self) -> "Lifted":
        return replace(self, transpose=not self.transpose)

    def dual(self) -> "Lifted":
        return Lifted(self._transposed_raw, self.operator.dual, self.n)

    def padded(self, n: int) -> "Lifted":
        return replace(self, n=n)

    def factor_out_phase(self) -> tuple[complex, "Lifted"]:
        return 1.0, self

    def equals(self, other: object) -> bool:
        return isinstance(other, Lifted) and self.transpose == other.transpose and self.raw.equals(other.raw)


def raw(direction: Direction) -> Direction:
    """Return the change of A itself."""
    return direction.raw if isinstance(direction, Lifted) else direction  # type: ignore[attr-defined]
