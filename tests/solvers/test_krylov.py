import tracemalloc
from functools import partial

import numpy as np
import pytest
import scipy.sparse as sp
from block_matrix import exp_action
from oracle import relative_error
from references import error, probes
from scipy.sparse.linalg import aslinearoperator, splu
from threadpoolctl import threadpool_info

import sparsefrechet as sf
from sparsefrechet import gallery, spectrum
from sparsefrechet.operators.operator import Operator
from sparsefrechet.solvers.arnoldi import Arnoldi, Space
from sparsefrechet.solvers.chebyshev import Chebyshev
from sparsefrechet.solvers.contract import Request, RightHandSides
from sparsefrechet.solvers.factors import factorize
from sparsefrechet.solvers.per_node import PerNode

NODES = np.array([-0.05, -1 + 2j, -30.0])


def sources(n):
    block = np.zeros((3, n))
    block[0, 5], block[1, [6, 50]], block[2, 60] = 1.0, 0.5, 1.0
    return RightHandSides(block[:2], block[2:], np.arange(2), np.array([2]))


@pytest.mark.parametrize("accuracy", [1e-3, 1e-9])
@pytest.mark.parametrize("method", ["chebyshev", "polynomial", "rational"])
def test_reported_errors_bound_the_true_ones(method, accuracy):
    A = gallery.laplacian(12) if method == "chebyshev" else gallery.convection_diffusion(12, peclet=0.2)
    operator = Operator(A)
    enclosure = spectrum.enclose(operator, sf.functions.resolve("log"))
    sampler = {
        "chebyshev": Chebyshev(operator, enclosure, 1),
        "polynomial": Arnoldi(operator, enclosure),
        "rational": Arnoldi(operator, enclosure, 1, [-0.2, -3.0], partial(factorize, operator, "superlu")),
    }[method]
    given = sources(144)
    (batch,) = sampler.solve(given, Request(NODES, np.full(3, accuracy), enclosure.distance(NODES), 0.25))
    for j, z in enumerate(NODES):
        resolvent = 0.25 * np.linalg.inv(z * np.eye(144) - A.toarray())
        exact = np.concatenate([given.plain @ resolvent.T, given.transposed @ resolvent])
        errors = np.linalg.norm(batch.solutions.mapped(lambda rows: rows)[j] - exact, axis=1)
        assert (errors <= batch.error[j]).all()
        assert (batch.error[j] <= 15 * accuracy * np.linalg.norm(exact, axis=1)).all()
        assert (np.abs(batch.gram[j] - given.transposed @ exact[:2].T) <= batch.gram_error[j] + 1e-17).all()


PROBLEMS = {
    "hubs": (gallery.preferential_attachment(2500), [(0, 40), (7, 900)]),
    "heat": (-30 * gallery.laplacian(50), [(1275, 1276), (1225, 1277), (1275, 1275)]),
    "schroedinger": (2j * gallery.laplacian(30), [(400, 401), (432, 402)]),
    "convection": (-5 * gallery.convection_diffusion(45), [(1000, 1001), (1046, 1002)]),
    "markov": (10 * gallery.birth_death(3000), [(1500, 1501), (1499, 1503)]),
    "far apart": (-gallery.tridiag(5000), [(100, 101), (140, 141)]),
}


@pytest.mark.parametrize("solver", ["auto", "krylov", "superlu"])
@pytest.mark.parametrize("name", PROBLEMS)
def test_exponential_of_large_matrices(name, solver):
    A, pairs = PROBLEMS[name]
    if (name, solver) == ("hubs", "superlu"):
        A, pairs = gallery.preferential_attachment(500), [(0, 40), (7, 400)]
    X = probes(A.shape[0], 3)
    assert relative_error(sf.frechet("exp", A, pairs, solver=solver) @ X, exp_action(A, pairs, X)) <= 2e-8


