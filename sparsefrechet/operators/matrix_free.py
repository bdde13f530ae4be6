"""An operator that is known only by its products, and the choice of the form that A takes."""

from collections.abc import Callable
from functools import partial

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

from ..errors import InputError, SolverError
from ..support import rates
from ..support.arrays import EPS, as_double, norm
from ..support.memory import refusing
from ..support.probes import generator
from ..support.progress import Work
from .operator import Dense, Operator, check_square
from .pattern import Pattern

# The products of an operator round once per term, so two that should agree may differ by this many roundings.
OPERATOR_ROUNDINGS = 64
# An operator that is further from linear than this is a mistake, not a low precision.
MAX_OPERATOR_DEFECT = 0.01
# Weights that are no powers of two, so that a combination of probes rounds anew.
MIXTURE = np.array([0.6, 0.8])
POWER_STEPS = 4
# An operator of this size can have its entries read in seconds, a few columns at a time.
MAX_READ_ROWS, MAX_READ_ENTRIES, READ_COLUMNS = 25_000, 2e7, 32
# An array stays one if it has no more entries than this, or if this share of them is not zero.
SMALL_ARRAY, DENSE_SHARE = 100**2, 0.25

Matvec = Callable[[np.ndarray], np.ndarray]


class MatrixFree(Operator):
    """A matrix known only by its products with vectors. Random probes show how those behave."""

    has_entries = False

    def __init__(self, A: LinearOperator, work: Work | None = None) -> None:
        # The entries are unknown; a product costs about what a stencil's does.
        self._start(check_square(A.shape), 10 * A.shape[0], True, work)
        self._given, declared = A, np.dtype(complex if np.dtype(A.dtype).kind == "c" else float)
        matvec, rmatvec, matmat, rmatmat = map(partial(_taking, declared), (A.matvec, A.rmatvec, A.matmat, A.rmatmat))
        real, imaginary = generator().standard_normal((2, self.n, 2))
        probe = np.column_stack([real, real @ MIXTURE])
        image = as_double(_by_columns(matvec, probe), "A @ x")
        self.real = image.dtype.kind != "c"
        # Real probes say nothing of what a complex operator does to an imaginary part.
        mixture = MIXTURE if self.real else MIXTURE * np.array([1, 1j])
        if not self.real:
            probe = np.column_stack([real + 1j * imaginary, (real + 1j * imaginary) @ mixture])
            image = as_double(_by_columns(matvec, probe), "A @ x")
        try:
            adjoint = as_double(_by_columns(rmatvec, probe), "A^H @ x")
        except (NotImplementedError, TypeError):
            adjoint = None
        self.has_adjoint = self.hermitian = self.symmetric = adjoint is not None
        allowed = self._find_precision(mixture, image, *([] if adjoint is None else [adjoint]))
        self._products = _on_blocks(matvec, matmat, probe, image, allowed)
        if adjoint is not None:
            if norm(probe.conj().T @ image - adjoint.conj().T @ probe) > 2 * allowed * np.sqrt(self.n):
                raise InputError("rmatvec of A is not the conjugate transpose of its matvec; correct it")
            self._adjoint_products = _on_blocks(rmatvec, rmatmat, probe, adjoint, allowed)
            self.hermitian = self._agree(image, adjoint)
            self.symmetric = self.hermitian if self.real else self._agree(image, self.apply(probe, transpose=True))
            if self.hermitian and self.precision > EPS:
                self.precision = max(self.precision, norm(image - adjoint) / (norm(image) or 1.0))
        self._sample = probe[:, 0].copy(), image[:, 0].copy()
        self._find_norm(image[:, 0])

    def _agree(self, image: np.ndarray, other: np.ndarray) -> bool:
        """Entry by entry, since a few rows that differ would be lost in the norm of a long vector."""
        return bool(np.abs(image - other).max() <= OPERATOR_ROUNDINGS * self.precision * np.abs(image).max())

    def afresh(self) -> Operator:
        return self if self._agree(self._sample[1], self.apply(self._sample[0])) else MatrixFree(self._given)

    def _find_precision(self, mixture: np.ndarray, *images: np.ndarray) -> float:
        """Products in single precision, or from an inner iteration, are linear only to their own accuracy."""
        size = norm(images[0]) or 1.0
        defect = max(norm(each[:, 2] - each[:, :2] @ mixture) for each in images) / size
        self.precision = EPS if defect <= OPERATOR_ROUNDINGS * EPS / 4 else 2 * defect
        if defect > MAX_OPERATOR_DEFECT:
            hint = "" if self.real else "; its matvec and rmatvec must take complex vectors, and keep their phase"
            raise InputError(f"A is not linear: A(x + y) and A x + A y differ by {defect:.0e} of their size{hint}")
        return OPERATOR_ROUNDINGS * self.precision * size

    def _find_norm(self, vector: np.ndarray) -> None:
        self.norm = norm(vector) / np.sqrt(self.n)
        for step in range(POWER_STEPS):
            vector = self.apply((vector / (norm(vector) or 1.0)).conj(), transpose=self.has_adjoint and step % 2 == 0)
        self.norm = self.typical_row = max(norm(vector), self.norm)  # a little too low, but enough for rounding floors
        if self.n <= MAX_READ_ROWS and self.precision == EPS:
            self.reading_seconds = self.n * (rates.CALL + rates.SPARSE * self.nnz)

    @property
    def with_entries(self) -> Operator:
        if "_entries" not in vars(self):
            self._entries = self.read()
        return self._entries or self

    def read(self) -> Operator | None:
        """Return the matrix, from its products with all unit vectors; None if it is too dense to be held."""
        parts, entries = [], 0
        for start in range(0, self.n, READ_COLUMNS):
            parts.append(sp.csc_array(self.apply(np.eye(self.n, min(READ_COLUMNS, self.n - start), -start))))
            entries += parts[-1].nnz
            if entries * self.n > MAX_READ_ENTRIES * (start + READ_COLUMNS):
                return None
        return Operator(sp.hstack(parts), self.work)

    @property
    def pattern(self) -> Pattern:  # type: ignore[override]
        raise SolverError("A is a LinearOperator, which has no entries to factorise, as all but 'krylov' and 'amg' do")

    def apply(self, block: np.ndarray, transpose: bool = False) -> np.ndarray:
        if transpose and not self.has_adjoint:
            raise InputError("A is a LinearOperator without rmatvec; give it one (matvec again, if Hermitian)")
        if self.real and block.dtype.kind == "c":  # a real operator may drop an imaginary part
            return self.apply(block.real, transpose) + 1j * self.apply(block.imag, transpose)
        columns = block.reshape(self.n, -1)
        self.work.count(products=columns.shape[1])
        image = self._adjoint_products(columns.conj()).conj() if transpose else self._products(columns)
        image = image.real if self.real else image
        return image.astype(float if self.real else complex, copy=False).reshape(block.shape)


