"""Sums of stand-ins for the bases of the Krylov solvers."""

import numpy as np
import pytest
import scipy.sparse as sp
from block_matrix import exp_action
from large_references import chain, rough
from oracle import relative_error
from references import hermitian_first_derivative, probes

import sparsefrechet as sf
from sparsefrechet.lowrank.stand_ins import StandIns
from sparsefrechet.methods.quadrature import control
from sparsefrechet.methods.quadrature.forms import deferred, low_rank

N = 260


@pytest.fixture
def calls(monkeypatch):
    """Defer on a matrix of any size, and list how each sum was finished."""
    seen = []
    monkeypatch.setattr(low_rank, "DEFERRED_ROWS", 1)
    for name in ("_replay", "_formed"):
        method = getattr(deferred.Deferred, name)
        monkeypatch.setattr(deferred.Deferred, name, lambda *given, m=method, n=name: seen.append(n) or m(*given))
    return seen


@pytest.mark.parametrize("kind", ["symmetric", "nonsymmetric", "complex vectors", "complex A"])
def test_the_result_is_that_of_the_block_matrix(calls, kind):
    upper = {"nonsymmetric": 0.5, "complex A": 1 + 0.5j}.get(kind, 1.0)
    A, (vectors, imaginary) = chain(1.0, rough(N) - 3, upper), np.random.default_rng(1).standard_normal((2, 4, N))
    vectors = vectors + 1j * imaginary if kind == "complex vectors" else vectors
    pairs, X = [(vectors[0], vectors[1]), (vectors[2], vectors[3])], probes(N)
    L = sf.frechet("exp", A, pairs, solver="krylov")
    assert calls[-1] == "_formed"
    assert relative_error(L @ X, exp_action(A, [np.outer(u, v.conj()) for u, v in pairs], X)) <= 1e-8
    assert L.norm() == pytest.approx(np.linalg.norm(L.toarray()), rel=1e-13)


def test_a_second_round_is_compared_with_the_first_in_a_true_basis(calls, monkeypatch):
    monkeypatch.setattr(control, "AIM", -10.0)
    A = chain(-1.0, rough(N) + 3.1, -1.0)
    L = sf.frechet("log", A, [(100, 103)], solver="krylov")
    assert calls == ["_replay"]
    assert relative_error(L.toarray(), hermitian_first_derivative(np.log, lambda x: 1 / x, A, 100, 103)) <= 1e-8


def test_sources_that_cancel_are_summed_in_a_true_basis(calls):
    """The direction is (u + d) v^T - u v^T for a small d."""
    A, (u, v, d) = chain(1.0, rough(N) - 3, 1.0), np.random.default_rng(2).standard_normal((3, N))
    left, right, X = np.column_stack([u + 1e-6 * d, -u]), np.column_stack([v, v]), probes(N)
    L = sf.frechet("exp", A, [(left, right)], solver="krylov", rtol=1e-5)
    assert "_replay" in calls
    assert relative_error(L @ X, exp_action(A, [sp.csr_array(left @ right.T)], X)) <= 1e-5


@pytest.mark.parametrize("seed", range(4))
def test_no_combination_of_stand_ins_is_shorter_than_that_of_the_vectors(seed):
    rng = np.random.default_rng(seed)
    rows = rng.standard_normal((12, 5)) @ rng.standard_normal((5, 9000)) * 10.0 ** rng.integers(-20, 20, (12, 1))
    blocks = [rows[:7], rows[7:]]
    short, scales = StandIns.of_rows(blocks), np.linalg.norm(rows, axis=1)
    weights = np.linalg.svd(rows / scales[:, None], full_matrices=False)[0].T / scales
    coordinates = weights @ np.concatenate(short.blocks)
    excess = np.linalg.norm(coordinates, axis=1) - np.linalg.norm(weights @ rows, axis=1)
    assert (excess > 0).all() and excess.max() < 1e-6
    assert relative_error(short.formed(blocks, coordinates, False).release().T, weights @ rows) < 1e-8
