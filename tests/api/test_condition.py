import itertools

import mpmath
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from oracle import exact_derivative, relative_error
from scipy.sparse.linalg import aslinearoperator
from small_matrices import MATRICES, unit

import sparsefrechet as sf
from benchmarks.paper_matrices import build
from sparsefrechet.condition import norms


def block_form(f, A, order):
    """The Kronecker form, one derivative at a time."""
    n = len(A)
    units = [unit(n, i, j) for j in range(n) for i in range(n)]
    columns = [sf.baselines.higham_relton(f, A, each).ravel("F") for each in itertools.product(units, repeat=order)]
    return np.reshape(columns, (n * n, -1)).T


@pytest.mark.parametrize("kind", MATRICES)
def test_level_one_agrees_with_expm_cond(kind):
    found = sf.cond("exp", MATRICES[kind], relative=True)
    assert found.value == pytest.approx(scipy.linalg.expm_cond(MATRICES[kind]), rel=1e-8)
    assert found.converged and found.kind == ("exact" if kind in ("symmetric", "hermitian") else "estimate")


@pytest.mark.parametrize("kind", MATRICES)
@pytest.mark.parametrize("f", ["exp", "sqrt", "inv"])
def test_forms_and_their_norms_agree_with_the_block_method(f, kind):
    A = MATRICES[kind][:3, :3]
    sizes = []
    for order in (1, 2):
        exact, form = block_form(f, A, order), sf.kronecker_form(f, A, order)
        assert form.dtype == A.dtype and relative_error(form, exact) <= 1e-8
        sizes.append(np.linalg.norm(exact, 2))
        found = sf.cond(f, A, order, method="iteration")
        assert found.value == pytest.approx(sizes[-1], rel=1e-8)
    assert found.kind == "upper_bound" and found.value >= sizes[1] * (1 - 1e-13)
    assert sf.cond(f, A).value == pytest.approx(sizes[0], rel=1e-8)
    relative = sf.cond(f, A, 2, True, method="iteration")
    assert relative.value == pytest.approx(sizes[1] * np.linalg.norm(A) / sizes[0], rel=1e-8)


@pytest.mark.parametrize(("n", "order"), [(3, 3), (2, 5), (1, 7)])
def test_forms_of_high_order(n, order):
    A = MATRICES["complex"][:n, :n]
    directions = np.random.default_rng(0).standard_normal((order, n, n))
    form = sf.kronecker_form("log", A, order)
    assert form.shape == (n ** (2 * order), n * n)
    for E in directions:
        form = form.reshape(-1, n * n, order="F") @ E.ravel("F")
    assert relative_error(form.reshape(n, n, order="F"), exact_derivative("log", A, directions)) <= 1e-8


@pytest.mark.parametrize(
    ("name", "ratio"), [("minij", 1.67785), ("lehmer", 1.31677), ("tridiag", 1.03213), ("wilson", 1.00007)]
)
def test_ratio_of_bound_to_exact_value(name, ratio):
    A = build(name, 10)
    bound, exact = sf.cond("invsqrt", A, 2, method="iteration"), sf.cond("invsqrt", A, 2)
    assert (bound.kind, exact.kind) == ("upper_bound", "exact")
    assert round(bound.value / exact.value, 5) == ratio


@pytest.mark.parametrize(
    ("f", "scalar"),
    [
        ("sqrt", mpmath.sqrt),
        ("log", mpmath.log),
        ("inv", lambda x: 1 / x),
        ("log1p_over_z", lambda x: mpmath.log1p(x) / x),
        ("lambertw", mpmath.lambertw),
        (sf.functions.power(-2.5), lambda x: x**-2.5),
        (sf.functions.stieltjes(lambda t: 1 + 0 * t, (1, 2)), lambda x: mpmath.log((x + 2) / (x + 1))),
    ],
)
def test_theorem_for_definite_matrices(f, scalar):
    A = MATRICES["hermitian"]
    smallest = np.linalg.eigvalsh(A)[0]
    for level in (1, 2):
        found = sf.cond(f, A, level)
        assert found.kind == "exact"
        assert found.value == pytest.approx(float(abs(mpmath.diff(scalar, smallest, level))), rel=1e-8)
    assert sf.cond(f, A, method="iteration").value == pytest.approx(sf.cond(f, A).value, rel=2e-8)


def test_graded_matrix_keeps_its_smallest_eigenvalue():
    scales = np.logspace(0, -9, 4)
    A = scales[:, None] * MATRICES["symmetric"] * scales
    with mpmath.workdps(60):
        smallest = float(min(mpmath.eigsy(mpmath.matrix(A), eigvals_only=True)))
    found = sf.cond("log", A, 2)
    assert found.kind == "exact" and found.value == pytest.approx(smallest**-2, rel=1e-8)


