"""The test matrices of Schweitzer's paper, as dense arrays with the default parameters of their sources.

The definitions are those of MATLAB's gallery and the Anymatrix collection (N. J. Higham and M. Mikaitis), CONTEST
(A. Taylor and D. J. Higham) and Regularization Tools (P. C. Hansen). The random ones (randcorr, toeppd, wathen)
come from the same distribution as the paper's, but are other draws. wathen, wilk and wilson have fixed sizes.
"""

import math
from collections.abc import Callable

import numpy as np
import scipy.linalg
import scipy.special
import scipy.stats

from sparsefrechet import gallery


def _indices(n: int) -> tuple[np.ndarray, np.ndarray]:
    """Return row and column numbers that start at 1."""
    i, j = np.indices((n, n)) + 1.0
    return i, j


def _by_entry(formula: Callable[[np.ndarray, np.ndarray], np.ndarray]) -> Callable[[int], np.ndarray]:
    return lambda n: formula(*_indices(n)).astype(float)


def _condex(n: int) -> np.ndarray:
    steps = np.arange(n)
    spanned = np.column_stack([np.ones(n), steps == 0, (-1.0) ** steps * (1 + steps / (n - 1))])
    basis = scipy.linalg.orth(spanned)
    return 101 * np.eye(n) - 100 * _symmetric(basis @ basis.T)


def _deriv2(n: int) -> np.ndarray:
    """Galerkin matrix, in orthonormal box functions, of the Green's function of the second derivative."""
    s, t = ((index - 0.5) / n for index in _indices(n))
    return np.minimum(s, t) * (np.maximum(s, t) - 1) / n + np.eye(n) / (6 * n**2)


def _dorr(n: int) -> np.ndarray:
    """Upwind differences of -0.01 u'' - (1/2 - x) u'."""
    diffusion, flow = 0.01 * (n + 1) ** 2, (n + 1) / 2 - np.arange(1, n + 1)
    lower, upper = diffusion + np.maximum(-flow, 0), diffusion + np.maximum(flow, 0)
    return np.diag(lower + upper) - np.diag(lower[1:], -1) - np.diag(upper[:-1], 1)


