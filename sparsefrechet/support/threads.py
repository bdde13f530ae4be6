"""Threads over independent tasks, without oversubscribing BLAS, and without hanging a forked child."""

import math
import os
import sys
import threading
import warnings
import weakref
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import cached_property
from queue import Empty, SimpleQueue
from typing import Any, TypeVar

import numpy as np

from . import cgroups

Task = TypeVar("Task")
Result = TypeVar("Result")

# From this version on, threadpoolctl limits MKL, and OpenBLAS on OpenMP, for the calling thread only.
PER_THREAD_FROM = (3, 7)
# A helping thread ends after this long without a job.
IDLE_SECONDS = 0.25

_idle: "list[_Helper]" = []


def available_cores() -> int:
    """Return the cores that this process may run on, or its CPU quota rounded up if that is less."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return math.ceil(min(cores, cgroups.cpu_quota()))


_locks: weakref.WeakSet[Any] = weakref.WeakSet()


def new_lock() -> "threading.RLock":
    """Return a re-entrant lock that a forked child finds open, although another thread held it at the fork."""
    _locks.add(lock := threading.RLock())
    return lock


class _Blas:
    """The thread count of one library."""

    def __init__(self, controller: Any) -> None:
        self.get = controller.get_num_threads
        # In threadpoolctl 3.8 the first thread to call OpenBLAS's public setter owns it, and all others are ignored.
        # Calls end in any thread, and must neither take that ownership nor depend on it.
        self.set = getattr(controller, "_real_set_num_threads", controller.set_num_threads)
        self.per_thread = _is_per_thread(controller)
        self.on_openmp = getattr(controller, "threading_layer", None) in ("openmp", "gnu")
        self.original = self.applied = 0

    def limit(self, threads: float) -> None:
        current = self.get()
        if current != self.applied:  # somebody else has set it since, so that is the count to go back to
            self.original = current
        self.applied = int(min(self.original, threads))
        if self.applied != current:
            self.set(self.applied)
        if threads == math.inf:
            self.applied = 0


def _is_per_thread(controller: Any) -> bool:
    """Say whether threadpoolctl sets this library's count for the calling thread only."""
    import threadpoolctl

    if tuple(map(int, threadpoolctl.__version__.split(".")[:2])) < PER_THREAD_FROM:
        return False
    api = controller.internal_api
    return api == "mkl" or (api == "openblas" and controller.threading_layer == "openmp")


class _BlasLimits:
    """Where the BLAS thread count is global, the strictest open request holds, and the last to leave restores it."""

    def __init__(self) -> None:
        self.lock = new_lock()
        self.requests: list[tuple[int, int]] = []  # the count, and the thread that asks for it
        self.libraries: dict[str, _Blas] = {}
        self.scanned = False

    def after_fork(self) -> None:
        self.requests = [request for request in self.requests if request[1] == threading.get_ident()]
        for library in self.libraries.values():
            if library.on_openmp:  # GNU OpenMP would wait for threads that the fork did not copy
                library.set(1)
                library.applied = 0

    def _apply(self) -> None:
        if not self.scanned:
            from threadpoolctl import ThreadpoolController

            for controller in ThreadpoolController().select(user_api="blas").lib_controllers:
                if controller.num_threads:  # None where the library cannot tell
                    self.libraries.setdefault(controller.filepath, _Blas(controller))
            self.scanned = True
        strictest = min(self.requests)[0] if self.requests else math.inf
        for library in self.libraries.values():
            if not library.per_thread:
                library.limit(strictest)

    @contextmanager
    def __call__(self, threads: int) -> Iterator[None]:
        request, own = (threads, threading.get_ident()), []
        if request in self.requests:  # an outer block of this thread has asked for the same
            yield
            return
        try:
            with self.lock:
                self.requests.append(request)
                self._apply()
                own = [(library, library.get()) for library in self.libraries.values() if library.per_thread]
            for library, count in own:
                library.set(min(count, threads))
            yield
        finally:
            for library, count in own:
                library.set(count)
            with self.lock:
                with suppress(ValueError):  # Ctrl-C may have come before it was listed
                    self.requests.remove(request)
                self._apply()

    def rescan(self) -> None:
        """Take in a BLAS that was loaded since the last look, as CHOLMOD's is."""
        with self.lock:
            self.scanned = False
            self._apply()


