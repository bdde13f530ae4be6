"""The operator A: a pattern and one set of values, with what has been found out about those values."""

from collections.abc import Hashable
from copy import copy
from functools import cached_property
from typing import Any, Protocol, TypeAlias

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike
from scipy.sparse.linalg import LinearOperator

from ..errors import InputError
from ..support.arrays import EPS, absolute_row_sums, as_double, canonical_csr, factor_out_phase, multiply
from ..support.labels import Nodes
from ..support.progress import Work
from .enclosure import Box, Enclosure
from .pattern import Pattern
from .symmetry import MIRROR_TOLERANCE, hermitian_phase, mean, mirrors

# In a matrix like a Laplacian, this share of the weight off the diagonal has one sign.
ONE_SIGN_SHARE = 0.8
# Where rows differ by more than this in size, subtracting the diagonal from a row's sum leaves too much rounding.
GRADED = 1e8
# Sums in different orders leave mirrored entries this many roundings apart, relative to their diagonal entries.
ASSEMBLY_ROUNDINGS = 8.0
MatrixLike: TypeAlias = sp.sparray | sp.spmatrix | LinearOperator | ArrayLike


class Metric(Protocol):
    """A Hermitian positive definite M, where diag(scales) M diag(scales) has its eigenvalues from `lo` to `hi`."""

    matrix: "Operator"
    scales: np.ndarray
    lo: float
    hi: float
    is_identity: bool
    # Bounds on the norm of M^-1, and on the root of the condition number of M.
    inverse_norm: float
    gain: float

    def solve(self, block: np.ndarray, transpose: bool = False, rough: bool = False) -> np.ndarray: ...

    def transposed(self) -> "Metric": ...


def check_square(shape: tuple[int, ...]) -> int:
    if len(shape) != 2 or shape[0] != shape[1]:
        raise InputError(f"A must be a square matrix, but its shape is {shape}")
    if shape[0] == 0:
        raise InputError("A is empty; it needs at least one row")
    return int(shape[0])


def _private_copy(A: sp.sparray | ArrayLike) -> tuple[Pattern, np.ndarray]:
    """Return the pattern and the nonzero values. A pattern that is known needs no copy and no check."""
    entries: sp.sparray = A if sp.issparse(A) else as_double(A, "A")
    check_square(entries.shape)
    if getattr(entries, "format", "") == "csr" and (pattern := Pattern.find(entries.indptr, entries.indices)):
        values = as_double(entries.data.copy(), "A")
        if len(values) == pattern.nnz and values.all():
            return pattern, np.ascontiguousarray(values)
    csr = canonical_csr(entries, "A")
    return Pattern.of(csr), csr.data


