"""The whole derivative where some directions have full rank, and actions in such directions on a shared basis."""

import tracemalloc

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from block_matrix import block_matrix, unit
from dynamics import MODELS, by_differences, by_scipy, reweighted, vector
from oracle import relative_error
from references import probes

import sparsefrechet as sf
from sparsefrechet import functions, gallery


@pytest.mark.parametrize("kind", ["entry", "entries", "repeated", "vectors and sparse"])
@pytest.mark.parametrize("name", MODELS)
def test_the_whole_derivative_of_exp_by_trajectories(name, kind, only):
    only("polynomial")
    (A, t), n = MODELS[name], MODELS[name][0].shape[0]
    u, v = vector(n, 1), vector(n, 2) + 1j * vector(n, 3)
    given, matrices = {
        "entry": ([(4, 2)],) * 2,
        "entries": ([(4, 2), (2, 1)],) * 2,
        "repeated": ([sf.edge(1, 2)] * 2, [unit(n, 1, 2) + unit(n, 2, 1)] * 2),
        "vectors and sparse": ([reweighted(A, 1), (u, v)], [reweighted(A, 1), sp.csr_array(np.outer(u, v.conj()))]),
    }[kind]
    L, X = sf.frechet(functions.exp(t), A, given), probes(n)
    assert np.linalg.norm(L @ X - by_scipy(t, A, matrices, X)) <= 3e-8 * L.norm() and L.rank < n / 2


@pytest.mark.parametrize("name", ["flow", "cavity"])
def test_the_whole_derivative_of_sin_and_a_gradient(name, only):
    only("polynomial")
    A, n = MODELS[name][0], MODELS[name][0].shape[0]
    u, v, X = vector(n, 1), vector(n, 2), probes(n)
    plus, minus = (by_scipy(t, A, [sp.csr_array(np.outer(v, u))], X) for t in (0.7j, -0.7j))
    G = sf.gradient(functions.sin(0.7), A, u, v)
    assert relative_error(G.H @ X, (plus - minus) / 2j) < 3e-8 and G.dtype == A.dtype


@pytest.mark.parametrize("peclet", [0.0, 0.1])
def test_a_root_in_a_direction_of_full_rank_and_one_entry(peclet):
    A = gallery.convection_diffusion(21, peclet=peclet)
    E = reweighted(A, 1)
    exact = scipy.linalg.sqrtm(block_matrix(A, [E, (200, 201)]).toarray())[:441, -441:]
    for solver in ("auto", "krylov", "superlu"):
        L = sf.frechet("sqrt", A, [E, (200, 201)], solver=solver)
        assert relative_error(L.toarray(), exact) < 1e-8 and L.rank < 80, solver


@pytest.mark.parametrize("f", [functions.exp(-3), "log"])
def test_one_direction_of_low_rank_is_enough_to_stay_far_below_n_squared(f):
    A, n = gallery.laplacian(110), 12100
    E, X = reweighted(A, 1), probes(n, 1)
    sf.frechet(f, gallery.laplacian(25), [gallery.laplacian(25), (3, 4)])  # loads the kernels
    tracemalloc.start()
    L = sf.frechet(f, A, [E, (6000, 6001)])
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    exact = sf.frechet_action(f, A, [E, (6000, 6001)], X, solver="superlu")
    assert np.linalg.norm(L @ X - exact) < 3e-8 * L.norm() and peak < 2 * n * n


@pytest.mark.parametrize(("f", "scalar"), [(functions.exp(-40), lambda z: np.exp(-40 * z)), ("log", np.log)])
def test_a_stiff_action_takes_few_factorisations(f, scalar):
    A, b = gallery.rough_diffusion(36), vector(1296)
    E = gallery.rough_diffusion(36, seed=1)
    prepared = sf.prepare(f, A, solver="krylov")
    assert relative_error(prepared.action([E], b), by_differences(scalar, A, E, b)) < 1e-8
    assert prepared.info.solver == "krylov" and prepared.info.factorizations <= min(6, prepared.info.nodes / 3)


def test_a_shared_basis_for_repeated_directions_of_full_rank_on_a_flow():
    A, b = 50 * gallery.cellular_flow(24, viscosity=3.0), probes(576)
    directions = [reweighted(A, 1), reweighted(A, 1), 1j * sp.eye_array(576, k=1)]
    found = sf.frechet_action("exp", A, directions, b, solver="krylov")
    assert relative_error(found, by_scipy(1.0, A, directions, b)) < 1e-8
