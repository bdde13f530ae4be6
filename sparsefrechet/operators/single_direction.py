"""One direction E, in the two forms that the methods work with: a sum of outer products, or its entries."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TypeGuard
from weakref import WeakValueDictionary

import numpy as np
import scipy.sparse as sp

from ..support.arrays import FIRST_LOOK, absolute_row_sums, entry_rows, factor_out_phase, grown, multiply, norm

# Dense vectors of one length share their list of rows.
_ALL_ROWS: WeakValueDictionary[int, np.ndarray] = WeakValueDictionary()


@dataclass(frozen=True, eq=False)
class Column:
    """A vector by its nonzero rows."""

    rows: np.ndarray
    values: np.ndarray

    @staticmethod
    def unit(index: int) -> "Column":
        return Column(np.array([index]), np.ones(1))

    @staticmethod
    def of(vector: np.ndarray) -> "Column":
        if vector.all():
            return Column(_ALL_ROWS.setdefault(len(vector), np.arange(len(vector))), np.ascontiguousarray(vector))
        rows = np.flatnonzero(vector)
        return Column(rows, vector[rows])

    @cached_property
    def length(self) -> float:
        return norm(self.values)

    @cached_property
    def key(self) -> int:
        step = 1 + len(self.rows) // FIRST_LOOK
        return hash((self.rows[::step].astype(np.int64).tobytes(), self.values[::step].tobytes()))

    def __hash__(self) -> int:
        return self.key

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Column) or self.key != other.key:
            return False
        return np.array_equal(self.rows, other.rows) and np.array_equal(self.values, other.values)


def stack(columns: Sequence[Column], n: int) -> sp.csr_array:
    """Return the vectors as the rows of a sparse matrix."""
    if not columns:
        return sp.csr_array((0, n))
    starts = np.cumsum([0, *(len(column.rows) for column in columns)])
    values, rows = np.concatenate([c.values for c in columns]), np.concatenate([c.rows for c in columns])
    return sp.csr_array((values, rows, starts), shape=(len(columns), n))


@dataclass(frozen=True, eq=False)
class Factored:
    """The direction sum of u w^T over `pairs`; w is the conjugate of the user's v."""

    n: int
    pairs: tuple[tuple[Column, Column], ...]

    @property
    def rank(self) -> int:
        return len(self.pairs)

    @property
    def real(self) -> bool:
        return all(column.values.dtype.kind != "c" for pair in self.pairs for column in pair)

    @cached_property
    def factors(self) -> tuple[sp.csr_array, sp.csr_array]:
        return stack([u for u, _ in self.pairs], self.n).T.tocsr(), stack([w for _, w in self.pairs], self.n)

    @property
    def size(self) -> float:
        return max((u.length * w.length for u, w in self.pairs), default=0.0)

    def apply(self, block: np.ndarray) -> np.ndarray:
        return multiply(self.factors[0], multiply(self.factors[1], block))

    def image(self, rows: np.ndarray) -> np.ndarray:
        """Return where E x can be nonzero, for an x that is nonzero where the mask `rows` is true."""
        reached = np.zeros(self.n, dtype=bool)
        for u, w in self.pairs:
            reached[u.rows] |= rows[w.rows].any()
        return reached

    def tosparse(self) -> sp.csr_array:
        return self.factors[0] @ self.factors[1]

    def triplets(self) -> tuple[np.ndarray, ...]:
        """Return the rows, the columns and the entries, which may repeat."""
        each = [
            (u.rows.repeat(len(w.rows)), np.tile(w.rows, len(u.rows)), np.outer(u.values, w.values).ravel())
            for u, w in self.pairs
        ]
        return tuple(map(np.concatenate, zip(*each, strict=True)))

    def toarray(self) -> np.ndarray:
        return self.tosparse().toarray()

    def times(self, scale: float) -> "Factored":
        return Factored(self.n, tuple((Column(u.rows, scale * u.values), w) for u, w in self.pairs))

    @property
    def stored_count(self) -> int:
        return sum(len(u.rows) + len(w.rows) for u, w in self.pairs)

    @property
    def entry_count(self) -> int:
        return sum(len(u.rows) * len(w.rows) for u, w in self.pairs)

    def bound(self, kind: float) -> float:
        """Return a bound on the norm that the 1-norm, the 2-norm or the maximum norm induces."""
        if kind == 2:
            return sum(u.length * w.length for u, w in self.pairs)
        dual = 1 if kind > 2 else np.inf
        return float(sum(np.linalg.norm(u.values, kind) * np.linalg.norm(w.values, dual) for u, w in self.pairs))

    def transposed(self) -> "Factored":
        return Factored(self.n, tuple((w, u) for u, w in self.pairs))

    def restricted(self, rows: np.ndarray) -> "Factored":
        """The sorted `rows` must hold those of all the vectors."""
        moved = [[Column(np.searchsorted(rows, each.rows), each.values) for each in pair] for pair in self.pairs]
        return Factored(len(rows), tuple((u, w) for u, w in moved))

    def padded(self, n: int) -> "Factored":
        return Factored(n, self.pairs)

    def factor_out_phase(self) -> tuple[complex, "Factored"]:
        return 1.0, self

    def has_sign(self, sign: float) -> bool:
        return all((sign * u.values * w.values[0]).min() >= 0 <= (w.values * w.values[0]).min() for u, w in self.pairs)

    def equals(self, other: "Direction") -> bool:
        return isinstance(other, Factored) and self.pairs == other.pairs


