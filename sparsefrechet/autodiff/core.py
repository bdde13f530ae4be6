"""Each operation as a question to the core. No other file of this package knows the core's classes."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from ..api.call import ask
from ..api.derivative import action
from ..api.fitting import jacobian_of, on_pattern
from ..api.parsing import parse
from ..functions import Function, at_time
from ..info import Info
from ..operators.directions import Directions
from ..operators.operator import Operator
from ..problem.fitting import ActionSum, PatternGradient
from ..problem.options import Options
from ..problem.questions import Action, Question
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

    def equals(self, rows: np.ndarray, cols: np.ndarray, values: np.ndarray, n: int) -> bool:
        own = self.rows, self.cols, self.values
        return n == self.pattern.shape[0] and all(map(np.array_equal, own, (rows, cols, values)))

    def matrix(self, values: np.ndarray, transpose: bool = False) -> sp.sparray:
        if self.place is not None:
            listed, values = values, np.zeros(self.pattern.nnz, values.dtype)
            np.add.at(values, self.place, listed)
        matrix = sp.csr_array((values, self.pattern.indices, self.pattern.indptr), self.pattern.shape)
        return matrix.T if transpose else matrix

    def operator(self, transpose: bool = False) -> Operator:
        if transpose not in self.operators:
            self.operators[transpose] = Operator(self.matrix(self.values, transpose))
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


def _by_u(
    f: Function, entries: Entries, times: np.ndarray, slots: Slots[np.ndarray], members: int, options: Options
) -> Estimate:
    b, operator, asked = slots.arrays[0], entries.operator(), _unless_one(times.tolist())
    if slots.e and len(slots.e[0]) > 1:
        found, info = jacobian_of(f, operator, list(map(entries.matrix, slots.e[0])), b[0], asked, options)
    else:
        directions = [entries.matrix(each[0]) for each in slots.e]
        found, info = action(f, operator, directions, _side_by_side(b, members), asked, options)
    return Estimate.of(_apart(found[None] if asked is None else found, members), info, by_time=True)


def _by_b(
    f: Function, entries: Entries, times: np.ndarray, slots: Slots[np.ndarray], members: int, options: Options
) -> Estimate:
    directions, weights = [entries.matrix(each[0], True) for each in slots.e], _side_by_side(slots.arrays[0], members)
    question: Question = ActionSum(parsed := Directions.of(parse(directions, weights.shape[1])), weights, times)
    if len(times) == 1:
        f, question = f if times[0] == 1 else at_time(f, times[0]), Action(parsed, weights[0])
    total, info = ask(f, entries.operator(True), question, options)
    return Estimate.of(_apart(total, members), info, by_time=False)


def _by_e(
    f: Function, entries: Entries, times: np.ndarray, slots: Slots[np.ndarray], members: int, options: Options
) -> Estimate:
    weights, block = (_side_by_side(each, members) for each in slots.arrays[:2])
    directions = Directions.of(parse([entries.matrix(each[0]) for each in slots.e], len(block)))
    question = PatternGradient(directions, block, weights, times, entries.pattern, members)
    values, info = on_pattern(f, entries.operator(), question, options)
    return Estimate.of(values if entries.place is None else values[:, entries.place], info, by_time=False)


BY_OPEN_SLOT = {"u": _by_u, "b": _by_b, "e": _by_e}
