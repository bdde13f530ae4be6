import gc
import subprocess
import sys
import threading
import weakref
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.sparse as sp
from batch_helpers import PATIENCE
from oracle import relative_error
from references import BACKENDS, hermitian_first_derivative

import sparsefrechet as sf
from benchmarks.timing import cases
from sparsefrechet import gallery
from sparsefrechet.operators import orderings
from sparsefrechet.operators.operator import Operator
from sparsefrechet.solvers import amg, arnoldi, cholmod, costs, fill, owners, superlu
from sparsefrechet.solvers.factors import factorize
from sparsefrechet.support import memory

SHUFFLE = np.random.default_rng(0).permutation(40)
TWIST = sp.diags_array(np.exp(1j * np.arange(40.0)))
MATRICES = {
    "scalar": sp.csr_array([[2.0]]),
    "two rows": gallery.tridiag(2),
    "diagonal": sp.diags_array(np.arange(1.0, 6)),
    "tridiagonal": gallery.tridiag(40),
    "shuffled": gallery.tridiag(40)[SHUFFLE][:, SHUFFLE],
    "hermitian tridiagonal": TWIST @ gallery.tridiag(40) @ TWIST.conj(),
    "hermitian band": TWIST @ (gallery.tridiag(40) @ gallery.tridiag(40) + sp.eye_array(40)) @ TWIST.conj(),
    "grid": gallery.laplacian(20),
    "convection": gallery.convection_diffusion(6),
    "lopsided": gallery.tridiag(30) + 0.1 * sp.eye_array(30, k=4),
}


@pytest.mark.parametrize("z", [-0.1, 30.0, 1 + 2j])
@pytest.mark.parametrize("kind", MATRICES)
@pytest.mark.parametrize("solver", BACKENDS)
def test_solves_and_transposed_solves(solver, kind, z):
    A = MATRICES[kind]
    operator, n = Operator(A), A.shape[0]
    if solver in ("cholmod", "multifrontal") and (z.imag or kind in ("convection", "lopsided")):
        with pytest.raises(sf.SolverError, match="real nodes|not Hermitian"):
            factorize(operator, solver, z)
        return
    factor, shifted = factorize(operator, solver, z), z * np.eye(n) - A.toarray()
    for block in (np.cos(np.arange(2.0 * n)).reshape(n, 2), np.exp(1j * np.arange(n))[:, None]):
        assert relative_error(factor.solve(block), np.linalg.solve(shifted, block)) <= 1e-11
        assert relative_error(factor.solve(block, transpose=True), np.linalg.solve(shifted.T, block)) <= 1e-11


@pytest.mark.parametrize("solver", [*BACKENDS, "krylov"])
def test_derivative_on_a_grid(solver):
    A = gallery.laplacian(15)
    exact = hermitian_first_derivative(lambda x: x**-0.5, lambda x: -0.5 * x**-1.5, A, 100, 117)
    L = sf.frechet("invsqrt", A, [(100, 117)], solver=solver)
    assert L.info.solver == solver and relative_error(L.toarray(), exact) <= 1e-8


@pytest.mark.parametrize("solver", ["banded", "superlu", "dense"])
@pytest.mark.parametrize("n", [2, 5])
def test_singular_shift_is_reported(solver, n):
    with pytest.raises(sf.SpectrumError, match="singular"):
        factorize(Operator(sp.eye_array(n)), solver, 1.0)


@pytest.mark.parametrize("solver", ["banded", "superlu"])
def test_definiteness_is_proved_not_assumed(solver):
    operator = Operator(gallery.laplacian(6))
    assert factorize(operator, solver, 0.0).factor.definite()
    assert not factorize(operator, solver, 0.5).factor.definite()


@pytest.mark.cholmod
def test_cholmod_refuses_an_indefinite_shift():
    with pytest.raises(sf.SolverError, match="not definite"):
        factorize(Operator(gallery.tridiag(30)), "cholmod", 0.5)


def test_without_cholmod_auto_goes_on_and_the_name_says_how_to_install(monkeypatch):
    monkeypatch.setattr(cholmod, "_module", lambda: None)
    assert sf.frechet("log", gallery.laplacian(50), [(7, 7)]).info.converged
    with pytest.raises(sf.SolverError, match=r"\[cholmod\]"):
        sf.frechet("log", gallery.laplacian(5), [(7, 7)], solver="cholmod")


