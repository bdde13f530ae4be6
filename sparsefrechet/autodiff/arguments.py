"""The checks of a front end's arguments, and those arguments that are not arrays."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import numpy as np

from .. import functions
from ..api.options import Keywords, checked
from ..api.times import check_takes_times
from ..errors import InputError
from ..functions import Function, FunctionLike
from ..problem.options import Options
from ..propagation import check_amplitudes, check_options
from ..propagation.terms import Terms
from ..support.arrays import is_integer

# The default tolerance in single precision: a few of its roundings.
SINGLE_RTOL = 1e-6
# Where a user's callable is sampled, to tell later whether it has changed.
SAMPLE = np.array([0.61 + 0.37j, 0.23 - 0.2j])
# Samples that differ by less than this differ by rounding.
SAMPLE_RTOL = 1e-13
# The options that are arrays of the framework, and the names of their slots.
ARRAY_OPTIONS = {"mass": "M", "nullspace": "N"}
# The arrays with a row for each row of A. The others have one item for each entry.
BLOCKS = ("b", "nullspace")


class FrontEndKeywords(Keywords, total=False):
    on_error: Literal["raise", "nan"]


def _fingerprint(f: Function) -> np.ndarray:
    """Return some values of the user's callable in f, or none if f is built in."""
    if f.cut and f.cut.by_density:
        with np.errstate(all="ignore"):
            return np.array(f.cut.density(min(f.cut.length, 1.0) * SAMPLE.real), complex)
    return np.array(f(SAMPLE) if f.real is None else (), complex)


@dataclass(frozen=True, eq=False)
class StaticArguments:
    """The arguments that are not arrays, which all passes of one call share.

    `kept` holds what was found out about the last matrix, which the backward pass meets again.
    """

    f: Function
    options: Options
    dtype: np.dtype
    fingerprint: np.ndarray
    on_error: str = "raise"
    # For a trace, the rows of A; and whether A must be Hermitian, as for a log-determinant.
    size: int = 0
    definite: bool = False
    kept: list[Any] = field(default_factory=list)

    @property
    def shares_a_factor(self) -> bool:
        """A log-determinant, its gradient and a solve all take the factorisation of A itself."""
        return self.f.name == "log" if self.size else self.f.degree == -1

    def check_unchanged(self) -> None:
        """A callable cannot be copied, and one that reads a loop variable changes before the backward pass."""
        if self.fingerprint.size and not np.allclose(_fingerprint(self.f), self.fingerprint, SAMPLE_RTOL, 0, True):
            raise InputError(
                f"the callable of {self.f.label}(...) has changed since the forward pass or the tracing; bind its "
                "parameters when you make it, as in lambda z, t=t: ..."
            )


def named_arrays(values: Any, b: Any, directions: Any, options: Mapping[str, Any]) -> dict[str, Any]:
    if not isinstance(directions, list | tuple):
        raise InputError("directions must be a list, even of one; each is an array like values")
    given = {"values": values, "b": b} | {f"directions[{i}]": each for i, each in enumerate(directions)}
    return given | {name: options[name] for name in ARRAY_OPTIONS if options.get(name) is not None}


def first_layout(arrays: Mapping[str, Any]) -> str:
    return "u" + "".join(letter for name, letter in ARRAY_OPTIONS.items() if name in arrays)


def static_arguments(f: FunctionLike, dtypes: Mapping[str, np.dtype], options: Mapping[str, Any]) -> StaticArguments:
    """`dtypes` are those of the arrays, by name; b and nullspace may hold integers."""
    resolved = functions.resolve(f)
    for name, dtype in dtypes.items():
        if (name not in BLOCKS and dtype.kind not in "fc") or dtype.kind not in "biufc" or dtype == np.float16:
            raise InputError(
                f"{name} has dtype {dtype}, which cannot be differentiated; convert it to float32 or float64"
            )
    # That f seems real only chooses the dtype. A result that turns out complex is refused when it is stored.
    inexact = [each for name, each in dtypes.items() if each.kind in "fc" and name != "nullspace"]
    dtype = np.result_type(np.float32 if resolved.seems_real else np.complex64, *inexact)
    if not isinstance(on_error := options.get("on_error", "raise"), str) or on_error not in ("raise", "nan"):
        raise InputError(f"on_error must be 'raise' or 'nan', not {on_error!r:.60}")
    options = {name: each for name, each in options.items() if name not in (*ARRAY_OPTIONS, "on_error")}
    chosen = checked(options, Options(rtol=SINGLE_RTOL) if np.finfo(dtype).bits == 32 else None)
    if chosen.spectrum is not None:  # it may be the caller's own array
        chosen = replace(chosen, spectrum=chosen.spectrum.copy())
    return StaticArguments(resolved, chosen, dtype, _fingerprint(resolved), on_error)


def for_trace(static: StaticArguments, n: object, definite: bool) -> StaticArguments:
    if not is_integer(n) or n < 1:
        raise InputError(f"n must be the number of rows of A, as a plain positive integer, not {n!r:.60}")
    if static.options.entrywise:
        raise InputError("entrywise is for actions of exp, not for a trace")
    return replace(static, size=int(n), definite=definite)


def check_shapes(shapes: Mapping[str, tuple[int, ...]], size: int = 0) -> None:
    """A trace has the `size` of A in place of b."""
    shapes = {**shapes, "b": (size,)} if size else shapes
    if len(shapes["b"]) not in (1, 2) or not all(shapes["b"]):
        raise InputError(f"b has shape {shapes['b']}; it must be a vector or a block of them")
    if len(null := shapes.get("nullspace", shapes["b"])) not in (1, 2) or null[0] != shapes["b"][0]:
        raise InputError(f"nullspace has shape {null}; it must be a vector or a block with {shapes['b'][0]} rows, as A")
    for name, shape in shapes.items():
        if name not in BLOCKS and (len(shape) != 1 or shape != shapes["values"]):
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
        raise InputError(f"{name}[{place}] is {indices[place]}, out of range: A has {n} rows")  # type: ignore[index]


def check_times(f: Function, dtype: np.dtype, shape: tuple[int, ...]) -> None:
    """For times whose values are not known yet."""
    check_takes_times(f)
    if len(shape) != 1 or dtype.kind not in "iuf":
        raise InputError(f"times must be a list of real numbers, not {dtype} of shape {shape}")


def for_product(
    terms: Any, amplitudes: tuple[np.dtype, tuple], b: tuple[np.dtype, tuple], every: bool, options: Mapping[str, Any]
) -> tuple[StaticArguments, list[np.ndarray]]:
    """Given dtypes and shapes, return the static arguments, and the rows, columns, times and entries of the terms."""
    parsed = Terms.of(terms)
    check_amplitudes(amplitudes[1], parsed.count)
    if len(b[1]) not in (1, 2) or b[1][0] != parsed.n or not all(b[1]):
        raise InputError(f"b has shape {b[1]}; it must have length {parsed.n}, or be a block with {parsed.n} rows")
    kind = np.dtype(np.complex64 if parsed.weights.dtype.kind == "c" else np.float32)
    static = static_arguments("exp", {"amplitudes": amplitudes[0], "b": b[0], "terms": kind}, options)
    check_options(options)
    rows = parsed.places.rows + parsed.n * parsed.sources.astype(np.int64)
    slices = np.arange(amplitudes[1][0], dtype=float)[0 if every else -1 :]
    return static, [rows, parsed.places.cols, slices, parsed.weights.astype(static.dtype)]
