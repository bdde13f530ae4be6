"""References for matrices too large for the oracle, and the error against them."""

import numpy as np
import pytest
import scipy.sparse as sp
from block_matrix import unit
from oracle import exact_derivative, relative_error

OPTIONAL = [pytest.param(name, marks=getattr(pytest.mark, name)) for name in ("cholmod", "rslab")]
BACKENDS = ["banded", "superlu", "multifrontal", *OPTIONAL, "amg", "dense"]


def dense(A):
    return A.toarray() if sp.issparse(A) else np.asarray(A)


def error(L, f, A, directions):
    """Return the relative error against the high-precision oracle; directions are index pairs or matrices."""
    n = A.shape[0]
    matrices = [dense(unit(n, *each) if isinstance(each, tuple) else each) for each in directions]
    return relative_error(L.toarray(), exact_derivative(f, dense(A), matrices))


def hermitian_first_derivative(f, slope, A, i, j):
    """Return L_f(A; e_i e_j^T) by the formula of Daleckii and Krein."""
    values, Q = np.linalg.eigh(dense(A))
    gaps = values[:, None] - values
    close = np.abs(gaps) < 1e-7 * np.abs(values)
    differences = np.where(
        close, slope((values[:, None] + values) / 2), (f(values)[:, None] - f(values)) / (gaps + close)
    )
    return Q @ (differences * np.outer(Q[i].conj(), Q[j])) @ Q.conj().T


def probes(n, columns=2):
    return np.random.default_rng(0).standard_normal((n, columns))
