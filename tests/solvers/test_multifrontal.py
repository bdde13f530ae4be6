import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from oracle import relative_error

import sparsefrechet as sf
from sparsefrechet import functions, gallery
from sparsefrechet.operators.directions import Directions
from sparsefrechet.operators.operator import Operator
from sparsefrechet.operators.orderings import Elimination
from sparsefrechet.operators.pattern import Pattern
from sparsefrechet.solvers import costs
from sparsefrechet.solvers.multifrontal.factor import Factor
from sparsefrechet.solvers.multifrontal.jets import Jets
from sparsefrechet.solvers.multifrontal.schedule import Schedule
from sparsefrechet.solvers.multifrontal.selected import SelectedInverse
from sparsefrechet.support.progress import Work

TWIST = sp.diags_array(np.exp(1j * np.arange(144.0)))
FULL = np.random.default_rng(0).standard_normal((230, 230)) / 20
MATRICES = {
    "grid": gallery.laplacian(12) + 0.1 * sp.eye_array(144),
    "magnetic": TWIST @ gallery.laplacian(12) @ TWIST.conj() + 0.1 * sp.eye_array(144),
    "lopsided": gallery.tridiag(150) + 0.3 * sp.eye_array(150, k=7) + sp.eye_array(150),
    "network": gallery.preferential_attachment(300) / 20 + sp.eye_array(300),
    "apart": sp.block_diag([gallery.tridiag(9), sp.eye_array(3), gallery.laplacian(4)]),
    "full": sp.csr_array(FULL + 2 * np.eye(230)),
    "full and symmetric": sp.csr_array(FULL @ FULL.T + np.eye(230)),
}


def selected_inverse(A, rows, columns, z, unit):
    none = Directions.of([])
    (found, _), residual = SelectedInverse(Operator(A), (rows, columns), none, none, False).checked(z, unit)
    return found, residual


def random_graph(rng, n):
    links = sp.csr_array(rng.random((n, n)) < rng.choice([0.5, 2, 8]) / n)
    return Pattern.of(sp.csr_array(links + links.T + sp.eye_array(n, dtype=bool)))


@pytest.mark.parametrize("seed", range(10))
def test_columns_are_counted_as_a_dense_factor_shows(seed):
    rng = np.random.default_rng(seed)
    graph = random_graph(rng, int(rng.integers(1, 80)))
    found = Elimination.of(graph, rng.permutation(graph.n))
    dominant = (2 * graph.n * np.eye(graph.n) - graph.csr().toarray())[np.ix_(found.order, found.order)]
    assert found.counts.tolist() == np.count_nonzero(np.linalg.cholesky(dominant), axis=0).tolist()


@pytest.mark.parametrize("seed", range(16))
def test_taylor_coefficients_of_the_inverse_and_solves(seed):
    rng, jets, symmetric = np.random.default_rng(seed), Jets.of([(1, 1), (2, 0)]), bool(seed % 2)
    graph = random_graph(rng, int(rng.choice([1, 7, 60, 300])))
    values = rng.standard_normal((len(jets.states), graph.nnz)) * (
        np.exp(1j * rng.random(graph.nnz)) if seed % 4 > 1 else 1
    )
    values[0, graph.diagonal_places()] += 25
    values = np.ascontiguousarray(values + symmetric * values[:, graph.mirrors[1]])
    factor, terms = Factor(graph, values, symmetric, Work(), jets), [graph.csr(each).toarray() for each in values]
    exact = [np.linalg.inv(terms[0])]
    for state in range(1, len(terms)):
        exact.append(-exact[0] @ sum(terms[a] @ exact[b] for total, a, b in jets.products if total == state and a))
    for found, each in zip(factor.inverse(), exact, strict=True):
        assert relative_error(found, each[graph.rows(), graph.indices]) < 1e-12
    block = rng.random((graph.n, rng.choice([1, 2, 3, 8, 21])))
    assert relative_error(factor.solve(block), exact[0] @ block) < 1e-13
    assert relative_error(factor.solve(block, True), exact[0].T @ block) < 1e-13


