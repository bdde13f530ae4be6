"""Spectra that span more than a double can resolve at once, and spectra that touch zero."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from large_references import (
    assert_right_or_flagged,
    by_binomial_series,
    by_eigh,
    chain,
    exp_by_balls,
    graph_laplacian,
    rough,
    spike,
)
from oracle import relative_error
from scipy.sparse.linalg import aslinearoperator

import sparsefrechet as sf
from sparsefrechet import functions, gallery


def walled(n, penalty, lower=-1.0):
    """Return a matrix whose end rows are held by a penalty, and the part between them."""
    diagonal = 1.05 - lower + 0.02 * rough(n)
    diagonal[[0, -1]] = penalty
    A = chain(lower, diagonal, -1.0)
    return A, A[1:-1, 1:-1]


SCALARS = {"invsqrt": lambda x: x**-0.5, "sqrt": np.sqrt, "log": np.log, "heat": lambda x: np.exp(-300 * x)}


@pytest.mark.parametrize("name", SCALARS)
@pytest.mark.parametrize(("n", "penalty"), [(25, 1e20), (200, 1e30), (640, 1e20), (1100, 1e24)])
def test_walls_by_penalty(n, penalty, name):
    (A, inner), b = walled(n, penalty), spike(n, n // 2)
    found = sf.frechet_action(functions.exp(-300) if name == "heat" else name, A, [], b)
    assert relative_error(found, np.pad(by_eigh(SCALARS[name], inner, b[1:-1]), 1)) <= 1e-8


@pytest.mark.parametrize("n", [30, 300, 700, 5000])
def test_walls_by_penalty_with_a_drift(n):
    (A, inner), b = walled(n, 1e20, lower=-1.2), spike(n, 12)
    exact = by_binomial_series(-0.5, inner, b[1:-1], 2.3, 4000)
    assert relative_error(sf.frechet_action("invsqrt", A, [], b), np.pad(exact, 1)) <= 1e-8


@pytest.mark.parametrize("seed", range(8))
def test_decay_rates_over_thirty_decades(seed):
    rng, n = np.random.default_rng(seed), 45
    forward = 10 ** np.where(np.arange(n - 1) % 9 == 4, rng.uniform(9, 25, n - 1), rng.uniform(-5, 3, n - 1))
    rates = np.diag(forward, -1) + np.diag(10 ** rng.uniform(-4, 0, n - 5), 5)
    A, b = rates - np.diag(rates.sum(axis=0)), spike(n, 21)
    assert relative_error(sf.frechet_action("exp", A, [], b), exp_by_balls(A, b)) <= 1e-8


def normalized(adjacency):
    scale = sp.diags_array(adjacency.sum(axis=1) ** -0.5)
    return sp.csr_array(sp.eye_array(adjacency.shape[0]) - scale @ adjacency @ scale)


def semidefinite():
    weights, data = 10 ** rough(899), np.random.default_rng(0).standard_normal((60, 500))
    return {
        "small path": graph_laplacian(gallery.path_graph(12)),
        "weighted path": graph_laplacian(sp.diags_array([weights, weights], offsets=[-1, 1])),
        "two networks": graph_laplacian(sp.block_diag([gallery.preferential_attachment(n) for n in (300, 400)])),
        "normalized": normalized(gallery.preferential_attachment(800)),
        "covariance": data.T @ data,
    }


@pytest.mark.parametrize("p", [0.5, 0.2, 0.95, 2.5])
@pytest.mark.parametrize("kind", semidefinite())
def test_positive_powers_of_a_semidefinite_matrix(kind, p):
    A = semidefinite()[kind]
    b = 1 + rough(A.shape[0])
    exact = by_eigh(lambda x: np.where(x > 1e-12 * x.max(), x, 0) ** p, A, b)
    assert relative_error(sf.frechet_action(functions.power(p), A, [], b), exact) <= 1e-8


def test_root_of_a_laplacian_that_is_an_operator_or_has_its_spectrum_given():
    A, b = semidefinite()["normalized"], rough(800)
    exact = by_eigh(lambda x: np.sqrt(np.where(x > 1e-12, x, 0)), A, b)
    assert relative_error(sf.frechet_action("sqrt", aslinearoperator(A), [], b), exact) <= 1e-8
    assert relative_error(sf.frechet_action("sqrt", A, [], b, spectrum=(0, 2)), exact) <= 1e-8
    assert not sf.frechet_action("sqrt", semidefinite()["small path"], [], np.ones(12)).any()


@pytest.mark.parametrize("p", [0.5, 0.1])
def test_tiny_eigenvalue_beside_the_null_space_is_not_dropped(p):
    bridge = np.where(np.arange(599) == 300, 2.0**-24, 1.0)
    A, b = graph_laplacian(sp.diags_array([bridge, bridge], offsets=[-1, 1])), np.sign(np.arange(600) - 300.5)
    # The singular values of the incidence matrix have twice the digits of the eigenvalues.
    incidence = np.sqrt(bridge)[:, None] * (np.eye(599, 600) - np.eye(599, 600, 1))
    _, values, rows = scipy.linalg.svd(incidence, full_matrices=False)
    exact = rows.T @ (values ** (2 * p) * (rows @ (b + rough(600))))
    assert_right_or_flagged(lambda: sf.frechet_action(functions.power(p), A, [], b + rough(600)), exact)


@pytest.mark.parametrize("n", [10, 900])
def test_root_of_an_indefinite_matrix_and_derivative_at_a_singular_one_are_refused(n):
    A = graph_laplacian(gallery.path_graph(n))
    with pytest.raises(sf.SpectrumError):
        sf.frechet_action("sqrt", A - 1e-9 * sp.eye_array(n), [], rough(n))
    with pytest.raises(sf.SpectrumError):
        sf.frechet_action("sqrt", A, [(0, 1)], rough(n))
