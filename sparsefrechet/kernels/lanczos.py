"""The Lanczos recurrence for a Hermitian A, on the passes and in the threads of `kernel.advance`.

Each column has a recurrence of its own, and all share each reading of A. A step has two stages, since each needs a sum
over all rows. The vectors u = beta v are left unscaled, so that the passes keep their weights.
"""

from contextlib import suppress
from typing import Any

import numpy as np

from ..operators.block import BlockOperator
from ..support import lanes
from ..support.arrays import EPS
from ..support.jit import REORDERED, inner_kernel
from .kernel import SPARE_ROWS, Tile
from .launch import chunks_for, launch, spare_vectors, tile_rows
from .passes import Passes, padded_width
from .tasks import DOUBLES, INT, TaskKernel

# The sums of a chunk have a cache line to themselves. They are terms by chunks by (u u, u A u) by LANES.
LANES = 4
WIDTHS = (1, 2, 4)
# A beta below this share of the norm of A is rounding.
BREAKDOWN = EPS / 8
# Fresh memory can take as long as a short run, so one basis of up to this size waits for the next call.
SPARE_BYTES = 2**27

_spare: list[np.ndarray] = []


@inner_kernel
def _total(sums: Any, chunks: int, term: int, kind: int, lane: int, parts: int) -> float:
    """Add up the chunks, and the `parts` of a complex number."""
    total = 0.0
    for chunk in range(chunks):
        for part in range(lane // parts * parts, lane // parts * parts + parts):
            total += sums[((term * chunks + chunk) * 2 + kind) * LANES + part]
    return total


@TaskKernel(DOUBLES, INT, INT, INT, INT, DOUBLES, INT, INT, sizes=WIDTHS, fastmath=REORDERED).define
def orthogonalize(task: Any, tile: Tile) -> None:
    """Turn the last image into the next u, add up its squares, and record the first `kept` lanes."""
    sums, chunks, parts, origin, stride, record, kept, n, width = task[0]
    u, before, step = lanes.doubles_at(tile.old), lanes.doubles_at(origin + tile.term % 2 * stride), tile.term - 1
    for lane in range(width):
        own, other, total = 1.0, 0.0, 0.0
        if step:
            square = _total(sums, chunks, step - 1, 0, lane, parts)
            own = 1 / np.sqrt(square) if square > 0 else 0.0
            other = -_total(sums, chunks, step - 1, 1, lane, parts) * own * own * own
        for i in range(tile.first * width + lane, tile.last * width, width):
            u[i] = value = own * u[i] + other * before[i]
            total += value * value
        sums[(step * chunks + tile.chunk) * 2 * LANES + lane] = total
        for row in range(tile.first, tile.last * (lane < kept)):
            record[(step * n + row) * kept + lane] = u[row * width + lane]


@TaskKernel(DOUBLES, INT, INT, DOUBLES, sizes=WIDTHS).define
def start_image(task: Any, tile: Tile) -> None:
    """The image of u starts as -beta^2 v of the step before, in the place of that."""
    (sums, chunks, parts, scratch, width), new, step = task[0], lanes.doubles_at(tile.new), tile.term - 1
    factors, zero = lanes.moved(scratch, 2 * LANES * tile.chunk), lanes.zeros(width)
    for lane in range(width * (factors[LANES] != tile.term)):  # once for all tiles of the chunk
        earlier = _total(sums, chunks, step - 1, 0, lane, parts) if step else 0.0
        factors[lane] = -_total(sums, chunks, step, 0, lane, parts) / np.sqrt(earlier) if earlier > 0 else 0.0
    factors[LANES], factor = tile.term, lanes.load(factors, 0, zero)
    for i in range(tile.first * width, tile.last * width, width):
        lanes.store(new, i, lanes.multiply_add(factor, lanes.load(new, i, zero), zero))


@TaskKernel(DOUBLES, INT, sizes=WIDTHS, fastmath=REORDERED).define
def project(task: Any, tile: Tile) -> None:
    (sums, chunks, width), u, new = task[0], lanes.doubles_at(tile.old), lanes.doubles_at(tile.new)
    for lane in range(width):
        total = 0.0
        for i in range(tile.first * width + lane, tile.last * width, width):
            total += u[i] * new[i]
        sums[(((tile.term - 1) * chunks + tile.chunk) * 2 + 1) * LANES + lane] += total


def _room(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    with suppress(IndexError):
        if (spare := _spare.pop()).shape == shape and spare.dtype == dtype:
            return spare
    return np.empty(shape, dtype)


class Lanczos:
    """Up to `most` steps from the columns of `start`. The vectors of the first `kept` columns are kept.

    `unit` is a power of two near a bound on the norm of A.
    """

    def __init__(
        self, augmented: BlockOperator, start: np.ndarray, kept: int, steps: tuple[int, int], threads: int, unit: float
    ) -> None:
        (expected, self.most), (n, self.columns), self.parts = steps, start.shape, start.itemsize // 8
        self.operator, self.terms, passes = augmented.operator, 0, Passes(augmented)
        width, chunks = padded_width(self.columns * self.parts), chunks_for(threads)
        self.unit, self._vectors = unit, spare_vectors(n, width)
        own = self._vectors[:, SPARE_ROWS : SPARE_ROWS + n]
        own[0, :, : self.columns * self.parts].view(start.dtype)[...] = start
        self._sums = np.zeros((self.most + 1, chunks, 2, LANES))
        self._record = _room((min(2 * expected, self.most) + 1, n, kept), start.dtype)
        self._shared, self._place = (self._sums, chunks, self.parts), (own.ctypes.data, own.strides[0], n, width, n)
        self._team = threads, passes.cuts(chunks)
        products = passes.tasks(self.columns * self.parts, 1 / self.unit, 0.0, expected)[1]
        self._second = [
            start_image(*self._shared, np.zeros((chunks, 2 * LANES)), width),
            *products,
            project(*self._shared[:2], width),
        ]

    def advance(self, steps: int) -> None:
        """Go on until so many steps are complete, which takes one more product."""
        n, width = self._place[2:4]
        if steps >= len(earlier := self._record):
            self._record = np.empty((self.most + 1, *earlier.shape[1:]), earlier.dtype)  # untouched rows are free
            self._record[: self.terms] = earlier[: self.terms]
        first = orthogonalize(*self._shared, *self._place[:2], self._record, self._record[0, 0].nbytes // 8, n, width)
        spans, wave = np.tile([0, n], (steps + 1 - self.terms, 1)), (1, 0, tile_rows(width))
        launch(([first], self._second), self._place, wave, self.terms + 1, spans, self._team)
        self.operator.work.count(products=len(spans) * self.columns)
        self.terms = steps + 1

    def release(self) -> None:
        """Leave the memory of the vectors to the next run."""
        if self._record.nbytes <= SPARE_BYTES:
            _spare[:] = [self._record]
        del self._record

    def _totals(self, column: int) -> np.ndarray:
        return self._sums[: self.terms, :, :, column * self.parts : (column + 1) * self.parts].sum(axis=(1, 3)).T

    def tridiagonal(self, column: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the alphas, and the betas after each. They end where the space is invariant."""
        squares, products = self._totals(column)
        count = min(int(np.argmin(np.append(squares[1:] > BREAKDOWN**2, False))) + 1, self.terms - 1)
        return self.unit * products[:count] / squares[:count], self.unit * np.sqrt(squares[1 : count + 1])

    def combined(self, column: int, rows: np.ndarray) -> np.ndarray:
        """Return combinations of the unit vectors of a column, one for each row of weights."""
        weights = rows / np.sqrt(self._totals(column)[0, : rows.shape[1]])
        record = self._record[: rows.shape[1]].reshape(rows.shape[1], -1).view(float)
        return (weights @ record).view(self._record.dtype).reshape(len(rows), *self._record.shape[1:])[:, :, column]
