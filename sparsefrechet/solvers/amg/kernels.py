"""Compiled steps on blocks: C-ordered arrays whose rows are a few doubles wide, and so fit a register or two."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from ...support import lanes
from ...support.jit import inner_kernel, kernel, plain_kernel, unsigned
from ...support.threads import parallel_map

# The doubles in a row of a block; each width is compiled on its own.
WIDTHS = (2, 4, 8)
# Rows are split into at most this many parts, whatever the threads, and each part has at least this many rows.
MAX_PARTS, PART_ROWS = 4, 50_000
# Rows are padded with zeros to a multiple of this length: the processor mispredicts the ends of ragged ones.
ROUND = 4
# A pass over a smaller block does not repay starting a thread.
THREADED_BYTES = 2**22

Span = tuple[int, int]
# Spans of rows that can be worked on side by side, in stages that follow each other.
Stages = tuple[list[Span], ...]

_NONE = np.zeros(0)
# Times i, each pair of lanes is swapped and multiplied by these.
_SIGNS = np.tile([-1.0, 1.0], WIDTHS[-1] // 2)


def spans(n: int) -> list[Span]:
    parts = min(1 << max((n // PART_ROWS).bit_length() - 1, 0), MAX_PARTS)
    return list(pairwise(n * part // parts for part in range(parts + 1)))


def sweep_stages(n: int, bandwidth: int) -> Stages:
    """Keep the parts apart by seams as wide as the band, which Gauss-Seidel takes last."""
    parts = spans(n)
    if len(parts) == 1 or 2 * bandwidth > parts[0][1]:
        return ([(0, n)],)
    seams = [(first, first + bandwidth) for first, _ in parts[1:]]
    return [parts[0], *((first + bandwidth, end) for first, end in parts[1:])], seams


class Values(NamedTuple):
    """Numbers as their real and imaginary parts. Real ones have an empty `imag`."""

    real: np.ndarray = _NONE
    imag: np.ndarray = _NONE

    @staticmethod
    def of(values: np.ndarray) -> "Values":
        return Values(np.ascontiguousarray(values.real), values.imag.copy() if values.imag.any() else _NONE)


class Rows(NamedTuple):
    """A matrix in CSR form; with no arguments, one that is absent."""

    indptr: np.ndarray = np.zeros(0, np.uint32)
    indices: np.ndarray = np.zeros(0, np.uint32)
    real: np.ndarray = _NONE
    imag: np.ndarray = _NONE

    @staticmethod
    def of(matrix: sp.sparray) -> "Rows":
        csr = matrix.tocsr()
        lengths = np.diff(csr.indptr)
        padding = -lengths % ROUND
        copies = np.ones(csr.nnz, np.int32)
        copies[csr.indptr[1:][lengths > 0] - 1] += padding[lengths > 0]
        indptr = np.append(0, np.cumsum(lengths + padding)).astype(np.int32)
        data = np.zeros(indptr[-1], csr.dtype)
        data[np.cumsum(copies, dtype=np.int32) - copies] = csr.data
        indices = csr.indices.astype(np.int32, copy=False).repeat(copies)
        return Rows(unsigned(indptr), unsigned(indices), *Values.of(data))

    def transposed(self, columns: int) -> "Rows":
        data = self.real + 1j * self.imag if len(self.imag) else self.real
        arrays = data, self.indices.view(np.int32), self.indptr.view(np.int32)
        transposed = sp.csr_array(arrays, (len(self.indptr) - 1, columns)).T.tocsr()
        transposed.eliminate_zeros()
        return Rows.of(transposed)


@inner_kernel
def _add_row(indptr: Any, indices: Any, data: Any, row: int, x: Any, total: Any, width: tuple) -> Any:
    """Two sums take turns, as each addition has to wait for the one before."""
    entry, end, zero, step = np.int64(indptr[row]), np.int64(indptr[row + 1]), lanes.zeros(width), len(width)
    other = zero
    while entry < end:
        for at in (entry, entry + 2):
            other = lanes.multiply_add(data[at], lanes.load(x, np.int64(indices[at]) * step, zero), other)
            total = lanes.multiply_add(data[at + 1], lanes.load(x, np.int64(indices[at + 1]) * step, zero), total)
        entry += ROUND
    return lanes.multiply_add(1.0, other, total)


@plain_kernel
def _gather(matrices: tuple, vectors: tuple, factors: tuple, rows: tuple, width: tuple, parts: tuple) -> None:
    """`parts` has two items if anything is complex, so that the work on imaginary parts otherwise compiles away."""
    (x, base, out), zero, step = lanes.pointers(vectors), lanes.zeros(width), len(width)
    (first, second), (before, before_imag, after, after_imag, _) = matrices, factors
    signs, is_complex = lanes.load(lanes.pointers(factors)[4], 0, zero), len(parts) == 2
    one, one_complex, has_base = lanes.pointers(first), len(first[3]) > 0, len(vectors[1]) > 0
    two, two_complex, has_second = lanes.pointers(second), len(second[3]) > 0, len(second[0]) > 0
    for row in range(rows[0], rows[1], rows[2]):
        place, total, imaginary = np.uint64(row), lanes.load(base, row * step, zero) if has_base else zero, zero
        if is_complex and len(before_imag):
            imaginary = lanes.multiply_add(before_imag[place], total, zero)
        if len(before):
            total = lanes.multiply_add(before[place], total, zero)
        if has_second:
            total = _add_row(two[0], two[1], two[2], row, x, total, width)
        total = _add_row(one[0], one[1], one[2], row, x, total, width)
        if is_complex:
            if two_complex:
                imaginary = _add_row(two[0], two[1], two[3], row, x, imaginary, width)
            if one_complex:
                imaginary = _add_row(one[0], one[1], one[3], row, x, imaginary, width)
            total = lanes.multiply_add(signs, lanes.swapped(imaginary), total)
        if is_complex and len(after_imag):
            imaginary = lanes.swapped(lanes.multiply_add(after_imag[place], total, zero))
            total = lanes.multiply_add(after[place], total, lanes.multiply_add(signs, imaginary, zero))
        elif len(after):
            total = lanes.multiply_add(after[place], total, zero)
        lanes.store(out, row * step, total)


def _flat(block: np.ndarray) -> np.ndarray:
    return block.reshape(-1).view(float)


def _width(block: np.ndarray) -> tuple[int, ...]:
    return (0,) * (block.shape[1] * block.itemsize // 8)


@plain_kernel
def _combine(out: np.ndarray, first: np.ndarray, second: np.ndarray, weights: np.ndarray, width: tuple) -> None:
    (target, x, y, w), zero, step = lanes.pointers((out, first, second, weights)), lanes.zeros(width), len(width)
    real, imag = lanes.load(w, 0, zero), lanes.load(w, step, zero)
    for at in range(0, len(out), step):
        value = lanes.load(y, at, zero)
        total = lanes.multiply_add(real, value, lanes.load(x, at, zero))
        lanes.store(target, at, lanes.multiply_add(imag, lanes.swapped(value), total))


@kernel
def _dots(first: np.ndarray, second: np.ndarray, width: tuple) -> np.ndarray:
    sums, zero = np.empty((2, len(width))), lanes.zeros(width)
    (x, y, out), straight, crossed = lanes.pointers((first, second, sums)), zero, zero
    for at in range(0, len(first), len(width)):
        left, right = lanes.load(x, at, zero), lanes.load(y, at, zero)
        straight = lanes.multiply_add(left, right, straight)
        crossed = lanes.multiply_add(left, lanes.swapped(right), crossed)
    lanes.store(out, 0, straight)
    lanes.store(out, len(width), crossed)
    return sums


@dataclass(frozen=True)
class Team:
    """The operations on blocks, in this many threads."""

    threads: int

    def _by_rows(self, step: Callable[..., Any], blocks: tuple[np.ndarray, ...], *rest: object) -> list:
        def part(span: Span) -> Any:
            return step(*(_flat(block[slice(*span)]) for block in blocks), *rest, _width(blocks[0]))

        return parallel_map(part, spans(len(blocks[0])), self.threads if blocks[0].nbytes >= THREADED_BYTES else 1)

    def gather(
        self,
        out: np.ndarray,
        matrices: tuple[Rows, ...],
        x: np.ndarray,
        base: np.ndarray = _NONE,
        before: Values | None = None,
        after: Values | None = None,
        stages: Stages | None = None,
        backward: bool = False,
    ) -> None:
        """out = after * (before * base + (one or two matrices) x). With `stages` and x as out, it is Gauss-Seidel."""
        first, second = (*matrices, Rows())[:2]
        factors = (*(before or Values()), *(after or Values()), _SIGNS)
        given = (tuple(first), tuple(second)), (_flat(x), _flat(base), _flat(out)), factors

        def part(span: Span) -> None:
            rows = (span[1] - 1, span[0] - 1, -1) if backward else (*span, 1)
            _gather(*given, rows, _width(out), (0,) * (out.itemsize // 8))

        for stage in (stages or (spans(len(out)),))[:: -1 if backward else 1]:
            parallel_map(part, stage, self.threads if stage[0][1] - stage[0][0] >= PART_ROWS / 2 else 1)

    def combine(self, out: np.ndarray, x: np.ndarray, weights: np.ndarray, y: np.ndarray) -> None:
        """out = x + weights * y, with a weight for each column."""
        parts = np.repeat([weights.real, weights.imag], out.itemsize // 8, axis=1)
        parts[1] *= _SIGNS[: parts.shape[1]]
        self._by_rows(_combine, (out, x, y), parts)

    def dots(self, x: np.ndarray, y: np.ndarray, conjugate: bool = True) -> np.ndarray:
        """Return the inner product of each column of x with the same column of y."""
        straight, crossed = np.sum(self._by_rows(_dots, (x, y)), axis=0)
        if x.dtype.kind != "c":
            return straight
        sign = -1 if conjugate else 1
        return straight[::2] - sign * straight[1::2] + 1j * (crossed[::2] + sign * crossed[1::2])
