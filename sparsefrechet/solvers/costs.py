"""The cost model: predicted seconds of each way to solve, on one core of a current processor.

Only ratios matter. The constants were fitted to grids, bands and networks.
"""

from dataclasses import dataclass

import numpy as np

from ..problem.enclosure import Enclosure
from . import arnoldi, banded, chebyshev, cholmod, rslab
from .contract import Request
from .series.recurrence import CACHE_BYTES, wide_band_factor
from .shared import MAX_NODES
from .window import decay_lengths
from .workspace import Workspace

# Seconds for a multiplication in a matrix product, in a sparse product, and for one call from Python.
DENSE, SPARSE, CALL = 6e-11, 1e-9, 2e-5
# A recurrence takes this much longer where its vectors outgrow the cache.
BEYOND_CACHE = 1.45
# What loading a set of kernels takes.
KERNEL_SECONDS = 0.1
# Vectors that one source typically adds to the result.
RANK = 20
# Below this many rows a Cholesky factor does not repay loading scikit-sparse.
CHOLMOD_FROM_ROWS = 2000
# The same for rslab, and for the kernels of multigrid.
RSLAB_FROM_ROWS, MULTIGRID_FROM_ROWS = 2000, 20_000
# The choice assumes this many threads whatever there are, so that results do not depend on them.
THREADS = 2


@dataclass(frozen=True)
class Direct:
    """A back end with its seconds for a factorisation and for one right-hand side."""

    name: str
    factor: float
    solve: float
    reason: str
    # Seconds of work that all shifts share, and that is still to be done.
    set_up: float = 0.0
    # Whether it must first be seen to converge.
    on_trial: bool = False


def _multigrid(workspace: Workspace, loose: bool) -> Direct:
    """About 18 cycles reach rounding, on a few vectors at once. A rational basis needs half of them."""
    matrix = workspace.matrix
    set_up = 0.0 if workspace.has_analysed("amg") else 8e-7 * matrix.nnz
    solve = (9e-8 if loose else 1.8e-7) * matrix.nnz
    return Direct("amg", 100 * CALL + 3e-8 * matrix.n, solve, "A is like a Laplacian", set_up, on_trial=True)


def _directs(workspace: Workspace, real: bool, definite: bool) -> list[Direct]:
    n, band, scale = workspace.matrix.n, workspace.band, 1.0 if real else 2.0
    entries, work = workspace.fill
    diagonals = band.lower + band.upper + 1
    fill = f"about {entries:.1e} entries in a factor"
    dense = CALL + scale**2 * n**3 / 3 * DENSE + 5e-9 * scale * n * n
    superlu = 20 * CALL + 6e-7 * n + scale**0.6 * (work * 3e-10 + entries * 1e-7)
    options = [
        Direct("dense", dense, scale * n * n * 2e-10, f"{n} rows"),
        Direct("superlu", superlu, scale * (entries * 2e-9 + n * 8e-9), fill),
    ]
    if n * band.lower * diagonals <= banded.MAX_WORK:
        factor = CALL / 2 + scale * n * (3e-9 * diagonals + band.lower * diagonals * (7e-11 if definite else 2e-10))
        solve = scale * n * (9e-9 if band.width <= 1 else 1.5e-8 + diagonals * (3e-10 if definite else 1e-9))
        options.append(Direct("banded", factor, solve, f"bandwidth {band.width}"))
    if definite and n >= CHOLMOD_FROM_ROWS and cholmod.available():
        factor = 10 * CALL + work * 5e-11 + entries * 5e-8 + n * 2.5e-7
        options.append(Direct("cholmod", factor, entries * 1e-9 + n * 2e-8, f"definite, with {fill}"))
    if n >= RSLAB_FROM_ROWS and rslab.available() and (workspace.matrix.real or not definite):
        halves = 1 if workspace.matrix.symmetric else 2
        factor = 20 * CALL + scale * halves * (work * 2.5e-11 + entries * 2e-8 + n * 2e-7)
        set_up = 0.0 if workspace.has_analysed("rslab") else 1e-6 * n + 2e-8 * entries
        options.append(Direct("rslab", factor, scale * (entries * 1.2e-9 + n * 4e-8), fill, set_up))
    return options


