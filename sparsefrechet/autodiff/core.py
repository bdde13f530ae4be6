"""Each operation as a question to the core. No other file of this package knows the core's classes."""

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from ..api.derivative import action
from ..api.fitting import jacobian_of, on_pattern
from ..api.parsing import parse
from ..functions import Function
from ..info import Info
from ..problem.directions import Directions
from ..problem.fitting import PatternGradient
from ..problem.matrix import Matrix
from ..problem.options import Options
from ..solvers import Workspace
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
        self.workspaces: dict[bool, Workspace] = {}

    def equals(self, rows: np.ndarray, cols: np.ndarray, values: np.ndarray, n: int) -> bool:
        own = self.rows, self.cols, self.values
        return n == self.pattern.shape[0] and all(map(np.array_equal, own, (rows, cols, values)))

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
    b, workspace, asked = slots.arrays[0], entries.workspace(), _unless_one(times.tolist())
    if slots.e and len(slots.e[0]) > 1:
        found, info = jacobian_of(f, workspace, list(map(entries.matrix, slots.e[0])), b[0], asked, options)
    else:
        directions = [entries.matrix(each[0]) for each in slots.e]
        found, info = action(f, workspace, directions, _side_by_side(b, members), options, asked)
    return Estimate.of(_apart(found[None] if asked is None else found, members), info, by_time=True)


def _by_b(
    f: Function, entries: Entries, times: np.ndarray, slots: Slots[np.ndarray], members: int, options: Options
) -> Estimate:
    directions, weights = [entries.matrix(each[0], True) for each in slots.e], _side_by_side(slots.arrays[0], members)
    total, errors, cause = np.zeros(weights.shape[1:]), np.zeros(1), ""
    options = replace(options, atol=options.atol / len(weights))
    for time, block in zip(times.tolist(), weights, strict=True):
        product, info = action(f, entries.workspace(True), directions, block, options, _unless_one([time]))
        found = Estimate.of(product.reshape(1, *block.shape), info, by_time=False)
        total, errors, cause = total + found.values[0], errors + found.errors, cause or found.cause
    return Estimate(_apart(total, members), errors, cause)


def _by_e(
    f: Function, entries: Entries, times: np.ndarray, slots: Slots[np.ndarray], members: int, options: Options
) -> Estimate:
    weights, block = (_side_by_side(each, members) for each in slots.arrays[:2])
    directions = Directions.of(parse([entries.matrix(each[0]) for each in slots.e], len(block)))
    question = PatternGradient(directions, block, weights, times, entries.pattern, members)
    values, info = on_pattern(f, entries.workspace(), question, options)
    return Estimate.of(values if entries.place is None else values[:, entries.place], info, by_time=False)


BY_OPEN_SLOT = {"u": _by_u, "b": _by_b, "e": _by_e}