blas_threads = _BlasLimits()


def _after_fork() -> None:
    """Only the forking thread lives on in the child, so what the others held is given up."""
    locks = list(_locks)
    if sys.version_info < (3, 12):  # there a cached property holds one lock for all instances while it computes
        modules = [module for name, module in list(sys.modules.items()) if name.startswith("sparsefrechet.")]
        classes = [each for module in modules for each in vars(module).values() if isinstance(each, type)]
        members = [each for owner in classes for each in vars(owner).values()]
        locks += [vars(each)["lock"] for each in members if isinstance(each, cached_property)]
    for lock in locks:
        if not lock._is_owned():
            lock._at_fork_reinit()  # as the standard library does with its own
    blas_threads.after_fork()
    _idle.clear()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)

_filters_lock = new_lock()


@contextmanager
def ignoring_warnings(category: type[Warning] = Warning, module: str = "") -> Iterator[None]:
    """The filters are global: two threads that saved and restored them out of turn would leave this one in for good."""
    with _filters_lock, warnings.catch_warnings():
        warnings.filterwarnings("ignore", category=category, module=module)
        yield


def in_new_thread(function: Callable[[], Result]) -> Result:
    """Run code that uses OpenMP, and wait for it. The caller runs it if no thread can start.

    GNU OpenMP keeps a pool for each thread that has used it, and a forked child waits for ever for the pool of the
    thread that forked. A new thread inherits no pool, and leaves none behind.
    """
    limits = [count for count, thread in list(blas_threads.requests) if thread == threading.get_ident()]
    results: list[Result] = []
    errors: list[BaseException] = []

    def work() -> None:
        try:
            with blas_threads(min(limits, default=sys.maxsize)):
                results.append(function())
        except BaseException as error:
            errors.append(error)

    thread = threading.Thread(target=work)
    try:
        thread.start()
    except RuntimeError:
        work()
    else:
        thread.join()
    if errors:
        raise errors.pop()
    return results[0]


class _Helper:
    """A thread that waits a little for its next job, since starting one takes as long as a small task."""

    def __init__(self) -> None:
        self.jobs: SimpleQueue[tuple[Callable[[], None], Any]] = SimpleQueue()
        threading.Thread(target=self._serve, daemon=True).start()

    def _serve(self) -> None:
        while True:
            try:
                job, running = self.jobs.get(timeout=IDLE_SECONDS)
            except Empty:
                with suppress(ValueError):  # it has just been taken
                    return _idle.remove(self)
                continue
            try:
                job()
            finally:
                del job  # it holds the memory of its tasks
                _idle.append(self)
                running.release()


def _started(job: Callable[[], None]) -> "threading.Lock":
    """Return a lock that opens when the job is done."""
    (running := threading.Lock()).acquire()
    try:
        helper = _idle.pop()
    except IndexError:
        helper = _Helper()
    helper.jobs.put((job, running))
    return running


def parallel_map(function: Callable[[Task], Result], tasks: Sequence[Task], workers: int) -> list[Result]:
    """Return the results in the order of the tasks. The caller works too, and alone if no thread can start."""
    if workers <= 1 or len(tasks) <= 1:
        return [function(task) for task in tasks]
    settings: Any = np.geterr()
    waiting = deque(enumerate(tasks))
    results: dict[int, Result] = {}
    errors: dict[int, BaseException] = {}

    def work() -> None:
        with np.errstate(**settings), blas_threads(1), suppress(IndexError):  # each thread has its own settings
            while not errors:
                index, task = waiting.popleft()
                try:
                    results[index] = function(task)
                except BaseException as error:
                    # Ctrl-C comes first, then the error that serial work would have met.
                    errors[index if isinstance(error, Exception) else -1] = error

    helpers = []
    try:
        with suppress(RuntimeError):  # a limit on threads or on address space
            for _ in range(min(workers, len(tasks)) - 1):
                helpers.append(_started(work))
        work()
    finally:
        waiting.clear()
        for helper in helpers:
            helper.acquire()
    try:
        if errors:
            raise errors[min(errors)]
        return [results[index] for index in range(len(tasks))]
    finally:
        errors.clear()  # their tracebacks would hold the tasks' memory in a cycle
