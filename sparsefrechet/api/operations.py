"""What JAX and PyTorch differentiate, on NumPy arrays. For a matrix with the entries a,

    phi = the sum over the times t of trace(u_t^T L_t(a; e_1..e_k) b)

is linear in u, in b and in each e. An operation leaves one of these slots open, and returns the gradient of phi by it.
Its transpose fills that slot and opens another, and a change of a is one more e. So the family is closed.

Each array has a first axis for a batch, of length one where all members share it. Then come times, rows and columns
for u, rows and columns for b, and entries for the others.
"""

import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Generic, TypeVar

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from .. import functions
from ..errors import AccuracyWarning, InputError, SpectrumError
from ..functions import Function, FunctionLike
from ..info import Info
from ..methods.contract import Obstacle
from ..problem.directions import Directions
from ..problem.fitting import PatternGradient
from ..problem.matrix import Matrix
from ..problem.options import Options
from ..problem.parsing import parse
from ..solvers import Workspace
from ..support.arrays import EPS, as_double, norm
from .derivative import action
from .fitting import jacobian_of, on_pattern
from .options import checked
from .times import checked_times

Array = TypeVar("Array")

# The default tolerance in single precision: a few of its roundings.
SINGLE_RTOL = 1e-6
# Members of a batch that go through A together; the vectors of more would outgrow the cache.
SHARED_MEMBERS = 16
# Where a function of which nothing is known shows whether it is real.
SAMPLE = np.array([0.61 + 0.37j, 1.3 - 0.2j])


@dataclass(frozen=True)
class Slots(Generic[Array]):
    """The open one of u and b is None. If neither is, one more e is open."""

    u: Array | None
    b: Array | None
    e: tuple[Array, ...] = ()

    @staticmethod
    def of(open_slot: str, arrays: Sequence[Array]) -> "Slots[Array]":
        rest = list(arrays)
        u, b = (None if open_slot == name else rest.pop(0) for name in "ub")
        return Slots(u, b, tuple(rest))

    @property
    def open(self) -> str:
        return "u" if self.u is None else "b" if self.b is None else "e"

    @property
    def arrays(self) -> list[Array]:
        return [each for each in (self.u, self.b, *self.e) if each is not None]

    def with_one(self, place: int, array: Array) -> "Slots[Array]":
        return Slots.of(self.open, [array if at == place else each for at, each in enumerate(self.arrays)])

    def along(self, direction: Array) -> "Slots[Array]":
        return replace(self, e=(*self.e, direction))

    def transposed(self, place: int | None, cotangent: Array) -> "Slots[Array]":
        """Fill the open slot, and open the one at this place of `arrays`; with None, open a new e."""
        names = [name for name in "ub" if name != self.open] + ["e"] * len(self.e)
        filled = [pair for at, pair in enumerate(zip(names, self.arrays, strict=True)) if at != place]
        filled.append((self.open, cotangent))
        return Slots(dict(filled).get("u"), dict(filled).get("b"), tuple(each for name, each in filled if name == "e"))


@dataclass(frozen=True, eq=False)
class Setting:
    """All that is fixed. It keeps what was found out about the last matrix, which the backward pass meets again."""

    f: Function
    times: np.ndarray | None
    options: Options
    dtype: np.dtype
    kept: list[tuple[list[np.ndarray], "_Entries"]] = field(default_factory=list)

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


