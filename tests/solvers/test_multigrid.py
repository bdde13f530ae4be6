import numpy as np
import pytest
import scipy.sparse as sp
from oracle import relative_error
from references import hermitian_first_derivative, probes
from scipy.sparse.linalg import spsolve

import sparsefrechet as sf
from benchmarks.timing import cases
from sparsefrechet import gallery
from sparsefrechet.operators.operator import Operator
from sparsefrechet.solvers import arnoldi, cholmod, costs, rslab
from sparsefrechet.solvers.amg import hierarchy, iterations, kernels
from sparsefrechet.solvers.factors import converges, factorize


@pytest.fixture
def steps(monkeypatch):
    """Count the steps of the iterations."""
    counted, product = [], hierarchy.Cycle.product
    monkeypatch.setattr(hierarchy.Cycle, "product", lambda *given: counted.append(1) or product(*given))
    return counted


@pytest.mark.parametrize("z", [0.0, -0.05, 0.02j])
@pytest.mark.parametrize(("dim", "sides"), [(2, (40, 160)), (3, (12, 30))])
def test_iteration_counts_do_not_grow_with_the_mesh(steps, dim, sides, z):
    counts = []
    for side in sides:
        A = gallery.rough_diffusion(side, dim=dim, contrast=1e4)
        b = probes(A.shape[0])
        steps.clear()
        x, left = factorize(Operator(A), "amg", z).solve_inexactly(b, False, 1e-6 * np.linalg.norm(b, axis=0))
        assert np.allclose(left, np.linalg.norm(b - z * x + A @ x, axis=0), rtol=1e-4)
        assert (left <= 1e-6 * np.linalg.norm(b, axis=0)).all()
        counts.append(len(steps))
    assert counts[1] <= min(counts[0] + 5, 20)


TWIST = sp.diags_array(np.exp(1j * np.arange(900.0)))
LINE = gallery.tridiag(30)
KINDS = {
    "magnetic": TWIST @ gallery.laplacian(30) @ TWIST.conj(),
    "complex symmetric": (1 + 0.3j) * gallery.laplacian(30),
    "convection": gallery.convection_diffusion(30),
    "mixed signs": sp.kron(LINE, 6 * sp.eye_array(30) - LINE) + 9 * sp.kron(6 * sp.eye_array(30) - LINE, LINE),
    "huge": 1e150 * gallery.laplacian(30),
}


@pytest.mark.parametrize("transpose", [False, True])
@pytest.mark.parametrize("shift", [-1e-3, -1e-3 + 1e-3j])
@pytest.mark.parametrize("kind", KINDS)
def test_blocks_of_any_width_need_no_slower_iteration(monkeypatch, kind, shift, transpose):
    monkeypatch.setattr(iterations, "preconditioned", lambda *_: pytest.fail("GMRES was needed"))
    A = sp.csr_array(KINDS[kind])
    A, b = A * np.sign(A.diagonal().real.mean()), probes(900, 11)
    z = shift * abs(A).max()
    shifted = sp.csc_array(z * sp.eye_array(900) - (A.T if transpose else A))
    b[:, 3] = 0
    found = factorize(Operator(A), "amg", z).solve(b, transpose)
    assert relative_error(found * abs(z), spsolve(shifted, b) * abs(z)) <= 1e-11


def test_one_hierarchy_serves_all_shifts_and_a_large_one_needs_no_coarse_level(monkeypatch):
    coarsened, prolongation = [], hierarchy._prolongation
    monkeypatch.setattr(
        hierarchy, "_prolongation", lambda B, *rest: coarsened.append(B.shape) or prolongation(B, *rest)
    )
    operator = Operator(gallery.laplacian(40))
    factorize(operator, "amg", -10.0).solve(probes(1600))
    assert not coarsened
    for z in (0.0, -1e-3, 0.1j):
        factorize(operator, "amg", z).solve(probes(1600))
    assert len(coarsened) == len(set(coarsened)) > 1


