import numpy as np
import pytest
from numpy.testing import assert_allclose

from benchmarks.paper_matrices import LEVEL2_NAMES, MATRICES, build

N = 8
STEPS = np.arange(1, N + 1)


@pytest.mark.parametrize("name", MATRICES)
@pytest.mark.parametrize("n", [N, N + 1])
def test_no_eigenvalue_is_on_the_cut(name, n):
    A = build(name, n)
    eigenvalues = np.linalg.eigvals(A)
    assert A.dtype == float and ((eigenvalues.real > 0) | (abs(eigenvalues.imag) > 0.1)).all()
    assert name not in LEVEL2_NAMES or np.array_equal(A, A.T)


@pytest.mark.parametrize(
    ("name", "eigenvalues"),
    [
        ("condex", [1] * 3 + [101] * (N - 3)),
        ("hanowa", -1 + 1j * np.r_[-4:0, 1:5]),
        ("mht", 1 - np.cos((STEPS - 0.5) * np.pi / N)),
        ("minij", 1 / (2 - 2 * np.cos((2 * STEPS - 1) * np.pi / (2 * N + 1)))),
        ("pagerank", 1 - 0.85 * np.cos((STEPS - 1) * np.pi / (N - 1))),
        ("pei", [1] * (N - 1) + [N + 1]),
        ("symmstoch", STEPS / N),
    ],
)
def test_known_eigenvalues(name, eigenvalues):
    assert_allclose(np.poly(build(name, N)), np.poly(eigenvalues), rtol=1e-9)


@pytest.mark.parametrize(
    ("name", "determinant"),
    [
        ("beta", STEPS.prod()),
        ("gcdmat", np.prod([1, 1, 2, 2, 4, 2, 6, 4])),
        ("hessmaxdet", 2 ** (N - 1)),
        ("kahan", np.sin(1.2) ** (N * (N - 1) / 2)),
        ("kms", 0.75 ** (N - 1)),
        ("kms_nonsymm", 0.91 ** (N - 1)),
        ("lehmer", np.prod((2 * STEPS - 1) / STEPS**2)),
        ("moler", 1),
        ("wilson", 1),
    ],
)
def test_known_determinants(name, determinant):
    assert_allclose(np.linalg.det(build(name, N)), determinant, rtol=1e-8)


def test_known_structure():
    assert_allclose(np.tril(np.linalg.inv(build("invhess", N)), -2), 0, atol=1e-14)
    assert_allclose(build("dorr", N).sum(axis=1)[1:-1], 0, atol=1e-13)
    assert_allclose(build("randcorr", N).diagonal(), 1)
    assert build("symmstoch", N).min() > 0
    assert_allclose(np.linalg.norm(build("parter", 30), 2), np.pi)
    assert_allclose(np.linalg.norm(build("deriv2", 100), 2), 1 / np.pi**2, rtol=1e-4)
    # Wathen's bounds for this element are attained.
    mass = build("wathen", N)
    assert_allclose(np.linalg.eigvalsh(mass / np.sqrt(np.outer(*[mass.diagonal()] * 2)))[[0, -1]], [0.25, 4.5])