def _hanowa(n: int) -> np.ndarray:
    return np.kron([[0, -1], [1, 0]], np.diag(np.arange(1.0, n // 2 + 1))) - np.eye(n // 2 * 2)


def _kahan(n: int) -> np.ndarray:
    unit = np.eye(n) - math.cos(1.2) * np.triu(np.ones((n, n)), 1)
    return math.sin(1.2) ** np.arange(n)[:, None] * unit + np.diag(25 * np.finfo(float).eps * np.arange(n, 0, -1))


def _chain_walk(n: int) -> np.ndarray:
    adjacency = gallery.path_graph(n).toarray()
    return adjacency / adjacency.sum(axis=1, keepdims=True)


def _randcorr(n: int) -> np.ndarray:
    rng = np.random.default_rng(0)
    eigenvalues = rng.random(n)
    return _symmetric(scipy.stats.random_correlation(n * eigenvalues / eigenvalues.sum(), seed=rng, tol=1e-10).rvs())


def _rschur(n: int) -> np.ndarray:
    block = np.arange(n) // 2 + 1.0
    diagonal = -(block**2) / 10
    diagonal[-1] = -((n // 2 + 1) ** 2) / 10
    within = np.arange(n - 1) % 2 == 0
    return np.diag(diagonal) + np.diag(np.where(within, -block[:-1], 1), 1) + np.diag(within * block[:-1], -1)


def _symmstoch(n: int) -> np.ndarray:
    """Eigenvalues 1/n, ..., 1 on the Soules basis, which is Helmert's with its contrasts in reverse order."""
    basis = scipy.linalg.helmert(n, full=True)
    return _symmetric(basis.T * np.r_[n, 1:n] / n @ basis)


def _toeppd(n: int) -> np.ndarray:
    weights, frequencies = np.random.default_rng(0).random((2, n))
    return scipy.linalg.toeplitz(np.cos(2 * np.pi * np.outer(np.arange(n), frequencies)) @ weights)


def _wathen(_: int) -> np.ndarray:
    """Mass matrix of one serendipity element with a random density, its nodes numbered round the boundary."""
    corner, side = [6, -6, 2, -8, 3, -8, 2, -6], [32, -6, 20, -8, 16, -8, 20, -6]
    element = np.array([np.roll(side if node % 2 else corner, node) for node in range(8)]) / 45
    return 100 * np.random.default_rng(0).random() * element


def _symmetric(matrix: np.ndarray) -> np.ndarray:
    return (matrix + matrix.T) / 2


MATRICES: dict[str, Callable[[int], np.ndarray]] = {
    "beta": _by_entry(lambda i, j: np.rint(1 / scipy.special.beta(i, j))),
    "condex": _condex,
    "deriv2": _deriv2,
    "dorr": _dorr,
    "gcdmat": _by_entry(lambda i, j: np.gcd(i.astype(int), j.astype(int))),
    "grcar": _by_entry(lambda i, j: 1.0 * ((j >= i) & (j <= i + 3)) - (j == i - 1)),
    "hanowa": _hanowa,
    "hessmaxdet": _by_entry(lambda i, j: 1.0 * (j == i - 1) - (j >= i)),
    "invhess": _by_entry(lambda i, j: np.where(i >= j, j, -i)),
    "invhilb": scipy.linalg.invhilbert,
    "jordbloc": _by_entry(lambda i, j: (j == i) | (j == i + 1)),
    "kahan": _kahan,
    "kms": _by_entry(lambda i, j: 0.5 ** abs(i - j)),
    "kms_nonsymm": _by_entry(lambda i, j: np.where(j >= i, 0.9, 0.1) ** abs(i - j)),
    "lehmer": _by_entry(lambda i, j: np.minimum(i, j) / np.maximum(i, j)),
    "lesp": lambda n: gallery.lesp(n).toarray(),
    "mht": lambda n: np.eye(n) - _chain_walk(n + 1)[1:, 1:],
    "minij": _by_entry(np.minimum),
    "moler": _by_entry(lambda i, j: np.where(i == j, i, np.minimum(i, j) - 2)),
    "pagerank": lambda n: np.eye(n) - 0.85 * _chain_walk(n).T,
    "parter": _by_entry(lambda i, j: 1 / (i - j + 0.5)),
    "pascal": lambda n: scipy.linalg.pascal(n).astype(float),
    "pei": _by_entry(lambda i, j: 1 + (i == j)),
    "poisson": lambda n: gallery.laplacian(math.isqrt(n)).toarray(),
    "prolate": _by_entry(lambda i, j: np.sinc((i - j) / 2) / 2),
    "randcorr": _randcorr,
    "rschur": _rschur,
    "symmstoch": _symmstoch,
    "toeppd": _toeppd,
    "tridiag": lambda n: gallery.tridiag(n).toarray(),
    "wathen": _wathen,
    "wilk": lambda _: 1.8144 * scipy.linalg.hilbert(6)[:5, 1:],
    "wilson": lambda _: np.array([[5.0, 7, 6, 5], [7, 10, 8, 7], [6, 8, 10, 9], [5, 7, 9, 10]]),
}

# The positive definite matrices of the paper's level-2 figure, in its order; it takes n = 10.
LEVEL2_NAMES = (
    *("minij", "randcorr", "lehmer", "poisson", "toeppd", "gcdmat", "tridiag"),
    *("invhilb", "prolate", "beta", "pascal", "wilson", "moler"),
)
# The paper negates a matrix that has eigenvalues on the negative real axis; two of these do for odd n.
NEGATED = ("deriv2", "hessmaxdet", "lesp", "rschur")


def build(name: str, n: int) -> np.ndarray:
    """Return the matrix as the paper uses it, with `n` rows or the nearest size below that it has."""
    matrix = MATRICES[name](n)
    return -matrix if name in NEGATED else matrix
