"""Enclosures in other norms than the Euclidean: each bound is checked on the dense matrix."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from oracle import relative_error
from pencils import Modes, by_blocks, stiff_chain, triangles

import sparsefrechet as sf
from sparsefrechet import spectrum
from sparsefrechet.operators.operator import Operator
from sparsefrechet.solvers import fill
from sparsefrechet.spectrum import scaled
from sparsefrechet.support.steps import Stepwise


@pytest.mark.parametrize("seed", range(3))
def test_a_sector_holds_the_scaled_numerical_range(seed):
    A = stiff_chain(410, 3 + 2 * seed, seed)
    found = spectrum.enclose(Operator(A), sf.functions.exp())
    B, (tip, corner, _) = A.toarray() / found.scaling[:, None] * found.scaling, found.points
    slope = corner.imag / (tip - corner).real
    true = scipy.linalg.eigvalsh(1j * (B - B.T) / 2, tip.real * np.eye(410) - (B + B.T) / 2).max()
    assert true <= slope <= 1.5 * true and np.linalg.eigvalsh(B + B.T)[0] / 2 >= corner.real
    assert found.gain == pytest.approx(1 / found.scaling.min())


def waves(kind, side=7):
    (K, M), n = triangles(side), side**2
    K, eye = 1e4 * K, sp.eye_array(n)
    if kind == "staggered":
        step = sp.diags_array([100.0, -100], offsets=[0, 1], shape=(n, n))
        weights = sp.diags_array(10 ** np.random.default_rng(0).uniform(-5, 5, 2 * n))
        return sp.csr_array(weights @ sp.block_array([[None, step], [-step.T, None]]) @ weights.power(-1))
    K = sp.diags_array(1 / (n * M.sum(axis=1))) @ K if kind == "lumped" else K
    A = sp.block_array([[None, eye], [-K, {"damped": -0.7 * eye, "viscous": -1e-4 * K}.get(kind)]], format="csr")
    order = np.arange(2 * n).reshape(2, n).T.ravel()
    return A[order][:, order] if kind == "interleaved" else A


KINDS = ["plain", "damped", "viscous", "lumped", "interleaved", "staggered"]


@pytest.mark.parametrize("kind", KINDS)
def test_a_scaled_box_is_thin_and_bounds_the_flow(kind):
    A = waves(kind)
    box = Stepwise(scaled.box(Operator(A), 1.0, lambda box: abs(box.half))).finish()
    values = np.linalg.eigvals(A.toarray())
    assert np.abs(values.imag).max() <= box.half.imag <= 2 * np.abs(values).max() and box.high.real < 2
    for t in 0.01, 1.0, 0.01j:
        assert np.linalg.norm(scipy.linalg.expm(t * A.toarray()), 2) <= box.gain * np.exp(box.support(t))


@pytest.mark.parametrize("kind", KINDS)
def test_the_series_takes_as_many_terms_as_the_waves_oscillate(only, kind):
    only("polynomial")
    A = waves(kind)
    (u, b), n, dense = np.random.default_rng(1).random((2, A.shape[0])), A.shape[0], A.toarray()
    prepared = sf.prepare("exp", A)
    balanced, (d, _) = scipy.linalg.matrix_balance(dense, permute=False, separate=True)

    def exact(*directions):
        return d[:, None] * by_blocks(balanced, [E / d[:, None] * d for E in directions]) / d

    assert relative_error(prepared.action([], b), exact() @ b) < 1e-8
    assert prepared.info.nodes < 3 * np.abs(np.linalg.eigvals(dense)).max()
    assert relative_error(prepared.frechet([(n - 3, 4)]).toarray(), exact(np.outer(*np.eye(n)[[n - 3, 4]]))) < 1e-8
    G, entries = sf.pattern_gradient("exp", A, u, b), A.tocoo()
    assert relative_error(G[entries.row, entries.col], exact(np.outer(b, u))[entries.col, entries.row]) < 1e-8


def test_the_fill_of_a_graph_with_hubs_is_counted_and_its_order_is_used():
    A = sf.gallery.preferential_attachment(3000) + 100 * sp.eye_array(3000)
    operator = Operator(A)
    predicted = fill.of(operator).entries
    fill.count(operator)
    order = fill.of(operator).order
    factor = sp.linalg.splu(A[order][:, order].tocsc(), "NATURAL", 0.0, options={"SymmetricMode": True})
    assert fill.of(operator).entries == np.count_nonzero(factor.L.data) < predicted / 3
    b = np.arange(3000.0)
    assert relative_error(A @ sf.frechet_action("inv", operator, [], b, solver="superlu"), b) < 1e-12


@pytest.mark.parametrize("with_mass", [False, True])
@pytest.mark.parametrize(("viscosity", "method"), [(0.0, "polynomial"), (0.1, "rational Krylov")])
def test_damped_waves_mode_by_mode(only, viscosity, method, with_mass):
    only(method)
    (K, M), eye = triangles(15), sp.eye_array(225)
    K, M = (30 * K, M) if with_mass else (1e4 * K, eye)
    A, modes = sp.block_array([[None, eye], [-K, -0.3 * M - viscosity * K]]), Modes(K, M)
    b = np.random.default_rng(2).standard_normal((2, 225))
    flows = np.array([scipy.linalg.expm([[0, 1], [-x, -0.3 - viscosity * x]]) for x in modes.values])
    exact = np.einsum("kij,jk->ik", flows, b @ modes.M @ modes.V) @ modes.V.T
    prepared = sf.prepare("exp", A, mass=sp.block_diag([eye, M]) if with_mass else None)
    assert relative_error(prepared.action([], b.ravel()), exact.ravel()) < 1e-8
    assert prepared.info.products < 20 * modes.values.max() ** 0.5
