"""Assembly of the result U C V^T from its bases and its core C: as a truncated SVD, or as a product with a block."""

from collections.abc import Callable

import numpy as np

from ..info import Info
from ..lowrank import LowRankMatrix
from ..lowrank.basis import Basis
from ..lowrank.factor import Factor
from ..lowrank.matrix import from_entries, from_svd
from ..lowrank.tall import Tall, compressed
from ..lowrank.truncation import truncated_svd
from ..operators.directions import Directions
from ..problem import Problem
from ..problem.questions import Value
from ..support.arrays import LOG_HUGE, log, padded, times_exp
from .contract import Answer, goal, overflow

# A derivative is compressed if some direction has at most this share of the full rank; an SVD costs more than the rest.
LOW_RANK_SHARE = 0.25
# The share of the allowed error that is spent on a sum of stand-ins before its vectors are formed.
FIRST_CUT = 0.8
THREADED_ROWS = 5000
# The rows of A outside which a result is zero; None for all rows.
Rows = np.ndarray | None


def is_stored_whole(directions: Directions, n: int) -> bool:
    return all(LOW_RANK_SHARE * n < each.rank for each in directions.distinct)


def assembled(
    problem: Problem, rows: Rows, left: Basis, core: np.ndarray, right: Basis, log_scale: float, allowed: float
) -> tuple[LowRankMatrix | np.ndarray, float]:
    """Return left^T core right exp(log_scale) on the rows `rows`, and the error within `allowed` of compressing it."""
    n, core = problem.operator.n, core.astype(float if problem.real else complex, copy=False)
    if problem.block is not None:
        product = np.zeros((n, problem.block.shape[1]), core.dtype)
        columns = padded(left.combine(core.T).T, (left.n, right.n))
        product[slice(None) if rows is None else rows] = times_exp(columns, log_scale)
        return product, 0.0
    u, values, vh, error = truncated_svd(core, allowed, sketch=left.whole)
    right_rows = right.take(vh)
    if not problem.real:
        np.conjugate(right_rows, out=right_rows)
    return from_svd(Factor(n, rows, left.take(u).T), times_exp(values, log_scale), Factor(n, rows, right_rows.T)), error


def side_workers(problem: Problem, rows: int) -> int:
    """Products this thin gain little from BLAS threads, so the sides run side by side instead."""
    return problem.workers if rows >= THREADED_ROWS else 1


def formed(
    problem: Problem, rows: Rows, core: np.ndarray, log_scale: float, allowed: float, form: Callable[..., list[Tall]]
) -> tuple[Value, float]:
    """Truncate a sum of stand-ins, have its left and right vectors formed, and compress those."""
    core = core.astype(float if problem.real else complex, copy=False)
    left, values, right, error = truncated_svd(core, FIRST_CUT * allowed, sketch=False)
    if not len(values):
        return problem.zero(), error
    long_left, long_right = form(left, values, right)
    u, values, v, more = compressed(long_left, values, long_right, allowed - error, side_workers(problem, long_left.n))
    n = problem.operator.n
    return from_svd(Factor(n, rows, u), times_exp(values, log_scale), Factor(n, rows, v)), error + more


def answer_with(
    problem: Problem, array: np.ndarray, size: float, errors: dict[str, float], log_unit: float, info: Info
) -> Answer:
    """Judge the product with the block, or all entries of the derivative, given in units of exp(log_unit)."""
    if (log_size := float(log(size)) + log_unit) > LOG_HUGE and sum(errors.values()) < size:
        raise overflow(problem, log_size)
    if not log_size <= LOG_HUGE or not sum(errors.values()) >= 0:  # NaN too
        array, size, errors, log_unit = np.zeros_like(array), 0.0, {"range": np.inf}, 0.0
    array = array.astype(float if problem.real else complex, copy=False)
    if problem.block is not None:
        value: LowRankMatrix | np.ndarray = times_exp(array, log_unit)
    elif is_stored_whole(problem.directions, len(array)):
        value = from_entries(times_exp(array, log_unit))
    else:
        left, right = (Basis(len(array), problem.real, whole=True) for _ in range(2))
        allowed = max(goal(problem, size, log_unit) - sum(errors.values()), 0) / 4
        value, cut = assembled(problem, None, left, array, right, log_unit, allowed)
        errors = {**errors, "compression": cut}
    return Answer.of(problem, value, size, errors, log_unit, info)
