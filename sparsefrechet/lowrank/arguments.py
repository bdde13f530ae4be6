"""Checks of what users pass to a LowRankMatrix."""

import numpy as np
import scipy.sparse as sp

from ..errors import InputError
from ..support.arrays import as_numbers
from ..support.labels import Nodes
from .labels import as_pattern


class OutOfRangeError(InputError, IndexError):
    """An index lies outside the matrix."""


def finite_matrix(name: str, value: object) -> np.ndarray:
    array = as_numbers(value, name)
    if array.ndim != 2:
        raise InputError(f"{name} must have two dimensions, not shape {array.shape}; write a vector v as v[:, None]")
    if not np.isfinite(array).all():
        raise InputError(f"{name} holds NaN or infinity; every entry must be finite")
    return array


def check_core(left_shape: tuple[int, ...], core_shape: tuple[int, ...], right_shape: tuple[int, ...]) -> None:
    expected = (left_shape[1], right_shape[1])
    if core_shape != expected:
        raise InputError(f"core has shape {core_shape}, but the columns of left and right call for {expected}")


def indices(name: str, value: object, size: int) -> np.ndarray:
    """Return integer indices in [0, size); negative ones count from the end."""
    try:
        array = np.asarray(value)
    except ValueError:
        array = np.asarray(None)
    if array.size == 0:
        return array.astype(np.intp)
    if array.dtype.kind not in "iu":
        raise InputError(f"{name} must be integers from 0 to {size - 1}, not values of type {array.dtype}")
    lowest, highest = int(array.min()), int(array.max())
    if lowest < -size or highest >= size:
        bad = highest if highest >= size else lowest
        raise OutOfRangeError(f"{name}: index {bad} is out of range; indices run from 0 to {size - 1}")
    array = array.astype(np.intp, copy=False)
    return np.where(array < 0, array + size, array) if lowest < 0 else array


def pattern(name: str, value: sp.sparray, shape: tuple[int, int], nodes: Nodes | None) -> sp.csr_array:
    """Return a canonical CSR copy of the nonzero entries of `value`."""
    value = as_pattern(value, nodes, name)
    matrix = value if sp.issparse(value) else as_numbers(value, name)
    if matrix.shape != shape:
        raise InputError(f"{name} has shape {matrix.shape}; a pattern must have the shape of the matrix, {shape}")
    csr = sp.csr_array(matrix, copy=True)
    csr.sum_duplicates()
    csr.eliminate_zeros()
    return csr
