"""An operation on a batch: which members share their passes over A, and whether each meets the tolerance."""

import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from ..errors import AccuracyWarning, InputError, SpectrumError
from ..problem.options import Options
from ..support.arrays import EPS, as_double, norm
from .arguments import StaticArguments, check_shapes
from .core import BY_OPEN_SLOT, Entries, Estimate, norms
from .slots import Slots

# Members of a batch that go through A together; the vectors of more would outgrow the cache.
SHARED_MEMBERS = 16
# Sizes between this and its inverse can be multiplied in pairs without underflow or overflow.
SAFE_SIZE = 1e-140
# An imaginary part within this share of the tolerance is dropped from a real result.
IMAGINARY_SHARE = 0.1
DESCRIPTIONS = {
    "u": "a cotangent",
    "b": "b",
    "e": "a direction",
    "m": "a change of mass",
    "M": "mass",
    "N": "nullspace",
}

Compute = Callable[[Slots[np.ndarray], int, Options], Estimate]


def _members(slots: Slots[np.ndarray], chosen: np.ndarray | list[int]) -> Slots[np.ndarray]:
    return replace(slots, arrays=tuple(each if len(each) == 1 else each[chosen] for each in slots.arrays))


def _shortfalls(found: Estimate, by_time: bool, options: Options) -> np.ndarray:
    """Return each member's error over its tolerance, if it had all the error."""
    allowed = options.rtol * norms(found.values, by_time) + options.atol
    return np.where(found.errors > 0, found.errors / allowed, 0).max(axis=1, initial=0)


def _is_safe(sizes: np.ndarray) -> np.ndarray:
    return (sizes > SAFE_SIZE) & (sizes < 1 / SAFE_SIZE)


def _together(
    compute: Compute, slots: Slots[np.ndarray], times: np.ndarray, members: int, options: Options
) -> list[Estimate]:
    """The members are scaled to one size and share a run. One that could not bear its whole error is done alone."""
    if members == 1:
        return [compute(slots, 1, options)]
    sizes = [np.array([norm(member) if len(each) > 1 else 1.0 for member in each]) for each in slots.arrays]
    sizes = [np.where(_is_safe(each), each, 1.0) for each in sizes]
    scaled = replace(slots, arrays=tuple((each.T / size).T for each, size in zip(slots.arrays, sizes, strict=True)))
    scales = np.prod(np.broadcast_arrays(*sizes), axis=0)
    stricter = replace(options, rtol=options.rtol / (2 * members), atol=options.atol / max(scales.max(), SAFE_SIZE))
    found = compute(scaled, members, stricter)
    results = norms(found.values, slots.open == "u")
    # Even a run that reports no error leaves the rounding of the large members in the small ones.
    found = replace(found, errors=np.maximum(found.errors, EPS * results.max(axis=0)))
    met = _shortfalls(found, slots.open == "u", replace(options, atol=stricter.atol)) <= 1
    # Scaling back must neither underflow nor magnify an underflow. At time zero a derivative is truly zero.
    in_range = (_is_safe(results) | (times == 0 if slots.open == "u" else False)).all(axis=1) & _is_safe(scales)
    return [
        Estimate(scale * found.values[[i]], found.errors, "")
        if met[i] and in_range[i] and not found.cause
        else compute(_members(slots, [i]), 1, options)
        for i, scale in enumerate(scales)
    ]


def _shares_passes(slots: Slots[np.ndarray]) -> bool:
    if all(len(each) == 1 for each in slots["em"]):
        return True
    return slots.names == "be" and slots.arrays[0].shape[::2] == (1, 1)  # a Jacobian


def _entries_of(static: StaticArguments, rows: np.ndarray, cols: np.ndarray, values: np.ndarray, n: int) -> Entries:
    with suppress(IndexError):
        kept = static.kept.pop()  # taken out, so that no two threads share it
        if kept.equals(rows, cols, values, n):
            return kept
    return Entries(rows, cols, values, n)


def _store(target: np.ndarray, values: np.ndarray, by_time: bool, static: StaticArguments) -> str:
    """Round one member's values into the result, and say if that misses the tolerance at any time."""
    allowed = static.options.rtol * norms(values, by_time) + static.options.atol
    if values.dtype.kind == "c" and target.dtype.kind != "c":
        if (norms(values.imag, by_time) > IMAGINARY_SHARE * allowed).any():
            raise InputError(f"{static.f.label} is complex on this matrix; pass complex values")
        values = values.real
    target[...] = values
    if not np.isfinite(target).all():
        raise SpectrumError(f"the result would overflow {target.dtype}; use double precision, or scale A")
    lost = np.finfo(target.dtype).bits == 32 and (norms(target - values, by_time) > allowed).any()
    return f"{target.dtype} cannot hold the result to that" if lost else ""


def evaluate(static: StaticArguments, layout: str, operands: Sequence[np.ndarray]) -> np.ndarray:
    """The operands are the rows, the columns and the values of the entries, the times, and the arrays of the slots."""
    static.check_unchanged()
    rows, cols, values, times, *filled = operands
    names, open_slot = Slots.of(layout, filled).names, layout[0]
    given = [(name, as_double(each, DESCRIPTIONS[name])) for name, each in zip(names, filled, strict=True)]
    slots = Slots.named(open_slot, [pair for pair in given if pair[0].islower()])
    reducing = {name: each for name, each in given if name.isupper()}
    shared = [rows, cols, as_double(values, "values"), as_double(times, "times"), *reducing.values()]
    # A traced graph may be run on other shapes than those that the front end saw.
    lists = {"values": values, "rows": rows, "cols": cols, "mass": reducing.get("M", values)}
    lists |= {f"directions[{i}]": each for i, each in enumerate(slots["em"])}
    check_shapes(
        {"b": filled[0].shape[1 if open_slot == "u" else 2 :]} | {name: each.shape[1:] for name, each in lists.items()}
    )
    (members,) = np.broadcast_shapes(*((len(each),) for each in operands))
    result = np.zeros((members, *slots.result_shape(values.shape[1], times.shape[1])), static.dtype)
    nonzero = [each.reshape(len(each), -1).any(axis=1) for each in slots.arrays if members]
    live = np.flatnonzero(np.logical_and.reduce(np.broadcast_arrays(np.ones(members, bool), *nonzero)))
    size = SHARED_MEMBERS if all(len(each) == 1 for each in shared) and _shares_passes(slots) else 1
    causes = []
    for chosen in (live[start : start + size] for start in range(0, len(live), size)):
        rows, cols, values, times = (each[chosen[0] % len(each)] for each in shared[:4])
        own = {name: each[chosen[0] % len(each)] for name, each in reducing.items()}
        entries = _entries_of(static, rows, cols, values, filled[0].shape[-2])
        entries.reduce_by(own.get("M"), own.get("N"), static.options.rtol)
        compute = partial(BY_OPEN_SLOT[open_slot], static.f, entries, times)
        with np.errstate(all="ignore"):
            found = _together(compute, _members(slots, chosen), times, len(chosen), static.options)
            causes += [
                _store(result[i : i + 1], each.values, open_slot == "u", static) or each.cause
                for i, each in zip(chosen, found, strict=True)
            ]
        static.kept[:] = [entries]
    if cause := next(filter(None, causes), ""):
        warnings.warn(f"the tolerance was not met (rtol {static.options.rtol:.1e}): {cause}", AccuracyWarning, 2)
    return result
