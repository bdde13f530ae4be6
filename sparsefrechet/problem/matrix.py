"""The matrix A: checked once, copied, and described."""

from collections.abc import Callable
from functools import cached_property
from typing import TypeAlias

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike
from scipy.sparse.linalg import LinearOperator

from ..errors import InputError, SolverError
from ..support.arrays import EPS, as_double, canonical_csr, multiply, norm
from ..support.memory import refusing
from ..support.probes import generator
from ..support.progress import Work

# Entries that mirror each other this closely differ by the rounding of a product such as D A D.
MIRROR_TOLERANCE = 4 * EPS
# The products of an operator round once per term, so two that should agree may differ by this many roundings.
OPERATOR_ROUNDINGS = 64
# An operator that is further from linear than this is a mistake, not a low precision.
MAX_OPERATOR_DEFECT = 0.01
# Weights that are no powers of two, so that a combination of probes rounds anew.
MIXTURE = np.array([0.6, 0.8])
POWER_STEPS = 4
# An operator of this size can have its entries read in seconds, a few columns at a time.
MAX_READ_ROWS, MAX_READ_ENTRIES, READ_COLUMNS = 25_000, 2e7, 32
# Where rows differ by more than this in size, subtracting the diagonal from a row's sum leaves too much rounding.
GRADED = 1e8

MatrixLike: TypeAlias = sp.sparray | sp.spmatrix | LinearOperator | ArrayLike
Product = Callable[[np.ndarray], np.ndarray]


def _check_square(shape: tuple[int, ...]) -> int:
    if len(shape) != 2 or shape[0] != shape[1]:
        raise InputError(f"A must be a square matrix, but its shape is {shape}")
    if shape[0] == 0:
        raise InputError("A is empty; it needs at least one row")
    return int(shape[0])


