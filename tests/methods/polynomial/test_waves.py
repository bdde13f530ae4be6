"""cos_sqrt and sinc_sqrt, and the backward series for every f of a Hermitian matrix."""

import pickle
from functools import partial

import numpy as np
import pytest
import scipy.sparse as sp
from oracle import relative_error
from pencils import SINGULAR_AT_ZERO, Modes, by_blocks, like, triangles, wave
from promise import assert_right_or_flagged
from scipy.sparse.linalg import aslinearoperator

import sparsefrechet as sf
from sparsefrechet import spectrum
from sparsefrechet.functions import cos_sqrt, sinc_sqrt
from sparsefrechet.operators.operator import Operator

K, M = triangles(12)
U, B = np.random.default_rng(0).standard_normal((2, 144))
ENTRIES = K.tocoo()


@pytest.fixture
def series(only):
    only("polynomial")


def first_order(t, stiffness, directions):
    """Return cos_sqrt and sinc_sqrt, or their derivatives, as blocks of the flow of the first-order system."""
    n = len(stiffness)
    system, *changes = (np.kron([[0, 0], [-t, 0]], each) for each in (stiffness, *directions))
    flow = by_blocks(system + t * np.eye(2 * n, k=n), changes)
    return flow[:n, :n], flow[:n, n:]


@pytest.mark.parametrize("order", [0, 1, 2])
@pytest.mark.parametrize("kind", ["semidefinite", "indefinite", "general"])
def test_both_solve_the_wave_equation(kind, order):
    A = triangles(4)[0].toarray() - (kind == "indefinite") * np.eye(16) + (kind == "general") * np.eye(16, k=1) / 5
    directions = list(np.random.default_rng(1).standard_normal((order, 16, 16)))
    for f, exact in zip((cos_sqrt(2.5), sinc_sqrt(2.5)), first_order(2.5, A, directions), strict=True):
        assert relative_error(sf.frechet_action(f, A, directions, np.eye(16)), exact) < 1e-8
        assert pickle.loads(pickle.dumps(f))(2.0) == f(2.0)


def test_times_multiply_t(series):
    times = [3.0, 0.0, -1.0, 0.4]
    for which, f in enumerate((cos_sqrt(2), sinc_sqrt(2))):
        found, E = sf.frechet_action(f, K, [], B, times=times), like(K, 1)
        slopes = sf.jacobian(f, K, [E, K], B, times=times)
        for t, own, slope in zip(times, found, slopes, strict=True):
            exact = first_order(2 * t, K.toarray(), [])[which] @ B
            assert np.linalg.norm(own - exact) <= 1e-8 * np.linalg.norm(exact)
            exact = first_order(2 * t, K.toarray(), [E.toarray()])[which] @ B
            assert np.linalg.norm(slope[:, 0] - exact) <= 1e-8 * np.linalg.norm(slope)


@pytest.mark.parametrize("kind", ["sparse", "operator", "mass", "lumped"])
def test_the_gradient_of_a_seismogram(series, kind):
    mass = {"mass": 144 * M, "lumped": sp.diags_array(144 * M.sum(axis=1))}.get(kind)
    times, modes, weights = np.array([2.0, 20, 7]), Modes(K, mass), np.array([U, B, U - B])
    exact = sum(modes.gradient(wave(t)[1], u, B) for t, u in zip(times, weights, strict=True))
    A = aslinearoperator(K) if kind == "operator" else K
    G = sf.pattern_gradient(cos_sqrt(), A, weights, B, times=times, on=K, mass=mass)
    assert relative_error(G[ENTRIES.row, ENTRIES.col], exact[ENTRIES.row, ENTRIES.col]) < 1e-8


def test_a_hessian_of_a_wave(series):
    directions = [like(K, 1), like(K, 2)]
    H = sf.hessian(cos_sqrt(3), K, directions, U, B)
    exact = U @ first_order(3, K.toarray(), [each.toarray() for each in directions])[0] @ B
    assert abs(H[0, 1] - exact) < 1e-8 * np.linalg.norm(H)


@pytest.mark.parametrize("name", SINGULAR_AT_ZERO)
def test_the_backward_series_serves_functions_with_a_cut_or_a_pole(series, name):
    A = Operator(K + sp.eye_array(144))
    spectrum.enclose(A, sf.functions.resolve(name))
    exact = Modes(K + sp.eye_array(144)).gradient(SINGULAR_AT_ZERO[name][1], U, B)
    G = sf.pattern_gradient(name, A, U, B, on=K)
    assert relative_error(G[ENTRIES.row, ENTRIES.col], exact[ENTRIES.row, ENTRIES.col]) < 1e-8


@pytest.mark.parametrize("t", [1e-3, 1e-5, 1e-6])
def test_a_derivative_far_below_the_rounding_of_f_is_not_vouched_for(series, t):
    E, modes = like(K, 1), Modes(K)
    exact = modes.derivative(wave(t)[1], E) @ B
    assert_right_or_flagged(lambda: sf.jacobian(cos_sqrt(t), K, [E], B, rtol=1e-6)[:, 0], exact, 1e-6)
    exact = modes.gradient(wave(t)[1], U, B)[ENTRIES.row, ENTRIES.col]
    gradient = partial(sf.pattern_gradient, cos_sqrt(t), K, U, B, rtol=1e-6)
    assert_right_or_flagged(lambda: gradient()[ENTRIES.row, ENTRIES.col], exact, 1e-6)
