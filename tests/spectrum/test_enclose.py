import numpy as np
import pytest
import scipy.sparse as sp
from references import probes
from scipy.sparse.linalg import ArpackNoConvergence

import sparsefrechet as sf
from sparsefrechet import functions, gallery, spectrum
from sparsefrechet.operators.operator import Operator
from sparsefrechet.spectrum import general, lanczos

N = 576
GRID = gallery.laplacian(24)
SCALES = sp.diags_array(10 ** np.random.default_rng(0).uniform(-4, 4, N))
HUBS = gallery.preferential_attachment(N)
DIRECTED = sp.csr_array(sp.triu(HUBS) + sp.eye_array(N, k=-1))
# Each with a similar matrix whose eigenvalues can be computed well.
KINDS = {
    "grid": (GRID, GRID),
    "hubs": (12 * sp.eye_array(N) - HUBS / 1.5,) * 2,
    "directed hubs": (9 * sp.eye_array(N) - DIRECTED,) * 2,
    "badly scaled": (SCALES @ GRID @ SCALES.power(-1), GRID),
    "lesp": (-gallery.lesp(N), gallery.tridiag(N, diagonal=0.0) + sp.diags_array(2.0 * np.arange(N) + 5)),
    "defective": (gallery.tridiag(N, lower=0.0, diagonal=1.0, upper=0.9), sp.eye_array(N)),
    "complex": (GRID + sp.diags_array(1j * np.linspace(-1, 2, N)),) * 2,
}


@pytest.fixture
def bounds_only(monkeypatch):
    """Treat the test matrices as too large for all their eigenvalues."""
    monkeypatch.setattr(general, "MAX_BLOCK", 100)


@pytest.mark.parametrize("kind", KINDS)
def test_enclosure_holds_every_eigenvalue(kind, bounds_only):
    A, similar = KINDS[kind]
    values = np.linalg.eigvals(similar.toarray())
    for f in (functions.exp(-1), functions.exp(1 + 1j), functions.resolve("log"), functions.power(-2)):
        enclosure = spectrum.enclose(Operator(A), f)
        assert not enclosure.doubt
        assert enclosure.distance(values).max() <= 1e-9 * np.abs(values).max()
        if f.rate == -1:
            assert enclosure.real_range[0] >= values.real.min() - 5


@pytest.mark.parametrize("seed", range(10))
def test_lanczos_bounds_hold_at_every_step(seed):
    values = np.random.default_rng(seed).standard_normal(3000) ** (1 + seed % 3)
    values[seed] = 1.02 * values.max()  # an outlier that the first steps miss
    for found in lanczos.ranges(lambda x: values * x, 3000, 150):
        assert found.lo <= values.min() <= found.inner_lo + 1e-12
        assert found.inner_hi - 1e-12 <= values.max() <= found.hi
    assert found.hi - values.max() <= 0.02 * np.ptp(values)


def with_one_eigenvalue_moved(n, value, symmetric):
    A = gallery.tridiag(n, diagonal=4.0, upper=-1.0 if symmetric else -0.5).tolil()
    A[n - 2, n - 2] = value
    return A.tocsr()


@pytest.mark.parametrize("n", [20, 300, 6000])
@pytest.mark.parametrize("symmetric", [True, False])
@pytest.mark.parametrize(("f", "value"), [("sqrt", 0.1), ("log", -50.0), ("lambertw", -1.0)])
def test_one_eigenvalue_on_the_cut_raises(f, value, symmetric, n):
    with pytest.raises(sf.SpectrumError, match="cut"):
        sf.frechet(f, with_one_eigenvalue_moved(n, value, symmetric), [(0, 1)])


@pytest.mark.parametrize("f", ["inv", "invsqrt", "log", functions.power(-2)])
@pytest.mark.parametrize("n", [10, 200, 5000])
@pytest.mark.parametrize("kind", ["laplacian", "generator"])
def test_singular_matrix_raises(kind, n, f):
    graph = 0.1 * gallery.path_graph(n)
    A = (
        sp.diags_array(graph.sum(axis=1)) - graph
        if kind == "laplacian"
        else -gallery.birth_death(n, birth=0.3, death=0.7)
    )
    with pytest.raises(sf.SpectrumError):
        sf.frechet(f, A, [(0, 1)])


def test_hidden_jordan_block_on_the_cut_raises():
    Q = np.linalg.qr(probes(4, 4))[0]
    with pytest.raises(sf.SpectrumError):
        sf.frechet("sqrt", Q @ (np.eye(4, k=1) - np.eye(4)) @ Q.T, [(0, 1)])


@pytest.mark.parametrize("n", [30, 3000])
def test_true_claim_is_used_and_false_one_is_caught(n):
    A = gallery.tridiag(n, diagonal=2.1)
    claimed, found = (sf.frechet("log", A, [(5, 6)], spectrum=given) for given in ((0.1, 4.1), None))
    assert (claimed - found).norm() <= 2e-8 * found.norm()
    for f, matrix, claim in (("log", A, (0.15, 4.1)), ("exp", 10 * A, (1, 30)), ("exp", gallery.lesp(n), (-9, -8))):
        with pytest.raises(sf.SpectrumError, match="`spectrum`"):
            sf.frechet(f, matrix, [(5, 6)], spectrum=claim)


def test_spectrum_that_cannot_be_established_is_flagged(bounds_only, monkeypatch):
    def unconverged(*arguments, **options):
        raise ArpackNoConvergence("no convergence", np.array([1 + 1j, 1 - 1j]), None)

    monkeypatch.setattr(general, "eigs", unconverged)
    turn = sp.block_diag([[[-1.0, 3], [-3, -1]]] * (N // 2)) + 0.1 * gallery.path_graph(N)
    with pytest.warns(sf.AccuracyWarning):
        assert sf.frechet("log", turn, [(0, 1)]).info.converged is False


def test_lanczos_in_threads_encloses_the_spectrum(monkeypatch):
    monkeypatch.setattr(lanczos, "THREAD_ENTRIES", 100)
    matrix = Operator(HUBS)
    matrix.work.threads = 3
    *_, found = lanczos.ranges_of(matrix, 100)
    values = np.linalg.eigvalsh(HUBS.toarray())
    assert found.lo <= values[0] <= found.inner_lo + 1e-12
    assert found.inner_hi - 1e-12 <= values[-1] <= found.hi <= 1.1 * values[-1]
