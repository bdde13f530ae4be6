"""Identities that any derivative obeys, on seeded random problems."""

import numpy as np
import pytest
from oracle import relative_error

import sparsefrechet as sf
from sparsefrechet import functions

N = 7
pytestmark = pytest.mark.parametrize("seed", range(6))


def setting(seed):
    rng = np.random.default_rng(seed)
    A = rng.standard_normal((N, N)) / 3 + 2.5 * np.eye(N) + 0.3j * (seed % 2) * rng.standard_normal((N, N))
    pairs = [(rng.standard_normal(N), rng.standard_normal(N)) for _ in range(3)]
    return ["exp", "log", "invsqrt", "lambertw", "inv", "sqrt"][seed], A, pairs, [np.outer(*pair) for pair in pairs]


def derivative(f, A, directions):
    return (
        sf.frechet(f, A, directions, rtol=1e-11).toarray()
        if directions
        else sf.frechet_action(f, A, [], np.eye(N), rtol=1e-11)
    )


def assert_same(first, second):
    assert relative_error(first, second) <= 1e-9


def test_symmetry_in_the_directions(seed):
    f, A, pairs, matrices = setting(seed)
    assert_same(derivative(f, A, pairs), derivative(f, A, matrices[::-1]))


def test_multilinearity(seed):
    f, A, (first, second, third), (E, F, _) = setting(seed)
    expected = 2 * derivative(f, A, [first, third]) - 3j * derivative(f, A, [second, third])
    assert_same(derivative(f, A, [2 * E - 3j * F, third]), expected)


def test_similarity(seed):
    f, A, pairs, _ = setting(seed)
    S = np.eye(N) + np.random.default_rng(seed).standard_normal((N, N)) / 8
    inverse = np.linalg.inv(S)
    moved = derivative(f, S @ A @ inverse, [(S @ u, inverse.T @ v) for u, v in pairs])
    assert_same(moved, S @ derivative(f, A, pairs) @ inverse)


def test_shift_and_scaling(seed):
    _, A, pairs, _ = setting(seed)
    shift, scale = 100.0 * (seed - 3), 10.0 ** (20 * (seed - 3))
    assert_same(derivative("exp", A + shift * np.eye(N), pairs), np.exp(shift) * derivative("exp", A, pairs))
    assert_same(derivative("sqrt", scale * A, pairs), scale**-2.5 * derivative("sqrt", A, pairs))
    assert_same(derivative(functions.exp(-2), A, pairs), -8 * derivative("exp", -2 * A, pairs))


def test_product_rule(seed):
    _, A, (E, F, _), _ = setting(seed)
    splits = [([E, F], []), ([E], [F]), ([F], [E]), ([], [E, F])]
    expected = sum(derivative("sqrt", A, left) @ derivative(functions.power(1.3), A, right) for left, right in splits)
    assert_same(derivative(functions.power(1.8), A, [E, F]), expected)


def test_chain_rule(seed):
    _, A, (E, F, _), _ = setting(seed)
    root, first, second, both = (derivative("sqrt", A, directions) for directions in ([], [E], [F], [E, F]))
    expected = derivative("log", root, [first, second]) + derivative("log", root, [both])
    assert_same(derivative("log", A, [E, F]) / 2, expected)


@pytest.mark.parametrize("solver", ["banded", "superlu", "amg", "krylov"])
def test_solvers_agree(seed, solver):
    f, A, pairs, _ = setting(seed)
    L = sf.frechet(f, A, pairs, solver=solver, rtol=1e-10)
    assert L.info.solver == solver
    assert_same(L.toarray(), sf.frechet(f, A, pairs, solver="dense", rtol=1e-10).toarray())
