"""The short exponential: right where it answers, and silent where it cannot vouch."""

from bisect import bisect_left

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from oracle import exact_derivative, relative_error

import sparsefrechet as sf
from sparsefrechet.api.fitting import gradient_on_pattern
from sparsefrechet.kernels import short
from sparsefrechet.kernels.stack import Family
from sparsefrechet.methods.stacks import series
from sparsefrechet.methods.stacks.batch import Links, Matrices
from sparsefrechet.operators.operator import Operator
from sparsefrechet.problem.options import Options


def is_short(info):
    return "short series" in info.solver_reason


@pytest.mark.parametrize("seed", range(60))
def test_random_problems_are_within_the_estimate(seed):
    rng = np.random.default_rng(seed)
    n, order, rtol = rng.integers(1, 9), seed % 3, 10.0 ** -rng.integers(4, 11)

    def drawn(*shape):
        return rng.standard_normal(shape) + (1j * rng.standard_normal(shape) if rng.random() < 0.3 else 0)

    A = drawn(n, n) * (rng.random((n, n)) < 0.6) + np.eye(n) * rng.choice([1e-3, -20, 5j])
    A, t = rng.choice([1, 0]) * A + A.conj().T, [0.01, 1, -1.5, 2j, 0.5 - 0.5j][seed % 5]
    directions, B = [drawn(n, n) * 10.0 ** rng.integers(-20, 20)] * order, drawn(n, 2)
    prepared = sf.prepare(sf.functions.exp(t), sp.csr_array(A) if seed % 2 else A, rtol=rtol)
    error = relative_error(prepared.action(directions, B), exact_derivative(sf.functions.exp(t), A, directions) @ B)
    assert error <= (prepared.info.error_estimate if is_short(prepared.info) else rtol)
    assert is_short(prepared.info) or rtol < 1e-6 or order or t != 0.01


@pytest.mark.parametrize("t", [3.0, -40j, 400.0])
def test_a_chain_takes_one_call(t):
    A, b = -sf.gallery.tridiag(60), np.arange(60.0)
    prepared = sf.prepare(sf.functions.exp(t), A)
    assert relative_error(prepared.action([], b), scipy.linalg.expm(t * A.toarray()) @ b) < 1e-8
    assert is_short(prepared.info) and prepared.info.converged


def test_a_result_far_below_its_start_goes_to_the_planner():
    A, b = np.diag([0.0, -40.0]), np.array([0.0, 1.0])
    prepared = sf.prepare("exp", A)
    assert prepared.action([], b)[1] == pytest.approx(np.exp(-40), rel=1e-8) and not is_short(prepared.info)


def runner_for(operator, values, most_terms):
    matrices = Matrices(Family.of(operator.pattern), values, Links.none())
    return series.Runner(matrices, np.dtype(complex), 1, most_terms, 2)


@pytest.mark.parametrize("seed", range(12))
def test_the_screening_declines_just_what_the_kernel_finds_too_long(seed):
    rng, n = np.random.default_rng(seed), 12
    A = sp.csr_array(rng.standard_normal((n, n)) * (rng.random((n, n)) < 0.3) + np.eye(n) * rng.choice([0, 100]))
    operator, rate = Operator(A + seed % 2 * A.T), [1, 1j, 1 - 2j][seed % 3] * 10 ** rng.uniform(-2, 2) + 0j

    def declines(most):
        x = np.ones((1, 1, n), complex)
        found = runner_for(operator, operator.values[None], most).exponentials(
            np.zeros(1, int), np.array([rate]), x, 0.0
        )
        return not found[0, short.TERMS]

    least = bisect_left(range(10**6), True, key=lambda most: not declines(most))
    assert not short.is_too_long(operator.pattern, operator.values, rate, False, least)
    assert short.is_too_long(operator.pattern, operator.values, rate, False, least // 5)


def test_each_member_of_a_stack_has_its_own_values_time_and_verdict():
    operator, rng = Operator(sf.gallery.lesp(7)), np.random.default_rng(0)
    values, times = operator.values * rng.uniform(0.5, 1, (4, operator.nnz)), np.array([0.1, 2.0, 1e9, 0.5])
    values[3, 2], x = np.nan, np.ones((4, 1, 7), complex)
    errors = runner_for(operator, values, 1000).exponentials(np.arange(4), times + 0j, x, 1e-10)[:, short.ERROR]
    for member in (0, 1):
        exact = scipy.linalg.expm(times[member] * operator.pattern.csr(values[member]).toarray()).sum(axis=1)
        assert np.linalg.norm(x[member, 0] - exact) <= errors[member] < 1e-9
    assert np.isinf(errors[2:]).all()


@pytest.mark.parametrize("seed", range(40))
def test_a_gradient_is_within_its_bound(seed):
    """Generators take a disc, the others an ellipse in one step or in several."""
    rng, n, order = np.random.default_rng(seed), 6, seed % 2
    W = rng.random((n, n)) * (rng.random((n, n)) < 0.6) * 10 ** rng.uniform(-1, 1.5) + np.eye(n, k=1)
    generator = W - np.diag(W.sum(axis=0))
    A, t = [(generator, 1), (generator.T, 1), (W + W.T, 1j), (W - 2 * W.T, 0.3), (W + 1j * W.T, -0.05)][seed // 2 % 5]
    (u, b), directions = rng.standard_normal((2, n, 2)), [rng.standard_normal((n, n))] * order
    pattern, f = sp.csr_array(np.ones((n, n))), sf.functions.exp(t)
    G, info = gradient_on_pattern(f, Operator(A), u, b, directions, pattern, None, Options(rtol=1e-6))
    exact = exact_derivative(f, A, [*directions, b @ u.T]).T.conj()
    assert is_short(info) and relative_error(G.toarray(), exact) <= info.error_estimate <= 1e-6
