import signal

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from block_matrix import block_matrix, exp_action, unit
from dynamics import MODELS, by_differences, by_scipy, reweighted, vector
from oracle import relative_error
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import sparsefrechet as sf
from sparsefrechet import functions, gallery
from sparsefrechet.spectrum import box


@pytest.fixture(autouse=True)
def polynomials_only(only):
    only("polynomial")


def action(f, A, directions, b, **options):
    prepared = sf.prepare(f, A, **options)
    return prepared.action(directions, b), prepared.info


@pytest.mark.parametrize("seeds", [(), (1,), (1, 1), (1, 2, 2)])
@pytest.mark.parametrize("name", MODELS)
def test_exp_of_every_model_in_directions_of_full_rank(name, seeds):
    A, t = MODELS[name]
    directions, b = [reweighted(A, seed) for seed in seeds], vector(A.shape[0])
    found, info = action(functions.exp(t), A, directions, b)
    assert relative_error(found, by_scipy(t, A, directions, b)) <= max(info.error_estimate, 1e-13) <= 1e-8
    assert found.dtype == np.result_type(A.dtype, t) and info.products and not info.factorizations


@pytest.mark.parametrize("scale", [1e-100, 1e100])
def test_the_scales_of_the_data_do_not_matter(scale):
    (A, t), b = MODELS["flow"], vector(625)
    E = reweighted(A, 1)
    found, info = action(functions.exp(t / scale), scale * A, [E, scale**2 * E], b / scale)
    plain, reference = action(functions.exp(t), A, [E, 2 * E], b)
    assert relative_error(2 * scale * found, plain) < 1e-11 and abs(info.nodes - reference.nodes) < 10


def test_mixed_directions_on_a_complex_block():
    (A, t), rng = MODELS["epidemic"], np.random.default_rng(0)
    u, v, b = rng.standard_normal((3, A.shape[0], 2))
    b = b + 1j * u
    found = sf.frechet_action(functions.exp(t), A, [(u, v), sf.edge(3, 7), A], b)
    edge = unit(len(b), 3, 7) + unit(len(b), 7, 3)
    assert relative_error(found, by_scipy(t, A, [sp.csr_array(u @ v.T), edge, A], b)) < 1e-8


def test_a_multiple_of_a_real_matrix_costs_what_the_real_one_does():
    H, b = gallery.spin_chain(9), vector(512)
    (first, plain), (second, turned) = action(functions.exp(-5j), H, [H], b), action("exp", -5j * H, [-5j * H], b)
    assert relative_error(first, second) < 1e-12 and plain.rule == turned.rule == "chebyshev"
    assert abs(plain.products - turned.products) <= 4


def test_a_generator_is_uniformised_and_keeps_its_probabilities():
    A = gallery.birth_death(3000, birth=3.0, death=1.0).T
    found, info = action(functions.exp(300), A, [], np.eye(3000)[0])
    assert info.rule == "taylor" and found.min() >= 0 and found.sum() == pytest.approx(1, abs=1e-11)
    assert relative_error(found, by_scipy(300, A, [], np.eye(3000)[0])) < 1e-10


def test_a_solution_that_is_damped_and_then_amplified_again():
    n = 900
    reaction = np.where(np.arange(n) < 150, -0.5, 0.5)
    A = sp.diags_array([np.ones(n - 1), reaction - 1], offsets=[-1, 0], format="csr")
    found = sf.frechet_action(functions.exp(330), A, [], np.eye(n)[0])
    assert relative_error(found, exp_action(330 * A, [], np.eye(n, 1))[:, 0]) < 1e-8


def test_an_outlier_that_the_solution_does_not_reach():
    A = gallery.path_graph(3000) + 120 * unit(3000, 1590, 1590)
    found, info = action("exp", A, [], np.eye(3000)[1500])
    assert relative_error(found, exp_action(A, [], np.eye(3000, 1, -1500))[:, 0]) < 1e-8 and info.attempts


def test_a_result_that_rounding_swamps_is_flagged():
    A, b = gallery.tridiag(600), np.sin(600 * np.pi * np.arange(1, 601) / 601)
    with pytest.warns(sf.AccuracyWarning, match="rounding"):
        sf.frechet_action(functions.exp(-12), A, [], b)


def test_a_result_that_overflows_is_refused():
    with pytest.raises(sf.SpectrumError, match="overflow"):
        sf.frechet_action(functions.exp(400), gallery.path_graph(600), [], np.ones(600))


def test_a_false_bound_is_noticed(monkeypatch):
    monkeypatch.setattr(box.hermitian, "gershgorin", lambda operator: box.Range(-1.0, -1.0, 1.0, 1.0))
    with pytest.raises(sf.SolverError, match="bound on the spectrum"):
        sf.frechet_action(functions.exp(9j), gallery.path_graph(600), [], vector(600))


def test_a_local_start_is_worked_on_near_itself():
    A, b = -gallery.convection_diffusion(200), np.eye(1, 40000, 20100)[0]
    directions = [reweighted(A, 1) + sp.eye_array(40000, k=1), unit(40000, 77, 20101)]
    found = sf.frechet_action(functions.exp(0.5), A, [directions[0], (77, 20101)], b)
    assert relative_error(found, by_scipy(0.5, A, directions, b)) < 1e-8 and np.count_nonzero(found) < 10000


