"""CHOLMOD through scikit-sparse, for real shifts of a Hermitian matrix that leave it definite."""

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..errors import SolverError
from ..matrix import Matrix
from ..threads import blas_threads
from .contract import Backend, Factor

INSTALL_HINT = (
    "install SuiteSparse (on Debian: apt install libsuitesparse-dev libopenblas0-pthread), then the extra [cholmod]; "
    "with SuiteSparse 5, as on Debian 12, that must be 'scikit-sparse<0.5'"
)

Solve = Callable[[np.ndarray], np.ndarray]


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


def _symbolic(cholmod: Any, pattern: sp.csc_matrix) -> Callable[[sp.csc_matrix, float], Solve]:
    """Analyse once; the result factorises matrix + beta I. Only the supernodal mode notices an indefinite one."""
    if not hasattr(cholmod, "cho_factor"):  # scikit-sparse 0.4
        analysis = cholmod.analyze(pattern, mode="supernodal", ordering_method="amd")
        return lambda matrix, beta: analysis.cholesky(matrix, beta=beta).solve_A
    symbolic = cholmod.CholeskyFactor(sp.csc_array(pattern), supernodal_mode="supernodal", order="amd")

    def numeric(matrix: sp.csc_matrix, beta: float) -> Solve:
        factor = symbolic.copy()
        factor.factorize(sp.csc_array(matrix), beta=beta)
        return factor.solve

    return numeric


def analyze(matrix: Matrix, entries: float) -> Backend:
    """`entries` is the predicted size of a factor."""
    cholmod = _module()
    if cholmod is None:
        raise SolverError(f"solver 'cholmod' needs scikit-sparse: {INSTALL_HINT}")
    if not matrix.hermitian:
        raise SolverError("solver 'cholmod' does not suit A, which is not Hermitian; use solver='auto' or 'superlu'")
    csc = sp.csc_matrix(matrix.transposed.T)
    signed = {-1.0: csc, 1.0: -csc}
    numeric = _symbolic(cholmod, csc)

    def factor(z: complex) -> Factor:
        if z.imag:
            raise SolverError(
                "solver 'cholmod' needs real nodes, and the rule for this function has complex ones; "
                "use solver='auto', 'krylov' or 'superlu'"
            )
        sign = 1.0 if z.real > matrix.diagonal[0].real else -1.0
        try:
            substitute = numeric(signed[sign], sign * z.real)
        except cholmod.CholmodNotPositiveDefiniteError:
            raise NotDefinite(
                f"solver 'cholmod' does not suit A: zI - A is not definite at z = {z.real:.6g}; use solver='auto'"
            ) from None

        def solve(block: np.ndarray, transpose: bool) -> np.ndarray:
            if transpose:
                return solve(block.conj(), False).conj()
            return sign * substitute(block).reshape(block.shape)

        return Factor(solve, 1.5 * entries * csc.dtype.itemsize, lambda: True)

    return Backend(factor, releases_gil=False)
