import tracemalloc

import numpy as np
import pytest
import scipy.sparse as sp
from block_matrix import exp_action
from large_references import assert_right_or_flagged, chain, rough
from oracle import relative_error
from references import hermitian_first_derivative, probes

import sparsefrechet as sf
from sparsefrechet.solvers import two_pass

N = 210


@pytest.fixture
def preferred(monkeypatch):
    """Let "krylov" take two passes first, on a matrix of any size."""
    monkeypatch.setattr(two_pass, "MIN_ROWS", 1)
    seconds = two_pass.TwoPass.seconds
    monkeypatch.setattr(two_pass.TwoPass, "seconds", lambda self: seconds(self) - 1e3)


def took_two_passes(L):
    return "a second for the vectors" in L.info.solver_reason


def hermitian(is_complex):
    links = np.exp(1j * rough(N)[1:]) if is_complex else 1 + rough(N)[1:] / 2
    return sp.diags_array([links, rough(N) - 3, links.conj()], offsets=[-1, 0, 1], format="csr")


@pytest.mark.parametrize("keeps_terms", [False, True])
@pytest.mark.parametrize("pattern", [[(0, 1)], [(0, 1), (2, 3)], [(0, 0), (1, 0), (1, 0)]], ids=str)
@pytest.mark.parametrize("kind", ["real", "complex vectors", "complex A"])
def test_the_result_is_that_of_the_block_matrix(preferred, monkeypatch, kind, pattern, keeps_terms):
    monkeypatch.setattr(two_pass.TwoPass, "_keeps_terms", lambda *_: keeps_terms)
    A, (vectors, imaginary) = hermitian(kind == "complex A"), np.random.default_rng(1).standard_normal((2, 4, N))
    vectors = vectors + 1j * imaginary if kind == "complex vectors" else vectors
    pairs, X = [(vectors[i], vectors[j]) for i, j in pattern], probes(N)
    L = sf.frechet("exp", A, pairs, solver="krylov")
    assert took_two_passes(L)
    assert relative_error(L @ X, exp_action(A, [np.outer(u, v.conj()) for u, v in pairs], X)) <= 2e-8
    assert L.norm() == pytest.approx(np.linalg.norm(L.toarray()), rel=1e-13)


@pytest.mark.parametrize("rtol", [1e-3, 1e-6, 1e-9])
def test_the_estimate_follows_the_error_on_a_cut(preferred, rtol):
    A = sp.csr_array(3 * sp.eye_array(N) - hermitian(False))
    L = sf.frechet("log", A, [(100, 103)], solver="krylov", rtol=rtol)
    error = relative_error(L.toarray(), hermitian_first_derivative(np.log, lambda x: 1 / x, A, 100, 103))
    assert took_two_passes(L)
    assert error <= min(rtol, 10 * L.info.error_estimate)


@pytest.mark.parametrize("weight", [1e-3, 1e-6, 1e-9])
def test_a_result_that_the_moments_cannot_see_is_not_passed_off(preferred, weight):
    """Only a small part of each vector lies where exp is not negligible."""
    values = np.where(np.arange(N) < 5, 0.0, -60.0) - np.linspace(0, 1, N)
    u = np.where(np.arange(N) < 5, weight, 1.0) * rough(N)
    gaps = values[:, None] - values + np.eye(N)
    differences = (np.exp(values)[:, None] - np.exp(values)) / gaps + np.diag(np.exp(values))
    A = sp.diags_array(values, format="csr")
    assert_right_or_flagged(
        lambda: sf.frechet("exp", A, [(u, u)], solver="krylov").toarray(), differences * np.outer(u, u)
    )


def test_vectors_all_over_a_large_matrix_take_little_more_memory_than_the_result():
    n = 200_000
    A, rng = chain(2.0, np.full(n, -4.0), 2.0), np.random.default_rng(0)
    vectors = np.zeros((4, n))
    vectors[:, ::400] = rng.standard_normal((4, n // 400))
    vectors += 1e-30  # no window, and nothing that the reference would notice
    pairs = [(vectors[0], vectors[1]), (vectors[2], vectors[3])]
    sf.frechet("exp", A, pairs)  # compiles
    tracemalloc.start()
    L = sf.frechet("exp", A, pairs)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert took_two_passes(L)
    assert peak <= 3 * (2 * 8 * n * L.rank)
    columns = [[sp.csr_array(each[:, None] * (np.abs(each[:, None]) > 1e-20)) for each in pair] for pair in pairs]
    X = probes(n, 1)
    assert relative_error(L @ X, exp_action(A, [u @ v.T for u, v in columns], X)) <= 3e-8
