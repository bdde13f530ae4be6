"""`mass` and `nullspace`, against the eigenvectors of the dense pencil."""

from functools import cache
from itertools import pairwise, permutations

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from oracle import relative_error
from pencils import SINGULAR_AT_ZERO, Modes, by_blocks, decay, like, triangles, wave
from scipy.sparse.linalg import aslinearoperator

import sparsefrechet as sf
from sparsefrechet.solvers import cholmod, rslab

FUNCTIONS = {name: (name, *each) for name, each in SINGULAR_AT_ZERO.items()}
FUNCTIONS |= {"exp": (sf.functions.exp(-0.02), *decay(0.02)), "cos_sqrt": (sf.functions.cos_sqrt(0.1), *wave(0.1))}


@cache
def model(kind, side):
    K, M = triangles(side, grading=1e3 if kind == "graded" else 1.0)
    M = {"lumped": sp.diags_array(M.sum(axis=1)).tocsr(), "null": None}.get(kind, M)
    if kind in ("null", "both"):
        K = K * (300 if M is None else 1)
        return K, {"mass": M, "nullspace": np.ones(side**2)}, Modes(K, M, 1)
    K = sp.csr_array(K + 3 * M)
    return K, {"mass": M}, Modes(K, M)


def vectors(n):
    return np.random.default_rng(1).standard_normal((2, n))


@pytest.mark.parametrize("name", FUNCTIONS)
@pytest.mark.parametrize(
    ("kind", "side"), [("both", 4), ("mass", 9), ("lumped", 21), ("graded", 21), ("null", 21), ("both", 21)]
)
def test_every_question(kind, side, name):
    (K, options, modes), (f, scalar, differences) = model(kind, side), FUNCTIONS[name]
    (u, b), E, entries = vectors(side**2), like(K, 2), K.tocoo()
    assert relative_error(sf.frechet_action(f, K, [], b, **options), modes.function(scalar) @ b) < 1e-8
    along = modes.derivative(differences, E) @ b
    assert relative_error(sf.frechet_action(f, K, [E], b, **options), along) < 1e-8
    whole = modes.derivative(differences, sp.csr_array(([1.0], ([3], [7])), K.shape))
    assert relative_error(sf.frechet(f, K, [(3, 7)], **options).toarray(), whole) < 1e-8
    assert relative_error(sf.jacobian(f, K, [E, (3, 7)], b, **options), np.column_stack([along, whole @ b])) < 1e-8
    gradient = modes.gradient(differences, u, b)
    found = sf.pattern_gradient(f, K, u, b, **options)
    assert relative_error(found[entries.row, entries.col], gradient[entries.row, entries.col]) < 1e-8
    assert relative_error(sf.gradient(f, K, u, b, **options).toarray(), gradient) < 1e-8
    slopes = modes.V * differences(modes.values, modes.values) @ modes.W
    found = sf.trace_gradient(f, K, [(0, 0), (2, 3), (5, 4)], **options)
    assert relative_error(found, slopes[[0, 3, 4], [0, 2, 5]]) < 1e-8


@pytest.mark.parametrize("side", [4, 12])
@pytest.mark.parametrize("kind", ["flow", "complex"])
def test_second_derivatives_of_a_pencil_that_is_not_real_and_symmetric(kind, side):
    K, M = triangles(side)
    skew = sp.csr_array(sp.triu(M, 1) - sp.tril(M, -1))
    A, M = (-K + 5 * side * skew, M) if kind == "flow" else (-K + 1j * skew, M + 0.1j * skew)
    A, (u, b) = sp.csr_array(0.02 * A), vectors(side**2)
    directions, inverse = [like(A, 2), like(A, 3)], np.linalg.inv(M.toarray())
    B, E, F = (inverse @ each.toarray() for each in (A, *directions))
    second = by_blocks(B, [E, F])
    assert relative_error(sf.frechet_action("exp", A, directions, b, mass=M), second @ b) < 1e-8
    hessian = sf.hessian("exp", A, directions, u, b, mass=M)
    assert abs(hessian[0, 1] - u @ second @ b) < 1e-8 * np.linalg.norm(hessian)
    G = sf.pattern_gradient("exp", A, u, b, directions=directions[:1], mass=M)
    bound = 1e-8 * np.linalg.norm(G.data) * np.linalg.norm(directions[1].data)
    assert abs(G.conj().multiply(directions[1]).sum() - u @ second @ b) < bound


