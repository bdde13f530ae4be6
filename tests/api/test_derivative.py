import numpy as np
import pytest
import scipy.sparse as sp
from block_matrix import exp_action
from oracle import exact_derivative, relative_error
from references import dense, error, probes, unit
from scipy.sparse.linalg import aslinearoperator

import sparsefrechet as sf
from sparsefrechet import functions

N = 9
MATRICES = {
    "definite": sf.gallery.tridiag(N, diagonal=2.2),
    "nonnormal": sf.gallery.tridiag(N, lower=-0.3, diagonal=2.0, upper=1.5),
    "complex": sf.gallery.tridiag(N, diagonal=3.0) + 1j * sp.diags_array(np.linspace(-1, 2, N)),
    "defective": sf.gallery.tridiag(N, lower=0.0, diagonal=1.0, upper=1.0),
}
FUNCTIONS = [
    *functions.NAMES,
    functions.exp(-3),
    functions.exp(1 + 2j),
    *map(functions.power, (0.3, -0.99, 2.5, -1.5, -3, 4)),
]
PAIRS = [(1, 3), (4, 4), (5, 2)]


@pytest.mark.parametrize("kind", MATRICES)
@pytest.mark.parametrize("f", FUNCTIONS, ids=lambda f: f if isinstance(f, str) else f.label)
def test_every_function_meets_its_tolerance(f, kind):
    A = MATRICES[kind]
    L = sf.frechet(f, A, PAIRS, rtol=1e-10)
    true_error = error(L, f, A, PAIRS)
    assert L.info.converged and true_error <= 1e-10
    assert true_error <= 30 * L.info.error_estimate + 1e-15
    assert (L.dtype.kind == "c") == (kind == "complex" or functions.resolve(f).real is False)


def mixed_directions():
    rng = np.random.default_rng(1)
    u, v = rng.standard_normal(N), rng.standard_normal(N) + 1j * rng.standard_normal(N)
    U, V, full = rng.standard_normal((N, 2)), rng.standard_normal((N, 2)), rng.standard_normal((N, N))
    core = np.array([[1, 2j], [0, 3]])
    return {
        "edge": (sf.edge(2, 5), dense(unit(N, 2, 5) + unit(N, 5, 2))),
        "loop": (sf.edge(2, 2), 2 * dense(unit(N, 2, 2))),
        "vectors": ((u, v), np.outer(u, v.conj())),
        "block": ((U, V), U @ V.T),
        "low rank": (sf.LowRankMatrix(U, core, V + 1j), U @ core @ (V + 1j).conj().T),
        "sparse": (sp.coo_matrix(full * (full > 1.5)), full * (full > 1.5)),
        "dense": (full, full),
        "identity": (sp.eye_array(N), np.eye(N)),
    }


@pytest.mark.parametrize("solver", ["auto", "krylov"])
@pytest.mark.parametrize("kind", mixed_directions())
def test_every_kind_of_direction_mixes_with_others(kind, solver):
    given, E = mixed_directions()[kind]
    A, b = MATRICES["nonnormal"], probes(N)
    exact = exact_derivative("log", dense(A), [E, dense(unit(N, 0, 1)), E])
    assert relative_error(sf.frechet("log", A, [given, (0, 1), given], solver=solver).toarray(), exact) <= 1e-8
    assert relative_error(sf.frechet_action("log", A, [given, (0, 1), given], b, solver=solver), exact @ b) <= 1e-8


@pytest.mark.parametrize("columns", [1, N])
@pytest.mark.parametrize("f", FUNCTIONS, ids=lambda f: f if isinstance(f, str) else f.label)
def test_action_of_order_zero_is_the_function(f, columns):
    A, b = MATRICES["nonnormal"], probes(N, columns)
    assert relative_error(sf.frechet_action(f, A, [], b), exact_derivative(f, dense(A), []) @ b) <= 1e-8


def test_action_with_a_full_rank_direction_on_a_large_matrix():
    A = -sf.gallery.tridiag(20_000)
    E, b = sp.diags_array(np.cos(np.arange(20_000.0))), probes(20_000, 1)
    product = sf.frechet_action("exp", A, [E, (5, 6)], b[:, 0])
    assert product.shape == (20_000,)
    assert relative_error(product, exp_action(A, [E, (5, 6)], b)[:, 0]) <= 1e-8


def test_high_orders_of_a_scalar():
    for order in (12, 30):
        assert sf.frechet("exp", [[0.3]], [(0, 0)] * order)[0, 0] == pytest.approx(np.exp(0.3), rel=1e-8)
    distinct = [(np.array([1.0 + i]), np.ones(1)) for i in range(12)]
    assert sf.frechet("exp", [[0.3]], distinct)[0, 0] == pytest.approx(np.exp(0.3) * 479001600, rel=1e-8)