@pytest.mark.parametrize(("share", "definite"), [(0.0, True), (0.9, True), (1.01, False), (3.0, False)])
def test_only_a_definite_shift_is_called_definite(share, definite):
    A = gallery.rough_diffusion(30)
    assert converges(Operator(A), "amg", share * np.linalg.eigvalsh(A.toarray())[0]) == definite


def test_later_solves_are_looser(monkeypatch, steps):
    A = gallery.rough_diffusion(30, contrast=1e4)
    exact = hermitian_first_derivative(lambda x: x**-0.5, lambda x: -0.5 * x**-1.5, A, 400, 431)
    counts = []
    for share in (arnoldi.INEXACT_SHARE, 1e-20):
        monkeypatch.setattr(arnoldi, "INEXACT_SHARE", share)
        steps.clear()
        assert relative_error(sf.frechet("invsqrt", A, [(400, 431)], solver="amg").toarray(), exact) <= 1e-8
        counts.append(len(steps))
    assert counts[0] < 0.7 * counts[1]


@pytest.mark.parametrize("order", [1, 3])
def test_solves_that_are_too_loose_show_in_the_estimate(monkeypatch, order):
    monkeypatch.setattr(arnoldi.Arnoldi, "_allowed_residual", lambda *_: 1e-4)
    case = cases.Case("laplacian", 30, order, function="invsqrt", directions="vectors")
    L = sf.frechet("invsqrt", *case.build(), solver="amg")
    assert L.info.attempts and relative_error(L @ cases.probes(900), cases.expected(case)) <= 1e-8


@pytest.fixture
def no_quick_factorization(monkeypatch):
    monkeypatch.setattr(cholmod, "_module", lambda: None)
    monkeypatch.setattr(rslab, "available", lambda: False)
    monkeypatch.setattr(costs, "MULTIGRID_FROM_ROWS", 0)
    monkeypatch.setattr(costs, "_directs", lambda *_: [costs.BackendCost("superlu", 0.1, 1e-3, "slow")])
    monkeypatch.setattr(costs, "chebyshev_seconds", lambda *_: np.inf)
    monkeypatch.setattr(costs, "polynomial_steps", lambda *_: 1e6)


@pytest.mark.parametrize(("trial", "used"), [(iterations.TRIAL_ITERATIONS, "amg"), (1, "superlu")])
def test_auto_takes_multigrid_only_if_it_is_seen_to_converge(no_quick_factorization, monkeypatch, trial, used):
    monkeypatch.setattr(iterations, "TRIAL_ITERATIONS", trial)
    case = cases.Case("laplacian", 50, 2, function="invsqrt", directions="vectors")
    L = sf.frechet("invsqrt", *case.build())
    assert used in L.info.solver_reason and relative_error(L @ cases.probes(2500), cases.expected(case)) <= 1e-8


def test_an_indefinite_matrix_is_still_refused(no_quick_factorization):
    A = gallery.laplacian(100)
    with pytest.raises(sf.SpectrumError, match="cut"):
        sf.frechet("invsqrt", A - 0.002 * sp.eye_array(10**4), [(7, 7)])


@pytest.mark.parametrize("transpose", [False, True])
@pytest.mark.parametrize("kind", ["convection", "huge"])
def test_rows_split_among_threads_give_the_same_solution_for_any_number(monkeypatch, steps, kind, transpose):
    monkeypatch.setattr(kernels, "PART_ROWS", 100)
    monkeypatch.setattr(kernels, "THREADED_BYTES", 0)
    A = sp.csr_array(KINDS[kind]) / KINDS[kind].diagonal().mean()
    matrix, b, found = Operator(A), probes(900), []
    for matrix.work.threads in (1, 3):
        found.append(factorize(matrix, "amg", 0.0).solve(b, transpose))
    assert np.array_equal(*found) and len(steps) < 200
    assert relative_error(found[0], spsolve(sp.csc_array(-A.T if transpose else -A), b)) <= 1e-11
