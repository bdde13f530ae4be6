"""The matrix A: checked once, copied, and described."""

from collections.abc import Callable
from functools import cached_property
from typing import TypeAlias

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike
from scipy.sparse.linalg import LinearOperator

from ..errors import InputError, SolverError
from ..support.arrays import EPS, FIRST_LOOK, absolute_row_sums, as_double, canonical_csr, multiply, norm, unturned
from ..support.labels import Nodes
from ..support.memory import refusing
from ..support.probes import generator
from ..support.progress import Work

# In a matrix like a Laplacian, this share of the weight off the diagonal has one sign.
ONE_SIGN_SHARE = 0.8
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
# An array stays one if it has no more entries than this, or if this share of them is not zero.
SMALL_ARRAY, FULL_SHARE = 100**2, 0.25

MatrixLike: TypeAlias = sp.sparray | sp.spmatrix | LinearOperator | ArrayLike
Product = Callable[[np.ndarray], np.ndarray]


def _check_square(shape: tuple[int, ...]) -> int:
    if len(shape) != 2 or shape[0] != shape[1]:
        raise InputError(f"A must be a square matrix, but its shape is {shape}")
    if shape[0] == 0:
        raise InputError("A is empty; it needs at least one row")
    return int(shape[0])


def _mirrors(data: np.ndarray, mirror: np.ndarray, conjugate: bool) -> bool:
    """Say whether two arrays agree up to rounding."""
    if data.size > 1 and abs(
        (first := data.item(1)) - (mirror.item(1).conjugate() if conjugate else mirror.item(1))
    ) > 2 * MIRROR_TOLERANCE * abs(first):
        return False
    for step in (1 + len(data) // FIRST_LOOK, 1) if len(data) > FIRST_LOOK else (1,):
        own, other = data[::step], mirror[::step].conj() if conjugate else mirror[::step]
        if not (own == other).all() and not (np.abs(own / 2 - other / 2) <= MIRROR_TOLERANCE / 2 * np.abs(own)).all():
            return False
    return True


class Matrix:
    """A square matrix with known entries, held as a private CSR copy."""

    has_entries = has_adjoint = True
    # Whether products go through BLAS.
    full = False
    # The relative error of a product with A.
    precision = EPS
    # The seconds that finding an operator's entries takes; None where they are known, or out of reach.
    reading_seconds: float | None = None
    # The labels of the rows, if A was given with any.
    nodes: Nodes | None = None

    def __init__(self, A: object) -> None:
        self.work = Work()
        if isinstance(A, LinearOperator):
            raise InputError("A is a LinearOperator, but this needs its entries; pass a sparse or dense matrix")
        entries: sp.sparray = A if sp.issparse(A) else as_double(A, "A")
        _check_square(entries.shape)
        csr = canonical_csr(entries, "A")
        self._describe(csr, csr.tocsc())

    def _describe(self, csr: sp.csr_array, transposed: sp.csr_array | sp.csc_array) -> None:
        """The CSC form of A has the arrays of the transpose, and saves making it where A is symmetric."""
        self.csr, self.transposed = csr, transposed
        self.n, self.nnz, self.real = int(csr.shape[0]), int(csr.nnz), csr.dtype.kind != "c"
        self.symmetric_pattern = np.array_equal(csr.indptr, transposed.indptr) and np.array_equal(
            csr.indices, transposed.indices
        )
        self.symmetric = self._adopt_mirror(conjugate=False)
        self.hermitian = self.symmetric if self.real else self._adopt_mirror(conjugate=True)
        if self.symmetric:
            self.transposed = self.csr
        elif transposed.format == "csc":
            self.transposed = transposed.T

    def _adopt_mirror(self, conjugate: bool) -> bool:
        """Say whether A mirrors itself up to rounding, and then make that exact."""
        if not self.symmetric_pattern or not _mirrors(self.csr.data, self.transposed.data, conjugate):
            return False
        mirror = self.transposed.data.conj() if conjugate else self.transposed.data
        if not np.array_equal(self.csr.data, mirror):
            self.csr.data = self.csr.data / 2 + mirror / 2
            self.transposed.data = self.csr.data.conj() if conjugate else self.csr.data
        return True

    @property
    def _values(self) -> tuple[np.ndarray, np.ndarray]:
        """The stored entries of A and of its transpose."""
        return self.csr.data, self.transposed.data

    def _with_values(self, own: np.ndarray, mirrored: np.ndarray) -> "Matrix":
        matrix = Matrix.__new__(Matrix)
        matrix.work, pairs = self.work, ((own, self.csr), (mirrored, self.transposed))
        matrix._describe(*(sp.csr_array((data, like.indices, like.indptr), like.shape) for data, like in pairs))
        return matrix

    @cached_property
    def real_multiple(self) -> "tuple[complex, Matrix] | None":
        """For a complex A, a number of modulus one and a real matrix whose product is A, if there are such."""
        if self.real or not self.has_entries:
            return None
        phase, values = unturned(self._values[0])
        if values.dtype.kind == "c":
            return None
        return phase, self._with_values(values, np.ascontiguousarray((self._values[1] * phase.conjugate()).real))

    @cached_property
    def hermitian_multiple(self) -> "tuple[complex, Matrix] | None":
        """For an A that is not Hermitian, the same with a Hermitian matrix."""
        if self.real_multiple and self.real_multiple[1].hermitian:
            return self.real_multiple
        if self.hermitian or not self.has_entries or not (self.full or self.symmetric_pattern):
            return None
        own, mirrored = self._values
        if self.real and not _mirrors(own, -mirrored, conjugate=False):
            return None
        place = int(np.argmax(own.ravel() != 0))
        first, second = complex(own.flat[place]), complex(mirrored.flat[place])
        if not second or abs(abs(first) - abs(second)) > 2 * MIRROR_TOLERANCE * abs(first):
            return None
        phase = complex(np.sqrt(first / abs(first) * (second / abs(second))))
        step = 1 + len(own) // FIRST_LOOK
        if not _mirrors(own[::step] * phase.conjugate(), mirrored[::step] * phase.conjugate(), conjugate=True):
            return None
        turned = self._with_values(own * phase.conjugate(), mirrored * phase.conjugate())
        return (phase, turned) if turned.hermitian else None

    def apply(self, block: np.ndarray, transpose: bool = False) -> np.ndarray:
        self.work.count(products=block.size // self.n)
        return multiply(self.transposed if transpose else self.csr, block)

    def apply_magnitudes(self, sizes: np.ndarray, transpose: bool = False) -> np.ndarray:
        """Return |A| times `sizes`: the sizes of the terms of a product. For an operator, only its norm is known."""
        if not self.has_entries:
            return self.norm * sizes
        entries = self.toarray() if self.full else self.csr
        return abs(entries.T if transpose else entries) @ sizes

    def afresh(self) -> "Matrix":
        """Return this matrix; or a new one, if it is an operator whose products have changed since it was probed."""
        return self

    def restricted(self, rows: np.ndarray) -> "Matrix":
        return Matrix(self.csr[rows][:, rows])

    def toarray(self) -> np.ndarray:
        """Return the entries, which must not be changed."""
        return self.csr.toarray() if self.has_entries else self.apply(np.eye(self.n))

    @cached_property
    def diagonal(self) -> np.ndarray:
        return self.toarray().diagonal() if self.full else self.csr.diagonal()

    @cached_property
    def row_sums(self) -> np.ndarray:
        """The sums of magnitudes along the rows."""
        return np.abs(self.toarray()).sum(axis=1) if self.full else absolute_row_sums(self.csr)

    @cached_property
    def column_sums(self) -> np.ndarray:
        if self.symmetric or self.hermitian:
            return self.row_sums
        return np.abs(self.toarray()).sum(axis=0) if self.full else absolute_row_sums(self.transposed)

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
    def coupling_sign(self) -> int:
        """The sign that most of the weight off the diagonal has, or 0 if there is none."""
        if not self.real:
            return 0
        unit = self.norm or 1.0
        weight = (self.radii[0] / unit).sum()
        signed = (self.csr.data / unit).sum() - (self.diagonal / unit).sum()
        return int(np.sign(signed)) if abs(signed) >= (2 * ONE_SIGN_SHARE - 1) * weight else 0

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


class Full(Matrix):
    """A matrix that came as an array, and is small or has few zeros. Its CSR form is made only if it is asked for."""

    full = True

    def __init__(self, entries: np.ndarray, work: Work | None = None) -> None:
        self.work, self.n = work or Work(), _check_square(entries.shape)
        self.nnz, self.real = int(np.count_nonzero(entries)), entries.dtype.kind != "c"
        self.symmetric = _mirrors(entries, entries.T, conjugate=False)
        entries = entries / 2 + entries.T / 2 if self.symmetric else entries.copy()
        self.hermitian = self.symmetric if self.real else _mirrors(entries, entries.T, conjugate=True)
        self._entries = entries / 2 + entries.conj().T / 2 if self.hermitian and not self.real else entries

    def __getattr__(self, name: str) -> sp.csr_array:
        if name not in ("csr", "transposed", "symmetric_pattern"):
            raise AttributeError(name)
        csr = canonical_csr(self._entries, "A").astype(self._entries.dtype, copy=False)
        self._describe(csr, csr.T.tocsr())
        return getattr(self, name)

    @property
    def _values(self) -> tuple[np.ndarray, np.ndarray]:
        return self._entries, self._entries.T

    def _with_values(self, own: np.ndarray, mirrored: np.ndarray) -> Matrix:
        return Full(own, self.work)

    def apply(self, block: np.ndarray, transpose: bool = False) -> np.ndarray:
        self.work.count(products=block.size // self.n)
        return multiply(self._entries.T if transpose else self._entries, block)

    def toarray(self) -> np.ndarray:
        return self._entries


class Operator(Matrix):
    """A matrix known only by its products with vectors. Random probes show how those behave."""

    has_entries = False

    def __init__(self, A: LinearOperator) -> None:
        self.n = _check_square(A.shape)
        self.work = Work()
        self.nnz = 10 * self.n  # unknown; a product costs about what a stencil's does
        self._given, declared = A, np.dtype(complex if np.dtype(A.dtype).kind == "c" else float)
        matvec, rmatvec, matmat, rmatmat = (
            _taking(declared, product) for product in (A.matvec, A.rmatvec, A.matmat, A.rmatmat)
        )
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

    def afresh(self) -> Matrix:
        return self if self._agree(self._sample[1], self.apply(self._sample[0])) else Operator(self._given)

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
        if transpose and not self.has_adjoint:
            raise InputError("A is a LinearOperator without rmatvec; give it one (matvec again, if Hermitian)")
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


def _taking(dtype: np.dtype, product: Product) -> Product:
    """Code that is declared complex may write its result into an array like its argument."""
    return lambda x: product(x.astype(np.result_type(x, dtype), copy=False))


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
    if isinstance(A, LinearOperator):
        return Operator(A)
    if sp.issparse(A):
        return Matrix(A)
    entries = as_double(A, "A")
    is_full = entries.size <= SMALL_ARRAY or np.count_nonzero(entries) >= FULL_SHARE * entries.size
    return Full(entries) if is_full else Matrix(entries)
