"""Small models with a mass matrix, a null space or stiff rates, and dense references for them."""

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from scipy.special import exprel


def triangles(side, seed=0, grading=1.0):
    """Return the stiffness and the mass of linear triangles with free walls; `grading` spreads the density."""
    rng, corner = np.random.default_rng(seed), np.arange(side * side).reshape(side, side)[:-1, :-1].ravel()
    cells = np.concatenate([corner[:, None] + [0, 1, side], corner[:, None] + [side + 1, side, 1]])
    where = cells.repeat(3, axis=1).ravel(), np.tile(cells, 3).ravel()
    slopes = np.array([[-1.0, 1, 0], [-1, 0, 1]])
    stiffness = np.multiply.outer(rng.uniform(0.2, 2, len(cells)), slopes.T @ slopes / 2)
    mass = np.multiply.outer(grading ** (cells[:, 0] / side**2) / (24 * side**2), 1 + np.eye(3))
    return sp.csr_array((stiffness.ravel(), where)), sp.csr_array((mass.ravel(), where))


def like(A, seed):
    """Return a direction that changes every entry of A by a random share."""
    return sp.csr_array((A.data * np.random.default_rng(seed).standard_normal(A.nnz), A.indices, A.indptr), A.shape)


def stiff_chain(n, decades, seed=0):
    """Return the generator of a chain on a strip, which is not reversible."""
    rng, offsets = np.random.default_rng(seed), [-17, -1, 1, 17]
    rates = sp.diags_array([10 ** rng.uniform(0, decades, n - abs(k)) for k in offsets], offsets=offsets)
    return sp.csr_array(rates - sp.diags_array(rates.sum(axis=0)))


def by_blocks(A, directions):
    """Return the derivative of exp, from the dense block matrix."""
    X, n, sizes = A, len(A), [np.abs(E).sum(axis=0).max() or 1.0 for E in directions]
    for i, E in enumerate(directions):
        X = np.block([[X, np.kron(np.eye(2**i), E / sizes[i])], [0 * X, X]])
    return np.prod(sizes) * scipy.linalg.expm(X)[:n, -n:]


class Modes:
    """f(M^-1 K) and its first derivative, from the eigenvectors of a Hermitian pencil, less the `null` lowest."""

    def __init__(self, K, M=None, null=0):
        self.M = np.eye(K.shape[0]) if M is None else M.toarray()
        values, vectors = scipy.linalg.eigh(K.toarray(), self.M)
        self.values, self.V = values[null:], vectors[:, null:]
        self.W = self.V.conj().T

    def function(self, f):
        return self.V * f(self.values) @ self.W @ self.M

    def derivative(self, differences, E):
        return self.V @ (differences(self.values[:, None], self.values) * (self.W @ (E @ self.V))) @ self.W @ self.M

    def gradient(self, differences, u, b):
        """Return the derivatives of u^T f b by all entries of K."""
        outer = np.outer(u @ self.V, self.W @ (self.M @ b))
        return self.W.T @ (differences(self.values[:, None], self.values) * outer) @ self.V.T


def _sinc(x):
    return np.sinc(x / np.pi)


def decay(t):
    """Return exp(-t x) and its divided differences."""
    return lambda x: np.exp(-t * x), lambda x, y: -t * np.exp(-t * np.minimum(x, y)) * exprel(-t * abs(x - y))


def wave(t):
    def differences(x, y):
        p, q = np.sqrt(abs(x)), np.sqrt(abs(y))
        return -(t**2) / 2 * _sinc(t * (p + q) / 2) * _sinc(t * (p - q) / 2)

    return lambda x: np.cos(t * np.sqrt(abs(x))), differences


SINGULAR_AT_ZERO = {
    "sqrt": (np.sqrt, lambda x, y: 1 / (x**0.5 + y**0.5)),
    "invsqrt": (lambda x: x**-0.5, lambda x, y: -1 / ((x**0.5 + y**0.5) * (x * y) ** 0.5)),
    "inv": (np.reciprocal, lambda x, y: -1 / (x * y)),
    "log": (np.log, lambda x, y: 1 / (y * exprel(np.log(x / y)))),
}
