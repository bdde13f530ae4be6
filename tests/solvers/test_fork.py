"""A forked child gets the right answer, whatever its parent has used. Each parent is a process of its own."""

import multiprocessing
import os
import signal
import subprocess
import sys
import threading
from concurrent.futures import ProcessPoolExecutor
from contextlib import suppress
from functools import partial

import numpy as np
import pytest
import scipy.fft
from numba.core.compiler_lock import global_compiler_lock

import sparsefrechet as sf
from sparsefrechet.operators import operator as operators
from sparsefrechet.operators import pattern
from sparsefrechet.operators.operator import Operator
from sparsefrechet.support import jit, threads

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="needs fork")

# Large enough that CHOLMOD starts OpenMP's threads.
SIDE = 60
A = sf.gallery.laplacian(SIDE) / sf.gallery.laplacian(SIDE)[0, 0] * 4
B = np.random.default_rng(0).standard_normal(SIDE**2)
# Generous, since kernels may have to be compiled.
SECONDS = 240
prepared = {}


def check(result):
    line = 4 * np.sin(np.arange(1, SIDE + 1) * np.pi / (2 * SIDE + 2)) ** 2
    transform = partial(scipy.fft.dstn, type=1, norm="ortho")
    exact = transform(np.log(line[:, None] + line) * transform(B.reshape(SIDE, SIDE))).ravel()
    assert np.linalg.norm(result - exact) <= 1e-8 * np.linalg.norm(exact)


def fresh(solver, **options):
    return sf.frechet_action("log", A, [], B, solver=solver, workers=2, **options)


def inherited(solver):
    check(prepared[solver].action([], B))
    return prepared.pop(solver).with_options(rtol=1e-10).action([], B)


def in_child(work):
    child = multiprocessing.get_context("fork").Process(target=work)
    child.start()
    child.join()
    assert child.exitcode == 0


def after_back_ends(*solvers):
    context = multiprocessing.get_context("fork")
    for solver in solvers:
        prepared[solver] = sf.prepare("log", A, solver=solver, workers=2)
        check(prepared[solver].action([], B))
        with context.Pool(1) as pool:
            check(pool.apply(inherited, [solver]))
            check(pool.apply(fresh, [solver]))
        if solver in ("superlu", "cholmod", "rslab"):
            with ProcessPoolExecutor(2, context) as executor:
                check(fresh(solver, executor=executor))
        check(inherited(solver))


def multiply():
    """Large enough for the threads of BLAS."""
    assert (np.ones((300, 300)) @ np.ones((300, 300)) == 300).all()


def while_another_thread_holds_locks():
    inside, forked, forking = threading.Event(), threading.Event(), threading.Event()
    row_sums = operators.absolute_row_sums

    def stalled(matrix):
        operators.absolute_row_sums = row_sums
        with threads.ignoring_warnings(), threads.blas_threads(1), threads.blas_threads.lock, pattern._lock:
            with global_compiler_lock:
                inside.set()
                forking.wait()
            forked.wait()

    def work():
        with threads.ignoring_warnings():
            check(fresh("banded"))
        assert jit.kernel(lambda: 7)() == 7
        multiply()

    multiply()
    operators.absolute_row_sums = stalled
    os.register_at_fork(before=forking.set, after_in_parent=forked.set)
    threading.Thread(target=lambda: Operator(A).row_sums).start()
    inside.wait()
    in_child(work)


def run(*arguments, blas_threads=1):
    environment = os.environ | {"OMP_NUM_THREADS": "2", "OPENBLAS_NUM_THREADS": str(blas_threads)}
    command = [sys.executable, "-W", "ignore::DeprecationWarning", __file__, *arguments]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True, env=environment, process_group=0) as parent:
        try:
            assert (parent.communicate(timeout=SECONDS)[1], parent.returncode) == ("", 0)
        finally:
            with suppress(ProcessLookupError):  # a child that hangs would outlive its parent
                os.killpg(parent.pid, signal.SIGKILL)


@pytest.mark.parametrize(
    "solvers",
    [
        "superlu banded amg krylov",
        pytest.param("cholmod rslab auto", marks=[pytest.mark.cholmod, pytest.mark.rslab]),
    ],
)
def test_pools_and_prepared_objects_after_each_back_end(solvers):
    run("after_back_ends", *solvers.split())


def test_a_fork_while_another_thread_holds_locks():
    run("while_another_thread_holds_locks", blas_threads=2)


if __name__ == "__main__":
    globals()[sys.argv[1]](*sys.argv[2:])