def setting_of(
    f: FunctionLike, dtypes: Mapping[str, np.dtype], times: ArrayLike | None, options: Mapping[str, Any]
) -> Setting:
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
    return Setting(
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


class _Entries:
    """A, and the way from a list of entries with repeats to its pattern."""

    def __init__(self, rows: np.ndarray, cols: np.ndarray, values: np.ndarray, n: int) -> None:
        for name, indices in (("rows", rows), ("cols", cols)):
            check_indices(name, indices.dtype, indices, n)
        keys, self.place = rows.astype(np.int64) * n + cols.astype(np.int64), None
        if (np.diff(keys) <= 0).any():
            keys, self.place = np.unique(keys, return_inverse=True)
        index = np.int32 if max(n, len(keys)) < 2**31 else np.int64
        arrays = (keys % n).astype(index), np.searchsorted(keys, n * np.arange(n + 1)).astype(index)
        self.pattern = sp.csr_array((np.ones(len(keys), bool), *arrays), (n, n))
        self.values = values
        self.workspaces: dict[bool, Workspace] = {}

    def matrix(self, values: np.ndarray, transpose: bool = False) -> sp.sparray:
        if self.place is not None:
            listed, values = values, np.zeros(self.pattern.nnz, values.dtype)
            np.add.at(values, self.place, listed)
        matrix = sp.csr_array((values, self.pattern.indices, self.pattern.indptr), self.pattern.shape)
        return matrix.T if transpose else matrix

    def workspace(self, transpose: bool = False) -> Workspace:
        if transpose not in self.workspaces:
            self.workspaces[transpose] = Workspace(Matrix(self.matrix(self.values, transpose)))
        return self.workspaces[transpose]


@dataclass(frozen=True)
class _Found:
    """The results of some members, a bound on the error of all together at each time, and what missed a tolerance."""

    values: np.ndarray
    errors: np.ndarray
    cause: str

    @staticmethod
    def of(values: np.ndarray, info: Info, by_time: bool) -> "_Found":
        sizes = _sizes(values, by_time)
        return _Found(
            values, np.nan_to_num((info.error_estimate or 0.0) * np.hypot.reduce(sizes), nan=0.0), info.message
        )


def _sizes(values: np.ndarray, by_time: bool) -> np.ndarray:
    """Return norms, as members by times."""
    return np.array([[norm(each) for each in (member if by_time else [member])] for member in values])


def _side_by_side(blocks: np.ndarray, members: int) -> np.ndarray:
    """Turn the members into further columns."""
    moved = np.moveaxis(np.broadcast_to(blocks, (members, *blocks.shape[1:])), 0, -2)
    return moved.reshape(*moved.shape[:-2], -1)


def _apart(columns: np.ndarray, members: int) -> np.ndarray:
    return np.moveaxis(columns.reshape(*columns.shape[:-1], members, -1), -2, 0)


def _by_u(setting: Setting, entries: _Entries, slots: Slots[np.ndarray], members: int, options: Options) -> _Found:
    f, times, b, workspace = setting.f, setting.times, slots.arrays[0], entries.workspace()
    if slots.e and len(slots.e[0]) > 1:
        found, info = jacobian_of(f, workspace, list(map(entries.matrix, slots.e[0])), b[0], times, options)
    else:
        directions = [entries.matrix(each[0]) for each in slots.e]
        found, info = action(f, workspace, directions, _side_by_side(b, members), options, times)
    return _Found.of(_apart(found[None] if times is None else found, members), info, by_time=True)


def _by_b(setting: Setting, entries: _Entries, slots: Slots[np.ndarray], members: int, options: Options) -> _Found:
    directions, weights = [entries.matrix(each[0], True) for each in slots.e], _side_by_side(slots.arrays[0], members)
    total, errors, cause = np.zeros(weights.shape[1:]), np.zeros(1), ""
    options = replace(options, atol=options.atol / len(weights))
    for time, block in zip(setting.moments, weights, strict=True):
        times = None if setting.times is None else [time]
        product, info = action(setting.f, entries.workspace(True), directions, block, options, times)
        found = _Found.of(product.reshape(1, *block.shape), info, by_time=False)
        total, errors, cause = total + found.values[0], errors + found.errors, cause or found.cause
    return _Found(_apart(total, members), errors, cause)


def _by_e(setting: Setting, entries: _Entries, slots: Slots[np.ndarray], members: int, options: Options) -> _Found:
    weights, block = (_side_by_side(each, members) for each in slots.arrays[:2])
    directions = Directions.of(parse([entries.matrix(each[0]) for each in slots.e], len(block)))
    question = PatternGradient(directions, block, weights, setting.moments, entries.pattern, members)
    values, info = on_pattern(setting.f, entries.workspace(), question, options)
    return _Found.of(values if entries.place is None else values[:, entries.place], info, by_time=False)


Compute = Callable[[Slots[np.ndarray], int, Options], _Found]


def _members(slots: Slots[np.ndarray], chosen: Any) -> Slots[np.ndarray]:
    return Slots.of(slots.open, [each if len(each) == 1 else each[chosen] for each in slots.arrays])


def _shortfalls(found: _Found, by_time: bool, options: Options) -> np.ndarray:
    """Return each member's error over its tolerance, if it had all the error."""
    allowed = options.rtol * _sizes(found.values, by_time) + options.atol
    return np.where(found.errors > 0, found.errors / allowed, 0).max(axis=1, initial=0)


def _alone(compute: Compute, slots: Slots[np.ndarray], options: Options) -> _Found:
    found = compute(slots, 1, options)
    if slots.open != "b" or found.cause or (shortfall := _shortfalls(found, False, options)[0]) <= 1:
        return found
    found = compute(slots, 1, replace(options, rtol=max(options.rtol / shortfall / 30, EPS)))  # the times cancel
    return replace(found, cause=found.cause or Obstacle.ROUNDING * bool(_shortfalls(found, False, options)[0] > 1))


def _together(compute: Compute, slots: Slots[np.ndarray], members: int, options: Options) -> list[_Found]:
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
        _Found(scale * found.values[[i]], found.errors, "")
        if shortfall <= 1 and not found.cause
        else _alone(compute, _members(slots, [i]), options)
        for i, (scale, shortfall) in enumerate(zip(scales, shortfalls, strict=True))
    ]


