"""From a core between two bases to the factored result, or to its product with a block."""

import numpy as np

from ..lowrank import LowRankMatrix
from ..lowrank.basis import Basis
from ..lowrank.matrix import from_svd
from ..lowrank.truncation import truncated_svd
from ..problem import Problem
from ..support.arrays import padded, times_exp


def assembled(
    problem: Problem,
    rows: np.ndarray | None,
    left: Basis,
    core: np.ndarray,
    right: Basis,
    log_scale: float,
    allowed: float,
) -> tuple[LowRankMatrix | np.ndarray, float]:
    """Return left^T core right exp(log_scale) on the rows `rows`, and the error within `allowed` of compressing it."""
    n, core = problem.matrix.n, core.astype(float if problem.real else complex, copy=False)
    if problem.block is not None:
        product = np.zeros((n, problem.block.shape[1]), core.dtype)
        columns = padded(left.take(core.T).T, (left.n, right.n))
        product[slice(None) if rows is None else rows] = times_exp(columns, log_scale)
        return product, 0.0
    u, values, vh, error = truncated_svd(core, allowed, sketch=left.whole)
    right_rows = right.take(vh)
    if not problem.real:
        np.conjugate(right_rows, out=right_rows)
    return from_svd((n, n), rows, left.take(u).T, times_exp(values, log_scale), rows, right_rows.T), error