@dataclass(frozen=True, eq=False)
class Entrywise:
    """A direction given by its entries, sparse or dense."""

    entries: sp.csr_array | np.ndarray

    @cached_property
    def _lines(self) -> tuple[np.ndarray, np.ndarray]:
        entries = self.entries
        if isinstance(entries, np.ndarray):
            return np.flatnonzero(entries.any(axis=1)), np.flatnonzero(entries.any(axis=0))
        return np.flatnonzero(np.diff(entries.indptr)), np.flatnonzero(np.bincount(entries.indices))

    @property
    def _values(self) -> np.ndarray:
        return self.entries if isinstance(self.entries, np.ndarray) else self.entries.data

    @cached_property
    def _sums(self) -> tuple[float, float]:
        """The largest sums of magnitudes along a column and along a row."""
        entries, magnitudes = self.entries, np.abs(self._values)
        if isinstance(entries, np.ndarray):
            return max(np.add.reduce(magnitudes, 0).tolist()), max(np.add.reduce(magnitudes, 1).tolist())
        return float(np.bincount(entries.indices, magnitudes, 1).max()), float(absolute_row_sums(entries).max())

    def _with_values(self, values: np.ndarray) -> "Entrywise":
        like: sp.csr_array = self.entries
        is_dense = isinstance(like, np.ndarray)
        return Entrywise(values if is_dense else sp.csr_array((values, like.indices, like.indptr), like.shape))

    @cached_property
    def rank(self) -> int:
        """The number of rows or columns that cover the entries: a bound on the rank."""
        dense = isinstance(self.entries, np.ndarray) and np.count_nonzero(self.entries) == self.entries.size
        return len(self.entries) if dense else min(map(len, self._lines))

    @property
    def real(self) -> bool:
        return self.entries.dtype.kind != "c"

    @cached_property
    def size(self) -> float:
        return float(np.maximum.reduce(np.abs(self._values), None, initial=0))

    @cached_property
    def pairs(self) -> tuple[tuple[Column, Column], ...]:
        rows, columns = self._lines
        by_rows = len(rows) <= len(columns)
        lines = self.tosparse() if by_rows else self.tosparse().T.tocsr()
        pairs = []
        for index in rows if by_rows else columns:
            span = slice(lines.indptr[index], lines.indptr[index + 1])
            unit, line = Column.unit(index), Column(lines.indices[span], lines.data[span])
            pairs.append((unit, line) if by_rows else (line, unit))
        return tuple(pairs)

    def apply(self, block: np.ndarray) -> np.ndarray:
        return multiply(self.entries, block)

    def image(self, rows: np.ndarray) -> np.ndarray:
        return abs(self.entries) @ rows.astype(float) > 0

    def tosparse(self) -> sp.csr_array:
        return sp.csr_array(self.entries) if isinstance(self.entries, np.ndarray) else self.entries

    def triplets(self) -> tuple[np.ndarray, ...]:
        if isinstance(entries := self.entries, np.ndarray):
            columns, rows = entries.T.nonzero()  # in this order, no sum into a row waits for the one before
            return rows, columns, entries.T.ravel() if len(rows) == entries.size else entries[rows, columns]
        return entry_rows(entries.indptr), entries.indices, entries.data

    def toarray(self) -> np.ndarray:
        return self.entries if isinstance(self.entries, np.ndarray) else self.entries.toarray()

    def times(self, scale: float) -> "Entrywise":
        return self._with_values(scale * self._values)

    @property
    def stored_count(self) -> int:
        return self._values.size

    entry_count = stored_count

    def bound(self, kind: float) -> float:
        columns, rows = self._sums
        return min(columns**0.5 * rows**0.5, norm(self._values)) if kind == 2 else rows if kind > 2 else columns

    def transposed(self) -> "Entrywise":
        return Entrywise(self.entries.T if isinstance(self.entries, np.ndarray) else self.entries.T.tocsr())

    def restricted(self, rows: np.ndarray) -> "Entrywise":
        return Entrywise(self.entries[rows][:, rows])

    def padded(self, n: int) -> "Entrywise":
        return Entrywise(grown(self.tosparse(), n))

    def factor_out_phase(self) -> tuple[complex, "Entrywise"]:
        """Return a number of modulus one and a direction whose product is this one; a real one, if possible."""
        phase, values = factor_out_phase(self._values)
        return phase, self if values is self._values else self._with_values(values)

    def has_sign(self, sign: float) -> bool:
        return bool((sign * self._values >= 0).all())

    def equals(self, other: "Direction") -> bool:
        if not isinstance(other, Entrywise) or sp.issparse(self.entries) != sp.issparse(other.entries):
            return False
        return np.array_equal(self._values, other._values) and (self.entries != other.entries).sum() == 0


Direction = Factored | Entrywise


def is_wide(direction: Direction) -> TypeGuard[Factored]:
    """Say whether it is an outer product with too many entries to list."""
    return isinstance(direction, Factored) and direction.entry_count > 4 * max(direction.stored_count, direction.n)