def directs(
    workspace: Workspace, shifts: np.ndarray, definite: bool, solves: float, loose: bool = False
) -> list[Direct]:
    """Return the back ends, the quickest first for one shift and that many solves, which may be `loose`."""
    if not workspace.matrix.has_entries:
        return []
    real_shifts = not shifts.imag.any()
    options = _directs(workspace, real_shifts and workspace.matrix.real, definite and real_shifts)
    if definite and real_shifts and workspace.matrix.n >= MULTIGRID_FROM_ROWS and workspace.elliptic_side:
        sides = np.sign(shifts.real[np.isfinite(shifts)] - workspace.matrix.diagonal[0].real)
        options += [_multigrid(workspace, loose)] if (sides == workspace.elliptic_side).all() else []
    return sorted(options, key=lambda option: option.set_up + option.factor + solves * option.solve)


def iterative(workspace: Workspace, enclosure: Enclosure, request: Request) -> Direct:
    matrix = workspace.matrix
    if not matrix.has_entries:
        steps = min(2 * polynomial_steps(enclosure, request), 10 * matrix.n)
        return Direct("amg", 0.0, steps * (SPARSE * matrix.nnz + 3 * CALL), "an operator can only be iterated on")
    seconds = 1e-6 * matrix.nnz + 1000 * CALL
    return Direct("amg", seconds, seconds, "no factorisation is in reach")


def per_node_seconds(workspace: Workspace, direct: Direct, nodes: np.ndarray, sources: int) -> float:
    n = workspace.matrix.n
    new = sum(not workspace.holds(direct.name, z) for z in nodes) if workspace.held_shifts() else len(nodes)
    holds_gil = direct.name == "cholmod" or (direct.name == "banded" and workspace.band.width > 1)
    threads = 1 if holds_gil else min(THREADS, len(nodes))
    compress = 4 * DENSE * n * sources * min(n, RANK * sources) + 2e-8 * n * sources
    solving = (new * direct.factor + len(nodes) * sources * direct.solve) / threads
    return direct.set_up + solving + len(nodes) * (compress + 2 * CALL)


def chebyshev_seconds(workspace: Workspace, enclosure: Enclosure, request: Request, sources: int) -> float:
    matrix, steps = workspace.matrix, chebyshev.degree(enclosure, request)
    if not matrix.hermitian or steps > chebyshev.MAX_DEGREE:
        return np.inf
    each = (0.4 * SPARSE * matrix.nnz + (SPARSE + RANK * DENSE) * matrix.n) * (1 if matrix.real else 3)
    each *= BEYOND_CACHE * wide_band_factor(matrix) if 8 * RANK * matrix.n > CACHE_BYTES else 1
    nodes = min(len(request.nodes), MAX_NODES)
    planning = 50 * CALL + nodes * (1e-7 + 3e-9 * nodes) * steps
    once = steps * sources * each / min(THREADS, sources) + planning + _joining_seconds(matrix.n, sources)
    return once * np.ceil(len(request.nodes) / MAX_NODES)


def _joining_seconds(n: int, sources: float) -> float:
    return 2 * DENSE * n * (RANK * sources) ** 2 + 40 * CALL * sources


def arnoldi_seconds(
    workspace: Workspace, steps: float, sources: float, nodes: int, product_seconds: float, states: int = 1
) -> float:
    n = workspace.matrix.n
    orthogonalize = (1 if workspace.matrix.real else 2.5) * 6e-10 * n * steps
    small_solves = 2e-8 * nodes * steps
    threads = min(THREADS, sources / states) if n >= arnoldi.THREADED_ROWS else 1
    return steps * sources * ((product_seconds + orthogonalize) / threads + small_solves + 6 * CALL) + _joining_seconds(
        n, sources
    )


def polynomial_steps(enclosure: Enclosure, request: Request) -> float:
    # Arnoldi adapts to the spectrum, and takes about this share of what the enclosure suggests.
    return 0.6 * float((np.log(1 / request.accuracy) * decay_lengths(enclosure, request)).max()) + 2


def selected_seconds(workspace: Workspace, nodes: np.ndarray, inverses: float) -> tuple[float, float]:
    """Return the seconds of ordering A for selected inversion, and of that many inverses."""
    matrix, (entries, work) = workspace.matrix, workspace.fill
    scale = (1 if matrix.symmetric else 2) * (1 if matrix.real and not nodes.imag.any() else 2)
    each = scale * (2e-6 * matrix.n + 4e-8 * entries + 2e-10 * work)
    return KERNEL_SECONDS + 2e-6 * matrix.n + 2e-7 * matrix.nnz + 2e-8 * entries, inverses * each / min(
        THREADS, len(nodes)
    )
