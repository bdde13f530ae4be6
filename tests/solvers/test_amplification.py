"""Matrices far from normal, whose solutions fade and then grow again, and directions that nearly cancel."""

import numpy as np
import pytest
import scipy.sparse as sp
from block_matrix import exp_action
from large_references import assert_right_or_flagged, by_binomial_series, chain, spike
from oracle import relative_error
from scipy.sparse.linalg import aslinearoperator

import sparsefrechet as sf
from sparsefrechet.functions import power


def reactor(n, start, length, rate):
    """Flow to the right, with decay everywhere but on one stretch."""
    reaction = np.where((np.arange(n) >= start) & (np.arange(n) < start + length), -rate, rate)
    return chain(-1.3, 1.4 + reaction, -0.1)


@pytest.mark.parametrize("p", [-0.5, -0.2])
@pytest.mark.parametrize(("n", "start", "length"), [(900, 120, 110), (6000, 200, 170)])
def test_growth_after_decay_is_found(n, start, length, p):
    A, b = reactor(n, start, length, 0.28), spike(n, 0)
    exact = by_binomial_series(p, A, b, 2.0, 6000)
    assert np.linalg.norm(exact[start:]) > 1e-4 * np.linalg.norm(exact)
    assert relative_error(sf.frechet_action(power(p), A, [], b), exact) <= 1e-8


@pytest.mark.parametrize("solver", ["krylov", "amg"])
def test_iterations_that_cannot_see_the_growth_do_not_vouch(solver):
    A, b = reactor(800, 260, 240, 0.28), spike(800, 0)
    try:
        assert_right_or_flagged(
            lambda: sf.frechet_action("invsqrt", A, [], b, solver=solver), by_binomial_series(-0.5, A, b, 2.0, 6000)
        )
    except sf.SolverError as error:
        assert "solver='auto'" in str(error)


def test_a_ritz_value_on_the_cut_does_not_refuse_an_operator():
    """The eigenvalues are above 0.29, but -0.004 is one to working precision."""
    rows = np.arange(512)
    A, b = chain(-1.1, np.where((rows >= 150) & (rows < 260), 1.1 - 0.21, 1.1 + 0.37), -0.08), spike(512, 0)
    found = sf.frechet_action("invsqrt", aslinearoperator(A), [], b)
    assert relative_error(found, by_binomial_series(-0.5, A, b, 2.0, 6000)) <= 1e-8


def sine(n, mode):
    return np.sin(mode * np.pi * np.arange(1, n + 1) / (n + 1))


@pytest.mark.parametrize("solver", ["auto", "krylov", "banded"])
@pytest.mark.parametrize("wrap", [sp.csr_array, aslinearoperator])
@pytest.mark.parametrize("overlap", [1e-4, 1e-11, 1e-13])
def test_nearly_orthogonal_directions_get_no_false_digits(overlap, wrap, solver):
    if wrap is aslinearoperator and solver == "banded":
        solver = "krylov"
    # The matrix and the even vector are symmetric about the middle, so only the even part of the other one counts.
    n = 701
    A, even, odd = chain(1.0, np.full(n, -2.0), 1.0), np.round(sine(n, 1) * 2**20), np.round(sine(n, 2) * 2**20)
    part = 2.0 ** np.round(np.log2(overlap * 2**20)) * spike(n, 350)
    u, w = spike(n, 10), spike(n, 690)
    outer = lambda x, y: sp.csr_array(x[:, None]) @ sp.csr_array(y[None])  # noqa: E731
    exact = exp_action(A, [outer(u, even), outer(part, w)], w[:, None])[:, 0]
    call = lambda: sf.frechet("exp", wrap(A), [(u, even), (odd + part, w)], solver=solver) @ w  # noqa: E731
    assert_right_or_flagged(call, exact, 3e-8)


def test_entry_that_interference_nearly_cancels_gets_no_false_digits():
    # Two ways of opposite sign lead from row 0 to row 3; only their difference in strength gets through.
    n, excess = 900, 2.0**-40
    A = chain(0.3, np.zeros(n), 0.3).tolil()
    A[:4, :4] = 0.3 * np.array([[0, 1, 1, 0], [1, 0, 0, 1], [1, 0, 0, -1], [0, 1, -1, 0]])
    A[1, 3] = A[3, 1] = 0.3 + excess
    change = sp.csr_array(([A[1, 3] - 0.3] * 2, ([1, 3], [3, 1])), shape=(n, n))
    exact = exp_action(A.tocsr() - change, [change], spike(n, 0)[:, None])[3]
    assert_right_or_flagged(lambda: sf.trace_gradient("exp", A, [(0, 3)], solver="krylov"), exact)