def _taking(dtype: np.dtype, product: Matvec) -> Matvec:
    """Code that is declared complex may write its result into an array like its argument."""
    return lambda x: product(x.astype(np.result_type(x, dtype), copy=False))


def _by_columns(matvec: Matvec, block: np.ndarray) -> np.ndarray:
    """Users' code may take flat vectors only, write to its argument, or return the same buffer every time."""
    return np.stack([np.array(matvec(column.copy())).ravel() for column in block.T], axis=1)


def _on_blocks(matvec: Matvec, matmat: Matvec, probe: np.ndarray, image: np.ndarray, allowed: float) -> Matvec:
    """Return the product with a block: the operator's own, if that is seen to agree with its matvec."""
    try:
        agrees = norm(np.asarray(matmat(probe.copy())) - image) <= allowed
    except Exception:  # whatever code for flat vectors makes of a block
        agrees = False
    return lambda block: np.array(matmat(block.copy())) if agrees and block.shape[1] > 1 else _by_columns(matvec, block)


@refusing("copying A", "pass it as a sparse matrix, or free some")
def as_operator(A: object) -> Operator:
    if isinstance(A, Operator):
        return A
    if isinstance(A, LinearOperator):
        return MatrixFree(A)
    if sp.issparse(A):
        return Operator(A)
    entries = as_double(A, "A")
    is_dense = entries.size <= SMALL_ARRAY or np.count_nonzero(entries) >= DENSE_SHARE * entries.size
    return Dense(entries) if is_dense else Operator(entries)
