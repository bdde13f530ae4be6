"""phi, cos, sin, the Fermi function and the sign."""

import mpmath
import numpy as np
import pytest
import scipy.sparse as sp
from dynamics import by_differences, reweighted, vector
from oracle import exact_derivative, relative_error
from references import dense, error

import sparsefrechet as sf
from sparsefrechet import functions, gallery

MATRICES = {
    "indefinite": gallery.tridiag(8, diagonal=0.2),
    "nonnormal": gallery.tridiag(8, lower=-0.2, diagonal=0.0, upper=1.0) + sp.diags_array(np.linspace(-3, 2.5, 8)),
    "rotating": gallery.tridiag(8, lower=-2, diagonal=0.0, upper=2) + sp.diags_array(np.repeat([-2.0, 3.0], 4)),
}
FUNCTIONS = [functions.phi(1), functions.phi(4, -30), functions.phi(2, 2j), functions.cos(3), functions.sin(1 + 1j)]
FUNCTIONS += [functions.fermi(0.1, 1.0), functions.fermi(-0.4, 0.05), functions.sign()]


@pytest.mark.parametrize("k", [1, 2, 7, 20])
def test_phi_keeps_its_digits_near_and_far(k):
    points = np.outer([1e-9, 0.3, k - 0.01, k + 0.01, 3 * k, 300], [1, -1, 1j, -1 + 1j]).ravel()
    with mpmath.workdps(40):
        exact = [complex(mpmath.hyp1f1(1, k + 1, z) / mpmath.factorial(k)) for z in points]
    np.testing.assert_allclose(functions.phi(k)(points), exact, rtol=2e-13)


@pytest.mark.parametrize("solver", ["auto", "dense"])
@pytest.mark.parametrize("kind", MATRICES)
@pytest.mark.parametrize("f", FUNCTIONS, ids=lambda f: f.label)
def test_derivatives_and_values_against_the_oracle(f, kind, solver):
    A, b = MATRICES[kind], vector(8)
    for pairs in ([(3, 4)], [(3, 4), (4, 2)]):
        assert error(sf.frechet(f, A, pairs, solver=solver), f, A, pairs) < 1e-8
    assert relative_error(sf.frechet_action(f, A, [], b, solver=solver), exact_derivative(f, dense(A), []) @ b) < 1e-8


@pytest.mark.parametrize("f", [functions.phi(2, -3), functions.cos(2), functions.fermi(0.3, 0.1)], ids=str)
def test_the_gradient_of_the_trace_and_the_condition_number(f):
    A = dense(MATRICES["indefinite"])
    slopes = exact_derivative(f, A, [np.eye(8)])
    assert relative_error(sf.trace_gradient(f, A, [(1, 2), (3, 3)]), slopes[[2, 3], [1, 3]]) < 1e-8
    K = np.array([exact_derivative(f, A, [E]).ravel() for E in np.eye(64).reshape(-1, 8, 8)])
    assert sf.cond(f, A).value == pytest.approx(np.linalg.norm(K, 2), rel=1e-3)


@pytest.mark.parametrize(
    ("f", "scalar"),
    [
        (functions.fermi(1.3, 1e-4), lambda z: (1 - np.tanh((z - 1.3) / 2e-4)) / 2),
        (functions.sign(), lambda z: np.sign(z.real) + 0 * z),
    ],
)
def test_sharp_steps_of_a_large_matrix(f, scalar):
    A = gallery.laplacian(26) - (1.3 * sp.eye_array(676) if f.name == "sign" else 0 * sp.eye_array(676))
    E, b = reweighted(A, 1), vector(676)
    assert relative_error(sf.frechet_action(f, A, [E], b), by_differences(scalar, A, E, b)) < 1e-8


@pytest.mark.parametrize("n", [6, 700])
def test_the_sign_of_a_definite_matrix_is_constant(n):
    A, b = -gallery.tridiag(n, diagonal=2.5), vector(n)
    assert relative_error(sf.frechet_action("sign", A, [], b), -b) < 1e-12
    assert sf.frechet("sign", A, [(1, 2)]).norm() == 0


@pytest.mark.parametrize("A", [gallery.path_graph(5), gallery.path_graph(701), np.array([[0.0, 2], [-2, 0]])])
def test_the_sign_refuses_an_eigenvalue_on_the_imaginary_axis(A):
    with pytest.raises(sf.SpectrumError, match="imaginary axis"):
        sf.frechet("sign", A, [(0, 1)])


@pytest.mark.parametrize(
    "make",
    [
        lambda: functions.phi(-1),
        lambda: functions.phi(1.5),
        lambda: functions.phi(1, np.inf),
        lambda: functions.fermi(0, 0),
        lambda: functions.fermi(1j, 1),
        lambda: functions.cos("1"),
    ],
)
def test_bad_parameters_are_named(make):
    with pytest.raises(sf.InputError, match="(phi|fermi|cos)\\("):
        make()
