"""The thread counts are read from the real BLAS, in a child process where nothing else has touched them."""

import subprocess
import sys
import threading

import pytest
from batch_helpers import PATIENCE

from sparsefrechet.support import threads
from sparsefrechet.support.threads import parallel_map

PRELUDE = """
import os, threading, scipy.linalg, sparsefrechet as sf
from concurrent.futures import ThreadPoolExecutor
from threadpoolctl import threadpool_info, threadpool_limits
from sparsefrechet.support.threads import blas_threads

def show():
    print(*{pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}, flush=True)

def within(limit):
    with limit():
        show()

a, b = (lambda *call, pool=ThreadPoolExecutor(1): pool.submit(*call).result() for _ in range(2))
leave = None, None, None
if {pool.get("threading_layer") for pool in threadpool_info()} != {"pthreads"}:
    raise SystemExit(77)
# A thread that ends holds no claim on the count.
setter = threading.Thread(target=threadpool_limits, args=[3])
setter.start()
setter.join()
"""
SCENES = {
    "overlapping calls": (
        "x, y = blas_threads(1), blas_threads(2); a(x.__enter__); b(y.__enter__); show();"
        "a(x.__exit__, *leave); show(); b(y.__exit__, *leave); show()",
        "1 2 3",
    ),
    "another thread's limit after a call": (
        "sf.frechet('exp', sf.gallery.lesp(9), [(0, 1)]); show(); a(within, lambda: threadpool_limits(2)); show()",
        "3 2 3",
    ),
    "a call within another thread's limit": (
        "x = threadpool_limits(2); x.__enter__(); a(within, lambda: blas_threads(1)); show();"
        "a(within, lambda: blas_threads(8)); x.__exit__(*leave); show()",
        "1 2 2 3",
    ),
    "a limit that ends during a call": (
        "x, y = threadpool_limits(2), blas_threads(1); x.__enter__(); a(y.__enter__); x.__exit__(*leave);"
        "a(y.__exit__, *leave); show()",
        "3",
    ),
}


@pytest.mark.parametrize("scene", SCENES)
def test_blas_threads_are_given_back(scene):
    program, counts = SCENES[scene]
    command = [sys.executable, "-c", PRELUDE + program]
    finished = subprocess.run(command, capture_output=True, text=True, timeout=PATIENCE)
    if finished.returncode == 77:
        pytest.skip("needs a BLAS with one count for the whole process")
    assert (finished.stdout.split(), finished.stderr) == (counts.split(), "")


def test_a_count_that_each_thread_has_for_itself_is_restored_in_each():
    class Local(threading.local):
        per_thread, count = True, 4

        def get(self):
            return self.count

        def set(self, count):
            self.count = count

    limits, library, seen = threads._BlasLimits(), Local(), []
    limits.libraries, limits.scanned = {"local": library}, True
    inside, left = threading.Event(), threading.Event()

    def outlast():
        with limits(1):
            inside.set()
            left.wait(PATIENCE)
            seen.append(library.count)
        seen.append(library.count)

    other = threading.Thread(target=outlast)
    with limits(2):
        other.start()
        inside.wait(PATIENCE)
        seen.append(library.count)
    seen.append(library.count)
    left.set()
    other.join()
    assert seen == [2, 4, 1, 4]


@pytest.mark.parametrize("allowed", [0, 1])
def test_each_task_is_done_once_where_threads_are_refused(monkeypatch, allowed):
    start, permits, done = threading.Thread.start, [None] * allowed, []

    def rationed(thread):
        if not permits:
            raise RuntimeError("can't start new thread")
        permits.pop()
        start(thread)

    monkeypatch.setattr(threading.Thread, "start", rationed)
    assert parallel_map(lambda k: done.append(k) or k * k, range(20), 4) == [k * k for k in range(20)]
    assert sorted(done) == list(range(20))


@pytest.mark.parametrize(("second", "raised"), [(ValueError, IndexError), (KeyboardInterrupt, KeyboardInterrupt)])
def test_tasks_run_side_by_side_and_an_error_stops_the_rest(second, raised):
    meeting, begun = threading.Barrier(2, timeout=PATIENCE), []

    def fail(error):
        begun.append(error)
        meeting.wait()
        raise error

    with pytest.raises(raised):
        parallel_map(fail, [IndexError, second, OSError], 2)
    assert set(begun) == {IndexError, second}
