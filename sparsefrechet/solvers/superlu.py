"""SciPy's SuperLU, for any sparse matrix."""

import ctypes
import threading
import weakref
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from ..arrays import EPS, norm
from ..errors import SolverError, TooLargeError
from ..matrix import Matrix
from .contract import Backend, Factor, singular

# A backward error above this, on a random right-hand side, means that diagonal pivots let entries grow.
MAX_BACKWARD_ERROR = 100 * EPS
# Freeing takes far less; only an interrupted factorisation keeps its thread longer.
FREE_SECONDS = 2.0
# On a symmetric pattern the pivots stay on the diagonal: this ordering fills without limit if they leave it.
_SYMMETRIC: dict[str, Any] = {
    "permc_spec": "MMD_AT_PLUS_A",
    "diag_pivot_thresh": 0.0,
    "options": {"SymmetricMode": True},
}


def _thread_state() -> Any:
    """Return the dictionary in which SuperLU lists this thread's allocations."""
    address = ctypes.PYFUNCTYPE(ctypes.c_void_p)(("PyThreadState_GetDict", ctypes.pythonapi))()
    return ctypes.cast(address, ctypes.py_object).value


class _Owned:
    """Holds a factor that is made and freed by one thread: SuperLU leaks all of one freed by another."""

    def __init__(self, make: Callable[[], Any]) -> None:
        slot: list[Any] = []
        made: Future[None] = Future()
        released = threading.Lock()
        released.acquire()

        def own() -> None:
            try:
                # A fork drops this thread's state, and SciPy sets a stray exception if its list goes before the factor.
                slot.extend((make(), _thread_state()))
            except BaseException as error:
                made.set_exception(error)
                return
            made.set_result(None)
            released.acquire()
            slot.clear()

        def free() -> None:
            released.release()
            if threading.current_thread() is not owner:
                owner.join(FREE_SECONDS)

        self.slot = slot
        owner = threading.Thread(target=own, daemon=True)
        owner.start()
        # This runs at exit too: a factor that outlives its thread's state breaks the interpreter's shutdown.
        weakref.finalize(self, free)
        made.result()


def _decompose(shifted: sp.csc_array, z: complex, options: dict[str, Any]) -> _Owned:
    try:
        return _Owned(lambda: splu(shifted, **options))
    except (MemoryError, SystemError, RuntimeError) as error:  # SuperLU reports a failed allocation as any of these
        if "singular" in str(error) or "failed to factorize" in str(error):  # the second is a zero pivot in a supernode
            raise singular(z) from None
        raise TooLargeError(f"SuperLU ran out of memory ({error}); use solver='krylov' or 'amg'") from None


def analyze(matrix: Matrix) -> Backend:
    if matrix.nnz + matrix.n >= 2**31:
        raise SolverError("solver 'superlu' has 32-bit indices, and A has more entries than that; use solver='krylov'")
    negated = -matrix.transposed.T
    identity = sp.eye_array(matrix.n, format="csc")
    nearly_symmetric = matrix.graph.nnz < 1.3 * matrix.nnz + 1
    probe = np.random.default_rng(0).standard_normal(matrix.n)

    def is_stable(owned: _Owned, shifted: sp.csc_array, z: complex) -> bool:
        solution = owned.slot[0].solve(probe.astype(shifted.dtype))
        return norm(shifted @ solution - probe) <= MAX_BACKWARD_ERROR * (matrix.norm + abs(z)) * norm(solution)

    def factor(z: complex) -> Factor:
        shifted = (negated + z * identity).tocsc()
        owned = _decompose(shifted, z, _SYMMETRIC if nearly_symmetric else {})
        if nearly_symmetric and not is_stable(owned, shifted, z):
            owned = _decompose(shifted, z, {})

        def definite() -> bool:
            return matrix.hermitian and not z.imag and _one_signed(owned)

        nbytes = owned.slot[0].nnz * (shifted.dtype.itemsize + 4.0)
        return Factor(lambda block, transpose: owned.slot[0].solve(block, "T" if transpose else "N"), nbytes, definite)

    return Backend(factor, releases_gil=True)


def _one_signed(owned: _Owned) -> bool:
    """Say whether all pivots have one sign; only diagonal ones show the inertia."""
    lu = owned.slot[0]
    pivots = lu.U.diagonal().real
    return np.array_equal(lu.perm_r, lu.perm_c) and bool((pivots > 0).all() or (pivots < 0).all())
