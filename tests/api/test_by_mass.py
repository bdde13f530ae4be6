"""Gradients by the mass matrix, against the eigenvectors of the dense pencil and against differences."""

import warnings

import numpy as np
import pytest
import scipy.sparse as sp
from oracle import relative_error
from pencils import SINGULAR_AT_ZERO, Modes, by_blocks, decay, like, triangles, wave
from scipy.sparse.linalg import aslinearoperator

import sparsefrechet as sf


def by_mass(modes, scalar, differences, u, b):
    """Return the derivatives by all entries of M. The null vectors are modes with f = 0 at the eigenvalue 0."""
    x, inverse = modes.values, np.linalg.inv(modes.M)
    inside = modes.gradient(lambda x, y: differences(x, y) * y, u, b)
    return -inside - np.outer(u @ (inverse - modes.V @ modes.W), modes.V * scalar(x) @ modes.W @ modes.M @ b)


def on(G, exact):
    return relative_error(G.data, exact[G.tocoo().coords])


@pytest.mark.parametrize("side", [4, 12])
@pytest.mark.parametrize(
    ("f", "reference", "null"),
    [
        (sf.functions.exp(-0.02), decay(0.02), 0),
        (sf.functions.cos_sqrt(0.1), wave(0.1), 1),
        ("invsqrt", SINGULAR_AT_ZERO["invsqrt"], 1),
    ],
    ids=["exp", "cos_sqrt", "invsqrt"],
)
def test_against_the_modes(f, reference, null, side):
    (K, M), (u, b) = triangles(side, grading=30), np.random.default_rng(0).standard_normal((2, side**2))
    G = sf.pattern_gradient(f, K, u, b, mass=M, wrt="mass", nullspace=np.ones((side**2, null)))
    assert G.nnz == M.nnz and on(G, by_mass(Modes(K, M, null), *reference, u, b)) < 1e-8


def test_times_and_the_moving_projector_against_differences():
    (K, M), times = triangles(4), [0.0, 0.05, 0.02]
    (b, *u), change = np.random.default_rng(0).standard_normal((4, 16)), like(M, 1) + like(M, 1).T

    def total(step):
        modes = Modes(K, M + step * change, 1)
        return sum(own @ modes.function(decay(t)[0]) @ b for t, own in zip(times, u, strict=True))

    G = sf.pattern_gradient(sf.functions.exp(-1), K, u, b, times=times, mass=M, nullspace=np.ones(16), wrt="mass")
    assert G.multiply(change).sum() == pytest.approx((total(1e-5) - total(-1e-5)) / 2e-5, rel=1e-7)


@pytest.mark.parametrize("order", [0, 1, 2])
@pytest.mark.parametrize("form", [sp.csr_array, aslinearoperator])
def test_complex_data_and_directions_against_differences(order, form):
    K, M = triangles(3)
    skew = sp.csr_array(sp.triu(M, 1) - sp.tril(M, -1))
    A, M, change = sp.csr_array(-0.02 * K + (1 + 2j) * skew), M + 0.1j * skew, like(M, 1) + 1j * like(M, 2)
    u, b = np.random.default_rng(0).standard_normal((2, 9, 2, 2)) @ [1, 1j]
    directions = [like(A, 3), like(A, 4)][:order]

    def total(step):
        B, *lifted = (np.linalg.solve((M + step * change).toarray(), each.toarray()) for each in (A, *directions))
        return np.vdot(u, by_blocks(B, lifted) @ b)

    G = sf.pattern_gradient("exp", form(A), u, b, directions=directions, mass=M, wrt="mass")
    assert G.conj().multiply(change).sum() == pytest.approx((total(1e-5) - total(-1e-5)) / 2e-5, rel=1e-7)


def test_the_pattern_is_that_of_the_mass_unless_another_is_given():
    A, M, ones = np.array([[2.0, 1], [0, 4]]), sp.diags_array([1.0, 3]), np.ones(2)
    exact = np.outer(np.linalg.solve(A.T, ones), ones)  # the function is A^-1 M
    assert sf.pattern_gradient("inv", A, ones, ones, mass=M, wrt="mass").data == pytest.approx(exact.diagonal())
    found = sf.pattern_gradient("inv", A, ones, ones, mass=M, wrt="mass", on=np.ones((2, 2)))
    assert found.toarray() == pytest.approx(exact)


@pytest.mark.parametrize("left", [1e-3, 1e-12])
def test_terms_that_cancel_meet_the_tolerance_or_warn(left):
    """Along E, u^T (M^-1 A)^-1 b has the gradient -(A^-T E^T A^-T u) b^T, which is small if E^T A^-T u is."""
    (K, M), (y, b, w) = triangles(5), np.random.default_rng(0).standard_normal((3, 25))
    A, y[0] = sp.csr_array(K + 30 * M), left
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        G = sf.pattern_gradient("inv", A, A @ y, b, directions=[(np.eye(25)[0], w)], mass=M, wrt="mass")
    assert bool(caught) == (left < 1e-8)
    assert caught or on(G, -left * np.outer(np.linalg.solve(A.toarray(), w), b)) < 1e-8


def test_a_product_with_a_that_is_mostly_rounding_warns():
    (K, M), (u, b) = triangles(5), np.random.default_rng(0).standard_normal((2, 25))
    with pytest.warns(sf.AccuracyWarning, match="rounding"):
        sf.pattern_gradient(sf.functions.exp(-0.01), K, u, 1 + 1e-11 * b, mass=M, wrt="mass")


def test_refusals():
    (K, M), ones = triangles(3), np.ones(9)
    refused = {
        "wrt must be": {"wrt": "M", "mass": M},
        "there is none": {"wrt": "mass"},
        "cannot be combined": {"wrt": "mass", "mass": M, "nullspace": ones, "directions": [(0, 1)]},
    }
    for cause, options in refused.items():
        with pytest.raises(sf.InputError, match=cause):
            sf.pattern_gradient("exp", -K, ones, ones, **options)
