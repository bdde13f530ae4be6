"""Each operation as a question to the planner."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from ..api.expansion import Expansion
from ..api.fitting import jacobian_of
from ..api.parsing import parse
from ..api.times import on_pattern, over_times, summed_over_times
from ..functions import Function
from ..info import Info
from ..operators.directions import Directions
from ..operators.single_direction import Direction
from ..problem.fitting import PatternGradient
from ..problem.options import Options
from ..problem.questions import Action
from ..propagation.product import Product
from ..propagation.terms import Terms
from ..support.arrays import as_double, scaled_row_norms
from .entries import Entries
from .slots import LATER, Slots


@dataclass(frozen=True)
class Estimate:
    """The results of some members, a bound on the error of all together at each time, and what missed a tolerance."""

    values: np.ndarray
    errors: np.ndarray
    cause: str

    @staticmethod
    def of(values: np.ndarray, info: Info, by_time: bool) -> "Estimate":
        sizes = norms(values, by_time)
        return Estimate(
            values, np.nan_to_num((info.error_estimate or 0.0) * np.hypot.reduce(sizes), nan=0.0), info.message
        )


def norms(values: np.ndarray, by_time: bool) -> np.ndarray:
    """Return norms, as members by times."""
    return scaled_row_norms(values.reshape(len(values), values.shape[1] if by_time else 1, -1))


def _side_by_side(blocks: np.ndarray, members: int) -> np.ndarray:
    """Turn the members into further columns."""
    moved = np.moveaxis(np.broadcast_to(blocks, (members, *blocks.shape[1:])), 0, -2)
    return moved.reshape(*moved.shape[:-2], -1)


def _apart(columns: np.ndarray, members: int) -> np.ndarray:
    return np.moveaxis(columns.reshape(*columns.shape[:-1], members, -1), -2, 0)


def _of_columns(times: np.ndarray, columns: int, members: int) -> np.ndarray:
    """Return the times; by times and columns of the members side by side, unless all have the same."""
    if len(times) == times.shape[2] == 1:
        return times[0, :, 0]
    return _side_by_side(np.broadcast_to(times, (*times.shape[:2], columns)), members)


def directions_of(entries: Entries, slots: Slots[np.ndarray], name: str, transpose: bool = False) -> list[Direction]:
    return parse([entries.matrix(each[0], transpose) for each in slots[name]], entries.places.n)


def _expansion(f: Function, entries: Entries, times: np.ndarray, slots: Slots[np.ndarray]) -> Expansion:
    of_A, of_M = (directions_of(entries, slots, name) for name in "em")
    return Expansion(f, entries.operator(), of_A, of_M, times, slots.marks.count(LATER))


def _by_u(
    f: Function, entries: Entries, times: np.ndarray, slots: Slots[np.ndarray], members: int, options: Options
) -> Estimate:
    b, operator = slots.arrays[0], entries.operator()
    times, block = _of_columns(times, b.shape[2], members), _side_by_side(b, members)
    # The one time 1 asks for f itself, which need not be a function that takes times.
    asked = None if times.tolist() == [1.0] else times
    if slots["m"] or LATER in slots.marks:
        found, info = _expansion(f, entries, times, slots).action(block, options)
        return Estimate.of(_apart(found, members), info, by_time=True)
    if slots["e"] and len(slots["e"][0]) > 1:
        found, info = jacobian_of(f, operator, list(map(entries.matrix, slots["e"][0])), b[0], asked, options)
    else:
        question = Action(Directions.of(directions_of(entries, slots, "e")), as_double(block, "b"))
        found, info = over_times(f, operator, question, asked, options)
    return Estimate.of(_apart(found[None] if asked is None else found, members), info, by_time=True)


def _by_b(
    f: Function, entries: Entries, times: np.ndarray, slots: Slots[np.ndarray], members: int, options: Options
) -> Estimate:
    weights, times = _side_by_side(slots.arrays[0], members), _of_columns(times, slots.arrays[0].shape[3], members)
    if entries.mass is not None or LATER in slots.marks:
        total, info = _expansion(f, entries, times, slots).transposed_action(weights, options)
    else:
        directions = Directions.of(directions_of(entries, slots, "e", True))
        total, info = summed_over_times(f, entries.operator(True), directions, weights, times, options)
    return Estimate.of(_apart(total, members), info, by_time=False)


def _by_entries(
    f: Function, entries: Entries, times: np.ndarray, slots: Slots[np.ndarray], members: int, options: Options
) -> Estimate:
    weights, block = (_side_by_side(each, members) for each in slots.arrays[:2])
    directions = Directions.of(directions_of(entries, slots, "e"))
    times = _of_columns(times, block.shape[1] // members, members)
    question = PatternGradient(directions, block, weights, times, entries.places.pattern, members)
    if slots["m"] or slots.open == "m" or LATER in slots.marks:
        values, info = _expansion(f, entries, times, slots).gradient(question, slots.open == "m", options)
    else:
        values, info = on_pattern(f, entries.operator(), question, options)
    return Estimate.of(entries.places.listed(values), info, by_time=False)


def of_product(given: Mapping[str, np.ndarray], slots: Slots[np.ndarray], options: Options) -> Estimate:
    """For one member. The rows of the terms follow each other, as if they were stacked."""
    slices, n, every = int(given["times"][-1, 0]) + 1, slots.arrays[0].shape[-2], len(given["times"]) > 1
    amplitudes, *changes = (each.reshape(slices, -1) for each in (given["values"], *slots["e"]))
    sources, rows = np.divmod(given["rows"], n)
    product = Product(
        Terms.listed(rows, given["cols"], sources, given["T"], n, amplitudes.shape[1]), amplitudes, changes
    )
    if slots.open == "u":
        values, info = product.states(slots.arrays[0][0], every, options)
    elif slots.open == "b":
        values, info = product.transposed(slots.arrays[0][0], options)
    else:
        values, info = product.gradient(slots.arrays[0][0], slots.arrays[1][0], options)
    return Estimate((values.ravel() if slots.open == "e" else values)[None], np.zeros(1), info.message)


BY_OPEN_SLOT = {"u": _by_u, "b": _by_b, "e": _by_entries, "m": _by_entries}
