import tracemalloc

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from block_matrix import block_matrix, unit
from oracle import exact_derivative, relative_error
from scipy.sparse.linalg import aslinearoperator, expm_multiply
from small_matrices import MATRICES

import sparsefrechet as sf
from sparsefrechet import functions, gallery, planner
from sparsefrechet.kernels import reverse
from sparsefrechet.methods import polynomial

FUNCTIONS = {
    "exp": functions.exp(-1.3),
    "turning": functions.exp(2j),
    "phi": functions.phi(2, 0.7),
    "cos": functions.cos(2),
    "log": "log",
    "invsqrt": "invsqrt",
}
# Each with its rate. The flow and the cavity take several steps, and the epidemic runs on a disc.
DYNAMICS = {
    "heat": (gallery.rough_diffusion(22), -0.5),
    "spins": (gallery.spin_chain(9), -4j),
    "turned spins": (-1j * gallery.spin_chain(9), 4.0),
    "epidemic": (gallery.epidemic(30), 3.0),
    "flow": (gallery.cellular_flow(22), 30.0),
    "cavity": (gallery.lindbladian(10), 4.0),
}


def draw(rng, *shape, is_complex=False):
    return rng.standard_normal(shape) + (1j * rng.standard_normal(shape) if is_complex else 0)


def like(rng, A):
    return sp.csr_array((draw(rng, A.nnz, is_complex=A.dtype.kind == "c") * A.data, A.indices, A.indptr), A.shape)


def by_blocks(t, A, directions, b):
    X = block_matrix(A, [E / 1024 for E in directions])
    return 1024.0 ** len(directions) * expm_multiply(t * X, np.append(np.zeros(X.shape[0] - len(b)), b))[: len(b)]


@pytest.fixture(params=["series", "parts"])
def route(request, monkeypatch):
    """The series alone, or everything else."""
    own, series = (*polynomial.GRADIENT, *polynomial.HESSIAN, *polynomial.JACOBIAN), request.param == "series"
    table = {
        kind: [each for each in row if (each in own) == series or each.name == "by parts"]
        for kind, row in planner.METHODS.items()
    }
    monkeypatch.setattr(planner, "METHODS", table)
    return request.param


@pytest.mark.parametrize("kind", MATRICES)
@pytest.mark.parametrize("name", FUNCTIONS)
def test_small_matrices_against_ball_arithmetic(route, name, kind):
    f, A, rng = FUNCTIONS[name], MATRICES[kind], np.random.default_rng(0)
    if route == "series" and isinstance(f, str):
        with pytest.raises(sf.SolverError):
            sf.jacobian(f, A, [(0, 1)], np.ones(4))
        return
    is_complex = A.dtype.kind == "c"
    (u, v), (E, F) = draw(rng, 2, 4, is_complex=is_complex), draw(rng, 2, 4, 4, is_complex=is_complex)
    for directions in ([], [E], [E, E], [E, F]):
        exact = exact_derivative(f, A, [*directions, np.outer(v, u.conj())]).conj().T
        found = sf.pattern_gradient(f, A, u, v, directions=directions, on=np.ones((4, 4)))
        assert relative_error(found.toarray(), exact) <= 1e-8
    given, dense = [E, (1, 2), 0 * E, 1e-6 * F], [E, unit(4, 1, 2).toarray(), 0 * E, 1e-6 * F]
    exact = np.column_stack([exact_derivative(f, A, [each]) @ v for each in dense])
    found = sf.jacobian(f, A, given, v)
    assert relative_error(found, exact) <= 1e-8 and relative_error(found[:, 3], exact[:, 3]) <= 1e-7
    exact = np.array([[u.conj() @ exact_derivative(f, A, [one, two]) @ v for one in dense] for two in dense])
    assert relative_error(sf.hessian(f, A, given, u, v), exact) <= 1e-8


@pytest.mark.parametrize("kind", DYNAMICS)
def test_dynamics_against_scipy(route, kind):
    (A, t), rng = DYNAMICS[kind], np.random.default_rng(1)
    A, f = sp.csr_array(A), functions.exp(t)
    (u, v), (D, E, F) = rng.random((2, A.shape[0])), (like(rng, A) for _ in range(3))
    for directions in ([], [E]):
        G = sf.pattern_gradient(f, A, u, v, directions=directions)
        assert np.array_equal(G.indices, A.indices)
        error = abs(np.vdot(G.data, D.data) - u @ by_blocks(t, A, [*directions, D], v))
        assert error <= 3e-8 * np.linalg.norm(G.data) * abs(D.data).max()
    exact = np.column_stack([by_blocks(t, A, [each], v) for each in (D, E, F)])
    assert relative_error(sf.jacobian(f, A, [D, E, F], v), exact) <= 1e-8
    exact = np.array([[u @ by_blocks(t, A, [one, two], v) for one in (E, F)] for two in (E, F)])
    assert relative_error(sf.hessian(f, A, [E, F], u, v), exact) <= 1e-8


