"""Matrices of users' kinds, and right values that owe nothing to the library."""

import warnings

import flint
import numpy as np
import scipy.sparse as sp
from oracle import relative_error

import sparsefrechet as sf


def chain(lower, diagonal, upper):
    n = len(diagonal)
    parts = [np.broadcast_to(lower, n)[1:], diagonal, np.broadcast_to(upper, n)[:-1]]
    return sp.diags_array(parts, offsets=[-1, 0, 1], format="csr")


def rough(n):
    return np.sin(np.arange(1.0, n + 1) ** 1.5)


def spike(n, index):
    return np.eye(1, n, index)[0]


def graph_laplacian(adjacency):
    return sp.csr_array(sp.diags_array(adjacency.sum(axis=1)) - adjacency)


def by_eigh(f, A, b):
    values, vectors = np.linalg.eigh(A.toarray() if sp.issparse(A) else A)
    return vectors @ (f(values) * (vectors.conj().T @ b))


def by_binomial_series(p, A, b, shift, terms):
    """A^p b for p < 0, where shift I - A has no negative entry, so that nothing cancels."""
    step, term = sp.eye_array(len(b)) - A / shift, shift**p * b
    total = term.copy()
    for degree in range(terms):
        term = (degree - p) / (degree + 1) * (step @ term)
        total += term
    assert np.linalg.norm(term) <= 1e-16 * np.linalg.norm(total)
    return total


def exp_by_balls(A, b):
    with flint.ctx.workprec(400):
        column = flint.arb_mat(A.tolist()).exp() * flint.arb_mat([[x] for x in b.tolist()])
        return np.array([float(x) for x in column.entries()])


def assert_right_or_flagged(call, exact, rtol=1e-8):
    with warnings.catch_warnings(record=True, action="always") as caught:
        found = call()
    assert any(each.category is sf.AccuracyWarning for each in caught) or relative_error(found, exact) <= rtol
