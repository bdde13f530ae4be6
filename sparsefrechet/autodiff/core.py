"""Each operation as a question to the core. No other file of this package knows the core's classes."""

from dataclasses import dataclass
from typing import Any, cast

import numpy as np
import scipy.sparse as sp

from ..api.derivative import action
from ..api.fitting import jacobian_of
from ..api.mass import MassDerivative
from ..api.parsing import parse
from ..api.reduction import reduced
from ..api.times import on_pattern, summed_over_times
from ..functions import Function
from ..info import Info
from ..operators.directions import Directions
from ..operators.generalized import Generalized
from ..operators.operator import Operator
from ..operators.single_direction import Direction
from ..problem.fitting import PatternGradient
from ..problem.options import Options
from ..support.arrays import norm
from .arguments import check_indices
from .slots import Slots


class Entries:
    """A, and the way from a list of entries with repeats to its pattern. It outlives the call, so it holds copies."""

    def __init__(self, rows: np.ndarray, cols: np.ndarray, values: np.ndarray, n: int) -> None:
        for name, indices in (("rows", rows), ("cols", cols)):
            check_indices(name, indices.dtype, indices, n)
        keys, self.place = rows.astype(np.int64) * n + cols.astype(np.int64), None
        if (np.diff(keys) <= 0).any():
            keys, self.place = np.unique(keys, return_inverse=True)
        index = np.int32 if max(n, len(keys)) < 2**31 else np.int64
        arrays = (keys % n).astype(index), np.searchsorted(keys, n * np.arange(n + 1, dtype=np.int64)).astype(index)
        self.pattern = sp.csr_array((np.ones(len(keys), bool), *arrays), (n, n))
        self.rows, self.cols, self.values = rows.copy(), cols.copy(), values.copy()
        self.operators: dict[bool, Operator] = {}
        self.mass: np.ndarray | None = None
        self.null: np.ndarray | None = None
        self.rtol = 0.0

    def equals(self, rows: np.ndarray, cols: np.ndarray, values: np.ndarray, n: int) -> bool:
        own = self.rows, self.cols, self.values
        return n == self.pattern.shape[0] and all(map(np.array_equal, own, (rows, cols, values)))

    def reduce_by(self, mass: np.ndarray | None, null: np.ndarray | None, rtol: float) -> None:
        """Take these values of M and null vectors, which `rtol` judges. If they are the last ones, nothing is lost."""
        if not all(np.array_equal(*cast(Any, pair)) for pair in ((mass, self.mass), (null, self.null))):
            self.mass, self.null = (None if each is None else each.copy() for each in (mass, null))
            self.operators, self.rtol = {}, rtol

    def matrix(self, values: np.ndarray, transpose: bool = False) -> sp.sparray:
        if self.place is not None:
            listed, values = values, np.zeros(self.pattern.nnz, values.dtype)
            np.add.at(values, self.place, listed)
        matrix = sp.csr_array((values, self.pattern.indices, self.pattern.indptr), self.pattern.shape)
        return matrix.T if transpose else matrix

    def operator(self, transpose: bool = False) -> Operator:
        if transpose not in self.operators:
            if transpose and self.null is not None:
                return cast(Generalized, self.operator()).dual
            mass = None if self.mass is None else self.matrix(self.mass)
            options = Options(self.rtol, mass=mass, nullspace=self.null)
            self.operators[transpose] = reduced(Operator(self.matrix(self.values, transpose)), options)
        return self.operators[transpose]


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
    return np.array([[norm(each) for each in (member if by_time else [member])] for member in values])


def _side_by_side(blocks: np.ndarray, members: int) -> np.ndarray:
    """Turn the members into further columns."""
    moved = np.moveaxis(np.broadcast_to(blocks, (members, *blocks.shape[1:])), 0, -2)
    return moved.reshape(*moved.shape[:-2], -1)


def _apart(columns: np.ndarray, members: int) -> np.ndarray:
    return np.moveaxis(columns.reshape(*columns.shape[:-1], members, -1), -2, 0)


def _unless_one(times: list[float]) -> list[float] | None:
    """The one time 1 asks for f itself, which need not be a function that takes times."""
    return None if times == [1.0] else times


def _directions(entries: Entries, slots: Slots[np.ndarray], name: str, transpose: bool = False) -> list[Direction]:
    return parse([entries.matrix(each[0], transpose) for each in slots[name]], entries.pattern.shape[0])


def _with_mass(f: Function, entries: Entries, times: np.ndarray, slots: Slots[np.ndarray]) -> MassDerivative:
    of_A, of_M = (_directions(entries, slots, name) for name in "em")
    return MassDerivative(f, cast(Generalized, entries.operator()), of_A, of_M, times)


def _by_u(
    f: Function, entries: Entries, times: np.ndarray, slots: Slots[np.ndarray], members: int, options: Options
) -> Estimate:
    b, operator, asked = slots.arrays[0], entries.operator(), _unless_one(times.tolist())
    if slots["m"]:
        found, info = _with_mass(f, entries, times, slots).action(_side_by_side(b, members), options)
        return Estimate.of(_apart(found, members), info, by_time=True)
    if slots["e"] and len(slots["e"][0]) > 1:
        found, info = jacobian_of(f, operator, list(map(entries.matrix, slots["e"][0])), b[0], asked, options)
    else:
        found, info = action(f, operator, _directions(entries, slots, "e"), _side_by_side(b, members), asked, options)
    return Estimate.of(_apart(found[None] if asked is None else found, members), info, by_time=True)


def _by_b(
    f: Function, entries: Entries, times: np.ndarray, slots: Slots[np.ndarray], members: int, options: Options
) -> Estimate:
    weights = _side_by_side(slots.arrays[0], members)
    if entries.mass is not None:
        total, info = _with_mass(f, entries, times, slots).transposed_action(weights, options)
    else:
        directions = Directions.of(_directions(entries, slots, "e", True))
        total, info = summed_over_times(f, entries.operator(True), directions, weights, times, options)
    return Estimate.of(_apart(total, members), info, by_time=False)


def _by_entries(
    f: Function, entries: Entries, times: np.ndarray, slots: Slots[np.ndarray], members: int, options: Options
) -> Estimate:
    weights, block = (_side_by_side(each, members) for each in slots.arrays[:2])
    directions = Directions.of(_directions(entries, slots, "e"))
    question = PatternGradient(directions, block, weights, times, entries.pattern, members)
    if slots["m"] or slots.open == "m":
        values, info = _with_mass(f, entries, times, slots).gradient(question, slots.open == "m", options)
    else:
        values, info = on_pattern(f, entries.operator(), question, options)
    return Estimate.of(values if entries.place is None else values[:, entries.place], info, by_time=False)


BY_OPEN_SLOT = {"u": _by_u, "b": _by_b, "e": _by_entries, "m": _by_entries}
