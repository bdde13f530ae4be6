"""One side of a low-rank matrix: a tall array that may be nonzero on few rows."""

from dataclasses import dataclass

import numpy as np

from ..support import memory

# Below this share of nonzero rows, what is saved outweighs the look-up of row indices.
SPARSE_ROW_SHARE = 0.5


@dataclass(frozen=True, eq=False)
class Factor:
    """An array with `size` rows that equals `values` on the sorted `rows` (None: all) and is zero elsewhere."""

    size: int
    rows: np.ndarray | None
    values: np.ndarray

    @classmethod
    def copy_of(cls, array: np.ndarray) -> "Factor":
        rows = np.flatnonzero(array.any(axis=1))
        if len(rows) < SPARSE_ROW_SHARE * len(array):
            return cls(len(array), rows, array[rows])
        return cls(len(array), None, array.copy())

    @property
    def width(self) -> int:
        return self.values.shape[1]

    @property
    def nbytes(self) -> int:
        return self.values.nbytes + (0 if self.rows is None else self.rows.nbytes)

    def support(self) -> np.ndarray:
        """Return the indices of the stored rows."""
        return np.arange(self.size) if self.rows is None else self.rows

    def permuted(self, places: np.ndarray) -> "Factor":
        """Return the factor that has row k of this one as its row ``places[k]``."""
        order = np.argsort(rows := places[self.support()])
        return Factor(self.size, None if self.rows is None else rows[order], self.values[order])

    def with_values(self, values: np.ndarray) -> "Factor":
        return Factor(self.size, self.rows, values)

    def conj(self) -> "Factor":
        return self.with_values(self.values.conj())

    def times(self, small: np.ndarray) -> "Factor":
        return self.with_values(self.values @ small)

    def restrict(self, x: np.ndarray) -> np.ndarray:
        """Return the rows of `x` that meet the stored rows."""
        return x if self.rows is None else x[self.rows]

    def expand(self, values: np.ndarray) -> np.ndarray:
        """Return the array with `size` rows that has `values` on the stored rows."""
        if self.rows is None:
            return values
        shape = (self.size, *values.shape[1:])
        nbytes = np.prod(shape, dtype=float) * values.itemsize
        memory.require(nbytes, f"an array of shape {shape}", "ask for entries instead")
        full = np.zeros(shape, values.dtype)
        full[self.rows] = values
        return full

    def take(self, indices: np.ndarray) -> np.ndarray:
        """Return the rows `indices`, stored or not."""
        if self.rows is None:
            # np.take is the faster gather, but it copies all of an array that is not C-ordered.
            return self.values.take(indices, axis=0) if self.values.flags.c_contiguous else self.values[indices]
        taken = np.zeros((len(indices), self.width), self.values.dtype)
        positions, stored = self.locate(indices)
        taken[stored] = self.values[positions[stored]]
        return taken

    def locate(self, indices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return where the rows `indices` are in `values`, and which of them are there at all."""
        if self.rows is None:
            return indices, np.ones(len(indices), bool)
        positions = np.searchsorted(self.rows, indices)
        stored = positions < len(self.rows)
        stored[stored] = self.rows[positions[stored]] == indices[stored]
        return positions, stored

    def beside(self, other: "Factor") -> "Factor":
        """Return the columns of both factors, on the union of their rows."""
        if self.rows is None or other.rows is None:
            return Factor(self.size, None, np.hstack([self.expand(self.values), other.expand(other.values)]))
        rows = np.union1d(self.rows, other.rows)
        return Factor(self.size, rows, np.hstack([self.take(rows), other.take(rows)]))

    def inner(self, other: "Factor") -> np.ndarray:
        """Return ``self^H @ other``."""
        if self.rows is None:
            return other.restrict(self.values).conj().T @ other.values
        return self.values.conj().T @ other.take(self.rows)