class Operator:
    """A square matrix with known entries. All that takes a pass over them waits until it is asked for."""

    has_entries = has_adjoint = True
    # Whether products go through BLAS.
    dense = False
    # The relative error of a product with A.
    precision = EPS
    # The seconds that finding a matrix-free operator's entries takes; None where they are known, or out of reach.
    reading_seconds: float | None = None
    # The labels of the rows, if A was given with any.
    nodes: Nodes | None = None
    # The tightest box round the numerical range so far.
    box: Box | None = None
    # A box in a norm that sees through the scaling of A, where that is the better one.
    scaled_box: Box | None = None
    # The M that solvers see in zM - A, on the pattern of A; None for the identity.
    mass: sp.csr_array | None = None
    # Where this operator is M^-1 A: the inner product of M, in which its numerical range is meant.
    metric: "Metric | None" = None
    # The fill of a factorisation, once `solvers/fill.py` has counted it.
    fill: Any = None
    # The operator that the options `mass` and `nullspace` have made of this one, after those options.
    reduction: "tuple[object, object, Operator] | None" = None

    def __init__(self, A: object, work: Work | None = None, pattern: Pattern | None = None) -> None:
        """With a `pattern`, A is the array of its values. The `work` of a related operator counts this one's too."""
        if isinstance(A, LinearOperator):
            raise InputError("A is a LinearOperator, but this needs its entries; pass a sparse or dense matrix")
        self.pattern, self.values = (pattern, np.asarray(A)) if pattern else _private_copy(A)
        self._start(self.pattern.n, self.pattern.nnz, self.values.dtype.kind != "c", work)

    def _start(self, n: int, nnz: int, real: bool, work: Work | None) -> None:
        self.n, self.nnz, self.real, self.work = n, nnz, real, work or Work()
        self.enclosures: dict[Hashable, Enclosure] = {}
        # What `solvers/factors.py` keeps: analysed back ends, and factorisations with the call that last used them.
        self.backends: dict[Hashable, Any] = {}
        self.factors: dict[tuple[Hashable, complex], tuple[Any, int]] = {}

    @cached_property
    def _mirrored(self) -> tuple[np.ndarray, np.ndarray, bool, bool]:
        """The values of A and of A^T, and whether A is symmetric and Hermitian. A near symmetry is made exact."""
        own, mirror = self.values, self.values.T if self.dense else self.pattern.transpose(self.values)
        comparable = self.dense or self.pattern.symmetric
        if symmetric := comparable and mirrors(own, mirror, conjugate=False):
            own = mirror = mean(own, mirror)
        if hermitian := not self.real and comparable and mirrors(own, mirror, conjugate=True):
            mirror = (own := mean(own, mirror.conj())).conj()
        return own, mirror, symmetric, symmetric if self.real else hermitian

    @cached_property
    def symmetric(self) -> bool:
        return self._mirrored[2]

    @cached_property
    def hermitian(self) -> bool:
        return self._mirrored[3]

    @cached_property
    def csr(self) -> sp.csr_array:
        return self.pattern.csr(self._mirrored[0])

    @cached_property
    def transposed(self) -> sp.csr_array:
        return self.csr if self.symmetric else self.pattern.transposed.csr(self._mirrored[1])

    def alias(self) -> "Operator":
        """Return the same matrix, with nothing kept that depends on how it is used."""
        other = copy(self)
        other._start(self.n, self.nnz, self.real, self.work)
        other.reduction = None
        return other

    def _with_values(self, values: np.ndarray) -> "Operator":
        return Dense(values, self.work) if self.dense else Operator(values, self.work, self.pattern)

    def remember(self, key: Hashable, bound: object) -> None:
        """Keep a bound on the spectrum for later values on this pattern."""
        if self.has_entries and not self.dense:
            self.pattern.keep_bound(key, self.values, bound)

    def recall(self, key: Hashable) -> tuple[Any, float]:
        """Return what was remembered, or None, and a bound on the 2-norm of the change in A since then."""
        if not self.has_entries or self.dense or (kept := self.pattern.bounds.get(key)) is None:
            return None, np.inf
        if not (change := np.abs(self.values - kept[0])).any():
            return kept[1], 0.0
        rows, columns = absolute_row_sums(self.pattern.csr(change)), np.bincount(self.pattern.indices, change)
        # A symmetry that was made exact has moved the values too.
        return kept[1], float(rows.max() ** 0.5 * columns.max() ** 0.5 + 2 * MIRROR_TOLERANCE * self.norm)

    @cached_property
    def real_multiple(self) -> "tuple[complex, Operator] | None":
        """For a complex A, a number of modulus one and a real matrix whose product is A, if there are such."""
        if self.real or not self.has_entries:
            return None
        phase, values = factor_out_phase(self._mirrored[0])
        return None if values.dtype.kind == "c" else (phase, self._with_values(values))

    @cached_property
    def hermitian_multiple(self) -> "tuple[complex, Operator] | None":
        """For an A that is not Hermitian, the same with a Hermitian matrix."""
        if self.real_multiple and self.real_multiple[1].hermitian:
            return self.real_multiple
        if self.hermitian or not self.has_entries or not (self.dense or self.pattern.symmetric):
            return None
        if (phase := hermitian_phase(*self._mirrored[:2])) is None:
            return None
        factored = self._with_values(self._mirrored[0] * phase.conjugate())
        return (phase, factored) if factored.hermitian else None

    def nearly_hermitian(self, precision: float = EPS) -> "Operator":
        """Return the Hermitian part of a matrix that has lost its symmetry in assembly; else the matrix itself."""
        if not self.has_entries or self.hermitian:
            return self
        skew, roots = sp.coo_array(self.csr - self.transposed.conj()), np.sqrt(np.abs(self.diagonal))
        if not (np.abs(skew.data) <= ASSEMBLY_ROUNDINGS * precision * roots[skew.row] * roots[skew.col]).all():
            return self
        found = Operator(self.csr / 2 + self.transposed.conj() / 2, self.work)
        found.nodes = self.nodes
        return found

    def apply(self, block: np.ndarray, transpose: bool = False) -> np.ndarray:
        self.work.count(products=block.size // self.n)
        return multiply(self.transposed if transpose else self.csr, block)

    @property
    def system(self) -> "Operator":
        """The operator whose entries the back ends factorise."""
        return self

    @property
    def self_adjoint(self) -> bool:
        """Whether it is Hermitian in its own inner product."""
        return self.hermitian

    @property
    def gain(self) -> float:
        """How far a bound on the norm of an operator in that inner product may be exceeded in the 2-norm."""
        return self.metric.gain if self.metric else 1.0

    def project(self, block: np.ndarray, transpose: bool = False) -> np.ndarray:
        """Return the part of the block outside any null space that was given."""
        return block

    def lift(self, block: np.ndarray, transpose: bool = False) -> np.ndarray:
        """Apply the map that takes a change of A to a change of this operator."""
        return block

    def in_orthonormal_basis(self) -> np.ndarray:
        return self.toarray()

    def apply_mass(self, block: np.ndarray, transpose: bool = False) -> np.ndarray:
        return block if self.mass is None else multiply(self.mass.T if transpose else self.mass, block)

    def residual(self, z: complex, block: np.ndarray, solution: np.ndarray, transpose: bool = False) -> np.ndarray:
        """Return block - (zM - A) solution."""
        return block - z * self.apply_mass(solution, transpose) + self.apply(solution, transpose)

    def shifted_norm(self, z: complex) -> float:
        """Return a bound on ||zM - A||."""
        return self.norm + abs(z) * (1.0 if self.mass is None else float(absolute_row_sums(self.mass).max()))

    def apply_magnitudes(self, sizes: np.ndarray, transpose: bool = False) -> np.ndarray:
        """Return |A| times `sizes`: the sizes of the terms of a product. Without entries, the norm is used."""
        if not self.has_entries:
            return self.norm * sizes
        entries = np.abs(self.toarray()) if self.dense else self.pattern.csr(np.abs(self.values))
        return (entries.T if transpose else entries) @ sizes

    def afresh(self) -> "Operator":
        """Return this operator; or a new one, if it is matrix-free and its products have changed."""
        return self

    @property
    def with_entries(self) -> "Operator":
        """This operator, or the entries of a matrix-free one if they can be read."""
        return self

    def restricted(self, rows: np.ndarray) -> "Operator":
        return Operator(self.csr[rows][:, rows], self.work)

    def toarray(self) -> np.ndarray:
        """Return the entries, which must not be changed."""
        return self.csr.toarray() if self.has_entries else self.apply(np.eye(self.n))

    @cached_property
    def diagonal(self) -> np.ndarray:
        if self.dense:
            return self.toarray().diagonal()
        places, diagonal = self.pattern.diagonal_places(), np.zeros(self.n, self.csr.dtype)
        diagonal[self.pattern.indices[places]] = self.csr.data[places]
        return diagonal

    @cached_property
    def row_sums(self) -> np.ndarray:
        """The sums of magnitudes along the rows."""
        return np.abs(self.toarray()).sum(axis=1) if self.dense else absolute_row_sums(self.csr)

    @cached_property
    def column_sums(self) -> np.ndarray:
        if self.symmetric or self.hermitian:
            return self.row_sums
        return np.abs(self.toarray()).sum(axis=0) if self.dense else absolute_row_sums(self.transposed)

    @cached_property
    def radii(self) -> tuple[np.ndarray, np.ndarray]:
        """The radii of Gershgorin's discs by rows and by columns, rounded up."""
        if self.row_sums.max() > GRADED * self.row_sums.min(where=self.row_sums > 0, initial=np.inf):
            outside = self.csr - sp.diags_array(self.diagonal)
            return absolute_row_sums(outside) * (1 + 4 * EPS), absolute_row_sums(outside.T.tocsr()) * (1 + 4 * EPS)
        rows = self.row_sums * (1 + 4 * EPS) - np.abs(self.diagonal)
        same = self.column_sums is self.row_sums
        return rows, rows if same else self.column_sums * (1 + 4 * EPS) - np.abs(self.diagonal)

    @cached_property
    def typical_row(self) -> float:
        """The size of a row, whatever a few huge entries add to the norm."""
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
    def metzler_signs(self) -> list[int]:
        """The signs s for which s A is real with no negative entry off the diagonal, so that no two walks cancel."""
        tests = ((1, np.less), (-1, np.greater)) if self.has_entries and self.real else ()
        count = np.count_nonzero
        return [sign for sign, wrong in tests if count(wrong(self.csr.data, 0)) == count(wrong(self.diagonal, 0))]

    @cached_property
    def norm(self) -> float:
        """An upper bound on the 2-norm."""
        return float(np.sqrt(self.row_sums.max()) * np.sqrt(self.column_sums.max()))


class Dense(Operator):
    """A matrix that came as an array, and is small or has few zeros. Its sparse form is made only if asked for."""

    dense = True

    def __init__(self, entries: np.ndarray, work: Work | None = None) -> None:
        self.values = entries.copy()
        self._start(check_square(entries.shape), int(np.count_nonzero(entries)), entries.dtype.kind != "c", work)

    @cached_property
    def csr(self) -> sp.csr_array:
        return canonical_csr(self.toarray(), "A").astype(self.values.dtype, copy=False)

    @cached_property
    def pattern(self) -> Pattern:  # type: ignore[override]
        return Pattern.of(self.csr)

    @cached_property
    def transposed(self) -> sp.csr_array:
        return self.csr if self.symmetric else self.csr.T.tocsr()

    def apply(self, block: np.ndarray, transpose: bool = False) -> np.ndarray:
        self.work.count(products=block.size // self.n)
        return multiply(self.toarray().T if transpose else self.toarray(), block)

    def toarray(self) -> np.ndarray:
        return self._mirrored[0]
