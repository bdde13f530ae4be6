"""From a sum in coordinates to the result."""

from typing import Any

import numpy as np
import scipy.linalg

from ..arrays import norm, padded, row_norms
from ..info import Info
from ..lowrank import LowRankMatrix
from ..probes import generator
from .basis import Basis
from .problem import Problem

# Above this size, the range of a core is found first: its rank is usually far lower.
DIRECT_SVD = 64
SKETCH = 24


def _svd(core: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    try:
        return np.linalg.svd(core, full_matrices=False)
    except np.linalg.LinAlgError:  # the divide-and-conquer driver can fail where the plain one does not
        return scipy.linalg.svd(core, full_matrices=False, lapack_driver="gesvd")


def _heavy(lengths: np.ndarray, allowed: float) -> tuple[np.ndarray, float]:
    """Return the places of all but the smallest lengths, and the 2-norm of those, which is within `allowed`."""
    order = np.argsort(lengths)
    tails = np.sqrt(np.cumsum(lengths[order] ** 2))
    light = int(np.searchsorted(tails, allowed, side="right"))
    return np.sort(order[light:]), float(tails[light - 1]) if light else 0.0


def _range(core: np.ndarray, allowed: float) -> tuple[np.ndarray, float] | None:
    """Return orthonormal columns that span `core` but for a measured error; None if the rank is not low."""
    random, remainder = generator(), core.copy()
    columns = np.empty((len(core), 0), core.dtype)
    while columns.shape[1] < min(core.shape) // 3:
        sketch = remainder @ random.standard_normal((core.shape[1], SKETCH))
        new = np.linalg.qr(np.hstack([columns, sketch]))[0][:, columns.shape[1] :]
        remainder -= new @ (new.conj().T @ remainder)
        columns = np.hstack([columns, new])
        if (error := float(np.linalg.norm(remainder))) <= allowed:
            return columns, error
    return None


def truncated_svd(
    core: np.ndarray, allowed: float, sketch: bool = True
) -> tuple[np.ndarray, np.ndarray, np.ndarray, float]:
    """Return U^T, s, V^H and the Frobenius error, which is within `allowed`.

    Without `sketch`, the result does not depend on the coordinates that `core` is in.
    """
    size = norm(core) or 1.0
    core, allowed = core / size, allowed / size
    rows, row_error = _heavy(row_norms(core), sketch * allowed / 4)
    columns, column_error = _heavy(row_norms(core.T), sketch * allowed / 4)
    block, error = core[np.ix_(rows, columns)], np.hypot(row_error, column_error)
    span = _range(block, allowed / 4) if sketch and min(block.shape) > DIRECT_SVD else None
    if not block.size:
        u, values, vh = np.zeros((len(rows), 0)), np.zeros(0), np.zeros((0, len(columns)))
    elif span is None:
        u, values, vh = _svd(block)
    else:
        u, values, vh = _svd(span[0].conj().T @ block)
        u, error = span[0] @ u, np.hypot(error, span[1])
    kept, tail = _heavy(values, np.sqrt(max(allowed**2 - error**2, 0)))
    left, right = np.zeros((len(kept), len(core)), core.dtype), np.zeros((len(kept), core.shape[1]), core.dtype)
    left[:, rows], right[:, columns] = u[:, kept].T, vh[kept]
    return left, size * values[kept], right, size * float(np.hypot(error, tail))


def _scaled(values: np.ndarray, log_scale: float) -> np.ndarray:
    size = norm(values)
    return values / size * np.exp(log_scale + np.log(size)) if size > np.finfo(float).tiny else np.zeros_like(values)


def result(
    problem: Problem,
    rows: np.ndarray | None,
    left: Basis,
    core: np.ndarray,
    right: Basis,
    log_scale: float,
    allowed: float,
) -> tuple[Any, float]:
    """Return left^T core right exp(log_scale) on the rows `rows`, and the error of compression."""
    n = problem.workspace.matrix.n
    core = core.astype(float if problem.real else complex, copy=False)
    if problem.block is not None:
        product = np.zeros((n, problem.block.shape[1]), core.dtype)
        columns = left.take(core.T).T
        product[slice(None) if rows is None else rows] = _scaled(padded(columns, (left.n, right.n)), log_scale)
        return product, 0.0
    u, values, vh, error = truncated_svd(core, allowed, sketch=left.whole)
    right_rows = right.take(vh)
    if not problem.real:
        np.conjugate(right_rows, out=right_rows)
    return LowRankMatrix._from_svd(
        (n, n), rows, left.take(u).T, _scaled(values, log_scale), rows, right_rows.T, Info()
    ), error


def zero(problem: Problem) -> Any:
    nothing = np.zeros(0, dtype=int)
    width = 0 if problem.block is None else problem.block.shape[1]
    bases = Basis(0, problem.real, whole=True), Basis(width, problem.real, whole=True)
    return result(problem, nothing, bases[0], np.zeros((0, width)), bases[1], 0.0, 0.0)[0]
