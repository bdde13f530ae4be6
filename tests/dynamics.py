"""Matrices of several kinds with a time that suits each, and references by SciPy on the block matrix."""

import numpy as np
import scipy.sparse as sp
from block_matrix import block_matrix
from scipy.sparse.linalg import expm_multiply

from sparsefrechet import gallery


def _directed(n):
    rng = np.random.default_rng(3)
    return sp.csr_array(
        (np.ones(3 * n), (np.repeat(np.arange(n), 3), (n * rng.random(3 * n) ** 2).astype(int))), (n, n)
    )


def _magnetic(n):
    hops = sp.triu(gallery.laplacian(n), 1, format="csr").astype(complex)
    hops.data *= np.exp(2j * np.pi * np.random.default_rng(4).random(hops.nnz))
    return hops + hops.conj().T


MODELS = {
    "spins": (gallery.spin_chain(9), -6j),
    "spins times -i": (-1j * gallery.spin_chain(9), 6.0),
    "magnetic, damped": ((-0.1 - 1j) * _magnetic(23), 4.0),
    "cavity": (gallery.lindbladian(11), 4.0),
    "epidemic": (gallery.epidemic(32), 3.0),
    "flow": (gallery.cellular_flow(25), 30.0),
    "pure advection": (gallery.cellular_flow(25, viscosity=0), 30.0),
    "heat": (gallery.rough_diffusion(25), -0.5),
    "hubs": (gallery.preferential_attachment(700), 1.0),
    "directed": (_directed(601), 2.0),
}


def reweighted(A, seed):
    """A direction of full rank, with the pattern of A."""
    E = sp.csr_array(A, copy=True)
    E.data = E.data * np.random.default_rng(seed).standard_normal(E.nnz)
    return E


def vector(n, seed=0):
    return np.random.default_rng(seed).standard_normal(n)


def by_scipy(t, A, directions, b):
    block = block_matrix(A, directions)
    start = np.zeros((block.shape[0], *b.shape[1:]), np.result_type(b, block.dtype, t))
    start[-len(b) :] = b
    return expm_multiply(t * block, start)[: len(b)]


def by_differences(f, A, E, b):
    """L_f(A; E) b for a Hermitian A, by the formula of Daleckii and Krein; f must take complex arguments."""
    values, Q = np.linalg.eigh(A.toarray() if sp.issparse(A) else A)
    gaps = values[:, None] - values
    close = np.abs(gaps) < 1e-6
    slopes = f((values[:, None] + values) / 2 + 1e-30j).imag / 1e-30
    table = np.where(close, slopes, (f(values)[:, None] - f(values)) / (gaps + close))
    return Q @ (table * (Q.conj().T @ (E @ Q))) @ (Q.conj().T @ b)
