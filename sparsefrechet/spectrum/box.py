"""Boxes round the numerical range, from products alone, and no tighter than repays the work.

The sides are bounds on the eigenvalues of the Hermitian part and of the skew part of A: Gershgorin's first, then
those of Collatz and Wielandt for the magnitudes of the entries, and then those of Lanczos.
"""

from collections.abc import Callable, Iterator
from functools import cached_property, partial

import numpy as np
import scipy.sparse as sp

from ..errors import SolverError
from ..problem.enclosure import Box
from ..problem.matrix import Matrix
from ..solvers import Workspace, costs
from ..support.arrays import EPS
from ..support.jit import kernel
from . import hermitian, lanczos
from .lanczos import Range

# The seconds that the work on a box would take.
Price = Callable[[Box], float]

POWER_STEPS, MAX_ROUNDS = 3, 12
# A better box is sought only if the price is this many times the cost of the first try.
WORTHWHILE = 8.0
# Lanczos needs about this many products to vouch for anything.
FIRST_PRODUCTS = 30
MAX_PRODUCTS = 2000
# Up to here arrays are as quick as the kernel, and a small problem need not wait for Numba to start.
FEW_ROWS = 100
FLAT = Range(0.0, 0.0, 0.0, 0.0)


@kernel
def _merge(own: tuple, other: tuple, indptr: np.ndarray, indices: np.ndarray, parts: np.ndarray) -> None:
    """Fill in the magnitudes of (A + A^H) / 2 and of (A - A^H) / 2 off the diagonal, from the rows of A and A^T."""
    count = 0
    for row in range(len(indptr) - 1):
        i, j = own[0][row], other[0][row]
        while i < own[0][row + 1] or j < other[0][row + 1]:
            first = own[1][i] if i < own[0][row + 1] else len(indptr)
            second = other[1][j] if j < other[0][row + 1] else len(indptr)
            entry = own[2][i] / 2 if first <= second else 0
            mirrored = np.conj(other[2][j]) / 2 if second <= first else 0
            i, j = i + (first <= second), j + (second <= first)
            if min(first, second) != row:
                indices[count] = min(first, second)
                parts[0, count], parts[1, count] = abs(entry + mirrored), abs(entry - mirrored)
                count += 1
        indptr[row + 1] = count


def _magnitudes(matrix: Matrix) -> list[sp.csr_array | np.ndarray]:
    if matrix.full or matrix.n <= FEW_ROWS:
        entries = matrix.toarray() / 2
        np.fill_diagonal(entries, 0)
        return [np.abs(entries + sign * entries.conj().T) for sign in (1, -1)[: 2 - matrix.hermitian]]
    most = matrix.nnz * (1 if matrix.symmetric_pattern else 2)
    index = np.int32 if most < 2**31 else np.int64
    indptr, indices, parts = np.zeros(matrix.n + 1, index), np.empty(most, index), np.empty((2, most))
    _merge(*((csr.indptr, csr.indices, csr.data) for csr in (matrix.csr, matrix.transposed)), indptr, indices, parts)
    used, shape = indptr[-1], (matrix.n, matrix.n)
    return [sp.csr_array((part[:used], indices[:used], indptr), shape) for part in parts[: 2 - matrix.hermitian]]


def _box(real: Range, imaginary: Range = FLAT) -> Box:
    return Box(complex(real.lo, imaginary.lo), complex(real.hi, imaginary.hi), (real.inner_lo, real.inner_hi))


def _part(matrix: Matrix, turn: complex, vector: np.ndarray) -> np.ndarray:
    """Apply the Hermitian part of turn * A."""
    if matrix.hermitian:
        return matrix.apply(vector)
    return (turn * matrix.apply(vector) + (turn * matrix.apply(vector.conj(), transpose=True)).conj()) / 2


