"""The Kronecker forms of a sum of resolvents: written out, or as products with K^H K."""

from collections.abc import Callable

import numpy as np
import scipy.linalg

from ..problem.questions import Resolvents
from ..support.arrays import EPS, row_norms


def _symmetrized(chains: np.ndarray, n: int, order: int) -> np.ndarray:
    """Sum over the orderings of the directions, with one swap for each pair of them."""
    size = n * n
    for last in range(1, order):
        total = chains.copy()
        for first in range(last):
            shape = (n * size**first, size, size ** (last - first - 1), size, -1)
            total.reshape(shape)[...] += chains.reshape(shape).swapaxes(1, 3)
        chains = total
    return chains


def written_out(terms: Resolvents, order: int) -> np.ndarray:
    """Return K / exp(log_scale), of shape n^(2 order) by n^2."""
    count, n, _ = terms.stack.shape
    # Outer products of R^T have the indices (b, j_k, i_k, ..., j_1, i_1, a): each pair is a column-major vec.
    flat = terms.stack.transpose(0, 2, 1).reshape(count, -1)
    chains = np.zeros((n ** (2 * order), n * n), float if terms.real else complex)
    for start in range(0, count, n * n):  # so that the partial products are no larger than the result
        part, heads = flat[start : start + n * n], terms.weights[start : start + n * n, None]
        for _ in range(order):
            heads = (heads[:, :, None] * part[:, None, :]).reshape(len(part), -1)
        product = heads.T @ part
        chains += product.real if terms.real else product
        del product
    chains = _symmetrized(chains, n, order)
    return chains.reshape(n, -1, n * n, n).transpose(1, 0, 3, 2).reshape(-1, n * n)


def _basis(terms: Resolvents) -> tuple[np.ndarray, np.ndarray]:
    """Return orthonormal rows Q, real for real data, and C with vec R_j = sum of C[j, a] Q_a."""
    flat = terms.stack.reshape(len(terms.stack), -1)
    spanning = np.concatenate([flat.real, flat.imag]) if terms.real and flat.dtype.kind == "c" else flat
    columns, triangle, _ = scipy.linalg.qr(spanning.T, mode="economic", pivoting=True, check_finite=False)
    lengths = row_norms(triangle)
    rows = np.ascontiguousarray(columns[:, lengths >= EPS * lengths.max()].T)
    return rows, flat @ rows.conj().T


def gram(terms: Resolvents, order: int) -> Callable[[np.ndarray], np.ndarray]:
    """Return the product with K^H K / exp(2 log_scale) for order 1 or 2, at four matrix products a node.

    With S_j = R_j Z R_j, order 1 is Y = sum w_j S_j. Order 2 maps Z to the tensor sum w_j (S_j x R_j + R_j x S_j),
    which is sum (Y_a x Q_a + Q_a x Y_a) in an orthonormal basis Q of the R_j. In that basis the terms cancel before
    they are squared; Gram matrices of the R_j themselves would lose twice the digits.
    """
    stack = terms.stack
    count, n, _ = stack.shape
    adjoints = np.ascontiguousarray(stack.conj().transpose(0, 2, 1))
    basis, coordinates = _basis(terms) if order == 2 else (None, np.ones((count, 1)))
    mixing = terms.weights[:, None] * coordinates

    def kept(values: np.ndarray) -> np.ndarray:
        return np.ascontiguousarray(values.real) if terms.real else values

    def apply(vector: np.ndarray) -> np.ndarray:
        halves = (stack.reshape(-1, n) @ vector.reshape(n, n)).reshape(count, n, n)
        images = kept(mixing.T @ (halves @ stack).reshape(count, -1))
        if basis is not None:
            images = 2 * (images + (basis.conj() @ images.T) @ basis)
        return kept((adjoints @ (mixing.conj() @ images).reshape(count, n, n) @ adjoints).sum(axis=0)).ravel()

    return apply