def test_assumptions_are_checked():
    indefinite = np.diag([-0.5, 2.0, 3.0])
    assert sf.cond("inv", indefinite, 2).value == pytest.approx(16)
    assert sf.cond(sf.functions.power(-2), indefinite, 2).kind == "upper_bound"
    assert sf.cond(sf.functions.power(1.5), MATRICES["symmetric"], 2).kind == "upper_bound"
    assert sf.cond("exp", np.eye(2) + 1e-7 * np.eye(2, k=1), 2).kind == "upper_bound"
    large = sf.gallery.tridiag(2000, diagonal=1.9999)
    for f, A in (("sqrt", indefinite), ("log", large), ("inv", np.ones((2, 2))), ("inv", sf.gallery.path_graph(601))):
        with pytest.raises(sf.SpectrumError):
            sf.cond(f, A, 2)


@pytest.mark.parametrize("wrap", [sp.csr_array, aslinearoperator])
def test_large_grid_against_the_closed_form(wrap):
    A, smallest = wrap(sf.gallery.laplacian(60)), 8 * np.sin(np.pi / 122) ** 2
    for f, exact in (
        ("invsqrt", 0.75 * smallest**-2.5),
        ("log1p", (1 + smallest) ** -2),
        ("inv", 2 * smallest**-3),
        (sf.functions.exp(-30), 900 * np.exp(-30 * smallest)),
        (sf.functions.exp(3j), 9),
    ):
        found = sf.cond(f, A, 2)
        assert found.kind == "exact" and found.value == pytest.approx(exact, rel=1e-8)


@pytest.mark.parametrize("n", [7, 2001])
def test_exp_of_a_normal_matrix(n):
    cycle = sp.eye_array(n, k=1) + sp.eye_array(n, k=1 - n)
    found = sf.cond(sf.functions.exp(-2), cycle, 2)
    assert found.kind == "exact" and found.value == pytest.approx(4 * np.exp(2 * np.cos(np.pi / n)), rel=1e-8)


def test_inverse_of_a_large_nonsymmetric_matrix():
    A = sf.gallery.convection_diffusion(23) * (1 + 1j)
    assert sf.cond("inv", A, 2).value == pytest.approx(2 / scipy.linalg.svdvals(A.toarray())[-1] ** 3, rel=1e-8)


def test_extreme_scales():
    A = MATRICES["nonsymmetric"]
    for scale in (1e-150, 1e150):
        assert sf.cond("sqrt", scale * A, 2).value == pytest.approx(sf.cond("sqrt", A, 2).value * scale**-1.5, rel=2e-8)
    assert sf.cond("exp", [[1000.0]], relative=True).value == pytest.approx(1000)
    with pytest.raises(sf.SpectrumError, match="overflow"):
        sf.cond("exp", [[1000.0]])
    with pytest.warns(sf.AccuracyWarning):
        assert sf.cond("exp", [[-1000.0]]).kind == "estimate"


def test_iteration_that_ends_in_an_invariant_space():
    assert sf.cond("exp", [[1.0]], 2, method="iteration", rtol=1e-12).value == pytest.approx(np.e, rel=1e-12)


def test_polynomials_and_zeros():
    A, line = MATRICES["nonsymmetric"], sf.functions.power(1)
    assert [sf.cond(line, A, level).value for level in (1, 2)] == [1, 0]
    assert not sf.kronecker_form(line, A, 2).any()
    with pytest.raises(sf.InputError, match="relative=False"):
        sf.cond("log", np.eye(3), relative=True)


def test_what_has_not_converged_is_an_estimate(monkeypatch):
    with pytest.warns(sf.AccuracyWarning, match="eigenvalue") as caught:
        assert sf.cond("invsqrt", scipy.linalg.hilbert(10), 2).kind == "estimate"
    assert caught[0].filename == __file__
    with pytest.warns(sf.AccuracyWarning):
        sf.kronecker_form("exp", MATRICES["complex"], rtol=1e-17)
    fixed = sf.cond("exp", MATRICES["complex"], 2, nodes=12)
    assert (fixed.kind, fixed.converged) == ("estimate", None)
    monkeypatch.setattr(norms, "MAX_STEPS", 3)
    with pytest.warns(sf.AccuracyWarning, match="did not converge"):
        found = sf.cond("exp", MATRICES["complex"], 2)
    assert (found.kind, found.converged) == ("estimate", False)


def test_sizes_out_of_reach_are_refused():
    with pytest.raises(sf.TooLargeError, match="40,000"):
        sf.cond("exp", sf.gallery.convection_diffusion(200))
    with pytest.raises(sf.TooLargeError, match="relative=False"):
        sf.cond("sqrt", sf.gallery.laplacian(200), relative=True)
    with pytest.raises(sf.TooLargeError, match=r"200\^4 rows.* PB"):
        sf.kronecker_form("exp", np.eye(200), 2)


@pytest.mark.parametrize("bad", [{"level": 3}, {"level": True}, {"relative": "no"}, {"method": "fast"}, {"tol": 1}])
def test_bad_arguments_are_named(bad):
    with pytest.raises(sf.InputError, match=next(iter(bad))):
        sf.cond("exp", np.eye(2), **bad)


@pytest.mark.parametrize("order", [0, 1.0, None])
def test_bad_orders_are_named(order):
    with pytest.raises(sf.InputError, match="order"):
        sf.kronecker_form("exp", np.eye(2), order)
