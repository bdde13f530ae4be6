"""Each probability to its own accuracy, against closed forms and ball arithmetic."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from flint import arb, arb_mat, ctx

import sparsefrechet as sf

exp = sf.functions.exp


def generator(W):
    return sp.csr_array(W - sp.diags_array(W.sum(axis=0)))


def walk(n, up, down):
    return generator(sp.diags_array([np.full(n - 1, up), np.full(n - 1, down)], offsets=[-1, 1]))


def exact_exponential(X):
    with ctx.workprec(2500):
        found = arb_mat(X.tolist()).exp()
        return np.array([[float(found[i, j]) for j in range(len(X))] for i in range(len(X))])


def skellam(jump, up, down):
    """The chance of that many more steps up than down."""
    with ctx.workprec(600):
        bessel = (2 * (arb(up) * down).sqrt()).bessel_i(abs(jump))
        return bessel * (arb(up) / down) ** (arb(jump) / 2) * arb(-up - down).exp()


def chain(seed, n=10):
    """Its rates span many decades, and some states cannot be reached."""
    rng = np.random.default_rng(seed)
    rates = 10 ** rng.uniform(-40, 2, (n, n)) * (np.eye(n, k=-1) + (rng.random((n, n)) < 0.1) * np.tri(n).T)
    rates[-1, -2] *= seed % 2
    return generator(sp.csr_array(rates * (1 - np.eye(n)))), rng


@pytest.mark.parametrize("seed", range(8))
def test_entries_and_their_derivatives(seed):
    A, rng = chain(seed)
    b, E, times = np.eye(10)[0], A.multiply(rng.standard_normal((10, 10))).toarray(), [1.0, 0.0, 0.01]
    found, slopes = (sf.frechet_action("exp", A, each, b, times=times, entrywise=True) for each in ([], [E]))
    for t, p, slope in zip(times, found, slopes, strict=True):
        exact = exact_exponential(t * np.block([[A.toarray(), 0 * E], [E, A.toarray()]]))[:, 0]
        assert (abs(p - exact[:10]) <= 1e-8 * exact[:10] + 1e-307).all() and p.min() >= 0
        assert (abs(slope - exact[10:]) <= 1e-8 * np.maximum(abs(exact[10:]), abs(E).max() * exact[:10]) + 1e-307).all()
    assert found[0][found[0] > 0].min() < 1e-60


@pytest.mark.parametrize("seed", range(4))
def test_the_gradient_of_a_log_likelihood(seed):
    A, b = chain(seed)[0], np.eye(10)[0]
    p = sf.frechet_action("exp", A, [], b, entrywise=True)
    u = np.eye(10)[8] / p[8] + np.eye(10)[3] / p[3]
    G, dense = sf.pattern_gradient("exp", A, u, b, entrywise=True), A.toarray()
    blocks = {i: np.block([[dense, np.outer(b, np.eye(10)[i])], [0 * dense, dense]]) for i in (3, 8)}
    exact = sum(u[i] * exact_exponential(X) for i, X in blocks.items())[:10, 10:].T[G.nonzero()]
    assert (abs(G[G.nonzero()] - exact) <= 1e-8 * np.maximum(abs(exact), 2)).all()


@pytest.mark.parametrize(("n", "up", "down", "jump"), [(400, 3.0, 2.0, 130), (100_000, 900.0, 700.0, -1000)])
def test_a_long_walk_far_into_its_tails(n, up, down, jump):
    A, b, end = walk(n, up, down), np.eye(1, n, n // 2)[0], n // 2 + jump
    p, exact = sf.frechet_action("exp", A, [], b, entrywise=True), skellam(jump, up, down)
    assert p[end] == pytest.approx(float(exact), rel=1e-8) and 1e-250 < p[end] < 1e-150
    G = sf.pattern_gradient("exp", A, np.eye(1, n, end)[0] / p[end], b, entrywise=True)
    by_up = float(skellam(jump - 1, up, down) / exact - 1)
    assert G.multiply(walk(n, 1.0, 0.0)).sum() == pytest.approx(by_up, rel=1e-7)
    J = sf.jacobian("exp", A, [walk(n, 1.0, 0.0), A], b, entrywise=True)
    assert J[end, 0] / p[end] == pytest.approx(by_up, rel=1e-7)


def test_atol_shortens_the_series_and_a_negative_t_takes_a_laplacian():
    A, b = walk(600, 5.0, 5.0), np.eye(600)[300]
    full, cut = (sf.prepare(exp(-1), -A, entrywise=True, atol=atol) for atol in (0, 1e-40))
    assert (abs(cut.action([], b) - (p := full.action([], b))) <= 1e-8 * p + 1e-40).all()
    assert cut.info.nodes < full.info.nodes / 2 and p[500] == pytest.approx(float(skellam(200, 5, 5)), rel=1e-8)


def test_a_stiff_chain_is_right_or_flagged():
    A, b = generator(sp.csr_array([[0, 1e13, 0], [1e13, 0, 0], [0, 1e-60, 0]])), np.eye(3)[0]
    with pytest.warns(sf.AccuracyWarning, match="too stiff"):
        sf.frechet_action("exp", A, [], b, entrywise=True)
    assert sf.frechet_action("exp", A / 1e9, [], b, entrywise=True)[2] == pytest.approx(
        1e-69 * (0.5 - 2.5e-5), rel=1e-8
    )
    found = sf.frechet_action("exp", A[:2, :2] / 1e4, [], b[:2], entrywise=True, rtol=1e-4)
    assert found == pytest.approx([0.5, 0.5], rel=1e-4)


@pytest.mark.parametrize("t", [1.0, 300.0])
@pytest.mark.parametrize("times", [None, [0.5, 1]])
def test_without_the_option_no_probability_is_negative(t, times):
    A, b = walk(3000, 5.0, 4.0), np.eye(1, 3000, 100)[0]
    assert sf.frechet_action(exp(t), A, [], b, rtol=1e-11, times=times).min() == 0
    assert sf.frechet_action(exp(t), A, [abs(A)], b, times=times).min() == 0
    assert sf.pattern_gradient(exp(t), A, np.ones(3000), b).min() == 0
    assert sf.propagate([A], [[t / 2], [t / 2]], b).min() == 0


def test_signs_that_are_real_stay():
    A = np.array([[0.0, -1.0], [1.0, 0.0]])
    for matrix, b in (A, [0, 1]), (abs(A), [-1, 0]):
        assert sf.frechet_action("exp", matrix, [], b) == pytest.approx(scipy.linalg.expm(matrix) @ b)
    assert sf.frechet_action("exp", abs(A), [-np.eye(2)], [1, 1]) == pytest.approx([-np.e, -np.e])
    assert sf.frechet_action("exp", abs(A), [], [1, 0], times=[-1])[0, 1] == pytest.approx(-np.sinh(1))


def test_what_has_no_such_accuracy_is_refused():
    A, b = walk(5, 1.0, 1.0), np.ones(5)
    for f, matrix, vector, options, cause in [
        ("exp", -A, b, {}, "no negative entry"),
        ("exp", A, -b, {}, "no negative entry"),
        ("exp", A, b, {"times": [-1]}, "no negative entry"),
        ("cos", A, b, {}, "is for exp"),
        (exp(1j), A, b, {}, "is for exp"),
        ("exp", A, b, {"mass": 2 * np.eye(5)}, "no mass"),
        ("exp", A, b, {"solver": "dense"}, "no solver"),
    ]:
        with pytest.raises(sf.InputError, match=cause):
            sf.frechet_action(f, matrix, [], vector, entrywise=True, **options)
    with pytest.raises(sf.InputError, match="is for frechet_action"):
        sf.hessian("exp", A, [A], b, b, entrywise=True)
    with pytest.raises(sf.InputError, match="True or False"):
        sf.frechet_action("exp", A, [], b, entrywise="yes")
