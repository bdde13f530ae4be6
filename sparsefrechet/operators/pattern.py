"""The pattern of a sparse matrix, with all that follows from it alone. Recent patterns are found again."""

from collections import OrderedDict
from collections.abc import Callable, Hashable
from functools import wraps
from typing import Any, NamedTuple, TypeVar, TypeVarTuple
from weakref import WeakValueDictionary

import numpy as np
import scipy.sparse as sp

from ..support.arrays import entry_rows
from ..support.memory import fits
from ..support.threads import new_lock

Arguments = TypeVarTuple("Arguments")
Result = TypeVar("Result")

# So many patterns are kept between calls, in at most so many bytes, and in at most this share of the free memory.
MAX_PATTERNS, MAX_BYTES, MEMORY_SHARE = 32, 2**29, 1 / 8
# The bounds on a spectrum that one pattern keeps; each holds the values for which it was found.
MAX_BOUNDS = 4
# A pattern is looked up by about so many of its indices, and then compared in full.
KEY_INDICES = 16
# A hub has this many times the entries of an average row.
HUB = 16.0

_recent: "OrderedDict[Hashable, Pattern]" = OrderedDict()
# Those that are still in use are found too, whatever their size.
_alive: "WeakValueDictionary[Hashable, Pattern]" = WeakValueDictionary()
_lock = new_lock()


class Foreign(NamedTuple):
    """An object of another library, with an estimate of its size."""

    value: Any
    nbytes: float


def _key(indptr: np.ndarray, indices: np.ndarray) -> Hashable:
    return len(indptr), len(indices), *indices[:: 1 + len(indices) // KEY_INDICES].tolist()


def _nbytes(value: object) -> float:
    if isinstance(value, tuple) and not isinstance(value, Foreign):
        return sum(map(_nbytes, value))
    return getattr(value, "nbytes", 0)


def forget() -> None:
    with _lock:
        _recent.clear()
        _alive.clear()


def per_pattern(function: Callable[["Pattern", *Arguments], Result]) -> Callable[["Pattern", *Arguments], Result]:
    """Keep the function's results with the pattern. They must not be changed, and must not refer to the pattern."""

    @wraps(function)
    def kept(pattern: "Pattern", /, *arguments: *Arguments) -> Result:
        if (key := (function, arguments)) not in pattern.derived:
            pattern.derived[key] = result = function(pattern, *arguments)
            pattern.charge(_nbytes(result))
        return pattern.derived[key]

    return kept


class Pattern:
    """The sorted, distinct indices of a square CSR matrix. The arrays are private, so no user can change them."""

    def __init__(self, indptr: np.ndarray, indices: np.ndarray, parent: "Pattern | None" = None) -> None:
        self.indptr, self.indices, self.n, self.nnz = indptr, indices, len(indptr) - 1, len(indices)
        self.derived: dict[Hashable, Any] = {}
        self.bounds: dict[Hashable, tuple[np.ndarray, Any]] = {}
        # The bytes of a pattern and of all that are derived from it.
        self._bytes: list[float] = parent._bytes if parent else [0.0]
        self._bytes[0] += indptr.nbytes + indices.nbytes

    @staticmethod
    def find(indptr: np.ndarray, indices: np.ndarray) -> "Pattern | None":
        found = _alive.get(key := _key(indptr, indices))
        if found is None or not ((found.indptr == indptr).all() and (found.indices == indices).all()):
            return None
        with _lock:
            if key in _recent:  # another thread may have dropped it to keep the limits
                _recent.move_to_end(key)
        return found

    @staticmethod
    def of(csr: sp.csr_array) -> "Pattern":
        """The matrix must be canonical, and its index arrays are taken over."""
        if (pattern := Pattern.find(csr.indptr, csr.indices)) is None:
            with _lock:
                key = _key(csr.indptr, csr.indices)
                _recent[key] = _alive[key] = pattern = Pattern(csr.indptr, csr.indices)
            pattern.charge(0)
        return pattern

    def charge(self, nbytes: float) -> None:
        """Count more memory, and forget patterns until the limits hold: one that is too large, then the oldest."""
        with _lock:
            self._bytes[0] += nbytes
            for key in sorted(_recent, key=lambda key: _recent[key]._bytes[0] <= MAX_BYTES):
                total = sum(each._bytes[0] for each in _recent.values())
                if len(_recent) <= MAX_PATTERNS and total <= MAX_BYTES and fits(total / MEMORY_SHARE):
                    break
                del _recent[key]

    def keep_bound(self, key: Hashable, values: np.ndarray, bound: object) -> None:
        with _lock:
            replaced = key if key in self.bounds or len(self.bounds) < MAX_BOUNDS else next(iter(self.bounds))
            dropped = self.bounds.pop(replaced, ())
            self.bounds[key] = values, bound
            self.charge(_nbytes((values, bound)) - _nbytes(dropped))

    def csr(self, values: np.ndarray | None = None) -> sp.csr_array:
        values = np.ones(self.nnz) if values is None else values
        matrix = sp.csr_array((values, self.indices, self.indptr), (self.n, self.n))
        matrix.has_canonical_format = True
        return matrix

    def rows(self) -> np.ndarray:
        return entry_rows(self.indptr)

    @per_pattern
    def diagonal_places(self) -> np.ndarray:
        numbers = self.csr(np.arange(1, self.nnz + 1, dtype=self.indptr.dtype)).diagonal()
        return numbers[numbers > 0].astype(np.intp) - 1

    @per_pattern
    def has_hubs(self) -> bool:
        return bool(self.longest_row() > HUB * self.nnz / self.n)

    @per_pattern
    def longest_row(self) -> int:
        return int(np.diff(self.indptr).max())

    @per_pattern
    def _transposition(self) -> tuple["Pattern | None", np.ndarray]:
        csc = self.csr(np.arange(self.nnz, dtype=self.indices.dtype)).tocsc()
        same = np.array_equal(csc.indptr, self.indptr) and np.array_equal(csc.indices, self.indices)
        return None if same else Pattern(csc.indptr, csc.indices, self), csc.data

    @property
    def symmetric(self) -> bool:
        return self._transposition()[0] is None

    @property
    def transposed(self) -> "Pattern":
        return self._transposition()[0] or self

    def transpose(self, values: np.ndarray) -> np.ndarray:
        """Return the values of the transposed matrix, which may be the same array."""
        unweighted = len(values) > 1 and values[0] == values[-1] == values[1] and (values == values[0]).all()
        return values if unweighted else values.take(self._transposition()[1])

    @per_pattern
    def _symmetrized(self) -> tuple["Pattern | None", np.ndarray, np.ndarray]:
        if self.symmetric:
            return None, np.arange(self.nnz, dtype=self.indices.dtype), self._transposition()[1]
        both = self.csr(np.arange(1.0, self.nnz + 1) + 0j) + self.transposed.csr(1j * (self._transposition()[1] + 1))
        own, mirrored = (part.astype(both.indices.dtype) - 1 for part in (both.data.real, both.data.imag))
        return Pattern(both.indptr, both.indices, self), own, mirrored

    @property
    def graph(self) -> "Pattern":
        """The pattern of A + A^T."""
        return self if self.symmetric else self._symmetrized()[0] or self

    @property
    def mirrors(self) -> tuple[np.ndarray, np.ndarray]:
        """For each entry (i, j) of the graph, the places of (i, j) and of (j, i) in this pattern; -1 where absent."""
        return self._symmetrized()[1:]