def test_superlu_leaves_the_diagonal_when_pivots_are_tiny():
    A = gallery.path_graph(30) + gallery.path_graph(30) @ gallery.path_graph(30) - 2 * sp.eye_array(30)
    solution = factorize(Operator(A), "superlu", 1e-14).solve(np.ones((30, 1)))
    assert relative_error(solution, np.linalg.solve(-A.toarray(), np.ones((30, 1)))) <= 1e-10


@pytest.fixture
def no_owners_yet():
    """The factors that other tests keep must not lend their threads."""
    gc.collect()
    taken = [owner for owner in list(owners._owners) if owner.busy.acquire(blocking=False)]
    yield
    for owner in taken:
        owner.busy.release()
        owner.orders.put(lambda: None)  # wakes it, so that it ends if it holds nothing


def test_factors_share_a_thread_that_frees_them_and_ends_with_the_last(no_owners_yet):
    makers, freers = [], []

    class Traced:
        def __init__(self):
            makers.append(threading.current_thread())

        def __del__(self):
            freers.append(threading.current_thread())

    held = [owners.Owned(Traced) for _ in range(50)]
    (owner,) = set(makers)
    assert not freers
    held.clear()
    owner.join(PATIENCE)
    assert freers == makers and not owner.is_alive()


def test_factorizations_run_side_by_side():
    meeting = threading.Barrier(3, timeout=PATIENCE)
    with ThreadPoolExecutor(3) as pool:
        held = list(pool.map(owners.Owned, [meeting.wait] * 3))
    assert sorted(owned.value for owned in held) == [0, 1, 2]


def test_superlu_works_where_no_thread_can_start(no_owners_yet, monkeypatch):
    def refuse(self):
        raise RuntimeError("can't start new thread")

    monkeypatch.setattr(threading.Thread, "start", refuse)
    A = gallery.laplacian(5)
    solution = factorize(Operator(A), "superlu", 1j).solve(np.eye(25))
    assert relative_error(solution, np.linalg.inv(1j * np.eye(25) - A.toarray())) <= 1e-13


INTERRUPTED = """
import signal, threading
from sparsefrechet.solvers.owners import Owned
signal.signal(signal.SIGINT, signal.default_int_handler)
def endless():
    while not caught.wait(0.5):
        signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
    threading.Event().wait()
caught = threading.Event()
try:
    Owned(endless)
except KeyboardInterrupt:
    signal.signal(signal.SIGINT, lambda *_: None)
    caught.set()
    print(Owned(lambda: "next").value)
"""


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
def test_neither_ctrl_c_nor_the_next_factor_nor_the_exit_waits_for_a_factorization():
    finished = subprocess.run([sys.executable, "-c", INTERRUPTED], capture_output=True, text=True, timeout=PATIENCE)
    assert (finished.returncode, finished.stdout, finished.stderr) == (0, "next\n", "")


def test_superlu_narrows_its_panel_before_the_work_size_overflows(monkeypatch):
    assert [superlu._panel_columns(n, 16) for n in (1, 6_391_320, 6_391_321, 59_652_323)] == [20, 20, 19, 1]
    assert [superlu._panel_columns(n, 8) for n in (11_422_785, 11_422_786)] == [20, 19]
    monkeypatch.setattr(superlu, "PANEL_COLUMNS", 1)
    A = gallery.convection_diffusion(6)
    solution = factorize(Operator(A), "superlu", 1j).solve(np.eye(36))
    assert relative_error(solution, np.linalg.inv(1j * np.eye(36) - A.toarray())) <= 1e-13


@pytest.mark.parametrize(("n", "nnz"), [(60_000_000, 1), (10**6, 72_000_000)])
def test_superlu_refuses_at_once_what_its_integers_cannot_count(n, nnz):
    with pytest.raises(sf.TooLargeError, match="32-bit"):
        superlu.analyze(SimpleNamespace(n=n, nnz=nnz, diagonal=np.ones(1)))


def test_interpreter_exits_cleanly_with_a_live_superlu_factor():
    program = (
        "import sparsefrechet as sf; p = sf.prepare('exp', sf.gallery.lesp(9), solver='superlu'); p.frechet([(0, 1)])"
    )
    finished = subprocess.run([sys.executable, "-c", program + "; print('done')"], capture_output=True, text=True)
    assert (finished.returncode, finished.stderr) == (0, "")


