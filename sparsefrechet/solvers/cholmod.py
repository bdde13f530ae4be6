"""CHOLMOD through scikit-sparse, for real shifts of a Hermitian matrix that leave it definite."""

import weakref
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from functools import cache, partial
from types import ModuleType
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..errors import SolverError, TooLargeError
from ..operators.operator import Operator
from ..operators.orderings import predicted_fill
from ..operators.pattern import Foreign, Pattern, per_pattern
from ..operators.pencil import Pencil
from ..support.threads import blas_threads, ignoring_warnings, in_new_thread
from . import fill, triangular
from .contract import Backend, Factorization, NotDefinite

INSTALL_HINT = (
    "install SuiteSparse and a compiler (on Debian: apt install libsuitesparse-dev libopenblas0-pthread "
    "build-essential python3-dev), then the extra [cholmod]"
)

# Where a typical column of the factor is shorter, BLAS threads only get in the way of CHOLMOD's own.
THREADED_COLUMNS = 400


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

    def __init__(self, analysis: Any, spare: list[Any], matrix: sp.csc_array) -> None:
        try:
            factor = spare.pop()
        except IndexError:
            factor = analysis.copy()
        factor.cholesky_inplace(sp.csc_matrix(matrix))
        self.factor, self.solve = factor, factor.solve_A
        self.extractable = matrix.dtype.kind != "c" and matrix.shape[0] >= triangular.MIN_ROWS
        self.release = weakref.finalize(self, spare.__setitem__, slice(None), [factor])

    def optimize(self) -> None:
        if self.extractable and self.factor is not None:
            self.solve, self.factor = triangular.solver(self.factor.L(), self.factor.P().copy()), None
            self.release()


class _NewCholesky:
    """A factor of scikit-sparse 0.5."""

    def __init__(self, analysis: Any, matrix: sp.csc_array) -> None:
        self.factor = analysis.copy()
        self.factor.factorize(matrix)
        if self.factor.rcond == 0:  # its solves would raise this
            raise _module().CholmodNotPositiveDefiniteError

    def solve(self, block: np.ndarray) -> np.ndarray:
        # It warns whenever the pivots differ much in size, as those of a graded matrix harmlessly do.
        with ignoring_warnings(_module().CholmodWarning):
            return self.factor.solve(block)

    def optimize(self) -> None:
        """Its own solves are used throughout."""


@per_pattern
def _symbolic(pattern: Pattern, dtype: np.dtype, cholmod: ModuleType) -> Foreign:
    """Only the supernodal mode notices an indefinite matrix."""
    csc, nbytes = pattern.csr(np.ones(pattern.nnz, dtype)).T, 100.0 * pattern.n + predicted_fill(pattern)[0]
    if hasattr(cholmod, "cho_factor"):
        return Foreign(cholmod.CholeskyFactor(csc, supernodal_mode="supernodal", order="amd"), nbytes)
    return Foreign(cholmod.analyze(sp.csc_matrix(csc), mode="supernodal", ordering_method="amd"), nbytes)


@contextmanager
def _reporting_size(cholmod: ModuleType) -> Iterator[None]:
    overflow = getattr(cholmod, "CholmodOverflowError", None) or cholmod.CholmodTooLargeError  # renamed in 0.5
    try:
        yield
    except (cholmod.CholmodOutOfMemoryError, overflow) as error:
        raise TooLargeError(f"CHOLMOD ran out of memory or indices ({error})") from None


def ordering(graph: Pattern) -> np.ndarray | None:
    """Return the order of AMD, if it is at hand. On graphs with hubs it is found far sooner than SuperLU's."""
    if (cholmod := _module()) is None or hasattr(cholmod, "cho_factor"):
        return None
    with _reporting_size(cholmod):
        analysis = cholmod.analyze(sp.csc_matrix(graph.csr().T), mode="simplicial", ordering_method="amd")
    return analysis.P().astype(np.int64)


def analyze(operator: Operator) -> Backend:
    cholmod = _module()
    if cholmod is None:
        raise SolverError(f"solver 'cholmod' needs scikit-sparse: {INSTALL_HINT}")
    if not operator.hermitian:
        raise SolverError("solver 'cholmod' does not suit A, which is not Hermitian")
    pencil, (entries, work, _) = Pencil.of(operator), fill.of(operator)
    with _reporting_size(cholmod):
        analysis = _symbolic(pencil.columns, pencil.negated.dtype, cholmod).value
    is_new = hasattr(cholmod, "cho_factor")
    numeric: Any = partial(_NewCholesky, analysis) if is_new else partial(_Cholesky, analysis, [])

    def factor(z: complex) -> Factorization:
        if z.imag:
            raise SolverError("solver 'cholmod' needs real nodes, and the rule for this function has complex ones")
        values = pencil.at(z)
        sign = 1.0 if values[pencil.mass_places[0]].real > 0 else -1.0
        try:
            with _reporting_size(cholmod), blas_threads(1) if work < THREADED_COLUMNS * entries else nullcontext():
                cholesky = in_new_thread(partial(numeric, pencil.csc(sign * values)))
        except cholmod.CholmodNotPositiveDefiniteError:
            raise NotDefinite(f"solver 'cholmod' does not suit A: zI - A is not definite at z = {z.real:.6g}") from None

        def solve(block: np.ndarray, transpose: bool) -> np.ndarray:
            solution = cholesky.solve(block.conj() if transpose else block).reshape(block.shape)
            solution *= sign
            return solution.conj() if transpose else solution

        return Factorization(solve, 1.5 * entries * pencil.negated.itemsize, lambda: True, cholesky.optimize)

    return Backend(factor, releases_gil=False)
