from itertools import permutations
from math import factorial

import mpmath
import numpy as np
import pytest
import scipy.linalg
from oracle import exact_derivative, relative_error

SCALARS = {
    "exp": mpmath.exp,
    ("exp", 0.5 - 2j): lambda z: mpmath.exp((0.5 - 2j) * z),
    "sqrt": mpmath.sqrt,
    ("power", -2.3): lambda z: z**-2.3,
    "inv": lambda z: 1 / z,
    "log": mpmath.log,
    "log1p": lambda z: mpmath.log(1 + z),
    "log1p_over_z": lambda z: mpmath.log(1 + z) / z,
    "lambertw": mpmath.lambertw,
}


def taylor(f, z, count):
    with mpmath.workdps(40):
        return np.array([complex(c) for c in mpmath.taylor(SCALARS[f], z, count - 1)])


def unit(n, i, j):
    return np.outer(np.eye(n)[i], np.eye(n)[j])


@pytest.mark.parametrize("f", SCALARS, ids=str)
@pytest.mark.parametrize(("order", "z"), [(0, 0.75), (3, 0.5 + 1j)])
def test_jordan_block_along_the_identity(f, order, z):
    derivatives = taylor(f, z, order + 4)[order:] * [factorial(order + j) / factorial(j) for j in range(4)]
    expected = np.triu(scipy.linalg.toeplitz(derivatives, derivatives))
    assert relative_error(exact_derivative(f, z * np.eye(4) + np.eye(4, k=1), [np.eye(4)] * order), expected) < 1e-15


def test_order_8_of_a_scalar():
    exact = exact_derivative("lambertw", [[0.25]], [[[2.0]]] * 8)
    assert exact.dtype == float
    assert relative_error(exact, taylor("lambertw", 0.25, 9)[8:] * factorial(8) * 2**8) < 1e-15


@pytest.mark.parametrize("spread", [0, 40])
def test_inverse_is_a_sum_over_permutations_at_any_scaling(spread):
    rng = np.random.default_rng(0)
    A, *directions = rng.normal(size=(5, 6, 6)) + 1j * rng.normal(size=(5, 6, 6))
    A += 8 * np.eye(6)
    R = np.linalg.inv(A)
    expected = sum(np.linalg.multi_dot([R, *(E @ R for E in order)]) for order in permutations(directions))
    scales = 2.0 ** (spread * np.subtract.outer(range(6), range(6)))
    exact = exact_derivative("inv", A * scales, [E * scales for E in directions])
    assert relative_error(exact, expected * scales) < 1e-14


def test_first_order_agrees_with_scipy():
    A, E = np.random.default_rng(1).normal(size=(2, 8, 8))
    assert relative_error(exact_derivative("exp", A, [E]), scipy.linalg.expm_frechet(A, E)[1]) < 1e-14


def test_tiny_result_keeps_its_digits():
    # The one chain of 2 + 5 steps from node 0 to node 7 that leaves each direction no room to be skipped.
    A = 2.0**-45 * np.diag([0, 1, 1, 1, 1, 1, 0], 1)
    exact = exact_derivative("exp", A, [unit(8, 0, 1), unit(8, 6, 7)])
    assert relative_error(exact, unit(8, 0, 7) * 2.0**-225 / factorial(7)) < 1e-15


def test_removable_singularity():
    E = np.array([[1.0, 2], [3, 4]])
    assert relative_error(exact_derivative("log1p_over_z", np.zeros((2, 2)), [E, E]), 2 * E @ E / 3) < 1e-15


def test_zeros_are_exact():
    ones, nilpotent = np.ones((2, 2)), np.array([[1.0, 1], [-1, -1]])
    assert not exact_derivative("exp", np.diag([1.0, 2]), [unit(2, 0, 1)] * 2).any()
    assert not exact_derivative(("power", 2), ones, [ones] * 3).any()
    assert not exact_derivative("log", np.eye(2), [nilpotent] * 2).any()


def test_singularity_is_an_error():
    with pytest.raises(ArithmeticError):
        exact_derivative("inv", [[0.0]], [[[1.0]]])
