"""Rounding that a plain rerun would repeat must still be seen."""

from fractions import Fraction

import numpy as np
import pytest
import scipy.sparse as sp
from promise import assert_right_or_flagged

import sparsefrechet as sf
from sparsefrechet.support import rounding
from sparsefrechet.support.arrays import EPS


def test_the_noises_of_the_reruns_cancel_and_each_has_its_amplitude():
    draws = np.array([rounding.Noise(rerun, 1e-3).of(np.ones(20_000)) for rerun in range(rounding.RERUNS)])
    assert np.abs(draws.sum(axis=0)).max() < 1e-16
    assert draws.std(axis=1) == pytest.approx(1e-3, rel=0.03)


def test_a_bias_of_the_first_run_is_seen_beside_a_far_larger_response():
    ones, bias = np.ones(1000), 10 * EPS
    first, second = rounding.estimates(lambda noise: noise.of(ones) - bias * ones)
    assert bias < second / 1000**0.5 < 4 * bias < first / 1000**0.5


def test_a_sum_that_cancels_is_never_taken_for_exact():
    terms = np.array([1.0, -1.0, 2.0**-30])
    assert EPS / 30 < rounding.measured(lambda noise: np.array([noise.on(terms).sum() - terms.sum()])) < 10 * EPS


@pytest.mark.parametrize("nugget", [2322 * 2.0**-50, 977 * 2.0**-45, 1.3e-10, 2.0**-20])
def test_marginal_variances_of_a_random_walk_with_a_nugget(nugget, only):
    only("quadrature")
    n, i = 3000, np.arange(3000)
    diagonal = np.r_[1, np.full(n - 2, 2.0), 1] + ((2 + nugget) - 2)
    Q = sp.diags_array([-np.ones(n - 1), diagonal, -np.ones(n - 1)], offsets=[-1, 0, 1], format="csr")
    decay = 2 * np.arcsinh((diagonal[1] - 2) ** 0.5 / 2)
    exact = np.cosh(decay * (i + 0.5)) * np.cosh(decay * (n - i - 0.5)) / (np.sinh(decay) * np.sinh(n * decay))
    call = lambda: sf.trace_gradient("log", Q, np.c_[i, i])  # noqa: E731
    assert not assert_right_or_flagged(call, exact) or nugget < 1e-7


@pytest.mark.parametrize("solver", ["dense", "superlu", "banded"])
def test_a_solve_whose_residual_rounds_to_zero(solver):
    for seed in range(12):
        rng = np.random.default_rng(seed)
        a, b = rng.uniform(1, 2, 2)
        A, x = np.array([[a, b], [b, b * b / a + 1e-11]]), rng.standard_normal(2)
        (p, q), (r, s), (u, v) = (map(Fraction, row) for row in (*A, x))
        exact = np.array([float(each / (p * s - q * r)) for each in (s * u - q * v, p * v - r * u)])
        assert assert_right_or_flagged(lambda: sf.frechet_action("inv", A, [], x, solver=solver), exact)  # noqa: B023


@pytest.mark.parametrize("question", ["action", "jacobian"])
@pytest.mark.parametrize("n", [40, 3000])
def test_a_short_time_from_near_equilibrium(question, n):
    steps = sp.diags_array([-1.0, 1], offsets=[0, 1], shape=(n - 1, n))
    weights = np.random.default_rng(1).random(n - 1)
    A, E = (-(steps.T @ sp.diags_array(each) @ steps).tocsr() for each in (np.ones(n - 1), weights))
    b, t = 273 + 1e-9 * np.cos(np.arange(n)), 1e-7

    def exactly(M):
        products = [Fraction(entry) * Fraction(b[column]) for entry, column in zip(M.data, M.indices, strict=True)]
        return np.array([float(sum(products[M.indptr[i] : M.indptr[i + 1]])) for i in range(n)])

    exact = t * exactly(E) + t * t / 2 * (A @ exactly(E) + E @ exactly(A))
    entry_point = sf.frechet_action if question == "action" else sf.jacobian
    assert_right_or_flagged(lambda: entry_point(sf.functions.exp(t), A, [E], b).ravel(), exact)
