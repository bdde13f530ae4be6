import sys

import numpy as np
import pytest

import sparsefrechet as sf
from sparsefrechet import plot
from sparsefrechet.info import Info

Figure = pytest.importorskip("matplotlib.figure").Figure


@pytest.fixture
def ax():
    return Figure().add_subplot()


def random_matrix(m, n):
    rng = np.random.default_rng(0)
    left, core, right = (rng.standard_normal((*shape, 2)) @ [1, 1j] for shape in ((m, 3), (3, 3), (n, 3)))
    return sf.LowRankMatrix(left, core, right)


def cells(ax):
    return np.asarray(ax.collections[0].get_array())


def test_singular_values(ax):
    L = random_matrix(9, 7)
    np.testing.assert_allclose(plot.singular_values(L, ax).lines[0].get_ydata(), np.linalg.svd(L.toarray())[1][:3])


@pytest.mark.parametrize("scale", [1, 1e-200, 1e200])
def test_small_matrices_show_each_entry(ax, scale):
    L = scale * random_matrix(9, 7)
    np.testing.assert_allclose(cells(plot.magnitudes(L, ax)), abs(L.toarray()), rtol=1e-9)


def test_large_matrices_show_the_root_mean_square_of_blocks(ax):
    L = random_matrix(600, 400)
    exact = np.sqrt((abs(L.toarray()) ** 2).reshape(200, 3, 200, 2).mean(axis=(1, 3)))
    np.testing.assert_allclose(cells(plot.magnitudes(L, ax)), exact, rtol=1e-9)


def test_a_lone_entry_among_a_million_rows_is_found(ax):
    n = 10**6
    plot.magnitudes(sf.LowRankMatrix(np.eye(n, 1, -700_000), [[3.0]], np.eye(n, 1, -5)), ax)
    assert (ax.get_xlim(), ax.get_ylim(), cells(ax).tolist()) == ((4.5, 5.5), (700_000.5, 699_999.5), [[3.0]])


def test_contour_and_convergence_show_the_info():
    L = random_matrix(4, 4)
    L.info = Info(contour=(-1, -2, -1e9), enclosure=(1, 2), history=((8, np.inf), (16, 1e-3), (32, 1e-9)))
    _, _, contour, convergence, *_ = plot.overview(L).axes
    assert contour.lines[1].get_xydata().tolist() == [[-1, 0], [-2, 0], [-1e9, 0]]
    assert contour.get_xscale() == "symlog"
    assert convergence.lines[0].get_xydata().tolist() == [[16, 1e-3], [32, 1e-9]]


@pytest.mark.parametrize(
    ("points", "line"), [((0, 1, 1 + 1j, 1j), "-"), ((0, 1 + 1j, 1, 1j), "None"), ((2, 2), "None")]
)
def test_an_outline_is_joined_and_eigenvalues_are_not(ax, points, line):
    L = random_matrix(4, 4)
    L.info = Info(contour=(3j, -3j), enclosure=points)
    assert plot.contour(L, ax).lines[0].get_linestyle() == line


def test_a_zero_matrix_gets_words_in_place_of_pictures():
    assert [len(ax.texts) for ax in plot.overview(0 * random_matrix(4, 4)).axes] == [1, 1, 1, 1]


def test_errors(monkeypatch):
    with pytest.raises(sf.InputError, match="LowRankMatrix"):
        plot.magnitudes(np.eye(2))
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(sf.SparseFrechetError, match=r"\[plot\]"):
        plot.contour(random_matrix(2, 2))


def test_pictures_show_the_tolerance_and_a_compact_overview_has_no_lone_dot():
    L = sf.frechet("exp", np.diag([1.0, 2.0]), [(0, 1)], rtol=1e-6)
    assert [ax.get_title() for ax in plot.overview(L, compact=True).axes if "ingular" in ax.get_title()] == []
    L = sf.frechet("exp", sf.gallery.lesp(30), [(0, 1)], rtol=1e-6, solver="superlu")
    singular, _, _, convergence = plot.overview(L).axes[:4]
    assert convergence.lines[-1].get_ydata()[0] == 1e-6
    assert singular.lines[-1].get_ydata()[0] == pytest.approx(1e-6 * L.norm())
