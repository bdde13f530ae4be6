"""The vectors of low-rank directions: each distinct one is solved for once."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..support.arrays import power_of_two
from .directions import Directions
from .locality import Locality
from .operator import Operator
from .single_direction import Column, Factored

# Picking out rows copies them, which beyond this share costs more than a product with all of them.
SPARSE_SHARE = 0.1


def _numbered(columns: Sequence[Column]) -> tuple[list[Column], np.ndarray]:
    numbers: dict[Column, int] = {}
    index = np.array([numbers.setdefault(column, len(numbers)) for column in columns], dtype=int)
    return list(numbers), index


def _size(column: Column) -> float:
    return power_of_two(column.length)


@dataclass(frozen=True)
class RightHandSides:
    """The right-hand sides, as rows: u for (zI - A)^-1 u on the left, w for (zI - A)^-T w on the right."""

    plain: np.ndarray
    transposed: np.ndarray
    # Where each u and each w stands among the plain rows followed by the transposed ones.
    left: np.ndarray
    right: np.ndarray

    @property
    def sides(self) -> list[tuple[np.ndarray, bool]]:
        return [(block, flag) for block, flag in ((self.plain, False), (self.transposed, True)) if len(block)]

    def groups(self, most: int, workers: int) -> list[tuple[np.ndarray, bool]]:
        """Split the sides into groups of at most `most` vectors, and into enough for the workers."""
        counts = [max(-(-len(block) // most), min(len(block), workers // len(self.sides))) for block, _ in self.sides]
        sides = zip(self.sides, counts, strict=True)
        return [(part, transpose) for (block, transpose), count in sides for part in np.array_split(block, count)]

    def test_vectors(self) -> tuple[np.ndarray | slice, np.ndarray]:
        """Return rows of A beyond which every w is zero, and the w on those rows."""
        block = self.transposed if len(self.transposed) else self.plain
        chosen = block[self.right - (len(self.plain) if len(self.transposed) else 0)]
        support = np.flatnonzero(chosen.any(axis=0))
        return (support, chosen[:, support]) if len(support) < SPARSE_SHARE * block.shape[1] else (slice(None), chosen)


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
    def of(directions: Directions, block: np.ndarray | None) -> "Layout":
        if not directions.order:  # f(A) b: the columns of b take the place of the u
            assert block is not None
            columns = [Column.of(column) for column in block.T]
            filler = max(columns, key=lambda column: len(column.rows))  # a zero column gets this one, times zero
            left, left_of = _numbered([column if len(column.rows) else filler for column in columns])
            scales = np.array([_size(column) if len(column.rows) else 0.0 for column in columns])
            return Layout(left, [], left_of, np.zeros(0, dtype=int), scales, (), ())
        sized = zip(directions.distinct, directions.sizes, strict=True)
        pairs = [(u, w, size) for each, size in sized for u, w in each.pairs]
        left, left_of = _numbered([u for u, _, _ in pairs])
        right, right_of = _numbered([w for _, w, _ in pairs])
        scales = np.array([_size(u) * _size(w) / size for u, w, size in pairs])
        ranks = tuple(each.rank for each in directions.distinct)
        return Layout(left, right, left_of, right_of, scales, directions.counts, ranks)

    def by_states(self, states: int) -> "Layout":
        """For one direction: each vector once for each state, and each state on the left paired with its complement."""
        left, right = ([column for column in side for _ in range(states)] for side in (self.left, self.right))
        left_of = (states * self.left_of[:, None] + np.arange(states)).ravel()
        right_of = (states * self.right_of[:, None] + np.arange(states)[::-1]).ravel()
        return Layout(left, right, left_of, right_of, np.repeat(self.scales, states), (1,), (len(left_of),))

    def locality(self, operator: Operator) -> Locality:
        return Locality(operator, [Factored(operator.n, tuple((each, each) for each in self.left + self.right))], [])

    def rhs(self, n: int, rows: np.ndarray | None, symmetric: bool) -> RightHandSides:
        """Return the vectors on `rows`; for a symmetric A, one solve serves a vector that is on both sides."""
        count = len(self.left)
        if symmetric:
            columns, index = _numbered(self.left + self.right)
        else:
            columns, index = self.left + self.right, np.arange(count + len(self.right))
        dtype = np.result_type(*(column.values for column in columns))
        block = np.zeros((len(columns), n if rows is None else len(rows)), dtype)
        for target, column in zip(block, columns, strict=True):
            if len(column.rows) == len(target):
                np.divide(column.values, _size(column), out=target)
            else:
                places = column.rows if rows is None else np.searchsorted(rows, column.rows)
                target[places] = column.values / _size(column)
        plain = len(columns) if symmetric else count
        return RightHandSides(block[:plain], block[plain:], index[:count], index[count:])
