"""The cost model of the solvers: the predicted seconds of each way to solve."""

from dataclasses import dataclass

import numpy as np

from ..kernels.recurrence import CACHE_BYTES, wide_band_factor
from ..operators.enclosure import Enclosure
from ..operators.operator import Operator
from ..operators.orderings import narrowest_band
from ..support import rates
from . import arnoldi, banded, chebyshev, cholmod, fill, rslab
from .contract import Request
from .shared import MAX_NODES
from .window import decay_lengths

# Vectors that one right-hand side typically adds to the result.
RANK = 20
# Below this many rows a Cholesky factor does not repay loading scikit-sparse.
CHOLMOD_FROM_ROWS = 2000
# The same for rslab, and for the kernels of multigrid.
RSLAB_FROM_ROWS, MULTIGRID_FROM_ROWS = 2000, 20_000
# In a matrix like a Laplacian, no row is longer than this.
MAX_ROW_ENTRIES = 200


@dataclass(frozen=True)
class BackendCost:
    """A back end with its seconds for a factorisation and for one right-hand side."""

    name: str
    factor: float
    solve: float
    reason: str
    # Seconds of work that all shifts share, and that is still to be done.
    set_up: float = 0.0
    # Whether it must first be seen to converge.
    on_trial: bool = False


def _is_elliptic(operator: Operator) -> bool:
    return bool(operator.coupling_sign) and np.diff(operator.pattern.indptr).max() <= MAX_ROW_ENTRIES


def _multigrid(operator: Operator, inexact: bool) -> BackendCost:
    """About 18 cycles reach rounding, on a few vectors at once. A rational basis needs half of them."""
    set_up = 0.0 if "amg" in operator.backends else rates.COARSENING.of(operator.n, operator.nnz)
    factor, solve = (each.of(operator.n, operator.nnz) for each in (rates.MULTIGRID, rates.MULTIGRID_SOLVE))
    factor, solve = 100 * rates.CALL + factor, solve / (1 + inexact)
    return BackendCost("amg", factor, solve, "A is like a Laplacian", set_up, on_trial=True)


def _directs(operator: Operator, real: bool, definite: bool) -> list[BackendCost]:
    n, band, scale = operator.n, narrowest_band(operator.pattern), 1.0 if real else 2.0
    (entries, work, _), diagonals = fill.of(operator), band.lower + band.upper + 1
    size = f"about {entries:.1e} entries in a factor"
    dense = rates.CALL + scale**2 * n**3 / 3 * rates.MATMUL + 2.5 * rates.PASS * scale * n * n
    superlu = 20 * rates.CALL + rates.SUPERLU.of(n, scale**0.6 * entries, scale**0.6 * work)
    superlu *= rates.ORDERED_SHARE if operator.fill else 1.0
    options = [
        BackendCost("dense", dense, scale * n * n * rates.LOOP, f"{n} rows"),
        BackendCost("superlu", superlu, scale * rates.SUPERLU_SOLVE.of(n, entries), size),
    ]
    if (band_work := n * band.lower * diagonals) <= banded.MAX_WORK:
        rate = rates.BAND_CHOLESKY if definite else rates.BAND_LU
        factor = rates.CALL / 2 + scale * rate.of(n, n * diagonals, band_work)
        wide = rates.BAND_CHOLESKY_SOLVE if definite else rates.BAND_LU_SOLVE
        solve = scale * (rates.TRIDIAGONAL_SOLVE if band.width <= 1 else wide).of(n, n * diagonals)
        options.append(BackendCost("banded", factor, solve, f"bandwidth {band.width}"))
    if definite and n >= CHOLMOD_FROM_ROWS and cholmod.available():
        factor = 10 * rates.CALL + rates.CHOLMOD.of(n, entries, work)
        options.append(BackendCost("cholmod", factor, rates.CHOLMOD_SOLVE.of(n, entries), f"definite, with {size}"))
    if definite and (n >= CHOLMOD_FROM_ROWS or "multifrontal" in operator.backends):
        factor, solve = (scale**3 * each.of(n, entries, work) for each in (rates.FRONTAL, rates.FRONTAL_SOLVE))
        factor, solve = 10 * rates.CALL + factor, rates.CALL + solve
        set_up = 0.0 if "multifrontal" in operator.backends else rates.SUPERNODES.of(n, operator.nnz)
        options.append(BackendCost("multifrontal", factor, solve, f"definite, with {size}", set_up))
    if n >= RSLAB_FROM_ROWS and rslab.available() and (operator.real or not definite):
        factor = 20 * rates.CALL + scale * (2 - operator.symmetric) * rates.RSLAB.of(n, entries, work)
        set_up = 0.0 if "rslab" in operator.backends else rates.RSLAB_ANALYSIS.of(n, entries)
        options.append(BackendCost("rslab", factor, scale * rates.RSLAB_SOLVE.of(n, entries), size, set_up))
    return options