@pytest.mark.parametrize("convert", [sp.coo_matrix, sp.csc_array, sp.lil_array, sp.dia_array, dense, aslinearoperator])
@pytest.mark.parametrize("dtype", [bool, np.int8, np.float32, complex])
def test_any_container_and_type_of_entries(convert, dtype):
    A = sf.gallery.path_graph(6)
    assert error(sf.frechet("exp", convert(A.astype(dtype)), [(1, 2)]), "exp", A, [(1, 2)]) <= 1e-8


@pytest.mark.parametrize("solver", ["banded", "superlu", "amg", "krylov", "dense"])
@pytest.mark.parametrize("index", [np.int32, np.int64])
def test_unsorted_and_duplicate_entries_are_read_and_left_alone(solver, index):
    data, columns, starts = np.array([1.0, 2, 2, 0, 5, -1, 3]), np.array([1, 0, 0, 2, 1, 0, 2]), np.array([0, 3, 6, 7])
    A = sp.csr_array((data.copy(), columns, starts), shape=(3, 3))
    A.indices, A.indptr = columns.astype(index), starts.astype(index)
    L = sf.frechet("sqrt", A, [(0, 1)], solver=solver)
    assert np.array_equal(A.data, data) and np.array_equal(A.indices, columns)
    assert error(L, "sqrt", np.array([[4.0, 1, 0], [-1, 5, 0], [0, 0, 3]]), [(0, 1)]) <= 1e-8


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"A": np.ones((2, 3))}, "square"),
        ({"A": np.zeros((0, 0))}, "empty"),
        ({"A": np.diag([1, np.nan, 1])}, "NaN"),
        ({"A": sp.diags_array([1, np.inf, 1])}, "infinity"),
        ({"A": "matrix"}, "numbers"),
        ({"directions": [(0, 3)]}, "out of range"),
        ({"directions": [(-1, 0)]}, "out of range"),
        ({"directions": [(0.0, 1)]}, "two integers"),
        ({"directions": [(np.ones(2), np.ones(3))]}, "length 3"),
        ({"directions": [(np.ones((3, 2)), np.ones(3))]}, "columns"),
        ({"directions": [np.ones((4, 4))]}, "shape"),
        ({"directions": (0, 1)}, "directions is a list"),
        ({"directions": []}, "empty"),
        ({"directions": [(np.full(3, 1.0 + i), np.ones(3)) for i in range(30)]}, "too high"),
        ({"f": "expm"}, "use one of"),
        ({"solver": "umfpack"}, "use one of"),
        ({"rule": "simpson"}, "use one of"),
        ({"rule": "hht3"}, "not for exp"),
        ({"rtol": -1}, "rtol"),
        ({"rtol": 0}, "both zero"),
        ({"nodes": 2.5}, "nodes"),
        ({"workers": 0}, "workers"),
        ({"executor": 4}, "executor"),
        ({"spectrum": (2, 1)}, "lo <= hi"),
    ],
)
def test_bad_input_names_the_cause(change, message):
    with pytest.raises(sf.SparseFrechetError, match=message) as caught:
        sf.frechet(**{"f": "exp", "A": np.eye(3), "directions": [(0, 1)], **change})
    assert isinstance(caught.value, ValueError)


def test_dense_form_that_cannot_fit_is_refused_with_its_size():
    with pytest.raises(sf.TooLargeError, match=r"TB.*frechet_action"):
        sf.frechet("exp", sf.gallery.tridiag(300_000), [sp.eye_array(300_000)])


def test_prepare_keeps_factorizations_within_its_budget():
    A = sf.gallery.laplacian(8)
    roomy, tight = (sf.prepare("invsqrt", A, solver="superlu", memory=memory) for memory in (None, 50_000))
    counts = [[each.frechet([pair]).info.factorizations for pair in ((1, 2), (9, 1))] for each in (roomy, tight)]
    assert counts[0][0] > 0 and counts[0][1] == 0
    assert 0 < counts[1][1] < counts[1][0]
    A.data[:] = 0
    assert (roomy.frechet([(1, 2)]) - sf.frechet("invsqrt", sf.gallery.laplacian(8), [(1, 2)])).norm() <= 1e-8
    with pytest.raises(sf.InputError, match="not an option"):
        roomy.with_options(tol=1)


def test_progress_reaches_its_total():
    seen = []
    sf.frechet("exp", MATRICES["definite"], PAIRS, progress=lambda done, total: seen.append((done, total)))
    assert seen[0][0] == 0 and seen[-1][0] == seen[-1][1] > 0
