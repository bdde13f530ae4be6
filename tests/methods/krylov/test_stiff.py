"""Stiff problems by the rational Krylov method alone, against references from known modes or dense matrices."""

from functools import cache

import numpy as np
import pytest
import scipy.sparse as sp
from oracle import relative_error
from pencils import SINGULAR_AT_ZERO, Modes, by_blocks, decay, like, stiff_chain, triangles
from promise import assert_right_or_flagged
from scipy.stats import binom

import sparsefrechet as sf
from sparsefrechet.functions import exp

N = 420


@pytest.fixture
def krylov(only):
    only("rational Krylov")


@cache
def chain():
    """Five decades leave the dense exponential eleven digits."""
    A = stiff_chain(N, 5)
    return A, like(A, 1), *np.random.default_rng(2).random((2, N))


@cache
def heat():
    K = triangles(22)[0] + sp.eye_array(484) / 1000
    return sp.csr_array(K), Modes(K), *np.random.default_rng(3).standard_normal((2, 484))


def test_a_chain_that_is_not_reversible_takes_a_few_factorisations(krylov):
    A, E, u, b = chain()
    prepared, derivative = sf.prepare("exp", A), by_blocks(A.toarray(), [E.toarray()])
    assert relative_error(prepared.action([E], b), derivative @ b) <= max(prepared.info.error_estimate, 1e-10) <= 1e-8
    assert prepared.info.factorizations <= 5 and prepared.info.method == "rational Krylov"
    J = sf.jacobian("exp", A, [E, A], b)
    assert relative_error(J, np.column_stack([derivative @ b, by_blocks(A.toarray(), [A.toarray()]) @ b])) < 1e-8
    G, entries = sf.pattern_gradient("exp", A, u, b), A.tocoo()
    exact = by_blocks(A.T.toarray(), [np.outer(u, b)])
    assert relative_error(G[entries.row, entries.col], exact[entries.row, entries.col]) < 1e-8


def test_times_over_nine_decades_in_any_order(krylov):
    K, modes, u, b = heat()
    times = np.array([1e3, 1e-6, 0, 30, 1e-2, 1, 0.3])
    found = sf.frechet_action(exp(-1), K, [], b, times=times)
    assert all(relative_error(own, modes.function(decay(t)[0]) @ b) < 1e-8 for t, own in zip(times, found, strict=True))
    times, entries = np.array([100.0, 3, 20]), K.tocoo()
    weights = np.outer([1, -2, 3], u)
    exact = sum(modes.gradient(decay(t)[1], w, b) for t, w in zip(times, weights, strict=True))
    G = sf.pattern_gradient(exp(-1), K, weights, b, times=times)
    assert relative_error(G[entries.row, entries.col], exact[entries.row, entries.col]) < 1e-8


@pytest.mark.parametrize("sensors", [2, 484])
def test_a_gradient_over_many_times(krylov, sensors):
    (K, modes, _, b), times = heat(), np.linspace(1, 90, 45)
    weights = np.random.default_rng(5).standard_normal((45, 484)) * (np.arange(484) < sensors)
    x, y = modes.values[:, None], modes.values
    table = sum(decay(t)[1](x, y) * (w @ modes.V)[:, None] for t, w in zip(times, weights, strict=True))
    exact, entries = modes.V @ (table * (b @ modes.V)) @ modes.V.T, K.tocoo()
    G = sf.pattern_gradient(exp(-1), K, weights, b, times=times)
    assert relative_error(G[entries.row, entries.col], exact[entries.row, entries.col]) < 1e-8


@pytest.mark.parametrize("name", SINGULAR_AT_ZERO)
def test_all_parameters_share_the_factorisations_for_every_f(krylov, name):
    (K, modes, u, b), differences = heat(), SINGULAR_AT_ZERO[name][1]
    directions = [like(K, seed) for seed in range(3)]
    exact = np.column_stack([modes.derivative(differences, E) @ b for E in directions])
    assert relative_error(sf.jacobian(name, K, directions, b), exact) < 1e-8
    blocks, entries = np.column_stack([u, 1j * b]), K.tocoo()
    exact = modes.gradient(differences, u, u) + modes.gradient(differences, b, b)
    G = sf.pattern_gradient(name, K, blocks, blocks)
    assert relative_error(G[entries.row, entries.col], exact[entries.row, entries.col]) < 1e-8


