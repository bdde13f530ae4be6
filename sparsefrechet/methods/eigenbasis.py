"""f and its first derivative in the eigenvectors of Hermitian matrices, with the errors of each.

There the derivative is E times the divided differences f[x_i, x_j], entry by entry (Daleckii and Krein).
"""

import numpy as np

from ..functions import Function
from ..functions.taylor import Expansions, expansions, reach
from ..support.arrays import EPS

# A divided difference of eigenvalues within CLOSE times the radius of expansion comes from TERMS Taylor terms.
CLOSE, TERMS = 1 / 16, 9
# The decomposition is exact for a matrix within this many roundings of A.
ROUNDINGS = 8.0


def backward_error(points: np.ndarray) -> np.ndarray:
    """Return the change of each matrix for which its decomposition is exact."""
    return ROUNDINGS * EPS * np.abs(points).max(axis=-1)


def is_regular(f: Function, points: np.ndarray) -> np.ndarray:
    """Say of each matrix whether f is analytic round its eigenvalues, as far as their rounding lets one tell."""
    nearest = reach(f, points.ravel()).reshape(points.shape).min(axis=-1)
    return (nearest > backward_error(points)) | bool(f.exponentials)


def expanded(f: Function, points: np.ndarray) -> Expansions | None:
    return expansions(f, points.ravel()) if is_regular(f, points).all() else None


def _differences(points: np.ndarray, values: np.ndarray, taylor: np.ndarray, radii: np.ndarray) -> np.ndarray:
    gaps = points[:, None] - points[:, :, None]
    table = (values[:, None] - values[:, :, None]) / gaps
    which, rows, columns = np.nonzero(np.abs(gaps) <= CLOSE * radii[:, :, None])
    steps, total = gaps[which, rows, columns] / radii[which, rows], taylor[TERMS, which, rows]
    for coefficients in taylor[TERMS - 1 : 0 : -1]:
        total = total * steps + coefficients[which, rows]
    table[which, rows, columns] = table[which, columns, rows] = total / radii[which, rows]
    return table


def multipliers(near: Expansions, points: np.ndarray, order: int) -> tuple[np.ndarray, np.ndarray]:
    """Return for each row of eigenvalues f there, or its divided differences; and the error for data of norm one."""
    values, taylor, radii, changes, noise = (
        each.reshape(*each.shape[:-1], *points.shape) for each in vars(near).values()
    )
    change, slope, root = backward_error(points), (changes / radii).max(axis=1), points.shape[1] ** 0.5
    if not order:
        slope = np.maximum(slope, 2 * np.abs(values).max(axis=1) / radii.min(axis=1))
        return values, root * noise.max(axis=1) + change * slope
    table = _differences(points, values, taylor, radii)
    slope = np.maximum(slope, np.abs(table).max(axis=(1, 2)))
    noise = noise + CLOSE ** (TERMS + 1) * np.abs(taylor[TERMS + 1 :]).sum(axis=0)
    return table, ROUNDINGS * EPS * root * slope + (noise / radii).max(axis=1) / CLOSE + change * slope / radii.min(
        axis=1
    )
