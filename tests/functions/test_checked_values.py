"""A few values of f may choose the work, but whether f is real, analytic or small is checked."""

import pickle

import mpmath
import numpy as np
import pytest
import scipy.sparse as sp
from oracle import exact_derivative, relative_error
from promise import assert_right_or_flagged, chain, in_modes

import sparsefrechet as sf
from sparsefrechet.functions import taylor

F = sf.functions


def vector(n):
    return np.random.default_rng(0).standard_normal(n)


@pytest.mark.parametrize("kT", [0.002, 0.007, 0.03])
@pytest.mark.parametrize("mu", [-0.5, 4.5])
def test_the_far_tails_of_the_fermi_function(mu, kT):
    (H, levels), sites = chain(60), np.arange(60)
    occupied = np.exp(-abs(mu - levels) / kT)
    exact = in_modes(-occupied / (1 + occupied) ** 2 / kT, np.eye(60))
    assert relative_error(sf.trace_gradient(F.fermi(mu, kT), H, np.c_[sites, sites]), exact.diagonal()) < 1e-8
    for solver in ("auto", "banded"):
        assert relative_error(sf.frechet(F.fermi(mu, kT), H, [np.eye(60)], solver=solver).toarray(), exact) < 1e-8


def test_a_power_that_aliases_on_every_circle_has_no_expansion():
    assert taylor.expansions(F.analytic(lambda z: (z - 2) ** 33), np.array([2.0])) is None


@pytest.mark.parametrize(
    ("f", "exact"),
    [
        (F.fermi(0, 0.01), lambda z: 1 / (1 + mpmath.exp(100 * z))),
        (F.analytic(lambda z: 1 / (z - 2.001)), lambda z: 1 / (z - mpmath.mpf(2.001))),
    ],
)
def test_taylor_coefficients_are_within_their_errors(f, exact):
    found = taylor.expansions(f, np.array([2.0]))
    with mpmath.workdps(150):
        coefficients = mpmath.taylor(lambda w: exact(2 + float(found.radii[0]) * w), 0, 4)
    assert np.abs(found.coefficients[:5, 0] - np.array(coefficients, float)).max() <= 30 * found.errors[0]


@pytest.mark.parametrize(
    "f",
    [
        lambda z: np.exp(-z) / z,
        lambda z: np.exp(-z) + 1e-6 / (z + 0.02),
        lambda z: np.cos(3 * z) / ((z - 17) ** 2 + 0.25),
        lambda z: np.exp(-z) * np.sqrt(z),
    ],
)
def test_growth_does_not_hide_a_singularity(f):
    A, levels = chain(3000)
    A, levels, b = 10 * A + 0.1 * sp.eye_array(3000), 10 * levels + 0.1, vector(3000)
    assert relative_error(sf.frechet_action(F.analytic(f), A, [], b), in_modes(f(levels), b)) < 1e-8


@pytest.mark.parametrize("residue", [1e-3, 1e-7, 1e-11])
def test_a_faint_pole_inside_a_contour(residue):
    levels, pole = np.linspace(0, 30, 9), 30.01
    A, f = np.diag(levels) + np.eye(9, k=-1) * 1e-300, F.analytic(lambda z: np.exp(-z) + residue / (z - pole))
    exact = (-np.exp(-levels[-1]) - residue / (levels[-1] - pole) ** 2) * np.outer(np.eye(9)[8], np.eye(9)[8])
    assert_right_or_flagged(lambda: sf.frechet(f, A, [(8, 8)]).toarray(), exact)


