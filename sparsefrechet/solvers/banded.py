"""LAPACK's band solvers: tridiagonal, general and Hermitian definite."""

from collections.abc import Callable
from contextlib import nullcontext

import numpy as np
from scipy.linalg import get_lapack_funcs

from ..errors import SolverError
from ..operators.operator import Operator
from ..operators.orderings import Band, narrowest_band
from ..operators.pencil import Pencil
from ..support.memory import require
from ..support.threads import blas_threads
from .contract import Backend, Factorization, singular

# Multiplications of one factorisation: a minute or so, and a rule takes dozens.
MAX_WORK = 2e11
# On a narrower band, BLAS threads wait for each other more than they work.
THREADED_WIDTH = 200
Solve = Callable[[np.ndarray, bool], np.ndarray]
_ROUTINES = ("gttrf", "gttrs", "gbtrf", "gbtrs", "pttrf", "pttrs", "pbtrf", "pbtrs")
# By NumPy's letter for the type: real, and complex.
_LAPACK = {kind: dict(zip(_ROUTINES, get_lapack_funcs(_ROUTINES, dtype=kind), strict=True)) for kind in "dD"}


def factor_bytes(n: int, band: Band) -> float:
    return 16.0 * n * (2 * band.lower + band.upper + 2)


def _in_band_storage(operator: Operator, band: Band, lower: int, upper: int) -> Pencil:
    """Entry (i, j) stands at [upper + i - j, j] of an array with n columns."""
    pencil = Pencil.of(operator)
    rows, columns = pencil.columns.indices, pencil.columns.rows()
    if band.order is not None:
        place = np.argsort(band.order)
        rows, columns = place[rows], place[columns]
    return pencil.scattered((upper - columns + rows) * operator.n + columns, (lower + upper + 1) * operator.n)


def _cholesky(storage: np.ndarray, upper: int) -> Solve | None:
    """Factorise the matrix or its negative as U^H U; None if it is not definite."""
    lapack, sign = _LAPACK[storage.dtype.char], 1.0 if storage[upper, 0].real > 0 else -1.0
    if upper == 1:
        *factors, info = lapack["pttrf"](sign * storage[1].real, sign * storage[0, 1:])
        substitute = lapack["pttrs"]
    else:
        *factors, info = lapack["pbtrf"](np.multiply(sign, storage[: upper + 1], order="F"), overwrite_ab=True)
        substitute = lapack["pbtrs"]
    if info:
        return None

    def solve(block: np.ndarray, transpose: bool) -> np.ndarray:
        solution = substitute(*factors, block.conj() if transpose else block)[0]
        solution *= sign
        return solution.conj() if transpose else solution

    return solve


def _tridiagonal(storage: np.ndarray, z: complex) -> Solve:
    lapack = _LAPACK[storage.dtype.char]
    *factors, info = lapack["gttrf"](storage[2, :-1], storage[1], storage[0, 1:], True, True, True)
    if info:
        raise singular(z)
    return lambda block, transpose: lapack["gttrs"](*factors, block, "T" if transpose else "N")[0]


def _general(storage: np.ndarray, lower: int, upper: int, z: complex) -> Solve:
    # Pivoting fills `lower` more diagonals above the band.
    room = np.zeros((2 * lower + upper + 1, storage.shape[1]), storage.dtype, order="F")
    room[lower:] = storage
    lapack = _LAPACK[room.dtype.char]
    lu, pivots, info = lapack["gbtrf"](room, lower, upper, overwrite_ab=True)
    if info:
        raise singular(z)
    return lambda block, transpose: lapack["gbtrs"](lu, lower, upper, block, pivots.copy(), trans=int(transpose))[0]


def analyze(operator: Operator) -> Backend:
    band = narrowest_band(operator.pattern)
    nbytes = factor_bytes(operator.n, band)
    if operator.n * band.lower * (band.lower + band.upper) > MAX_WORK:
        raise SolverError(f"solver 'banded' does not suit A: its bandwidth is {band.width} at best")
    require(1.5 * nbytes, f"solver 'banded', at bandwidth {band.width},", "the band is too wide")
    tridiagonal = band.width <= 1 and operator.n > 2  # SciPy's tridiagonal wrappers refuse smaller ones
    lower, upper = (1, 1) if tridiagonal else (band.lower, band.upper)
    pencil = _in_band_storage(operator, band, lower, upper)

    def factor(z: complex) -> Factorization:
        storage = pencil.at(z).reshape(-1, operator.n)
        with blas_threads(1) if 1 < upper < THREADED_WIDTH else nullcontext():
            solve = _cholesky(storage, upper) if operator.hermitian and not z.imag else None
        definite = solve is not None
        ordered = solve or (_tridiagonal(storage, z) if tridiagonal else _general(storage, lower, upper, z))

        def reordered(block: np.ndarray, transpose: bool) -> np.ndarray:
            solution = np.empty_like(block)
            solution[band.order] = ordered(block[band.order], transpose)
            return solution

        return Factorization(ordered if band.order is None else reordered, nbytes, lambda: definite)

    # Of SciPy's band wrappers only gttrs releases the GIL; on a tridiagonal matrix NumPy's passes do much of the rest.
    return Backend(factor, releases_gil=tridiagonal)