def test_a_hessian_and_a_gradient_along_a_direction(krylov):
    K, _, u, b = heat()
    directions, solve = [like(K, 0), sp.eye_array(484, format="csr")], np.linalg.inv(K.toarray())
    half = np.array([[u @ solve @ E @ solve @ F @ solve @ b for F in directions] for E in directions])
    assert relative_error(sf.hessian("inv", K, directions, u, b), half + half.T) < 1e-8
    # exp(-t (K + s I)) is exp(-t s) exp(-t K), so a derivative along I is a factor.
    H, first = sf.hessian(exp(-50), K, directions, u, b), u @ heat()[1].derivative(decay(50)[1], directions[0]) @ b
    assert abs(H[0, 1] + 50 * first) < 1e-8 * np.linalg.norm(H)
    G, entries = sf.pattern_gradient(exp(-50), K, u, b, directions=directions[1:]), K.tocoo()
    exact = -50 * heat()[1].gradient(decay(50)[1], u, b)
    assert relative_error(G[entries.row, entries.col], exact[entries.row, entries.col]) < 1e-8


def test_a_solution_that_has_decayed_keeps_its_digits(krylov):
    K, modes, _, b = heat()
    assert relative_error(sf.frechet_action(exp(-6e4), K, [], b), modes.function(decay(6e4)[0]) @ b) < 1e-8
    A, _, _, b = chain()
    leaky = sf.frechet_action("exp", A - 60 * sp.eye_array(N), [], b)
    assert relative_error(leaky, np.exp(-60) * by_blocks(A.toarray(), []) @ b) < 1e-8


@pytest.mark.parametrize("slow", [0.3, 3.0])
def test_a_master_equation_with_a_fast_reaction(slow):
    """Molecules switch fast between two forms, and decay from both alike: the counts are binomial."""
    side, fast = 31, 1e5
    a, b = np.divmod(np.arange(side**2), side)
    moves = [(fast * a, -1, 1), (2 * fast * b, 1, -1), (slow * a, -1, 0), (slow * b, 0, -1)]
    rates = 0
    for rate, da, db in moves:
        start = np.flatnonzero((rate > 0) & (a + b < side))
        rates = rates + sp.csr_array((1.0 * rate[start], (start + da * side + db, start)), (side**2,) * 2)
    prepared = sf.prepare("exp", rates - sp.diags_array(rates.sum(axis=0)))
    found = prepared.action([], 1.0 * ((a == side - 1) & (b == 0)))
    assert relative_error(found, binom.pmf(a + b, side - 1, np.exp(-slow)) * binom.pmf(a, a + b, 2 / 3)) < 1e-8
    assert prepared.info.method == "rational Krylov"


def test_a_stiff_chain_in_any_scaling():
    A, _, _, b = chain()
    d = 10 ** np.random.default_rng(4).uniform(-6, 6, N)
    found = sf.frechet_action("exp", sp.diags_array(d) @ A @ sp.diags_array(1 / d), [], d * b)
    assert relative_error(found, d * (by_blocks(A.toarray(), []) @ b)) < 1e-8


@pytest.mark.parametrize("rate", [3e2, 2e4])
def test_a_fast_ring_oscillates(rate):
    A = rate * sp.csr_array(sp.eye_array(N, k=-1) + sp.eye_array(N, k=N - 1) - sp.eye_array(N))
    exact = np.fft.ifft(np.exp(rate * np.expm1(-2j * np.pi * np.arange(N) / N))).real
    assert relative_error(sf.frechet_action("exp", A, [], np.eye(N)[0]), exact) < 1e-8


def test_a_shift_that_is_lost_in_huge_rates_is_not_called_an_eigenvalue():
    A = np.exp(45) * np.array([[-1.0, 2], [1, -2]])
    assert_right_or_flagged(lambda: sf.frechet_action("exp", A, [], [1, 0]), np.array([2, 1]) / 3)
    with pytest.raises(sf.SolverError, match="lost in the rounding"):
        sf.frechet_action("exp", A, [], [1, 0], solver="superlu")