@pytest.mark.parametrize("name", ["hubs", "convection"])
def test_linear_operator(name):
    A, pairs = PROBLEMS[name]
    L, X = sf.frechet("exp", aslinearoperator(A), pairs), probes(A.shape[0], 3)
    assert L.info.factorizations == 0 and relative_error(L @ X, exp_action(A, pairs, X)) <= 2e-8
    with pytest.raises(sf.SolverError, match="krylov"):
        sf.frechet("exp", aslinearoperator(A), pairs, solver="superlu")


def test_ill_conditioned_matrix_takes_a_few_poles():
    A, pairs = gallery.convection_diffusion(3000, dim=1, peclet=0.01), [(1500, 1502), (1499, 1499)]
    L, direct = (sf.frechet("sqrt", A, pairs, solver=solver) for solver in ("krylov", "banded"))
    assert "rational" in L.info.solver_reason and L.info.factorizations < direct.info.factorizations / 3
    assert (L - direct).norm() <= 2e-8 * direct.norm()


def test_breakdown_and_dependent_directions():
    A = np.array([[1.0, 2, 0], [0, 3, 1], [0, 0, 2]])  # e_0 is an eigenvector
    u = np.array([1.0, 1, 0])
    L = sf.frechet("log", A, [(0, 0), (u, u), (2 * u, u)], solver="krylov")
    assert error(L, "log", A, [(0, 0), np.outer(u, u), 2 * np.outer(u, u)]) <= 1e-8


@pytest.mark.parametrize("solver", ["auto", "banded"])
def test_local_problem_takes_memory_for_its_window_only(solver):
    A, pairs = -10 * gallery.tridiag(200_000), [(100_000, 100_001), (100_002, 99_999)]
    near = sf.frechet("exp", -10 * gallery.tridiag(400), [(200, 201), (202, 199)], solver="dense")
    sf.frechet("exp", A, pairs, solver=solver)  # loads the kernels
    tracemalloc.start()
    L = sf.frechet("exp", A, pairs, solver=solver)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 200 * 200_000 and L.nbytes < 10**6
    assert relative_error(L[99_800:100_200, 99_800:100_200], near.toarray()) <= 2e-8


def test_decaying_solutions_hold_no_subnormal_numbers():
    operator = Operator(gallery.tridiag(30_000))
    (batch,) = PerNode(operator, partial(factorize, operator, "banded"), 1).solve(
        sources(30_000), Request(NODES, np.ones(3), np.ones(3), 1.0)
    )
    magnitudes = np.abs(batch.solutions.values.view(float))
    assert magnitudes[magnitudes > 0].min() > np.finfo(float).tiny


@pytest.mark.parametrize("solver", ["superlu", "banded", "krylov"])
def test_results_do_not_depend_on_the_workers(solver):
    A, u = -5 * gallery.laplacian(50), probes(2500)
    before = [pool["num_threads"] for pool in threadpool_info()]
    one, three = (sf.frechet("exp", A, [(u[:, 0], u[:, 1]), (3, 3)], solver=solver, workers=w) for w in (1, 3))
    assert (one - three).norm() <= 1e-12 * one.norm()
    assert [pool["num_threads"] for pool in threadpool_info()][: len(before)] == before


def test_matrix_that_is_hermitian_but_for_rounding_counts_as_hermitian():
    graph = gallery.preferential_attachment(300)
    scale = sp.diags_array(graph.sum(axis=1) ** -0.5)
    assert Operator(scale @ (0.3 * graph) @ scale).hermitian
    assert not Operator(graph + 1e-12 * sp.triu(graph)).hermitian


def test_a_basis_stays_orthogonal_where_no_single_step_cancels_much():
    line = sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(22, 22))
    A, poles = sp.kronsum(line, line, format="csc"), [-0.25, -4.0]
    solves = [splu(pole * sp.eye_array(484, format="csc") - A).solve for pole in poles]
    space = Space(np.random.default_rng(0).normal(size=484), np.dtype(float), 80)
    for step in range(80):
        space.extend(solves[step % 2](space.Q[step]), 1.0, poles[step % 2], 0.0)
    assert abs(space.Q @ space.Q.T - np.eye(81)).max() < 1e-8
    assert abs(space.solve(np.array([0.5 + 1j, 3 + 3j])).residual).max() < 1e-15