@pytest.mark.parametrize("solver", ["banded", "superlu", "cholmod", "rslab", "amg", "dense", "krylov"])
@pytest.mark.parametrize("kind", ["mass", "both"])
def test_every_back_end_through_the_chain_kernel(solver, kind):
    if not {"cholmod": cholmod, "rslab": rslab}.get(solver, rslab).available():
        pytest.skip(f"{solver} is not installed")
    K, options, modes = model(kind, 12)
    pairs, inverse = [(1, 2), (2, 14), (14, 3), (3, 3), (15, 1)], modes.V / modes.values @ modes.W
    found = sf.frechet("invsqrt", K, pairs[:1], solver=solver, **options)
    exact = modes.derivative(SINGULAR_AT_ZERO["invsqrt"][1], sp.csr_array(([1.0], ([1], [2])), K.shape))
    assert relative_error(found.toarray(), exact) < 1e-8 and found.info.solver == solver
    total = 0
    for order in permutations(pairs):
        links = np.prod([inverse[a[1], c[0]] for a, c in pairwise(order)])
        total = total - links * np.outer(inverse[:, order[0][0]], inverse[order[-1][1]] @ modes.M)
    assert relative_error(sf.frechet("inv", K, pairs, solver=solver, **options).toarray(), total) < 1e-8


def test_times_and_phi():
    (K, options, modes), b, times = model("both", 21), vectors(441)[0], [0.0, 1e-5, 0.3, 0.01]
    found = sf.frechet_action(sf.functions.exp(-1), K, [], b, times=times, **options)
    for t, own in zip(times, found, strict=True):
        assert relative_error(own, modes.function(decay(t)[0]) @ b) < 1e-8
    found = sf.frechet_action(sf.functions.phi(1, -0.1), K, [], b, **options)
    assert relative_error(found, modes.function(lambda x: -np.expm1(-0.1 * x) / (0.1 * x)) @ b) < 1e-8


def test_an_operator_without_entries():
    (K, options, modes), b = model("both", 9), vectors(81)[0]
    found = sf.frechet_action("invsqrt", aslinearoperator(K), [], b, **options)
    assert relative_error(found, modes.function(lambda x: x**-0.5) @ b) < 1e-8


def test_the_pseudo_inverse_of_an_indefinite_matrix_with_two_null_vectors():
    Q = np.linalg.qr(np.random.default_rng(0).standard_normal((9, 9)))[0]
    A = Q * [0, 0, -3, -1, 1, 2, 3, 4, 5] @ Q.T
    found = sf.frechet_action("inv", (A + A.T) / 2, [], np.eye(9), nullspace=Q[:, :2] @ [[1, 1, 2], [0, 1, 1]])
    assert relative_error(found, scipy.linalg.pinv(A, atol=1e-9)) < 1e-8


def test_what_lies_in_the_null_space_gives_zero_and_what_nearly_does_is_flagged():
    K, options, _ = model("both", 9)
    ones, b = np.ones(81), vectors(81)[0]
    assert not sf.frechet_action("log", K, [], ones, **options).any()
    assert not sf.frechet_action("log", K, [(b, ones)], b, nullspace=ones).any()
    with pytest.warns(sf.AccuracyWarning, match="near the null space"):
        sf.frechet_action("log", K, [], ones + 1e-11 * b, **options)


def test_prepare_keeps_its_own_mass_and_its_factorisations():
    (K, options, modes), b = model("mass", 21), vectors(441)[0]
    M = options["mass"].copy()
    heat = sf.prepare(sf.functions.exp(-0.5), K, mass=M)
    M.data[:] = 1
    heat.action([], b)
    assert relative_error(heat.action([], b), modes.function(decay(0.5)[0]) @ b) < 1e-8
    assert heat.info.factorizations == 0
    plain = heat.with_options(mass=None).action([], b)
    assert relative_error(plain, Modes(K).function(decay(0.5)[0]) @ b) < 1e-8


@pytest.mark.parametrize("side", [4, 30])
def test_refusals_name_the_cause(side):
    (K, M), n = triangles(side), side**2
    ones, eye = np.ones(n), sp.eye_array(n)
    refused = {
        "mass has shape": {"mass": sp.eye_array(n + 1)},
        "lumped": {"mass": ones},
        "not Hermitian": {"mass": sp.triu(M)},
        "diagonal is": {"mass": -M},
        "an eigenvalue that is negative": {"mass": 3 * M - 2 * sp.diags_array(M.diagonal())},
        "zero to working precision": {"mass": K},
        "mass holds NaN": {"mass": np.nan * eye},
        "mass is a LinearOperator": {"mass": aslinearoperator(M)},
        "not null": {"nullspace": np.arange(n)},
        "nullspace has shape": {"nullspace": ones[1:]},
        "column 0 of nullspace is zero": {"nullspace": 0 * ones},
        "pass its null vectors as nullspace=": {"mass": M},
    }
    for cause, options in refused.items():
        with pytest.raises(sf.InputError, match=cause):
            sf.frechet_action("invsqrt", K, [], np.arange(n), **options)
    for f in "invsqrt", "inv", "exp":
        with pytest.raises(sf.InputError, match="not all of the null space"):
            sf.frechet_action(f, sp.block_diag([K, K]), [], np.arange(2 * n), nullspace=np.ones(2 * n))
    with pytest.raises(sf.InputError, match="for a Hermitian A"):
        sf.frechet_action("inv", sp.diags_array(np.arange(1.0, n + 1)) @ K, [], ones, nullspace=ones)
    for call in sf.cond, sf.kronecker_form:
        with pytest.raises(sf.InputError, match="does not take mass"):
            call("exp", K, mass=M)
