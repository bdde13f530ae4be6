"""The checks of a front end's arguments, and those arguments that are not arrays."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .. import functions
from ..api.options import checked
from ..api.times import checked_times
from ..errors import InputError
from ..functions import Function, FunctionLike
from ..problem.options import Options
from .slots import Slots

# The default tolerance in single precision: a few of its roundings.
SINGLE_RTOL = 1e-6
# Where a function of which nothing is known shows whether it is real.
SAMPLE = np.array([0.61 + 0.37j, 1.3 - 0.2j])


@dataclass(frozen=True, eq=False)
class StaticArguments:
    """All that is fixed. It keeps what was found out about the last matrix, which the backward pass meets again."""

    f: Function
    times: np.ndarray | None
    options: Options
    dtype: np.dtype
    kept: list[tuple[list[np.ndarray], Any]] = field(default_factory=list)

    def shape(self, entries: int, slots: Slots[Any]) -> tuple[int, ...]:
        """Return the shape of a member of the result."""
        if slots.open == "e":
            return (entries,)
        return (
            tuple(slots.arrays[0].shape[-2:]) if slots.open == "b" else (len(self.moments), *slots.arrays[0].shape[1:])
        )

    @property
    def moments(self) -> np.ndarray:
        return np.ones(1) if self.times is None else self.times


def static_arguments(
    f: FunctionLike, dtypes: Mapping[str, np.dtype], times: ArrayLike | None, options: Mapping[str, Any]
) -> StaticArguments:
    """`dtypes` are those of the arrays, by name; b may hold integers, as it need not be differentiated."""
    resolved = functions.resolve(f)
    for name, dtype in dtypes.items():
        if (name != "b" and dtype.kind not in "fc") or dtype.kind not in "biufc" or dtype == np.float16:
            raise InputError(
                f"{name} has dtype {dtype}, which cannot be differentiated; convert it to float32 or float64"
            )
    real = resolved.real or (
        resolved.real is None and np.allclose(resolved(SAMPLE.conj()), resolved(SAMPLE).conj(), 1e-13, 0)
    )
    dtype = np.result_type(
        np.float32 if real else np.complex64, *(each for each in dtypes.values() if each.kind in "fc")
    )
    defaults = Options(rtol=SINGLE_RTOL) if np.finfo(dtype).bits == 32 else None
    return StaticArguments(
        resolved, None if times is None else checked_times(resolved, times), checked(options, defaults), dtype
    )


def check_shapes(shapes: Mapping[str, tuple[int, ...]]) -> None:
    """All but b are lists with one item for each entry."""
    if len(shapes["b"]) not in (1, 2) or not all(shapes["b"]):
        raise InputError(f"b has shape {shapes['b']}; it must be a vector or a block of them")
    for name, shape in shapes.items():
        if name != "b" and (len(shape) != 1 or shape != shapes["values"]):
            raise InputError(
                f"{name} has shape {shape} and values {shapes['values']}; both must be flat, of one length"
            )


def split_indices(indices: Any) -> tuple[Any, Any]:
    try:
        rows, cols = indices
    except (TypeError, ValueError):
        raise InputError(f"indices must be a pair (rows, cols), not {indices!r:.60}") from None
    return rows, cols


def check_indices(name: str, dtype: np.dtype, indices: np.ndarray | None, n: int) -> None:
    """`indices` is None while they are not known."""
    if dtype.kind not in "iu":
        raise InputError(f"{name} must hold integers, not {dtype}")
    for place in () if indices is None else np.flatnonzero((indices < 0) | (indices >= n)):
        raise InputError(f"{name}[{place}] is {indices[place]}, out of range: b has {n} rows")  # type: ignore[index]
