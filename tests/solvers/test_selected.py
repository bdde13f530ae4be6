import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from oracle import relative_error

import sparsefrechet as sf
from sparsefrechet import functions, gallery
from sparsefrechet.operators.operator import Operator
from sparsefrechet.solvers import costs
from sparsefrechet.solvers.selected import SelectedInverse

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


@pytest.mark.parametrize("z", [-0.5, 1 + 2j])
@pytest.mark.parametrize("kind", MATRICES)
def test_entries_on_the_pattern_and_off_it(kind, z):
    A = sp.csr_array(MATRICES[kind])
    n = A.shape[0]
    rows, columns = np.hstack([np.array(A.nonzero()), np.random.default_rng(1).integers(n, size=(2, 20))])
    found, residual = SelectedInverse(Operator(A), rows, columns).at(z, 0.75)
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
        SelectedInverse(Operator(A), *pairs.T).at(0.0, 1.0)
    assert relative_error(sf.trace_gradient("log", A, pairs), np.linalg.inv(A.toarray()).T[A.nonzero()]) <= 1e-8