def directs(
    operator: Operator, shifts: np.ndarray, definite: bool, solves: float, inexact: bool = False
) -> list[BackendCost]:
    """Return the back ends, the quickest first for one shift and that many solves, which may be `inexact`."""
    if not (operator := operator.system).has_entries:
        return []
    real_shifts = not shifts.imag.any()
    options = _directs(operator, real_shifts and operator.real, definite and real_shifts)
    if definite and real_shifts and operator.n >= MULTIGRID_FROM_ROWS and _is_elliptic(operator):
        mass = 1.0 if operator.mass is None else operator.mass[0, 0].real
        sides = np.sign(mass * shifts.real[np.isfinite(shifts)] - operator.diagonal[0].real)
        options += [_multigrid(operator, inexact)] if (sides == operator.coupling_sign).all() else []
    return sorted(options, key=lambda option: option.set_up + option.factor + solves * option.solve)


def iterative(operator: Operator, enclosure: Enclosure, request: Request) -> BackendCost:
    if not (operator := operator.system).has_entries:
        steps = min(2 * polynomial_steps(enclosure, request), 10 * operator.n)
        seconds = steps * (rates.SPARSE * operator.nnz + 3 * rates.CALL)
        return BackendCost("amg", 0.0, seconds, "an operator can only be iterated on")
    seconds = 1000 * rates.SPARSE * operator.nnz + 1000 * rates.CALL
    return BackendCost("amg", seconds, seconds, "no factorisation is in reach")


def per_node_seconds(operator: Operator, nodes: np.ndarray, rhs_count: int, direct: BackendCost) -> float:
    n, operator = operator.n, operator.system
    new = sum((direct.name, z) not in operator.factors for z in nodes.tolist()) if operator.factors else len(nodes)
    holds_gil = direct.name == "cholmod" or (direct.name == "banded" and narrowest_band(operator.pattern).width > 1)
    threads = 1 if holds_gil else min(rates.THREADS, len(nodes))
    compress = 4 * rates.MATMUL * n * rhs_count * min(n, RANK * rhs_count) + rates.PASSES * n * rhs_count
    solving = (new * direct.factor + len(nodes) * rhs_count * direct.solve) / threads
    return direct.set_up + solving + len(nodes) * (compress + 2 * rates.CALL)


def chebyshev_seconds(operator: Operator, enclosure: Enclosure, request: Request, rhs_count: int) -> float:
    steps = chebyshev.degree(enclosure, request)
    if not operator.hermitian or steps > chebyshev.MAX_DEGREE:
        return np.inf
    each = 0.4 * rates.SPARSE * operator.nnz + (rates.SPARSE + RANK * rates.MATMUL) * operator.n
    each *= 1 if operator.real else 3
    each *= rates.BEYOND_CACHE * wide_band_factor(operator) if 8 * RANK * operator.n > CACHE_BYTES else 1
    nodes = min(len(request.nodes), MAX_NODES)
    planning = 50 * rates.CALL + nodes * rates.PASS * (50 + 1.5 * nodes) * steps
    once = steps * rhs_count * each / min(rates.THREADS, rhs_count) + planning + _joining_seconds(operator.n, rhs_count)
    return once * np.ceil(len(request.nodes) / MAX_NODES)


def _joining_seconds(n: int, rhs_count: float) -> float:
    return 2 * rates.MATMUL * n * (RANK * rhs_count) ** 2 + 40 * rates.CALL * rhs_count


def arnoldi_seconds(
    operator: Operator, steps: float, rhs_count: float, nodes: int, product_seconds: float, states: int = 1
) -> float:
    n = operator.n
    orthogonalize = (1 if operator.real else 2.5) * rates.ORTHOGONALIZATION * n * steps
    threads = min(rates.THREADS, rhs_count / states) if n >= arnoldi.THREADED_ROWS else 1
    step = (product_seconds + orthogonalize) / threads + rates.PASSES * nodes * steps + 6 * rates.CALL
    return steps * rhs_count * step + _joining_seconds(n, rhs_count)


def polynomial_steps(enclosure: Enclosure, request: Request) -> float:
    # Arnoldi adapts to the spectrum, and takes about this share of what the enclosure suggests.
    return 0.6 * float((np.log(1 / request.accuracy) * decay_lengths(enclosure, request)).max()) + 2


def selected_seconds(operator: Operator, nodes: np.ndarray, inverses: float) -> tuple[float, float]:
    """Return the seconds of ordering A for selected inversion, and of that many products of Taylor coefficients."""
    entries, work, _ = fill.of(operator := operator.system)
    scale = (1 if operator.symmetric else 2) * (1 if operator.real and not nodes.imag.any() else 3)
    set_up = rates.SET_UP + rates.SUPERNODES.of(operator.n, operator.nnz)
    seconds = inverses * (10 * rates.CALL + scale * rates.SELECTED_INVERSE.of(operator.n, entries, work))
    return set_up, seconds
