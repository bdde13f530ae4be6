"""The numbers in frames of pandas. Whoever has a frame or a graph has imported its package, so this never does."""

import sys
from numbers import Number
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..errors import InputError
from .labels import warn


def is_a(value: object, package: str, *names: str) -> bool:
    if isinstance(value, np.ndarray) or package not in sys.modules:
        return False
    kinds = (getattr(sys.modules[package], name, None) for name in names)
    return any(isinstance(kind, type) and isinstance(value, kind) for kind in kinds)


def _sparse(frame: Any, what: str) -> sp.csr_array:
    """What is not stored is zero, also under the fill value NaN, which pandas 3.0 gives to a sparse matrix."""
    columns = [column.array for _, column in frame.items()]
    rows = [column.sp_index.to_int_index().indices for column in columns]
    values, starts = np.concatenate([column.sp_values for column in columns]), np.cumsum([0, *map(len, rows)])
    if not values.all() and any(each.fill_value != 0 and len(each.sp_values) < len(frame) for each in columns):
        warn(f"{what} stores zeros, so its fill value NaN may be missing data; use fillna(0) if it means zero")
    return sp.csr_array(sp.csc_array((values, np.concatenate(rows), starts), frame.shape))


def _is_sparse(frame: Any) -> bool:
    fills = [getattr(dtype, "fill_value", None) if dtype.kind in "biufc" else None for dtype in frame.dtypes]
    return bool(fills) and all(isinstance(fill, Number | np.bool_) and (fill == 0 or fill != fill) for fill in fills)


def numbers(frame: Any, what: str) -> Any:
    """Return the values as an array, which is sparse if the frame is."""
    if _is_sparse(frame):
        return _sparse(frame, what)
    if (values := frame.to_numpy()).dtype.kind != "O":
        return values
    if any(getattr(dtype, "kind", "O") not in "biufcO" or dtype == "string" for dtype in frame.dtypes):
        raise InputError(f"{what} must hold only numbers; make the labels its index, or name source and target")
    try:
        values = values.astype(complex)
    except (TypeError, ValueError):
        raise InputError(
            f"{what} has missing values or text; fill them in, make the labels its index, or name source and target"
        ) from None
    return values if values.imag.any() else values.real


def dense(value: Any, what: str) -> Any:
    """Return a sparse series or frame with its zeros written out; anything else as it is."""
    if not is_a(value, "pandas", "Series", "DataFrame"):
        return value
    if not _is_sparse(frame := value.to_frame() if value.ndim == 1 else value):
        return value
    return type(value)(_sparse(frame, what).toarray().reshape(value.shape), *value.axes)
