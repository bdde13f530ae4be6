"""Entries as a framework lists them, in any order and with repeats. Recent lists are found again."""

from collections import deque
from functools import cached_property
from weakref import WeakValueDictionary

import numpy as np
import scipy.sparse as sp

from ...kernels.stack import Family
from ...operators.pattern import Pattern

# So many lists are kept, of at most so many entries; on longer ones sorting is a small part of any call.
MAX_LISTS, MAX_ENTRIES = 4, 2**19

_recent: "deque[Places]" = deque(maxlen=MAX_LISTS)
# Those that are still in use are found too, whatever their size.
_alive: "WeakValueDictionary[int, Places]" = WeakValueDictionary()


class Places:
    """`place` gives the place of each entry in the `pattern`; it is None if they are in its order."""

    def __init__(self, rows: np.ndarray, cols: np.ndarray, n: int) -> None:
        keys, self.place = rows.astype(np.int64) * n + cols.astype(np.int64), None
        if (np.diff(keys) <= 0).any():
            keys, self.place = np.unique(keys, return_inverse=True)
        index = np.int32 if max(n, len(keys)) < 2**31 else np.int64
        arrays = (keys % n).astype(index), np.searchsorted(keys, n * np.arange(n + 1, dtype=np.int64)).astype(index)
        self.pattern = sp.csr_array((np.ones(len(keys), bool), *arrays), (n, n))
        self.rows, self.cols, self.n = rows.copy(), cols.copy(), n

    @staticmethod
    def find(rows: np.ndarray, cols: np.ndarray, n: int) -> "Places | None":
        alive = (reference() for reference in reversed(_alive.valuerefs()))
        return next((each for each in alive if each and each.equals(rows, cols, n)), None)

    @staticmethod
    def of(rows: np.ndarray, cols: np.ndarray, n: int) -> "Places":
        if (found := Places.find(rows, cols, n)) is None:
            found = Places(rows, cols, n)
            _alive[id(found)] = found
            _recent.extendleft([found] * (len(rows) + n <= MAX_ENTRIES))
        return found

    def equals(self, rows: np.ndarray, cols: np.ndarray, n: int) -> bool:
        return n == self.n and np.array_equal(self.rows, rows) and np.array_equal(self.cols, cols)

    @cached_property
    def family(self) -> Family:
        return Family.of(Pattern.of(self.pattern), self.place)

    def matrix(self, values: np.ndarray, transpose: bool = False) -> sp.sparray:
        if self.place is not None:
            listed, values = values, np.zeros(self.pattern.nnz, values.dtype)
            np.add.at(values, self.place, listed)
        matrix = sp.csr_array((values, self.pattern.indices, self.pattern.indptr), self.pattern.shape)
        return matrix.T if transpose else matrix

    def listed(self, on_pattern: np.ndarray) -> np.ndarray:
        """Return rows of numbers for the entries of the pattern as rows for the listed ones."""
        return on_pattern if self.place is None else on_pattern[:, self.place]
