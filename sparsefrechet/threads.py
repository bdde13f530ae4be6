"""Threads over independent tasks, without oversubscribing BLAS."""

import os
import threading
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any, TypeVar

import numpy as np

Task = TypeVar("Task")
Result = TypeVar("Result")


def available_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class _BlasLimits:
    """The BLAS thread count is global: the strictest open request holds, and the last to leave restores it."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.requests: list[int] = []
        self.libraries: list[Any] | None = None
        self.original: dict[str, int] = {}

    def _apply(self) -> None:
        if self.libraries is None:
            from threadpoolctl import ThreadpoolController

            self.libraries = ThreadpoolController().select(user_api="blas").lib_controllers
        for library in self.libraries:
            original = self.original.setdefault(library.filepath, library.num_threads)
            library.set_num_threads(min([original, *self.requests]))
        if not self.requests:
            self.original.clear()

    @contextmanager
    def __call__(self, threads: int) -> Iterator[None]:
        with self.lock:
            self.requests.append(threads)
            self._apply()
        try:
            yield
        finally:
            with self.lock:
                self.requests.remove(threads)
                self._apply()

    def rescan(self) -> None:
        """Take in a BLAS that was loaded since the last look, as CHOLMOD's is."""
        with self.lock:
            self.libraries = None
            self._apply()


blas_threads = _BlasLimits()


_filters_lock = threading.RLock()


@contextmanager
def ignoring_warnings(category: type[Warning] = Warning, module: str = "") -> Iterator[None]:
    """The filters are global: two threads that saved and restored them out of turn would leave this one in for good."""
    with _filters_lock, warnings.catch_warnings():
        warnings.filterwarnings("ignore", category=category, module=module)
        yield


def parallel_map(function: Callable[[Task], Result], tasks: Sequence[Task], workers: int) -> list[Result]:
    """Return the results in the order of the tasks."""
    if workers <= 1 or len(tasks) <= 1:
        return [function(task) for task in tasks]
    settings: Any = np.geterr()

    def run(task: Task) -> Result:
        with np.errstate(**settings):  # each thread has its own
            return function(task)

    with blas_threads(1), ThreadPoolExecutor(min(workers, len(tasks))) as pool:
        return list(pool.map(run, tasks))
