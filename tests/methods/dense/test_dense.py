import numpy as np
import pytest
import scipy.linalg
from block_matrix import unit
from dynamics import by_differences
from oracle import exact_derivative, relative_error
from small_matrices import MATRICES

import sparsefrechet as sf
from sparsefrechet import functions


@pytest.fixture(autouse=True)
def dense_only(only):
    only("dense")


@pytest.mark.parametrize("order", [1, 2, 4])
@pytest.mark.parametrize("kind", MATRICES)
@pytest.mark.parametrize(
    "f", [functions.exp(-9), functions.exp(1e-5), functions.exp(3j), functions.phi(2, -4), functions.cos(2)], ids=str
)
def test_exponentials_against_the_oracle(f, kind, order):
    A, (E, F) = MATRICES[kind], np.random.default_rng(0).standard_normal((2, 4, 4))
    directions = [E, F, E, np.outer(E[0], F[0])][:order]
    L = sf.frechet(f, A, directions)
    assert relative_error(L.toarray(), exact_derivative(f, A, directions)) <= 2 * L.info.error_estimate <= 2e-8


@pytest.mark.parametrize("size", [0.1, 30.0])
def test_a_full_matrix_against_scipy(size):
    A, E = np.random.default_rng(1).standard_normal((2, 150, 150)) / 12
    L = sf.frechet(functions.exp(size), A, [E])
    assert relative_error(L.toarray(), scipy.linalg.expm_frechet(size * A, size * E)[1]) < 1e-11
    assert L.norm() == pytest.approx(np.linalg.norm(L.toarray()))


def test_a_direction_of_low_rank_gives_a_compressed_result():
    A = np.random.default_rng(1).standard_normal((60, 60)) / 8
    L = sf.frechet("exp", A, [(3, 4)])
    assert (
        L.rank < 12
        and relative_error(L.toarray(), scipy.linalg.expm_frechet(A, np.outer(*np.eye(60)[[3, 4]]))[1]) < 1e-8
    )


def test_slow_rates_beside_fast_ones_keep_their_digits():
    rates = np.array([1e18, 3e-4, 2.0, 1e9, 0.5])
    A = np.diag(-rates) + np.diag(rates[:-1], -1)
    found = sf.frechet_action("exp", A, [], np.eye(5)[0])
    assert relative_error(found, exact_derivative("exp", A, [])[:, 0]) < 1e-12


@pytest.mark.filterwarnings("ignore::sparsefrechet.AccuracyWarning")
@pytest.mark.parametrize("n", [3, 4, 5, 6, 7])
def test_a_mode_that_cancels_to_nothing_is_right_or_flagged(n):
    for rate in np.arange(4.0, 140.0, 4.0):
        A = np.diag(np.append(0.0, np.full(n - 1, -rate))) + unit(n, n - 2, n - 1).toarray()
        L = sf.frechet("exp", A, [(n - 2, n - 1)])
        error = relative_error(L.toarray(), np.exp(-rate) * unit(n, n - 2, n - 1).toarray())
        assert error < 1e-8 or not L.info.converged, rate


@pytest.mark.parametrize("phase", [1, -1j, 1 + 1j])
@pytest.mark.parametrize("f", ["log", "sqrt", "inv", "log1p", functions.power(2.5), functions.fermi(2.0, 0.3)], ids=str)
def test_eigenvectors_with_equal_and_close_eigenvalues(f, phase):
    rng = np.random.default_rng(2)
    Q = np.linalg.qr(rng.standard_normal((7, 7)) + 1j * rng.standard_normal((7, 7)))[0]
    H, E = Q * [0.3, 1, 1, 1 + 1e-11, 1 + 1e-4, 1.02, 9] @ Q.conj().T, rng.standard_normal((7, 7))
    A = phase * (H + H.conj().T) / 2
    L = sf.frechet(f, A, [E])
    assert L.info.rule == "eigenvalues"
    assert relative_error(L.toarray(), exact_derivative(f, A, [E])) <= L.info.error_estimate <= 1e-8


def test_the_action_of_a_root_of_a_full_covariance_matrix():
    X, E = np.random.default_rng(3).standard_normal((2, 300, 300))
    A = X @ X.T / 300 + 0.1 * np.eye(300)
    assert relative_error(sf.frechet_action("sqrt", A, [E], X[0]), by_differences(np.sqrt, A, E, X[0])) < 1e-9
