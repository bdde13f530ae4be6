"""The vectors of low-rank directions: each distinct one is solved for once."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .. import chains
from ..arrays import norm, normalized, power_of_two
from ..directions import Column
from ..solvers.contract import Sources
from .problem import Problem


def _numbered(columns: Sequence[Column]) -> tuple[list[Column], np.ndarray]:
    numbers: dict[Column, int] = {}
    index = np.array([numbers.setdefault(column, len(numbers)) for column in columns], dtype=int)
    return list(numbers), index


def _size(column: Column) -> float:
    return power_of_two(norm(column.values))


@dataclass(frozen=True)
class Layout:
    """Pair p of the directions is scales[p] * left[left_of[p]] right[right_of[p]]^T, once the vectors have size one."""

    left: list[Column]
    right: list[Column]
    left_of: np.ndarray
    right_of: np.ndarray
    scales: np.ndarray
    counts: tuple[int, ...]
    ranks: tuple[int, ...]

    @staticmethod
    def of(problem: Problem) -> "Layout":
        grouped = problem.directions
        if not grouped.order:  # f(A) b: the columns of b take the place of the u
            assert problem.block is not None
            columns = [Column.of(column) for column in problem.block.T]
            left, left_of = _numbered([column if len(column.rows) else Column.unit(0) for column in columns])
            scales = np.array([_size(column) if len(column.rows) else 0.0 for column in columns])
            return Layout(left, [], left_of, np.zeros(0, dtype=int), scales, (), ())
        pairs = [
            (*pair, size) for each, size in zip(grouped.distinct, grouped.sizes, strict=True) for pair in each.pairs
        ]
        left, left_of = _numbered([u for u, _, _ in pairs])
        right, right_of = _numbered([w for _, w, _ in pairs])
        scales = np.array([_size(u) * _size(w) / size for u, w, size in pairs])
        return Layout(left, right, left_of, right_of, scales, grouped.counts, tuple(e.rank for e in grouped.distinct))

    @property
    def support(self) -> np.ndarray:
        return np.unique(np.concatenate([column.rows for column in self.left + self.right]))

    def sources(self, n: int, rows: np.ndarray | None, symmetric: bool) -> Sources:
        """Return the vectors on `rows`; for a symmetric A, one solve serves a vector that is on both sides."""
        count = len(self.left)
        if symmetric:
            columns, index = _numbered(self.left + self.right)
        else:
            columns, index = self.left + self.right, np.arange(count + len(self.right))
        dtype = np.result_type(*(column.values for column in columns))
        block = np.zeros((len(columns), n if rows is None else len(rows)), dtype)
        for target, column in zip(block, columns, strict=True):
            target[column.rows if rows is None else np.searchsorted(rows, column.rows)] = column.values / _size(column)
        plain = len(columns) if symmetric else count
        return Sources(block[:plain], block[plain:], index[:count], index[count:])

    def cores(self, gram: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return C with term = a C c^T at each node, for the distinct vectors, and an exponent of two for each."""
        if not self.counts:
            core = np.zeros((len(self.left), len(self.left_of)))
            core[self.left_of, np.arange(len(self.left_of))] = self.scales
            return normalized(np.broadcast_to(core, (len(gram), *core.shape)))
        links = gram[:, self.right_of[:, None], self.left_of] * self.scales
        cores, exponents = chains.chain_cores(links, self.counts, self.ranks)
        cores = cores * self.scales[:, None]
        if len(self.left) < len(self.left_of):
            cores = np.eye(len(self.left))[self.left_of].T @ cores
        if len(self.right) < len(self.right_of):
            cores = cores @ np.eye(len(self.right))[self.right_of]
        return cores, exponents
