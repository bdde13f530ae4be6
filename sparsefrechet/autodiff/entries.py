"""A as a framework gives it, with what the passes of one call, and calls on the same values, find out about it."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any, cast
from weakref import ref

import numpy as np

from ..api.reduction import reduced
from ..methods.stacks.places import Places
from ..operators.generalized import Generalized
from ..operators.operator import Operator
from ..problem.options import Options
from ..support.arrays import EPS
from ..support.threads import new_lock
from .arguments import StaticArguments, check_indices

# So many matrices keep their factors while their graphs are alive. The latest outlives its graph, up to these bytes.
MAX_SHARED, KEPT_BYTES = 4, 2**28

_shared: "list[ref[Entries]]" = []
_latest: "list[Entries]" = []
_lock = new_lock()


def places_of(rows: np.ndarray, cols: np.ndarray, n: int) -> Places:
    if (found := Places.find(rows, cols, n)) is None or "f" in (rows.dtype.kind, cols.dtype.kind):
        for name, indices in (("rows", rows), ("cols", cols)):
            check_indices(name, indices.dtype, indices, n)
    return found or Places.of(rows, cols, n)


def _copy(array: np.ndarray | None) -> np.ndarray | None:
    return None if array is None else array.copy()


class Entries:
    """It outlives the call, so it holds copies. `rtol` judges the null vectors.

    With a `precision`, an A that is Hermitian up to its rounding is made so.
    """

    def __init__(self, places: Places, given: Mapping[str, np.ndarray], rtol: float, precision: float) -> None:
        self.places, self.matrix, self.rtol, self.precision = places, places.matrix, rtol, precision
        self.values, self.mass, self.null = given["values"].copy(), _copy(given.get("M")), _copy(given.get("N"))
        self.operators: dict[bool, Operator] = {}
        self.lock, self.is_exact = new_lock(), False

    def serves(self, places: Places, given: Mapping[str, np.ndarray], precision: float) -> bool:
        pairs = zip((self.values, self.mass, self.null), map(given.get, ("values", "M", "N")), strict=True)
        alike = self.places.equals(places.rows, places.cols, places.n) and (
            self.is_exact or self.precision == precision
        )
        return alike and all(np.array_equal(*cast(Any, pair)) for pair in pairs)

    def operator(self, transpose: bool = False) -> Operator:
        if transpose and self.null is not None:
            return cast(Generalized, self.operator()).dual
        if transpose and False in self.operators and self.operators[False].symmetric:
            return self.operators[False]
        if transpose not in self.operators:
            mass = None if self.mass is None else self.matrix(self.mass)
            plain = Operator(self.matrix(self.values, transpose))
            self.is_exact = bool(self.precision) and plain.hermitian
            plain = plain.nearly_hermitian(self.precision) if self.precision else plain
            self.operators[transpose] = reduced(plain, Options(self.rtol, mass=mass, nullspace=self.null))
        return self.operators[transpose]

    def drop_factors(self) -> None:
        """Those that another thread is using stay."""
        if self.lock.acquire(blocking=False):
            for each in self.operators.values():
                each.factors.clear()
            self.lock.release()

    @property
    def factor_bytes(self) -> float:
        return sum(kept[0].nbytes for each in self.operators.values() for kept in list(each.factors.values()))


@contextmanager
def entries_of(static: StaticArguments, given: Mapping[str, np.ndarray], n: int) -> Iterator[Entries]:
    """Yield the entries of the last pass if they are the same. No two threads use them at once."""
    places, shares = places_of(given["rows"], given["cols"], n), static.shares_a_factor
    precision = float(np.finfo(static.dtype).eps) if static.definite else EPS * shares
    with _lock:
        own, others = list(static.kept), [each for weak in _shared if (each := weak())] if shares else []
        found = next((each for each in own + others if each.serves(places, given, precision)), None)
        static.kept[:] = [found := found or Entries(places, given, static.options.rtol, precision)]
        if shares:  # values that this call has left behind, as in a fit, do not come back
            kept = [found, *(each for each in others if each is not found and each not in own)][:MAX_SHARED]
            _shared[:], _latest[:] = map(ref, kept), []
            for each in {*own, *others} - {*kept}:
                each.drop_factors()
    with found.lock:
        yield found
        if shares and found.factor_bytes <= KEPT_BYTES:
            _latest[:] = [found]
