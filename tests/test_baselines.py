import numpy as np
import pytest
import scipy.sparse as sp
from oracle import exact_derivative, relative_error

import sparsefrechet as sf
from sparsefrechet.baselines import complex_step, higham_relton
from sparsefrechet.functions import exp, power

BOTH = pytest.mark.parametrize("baseline", [higham_relton, complex_step])
SCHUR_FREE = ["exp", exp(-2.5), "inv", power(4), power(-2)]
SCHUR_BASED = ["sqrt", "invsqrt", power(-1.3), power(2.5), "log", "log1p", "log1p_over_z"]


def problem(order, is_complex=False):
    rng = np.random.default_rng(order)
    A, *directions = rng.normal(size=(order + 1, 5, 5)) + (1j * rng.normal(size=(order + 1, 5, 5)) if is_complex else 0)
    return A + 5 * np.eye(5), directions


@pytest.mark.parametrize("f", SCHUR_FREE + SCHUR_BASED, ids=str)
@pytest.mark.parametrize("order", [1, 3])
def test_real_problems(f, order):
    A, directions = problem(order)
    exact = exact_derivative(f, A, directions)
    for baseline, bound in ((higham_relton, 1e-12), (complex_step, 1e-12 if f in SCHUR_FREE else 1e-8)):
        result = baseline(f, A, directions)
        assert result.dtype == float and relative_error(result, exact) < bound


@pytest.mark.parametrize(("f", "method"), [(exp(1 - 2j), "dense"), (exp(1 - 2j), "action"), ("log", "auto")], ids=str)
def test_complex_problems(f, method):
    A, directions = problem(2, is_complex=True)
    assert relative_error(higham_relton(f, A, directions, method=method), exact_derivative(f, A, directions)) < 1e-12


@BOTH
@pytest.mark.parametrize("method", ["dense", "action"])
def test_sparse_problem_with_directions_of_any_kind_and_size(baseline, method):
    A, eye = sf.gallery.lesp(6), np.eye(6)
    u, v = 1e100 * np.arange(6.0), np.ones(6)
    dense = [np.outer(eye[1], eye[3]), np.outer(u, v), 1e-200 * eye]
    result = baseline("exp", A, [(1, 3), (u, v), sp.csr_array(dense[2])], method=method)
    assert relative_error(result, exact_derivative("exp", A.toarray(), dense)) < 1e-12


@BOTH
def test_triangular_matrix_with_close_eigenvalues(baseline):
    A, E = np.array([[-9, 30], [0, -9 + 1e-11]]), np.array([[1.0, 2], [0, 3]])
    assert relative_error(baseline("exp", A, [E], method="dense"), exact_derivative("exp", A, [E])) < 1e-12


@pytest.mark.parametrize("f", ["exp", "invsqrt"])
def test_badly_scaled_matrix(f):
    A, directions = problem(2)
    A *= 1e4 ** np.subtract.outer(range(5), range(5))
    assert relative_error(higham_relton(f, A, directions), exact_derivative(f, A, directions)) < 1e-10


def test_log1p_over_z_at_a_singular_matrix():
    A, E = np.ones((3, 3)), np.arange(9.0).reshape(3, 3)
    assert relative_error(higham_relton("log1p_over_z", A, [E]), exact_derivative("log1p_over_z", A, [E])) < 1e-12


@BOTH
@pytest.mark.parametrize(
    ("f", "A", "order", "method", "error", "message"),
    [
        ("sqrt", np.diag([1, -1]), 1, "auto", sf.SpectrumError, "left of 0"),
        ("inv", np.ones((2, 2)), 1, "auto", sf.SpectrumError, "at 0"),
        ("exp", 800 * np.eye(2), 1, "dense", sf.SpectrumError, "overflows"),
        ("lambertw", np.eye(2), 1, "auto", sf.InputError, "use frechet"),
        ("log", np.eye(2), 1, "action", sf.InputError, "exponentials only"),
        ("exp", np.eye(2), 1, "fast", sf.InputError, "method"),
        ("exp", np.eye(2), 0, "auto", sf.InputError, "directions"),
        ("exp", np.eye(50), 14, "dense", sf.TooLargeError, "memory"),
        ("exp", -1e18 * np.eye(2), 1, "action", sf.TooLargeError, "hours"),
        ("exp", sp.eye_array(10**6), 2, "auto", sf.TooLargeError, "memory"),
    ],
)
def test_refusals(baseline, f, A, order, method, error, message):
    with pytest.raises(error, match=message):
        baseline(f, A, [(0, 1)] * order, method=method)


def test_complex_step_refuses_complex_data():
    with pytest.raises(sf.InputError, match="higham_relton"):
        complex_step(exp(1j), np.eye(2), [(0, 1)])