@pytest.mark.parametrize("integrals", [0, 1])
@pytest.mark.parametrize("times", [[0.3, 2.0, 0.0, 1.1, 0.3], [-1.0, -0.2], [9.0, 0.01, 5.0], [0.0]])
def test_many_times(route, times, integrals):
    A, rng = MATRICES["nonsymmetric"] - 2 * np.eye(4) + 3 * np.eye(4, k=1), np.random.default_rng(2)
    u, v, E = draw(rng, len(times), 4), draw(rng, 4), draw(rng, 4, 4)
    at = [functions.phi(integrals, t) for t in times]
    exact = sum(exact_derivative(f, A, [np.outer(v, w)]).T * bool(t) for f, w, t in zip(at, u, times, strict=True))
    found = sf.pattern_gradient(functions.phi(integrals), A, u, v, times=times).toarray()
    assert np.linalg.norm(found - exact) <= 1e-8 * np.linalg.norm(exact)
    found = sf.jacobian(functions.phi(integrals), A, [E, E.T], v, times=times)
    for f, t, own in zip(at, times, found, strict=True):
        exact = np.column_stack([exact_derivative(f, A, [each]) @ v * bool(t) for each in (E, E.T)])
        assert np.linalg.norm(own - exact) <= 1e-8 * np.linalg.norm(exact)


def test_times_of_both_signs_and_blocks():
    A, rng, times = MATRICES["complex"], np.random.default_rng(3), [0.5, -1.0, -0.25]
    u, v = draw(rng, 3, 4, 2, is_complex=True), draw(rng, 4, 2)
    exact = sum(exact_derivative(functions.exp(t), A, [v @ w.conj().T]).conj().T for t, w in zip(times, u, strict=True))
    assert relative_error(sf.pattern_gradient("exp", A, u, v, times=times).toarray(), exact) <= 1e-8


@pytest.mark.parametrize("route", ["series"], indirect=True)
@pytest.mark.parametrize("kind", ["flow", "spins"])
def test_few_checkpoints_change_nothing(route, monkeypatch, kind):
    (A, t), rng = DYNAMICS[kind], np.random.default_rng(4)
    arguments = functions.exp(t), A, rng.random((3, A.shape[0])), rng.random(A.shape[0])
    plenty = sf.pattern_gradient(*arguments, times=[0.2, 0.6, 1.0])
    for name, value in (("PIECE_BYTES", 0), ("CHECKPOINT_BYTES", 0), ("CHECKPOINTS", (2, 2))):
        monkeypatch.setattr(reverse, name, value)
    assert relative_error(sf.pattern_gradient(*arguments, times=[0.2, 0.6, 1.0]).data, plenty.data) <= 1e-12


@pytest.mark.parametrize("route", ["series"], indirect=True)
def test_memory_hardly_grows_with_the_time(route, monkeypatch):
    monkeypatch.setattr(reverse, "PIECE_BYTES", 0)
    monkeypatch.setattr(reverse, "CHECKPOINT_BYTES", 0)
    A, peaks = gallery.spin_chain(11), []
    u, v = np.random.default_rng(5).random((2, A.shape[0]))
    for t in (30, 30, 300):
        tracemalloc.start()
        sf.pattern_gradient(functions.exp(-1j * t), A, u, v)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < 2 * peaks[1]


def test_the_entries_on_the_pattern_are_judged_on_their_own(route):
    """Far from the vectors they are 1e-6 of the whole gradient."""
    A, n = gallery.tridiag(30), 30
    u, v, on = np.eye(n)[3], np.eye(n)[4], unit(n, 9, 9)
    exact = exact_derivative(functions.exp(-1), A.toarray(), [np.outer(v, u)]).T
    assert abs(exact[9, 9]) < 1e-6 * np.linalg.norm(exact)
    assert sf.pattern_gradient(functions.exp(-1), A, u, v, on=on, rtol=1e-4)[9, 9] == pytest.approx(
        exact[9, 9], 1e-4, 0
    )


def test_what_cancels_is_flagged_unless_atol_covers_it(route):
    A, rng = gallery.epidemic(6), np.random.default_rng(6)
    arguments = "exp", A, [A], np.ones(A.shape[0]), rng.random(A.shape[0])
    with pytest.warns(sf.AccuracyWarning):
        sf.hessian(*arguments)
    assert abs(sf.hessian(*arguments, atol=1e-8)) <= 1e-8


