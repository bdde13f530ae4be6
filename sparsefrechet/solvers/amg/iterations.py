"""Krylov iterations with the V-cycle, on a few right-hand sides at once. The caller checks their residuals."""

from collections.abc import Callable, Iterator

import numpy as np

from ...support.arrays import norm
from .hierarchy import Cycle
from .kernels import WIDTHS

MAX_ITERATIONS = 300
# Multigrid that needs more steps than this for a random vector is not worth relying on.
TRIAL_ITERATIONS = 60
# An iteration is given up if so many steps in a row do not halve any residual that is still too large.
PATIENCE = 40
# Added to right-hand sides of size one, this keeps decaying solutions out of the slow subnormal numbers.
FLOOR = 1e-100

# Takes the cycle, x, the residual and the columns still wanted. It updates the arrays, and yields each step's length.
Iteration = Callable[[Cycle, np.ndarray, np.ndarray, np.ndarray], Iterator[np.ndarray]]


def _ratio(above: np.ndarray, below: np.ndarray, active: np.ndarray) -> np.ndarray:
    """A column that is done, or has broken down, stands still."""
    ratio = above / below
    return np.where(active & np.isfinite(ratio), ratio, 0)


def conjugate_gradients(cycle: Cycle, x: np.ndarray, residual: np.ndarray, active: np.ndarray) -> Iterator[np.ndarray]:
    """For a Hermitian system, or a complex symmetric one, where it is COCG."""
    work, smoothed, direction = cycle.work_arrays(x), np.empty_like(x), np.zeros_like(x)
    combine, dots, weight = cycle.team.combine, cycle.team.dots, np.zeros(x.shape[1])
    while True:
        cycle(residual, smoothed, work)
        before, weight = weight, dots(residual, smoothed, cycle.hermitian)
        combine(direction, smoothed, _ratio(weight, before, active), direction)
        cycle.product(direction, image := smoothed)
        step = _ratio(-weight, dots(direction, image, cycle.hermitian), active)
        combine(x, x, step, direction)
        combine(residual, residual, step, image)
        yield step


def bicgstab(cycle: Cycle, x: np.ndarray, residual: np.ndarray, active: np.ndarray) -> Iterator[np.ndarray]:
    """Van der Vorst's BiCGStab, preconditioned from the right."""
    work, smoothed, direction = cycle.work_arrays(x), np.empty_like(x), residual.copy()
    shadow, image, second = np.empty_like(x), np.empty_like(x), np.empty_like(x)
    cycle(residual, shadow, work)  # the residual itself, if a unit vector, is orthogonal to the later ones
    combine, dots = cycle.team.combine, cycle.team.dots
    weight = dots(shadow, residual)
    while True:
        cycle(direction, smoothed, work)
        cycle.product(smoothed, image)
        step = _ratio(-weight, dots(shadow, image), active)
        combine(x, x, step, smoothed)
        combine(residual, residual, step, image)
        cycle(residual, smoothed, work)
        cycle.product(smoothed, second)
        damping = _ratio(-dots(second, residual), dots(second, second), active)
        combine(x, x, damping, smoothed)
        combine(residual, residual, damping, second)
        yield step
        before, weight = weight, dots(shadow, residual)
        combine(direction, direction, damping, image)
        combine(direction, residual, _ratio(weight * step, before * damping, active), direction)


def _block(rows: np.ndarray) -> np.ndarray:
    """Return the rows as the first columns of a block that the kernels take."""
    lanes = rows.itemsize // 8
    block = np.zeros((rows.shape[1], next(w for w in WIDTHS if w >= lanes * len(rows)) // lanes), rows.dtype)
    np.add(rows.T, FLOOR, out=block[:, : len(rows)])
    return block


def _run(
    iteration: Iteration, cycle: Cycle, rows: np.ndarray, reductions: np.ndarray, most: int
) -> tuple[np.ndarray, bool]:
    """Return the solutions, and whether they all got there by steps of positive length."""
    residual, goals = _block(rows), reductions**2
    x, active = np.zeros_like(residual), np.arange(residual.shape[1]) < len(rows)
    wanted, best, idle, positive = active[: len(rows)], np.full(len(rows), np.inf), 0, True
    for _, step in zip(range(most), iteration(cycle, x, residual, active), strict=False):
        positive = positive and bool((step.real[active] > 0).all())
        squares = cycle.team.dots(residual, residual).real[: len(rows)]
        wanted &= ~(squares <= goals)
        halved = wanted & (squares < best / 4)
        best, idle = np.where(halved, squares, best), 0 if halved.any() else idle + 1
        if not wanted.any() or idle > PATIENCE:
            break
    return x.T[: len(rows)], positive and not wanted.any()


def solve(iteration: Iteration, cycle: Cycle, rows: np.ndarray, reductions: np.ndarray) -> np.ndarray:
    """Solve with zM - A for rows of size one, aiming at these residuals."""
    most, solutions = WIDTHS[-1] * 8 // rows.itemsize, np.empty_like(rows)
    for start in range(0, len(rows), most):
        part = slice(start, start + most)
        found, _ = _run(iteration, cycle, rows[part], reductions[part], MAX_ITERATIONS)
        np.divide(found, cycle.unit, out=solutions[part])
    return solutions


def preconditioned(cycle: Cycle, dtype: np.dtype, vector: np.ndarray) -> np.ndarray:
    """Return one cycle's guess at (zM - A)^-1 vector."""
    size = norm(vector) or 1.0
    block = _block(vector.reshape(1, -1).astype(dtype) / size)
    cycle(block, smoothed := np.empty_like(block), cycle.work_arrays(block))
    return smoothed[:, 0] * (size / cycle.unit)


def is_definite(cycle: Cycle, gaussian: np.ndarray, risk: float) -> bool:
    """Say whether CG shows that the system is positive definite; it is misled with a probability of about `risk`.

    With a definite cycle and steps of positive length, the residual's polynomial has only positive roots. It then
    cannot shrink the residual along an eigenvector whose eigenvalue is not positive.
    """
    return cycle.definite and _run(conjugate_gradients, cycle, gaussian[None], np.array([risk]), TRIAL_ITERATIONS)[1]
