"""An operation on a batch: which members share their passes over A, and whether each meets the tolerance."""

import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from ..api.sums import ROUGH
from ..errors import AccuracyWarning, DomainError, InputError, SolverError, SpectrumError, TooLargeError
from ..methods.stacks.batch import Found
from ..problem.options import Options
from ..support.arrays import EPS, as_double, as_numbers
from ..support.memory import default_budget
from ..support.records import changed
from . import stacked
from .arguments import StaticArguments, check_shapes
from .core import BY_OPEN_SLOT, Estimate, norms, of_product
from .entries import entries_of, places_of
from .slots import LATER, SIGNED, Slots, by_columns
from .traces import of_trace

# So many members of a batch go through A together, and more while their vectors fill no more than these bytes.
SHARED_MEMBERS, SHARED_BYTES = 16, 2**23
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
    "T": "a term",
}

# With on_error="nan", the planner is spared the other members once it has missed the tolerance this often in a row.
MAX_MISSES = 8
WAY_OUT = "; with on_error='nan', this gives NaN and no error"

Compute = Callable[[np.ndarray, Slots[np.ndarray], int, Options], Estimate]


def _taken(array: np.ndarray, chosen: np.ndarray | list[int] | slice) -> np.ndarray:
    return array if len(array) == 1 else array[chosen]


def _members(slots: Slots[np.ndarray], chosen: np.ndarray | list[int] | slice) -> Slots[np.ndarray]:
    return replace(slots, arrays=tuple(_taken(each, chosen) for each in slots.arrays))


def _shortfalls(found: Estimate, by_time: bool, options: Options) -> np.ndarray:
    """Return each member's error over its tolerance, if it had all the error."""
    allowed = options.rtol * norms(found.values, by_time) + options.atol
    return np.where(found.errors > 0, found.errors / allowed, 0).max(axis=1, initial=0)


def _is_safe(sizes: np.ndarray) -> np.ndarray:
    return (sizes > SAFE_SIZE) & (sizes < 1 / SAFE_SIZE)


def _together(
    compute: Compute, times: np.ndarray, slots: Slots[np.ndarray], members: int, options: Options
) -> list[Estimate]:
    """The members are scaled to one size and share a run. One that could not bear its whole error is done alone."""
    if members == 1:
        return [compute(times, slots, 1, options)]
    if _differ_in_times_alone(slots):
        found = compute(times.reshape(1, -1, times.shape[2]), slots, 1, options)
        return [replace(found, values=each[None]) for each in np.split(found.values[0], members)]
    sizes = [norms(each, False)[:, 0] if len(each) > 1 else np.ones(1) for each in slots.arrays]
    sizes = [np.where(_is_safe(each), each, 1.0) for each in sizes]
    scaled = replace(slots, arrays=tuple((each.T / size).T for each, size in zip(slots.arrays, sizes, strict=True)))
    scales = np.prod(np.broadcast_arrays(np.ones(members), *sizes), axis=0)
    stricter = replace(options, rtol=options.rtol / (2 * members), atol=options.atol / max(scales.max(), SAFE_SIZE))
    found = compute(times, scaled, members, stricter)
    results = norms(found.values, slots.open == "u")
    # Even a run that reports no error leaves the rounding of the large members in the small ones.
    found = replace(found, errors=np.maximum(found.errors, EPS * results.max(axis=0)))
    met = _shortfalls(found, slots.open == "u", replace(options, atol=stricter.atol)) <= 1
    # Scaling back must neither underflow nor magnify an underflow. At time zero a derivative is truly zero.
    in_range = (_is_safe(results) | (~times.any(axis=2) if slots.open == "u" else False)).all(axis=1) & _is_safe(scales)
    return [
        Estimate(scale * found.values[[i]], found.errors, "")
        if met[i] and in_range[i] and not found.cause
        else compute(_taken(times, [i]), _members(slots, [i]), 1, options)
        for i, scale in enumerate(scales)
    ]


def _differ_in_times_alone(slots: Slots[np.ndarray]) -> bool:
    return slots.open == "u" and all(len(each) == 1 for each in slots.arrays)