def test_zeros_by_structure_are_exact():
    A = sp.block_diag([gallery.tridiag(5), gallery.tridiag(5)], format="csr")
    u, v = np.eye(10)[[0, 7]]
    for f in ("exp", "log"):
        assert not sf.pattern_gradient(f, A, u, v).data.any()
        assert not sf.pattern_gradient(f, A, 0 * u, v).data.any()
        assert not sf.hessian(f, A, [A], u, v).any()
        assert not sf.jacobian(f, A, [(0, 1), 0 * A], v).any()
        assert not sf.jacobian(f, A, [0 * A], v).any()


def test_stored_zeros_count_and_an_operator_needs_a_pattern():
    A = sp.csr_array(([1.0, 0.0, 2.0], [0, 1, 1], [0, 2, 3]))
    u, v = np.array([1.0, 2.0]), np.array([3.0, 4.0])
    G = sf.pattern_gradient("exp", A, u, v)
    assert G.nnz == 3 and G[0, 1] == pytest.approx(4 * (np.e**2 - np.e))
    assert relative_error(sf.pattern_gradient("exp", aslinearoperator(A), u, v, on=A).data, G.data) <= 1e-8
    with pytest.raises(sf.InputError, match="on="):
        sf.pattern_gradient("exp", aslinearoperator(A), u, v)


def test_a_named_solver_factorises_once_for_all_parameters(monkeypatch):
    made = []

    class Counting:
        def analyze(self, A):
            self.A = A.toarray()
            return self.factorize

        def factorize(self, z):
            made.append(z)
            inverse = np.linalg.inv(z * np.eye(len(self.A)) - self.A)
            return type("Factor", (), {"solve": staticmethod(lambda b, t: (inverse.T if t else inverse) @ b)})

    A = MATRICES["symmetric"]
    directions = list(draw(np.random.default_rng(7), 5, 4, 4))
    exact = np.column_stack([exact_derivative("log", A, [each]).sum(axis=1) for each in directions])
    assert relative_error(sf.jacobian("log", A, directions, np.ones(4), solver=Counting()), exact) <= 1e-8
    assert len(made) == len(set(made))


ONES = np.ones(4)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda A: sf.pattern_gradient("exp", A, np.ones(3), ONES), "u has shape"),
        (lambda A: sf.pattern_gradient("exp", A, ONES, ONES * np.nan), "NaN"),
        (lambda A: sf.pattern_gradient("exp", A, np.ones((4, 2)), ONES), "must agree"),
        (lambda A: sf.pattern_gradient("exp", A, ONES, ONES, times=[1, 2]), "with 2 times"),
        (lambda A: sf.pattern_gradient("log", A, [ONES], ONES, times=[1]), "for exp, phi, cos_sqrt and sinc_sqrt"),
        (lambda A: sf.pattern_gradient("exp", A, ONES, ONES, on=np.eye(3)), "on has shape"),
        (lambda A: sf.jacobian("exp", A, [], ONES), "directions is empty"),
        (lambda A: sf.jacobian("exp", A, [(0, 4)], ONES), "out of range"),
        (lambda A: sf.jacobian("exp", A, [(0, 1)], np.ones((4, 2))), "one vector"),
        (lambda A: sf.hessian("log", -A, [(0, 1)], ONES, ONES), "cut"),
    ],
)
def test_bad_input(call, cause):
    with pytest.raises(sf.InputError, match=cause):
        call(MATRICES["symmetric"])


@pytest.mark.parametrize("count", [2, 3, 4, 7])
def test_a_hessian_whose_parameters_fill_registers_wholly_or_in_part(count):
    rng, A = np.random.default_rng(count), gallery.epidemic(30)
    directions, (u, v) = [like(rng, A) for _ in range(count)], draw(rng, 2, A.shape[0])
    exact = [u @ by_blocks(0.5, A, [E, directions[-1]], v) for E in directions]
    assert relative_error(sf.hessian(functions.exp(0.5), A, directions, u, v)[-1], np.array(exact)) <= 1e-8


@pytest.mark.parametrize("kind", ["array", "matrix"])
@pytest.mark.parametrize("format", ["csr", "csc", "coo", "dia", "bsr", "lil", "dok"])
def test_every_format_keeps_its_stored_zeros(format, kind):
    n, u = 8, np.arange(1.0, 9)
    A = sp.diags_array([np.ones(n - 1), np.zeros(n), np.ones(n - 1)], offsets=[-1, 0, 1])
    band = np.abs(np.subtract.outer(u, u)) <= 1
    given = A if format == "dia" else sp.coo_array((A.toarray()[band], np.nonzero(band))).asformat(format)
    given = getattr(sp, f"{format}_{kind}")(given)
    exact = scipy.linalg.expm_frechet(A.toarray().T, np.outer(u, u))[1]
    for found in (sf.pattern_gradient("exp", given, u, u), sf.pattern_gradient("exp", A.toarray(), u, u, on=given)):
        assert found.nnz == given.nnz >= band.sum() and np.allclose(found.toarray()[band], exact[band], 1e-7, 0)