def _shares_passes(slots: Slots[np.ndarray]) -> bool:
    if all(len(each) == 1 for each in slots.e):
        return True
    return slots.open == "u" and len(slots.e) == 1 and slots.arrays[0].shape[::2] == (1, 1)  # a Jacobian


def _entries_of(setting: Setting, given: list[np.ndarray], n: int) -> _Entries:
    try:
        known, entries = setting.kept.pop()  # taken out, so that no two threads share it
    except IndexError:
        known = []
    return entries if known and all(map(np.array_equal, known, given)) else _Entries(given[0], given[1], given[2], n)


def evaluate(setting: Setting, matrix: Sequence[np.ndarray], slots: Slots[np.ndarray]) -> np.ndarray:
    """`matrix` is the rows, the columns and the values of the entries."""
    names = {"u": ["b"], "b": ["a cotangent"], "e": ["a cotangent", "b"]}[slots.open] + ["a direction"] * len(slots.e)
    slots = Slots.of(slots.open, list(map(as_double, slots.arrays, names)))
    matrix = [matrix[0], matrix[1], as_double(matrix[2], "values")]
    (members,) = np.broadcast_shapes(*((len(each),) for each in (*matrix, *slots.arrays)))
    result = np.zeros((members, *setting.shape(matrix[2].shape[1], slots)), setting.dtype)
    filled = [each.reshape(len(each), -1).any(axis=1) for each in slots.arrays if members]
    live = np.flatnonzero(np.logical_and.reduce(np.broadcast_arrays(np.ones(members, bool), *filled)))
    size = SHARED_MEMBERS if all(len(each) == 1 for each in matrix) and _shares_passes(slots) else 1
    causes = []
    for chosen in (live[start : start + size] for start in range(0, len(live), size)):
        given = [np.array(each[chosen[0] % len(each)]) for each in matrix]
        entries = _entries_of(setting, given, slots.arrays[0].shape[-2])
        compute = partial({"u": _by_u, "b": _by_b, "e": _by_e}[slots.open], setting, entries)
        with np.errstate(all="ignore"):
            found = _together(compute, _members(slots, chosen), len(chosen), setting.options)
            causes += [
                _stored(result[i : i + 1], each.values, setting) or each.cause
                for i, each in zip(chosen, found, strict=True)
            ]
        setting.kept[:] = [(given, entries)]
    if cause := next(filter(None, causes), ""):
        warnings.warn(f"the tolerance was not met (rtol {setting.options.rtol:.1e}): {cause}", AccuracyWarning, 2)
    return result


def _stored(target: np.ndarray, values: np.ndarray, setting: Setting) -> str:
    """Round the values into the result, and say if that misses the tolerance."""
    if values.dtype.kind == "c" and target.dtype.kind != "c":
        raise InputError(f"{setting.f.label} is complex on this matrix; pass complex values")
    target[...] = values
    if not np.isfinite(target).all():
        raise SpectrumError(f"the result would overflow {target.dtype}; use double precision, or scale A")
    lost = (
        np.finfo(target.dtype).bits == 32
        and norm(target - values) > setting.options.rtol * norm(values) + setting.options.atol
    )
    return f"{target.dtype} cannot hold the result to that" * lost
