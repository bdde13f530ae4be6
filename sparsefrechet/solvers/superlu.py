"""SciPy's SuperLU, for any sparse matrix."""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from ..errors import TooLargeError
from ..operators.operator import Operator
from ..operators.pencil import Pencil
from ..support.arrays import EPS, norm
from ..support.memory import address_limits, fits
from ..support.probes import generator
from . import triangular
from .contract import Backend, Factorization, singular
from .owners import Owned

# A backward error above this, on a random right-hand side, means that diagonal pivots let entries grow.
MAX_BACKWARD_ERROR = 100 * EPS
# SuperLU holds sizes in C ints: those of its work arrays in bytes (LUWorkInit), and its first guess at the fill.
MAX_INT = 2**31 - 1
# Its defaults (sp_ienv): the columns that it works on at once, and that guess, in entries for each one of the matrix.
PANEL_COLUMNS = 20
FILL_GUESS = 30
# Taking the factors out needs these bytes for each entry, for a moment.
EXTRACTION_BYTES = 36.0
# On a symmetric pattern the pivots stay on the diagonal: this ordering fills without limit if they leave it.
_SYMMETRIC: dict[str, object] = {
    "permc_spec": "MMD_AT_PLUS_A",
    "diag_pivot_thresh": 0.0,
    "options": {"SymmetricMode": True},
}


def _panel_columns(n: int, itemsize: int) -> int:
    """Return the widest panel w whose work arrays, of 2w + 7 ints and w + 1 numbers a row, can be sized; 0 if none."""
    per_row = MAX_INT // n
    return max(min(PANEL_COLUMNS, (per_row // 4 - 7) // 2, per_row // itemsize - 1), 0)


def can_index(operator: Operator) -> bool:
    """Say whether SuperLU's integers suffice to start on zM - A."""
    entries = operator.nnz + operator.n
    if FILL_GUESS * entries > MAX_INT:
        entries -= int(np.count_nonzero(operator.diagonal))
    return FILL_GUESS * entries <= MAX_INT and _panel_columns(operator.n, 16) > 0


def reserved_bytes(entries: int, itemsize: int) -> float:
    """Return what a factor of a matrix with that many entries takes at least under `ulimit -v` or `-d`; else 0."""
    return 2.0 * FILL_GUESS * entries * (itemsize + 4) if address_limits() else 0.0


def _decompose(shifted: sp.csc_array, z: complex, options: dict[str, object]) -> Owned:
    panel = _panel_columns(shifted.shape[0], shifted.dtype.itemsize)
    try:
        return Owned(lambda: splu(shifted, panel_size=panel, **options))
    except (MemoryError, SystemError, RuntimeError) as error:  # SuperLU reports a failed allocation as any of these
        if "singular" in str(error) or "failed to factorize" in str(error):  # the second is a zero pivot in a supernode
            raise singular(z) from None
        raise TooLargeError("SuperLU ran out of memory" + (f" ({error})" if str(error) else "")) from None


class _Factors:
    """SuperLU's own factors of the matrix in this `order`, until they are taken out for many solves."""

    def __init__(self, owned: Owned, order: np.ndarray | None, hermitian: bool, real: bool) -> None:
        self.source: Owned | Callable[[np.ndarray, bool], np.ndarray] = owned
        self.order, self.real, self.is_definite = order, real, None if hermitian else False

    def solve(self, block: np.ndarray, transpose: bool) -> np.ndarray:
        if not isinstance(source := self.source, Owned):
            return source(block, transpose)
        solution = source.value.solve(block if self.order is None else block[self.order], "T" if transpose else "N")
        if self.order is not None:
            solution[self.order] = solution.copy()
        return solution

    def definite(self) -> bool:
        """Only diagonal pivots show the inertia."""
        if isinstance(source := self.source, Owned) and self.is_definite is None:
            pivots, on_diagonal = source.value.U.diagonal().real, (source.value.perm_r == source.value.perm_c).all()
            self.is_definite = bool(on_diagonal and ((pivots > 0).all() or (pivots < 0).all()))
        return bool(self.is_definite)

    def optimize(self) -> None:
        if not isinstance(source := self.source, Owned) or not self.real:
            return
        if (n := source.value.shape[0]) >= triangular.MIN_ROWS and fits(EXTRACTION_BYTES * source.value.nnz):
            self.definite()
            order = np.arange(n) if self.order is None else self.order
            orders = (order[np.argsort(each)] for each in (source.value.perm_r, source.value.perm_c))
            self.source = triangular.lu_solver(source.value.L.copy(), source.value.U, *orders)


def analyze(operator: Operator) -> Backend:
    if not can_index(operator):
        raise TooLargeError(
            f"A has {operator.n:,} rows and {operator.nnz:,} entries, too many for the 32-bit integers of SuperLU"
        )
    pencil, nearly_symmetric = Pencil.of(operator), operator.pattern.graph.nnz < 1.3 * operator.nnz + 1
    probe, order = generator().standard_normal(operator.n), operator.fill and operator.fill.order
    ordered = pencil if order is None else pencil.permuted(order)

    def is_stable(owned: Owned, shifted: sp.csc_array, z: complex) -> bool:
        solution = owned.value.solve(probe.astype(shifted.dtype))
        return norm(shifted @ solution - probe) <= MAX_BACKWARD_ERROR * operator.shifted_norm(z) * norm(solution)

    def factor(z: complex) -> Factorization:
        shifted, on_diagonal = ordered.csc(ordered.at(z)), nearly_symmetric or order is not None
        options = _SYMMETRIC if order is None else _SYMMETRIC | {"permc_spec": "NATURAL", "relax": 1}
        owned = _decompose(shifted, z, options if on_diagonal else {})
        if on_diagonal and not is_stable(owned, shifted, z):
            owned = _decompose(shifted, z, {})

        made = _Factors(owned, order, operator.hermitian and not z.imag, shifted.dtype.kind != "c")
        itemsize = shifted.dtype.itemsize
        nbytes = max(owned.value.nnz * (itemsize + 4.0), reserved_bytes(shifted.nnz, itemsize))
        return Factorization(made.solve, nbytes, made.definite, made.optimize)

    return Backend(factor, releases_gil=True)
