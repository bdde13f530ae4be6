"""Traces and log-determinants, against closed forms on grids and against dense algebra."""

import tracemalloc
from functools import partial

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from grids import Grid
from oracle import exact_derivative, relative_error
from pencils import like, triangles
from scipy.sparse.linalg import aslinearoperator

import sparsefrechet as sf
from sparsefrechet import functions, gallery
from sparsefrechet.api import traces
from sparsefrechet.operators.operator import Operator
from sparsefrechet.problem.options import Options
from sparsefrechet.solvers.multifrontal import fronts
from sparsefrechet.support import memory

GRIDS = {
    "plain": Grid((30, 20)),
    "cube": Grid((7, 8, 9), free=True, jitter=0.125, power=2),
    "complex": Grid((15, 12), turned=True),
    "mass": Grid((25, 20), mass=True),
    "null": Grid((25, 20), free=True),
    "complex, mass and null": Grid((12, 10), free=True, mass=True, turned=True),
}
LOG = functions.resolve("log")


@pytest.mark.parametrize("name", ["log", "exp", "sqrt", "inv"])
@pytest.mark.parametrize("kind", GRIDS)
def test_values_gradients_and_hessians_on_grids(kind, name):
    grid, f = GRIDS[kind], functions.exp(-0.7) if name == "exp" else name
    (A, parts), given = (grid.A, grid.parts), {"solver": "multifrontal", **grid.options}
    diagonal = np.column_stack([np.arange(grid.n)] * 2)
    assert sf.trace(f, A, **grid.options) == pytest.approx(grid.trace(name, [], -0.7), rel=1e-8)
    found = sf.trace(f, A, [parts[1], parts[1], parts[2]], **given)
    assert found == pytest.approx(grid.trace(name, [1, 1, 2], -0.7), rel=1e-8)
    assert relative_error(sf.trace_gradient(f, A, diagonal, **given), grid.diagonal(name, [], -0.7)) < 1e-8
    found = sf.trace_gradient(f, A, diagonal, directions=parts[2:3], **given)
    assert relative_error(found, grid.diagonal(name, [2], -0.7)) < 1e-8
    assert (
        relative_error(sf.trace_hessian(f, A, directions=parts[:2], **given), grid.hessian(name, [0, 1], -0.7)) < 1e-8
    )


@pytest.mark.parametrize("solver", ["auto", "superlu", "multifrontal"])
@pytest.mark.parametrize(
    "f",
    ["log", "exp", "log1p", "lambertw", "cos", functions.phi(2), functions.power(2.5), functions.fermi(2, 0.5)],
    ids=str,
)
def test_any_function_and_direction_against_ball_arithmetic(f, solver):
    rng = np.random.default_rng(0)
    A = sp.csr_array(gallery.tridiag(6) + sp.eye_array(6) + 0.3 * sp.eye_array(6, k=2))
    E, (u, v) = like(A, 1), rng.standard_normal((2, 6))
    given, dense = [E, (u, v), (5, 0)], [E.toarray(), np.outer(u, v), np.eye(6, k=-5)]

    def exact(*chosen):
        return exact_derivative(f, A.toarray(), [dense[i] for i in chosen]).trace()

    assert sf.trace(f, A, solver=solver) == pytest.approx(exact(), rel=1e-8)
    found = sf.trace_gradient(f, A, [(5, 0)], directions=given[:2], solver=solver)
    assert found == pytest.approx([exact(0, 1, 2)], rel=1e-8)
    if solver != "multifrontal":  # a direction of low rank takes solves, and it makes none where A is not definite
        hessian = [[exact(i, j) for i in range(3)] for j in range(3)]
        assert relative_error(sf.trace_hessian(f, A, directions=given, solver=solver), np.array(hessian)) < 1e-8


def test_a_stieltjes_function_and_the_sign():
    A, x = sp.diags_array([-2.0, 1, 3]) + 0.1 * gallery.path_graph(3), np.linalg.eigvalsh(gallery.tridiag(9).toarray())
    assert sf.trace("sign", A) == pytest.approx(1, rel=1e-8)
    f = functions.stieltjes(lambda t: 1, (0, 1))
    assert sf.trace(f, gallery.tridiag(9)) == pytest.approx(np.log1p(1 / x).sum(), rel=1e-8)


def test_the_estrada_index_of_a_network_and_of_an_operator():
    A = gallery.preferential_attachment(500)
    exact = np.exp(np.linalg.eigvalsh(A.toarray())).sum()
    assert [sf.trace("exp", A), sf.trace("exp", A, solver="krylov")] == pytest.approx([exact] * 2, rel=1e-8)
    assert sf.logdet(aslinearoperator(GRIDS["plain"].A)) == pytest.approx(GRIDS["plain"].trace("log"), rel=1e-8)


def test_the_pseudo_determinant_counts_spanning_trees():
    cycle = 2 * np.eye(50) - np.roll(np.eye(50), 1, 0) - np.roll(np.eye(50), -1, 0)
    two, null = sp.block_diag([cycle, 30 * np.eye(30) - 1]), scipy.linalg.block_diag(np.ones((50, 1)), np.ones((30, 1)))
    assert sf.logdet(two, nullspace=null) == pytest.approx(2 * np.log(50) + 29 * np.log(30), rel=1e-12)


