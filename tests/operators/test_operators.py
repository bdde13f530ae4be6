"""Operators as users write them."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from block_matrix import exp_action
from large_references import assert_right_or_flagged, by_eigh, chain, rough, spike
from oracle import relative_error
from scipy.sparse.linalg import LinearOperator, aslinearoperator, spsolve

import sparsefrechet as sf


def for_flat_vectors(A):
    weights = A.diagonal()  # a column would broadcast against these
    rest = A - sp.diags_array(weights)
    return lambda x: (weights * x + rest @ x)[: A.shape[0]].ravel()[: A.shape[0]]


def reusing_its_output(A):
    out = np.empty(A.shape[0])

    def product(x):
        out[:] = A @ np.ravel(x)
        return out

    return product


def in_place(A):
    def product(x):
        x[...] = A @ x
        return x

    return product


@pytest.mark.parametrize("style", [for_flat_vectors, reusing_its_output, in_place])
@pytest.mark.parametrize("lower", [1.0, 0.4])
@pytest.mark.parametrize("n", [20, 650])
def test_any_style_of_matvec(style, lower, n):
    A, pairs = chain(lower, rough(n) - 2, 1.0), [(5, 7), (8, 4)]
    operator = LinearOperator(A.shape, style(A), style(sp.csr_array(A.T)), dtype=float)
    X = np.column_stack([rough(n), spike(n, 4)])
    assert relative_error(sf.frechet("exp", operator, pairs) @ X, exp_action(A, pairs, X)) <= 2e-8
    assert relative_error(sf.frechet_action("exp", operator, [], X), exp_action(A, [], X)) <= 1e-8


@pytest.mark.parametrize("declared", [np.float32, float])
@pytest.mark.parametrize("n", [100, 900])
def test_single_precision_meets_what_it_can_and_flags_the_rest(n, declared):
    A, b = chain(-1.0, 3 + rough(n), -1.0).astype(np.float32), rough(n)
    product = lambda x: (A @ x.astype(np.float32)).astype(declared)  # noqa: E731
    operator, exact = LinearOperator(A.shape, product, product, dtype=declared), by_eigh(np.log, A.astype(float), b)
    assert relative_error(sf.frechet_action("log", operator, [], b, rtol=1e-4), exact) <= 1e-4
    assert_right_or_flagged(lambda: sf.frechet_action("log", operator, [], b, rtol=1e-9), exact, 1e-9)


def test_single_precision_entries_in_double_products_lose_nothing():
    A, b = chain(-1.0, 3 + rough(700), -1.0).astype(np.float32), rough(700)
    found = sf.frechet_action("log", aslinearoperator(A), [], b, rtol=1e-11)
    assert relative_error(found, by_eigh(np.log, A.astype(float), b)) <= 1e-11


@pytest.mark.parametrize(("adjoint", "message"), [(None, "conjugate transpose"), (np.abs, "not linear")])
def test_operator_that_is_not_what_it_says_is_refused(adjoint, message):
    A = chain(1.0, rough(500), 0.5)
    with pytest.raises(sf.InputError, match=message):
        sf.frechet("exp", LinearOperator(A.shape, A.dot, adjoint or A.dot, dtype=float), [(1, 2)])


@pytest.mark.parametrize("drift", [0.0, 0.02])
def test_inverse_of_an_indefinite_operator(drift):
    A, b = sf.gallery.convection_diffusion(24, peclet=drift) - 2.1 * sp.eye_array(576), rough(576)
    assert relative_error(sf.frechet_action("inv", aslinearoperator(A), [], b), spsolve(A.tocsc(), b)) <= 1e-8


def test_a_full_result_reads_an_operator_before_it_iterates_on_every_column():
    A, E = sf.gallery.tridiag(450), sp.diags_array(np.linspace(1, 2, 450))
    L = sf.frechet(sf.functions.power(2), aslinearoperator(A), [E])
    assert L.info.products < 10 * 450
    assert relative_error(L.toarray(), (A @ E + E @ A).toarray()) <= 1e-8


def test_an_operator_that_is_declared_complex_gets_complex_vectors():
    H = sp.diags_array([-1 - 0.4j, 1, -1 + 0.4j], offsets=[-1, 0, 1], shape=(60, 60), format="csr")

    def product(x):
        out = np.empty_like(x)
        out[...] = H @ x
        return out

    b, operator = np.arange(60.0), LinearOperator(H.shape, product, product, dtype=complex)
    found = sf.frechet_action(sf.functions.exp(-1j), operator, [], b)
    assert np.allclose(found, scipy.linalg.expm(-1j * H.toarray()) @ b, 0, 1e-8 * np.linalg.norm(b))


def test_an_adjoint_that_is_right_only_on_real_vectors_is_refused():
    A = np.random.default_rng(0).standard_normal((6, 12)).view(complex)
    with pytest.raises(sf.InputError, match="phase"):
        sf.frechet("exp", LinearOperator(A.shape, A.dot, lambda x: (A.T @ x).conj(), dtype=complex), [(0, 1)])


def test_a_prepared_operator_that_changes_is_noticed():
    levels, b = np.linspace(-1, 0, 500), np.ones(500)
    prepared = sf.prepare("exp", LinearOperator((500, 500), levels.__mul__, levels.__mul__, dtype=float))
    assert np.allclose(prepared.action([], b), np.exp(levels), 1e-7, 0)
    levels[7] = 3
    with pytest.warns(sf.AccuracyWarning, match="changed"):
        assert np.allclose(prepared.action([], b), np.exp(levels), 1e-7, 0)