@pytest.mark.parametrize("solver", BACKENDS)
def test_factor_is_freed_without_the_cycle_collector(solver):
    factor = factorize(Operator(gallery.laplacian(6)), solver, -0.1).factor
    solve = weakref.ref(factor.solve)
    del factor
    assert solve() is None


def test_amg_never_uses_a_solve_that_did_not_converge(monkeypatch):
    monkeypatch.setattr(amg, "MAX_PASSES", 1)
    with pytest.raises(sf.SolverError, match="did not converge"):
        sf.frechet("invsqrt", gallery.laplacian(20), [(7, 7)], solver="amg")


def test_amg_leaves_the_global_generator_alone():
    np.random.seed(3)
    factorize(Operator(gallery.laplacian(25)), "amg", -0.01).solve(np.ones((625, 1)))
    assert np.random.random() == np.random.RandomState(3).random()


def test_reordering_finds_the_band():
    assert orderings.narrowest_band(Operator(MATRICES["shuffled"]).pattern).width == 1


def test_counted_fill_is_that_of_superlu():
    A = gallery.laplacian(30)
    lu = sp.linalg.splu(A.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
    assert fill.counted(Operator(A).pattern).entries == np.count_nonzero(lu.L.data)


def test_no_factorization_starts_that_cannot_fit(monkeypatch):
    monkeypatch.setattr(memory, "ALWAYS_FITS", 0)
    monkeypatch.setattr(memory, "available_bytes", lambda: 8_000_000)
    A = gallery.laplacian(20, dim=3)
    with pytest.raises(sf.TooLargeError, match="MB.*solver='auto'"):
        sf.frechet("exp", -A, [(7, 7)], solver="superlu", nodes=8, spectrum=(-12, 0), rtol=1e-3)
    assert sf.frechet("invsqrt", A, [(7, 7)]).info.factorizations == 0


@pytest.mark.parametrize("solver", BACKENDS[:-1])
def test_a_named_back_end_factorises_less_often_than_one_rule_has_nodes(solver):
    case = cases.Case("laplacian", 100, 2, function="invsqrt")
    L, exact = sf.frechet("invsqrt", *case.build(), solver=solver), cases.expected(case)
    assert L.info.solver == solver and L.info.factorizations < cases.fewest_nodes(case, exact)
    assert relative_error(L @ cases.probes(10**4), exact) <= 1e-8


def test_a_fixed_rule_is_factorised_at_each_node():
    L = sf.frechet("invsqrt", gallery.laplacian(50), [(7, 8)], solver="superlu", nodes=12, spectrum=(0.007, 8))
    assert L.info.factorizations == 12


def test_a_named_back_end_turns_to_each_node_where_the_shared_basis_fails(monkeypatch):
    monkeypatch.setattr(arnoldi, "ROUNDING", 1e12)
    monkeypatch.setattr(costs, "per_node_seconds", lambda *_: 1.0)
    case = cases.Case("laplacian", 25, 1, function="invsqrt")
    L = sf.frechet("invsqrt", *case.build(), solver="superlu")
    assert L.info.attempts and L.info.solver == "superlu"
    assert relative_error(L @ cases.probes(625), cases.expected(case)) <= 1e-8


def test_the_edge_of_a_heat_kernel_is_found_before_another_contour_is_sought():
    case = cases.Case("laplacian", 18, 2, dim=3, scale=-250)
    A, directions = case.build()
    L = sf.frechet("exp", A, directions, solver="krylov")
    edge = -250 * 12 * np.sin(np.pi / 38) ** 2
    nodes, weights = cases.parabola(24)
    exact = cases.expected(case, (nodes + edge, weights * np.exp(edge)))
    assert relative_error(L @ cases.probes(18**3), exact) <= 1e-8 and L.info.products < 6000


def test_a_named_back_end_keeps_its_digits_on_a_matrix_in_mixed_units():
    units, (u, v) = 10.0 ** np.random.default_rng(0).uniform(-4, 4, 729), np.random.default_rng(1).random((2, 729))
    values, Q = np.linalg.eigh(gallery.laplacian(27).toarray())
    A = sp.diags_array(units) @ gallery.laplacian(27) @ sp.diags_array(1 / units)
    found = sf.frechet_action(sf.functions.exp(-90), A, [], np.column_stack([u, v]), solver="superlu", rtol=1e-10)
    exact = units[:, None] * (Q * np.exp(-90 * values) @ Q.T) / units @ np.column_stack([u, v])
    assert relative_error(found, exact) <= 1e-10
