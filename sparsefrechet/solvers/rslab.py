"""The supernodal LDL^T and LU of rslab, which come as wheels. The library is young, so every solve is checked."""

import os
import sys
from functools import cache
from importlib.util import find_spec
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..errors import SolverError, TooLargeError
from ..operators.operator import Operator
from ..operators.pattern import Foreign, Pattern, per_pattern
from ..operators.pencil import Pencil
from ..support.arrays import EPS, TINY
from ..support.memory import require
from . import superlu
from .contract import Backend, Factorization

INSTALL_HINT = "install the extra [rslab]"

# Its pivoting is limited, so a solve may need refinement to reach the backward error of the other back ends.
MAX_BACKWARD_ERROR, MAX_REFINEMENTS = 30 * EPS, 3
# With this many entries in a row of the factor, its own threads gain more than nodes side by side.
THREADED_FILL = 100
# A factorisation takes this many times the memory of its factor while it runs.
PEAK_SHARE = 3.0

# In a process that was forked after its use, rslab would wait for ever for threads that the fork did not copy.
_inherited = False


def _note_fork() -> None:
    global _inherited
    _inherited = "rslab" in sys.modules


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_note_fork)


@cache
def _installed() -> bool:
    return find_spec("rslab") is not None


def available() -> bool:
    return _installed() and not _inherited


def _module() -> Any:
    try:
        import rslab
    except ImportError:
        raise SolverError(f"solver 'rslab' needs the package of that name: {INSTALL_HINT}") from None
    return rslab


@per_pattern
def _symbolic(columns: Pattern, symmetric: bool, threads: int) -> tuple[Foreign, np.ndarray]:
    """Return the analysis, and which entries it takes: for a symmetric matrix, the lower triangle."""
    offsets = columns.indices - columns.rows()
    taken = (offsets >= 0) | (not symmetric)
    # The analysis looks at values too, and must keep the diagonal for the pivots of every shift.
    dominant = sp.csc_matrix(columns.csr(np.where(offsets, 1.0, columns.n) * taken).T, copy=True)
    dominant.eliminate_zeros()
    analysis = _module().analyze(dominant, "ldlt" if symmetric else "lu", threads=threads)
    return Foreign(analysis, 40.0 * columns.nnz + 2.0 * analysis.factor_nnz), taken


def _numeric(analysis: Any, values: np.ndarray, z: complex, threads: int) -> Any:
    nbytes = PEAK_SHARE * values.itemsize * analysis.factor_nnz
    require(nbytes, "a factorisation by rslab", "use solver='auto'")  # Rust ends the process if memory runs out
    try:
        return analysis.factor(values, threads=threads)
    except MemoryError:
        raise TooLargeError("rslab ran out of memory") from None
    except (RuntimeError, ValueError) as error:  # a zero pivot need not mean a singular matrix
        raise SolverError(f"rslab could not factorise zI - A at z = {z:.6g} ({error})") from None


def _is_accurate(operator: Operator, z: complex, block: np.ndarray, solution: np.ndarray, transpose: bool) -> bool:
    """Check the backward error of each column."""
    scales = np.maximum(np.abs(solution).max(axis=0), TINY / EPS)
    residuals = np.linalg.norm(operator.residual(z, block, solution, transpose) / scales, axis=0)
    sizes = np.maximum(np.linalg.norm(solution / scales, axis=0), 1.0)
    return bool((residuals / sizes <= MAX_BACKWARD_ERROR * operator.shifted_norm(z)).all())


def analyze(operator: Operator) -> Backend:
    """In a forked child SuperLU does the work, also that of an analysis or a factor which the parent made."""
    stand_in = cache(lambda: superlu.analyze(operator))
    if _inherited:
        return stand_in()
    _module()
    pencil = Pencil.of(operator)
    (analysis, _), taken = _symbolic(pencil.columns, operator.symmetric, operator.work.threads)
    threads = operator.work.threads if analysis.factor_nnz > THREADED_FILL * operator.n else 1

    def factor(z: complex) -> Factorization:
        if _inherited:
            return stand_in().factor(z)
        made, remade = _numeric(analysis, pencil.at(z)[taken], z, threads), cache(lambda: stand_in().factor(z))

        def substitute(block: np.ndarray, transpose: bool) -> np.ndarray:
            if transpose and not operator.symmetric:
                return np.stack([made.solve_transpose(column) for column in np.ascontiguousarray(block.T)], axis=1)
            return made.solve_many(np.ascontiguousarray(block))

        def solve(block: np.ndarray, transpose: bool) -> np.ndarray:
            if _inherited:
                return remade().solve(block, transpose)
            solution = substitute(block, transpose)
            for _ in range(MAX_REFINEMENTS):
                if _is_accurate(operator, z, block, solution, transpose):
                    return solution
                solution = solution + substitute(operator.residual(z, block, solution, transpose), transpose)
            raise SolverError(f"a solve by rslab at z = {z:.6g} failed its residual check")

        def definite() -> bool:
            if z.imag or not (operator.real and operator.symmetric):
                raise SolverError("rslab shows the inertia of real symmetric matrices only")
            return operator.n in made.inertia[:2]

        nbytes = made.factor_nnz * (np.dtype(made.dtype).itemsize + 4.0)
        return Factorization(solve, nbytes, definite, threaded=threads > 1)

    return Backend(factor, releases_gil=threads == 1)
