"""An operation on a batch: which members share their passes over A, and whether each meets the tolerance."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ..errors import AccuracyWarning, InputError, SpectrumError
from ..methods.contract import Obstacle
from ..problem.options import Options
from ..support.arrays import EPS, as_double, norm
from .arguments import StaticArguments
from .core import BY_OPEN_SLOT, Entries, Estimate, norms
from .slots import Slots

# Members of a batch that go through A together; the vectors of more would outgrow the cache.
SHARED_MEMBERS = 16

Compute = Callable[[Slots[np.ndarray], int, Options], Estimate]


def _members(slots: Slots[np.ndarray], chosen: Any) -> Slots[np.ndarray]:
    return Slots.of(slots.open, [each if len(each) == 1 else each[chosen] for each in slots.arrays])


def _shortfalls(found: Estimate, by_time: bool, options: Options) -> np.ndarray:
    """Return each member's error over its tolerance, if it had all the error."""
    allowed = options.rtol * norms(found.values, by_time) + options.atol
    return np.where(found.errors > 0, found.errors / allowed, 0).max(axis=1, initial=0)


def _alone(compute: Compute, slots: Slots[np.ndarray], options: Options) -> Estimate:
    found = compute(slots, 1, options)
    if slots.open != "b" or found.cause or (shortfall := _shortfalls(found, False, options)[0]) <= 1:
        return found
    found = compute(slots, 1, replace(options, rtol=max(options.rtol / shortfall / 30, EPS)))  # the times cancel
    return replace(found, cause=found.cause or Obstacle.ROUNDING * bool(_shortfalls(found, False, options)[0] > 1))


def _together(compute: Compute, slots: Slots[np.ndarray], members: int, options: Options) -> list[Estimate]:
    """The members are brought to one size and judged together; one that this does not vouch for is done alone."""
    if members == 1:
        return [_alone(compute, slots, options)]
    sizes = [np.array([norm(member) if len(each) > 1 else 1.0 for member in each]) for each in slots.arrays]
    scaled = Slots.of(slots.open, [(each.T / size).T for each, size in zip(slots.arrays, sizes, strict=True)])
    scales = np.prod(np.broadcast_arrays(*sizes), axis=0)
    stricter = replace(options, rtol=options.rtol / (2 * members), atol=options.atol / scales.max())
    found = compute(scaled, members, stricter)
    shortfalls = _shortfalls(found, slots.open == "u", replace(options, atol=stricter.atol))
    return [
        Estimate(scale * found.values[[i]], found.errors, "")
        if shortfall <= 1 and not found.cause
        else _alone(compute, _members(slots, [i]), options)
        for i, (scale, shortfall) in enumerate(zip(scales, shortfalls, strict=True))
    ]


def _shares_passes(slots: Slots[np.ndarray]) -> bool:
    if all(len(each) == 1 for each in slots.e):
        return True
    return slots.open == "u" and len(slots.e) == 1 and slots.arrays[0].shape[::2] == (1, 1)  # a Jacobian


def _entries_of(static: StaticArguments, given: list[np.ndarray], n: int) -> Entries:
    try:
        known, entries = static.kept.pop()  # taken out, so that no two threads share it
    except IndexError:
        known = []
    return entries if known and all(map(np.array_equal, known, given)) else Entries(given[0], given[1], given[2], n)


def evaluate(static: StaticArguments, matrix: Sequence[np.ndarray], slots: Slots[np.ndarray]) -> np.ndarray:
    """`matrix` is the rows, the columns and the values of the entries."""
    names = {"u": ["b"], "b": ["a cotangent"], "e": ["a cotangent", "b"]}[slots.open] + ["a direction"] * len(slots.e)
    slots = Slots.of(slots.open, list(map(as_double, slots.arrays, names)))
    matrix = [matrix[0], matrix[1], as_double(matrix[2], "values")]
    (members,) = np.broadcast_shapes(*((len(each),) for each in (*matrix, *slots.arrays)))
    result = np.zeros((members, *static.shape(matrix[2].shape[1], slots)), static.dtype)
    filled = [each.reshape(len(each), -1).any(axis=1) for each in slots.arrays if members]
    live = np.flatnonzero(np.logical_and.reduce(np.broadcast_arrays(np.ones(members, bool), *filled)))
    size = SHARED_MEMBERS if all(len(each) == 1 for each in matrix) and _shares_passes(slots) else 1
    causes = []
    for chosen in (live[start : start + size] for start in range(0, len(live), size)):
        given = [np.array(each[chosen[0] % len(each)]) for each in matrix]
        entries = _entries_of(static, given, slots.arrays[0].shape[-2])
        compute = partial(BY_OPEN_SLOT[slots.open], static, entries)
        with np.errstate(all="ignore"):
            found = _together(compute, _members(slots, chosen), len(chosen), static.options)
            causes += [
                _stored(result[i : i + 1], each.values, static) or each.cause
                for i, each in zip(chosen, found, strict=True)
            ]
        static.kept[:] = [(given, entries)]
    if cause := next(filter(None, causes), ""):
        warnings.warn(f"the tolerance was not met (rtol {static.options.rtol:.1e}): {cause}", AccuracyWarning, 2)
    return result


def _stored(target: np.ndarray, values: np.ndarray, static: StaticArguments) -> str:
    """Round the values into the result, and say if that misses the tolerance."""
    if values.dtype.kind == "c" and target.dtype.kind != "c":
        raise InputError(f"{static.f.label} is complex on this matrix; pass complex values")
    target[...] = values
    if not np.isfinite(target).all():
        raise SpectrumError(f"the result would overflow {target.dtype}; use double precision, or scale A")
    lost = (
        np.finfo(target.dtype).bits == 32
        and norm(target - values) > static.options.rtol * norm(values) + static.options.atol
    )
    return f"{target.dtype} cannot hold the result to that" * lost
