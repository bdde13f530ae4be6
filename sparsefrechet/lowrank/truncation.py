"""The truncated singular value decomposition of a core, with its error."""

import numpy as np
import scipy.linalg

from ..support.arrays import norm, row_norms
from ..support.probes import generator

# Above this size, the range of a core is found first, so many columns at a time: its rank is usually far lower.
DIRECT_SVD, SKETCH = 64, 24


def _svd(core: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    try:
        return np.linalg.svd(core, full_matrices=False)
    except np.linalg.LinAlgError:  # the divide-and-conquer driver can fail where the plain one does not
        return scipy.linalg.svd(core, full_matrices=False, lapack_driver="gesvd")


def heaviest(lengths: np.ndarray, allowed: float) -> tuple[np.ndarray, float]:
    """Return the places of all but the smallest lengths, and the 2-norm of those, which is within `allowed`."""
    order = np.argsort(lengths)
    tails = np.sqrt(np.cumsum(lengths[order] ** 2))
    light = int(np.searchsorted(tails, allowed, side="right"))
    return np.sort(order[light:]), float(tails[light - 1]) if light else 0.0


def _range(core: np.ndarray, allowed: float) -> tuple[np.ndarray, float] | None:
    """Return a randomised range (Halko, Martinsson and Tropp) with its measured error; None if the rank is not low."""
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
    rows, row_error = heaviest(row_norms(core), sketch * allowed / 4)
    columns, column_error = heaviest(row_norms(core.T), sketch * allowed / 4)
    block, error = core[np.ix_(rows, columns)], np.hypot(row_error, column_error)
    span = _range(block, allowed / 4) if sketch and min(block.shape) > DIRECT_SVD else None
    if not block.size:
        u, values, vh = np.zeros((len(rows), 0)), np.zeros(0), np.zeros((0, len(columns)))
    elif span is None:
        u, values, vh = _svd(block)
    else:
        u, values, vh = _svd(span[0].conj().T @ block)
        u, error = span[0] @ u, np.hypot(error, span[1])
    kept, tail = heaviest(values, np.sqrt(max(allowed**2 - error**2, 0)))
    left, right = np.zeros((len(kept), len(core)), core.dtype), np.zeros((len(kept), core.shape[1]), core.dtype)
    left[:, rows], right[:, columns] = u[:, kept].T, vh[kept]
    return left, size * values[kept], right, size * float(np.hypot(error, tail))