class Matrix:
    """A square matrix with known entries, held as a private CSR copy."""

    has_entries = True
    # The relative error of a product with A.
    precision = EPS
    # The seconds that finding an operator's entries takes; None where they are known, or out of reach.
    reading_seconds: float | None = None

    def __init__(self, A: object) -> None:
        self.work = Work()
        if isinstance(A, LinearOperator):
            raise InputError("A is a LinearOperator, but this needs its entries; pass a sparse or dense matrix")
        entries: sp.sparray = A if sp.issparse(A) else as_double(A, "A")
        self.n = _check_square(entries.shape)
        self.csr = canonical_csr(entries, "A")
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
        self.work.count(products=block.size // self.n)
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
    def radii(self) -> tuple[np.ndarray, np.ndarray]:
        """The radii of Gershgorin's discs by rows and by columns, rounded up."""
        if self.row_sums.max() > GRADED * self.row_sums.min():
            outside = self.csr - sp.diags_array(self.diagonal)
            return absolute_row_sums(outside) * (1 + 4 * EPS), absolute_row_sums(outside.T.tocsr()) * (1 + 4 * EPS)
        rows = self.row_sums * (1 + 4 * EPS) - np.abs(self.diagonal)
        return rows, rows if self.column_sums is self.row_sums else self.column_sums * (1 + 4 * EPS) - np.abs(
            self.diagonal
        )

    @cached_property
    def typical_row(self) -> float:
        """The size of a row, whatever a few walls or fast rates add to the norm."""
        return float(np.median(self.row_sums))

    @cached_property
    def one_signed(self) -> bool:
        """Whether all entries off the diagonal are real and of one sign, so that no two walks through A cancel."""
        if not (self.has_entries and self.real):
            return False
        return any((sign * self.csr.data > 0).sum() == (sign * self.diagonal > 0).sum() for sign in (1, -1))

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
    """A matrix known only by its products with vectors. Random probes show how those behave."""

    has_entries = False

    def __init__(self, A: LinearOperator) -> None:
        self.n = _check_square(A.shape)
        self.work = Work()
        self.nnz = 10 * self.n  # unknown; a product costs about what a stencil's does
        probe = generator().standard_normal((self.n, 2))
        probe = np.column_stack([probe, probe @ MIXTURE])
        image = as_double(_by_columns(A.matvec, probe), "A @ x")
        try:
            adjoint = as_double(_by_columns(A.rmatvec, probe), "A^H @ x")
        except (NotImplementedError, TypeError) as error:
            raise InputError(
                "A is a LinearOperator without rmatvec; give it one (matvec again, if Hermitian)"
            ) from error
        self.real, size = image.dtype.kind != "c", norm(image) or 1.0
        # Products in single precision, or from an inner iteration, are linear only to their own accuracy.
        defect = max(norm(each[:, 2] - each[:, :2] @ MIXTURE) for each in (image, adjoint)) / size
        self.precision = EPS if defect <= OPERATOR_ROUNDINGS * EPS / 4 else 2 * defect
        allowed = OPERATOR_ROUNDINGS * self.precision * size
        if defect > MAX_OPERATOR_DEFECT:
            raise InputError(f"A is not linear: A(x + y) and A x + A y differ by {defect:.0e} of their size")
        if norm(probe.T @ image - adjoint.conj().T @ probe) > allowed * np.sqrt(self.n):
            raise InputError("rmatvec of A is not the conjugate transpose of its matvec; correct it")
        self.hermitian, self.symmetric = norm(image - adjoint) <= allowed, norm(image - adjoint.conj()) <= allowed
        if self.hermitian and self.precision > EPS:
            self.precision = max(self.precision, norm(image - adjoint) / size)
        self._products = _on_blocks(A.matvec, A.matmat, probe, image, allowed)
        self._adjoint_products = _on_blocks(A.rmatvec, A.rmatmat, probe, adjoint, allowed)
        vector = image[:, 0]
        for step in range(POWER_STEPS):
            vector = self.apply((vector / (norm(vector) or 1.0)).conj(), transpose=step % 2 == 0)
        self.norm = self.typical_row = norm(vector)  # a little too low, which is enough for rounding floors
        if self.n <= MAX_READ_ROWS and self.precision == EPS:
            self.reading_seconds = self.n * (2e-5 + 1e-8 * self.n)

    def read(self) -> Matrix | None:
        """Return the matrix, from its products with all unit vectors; None if it is too full to be held."""
        parts, entries = [], 0
        for start in range(0, self.n, READ_COLUMNS):
            parts.append(sp.csc_array(self.apply(np.eye(self.n, min(READ_COLUMNS, self.n - start), -start))))
            entries += parts[-1].nnz
            if entries * self.n > MAX_READ_ENTRIES * (start + READ_COLUMNS):
                return None
        return Matrix(sp.hstack(parts))

    def __getattr__(self, name: str) -> sp.csr_array:
        if name in ("csr", "transposed", "symmetric_pattern"):
            raise SolverError(
                "A is a LinearOperator, which has no entries to factorise, as all but 'krylov' and 'amg' do"
            )
        raise AttributeError(name)

    def apply(self, block: np.ndarray, transpose: bool = False) -> np.ndarray:
        if self.real and block.dtype.kind == "c":  # a real operator may drop an imaginary part
            return self.apply(block.real, transpose) + 1j * self.apply(block.imag, transpose)
        columns = block.reshape(self.n, -1)
        self.work.count(products=columns.shape[1])
        image = self._adjoint_products(columns.conj()).conj() if transpose else self._products(columns)
        return (
            (image.real if self.real else image)
            .astype(float if self.real else complex, copy=False)
            .reshape(block.shape)
        )


def _by_columns(matvec: Product, block: np.ndarray) -> np.ndarray:
    """Users' code may take flat vectors only, write to its argument, or return the same buffer every time."""
    return np.stack([np.array(matvec(column.copy())).ravel() for column in block.T], axis=1)


def _on_blocks(matvec: Product, matmat: Product, probe: np.ndarray, image: np.ndarray, allowed: float) -> Product:
    """Return the product with a block: the operator's own, if that is seen to agree with its matvec."""
    try:
        agrees = norm(np.asarray(matmat(probe.copy())) - image) <= allowed
    except Exception:  # whatever code for flat vectors makes of a block
        agrees = False
    return lambda block: np.array(matmat(block.copy())) if agrees and block.shape[1] > 1 else _by_columns(matvec, block)


@refusing("copying A", "pass it as a sparse matrix, or free some")
def as_matrix(A: object) -> Matrix:
    if isinstance(A, Matrix):
        return A
    return Operator(A) if isinstance(A, LinearOperator) else Matrix(A)