class Boxes:
    """The best box so far; the workspace keeps it."""

    def __init__(self, workspace: Workspace) -> None:
        self.workspace, self.matrix = workspace, workspace.matrix
        self.parts = 2 - self.matrix.hermitian
        self.product = (0.3 if self.matrix.full else 1) * costs.SPARSE * (
            self.matrix.nnz + 5 * self.matrix.n
        ) + costs.CALL
        if workspace.box is None:
            workspace.box = self._gershgorin()
        self.box: Box = workspace.box

    @cached_property
    def _off_diagonal(self) -> list[sp.csr_array | np.ndarray]:
        return _magnitudes(self.matrix)

    def _gershgorin(self) -> Box:
        matrix = self.matrix
        if not matrix.has_entries:
            return _box(lanczos.UNKNOWN, FLAT if matrix.hermitian else lanczos.UNKNOWN)
        if matrix.hermitian and not matrix.full:
            return _box(hermitian.gershgorin(self.workspace))
        ranges = []
        for centres, part in zip((matrix.diagonal.real, matrix.diagonal.imag), self._off_diagonal, strict=False):
            radii = part @ np.ones(matrix.n) * (1 + 8 * EPS)
            ends = ((centres - radii).min(), centres.min(), centres.max(), (centres + radii).max())
            ranges.append(Range(*map(float, ends)))
        return _box(*ranges)

    def _narrow(self, *ranges: Range) -> None:
        self.workspace.box = self.box = self._narrowed(*ranges)

    def _narrowed(self, *ranges: Range) -> Box:
        box = self.box
        known = Range(box.low.real, *box.inner, box.high.real), Range(box.low.imag, 0.0, 0.0, box.high.imag)
        return _box(*(old & new for old, new in zip(known, ranges, strict=False)))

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
        matrix, cost = self.matrix, 2 * self.parts * POWER_STEPS * 1.5 * self.product
        if not matrix.has_entries or (seconds := price(self.box)) < WORTHWHILE * cost:
            return
        sides = []
        for centres, part in zip((matrix.diagonal.real, matrix.diagonal.imag), self._off_diagonal, strict=False):
            sides.append([self._perron(sign * centres, part) for sign in (1, -1)[: 1 + bool(np.ptp(centres))]])
        for _ in range(MAX_ROUNDS):
            ranges = []
            for centres, ends in zip((matrix.diagonal.real, matrix.diagonal.imag), sides, strict=False):
                (reached, hi), *lower = (next(end) for end in ends)
                lo = -lower[0][1] if lower else 2 * centres[0] - hi
                # The magnitudes reach as far as A does only if they are its entries.
                own = matrix.hermitian and matrix.real and not matrix.full and matrix.csr.data.min(initial=0) >= 0
                ranges.append(Range(float(lo), np.inf, reached if own else -np.inf, hi))
            self._narrow(*ranges)
            before, seconds = seconds, price(self.box)
            if not before - seconds >= max(cost, seconds / 100):  # an infinite price stays one
                return

    def _by_lanczos(self, price: Price) -> None:
        """Tighten the box until the rest of the way to the Ritz values would save less than has been spent."""
        matrix, start = self.matrix, self.matrix.work.products
        most = min(MAX_PRODUCTS, 10 * matrix.n)
        runs = [lanczos.ranges(partial(_part, matrix, turn), matrix.n, most) for turn in (1.0, -1j)[: self.parts]]
        seen = [lanczos.UNKNOWN] * self.parts
        while any(fresh := [next(run, None) for run in runs]):
            seen = [new or old for new, old in zip(fresh, seen, strict=True)]
            blur = lanczos.BLUR * matrix.precision * max(matrix.norm, *(abs(each.inner_hi) for each in seen))
            self._narrow(*(Range(each.lo - blur, each.inner_lo, each.inner_hi, each.hi + blur) for each in seen))
            inner = _box(*(Range(each.inner_lo, each.inner_lo, each.inner_hi, each.inner_hi) for each in seen))
            spent = (matrix.work.products - start) * 1.5 * self.product
            if np.isfinite(self.box.half) and not price(self.box) - price(inner) > max(spent, price(inner) / 20):
                return

    def _guess(self) -> Box:
        """Return the box that entries of random signs would have, from the 2-norms of the rows."""
        matrix, ranges, scale = self.matrix, [], self.matrix.norm or 1.0
        for centres, part in zip((matrix.diagonal.real, matrix.diagonal.imag), self._off_diagonal, strict=False):
            radii = 2 * scale * np.sqrt(((part / scale) ** 2).sum(axis=1))
            ranges.append(Range(float((centres - radii).min()), np.inf, -np.inf, float((centres + radii).max())))
        return self._narrowed(*ranges)

    def tighten(self, price: Price) -> Iterator[float]:
        """Before a longer search, yield the least that it and the work on its box would take."""
        self._by_magnitudes(price)
        first = FIRST_PRODUCTS * 1.5 * self.product * self.parts**2
        if not np.isfinite(self.box.half):
            self._by_lanczos(price)
        elif self.matrix.has_entries and (seconds := price(self.box)) > 2 * first:
            hoped = price(self._guess()) + first
            if hoped < seconds - first / 2:
                yield hoped
                self._by_lanczos(price)
        if not np.isfinite(self.box.half):
            raise SolverError("no bound on the numerical range of A was found")
