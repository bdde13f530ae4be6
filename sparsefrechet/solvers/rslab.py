"""The supernodal LDL^T and LU of rslab, which come as wheels. The library is young, so every solve is checked."""

import os
import sys
from functools import cache
from importlib.util import find_spec
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..errors import SolverError, TooLargeError
from ..problem.matrix import Matrix
from ..support.arrays import EPS
from ..support.memory import require
from . import superlu
from .contract import Backend, Factor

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


class _Pattern:
    """zI - A with its whole diagonal stored, analysed for one kind of factorisation."""

    def __init__(self, matrix: Matrix, path: str) -> None:
        entries = sp.coo_array(sp.tril(matrix.csr) if path == "ldlt" else matrix.csr)
        places = (np.append(each, np.arange(matrix.n)) for each in (entries.row, entries.col))
        csc = sp.csc_matrix((np.append(-entries.data, np.zeros(matrix.n)), tuple(places)), entries.shape)
        self.values = csc.data
        self.diagonal = np.flatnonzero(csc.indices == np.repeat(np.arange(matrix.n), np.diff(csc.indptr)))
        # The analysis looks at values too, and must keep the diagonal for the pivots of every shift.
        dominant = sp.csc_matrix((np.ones(csc.nnz), csc.indices, csc.indptr), csc.shape)
        dominant.data[self.diagonal] = matrix.n
        self.analysis = _module().analyze(dominant, path, threads=matrix.work.threads)
        self.threads = matrix.work.threads if self.analysis.factor_nnz > THREADED_FILL * matrix.n else 1

    def factor(self, z: complex) -> Any:
        values = self.values.astype(np.result_type(self.values, z))
        values[self.diagonal] += z
        nbytes = PEAK_SHARE * values.itemsize * self.analysis.factor_nnz
        require(nbytes, "a factorisation by rslab", "use solver='auto'")  # Rust ends the process if memory runs out
        try:
            return self.analysis.factor(values, threads=self.threads)
        except MemoryError:
            raise TooLargeError("rslab ran out of memory") from None
        except (RuntimeError, ValueError) as error:  # a zero pivot need not mean a singular matrix
            raise SolverError(f"rslab could not factorise zI - A at z = {z:.6g} ({error})") from None


def _is_accurate(matrix: Matrix, z: complex, block: np.ndarray, solution: np.ndarray, transpose: bool) -> bool:
    """Check the backward error of each column."""
    scales = np.maximum(np.abs(solution).max(axis=0), np.finfo(float).tiny / EPS)
    residuals = np.linalg.norm((block - z * solution + matrix.apply(solution, transpose)) / scales, axis=0)
    sizes = np.maximum(np.linalg.norm(solution / scales, axis=0), 1.0)
    return bool((residuals / sizes <= MAX_BACKWARD_ERROR * (matrix.norm + abs(z))).all())


def analyze(matrix: Matrix) -> Backend:
    """In a forked child SuperLU does the work, also that of an analysis or a factor which the parent made."""
    stand_in = cache(lambda: superlu.analyze(matrix))
    if _inherited:
        return stand_in()
    _module()
    pattern = _Pattern(matrix, "ldlt" if matrix.symmetric else "lu")

    def factor(z: complex) -> Factor:
        if _inherited:
            return stand_in().factor(z)
        made, remade = pattern.factor(z), cache(lambda: stand_in().factor(z))

        def substitute(block: np.ndarray, transpose: bool) -> np.ndarray:
            if transpose and not matrix.symmetric:
                return np.stack([made.solve_transpose(column) for column in np.ascontiguousarray(block.T)], axis=1)
            return made.solve_many(np.ascontiguousarray(block))

        def solve(block: np.ndarray, transpose: bool) -> np.ndarray:
            if _inherited:
                return remade().solve(block, transpose)
            solution = substitute(block, transpose)
            for _ in range(MAX_REFINEMENTS):
                if _is_accurate(matrix, z, block, solution, transpose):
                    return solution
                solution = solution + substitute(block - z * solution + matrix.apply(solution, transpose), transpose)
            raise SolverError(f"a solve by rslab at z = {z:.6g} failed its residual check")

        def definite() -> bool:
            if z.imag or not (matrix.real and matrix.symmetric):
                raise SolverError("rslab shows the inertia of real symmetric matrices only")
            return matrix.n in made.inertia[:2]

        return Factor(
            solve, made.factor_nnz * (np.dtype(made.dtype).itemsize + 4.0), definite, threaded=pattern.threads > 1
        )

    return Backend(factor, releases_gil=pattern.threads == 1)