@pytest.mark.parametrize("parts", [1, 3])
def test_subtrees_in_threads_give_the_same(parts):
    A = Operator(sp.block_diag([gallery.laplacian(200 if parts == 1 else 110)] * parts))
    block, found = np.random.default_rng(0).random((A.n, 3)), []
    for threads in 1, 2, 5:
        factor = Factor(A.pattern, A.values[None], True, Work(threads=threads))
        found.append(np.concatenate([factor.pivots, factor.inverse()[0], factor.solve(block).ravel()]))
        assert len(Schedule.of(A.pattern, 0, threads, False).groups) == threads + (threads > 1)
    assert relative_error(A.csr @ factor.solve(block), block) < 1e-12
    assert relative_error(found[1], found[0]) < 1e-14 > relative_error(found[2], found[0])


@pytest.mark.parametrize("z", [-0.5, 1 + 2j])
@pytest.mark.parametrize("kind", MATRICES)
def test_entries_on_the_pattern_and_off_it(kind, z):
    A = sp.csr_array(MATRICES[kind])
    n = A.shape[0]
    rows, columns = np.hstack([np.array(A.nonzero()), np.random.default_rng(1).integers(n, size=(2, 20))])
    found, residual = selected_inverse(A, rows, columns, z, 4 / 3)
    exact = np.linalg.inv(0.75 * (z * np.eye(n) - A.toarray()))[rows, columns]
    assert relative_error(found, exact) <= 1e-13 and residual <= 1e-11


@pytest.fixture
def selected(monkeypatch, only):
    only("quadrature")
    monkeypatch.setattr(costs, "selected_seconds", lambda *_: (0.0, 1e-6))


SLOPES = {
    "log": ("log", np.linalg.inv),
    "exp": (functions.exp(-2), lambda A: -2 * scipy.linalg.expm(-2 * A)),
    "sqrt": ("sqrt", lambda A: np.linalg.inv(scipy.linalg.sqrtm(A).astype(complex)) / 2),
    "log1p": ("log1p", lambda A: np.linalg.inv(A + np.eye(len(A)))),
    "inv": ("inv", lambda A: -np.linalg.inv(A @ A)),
    "sin": ("sin", scipy.linalg.cosm),
}


@pytest.mark.parametrize("kind", ["grid", "magnetic", "lopsided"])
@pytest.mark.parametrize("name", SLOPES)
@pytest.mark.parametrize("method", ["selected", "dense"])
def test_trace_gradients_on_the_whole_pattern(request, only, method, name, kind):
    (f, slope), A = SLOPES[name], sp.csr_array(MATRICES[kind])
    request.getfixturevalue("selected") if method == "selected" else only("dense")
    pairs, exact = np.column_stack(A.nonzero()), slope(A.toarray()).T
    if method == "dense" and kind == "lopsided" and name != "exp":
        with pytest.raises(sf.SolverError, match="no method"):
            sf.trace_gradient(f, A, pairs)
        return
    assert relative_error(sf.trace_gradient(f, A, pairs), exact[A.nonzero()]) <= 1e-8
    assert relative_error(sf.trace_gradient(f, A, pairs, symmetric=True), (exact + exact.T)[A.nonzero()]) <= 1e-8


def test_a_bad_pivot_is_noticed_and_columns_take_over(selected):
    A = sp.csr_array(gallery.path_graph(40) + 1e-18 * sp.eye_array(40))
    A = sp.csr_array(sp.triu(A) - sp.tril(A, -1))
    pairs = np.column_stack(A.nonzero())
    with pytest.raises(sf.SolverError, match="bad pivot"):
        selected_inverse(A, *pairs.T, 0.0, 1.0)
    assert relative_error(sf.trace_gradient("log", A, pairs), np.linalg.inv(A.toarray()).T[A.nonzero()]) <= 1e-8