@pytest.mark.parametrize("adjoint", [True, False])
@pytest.mark.parametrize("name", ["flow", "cavity", "heat", "spins times -i"])
def test_operators_with_and_without_an_adjoint(name, adjoint):
    A, t = MODELS[name]
    operator = aslinearoperator(A) if adjoint else LinearOperator(A.shape, A.dot, dtype=A.dtype)
    E, b = reweighted(A, 1), vector(A.shape[0])
    assert relative_error(sf.frechet_action(functions.exp(t), operator, [E], b), by_scipy(t, A, [E], b)) < 1e-8


def test_other_questions_need_the_adjoint():
    operator = LinearOperator((50, 50), gallery.lesp(50).dot)
    for call in (lambda: sf.frechet("exp", operator, [(1, 2)]), lambda: action("log", operator, [], np.ones(50))):
        with pytest.raises(sf.InputError, match="rmatvec"):
            call()


@pytest.mark.parametrize("form", [sp.csr_array, aslinearoperator, sp.csr_array.toarray])
@pytest.mark.parametrize("name", ["flow", "spins"])
def test_phi_cos_and_sin(name, form):
    (A, t), b = MODELS[name], vector(MODELS[name][0].shape[0])
    E, t = reweighted(A, 1), t / 8
    plus, minus = (by_scipy(sign * 1j * t, A, [E], b) for sign in (1, -1))
    X = t * block_matrix(A, [E])
    bordered = sp.block_array([[X, np.outer(np.append(0 * b, b), [1, 0])], [None, sp.eye_array(2, k=1)]])
    phi = by_scipy(1, bordered, [], np.eye(1, bordered.shape[0], bordered.shape[0] - 1)[0])[: len(b)]
    cases = {functions.cos(t): (plus + minus) / 2, functions.sin(t): (plus - minus) / 2j, functions.phi(2, t): phi}
    for f, exact in cases.items():
        found = sf.frechet_action(f, form(A), [E], b)
        assert relative_error(found, exact) < 1e-8 and found.dtype == np.result_type(t)


@pytest.mark.parametrize(
    ("f", "scalar"),
    [
        (functions.fermi(0.3, 0.02), lambda z: (1 - np.tanh((z - 0.3) / 0.04)) / 2),
        (functions.analytic(lambda z: 1 / (1 + 400 * z * z)), lambda z: 1 / (1 + 400 * z * z)),
        (functions.analytic(lambda z: np.exp(-900 * (z - 0.4) ** 2)), lambda z: np.exp(-900 * (z - 0.4) ** 2)),
        (functions.power(5), lambda z: z**5),
    ],
)
def test_any_function_of_a_hermitian_matrix(f, scalar):
    A, b = gallery.spin_chain(9), vector(512)
    E = reweighted(A, 1)
    found, info = action(f, A, [E], b)
    assert relative_error(found, by_differences(scalar, A, E, b)) < 1e-8 and info.rule == "chebyshev"


@pytest.mark.parametrize("A", [(1 + 2j) * (gallery.tridiag(450, diagonal=2.5)), gallery.cellular_flow(21, viscosity=0)])
def test_a_function_with_a_cut_of_a_multiple_of_a_hermitian_matrix(A):
    b = vector(A.shape[0])
    T, Q = scipy.linalg.schur(A.toarray(), output="complex")  # A is normal
    exact = Q @ (np.log1p(T.diagonal()) * (Q.conj().T @ b))
    found = sf.frechet_action("log1p", A, [], b)
    assert relative_error(found, exact) < 1e-8 and found.dtype == A.dtype


def test_a_pole_on_the_interval_gets_no_series():
    with pytest.raises(sf.SolverError):
        sf.frechet_action(
            functions.analytic(lambda z: 1 + 1e-6 / (z - 0.1234)), gallery.path_graph(600), [], vector(600)
        )


def test_a_long_run_reports_progress_and_can_be_interrupted():
    def interrupt(*_):
        raise KeyboardInterrupt

    A, b, heard = gallery.path_graph(50_000), vector(50_000), []
    sf.frechet_action(functions.exp(30j), A, [], b, progress=lambda *step: heard.append(step))
    assert heard[0][0] == 0 and heard[-1][0] == heard[-1][1] > 60

    def arm(done, total):
        heard.append((done, total))
        if done and not signal.getitimer(signal.ITIMER_REAL)[0]:
            signal.setitimer(signal.ITIMER_REAL, 0.01)

    previous = signal.signal(signal.SIGALRM, interrupt)
    try:
        with pytest.raises(KeyboardInterrupt):
            sf.frechet_action(functions.exp(3e6j), A, [], b, progress=arm)
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
        signal.signal(signal.SIGALRM, previous)
    assert 0 < heard[-1][0] < heard[-1][1] / 20


def test_a_series_that_would_never_end_is_refused():
    with pytest.raises(sf.TooLargeError, match="days"):
        sf.frechet_action(functions.exp(1e14j), gallery.path_graph(5000), [], vector(5000))
