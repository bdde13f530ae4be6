"""Boxes round the numerical range, from products alone, and no tighter than repays the work.

The sides are bounds on the eigenvalues of the Hermitian part and of the skew part of A (Bendixson): Gershgorin's
first, then those of Collatz and Wielandt for the magnitudes of the entries, and then those of Lanczos.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from ..errors import SolverError
from ..operators.enclosure import Box
from ..operators.operator import Operator
from ..support import rates
from ..support.arrays import EPS
from . import hermitian, lanczos, numerical_range
from .lanczos import Range
from .numerical_range import HermitianPart

# The seconds that the work on a box would take.
Price = Callable[[Box], float]

POWER_STEPS, MAX_ROUNDS = 3, 12
# A better box is sought only if the price is this many times the cost of the first try.
WORTHWHILE = 8.0
# Lanczos needs about this many products to give any bound.
FIRST_PRODUCTS = 30
MAX_PRODUCTS = 2000
# The box of earlier values serves on, widened by their change, while that raises the price by less than this factor.
REUSED = 1.1
NORMALS = (1, 1j)
FLAT = Range(0.0, 0.0, 0.0, 0.0)


def _box(real: Range, imaginary: Range = FLAT) -> Box:
    return Box(complex(real.lo, imaginary.lo), complex(real.hi, imaginary.hi), (real.inner_lo, real.inner_hi))


class Boxes:
    """The best box so far; the operator keeps it."""

    def __init__(self, operator: Operator) -> None:
        # The sides come from the Hermitian part alone, or from the skew part too; and the seconds of one product.
        self.operator, self.parts = operator, 1 if operator.self_adjoint else 2
        self.product = (0.3 if operator.dense else 1) * rates.SPARSE * (operator.nnz + 5 * operator.n) + rates.CALL
        if operator.box is None:
            operator.box = replace(self._gershgorin(), gain=operator.gain)
        self.box: Box = operator.box

    @cached_property
    def _majorants(self) -> list[tuple[np.ndarray, sp.csr_array | np.ndarray]]:
        return list(numerical_range.majorants(self.operator, NORMALS[: self.parts]))

    def _gershgorin(self) -> Box:
        operator = self.operator
        if operator.self_adjoint and not operator.dense:
            return _box(hermitian.gershgorin(self.operator))
        if operator.metric:
            return _box(*(hermitian.gershgorin(numerical_range.hermitian_part(operator, each)) for each in NORMALS))
        if not operator.has_entries:
            return _box(lanczos.UNKNOWN, lanczos.UNKNOWN)
        ends = [(numerical_range.discs(centres, part), centres) for centres, part in self._majorants]
        return _box(*(Range(lo, float(centres.min()), float(centres.max()), hi) for (lo, hi), centres in ends))

    def _narrow(self, *ranges: Range) -> None:
        self.operator.box = self.box = self._narrowed(*ranges)

    def _narrowed(self, *ranges: Range) -> Box:
        box = self.box
        known = Range(box.low.real, *box.inner, box.high.real), Range(box.low.imag, 0.0, 0.0, box.high.imag)
        return replace(_box(*(old & new for old, new in zip(known, ranges, strict=False))), gain=box.gain)

    def weigh(self, vector: np.ndarray) -> None:
        """Tighten the real parts by Gershgorin's discs for the matrix scaled by a positive vector."""
        centres, part = self._majorants[0]
        radii = part @ vector / vector * (1 + 64 * EPS)
        self._narrow(
            Range(float((centres - radii).min()), np.inf, -np.inf, float((centres + radii).max())), lanczos.UNKNOWN
        )

    def _perron(self, centres: np.ndarray, part: sp.csr_array | np.ndarray) -> Iterator[tuple[float, float]]:
        """Yield bounds on the largest eigenvalue of diag(centres) + part: one from below, and one from above."""
        vector, lift = np.ones(len(centres)), centres - centres.min()
        while True:
            for _ in range(POWER_STEPS):
                before, image = vector, part @ vector
                ratios = image / before * (1 + 64 * EPS) + centres
                vector = image + lift * before
                # A damped step, as the vector would swing between the two sides of a bipartite graph.
                vector = np.maximum(vector / (vector.max() or 1.0) + before / 4, 1e-100)
                vector /= vector.max()
            yield float(before**2 @ ratios / (before @ before)), float(ratios.max())

    def _by_magnitudes(self, price: Price) -> None:
        """Tighten the box for as long as a round saves more than it costs."""
        operator, cost = self.operator, 2 * self.parts * POWER_STEPS * 1.5 * self.product
        if not operator.has_entries or (seconds := price(self.box)) < WORTHWHILE * cost:
            return
        # The Rayleigh quotient of the magnitudes is one of A only if they are its entries.
        own = operator.hermitian and operator.real and not operator.dense and operator.csr.data.min(initial=0) >= 0
        sides = []
        for centres, part in self._majorants:
            sides.append([self._perron(sign * centres, part) for sign in (1, -1)[: 1 + bool(np.ptp(centres))]])
        for _ in range(MAX_ROUNDS):
            ranges = []
            for (centres, _), ends in zip(self._majorants, sides, strict=True):
                (reached, hi), *lower = (next(end) for end in ends)
                lo = -lower[0][1] if lower else 2 * centres[0] - hi
                ranges.append(Range(float(lo), np.inf, reached if own else -np.inf, hi))
            self._narrow(*ranges)
            before, seconds = seconds, price(self.box)
            if not before - seconds >= max(cost, seconds / 100):  # an infinite price stays one
                return

    def _by_lanczos(self, price: Price) -> None:
        """Tighten the box until the rest of the way to the Ritz values would save less than has been spent."""
        operator, start = self.operator, self.operator.work.products
        most = min(MAX_PRODUCTS, 10 * operator.n)
        part_of = numerical_range.hermitian_part if operator.metric else HermitianPart
        parts = [operator] if operator.self_adjoint else [part_of(operator, each) for each in NORMALS]
        runs = [lanczos.ranges(part.apply, operator.n, most, operator.metric) for part in parts]
        seen = [lanczos.UNKNOWN] * self.parts
        while any(fresh := [next(run, None) for run in runs]):
            seen = [new or old for new, old in zip(fresh, seen, strict=True)]
            size = max(operator.norm, *(abs(each.inner_hi) for each in seen))
            noise = lanczos.RITZ_ROUNDINGS * operator.precision * size
            self._narrow(*(Range(each.lo - noise, each.inner_lo, each.inner_hi, each.hi + noise) for each in seen))
            inner = _box(*(Range(each.inner_lo, each.inner_lo, each.inner_hi, each.inner_hi) for each in seen))
            spent = (operator.work.products - start) * 1.5 * self.product
            if np.isfinite(self.box.half) and not price(self.box) - price(inner) > max(spent, price(inner) / 20):
                return

    def _guess(self) -> Box:
        """Return the box that entries of random signs would have, from the 2-norms of the rows."""
        ranges, scale = [], self.operator.norm or 1.0
        if not self.operator.has_entries:  # a pencil is most often semidefinite
            lo, hi = self.box.inner
            return self._narrowed(Range(min(2 * lo, 0), lo, hi, max(2 * hi, 0)), lanczos.UNKNOWN)
        for centres, part in self._majorants:
            radii = 2 * scale * np.sqrt(((part / scale) ** 2).sum(axis=1))
            ranges.append(Range(float((centres - radii).min()), np.inf, -np.inf, float((centres + radii).max())))
        return self._narrowed(*ranges)

    def tighten(self, price: Price) -> Iterator[float]:
        """Before a longer search, yield the least that it and the work on its box would take."""
        start, key = self.box, ("box", np.round(np.log2(price(self.box))) if np.isfinite(self.box.half) else None)
        earlier, change = self.operator.recall(key)
        if earlier is not None:
            lo, hi = earlier.low - change * (1 + 1j), earlier.high + change * (1 + 1j)
            inner = earlier.inner[0] + change, earlier.inner[1] - change
            self._narrow(Range(lo.real, *inner, hi.real), Range(lo.imag, 0.0, 0.0, hi.imag))
            if price(self.box) <= REUSED * price(earlier):
                return
        self._by_magnitudes(price)
        first = FIRST_PRODUCTS * 1.5 * self.product * self.parts**2
        if not np.isfinite(self.box.half):
            self._by_lanczos(price)
        elif self.operator.system.has_entries and (seconds := price(self.box)) > 2 * first:
            hoped = price(self._guess()) + first
            if hoped < seconds - first / 2:
                yield hoped
                self._by_lanczos(price)
        if not np.isfinite(self.box.half):
            raise SolverError("no bound on the numerical range of A was found")
        if self.box != start:
            self.operator.remember(key, self.box)
