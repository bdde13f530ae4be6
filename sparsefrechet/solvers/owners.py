"""Threads that make and free SuperLU's factors: SciPy leaks all of a factor that another thread frees.

One thread holds any number of factors, and ends with its last. There are as many as factorisations ran at once.
"""

import ctypes
import os
import threading
import weakref
from collections.abc import Callable
from concurrent.futures import Future
from functools import partial
from queue import SimpleQueue
from typing import Any

from scipy.sparse.linalg import SuperLU

# Freeing takes far less; only a factorisation that starts meanwhile keeps the thread longer.
FREE_SECONDS = 2.0

_owners: list["_Owner"] = []
if hasattr(os, "register_at_fork"):
    # The threads do not survive a fork. Their factors stay usable, and are never freed.
    os.register_at_fork(after_in_child=_owners.clear)


def _thread_state() -> Any:
    """Return the dictionary in which SciPy lists this thread's allocations; they are freed with it."""
    address = ctypes.PYFUNCTYPE(ctypes.c_void_p)(("PyThreadState_GetDict", ctypes.pythonapi))()
    return ctypes.cast(address, ctypes.py_object).value


class _Owner(threading.Thread):
    """It starts out claimed. Whoever holds `busy` may order one factor."""

    def __init__(self) -> None:
        super().__init__(name="sparsefrechet-superlu", daemon=True)
        self.busy = threading.Lock()
        self.busy.acquire()
        self.orders: SimpleQueue[Callable[[], None]] = SimpleQueue()  # unlike Queue, safe in a finaliser
        self.slots: dict[int, list[SuperLU]] = {}

    def run(self) -> None:
        while self.slots or not self.busy.acquire(blocking=False):
            self.orders.get()()
        _owners.remove(self)

    def fill(self, slot: list[SuperLU], make: Callable[[], SuperLU], made: Future[BaseException | None]) -> None:
        self.slots[id(slot)] = slot
        failure = None
        try:
            slot.extend((_thread_state(), make()))
        except BaseException as error:
            failure = error.with_traceback(None)
        self.busy.release()
        made.set_result(failure)

    def empty(self, slot: list[SuperLU], emptied: threading.Event) -> None:
        self.slots.pop(id(slot), None)
        slot.clear()
        emptied.set()

    def free(self, slot: list[SuperLU]) -> None:
        """Wait, so that the memory is there for the next factor, unless the thread is at work on one."""
        emptied = threading.Event()
        self.orders.put(partial(self.empty, slot, emptied))
        if self in _owners and not self.busy.locked() and threading.current_thread() is not self:
            emptied.wait(FREE_SECONDS)


def _claim() -> _Owner | None:
    """Return an idle or new owner, or None if no thread can start."""
    # The emptiest is the least likely to be asked to free a factor while it works.
    for owner in sorted(_owners, key=lambda owner: len(owner.slots)):
        if owner.busy.acquire(blocking=False):
            return owner
    owner = _Owner()
    try:
        owner.start()
    except RuntimeError:
        return None
    _owners.append(owner)
    return owner


class Owned:
    """Holds what `make` returns. Ctrl-C does not wait for `make`. Keep no other reference to `value`."""

    def __init__(self, make: Callable[[], SuperLU]) -> None:
        # The thread's state, then the factor. A list drops its last item first, so the state outlives the factor.
        self._slot: list[SuperLU] = []
        owner = _claim()
        if owner is None:
            self._slot.extend((_thread_state(), make()))
            return
        made: Future[BaseException | None] = Future()
        release = weakref.finalize(self, owner.free, self._slot)
        owner.orders.put(partial(owner.fill, self._slot, make, made))
        if failure := made.result():
            release()
            raise failure

    @property
    def value(self) -> SuperLU:
        return self._slot[1]
