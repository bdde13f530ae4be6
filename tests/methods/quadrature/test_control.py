"""The promise: a right answer, or a warning."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from block_matrix import exp_action
from oracle import relative_error
from references import error, probes

import sparsefrechet as sf
from sparsefrechet import functions, gallery

SKEW = gallery.tridiag(14, lower=-5.0, diagonal=0.0, upper=5.0)
SCALES = 10.0 ** np.array([0, 6, -6, 9, -3, 2])
HARD = {
    "order 8 with an eigenvalue at zero": ("exp", gallery.birth_death(5), [(0, 1), (1, 1)] * 4),
    "eigenvalues far up the imaginary axis": ("exp", SKEW, [(3, 5), (4, 4)]),
    "spectrum far to the right": ("exp", SKEW + 600 * sp.eye_array(14), [(3, 5)]),
    "spectrum far to the left": ("exp", SKEW - 600 * sp.eye_array(14), [(3, 5)]),
    "directions far apart for a power": (functions.power(-1.5), gallery.tridiag(30, diagonal=9.0), [(0, 1), (28, 29)]),
    "badly scaled": ("log", SCALES[:, None] * (np.ones((6, 6)) + np.diag(np.arange(1.0, 7))) / SCALES, [(1, 2)]),
    "graded": ("invsqrt", np.diag([1e-20, 1.0, 3.0]) + np.diag([1e-11, 0.5], 1) + np.diag([1e-11, 0.5], -1), [(1, 2)]),
    "near the cut": ("log", np.array([[-1, 1e-3], [-1e-3, -1]]), [(0, 1)]),
    "indefinite": (functions.power(-2), gallery.tridiag(10, diagonal=0.5), [(0, 1), (3, 3)]),
    "tiny": ("invsqrt", 1e-60 * gallery.tridiag(6), [(0, 1), (3, 3), (2, 1)]),
}


@pytest.mark.parametrize("solver", ["auto", "banded"])
@pytest.mark.parametrize("name", HARD)
def test_cases_where_fixed_rules_fail(name, solver):
    assert error(sf.frechet(*HARD[name], solver=solver), *HARD[name]) <= 1e-8


@pytest.mark.parametrize("solver", ["auto", "banded"])
@pytest.mark.parametrize("n", [38, 90])
def test_directions_far_apart(n, solver):
    A, pairs = gallery.path_graph(n), [(0, 1), (n - 2, n - 1)]
    L = sf.frechet("exp", A, pairs, solver=solver)
    assert relative_error(L.toarray(), exp_action(A, pairs, np.eye(n))) <= 1e-8


def test_graded_exponential_is_summed_by_its_series():
    A, pairs = gallery.lesp(120), [(70, 75), (80, 72), (77, 77)]
    L = sf.frechet("exp", A, pairs)
    assert (L.info.method, L.info.rule, L.info.solver) == ("polynomial", "taylor", "none")
    assert L.info.attempts[0][0].startswith("quadrature") and L.info.products > 0
    assert relative_error(L @ probes(120), exp_action(A, pairs, probes(120))) <= 1e-8
    product = sf.frechet_action("exp", A, pairs, probes(120))
    assert relative_error(product, exp_action(A, pairs, probes(120))) <= 1e-8


@pytest.mark.parametrize("solver", ["auto", "superlu"])
def test_eigenvalue_that_the_directions_cannot_reach_does_not_matter(solver):
    block, pairs = -300 * gallery.tridiag(50), [(3, 4), (5, 5)]
    A = sp.block_diag([block, [[900.0]]], format="csr")
    L = sf.frechet("exp", A, pairs, solver=solver)
    assert relative_error(L.toarray()[:50, :50], sf.frechet("exp", block, pairs, rtol=1e-11).toarray()) <= 1e-8


def test_ill_conditioning_is_flagged_soon_with_a_fair_estimate():
    A, pairs = scipy.linalg.hilbert(10), [(2, 3), (4, 1)]
    with pytest.warns(sf.AccuracyWarning, match="rounding") as caught:
        L = sf.frechet("invsqrt", A, pairs)
    assert caught[0].filename == __file__
    assert L.info.converged is False and len(L.info.history) <= 6
    assert 0.1 < L.info.error_estimate / error(L, "invsqrt", A, pairs) < 1e3


def test_tolerance_below_rounding_returns_the_best_answer():
    with pytest.warns(sf.AccuracyWarning):
        L = sf.frechet("exp", SKEW, [(3, 5)], rtol=1e-17)
    assert error(L, "exp", SKEW, [(3, 5)]) <= 1e-13


def test_named_rule_that_misses_eigenvalues_is_flagged():
    A = scipy.linalg.block_diag([[0.0, 500], [-500, 0]], [[0.0]]) + 0.01
    with pytest.warns(sf.AccuracyWarning):
        sf.frechet("exp", A, [(2, 2)], rule="parabola")


@pytest.mark.parametrize("solver", ["auto", "superlu", "krylov"])
@pytest.mark.parametrize(
    ("f", "A", "directions"),
    [
        ("exp", sp.block_diag([gallery.lesp(4)] * 2), [(0, 1), (5, 6)]),
        ("log", gallery.tridiag(6, lower=0.0, diagonal=1.0, upper=3.0), [(0, 4), (1, 5)]),
        ("sqrt", np.eye(3), [np.zeros((3, 3))]),
        (functions.power(2), gallery.lesp(5), [(0, 1)] * 3),
    ],
)
def test_zero_by_structure_is_exact_and_quiet(f, A, directions, solver):
    L = sf.frechet(f, A, directions, solver=solver)
    assert L.info.converged and L.rank == 0 and not L.toarray().any()


def test_polynomial_too_short_to_link_the_directions_is_zero():
    assert sf.frechet(functions.power(3), gallery.lesp(12), [(0, 1), (9, 10)]).norm() == 0


def test_underflow_warns_unless_atol_covers_it():
    A = gallery.tridiag(5) - 900 * sp.eye_array(5)
    with pytest.warns(sf.AccuracyWarning, match="range of double"):
        sf.frechet("exp", A, [(1, 1)])
    assert sf.frechet("exp", A, [(1, 1)], atol=1e-300).info.converged


def test_overflow_says_how_to_shift():
    with pytest.raises(sf.SpectrumError, match=r"overflow.*A - s I with s = 90\d"):
        sf.frechet("exp", gallery.tridiag(5) + 900 * sp.eye_array(5), [(1, 1)])


def test_fixed_nodes_turn_the_error_control_off():
    info = sf.frechet("exp", gallery.lesp(9), [(1, 2)], nodes=6, solver="banded").info
    assert (info.converged, info.error_estimate, info.nodes) == (None, None, 6)
    assert info.factorizations == 3  # one of each conjugate pair
