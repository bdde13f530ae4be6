import math

import mpmath
import numpy as np
import pytest
from references import error

import sparsefrechet as sf
from sparsefrechet import functions

A = sf.gallery.tridiag(8, diagonal=3.0, upper=-0.4)
PAIRS = [(1, 3), (4, 2)]


@pytest.mark.parametrize(
    ("f", "same"),
    [
        (functions.stieltjes(lambda t: 1 / t, (1, np.inf)), "log1p_over_z"),
        (functions.stieltjes(lambda t: 1 / t, (1, np.inf), times_z=True), "log1p"),
        (functions.stieltjes(lambda t: 1 / (math.pi * math.sqrt(t))), "invsqrt"),
        (functions.analytic(np.exp), "exp"),
        (functions.analytic(np.log), "log"),
        (functions.analytic(lambda z: 1 / z, singularities=[0]), "inv"),
        (functions.analytic(lambda z: np.exp(2j * z)), ("exp", 2j)),
    ],
)
def test_users_functions_equal_the_built_in_ones(f, same):
    assert error(sf.frechet(f, A, PAIRS), same, A, PAIRS) <= 1e-8


def test_density_of_finite_support():
    f = functions.stieltjes(lambda t: 1.0, (1, 2))
    L = sf.frechet(f, np.array([[3.0]]), [(0, 0)])
    assert L[0, 0] == pytest.approx(1 / 5 - 1 / 4, rel=1e-8)


@pytest.mark.parametrize("p", [1 - 1e-9, 1e-9 - 1, 1e-9])
def test_powers_near_an_integer(p):
    assert error(sf.frechet(functions.power(p), A, PAIRS[:1], rtol=1e-11), ("power", p), A, PAIRS[:1]) <= 1e-11


def test_density_that_is_singular_at_both_ends():
    f = functions.stieltjes(lambda t: ((t - 1) * (2 - t)) ** -0.5 / np.pi, (1, 2))  # ((z + 1)(z + 2))^(-1/2)
    assert sf.frechet(f, [[3.0]], [(0, 0)])[0, 0] == pytest.approx(-4.5 * 20**-1.5, rel=1e-8)


def test_singularity_inside_the_first_enclosure_but_clear_of_the_spectrum():
    scales = 3.0 ** (np.arange(450) % 2)
    B = scales[:, None] * sf.gallery.tridiag(450, diagonal=3.0).toarray() / scales
    L = sf.frechet(functions.analytic(np.log), B, [(3, 4)])
    assert (L - sf.frechet("log", B, [(3, 4)])).norm() <= 2e-8 * L.norm()


def test_lambert_density_near_its_branch_point():
    s = np.geomspace(1e-14, 10, 400)
    with mpmath.workdps(40):
        exact = [float(mpmath.lambertw(-mpmath.exp(-1) - mpmath.mpf(each)).imag / mpmath.pi) for each in s]
    np.testing.assert_allclose(functions.resolve("lambertw").cut.density(s), exact, rtol=1e-11)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: functions.stieltjes(lambda t: -1.0, (0, 1)), "not negative"),
        (lambda: functions.stieltjes(np.ones_like), "diverges"),
        (lambda: functions.stieltjes(np.sqrt, (2, 1)), "support"),
        (lambda: functions.stieltjes(lambda t: -np.log(t) * t**-0.99, (0, 1)), "plain power"),
        (lambda: functions.power(1j), "real"),
        (lambda: functions.exp(np.nan), "finite"),
        (lambda: functions.analytic("cos"), "callable"),
        (lambda: functions.resolve(np.cos), "analytic"),
    ],
)
def test_bad_functions_are_refused(make, message):
    with pytest.raises(sf.InputError, match=message):
        make()


def test_undeclared_pole_among_the_eigenvalues_is_found():
    with pytest.raises(sf.SpectrumError, match="analytic"):
        sf.frechet(functions.analytic(lambda z: 1 / (z - 3.1)), A, PAIRS)
