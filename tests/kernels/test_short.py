"""The short exponential: right where it answers, and silent where it cannot vouch."""

from bisect import bisect_left

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from oracle import exact_derivative, relative_error

import sparsefrechet as sf
from sparsefrechet.kernels import short
from sparsefrechet.operators.operator import Operator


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


@pytest.mark.parametrize("seed", range(12))
def test_the_screening_declines_just_what_the_kernel_finds_too_long(seed):
    rng, n = np.random.default_rng(seed), 12
    A = sp.csr_array(rng.standard_normal((n, n)) * (rng.random((n, n)) < 0.3) + np.eye(n) * rng.choice([0, 100]))
    operator, rate = Operator(A + seed % 2 * A.T), [1, 1j, 1 - 2j][seed % 3] * 10 ** rng.uniform(-2, 2) + 0j
    tables, found, runs = short.tables(operator.pattern), np.empty((1, 3)), seed // 6
    links = np.zeros((runs, 4), np.int64), np.zeros(0, np.uint32), np.zeros(0, np.uint32), np.zeros((1, 0), complex), 1
    room = *np.empty((2, 1, n), complex), *np.empty((2, short.MAX_TERMS)), np.empty(tables[0][-1].shape)

    def declines(most):
        stack = operator.values[None], np.array([rate]), np.full((1, 1, n), n**-0.5 + 0j), found
        short.exponentials(tables, stack, links, 1j, (1e-10, most), room)
        return not found[0, 2]

    least = bisect_left(range(10**6), True, key=lambda most: not declines(most))
    assert not short.is_too_long(operator.pattern, operator.values, rate, bool(runs), least)
    assert short.is_too_long(operator.pattern, operator.values, rate, bool(runs), int(0.9 * least))


def test_each_member_of_a_stack_has_its_own_values_time_and_verdict():
    operator, rng = Operator(sf.gallery.lesp(7)), np.random.default_rng(0)
    values, times = operator.values * rng.uniform(0.5, 1, (4, operator.nnz)), np.array([0.1, 2.0, 1e9, 0.5])
    values[3, 2] = np.nan
    x, found, tables = np.full((4, 1, 7), 7**-0.5), np.empty((4, 3)), short.tables(operator.pattern)
    links = np.zeros((0, 4), np.int64), np.zeros(0, np.uint32), np.zeros(0, np.uint32), np.zeros((4, 0)), 1
    room = *np.empty((2, 1, 7)), *np.empty((2, short.MAX_TERMS)), np.empty(tables[0][-1].shape)
    short.exponentials(tables, (values, times, x, found), links, 0.0, (1e-10, 1000), room)
    for member in (0, 1):
        exact = scipy.linalg.expm(times[member] * operator.pattern.csr(values[member]).toarray()).sum(axis=1) / 7**0.5
        assert np.linalg.norm(x[member, 0] - exact / np.exp(found[member, 0])) <= found[member, 1] < 1e-9
    assert np.isinf(found[2:, 1]).all()
