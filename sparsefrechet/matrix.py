"""The matrix A: checked once, copied, and described."""

from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

from .arrays import EPS, as_double, canonical_csr, multiply
from .errors import InputError, SolverError

# Entries that mirror each other this closely differ by the rounding of a product such as D A D.
MIRROR_TOLERANCE = 4 * EPS
# The same for the products of an operator, which round once per term.
OPERATOR_MIRROR_TOLERANCE = 64 * EPS


def _check_square(shape: tuple[int, ...]) -> int:
    if len(shape) != 2 or shape[0] != shape[1]:
        raise InputError(f"A must be a square matrix, but its shape is {shape}")
    if shape[0] == 0:
        raise InputError("A is empty; it needs at least one row")
    return int(shape[0])


class Matrix:
    """A square matrix with known entries, held as a private CSR copy."""

    has_entries = True

    def __init__(self, A: Any) -> None:
        if isinstance(A, LinearOperator):
            raise InputError("A is a LinearOperator, but this needs its entries; pass a sparse or dense matrix")
        if not sp.issparse(A):
            A = as_double(A, "A")
        self.n = _check_square(A.shape)
        self.csr = canonical_csr(A, "A")
        self.nnz = int(self.csr.nnz)
        self.real = self.csr.dtype.kind != "c"
        self.transposed = self.csr.T.tocsr()
        self.symmetric_pattern = np.array_equal(self.csr.indptr, self.transposed.indptr) and np.array_equal(
            self.csr.indices, self.transposed.indices
        )
        self.symmetric = self._adopt_mirror(conjugate=False)
        self.hermitian = self.symmetric if self.real else self._adopt_mirror(conjugate=True)
        if self.symmetric:
            self.transposed = self.csr

    def _adopt_mirror(self, conjugate: bool) -> bool:
        """Say whether A mirrors itself up to rounding, and then make that exact."""
        if not self.symmetric_pattern:
            return False
        data = self.csr.data
        mirror = self.transposed.data.conj() if conjugate else self.transposed.data
        if np.array_equal(data, mirror):
            return True
        if not (np.abs(data / 2 - mirror / 2) <= MIRROR_TOLERANCE / 2 * np.abs(data)).all():
            return False
        self.csr.data = data / 2 + mirror / 2
        self.transposed.data = self.csr.data.conj() if conjugate else self.csr.data
        return True

    def apply(self, block: np.ndarray, transpose: bool = False) -> np.ndarray:
        return multiply(self.transposed if transpose else self.csr, block)

    def restricted(self, rows: np.ndarray) -> "Matrix":
        return Matrix(self.csr[rows][:, rows])

    @cached_property
    def diagonal(self) -> np.ndarray:
        return self.csr.diagonal()

    @cached_property
    def row_sums(self) -> np.ndarray:
        """The sums of magnitudes along the rows."""
        return absolute_row_sums(self.csr)

    @cached_property
    def column_sums(self) -> np.ndarray:
        return self.row_sums if self.symmetric or self.hermitian else absolute_row_sums(self.transposed)

    @cached_property
    def norm(self) -> float:
        """An upper bound on the 2-norm."""
        return float(np.sqrt(self.row_sums.max()) * np.sqrt(self.column_sums.max()))

    @cached_property
    def graph(self) -> sp.csr_array:
        """A matrix with the pattern of A + A^T."""
        return self.csr if self.symmetric_pattern else abs(self.csr) + abs(self.transposed)


def absolute_row_sums(csr: sp.csr_array) -> np.ndarray:
    return sp.csr_array((np.abs(csr.data), csr.indices, csr.indptr), csr.shape) @ np.ones(csr.shape[1])


class Operator(Matrix):
    """A matrix known only by its products with vectors."""

    has_entries = False

    def __init__(self, A: LinearOperator) -> None:
        self.n = _check_square(A.shape)
        self.operator = A
        self.nnz = 10 * self.n  # unknown; a product costs about what a stencil's does
        probe = np.random.default_rng(0).standard_normal((self.n, 2))
        image = as_double(A.matmat(probe), "A @ x")
        self.real = image.dtype.kind != "c"
        try:
            adjoint = as_double(A.rmatmat(probe), "A^H @ x")
        except (NotImplementedError, TypeError) as error:
            raise InputError(
                "A is a LinearOperator without rmatvec; give it one (matvec again, if Hermitian)"
            ) from error
        size = float(np.abs(image).max())
        self.hermitian = bool(np.abs(image - adjoint).max() <= OPERATOR_MIRROR_TOLERANCE * size)
        self.symmetric = bool(np.abs(image - adjoint.conj()).max() <= OPERATOR_MIRROR_TOLERANCE * size)
        self.norm = size  # the right order of magnitude, which is all that rounding floors need

    def __getattr__(self, name: str) -> Any:
        if name in ("csr", "transposed", "symmetric_pattern"):
            raise SolverError("A is a LinearOperator, which has no entries to factorise; use solver='krylov'")
        raise AttributeError(name)

    def apply(self, block: np.ndarray, transpose: bool = False) -> np.ndarray:
        if self.real and block.dtype.kind == "c":  # a real operator may drop an imaginary part
            return self.apply(block.real, transpose) + 1j * self.apply(block.imag, transpose)
        columns = np.array(block.reshape(self.n, -1))
        image = np.conj(self.operator.rmatmat(columns.conj())) if transpose else self.operator.matmat(columns)
        return np.array(image.real if self.real else image).reshape(block.shape)


def as_matrix(A: Any) -> Matrix:
    if isinstance(A, Matrix):
        return A
    return Operator(A) if isinstance(A, LinearOperator) else Matrix(A)
