"""CHOLMOD through scikit-sparse, for real shifts of a Hermitian matrix that leave it definite."""

import weakref
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache, partial
from types import ModuleType
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..errors import SolverError, TooLargeError
from ..problem.matrix import Matrix
from ..support.threads import blas_threads, ignoring_warnings, in_new_thread
from . import triangular
from .contract import Backend, Factor

INSTALL_HINT = (
    "install SuiteSparse and a compiler (on Debian: apt install libsuitesparse-dev libopenblas0-pthread "
    "build-essential python3-dev), then the extra [cholmod]"
)

# Smaller factors do not repay loading a kernel.
EXTRACT_FROM_ROWS = 10_000


class NotDefinite(SolverError):
    """The shifted matrix has no Cholesky factor."""


@cache
def _module() -> Any:
    try:
        from sksparse import cholmod
    except ImportError:
        return None
    blas_threads.rescan()
    return cholmod


def available() -> bool:
    return _module() is not None


class _Cholesky:
    """A factor of scikit-sparse 0.4. When done with, it goes to `spare`: factorising in place spares fresh memory."""

    def __init__(self, analysis: Any, spare: list[Any], matrix: sp.csc_matrix, beta: float) -> None:
        try:
            factor = spare.pop()
        except IndexError:
            factor = analysis.copy()
        factor.cholesky_inplace(matrix, beta=beta)
        self.factor, self.solve = factor, factor.solve_A
        self.extractable = matrix.dtype.kind != "c" and matrix.shape[0] >= EXTRACT_FROM_ROWS
        self.release = weakref.finalize(self, spare.__setitem__, slice(None), [factor])

    def settle(self) -> None:
        if self.extractable and self.factor is not None:
            self.solve, self.factor = triangular.solver(self.factor.L(), self.factor.P().copy()), None
            self.release()


class _NewCholesky:
    """A factor of scikit-sparse 0.5."""

    def __init__(self, analysis: Any, matrix: sp.csc_matrix, beta: float) -> None:
        self.factor = analysis.copy()
        self.factor.factorize(sp.csc_array(matrix), beta=beta)
        if self.factor.rcond == 0:  # its solves would raise this
            raise _module().CholmodNotPositiveDefiniteError

    def solve(self, block: np.ndarray) -> np.ndarray:
        # It warns whenever the pivots differ much in size, as those of a graded matrix harmlessly do.
        with ignoring_warnings(_module().CholmodWarning):
            return self.factor.solve(block)

    def settle(self) -> None:
        """Its own solves are used throughout."""


def _symbolic(
    cholmod: ModuleType, pattern: sp.csc_matrix
) -> Callable[[sp.csc_matrix, float], _Cholesky | _NewCholesky]:
    """Analyse once; the result factorises matrix + beta I. Only the supernodal mode notices an indefinite one."""
    if hasattr(cholmod, "cho_factor"):
        return partial(
            _NewCholesky, cholmod.CholeskyFactor(sp.csc_array(pattern), supernodal_mode="supernodal", order="amd")
        )
    return partial(_Cholesky, cholmod.analyze(pattern, mode="supernodal", ordering_method="amd"), [])


@contextmanager
def _reporting_size(cholmod: ModuleType) -> Iterator[None]:
    overflow = getattr(cholmod, "CholmodOverflowError", None) or cholmod.CholmodTooLargeError  # renamed in 0.5
    try:
        yield
    except (cholmod.CholmodOutOfMemoryError, overflow) as error:
        raise TooLargeError(f"CHOLMOD ran out of memory or indices ({error})") from None


def analyze(matrix: Matrix, entries: float) -> Backend:
    """`entries` is the predicted size of a factor."""
    cholmod = _module()
    if cholmod is None:
        raise SolverError(f"solver 'cholmod' needs scikit-sparse: {INSTALL_HINT}")
    if not matrix.hermitian:
        raise SolverError("solver 'cholmod' does not suit A, which is not Hermitian")
    # scikit-sparse 0.5 refuses a matrix with no stored entry, whatever the shift.
    csc = sp.csc_matrix(matrix.transposed.T if matrix.nnz else 0.0 * sp.eye_array(matrix.n, format="csc"))
    signed = {-1.0: csc, 1.0: -csc}
    with _reporting_size(cholmod):
        numeric = _symbolic(cholmod, csc)

    def factor(z: complex) -> Factor:
        if z.imag:
            raise SolverError("solver 'cholmod' needs real nodes, and the rule for this function has complex ones")
        sign = 1.0 if z.real > matrix.diagonal[0].real else -1.0
        try:
            with _reporting_size(cholmod):
                cholesky = in_new_thread(partial(numeric, signed[sign], sign * z.real))
        except cholmod.CholmodNotPositiveDefiniteError:
            raise NotDefinite(f"solver 'cholmod' does not suit A: zI - A is not definite at z = {z.real:.6g}") from None

        def solve(block: np.ndarray, transpose: bool) -> np.ndarray:
            solution = cholesky.solve(block.conj() if transpose else block).reshape(block.shape)
            solution *= sign
            return solution.conj() if transpose else solution

        return Factor(solve, 1.5 * entries * csc.dtype.itemsize, lambda: True, cholesky.settle)

    return Backend(factor, releases_gil=False)