@pytest.mark.parametrize(("n", "width", "solver"), [(2000, 0.012, "auto"), (12, 0.02, "dense")])
def test_a_function_that_is_complex_only_in_a_window(n, width, solver):
    (A, levels), b = chain(n), vector(n)
    centre = levels[(3 * n) // 4]

    def f(z):
        return 1 + np.exp(-(((z - centre) / width) ** 2) - 5j * z)

    assert F.analytic(f).seems_real
    assert relative_error(sf.frechet_action(F.analytic(f), A, [], b, solver=solver), in_modes(f(levels), b)) < 1e-8


def test_a_real_function_of_ones_own_gives_real_results():
    (A, levels), b = chain(50), vector(50)
    found = sf.frechet_action(F.analytic(lambda z: np.log(z + 1)), A, [], b)
    assert found.dtype == float and relative_error(found, in_modes(np.log1p(levels), b)) < 1e-8


def test_a_narrow_density_is_resolved():
    (A, levels), b, width = chain(20), vector(20), 0.03
    f = F.stieltjes(lambda t: np.exp(-((np.log(t / 2) / width) ** 2)))
    x, weights = np.polynomial.hermite.hermgauss(30)
    t = 2 * np.exp(width * x)
    exact = (width * weights * t / (t + levels[:, None])).sum(axis=1)
    assert relative_error(sf.frechet_action(f, A, [], b), in_modes(exact, b)) < 1e-8


def test_a_density_with_a_jump_is_flagged():
    f = F.stieltjes(lambda t: 1.0 + (t > 2), (1, 5))
    with pytest.warns(sf.AccuracyWarning, match="not smooth"):
        sf.frechet_action(f, chain(20)[0], [], vector(20))


@pytest.mark.parametrize("n", [1, 3, 600])
def test_a_zero_of_f_at_a_multiple_of_the_identity(n):
    zero, identity, b = sp.csr_array((n, n)), sp.eye_array(n, format="csr"), vector(n)
    for f, A in [("log", identity), ("log1p", zero), ("sin", zero), ("lambertw", zero), (F.analytic(np.tanh), zero)]:
        assert not sf.frechet_action(f, A, [], b).any()
    assert not sf.frechet("cos", zero, [(0, 0)]).norm()
    assert not sf.frechet_action("sin", zero, [identity, identity], b).any()


@pytest.mark.parametrize("size", [1e-7, 1e-10, 1e-14])
@pytest.mark.parametrize(
    ("f", "centre", "order"), [("log", 1, 0), ("log1p", 0, 0), ("sin", 0, 0), ("cos", 0, 1), ("sin", 0, 2)]
)
def test_near_a_zero_of_f(f, centre, order, size):
    B, E = np.random.default_rng(2).standard_normal((2, 4, 4))
    A = centre * np.eye(4) + size * B
    found = sf.frechet_action(f, A, [E] * order, np.eye(4))
    assert relative_error(found, exact_derivative(f, A, [E] * order)) < 1e-8


@pytest.mark.parametrize("sign", [1, -1])
def test_the_root_of_a_laplacian_on_columns_that_cancel(sign):
    n = 16
    weights = np.kron([[1, 2.0**-28], [2.0**-28, 1]], np.ones((8, 8))) - np.eye(n)
    slow = np.kron([[1, -1], [-1, 1]], np.ones((8, 8))) / n
    root = (n * 2.0**-28) ** 0.5 * slow + (8 + 8 * 2.0**-28) ** 0.5 * (np.eye(n) - slow - 1 / n)
    for B in (np.eye(n)[:, :2] * [1, sign], np.outer(vector(n), [1, sign, 0])):
        assert relative_error(sf.frechet_action("sqrt", np.diag(weights.sum(1)) - weights, [], B), root @ B) < 1e-8
    A = np.array([[1.0, sign], [sign, 1]])
    assert relative_error(sf.frechet_action("sqrt", A, [], np.eye(2)), A / 2**0.5) < 1e-8


@pytest.mark.parametrize(
    "f",
    [
        *map(F.resolve, F.NAMES),
        *(F.exp(-2j), F.exp(0), F.phi(2, t=3), F.power(0.3), F.fermi(0, 0.1), F.cos(2), F.sin(0), F.sign()),
        *(F.analytic(np.cosh, iter([9j])), F.stieltjes(np.reciprocal, (1, np.inf), times_z=True)),
    ],
    ids=lambda f: f.label,
)
def test_functions_survive_pickling(f):
    copy, z = pickle.loads(pickle.dumps(f)), np.array([0.4, 2 + 1j])
    assert copy.label == f.label and np.array_equal(copy(z), f(z))


def test_a_wider_contour_does_not_hide_the_pole_that_a_narrower_one_showed():
    levels, f = np.linspace(0, 7.4, 12), F.analytic(lambda z: np.cos(3 * z) + 1e-4 / (z - 7.42))
    exact = -9 * np.cos(3 * 7.4) + 2e-4 / (7.4 - 7.42) ** 3
    assert sf.frechet(f, np.diag(levels), [(11, 11)] * 2, rtol=1e-3)[11, 11] == pytest.approx(exact, rel=1e-3)


def test_the_root_of_a_large_laplacian_on_a_zero_column():
    n = 600
    L, B = sp.csr_array(n * np.eye(n) - 1), np.c_[np.zeros(n), vector(n)]
    assert relative_error(sf.frechet_action("sqrt", L, [], B, solver="krylov"), n**0.5 * (B - B.mean(axis=0))) < 1e-8
