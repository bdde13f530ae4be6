"""The public face of a low-rank matrix: it checks arguments and keeps the accuracy report honest."""

import os
from collections.abc import Hashable
from dataclasses import replace
from numbers import Number, Real
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike
from scipy.sparse.linalg import LinearOperator

from ..errors import InputError
from ..info import Info
from ..support import arrays, memory
from ..support.facts import as_html, as_text
from ..support.labels import Nodes
from ..support.records import changed
from . import arguments, labels, largest
from .factor import Factor
from .product import Product

# A core below this size has lost digits to underflow.
SMALLEST_ACCURATE = np.finfo(float).tiny / arrays.EPS
# Two indices, a value and their working copies.
BYTES_PER_ENTRY = 64
# Printing must be quick, and the norm of larger factors may not be.
QUICK_NORM_BYTES = 10**8

_INSTEAD_OF_DENSE = "use L @ x, entries, on_pattern or top, which work on the factors"
_on_factors = memory.refusing("the work on the factors", "free some memory, or use a larger machine")
_on_entries = memory.refusing("the query", "ask for fewer entries at once")
_on_products = memory.refusing("the product", "multiply fewer columns at once")

_NO_INFO = Info()


class LowRankMatrix(LinearOperator):
    """The matrix ``left @ core @ right^H``, held in that form.

    Sums, scalar multiples, ``T``, ``H`` and products with sparse or low-rank matrices stay factored.

    Parameters
    ----------
    left, core, right : array_like
        Finite arrays of shapes (m, r), (r, s) and (n, s). They are copied, in double precision.

    Attributes
    ----------
    info : Info
        How the matrix was computed and how far it can be trusted.
    metadata : dict
        What was saved with it; empty unless it comes from `load`.

    Examples
    --------
    >>> import sparsefrechet as sf
    >>> L = sf.frechet("exp", sf.gallery.path_graph(1000), [(3, 4)])
    >>> round(L.norm(), 3), round(float(L[3, 4]), 3)
    (2.433, 1.813)
    """

    # The labels of A. They belong to each side that has A's size.
    _nodes: Nodes | None = None

    @_on_factors
    def __init__(self, left: ArrayLike, core: ArrayLike, right: ArrayLike) -> None:
        left, right = arguments.finite_matrix("left", left), arguments.finite_matrix("right", right)
        core = arguments.finite_matrix("core", core)
        arguments.check_core(left.shape, core.shape, right.shape)
        self._hold(Product(Factor.copy_of(left), core.copy(), Factor.copy_of(right)), Info())

    def _hold(self, product: Product, info: Info) -> None:
        super().__init__(product.dtype, (product.left.size, product.right.size))
        self._product = product
        self.info = info
        self.metadata: dict[str, Any] = {}

    @classmethod
    def _of(cls, product: Product, info: Info | None = None, nodes: Nodes | None = None) -> "LowRankMatrix":
        matrix = cls.__new__(cls)
        matrix._hold(product, info or changed(_NO_INFO, timings={}))
        matrix._nodes = nodes if nodes and len(nodes.rows) in matrix.shape else None
        return matrix

    @property
    def labels(self) -> tuple[Hashable, ...] | None:
        """The labels of A in the order of the rows and columns, or None if A had none."""
        return tuple(self._nodes.rows) if self._nodes else None

    @property
    @_on_factors
    def left(self) -> np.ndarray:
        """The left factor with all its rows, read-only."""
        return _read_only(self._product.left.expand(self._product.left.values))

    @property
    def core(self) -> np.ndarray:
        """The small middle factor, read-only."""
        return _read_only(self._product.core)

    @property
    @_on_factors
    def right(self) -> np.ndarray:
        """The right factor with all its rows, read-only."""
        return _read_only(self._product.right.expand(self._product.right.values))

    @property
    def rank(self) -> int:
        """The size of the core: a bound on the rank, which `compress` makes tight."""
        return min(self._product.core.shape)

    @property
    def nbytes(self) -> int:
        """The bytes that the factors take as stored."""
        return self._product.left.nbytes + self._product.core.nbytes + self._product.right.nbytes

    def __repr__(self) -> str:
        accuracy = "" if self.info.converged is None else f"; {self.info._accuracy()}"
        return f"<{self.shape[0]}x{self.shape[1]} LowRankMatrix of rank {self.rank} with dtype={self.dtype}{accuracy}>"

    def _facts(self) -> tuple[str, dict[str, str]]:
        dense = memory.format_bytes(self.dtype.itemsize * self.shape[0] * self.shape[1])
        facts = {"memory": f"{memory.format_bytes(self.nbytes)} (dense: {dense})"}
        if self.nbytes <= QUICK_NORM_BYTES:
            facts = {"norm": f"{self.norm():.6g} (Frobenius)", **facts}
        title = f"LowRankMatrix, {self.shape[0]:,} by {self.shape[1]:,}, rank {self.rank}, {self.dtype}"
        return title, facts | self.info._facts()

    def __str__(self) -> str:
        title, facts = self._facts()
        return f"{title}\n{as_text(facts, '  ')}"

    def _repr_html_(self) -> str:
        return as_html(*self._facts())

    def _repr_pretty_(self, printer: Any, _: bool) -> None:
        printer.text(str(self))

    @_on_products
    def _matmat(self, x: np.ndarray) -> np.ndarray:
        return self._product.apply(x.toarray() if sp.issparse(x) else np.asarray(x))  # type: ignore[attr-defined]

    def matvec(self, x: Any) -> Any:
        """Return ``L @ x`` for one vector."""
        return super().matvec(labels.matched(x, self._nodes))

    def matmat(self, X: Any) -> Any:
        """Return ``L @ X`` for a block."""
        return super().matmat(labels.matched(X, self._nodes))

    def rmatvec(self, x: Any) -> Any:
        """Return ``L.H @ x`` for one vector."""
        return super().rmatvec(labels.matched(x, self._nodes))

    def rmatmat(self, X: Any) -> Any:
        """Return ``L.H @ X`` for a block."""
        return super().rmatmat(labels.matched(X, self._nodes))

    @_on_factors
    def _adjoint(self) -> "LowRankMatrix":
        return self._of(self._product.adjoint(), self.info, self._nodes)

    @_on_factors
    def _transpose(self) -> "LowRankMatrix":
        return self._of(self._product.transpose(), self.info, self._nodes)

    @_on_products
    def dot(self, x: Any) -> Any:
        """Return ``L @ x``: an array for an array, and a LowRankMatrix for a scalar, sparse or low-rank `x`."""
        if isinstance(x, LinearOperator) and not isinstance(x, LowRankMatrix):
            return super().dot(x)
        if not (isinstance(x, LowRankMatrix) or sp.issparse(x)):
            x = arrays.as_numbers(labels.matched(x, self._nodes), "the operand")
            if x.ndim == 0:
                return self._scaled(np.multiply, x.item())
        if len(x.shape) > 2 or x.shape[0] != self.shape[1]:
            raise InputError(f"the operand has shape {x.shape}; this product needs vectors of length {self.shape[1]}")
        if isinstance(x, LowRankMatrix):
            x = in_order_of(x, self._nodes, "the operand")
            return self._of(self._product.times(x._product), None, self._shared_nodes(x))
        if sp.issparse(x) and x.ndim == 2:
            right = Factor.copy_of(arguments.finite_matrix("the product", x.conj().T @ self.right))
            return self._of(Product(self._product.left, self._product.core, right), None, self._nodes)
        columns = float(np.prod(x.shape[1:]))
        memory.require(self.dtype.itemsize * columns * self.shape[0], "the product", "multiply fewer columns at once")
        return self._matmat(x)

    @_on_products
    def __rmul__(self, x: Any) -> Any:
        if isinstance(x, LinearOperator):
            return x.dot(self)
        x = labels.matched(x, self._nodes, getattr(x, "ndim", 1) - 1)
        x = x if sp.issparse(x) else arrays.as_numbers(x, "the operand")
        return self.dot(x) if x.ndim == 0 else self.T.dot(x.T).T

    def __truediv__(self, scalar: complex) -> "LowRankMatrix":
        return self._scaled(np.divide, scalar) if isinstance(scalar, Number) else NotImplemented

    def __neg__(self) -> "LowRankMatrix":
        return self._scaled(np.multiply, -1.0)

    @_on_factors
    def _scaled(self, operation: np.ufunc, scalar: complex) -> "LowRankMatrix":
        with np.errstate(all="ignore"):
            core = operation(self._product.core, arrays.as_numbers(scalar, "the scalar"))
        if not np.isfinite(core).all():
            raise InputError(f"the scalar {scalar} gives NaN or infinity; use one that keeps the entries finite")
        underflowed = scalar != 0 and abs(core).max(initial=0) < min(SMALLEST_ACCURATE, abs(self.core).max(initial=0))
        return self._of(replace(self._product, core=core), None if underflowed else self.info, self._nodes)

    @_on_factors
    def __add__(self, other: Any) -> Any:
        if not isinstance(other, LinearOperator):
            return NotImplemented
        if other.shape != self.shape:
            raise InputError(f"cannot add matrices of shapes {self.shape} and {other.shape}; they must be equal")
        if not isinstance(other, LowRankMatrix):
            return super().__add__(other)
        other = in_order_of(other, self._nodes, "the operand")
        return self._of(self._product.plus(other._product), None, self._shared_nodes(other))

    def _shared_nodes(self, other: "LowRankMatrix") -> Nodes | None:
        """What is made of two results with different labels has none."""
        mine, theirs = self._nodes, other._nodes
        return None if mine and theirs and mine is not theirs else mine or theirs

    def __radd__(self, other: object) -> "LowRankMatrix":
        # The built-in sum starts from the integer 0.
        return self if isinstance(other, int) and other == 0 else NotImplemented

    @_on_factors
    def compress(self, rtol: float = 1e-14) -> "LowRankMatrix":
        """Return the matrix of least rank within ``rtol * self.norm()`` of this one in the Frobenius norm.

        What is dropped is added to ``info.error_estimate``, and then ``info.converged`` is no longer true.
        """
        if not isinstance(rtol, Real) or not 0 <= rtol < np.inf:
            raise InputError(f"rtol must be a finite number of at least 0, not {rtol!r}")
        u, s, v = self._product.svd()
        tails = np.hypot.accumulate(s[::-1] / s[0])[::-1] if s.any() else np.zeros(1)
        rank = np.count_nonzero(tails > rtol * tails[0])
        info = self.info
        if tails[rank:].any() and info.error_estimate is not None:
            estimate = info.error_estimate + float(tails[rank] / tails[0]) * (1 + info.error_estimate)
            info = replace(info, error_estimate=estimate, converged=None if info.converged else info.converged)
        left, right = (side.with_values(side.values[:, :rank].copy()) for side in (u, v))
        return self._of(Product(left, np.diag(s[:rank]), right, orthonormal=True), info, self._nodes)

    @_on_factors
    def svd(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the thin SVD ``U, s, Vh``, as `numpy.linalg.svd` does, with at most `rank` singular values."""
        u, s, v = self._product.svd()
        return u.expand(u.values), s, v.expand(v.values).conj().T

    @_on_factors
    def norm(self, ord: str | int = "fro") -> float:
        """Return the Frobenius norm, or with ``ord=2`` the spectral norm."""
        if ord not in ("fro", 2):
            raise InputError(f"ord must be 'fro' or 2, not {ord!r}")
        core = self._product.orthonormalized().core
        return arrays.norm(core) if ord == "fro" else float(np.linalg.svd(core, compute_uv=False).max(initial=0))

    @_on_entries
    def entries(self, rows: ArrayLike, cols: ArrayLike) -> np.ndarray:
        """Return the entries at the pairs ``(rows[k], cols[k])``; the two index arrays are broadcast."""
        i, j = arguments.indices("rows", rows, self.shape[0]), arguments.indices("cols", cols, self.shape[1])
        try:
            i, j = np.broadcast_arrays(i, j)
        except ValueError:
            raise InputError(f"rows and cols have shapes {i.shape} and {j.shape}; give one column per row") from None
        memory.require(BYTES_PER_ENTRY * i.size, f"a query of {i.size} entries", "ask for fewer at once")
        return self._product.entries(i.ravel(), j.ravel()).reshape(i.shape)

    @memory.refusing("the dense array", _INSTEAD_OF_DENSE)
    def __getitem__(self, key: Any) -> Any:
        if not isinstance(key, tuple) or len(key) != 2:
            raise InputError("a LowRankMatrix takes two indices, as in L[i, j] or L[i, :]")
        if not any(isinstance(part, slice) for part in key):
            return self.entries(*key)[()]
        i, j = (
            np.arange(*part.indices(size)) if isinstance(part, slice) else arguments.indices(name, part, size)
            for name, part, size in zip(("rows", "cols"), key, self.shape, strict=True)
        )
        self._require_dense(i.size, j.size)
        return self._product.block(i.ravel(), j.ravel()).reshape(i.shape + j.shape)

    @_on_entries
    def on_pattern(self, S: sp.sparray | ArrayLike) -> sp.csr_array:
        """Return, as a CSR array, the entries at the places where the sparse or dense matrix `S` is nonzero."""
        pattern = arguments.pattern("S", S, self.shape, self._nodes)
        pattern.data = self._product.entries(arrays.entry_rows(pattern.indptr), pattern.indices)
        return pattern

    @_on_factors
    def diagonal(self) -> np.ndarray:
        """Return the main diagonal."""
        indices, values = self._product.stored_diagonal()
        return Factor(min(self.shape), indices, values).expand(values)

    @_on_factors
    def trace(self) -> float | complex:
        """Return the sum of the main diagonal."""
        return self._product.stored_diagonal()[1].sum()

    @_on_factors
    def sum(self) -> float | complex:
        """Return the sum of all entries."""
        product = self._product
        return product.left.values.sum(axis=0) @ product.core @ product.right.values.sum(axis=0).conj()

    @_on_entries
    def top(
        self, p: int, *, on: sp.sparray | ArrayLike | None = None, off: sp.sparray | ArrayLike | None = None
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the `p` entries of largest magnitude, exactly; entries equal up to rounding count as tied.

        Parameters
        ----------
        p : int
            How many. Fewer come back only if fewer places are allowed.
        on, off : sparse or dense matrix, frame or graph, optional
            Keep to the nonzero places of `on`, and stay off those of `off`.

        Returns
        -------
        rows, cols, values : ndarray
            By falling magnitude.
        """
        if not arrays.is_integer(p) or p < 0:
            raise InputError(f"p must be an integer of at least 0, not {p!r}")
        count = min(int(p), self.shape[0] * self.shape[1])
        excluded = None if off is None else arguments.pattern("off", off, self.shape, self._nodes).astype(bool)
        if on is not None:
            allowed = arguments.pattern("on", on, self.shape, self._nodes).astype(bool)
            rows, cols = np.array((allowed if excluded is None else allowed > excluded).nonzero(), np.intp)
        elif count:
            memory.require(BYTES_PER_ENTRY * count, f"p = {count}", "ask for fewer entries")
            rows, cols = largest.search(self._product, count, excluded)
        else:
            rows, cols = np.empty((2, 0), np.intp)
        values = self._product.entries(rows, cols)
        keep = largest.largest_of(abs(values), count)
        keep = keep[np.lexsort((cols[keep], rows[keep], -abs(values[keep])))]
        return rows[keep], cols[keep], values[keep]

    def toarray(self) -> np.ndarray:
        """Return the dense matrix, or raise TooLargeError if it cannot fit in memory."""
        self._require_dense(*self.shape)
        with memory.refusing("the dense array", _INSTEAD_OF_DENSE):
            left, right = self._product.left, self._product.right
            return left.expand(left.values) @ self._product.core @ right.expand(right.values).conj().T

    def _require_dense(self, rows: int, cols: int) -> None:
        memory.require(self.dtype.itemsize * rows * cols, f"a dense {rows}-by-{cols} array", _INSTEAD_OF_DENSE)

    @_on_factors
    def save(self, path: str | os.PathLike[str], *, metadata: dict[str, Any] | None = None) -> None:
        """Write the factors, `labels` and `info` to the .npz file `path`, atomically; `load` reads it.

        `metadata` is any dict that JSON can hold; by default, the `metadata` that the matrix has.
        """
        from . import storage

        storage.write(path, self._product, self.info, self.metadata if metadata is None else metadata, self._nodes)


def in_order_of(matrix: LowRankMatrix, nodes: Nodes | None, what: str) -> LowRankMatrix:
    """Return the matrix on these nodes if it has just their labels, and otherwise as it is."""
    own, product = matrix._nodes, matrix._product
    if not (own and nodes) or own is nodes or (places := labels.places(list(own.rows), nodes, what)) is None:
        return matrix
    left, right = (
        side.permuted(places) if side.size == len(places) else side for side in (product.left, product.right)
    )
    return matrix._of(replace(product, left=left, right=right), matrix.info, nodes)


def from_svd(left: Factor, singular_values: np.ndarray, right: Factor, info: Info | None = None) -> LowRankMatrix:
    """Wrap orthonormal columns, with no copy and no check."""
    return LowRankMatrix._of(Product(left, np.diag(singular_values), right, orthonormal=True), info)


def from_entries(entries: np.ndarray) -> LowRankMatrix:
    """Wrap a square array as the core between two identities, with no copy and no check."""
    identity = Factor(len(entries), None, np.eye(len(entries)))
    return LowRankMatrix._of(Product(identity, entries, identity, orthonormal=True))


def load(path: str | os.PathLike[str]) -> LowRankMatrix:
    """Read a matrix written by `LowRankMatrix.save`, with its `labels`, `info` and `metadata`. No code is run.

    Raises
    ------
    InputError
        If the file is missing, damaged, of another kind or of a newer version, or cannot fit in memory.

    Examples
    --------
    >>> import sparsefrechet as sf
    >>> sf.frechet("inv", [[2.0]], [(0, 0)]).save("slope.npz")
    >>> sf.load("slope.npz").toarray()
    array([[-0.25]])
    """
    from . import storage

    product, info, metadata, nodes = storage.read(path)
    matrix = LowRankMatrix._of(product, info, nodes)
    matrix.metadata = metadata
    return matrix


def _read_only(array: np.ndarray) -> np.ndarray:
    view = array.view()
    view.flags.writeable = False
    return view
