import numpy as np
import pytest
import scipy.sparse as sp
from large_references import by_eigh, chain, rough
from oracle import relative_error

import sparsefrechet as sf
from sparsefrechet import functions, gallery
from sparsefrechet.solvers import banded, cholmod, superlu
from sparsefrechet.spectrum import lanczos


def covariance(seed, n=620):
    data = np.random.default_rng(seed).standard_normal((90, n))
    return data.T @ data / 90 + 0.5 * np.eye(n)


@pytest.mark.parametrize("seed", [0, 1, 42])
def test_data_from_a_common_seed(seed):
    found = sf.cond("sqrt", covariance(seed))
    assert found.kind == "exact" and found.value == pytest.approx(0.5**0.5, rel=1e-8)


def test_bounds_that_contradict_each_other_are_a_failure(monkeypatch):
    # The start vector misses the smallest eigenvalue, which the diagonal then reveals.
    A = sp.block_diag([chain(-1.0, np.full(698, 5.0), -1.0), [[1.5, 1], [1, 2.5]]], format="csr")
    start = np.append(rough(698), [0, 0])
    monkeypatch.setattr(lanczos, "ranges", lambda apply, n, most: lanczos.ranges_from(apply, start, 1e-15, most))
    with pytest.warns(sf.AccuracyWarning):
        assert sf.cond("log", A).kind == "estimate"


def test_results_repeat_exactly():
    first, second = (sf.frechet("log", covariance(3), [(1, 2)]).toarray() for _ in range(2))
    assert np.array_equal(first, second)


@pytest.mark.parametrize(
    ("degree", "diagonal", "pair"), [(5, 2.0, (30, 90)), (3, 0.0, (30, 31)), (4, 0.0, (30, 32)), (2, 1.0, (3, 5))]
)
def test_structural_zero_of_a_polynomial_in_the_trace(degree, diagonal, pair):
    A = chain(1.0, np.full(600, diagonal), 0.5)
    assert not sf.trace_gradient(functions.power(degree), A, [pair]).any()


def test_polynomial_trace_hessian_is_zero_only_where_no_cycle_closes():
    A = chain(1.0, np.full(600, 2.0), 0.5)
    assert not sf.trace_hessian(functions.power(4), A, [(30, 90), (91, 36)]).any()
    found = sf.trace_hessian(functions.power(4), A, [(30, 90), (91, 31)])
    np.testing.assert_allclose(found, [[0, 4 * 0.5], [4 * 0.5, 0]], atol=1e-8)


@pytest.mark.parametrize("error", [sf.SolverError, sf.TooLargeError, MemoryError])
@pytest.mark.parametrize("n", [300, 1500])
def test_auto_goes_on_when_a_back_end_fails(monkeypatch, error, n):
    def broken(*arguments):
        raise error("broken")

    for module in (banded, cholmod):
        monkeypatch.setattr(module, "analyze", broken)
    A, b = gallery.tridiag(n), rough(n)
    assert relative_error(sf.frechet_action("invsqrt", A, [], b), by_eigh(lambda x: x**-0.5, A, b)) <= 1e-8
    with pytest.raises(sf.SparseFrechetError, match="broken.*solver='auto'"):
        sf.frechet_action("invsqrt", A, [], b, solver="banded")


def test_when_every_back_end_fails_auto_is_not_the_advice(monkeypatch):
    def broken(*arguments):
        raise sf.SolverError("broken")

    for module in ("banded", "dense", "amg"):
        monkeypatch.setattr(f"sparsefrechet.solvers.{module}.analyze", broken)
    monkeypatch.setattr(superlu, "analyze", broken)
    with pytest.raises(sf.SolverError, match="broken") as caught:
        sf.frechet("log", gallery.tridiag(50), [(1, 2), (2, 3)])
    assert "auto" not in str(caught.value)
