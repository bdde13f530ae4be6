"""The numerics of ``left @ core @ right^H``: entries, norms and the SVD."""

from dataclasses import dataclass

import numpy as np
import scipy.linalg

from ..errors import InputError
from .factor import Factor

# Numbers gathered at a time from each side: both pieces stay in the level-2 cache.
GATHER_NUMBERS = 2**15
MAX_EXPONENT = np.finfo(float).maxexp


@dataclass(frozen=True, eq=False)
class Product:
    """``left @ core @ right^H``; `orthonormal` says that both sides have orthonormal columns."""

    left: Factor
    core: np.ndarray
    right: Factor
    orthonormal: bool = False

    @property
    def dtype(self) -> np.dtype:
        return np.result_type(self.left.values, self.core, self.right.values)

    def adjoint(self) -> "Product":
        return Product(self.right, self.core.conj().T, self.left, self.orthonormal)

    def transpose(self) -> "Product":
        return Product(self.right.conj(), self.core.T, self.left.conj(), self.orthonormal)

    def plus(self, other: "Product") -> "Product":
        core = scipy.linalg.block_diag(self.core, other.core)
        return Product(self.left.beside(other.left), core, self.right.beside(other.right))

    def times(self, other: "Product") -> "Product":
        return Product(self.left, self.core @ self.right.inner(other.left) @ other.core, other.right)

    def apply(self, x: np.ndarray) -> np.ndarray:
        coordinates = (self.right.values.T @ self.right.restrict(x).conj()).conj()
        return self.left.expand(self.left.values @ (self.core @ coordinates))

    def block(self, rows: np.ndarray, cols: np.ndarray) -> np.ndarray:
        return self.left.take(rows) @ self.core @ self.right.take(cols).conj().T

    def entries(self, rows: np.ndarray, cols: np.ndarray) -> np.ndarray:
        """Return the entries at the pairs of valid, one-dimensional indices."""
        left, right = self.left, self.right
        many = len(rows) >= len(left.values)
        if many:
            left = left.times(self.core)
            right = right.with_values(np.ascontiguousarray(right.values))
        result = np.empty(len(rows), self.dtype)
        step = GATHER_NUMBERS // (1 + max(self.core.shape)) + 1
        for start in range(0, len(rows), step):
            piece = slice(start, start + step)
            weighted = left.take(rows[piece]) if many else left.take(rows[piece]) @ self.core
            np.einsum("ij,ij->i", weighted, right.take(cols[piece]).conj(), out=result[piece])
        return result

    def stored_diagonal(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the indices and values of the diagonal entries that can be nonzero."""
        narrow, wide = sorted((self.left, self.right), key=lambda side: len(side.values))
        indices = narrow.support()
        indices = indices[indices < wide.size]
        return indices, self.entries(indices, indices)

    def orthonormalized(self) -> "Product":
        """Return the same matrix with orthonormal sides, by QR: Gram matrices would lose half the digits."""
        if self.orthonormal:
            return self
        if not (self.core.any() and self.left.values.any() and self.right.values.any()):
            left, right = (side.with_values(side.values[:, :0]) for side in (self.left, self.right))
            return Product(left, self.core[:0, :0], right, True)
        left, left_triangle, left_exponents = _scaled_qr(self.left)
        right, right_triangle, right_exponents = _scaled_qr(self.right)
        # A zero column must not set the scale, however large its entries in the core.
        core = self.core * np.outer(left_triangle.any(axis=0), right_triangle.any(axis=0))
        exponents = left_exponents[:, None] + right_exponents
        largest = (exponents + np.frexp(abs(core))[1])[core != 0].max(initial=exponents.min() - 2 * MAX_EXPONENT)
        scaled = left_triangle @ _ldexp(core, exponents - largest) @ right_triangle.conj().T
        with np.errstate(over="ignore"):
            core = _ldexp(scaled, largest)
        if not np.isfinite(core).all():
            raise InputError("the norm of this matrix overflows double precision; multiply it by a small number first")
        return Product(left, core, right, True)

    def svd(self) -> tuple[Factor, np.ndarray, Factor]:
        """Return U, s, V with the matrix equal to ``U @ diag(s) @ V^H`` and s descending."""
        product = self.orthonormalized()
        u, s, vh = np.linalg.svd(product.core, full_matrices=False)
        return product.left.times(u), s, product.right.times(vh.conj().T)


def _scaled_qr(side: Factor) -> tuple[Factor, np.ndarray, np.ndarray]:
    """Return Q, R and e with ``side = Q @ R @ diag(2**e)`` and columns of R of moderate size."""
    exponents = np.frexp(abs(side.values).max(axis=0))[1]
    q, r = scipy.linalg.qr(_ldexp(side.values, -exponents), mode="economic", overwrite_a=True, check_finite=False)
    return side.with_values(q), r, exponents


def _ldexp(array: np.ndarray, exponents: np.ndarray) -> np.ndarray:
    result = np.empty(array.shape, array.dtype, order="F")
    np.ldexp(array.real, exponents, out=result.real)
    if np.iscomplexobj(array):
        np.ldexp(array.imag, exponents, out=result.imag)
    return result
