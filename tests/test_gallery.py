import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from scipy.sparse.csgraph import connected_components

from sparsefrechet import InputError, TooLargeError, gallery


@pytest.mark.parametrize("name", gallery.__all__)
def test_every_matrix_is_canonical_repeatable_and_guarded(name):
    make = getattr(gallery, name)
    for n in (4, 9):
        A = make(n)
        assert isinstance(A, sp.csr_array) and A.has_canonical_format and A.data.all()
        assert (make(n) != A).nnz == 0 and A.dtype == (complex if name == "lindbladian" else float)
    for bad in (0, 2.5, "7", True, None):
        with pytest.raises(InputError, match="^(n|spins|photons|population) must be an integer"):
            make(bad)
    with pytest.raises(TooLargeError, match="smaller n"):
        make(40 if name == "spin_chain" else 10**15)


@pytest.mark.parametrize(
    "name", sorted(set(gallery.__all__) - {"two_communities", "spin_chain", "lindbladian", "epidemic"})
)
def test_one_row(name):
    assert getattr(gallery, name)(1).shape == (1, 1)


def test_tridiagonal_entries():
    assert_array_equal(gallery.lesp(3).toarray(), [[-5, 2, 0], [1 / 2, -7, 3], [0, 1 / 3, -9]])
    assert_array_equal(gallery.tridiag(2, lower=3, upper=4).toarray(), [[2, 4], [3, 2]])
    assert_array_equal(gallery.birth_death(3).toarray(), [[-1, 1, 0], [2, -3, 1], [0, 2, -2]])
    assert_array_equal(gallery.path_graph(3).toarray(), [[0, 1, 0], [1, 0, 1], [0, 1, 0]])


@pytest.mark.parametrize("dim", [1, 2, 3])
@pytest.mark.parametrize("peclet", [0, 0.6])
def test_grid_eigenvalues(dim, peclet):
    A = gallery.convection_diffusion(4, dim, peclet=peclet) if peclet else gallery.laplacian(4, dim)
    line = 2 - 2 * np.sqrt(1 - peclet**2) * np.cos(np.arange(1, 5) * np.pi / 5)
    assert_allclose(np.sort(np.linalg.eigvals(A.toarray()).real), np.sort(sum(np.ix_(*[line] * dim)).ravel()))


@pytest.mark.parametrize("symmetric", [True, False])
@pytest.mark.parametrize("bandwidth", [0, 3, 50])
def test_banded(symmetric, bandwidth):
    A = gallery.banded(12, bandwidth, symmetric=symmetric).toarray()
    assert_array_equal(A != 0, abs(np.subtract.outer(range(12), range(12))) <= bandwidth)
    assert np.array_equal(A, A.T) == (symmetric or bandwidth == 0)
    assert np.linalg.eigvals(A).real.min() >= 1


@pytest.mark.parametrize("make", [gallery.preferential_attachment, gallery.two_communities])
def test_graphs_are_simple_and_connected(make):
    A = make(20_001, seed=1)
    assert (A != A.T).nnz == 0 and not A.diagonal().any() and set(A.data) == {1}
    assert connected_components(A)[0] == 1
    assert_allclose(A.nnz / 20_001, 6, rtol=0.01)
    assert (make(20_001, seed=2) != A).nnz


def test_degrees_follow_the_barabasi_albert_law():
    degrees = gallery.preferential_attachment(50_000, links=3).sum(axis=1)
    for d in (4, 10, 30):
        assert_allclose(np.mean(degrees >= d), 3 * 4 / (d * (d + 1)), rtol=0.1)


def test_bridges_are_counted_exactly():
    assert gallery.two_communities(9, bridges=17)[:4, 4:].nnz == 17
    assert connected_components(gallery.two_communities(9, bridges=0))[0] == 2


@pytest.mark.parametrize(
    ("name", "argument", "value"),
    [
        ("laplacian", "dim", 4),
        ("tridiag", "lower", float("nan")),
        ("tridiag", "upper", 10**400),
        ("birth_death", "death", -1),
        ("banded", "seed", -1),
        ("banded", "symmetric", "no"),
        ("two_communities", "bridges", 26),
    ],
)
def test_bad_argument_is_named(name, argument, value):
    with pytest.raises(InputError, match=argument):
        getattr(gallery, name)(10, **{argument: value})


def test_two_spins_have_a_singlet_and_a_triplet_that_the_field_splits():
    levels = np.linalg.eigvalsh(gallery.spin_chain(2, transverse=0.1, disorder=0).toarray())
    assert_allclose(levels, [-0.75, 0.15, 0.25, 0.35])


def test_the_lindbladian_keeps_the_trace_and_lets_a_photon_leak():
    A = gallery.lindbladian(3).toarray()
    assert_allclose(np.eye(8).ravel() @ A, 0, atol=1e-14)
    one_photon = np.diag(np.eye(8)[2]).ravel()
    change = gallery.lindbladian(3, coupling=0, drive=0, loss=0.3) @ one_photon
    assert_allclose(change.reshape(8, 8), np.diag([0.3, 0, -0.3, 0, 0, 0, 0, 0]), atol=1e-15)


def test_the_epidemic_is_a_generator_with_its_rates():
    A = gallery.epidemic(4, infection=2, recovery=1, waning=0.5).toarray()
    assert_allclose(A.sum(axis=0), 0, atol=1e-14)
    assert (A - np.diag(A.diagonal()) >= 0).all() and (A[3, 1], A[2, 1], A[0, 2]) == (1.5, 1, 0.5)


def test_the_flow_is_skew_and_free_of_divergence_and_even_conductances_give_the_laplacian():
    A = gallery.cellular_flow(12, viscosity=0)
    assert abs(A + A.T).max() == 0 and abs(A @ np.ones(144)).max() < 1e-14 and 0.4 < A.max() <= 0.5
    assert abs(gallery.rough_diffusion(4, 3, contrast=1) - gallery.laplacian(4, 3)).max() == 0