def _group_size(times: np.ndarray, slots: Slots[np.ndarray], static: StaticArguments) -> int:
    """Return how many members that have one A share their passes over it."""
    if _differ_in_times_alone(slots):
        return len(times)
    jacobian = slots.names == "be" and slots.arrays[0].shape[::2] == (1, 1) and len(times) == 1
    shared = all(len(each) == 1 for each in slots["em"]) or (jacobian and LATER not in slots.marks and not static.size)
    if not shared or static.options.entrywise or (len(times) > 1 and times.shape[1] > 1):
        return 1
    return SHARED_MEMBERS if slots["em"] else max(SHARED_BYTES // slots.arrays[0][0].nbytes, SHARED_MEMBERS)


class _Result:
    """The results of all members, which of them are still `waiting`, and what missed a tolerance."""

    def __init__(self, static: StaticArguments, shape: tuple[int, ...], by_time: bool) -> None:
        self.static, self.values, self.by_time = static, np.zeros(shape, static.dtype), by_time
        self.waiting, self.cause = np.ones(shape[0], bool), ""
        # How often in a row the planner has missed, and what the kernels found but could not vouch for.
        self.misses, self.doubtful = 0, list[tuple[np.ndarray, Found]]()

    def fail(self, chosen: np.ndarray, error: InputError) -> None:
        """Raise the error that the values of these members cause, or give them NaN."""
        if self.static.on_error == "raise":
            raise type(error)(f"{error}{WAY_OUT}") from None
        self.values[chosen], self.waiting[chosen] = np.nan, False
        if not isinstance(error, SpectrumError | DomainError):  # there is an answer, but it was out of reach
            self.cause, self.misses = self.cause or f"the result is NaN, since {error}", self.misses + 1

    def take(self, chosen: np.ndarray, found: Found) -> None:
        if (met := found.shortfalls <= 1).all():
            return self.store(chosen, found.values)
        self.doubtful.append((chosen, found))
        return self.store(chosen[met], found.values[met]) if met.any() else None

    def give_up(self) -> None:
        """A sampler's wild step makes all members hard. The rest get what has a correct digit, or else NaN."""
        for chosen, found in self.doubtful:
            if (usable := self.waiting[chosen] & (found.shortfalls * self.static.options.rtol < ROUGH)).any():
                self.store(chosen[usable], found.values[usable])
        self.values[self.waiting] = np.nan
        self.cause += f"; after {MAX_MISSES} such members in a row, the rest were given less accuracy, or NaN"

    def checked(self, array: np.ndarray, what: str) -> np.ndarray:
        """Return it in double precision, with zeros for the members that are not finite."""
        with suppress(InputError):
            return as_double(array, what)
        broken = ~np.isfinite(as_numbers(array, what)).reshape(len(array), -1).all(axis=1)
        self.fail(np.broadcast_to(broken, self.waiting.shape), DomainError(f"{what} holds NaN or infinity"))
        return as_double(np.where(broken, 0, array.T).T, what)

    def _exceeds(self, change: np.ndarray, values: np.ndarray, share: float = 1.0) -> bool:
        options = self.static.options
        size = np.abs if options.entrywise else partial(norms, by_time=self.by_time)
        return bool((size(change) > share * (options.rtol * size(values) + options.atol)).any())

    def store(self, chosen: np.ndarray, values: np.ndarray, cause: str = "") -> None:
        """Round the values into the result, and note if that misses the tolerance at any time."""
        dtype = self.values.dtype
        if values.dtype.kind == "c" and dtype.kind != "c":
            if self._exceeds(values.imag, values, IMAGINARY_SHARE):
                raise InputError(f"{self.static.f.label} is complex on this matrix; pass complex values")
            values = values.real
        stored = values.astype(dtype, copy=False)
        if len(chosen) == len(self.values) and stored.flags.c_contiguous and stored.shape == self.values.shape:
            self.values = stored  # fresh memory is slow
        else:
            self.values[chosen] = stored
        self.waiting[chosen], self.cause = False, self.cause or cause
        if not (finite := np.isfinite(stored)).all():
            finite = finite.reshape(len(stored), -1).all(axis=1)
            stored, values = stored[finite], values[finite]
            message = f"the result would overflow {dtype}; use double precision, or scale A"
            self.fail(chosen[~finite], SpectrumError(message))
        if np.finfo(dtype).bits == 32 and len(values) and self._exceeds(stored - values, values):
            self.cause = self.cause or f"{dtype} cannot hold the result to that"


def _by_planner(
    result: _Result, chosen: np.ndarray, shared: dict[str, np.ndarray], slots: Slots[np.ndarray], options: Options
) -> None:
    """The chosen members have one matrix."""
    static, own = result.static, {name: each[chosen[0] % len(each)] for name, each in shared.items()}
    times, given, n = _taken(shared["times"], chosen), _members(slots, chosen), slots.arrays[0].shape[-2]
    try:
        if "T" in own:
            found = [of_product(own, given, options)]
        else:
            compute = partial(of_trace, static) if static.size else partial(BY_OPEN_SLOT[slots.open], static.f)
            options = changed(options, memory=default_budget()) if static.shares_a_factor else options
            with entries_of(static, own, static.size or n) as entries:
                found = _together(partial(compute, entries), times, given, len(chosen), options)
    except (SpectrumError, DomainError, SolverError, TooLargeError) as error:
        if len(chosen) == 1 or static.on_error == "raise":
            return result.fail(chosen, error)
        for half in np.array_split(chosen, 2):
            _by_planner(result, half, shared, slots, options)
        return None
    cause = next((each.cause for each in found if each.cause), "")
    result.misses = (result.misses + 1) * bool(cause)
    return result.store(chosen, np.concatenate([each.values for each in found]), cause)


def _check_shapes(operands: Sequence[np.ndarray], slots: Slots[np.ndarray]) -> None:
    """A traced graph may be run on other shapes than those that the front end saw."""
    lists = dict(zip(("rows", "cols", "values"), operands, strict=False)) | dict(
        zip(["mass"], slots["M"], strict=False)
    )
    lists |= {f"directions[{i}]": each for i, each in enumerate(slots["em"])}
    if slots["T"]:
        lists = {name: each for name, each in lists.items() if name not in ("rows", "cols")}
    shape = slots.arrays[0].shape[1 if slots.open == "u" else 2 :]
    check_shapes({"b": shape} | {name: each.shape[1:] for name, each in lists.items()})


def evaluate(static: StaticArguments, layout: str, operands: Sequence[np.ndarray]) -> np.ndarray:
    """The operands are the rows, the columns and the values of the entries, the times, and the arrays of the slots."""
    static.check_unchanged()
    rows, cols, values, times, *filled = operands
    _check_shapes(operands, slots := Slots.of(layout, filled))
    (members,) = np.broadcast_shapes(*{(len(each),) for each in operands})
    result = _Result(static, (members, *slots.result_shape(values.shape[1], times.shape[1])), slots.open == "u")
    if not result.values.size or not times.size:
        return result.values
    given = [(name, result.checked(each, DESCRIPTIONS[name])) for name, each in zip(slots.names, filled, strict=True)]
    shared = {"rows": rows, "cols": cols, "values": result.checked(values, "values")}
    shared |= {"times": result.checked(by_columns(times), "times")} | {
        key: each for key, each in given if key.isupper()
    }
    slots = Slots.named(slots.open, [pair for pair in given if pair[0].islower()], slots.marks)
    for each in slots.arrays:
        if not (filled_in := each.reshape(len(each), -1).any(axis=1)).all():
            zero = np.broadcast_to(~filled_in, members)
            result.values[zero], result.waiting[zero] = 0, False
    options = changed(static.options, signed=SIGNED in slots.marks)
    with np.errstate(all="ignore"):
        plain = len(shared) == 4 and len(rows) == len(cols) == 1 and not static.size
        if plain and len(live := result.waiting.nonzero()[0]):
            whole = slice(None) if len(live) == members else live
            matrices = [_taken(shared[key], whole) for key in ("values", "times")]
            places = places_of(rows[0], cols[0], filled[0].shape[-2])
            for chosen, found in stacked.answers(static.f, places, matrices, _members(slots, whole), options):
                result.take(live[chosen], found)
        live = result.waiting.nonzero()[0]
        one_matrix = all(len(each) == 1 for key, each in shared.items() if key != "times")
        size = _group_size(shared["times"], slots, static) if one_matrix and "T" not in shared else 1
        for start in range(0, len(live), size):
            if result.misses >= MAX_MISSES and static.on_error == "nan":
                result.give_up()
                break
            _by_planner(result, live[start : start + size], shared, slots, options)
    if result.cause:
        warnings.warn(f"the tolerance was not met (rtol {options.rtol:.1e}): {result.cause}", AccuracyWarning, 2)
    return result.values