def test_directions_of_low_rank_form_no_square_array():
    grid, (u, v) = Grid((70, 70), jitter=1.0), np.random.default_rng(0).standard_normal((2, 4900))
    x, y = sp.linalg.spsolve(grid.A.tocsc(), np.column_stack([u, v])).T
    pairs = np.column_stack(grid.A.nonzero())
    sf.trace_gradient("log", gallery.laplacian(5), [(0, 0)], directions=[(u[:25], v[:25])])
    tracemalloc.start()
    gradient = sf.trace_gradient("log", grid.A, pairs, directions=[(u, v)])
    hessian = sf.trace_hessian("log", grid.A, directions=[(u, v), grid.parts[1]])
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 4900**2 * 8 / 2 and relative_error(gradient, -x[pairs[:, 1]] * y[pairs[:, 0]]) < 1e-8
    assert hessian[0] == pytest.approx([-((v @ x) ** 2), -y @ grid.parts[1] @ x], rel=1e-7)


@pytest.mark.parametrize("grid", [Grid((60, 60)), Grid((20, 20), turned=True, grading=100)], ids=["plain", "graded"])
def test_one_factorisation_gives_the_value_or_the_gradient(grid):
    value, info = traces.logdet_of(LOG, Operator(grid.A), Options())
    assert value == pytest.approx(grid.trace("log"), rel=1e-13) and info.factorizations == 1
    pairs = np.column_stack([np.arange(grid.n)] * 2)
    found, info = traces.gradient_of(LOG, Operator(grid.A), pairs, False, (), Options())
    assert found == pytest.approx(grid.diagonal("log"), rel=1e-10, abs=0) and info.factorizations == 1


@pytest.mark.parametrize("bits", range(22, 44, 3))
def test_a_nearly_singular_matrix_stays_sparse_and_its_estimate_holds(bits):
    grid = Grid((40, 40), free=True, jitter=2.0**-bits)
    found, info = traces.gradient_of(
        LOG, Operator(grid.A), np.column_stack([np.arange(1600)] * 2), False, (), Options()
    )
    assert relative_error(found, grid.diagonal("log")) <= 2 * info.error_estimate < 2.0 ** (bits - 47)
    assert info.factorizations <= 4 and "dense" not in info.timings
    value, info = traces.logdet_of(LOG, Operator(grid.A), Options())
    assert abs(value / grid.trace("log") - 1) <= 2 * info.error_estimate


def test_a_value_of_zero_needs_an_atol_unless_it_is_exact():
    assert sf.logdet(sp.eye_array(50)) == 0
    with pytest.warns(sf.AccuracyWarning, match="rounding"):
        sf.logdet([[2, 1], [1, 1]])
    assert abs(sf.logdet([[2, 1], [1, 1]], atol=1e-12)) < 1e-12


def test_symmetry_that_assembly_has_rounded_away():
    K, M = triangles(9)
    A = sp.lil_array(K + M)
    A[0, 5], A[5, 0] = 1e-17, -2e-17
    assert sf.logdet(A) == pytest.approx(np.linalg.slogdet(A.toarray())[1], rel=1e-10)


@pytest.mark.parametrize(
    ("A", "cause"),
    [
        (-gallery.laplacian(4), "not positive definite"),
        (gallery.laplacian(40) - 0.1 * sp.eye_array(1600), "not positive definite"),
        (Grid((30, 31), free=True).A / 3, "nullspace="),
        (Grid((5, 6), free=True, turned=True).A / 7, "nullspace="),
        (np.zeros((3, 3)), "not positive definite"),
        ([[0, 1], [1, 0]], "not positive definite"),
        (sp.triu(gallery.laplacian(4)), "both triangles"),
    ],
)
def test_what_is_not_definite_is_refused(A, cause):
    with pytest.raises(sf.InputError, match=cause):
        sf.logdet(A)


def test_a_factor_that_cannot_fit_is_refused_before_the_work(monkeypatch):
    A = gallery.laplacian(60, 3)
    monkeypatch.setattr(memory, "available_bytes", lambda: 2**28)
    monkeypatch.setattr(fronts, "factorize", partial(pytest.fail, "the work was started"))
    with pytest.raises(sf.TooLargeError, match="factorisation of A needs"):
        sf.logdet(A)


def test_zeros_and_mistakes():
    A, zero = gallery.tridiag(5), sp.csr_array((5, 5))
    assert sf.trace("exp", A, [A, zero]) == 0 == sf.trace(functions.power(1), A, [A, A])
    assert sf.trace_hessian("log", A, directions=[zero, A]) == pytest.approx(np.diag([0, -5]))
    for given, cause in [
        ({}, "either pairs"),
        ({"pairs": [(0, 0)], "directions": [A]}, "either"),
        ({"directions": []}, "empty"),
    ]:
        with pytest.raises(sf.InputError, match=cause):
            sf.trace_hessian("log", A, **given)
