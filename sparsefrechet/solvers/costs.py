"""The cost model: predicted seconds of each way to solve, on one core of a current processor.

Only ratios matter. The constants were fitted to grids, bands and networks.
"""

from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np

from ..enclosure import Enclosure
from . import arnoldi, banded, chebyshev, cholmod
from .contract import Request
from .shared import MAX_NODES, joukowski
from .window import decay_lengths
from .workspace import Workspace

# Seconds for a multiplication in a matrix product, in a sparse product, and for one call from Python.
DENSE, SPARSE, CALL = 6e-11, 1e-9, 2e-5
# Vectors that one source typically adds to the result.
RANK = 20
# Below this many rows a Cholesky factor does not repay loading scikit-sparse.
CHOLMOD_FROM_ROWS = 2000
MAX_POLES = 6


@dataclass(frozen=True)
class Direct:
    """A back end with its seconds for a factorisation and for one right-hand side."""

    name: str
    factor: float
    solve: float
    reason: str


def _directs(workspace: Workspace, real: bool, definite: bool) -> list[Direct]:
    n, band, scale = workspace.matrix.n, workspace.band, 1.0 if real else 2.0
    entries, work = workspace.fill
    diagonals = band.lower + band.upper + 1
    fill = f"about {entries:.1e} entries in a factor"
    options = [
        Direct(
            "dense", 2 * CALL + scale**2 * n**3 / 3 * DENSE + 6e-9 * scale * n * n, scale * n * n * 3e-10, f"{n} rows"
        ),
        Direct(
            "superlu", 20 * CALL + scale * (work * 3e-10 + entries * 3e-8 + n * 3e-7), scale * entries * 1.2e-9, fill
        ),
    ]
    if n * band.lower * diagonals <= banded.MAX_WORK:
        factor = CALL + scale * n * (1e-8 + 4e-9 * diagonals + band.lower * diagonals * (1e-10 if definite else 2e-10))
        solve = scale * n * (1e-8 if band.width <= 1 else 3e-8 + 1e-9 * diagonals)
        options.append(Direct("banded", factor, solve, f"bandwidth {band.width}"))
    if definite and n >= CHOLMOD_FROM_ROWS and cholmod.available():
        factor = 10 * CALL + work * 6e-11 + entries * 1.5e-8 + n * 4e-7
        options.append(Direct("cholmod", factor, entries * 1e-9 + n * 4e-8, f"definite, with {fill}"))
    return options


def directs(workspace: Workspace, shifts: np.ndarray, definite: bool, solves: float) -> list[Direct]:
    """Return the back ends, the quickest first for one factorisation and that many solves."""
    if not workspace.matrix.has_entries:
        return []
    real_shifts = not shifts.imag.any()
    options = _directs(workspace, real_shifts and workspace.matrix.real, definite and real_shifts)
    return sorted(options, key=lambda option: option.factor + solves * option.solve)


def per_node_seconds(workspace: Workspace, direct: Direct, nodes: np.ndarray, sources: int, workers: int) -> float:
    n = workspace.matrix.n
    new = sum(not workspace.holds(direct.name, z) for z in nodes) if workspace.budget else len(nodes)
    threads = 1 if direct.name == "cholmod" else min(workers, len(nodes))
    compress = 4 * DENSE * n * sources * min(n, RANK * sources) + 2e-8 * n * sources
    return (new * direct.factor + len(nodes) * sources * direct.solve) / threads + len(nodes) * (compress + 2 * CALL)


def chebyshev_seconds(
    workspace: Workspace, enclosure: Enclosure, request: Request, sources: int, workers: int
) -> float:
    matrix, steps = workspace.matrix, chebyshev.degree(enclosure, request)
    if not matrix.hermitian or steps > chebyshev.MAX_DEGREE:
        return np.inf
    each = (0.4 * SPARSE * matrix.nnz + (SPARSE + RANK * DENSE) * matrix.n) * (1 if matrix.real else 3)
    nodes = min(len(request.nodes), MAX_NODES)
    planning = 50 * CALL + nodes * (1e-7 + 3e-9 * nodes) * steps
    once = steps * sources * each / min(workers, sources) + planning + _joining_seconds(matrix.n, sources)
    return once * np.ceil(len(request.nodes) / MAX_NODES)


def _joining_seconds(n: int, sources: int) -> float:
    return 2 * DENSE * n * (RANK * sources) ** 2 + 40 * CALL * sources


def arnoldi_seconds(workspace: Workspace, steps: float, sources: int, nodes: int, product_seconds: float) -> float:
    n = workspace.matrix.n
    orthogonalize = (1 if workspace.matrix.real else 2.5) * 6e-10 * n * steps
    small_solves = 2e-8 * nodes * steps
    return steps * sources * (product_seconds + orthogonalize + small_solves + 6 * CALL) + _joining_seconds(n, sources)


def polynomial_steps(enclosure: Enclosure, request: Request) -> float:
    # Arnoldi adapts to the spectrum, and takes about this share of what the enclosure suggests.
    return 0.6 * float((np.log(1 / request.accuracy) * decay_lengths(enclosure, request)).max()) + 2


def pole_sets(enclosure: Enclosure, request: Request) -> list[tuple[float, np.ndarray]]:
    """Return, for 1, 2, ... real poles beside the spectrum, the predicted steps and the best places."""
    lo, hi = chebyshev.interval(enclosure)
    digits = np.log(1 / request.accuracy)
    hardest = int(np.argmax(digits * decay_lengths(enclosure, request)))
    if len(request.nodes) == 1 or enclosure.hole:  # the nodes crowd round one point
        return [
            (2 + float(digits.max()) * (len(request.nodes) > 1), np.array([0j if enclosure.hole else request.nodes[0]]))
        ]
    side = 1.0 if 2 * request.nodes[hardest].real > lo + hi else -1.0
    nearest = float(request.distance.min())
    gaps = 2.0 ** np.arange(np.floor(np.log2(nearest)), np.log2(max(hi - lo, 16 * nearest)) + 1)
    gaps = gaps[:: 1 + len(gaps) // 24]
    # Each pole maps the spectrum to an interval of the inverse, where polynomials converge at a known rate.
    offsets = side * ((hi if side > 0 else lo) - request.nodes)
    with np.errstate(all="ignore"):
        images = gaps[:, None] / (gaps[:, None] + offsets + 1e-9 * nearest)
        rates = np.array(
            [joukowski(row, gap / (gap + hi - lo), 1.0).real for row, gap in zip(images, gaps, strict=True)]
        )
    spans = np.array([pair for pair in product(range(len(gaps)), repeat=2) if pair[0] <= pair[1]])
    sets: list[tuple[float, Any]] = []
    for count in range(1, MAX_POLES + 1):
        chosen = np.rint(np.linspace(spans[:, 0], spans[:, 1], count, axis=1)).astype(int)
        steps = (digits / np.maximum(np.minimum(rates, 5.0)[chosen].mean(axis=1), 1e-300)).max(axis=1)
        best = int(np.argmin(steps))
        poles = (hi if side > 0 else lo) + side * gaps[np.unique(chosen[best])] + 0j
        height = float(np.ptp(enclosure.points.imag))
        sets.append((float(steps[best]) * (1.5 if height else 1.0) + 2, poles))
    return [(steps, poles) for steps, poles in sets if steps <= arnoldi.MAX_STEPS]
