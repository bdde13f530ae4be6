"""Sums of c_p F_p(X) x, by the compiled kernel where A has entries, and by its products otherwise."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property
from math import prod

import numpy as np

from ...problem.block import BlockOperator
from ...problem.matrix import Matrix
from ...support.arrays import norm as frobenius
from ...support.arrays import span
from ...support.progress import Progress
from ...support.threads import parallel_map
from . import kernel
from .ellipse import Ellipse
from .passes import STENCIL_LANES, Passes, Table, padded_width
from .stencils import BLOCK, SAMPLED_ENTRIES, is_regular

# Smaller entries are dropped: they would turn subnormal, and slow.
FLUSH = 1e-290
# Seconds of one core for an entry: of a plain pass, of stencils for each lane, of a full A, and of an operator.
ENTRY_SECONDS, STENCIL_SECONDS, BLAS_SECONDS, OPERATOR_SECONDS = 8e-10, 1e-10, 2e-10, 1e-9
# Seconds for a lane of a row, for a coefficient, and for a state's product where Python drives it.
LANE_SECONDS, COEFFICIENT_SECONDS, PYTHON_SECONDS = 8e-10, 2e-7, 4e-5
# Seconds for a multiplication in the product of coefficients and recorded terms.
RECORD_SECONDS = 5e-11
# A thread repays its start over this much work, and its waiting if its share of a term takes this long.
THREAD_SECONDS, SHARE_SECONDS = 1.5e-3, 8e-6
CHUNKS_PER_THREAD = 4
# Prices assume this many threads whatever there are, so that results do not depend on them.
THREADS = 2
# From this many rows on, a full matrix is multiplied faster by BLAS.
BLAS_ROWS = 200
# The kernel returns this often, to report progress and to let Ctrl-C through.
SLICE_SECONDS = 0.1
# Where a term takes more than the cache holds, up to so many go through a band of rows of this size together.
CACHE_BYTES, MAX_DEPTH, WAVE_BYTES = 2**24, 12, 2**22
# For many times, terms wait in a record of this size, so that each sum is read once for several of them.
RECORD_BYTES, RECORD_TERMS = 2**22, (8, 32)


def is_compiled(matrix: Matrix) -> bool:
    return matrix.has_entries and not (matrix.full and matrix.n >= BLAS_ROWS)


class Speed:
    """Predicts what the terms of a series cost."""

    def __init__(self, operator: BlockOperator, columns: int) -> None:
        self.operator, self.columns, self.compiled = operator, columns, is_compiled(operator.matrix)
        matrix = operator.matrix
        self.regular = self.compiled and matrix.nnz >= SAMPLED_ENTRIES and is_regular(matrix.csr)

    def term(self, is_complex: bool) -> float:
        """Return the seconds of one term on one core."""
        matrix, lanes = self.operator.matrix, len(self.operator.states) * self.columns * (2 if is_complex else 1)
        entries = matrix.nnz + sum(
            each.stored_count * max(lanes / 2, 4) / max(lanes, 4) for each in self.operator.directions
        )
        if not self.compiled:
            product = (BLAS_SECONDS if matrix.full else OPERATOR_SECONDS) * entries + 4 * LANE_SECONDS * matrix.n
            return lanes * product + PYTHON_SECONDS * len(self.operator.states)
        each = (
            STENCIL_SECONDS * (1 + lanes)
            if self.regular and lanes <= STENCIL_LANES
            else ENTRY_SECONDS * (1 + lanes / 8)
        )
        return entries * each + matrix.n * lanes * LANE_SECONDS

    def seconds(self, is_complex: bool, share: float, degree: float) -> float:
        """Return the seconds of a series on this share of the rows."""
        term = share * self.term(is_complex)
        return degree * (term / (threads_for(term, degree, THREADS) if self.compiled else 1) + COEFFICIENT_SECONDS)


def threads_for(term: float, terms: float, workers: int) -> int:
    return int(max(1, min(workers, term / SHARE_SECONDS, term * terms / THREAD_SECONDS)))


def state_norms(x: np.ndarray, norm: float) -> np.ndarray:
    """Return the norm of each state, with its columns joined as in the Frobenius norm."""
    if norm == 2:
        return np.array([frobenius(x[:, state]) for state in range(x.shape[1])])
    lanes = np.ascontiguousarray(np.abs(x.reshape(len(x), -1)).T)
    scale = lanes.sum(axis=1) if norm == 1 else lanes.max(axis=1)
    return np.hypot.reduce(scale.reshape(x.shape[1:]), axis=1)


def _aligned_zeros(shape: tuple[int, ...]) -> np.ndarray:
    """Return an array that starts on a cache line, so that no store of a register straddles two."""
    room = np.zeros(prod(shape) + BLOCK)
    start = -room.ctypes.data // 8 % BLOCK
    return room[start : start + len(room) - BLOCK].reshape(shape)


def _in_threads(threads: int, given: tuple) -> None:
    parallel_map(lambda thread: kernel.advance(thread, threads, *given), range(threads), threads)


def _real_rows(coefficients: np.ndarray) -> np.ndarray:
    """Put the imaginary part of each row after its real part, so that real terms stay real."""
    if coefficients.dtype.kind != "c":
        return np.ascontiguousarray(coefficients)
    return np.stack([coefficients.real, coefficients.imag], axis=1).reshape(-1, coefficients.shape[1])


def _joined(sums: np.ndarray, coefficients: np.ndarray, x: np.ndarray, states: int) -> np.ndarray:
    """Turn sums of lanes for the real rows back into vectors like x."""
    lanes = states * x.shape[2] * x.itemsize // 8
    values = np.ascontiguousarray(sums[:, :, :lanes]).view(x.dtype).reshape(len(sums), len(x), states, x.shape[2])
    if coefficients.dtype.kind != "c":
        return values
    joined = values[1::2] * 1j
    joined += values[::2]
    return joined


@dataclass(frozen=True)
class Sums:
    # One vector for each row of coefficients: with all states, and with the wanted ones only.
    whole: np.ndarray
    wanted: np.ndarray
    # The norms of the states of every SAMPLED-th term.
    sizes: np.ndarray


@dataclass(frozen=True, eq=False)
class Recurrence:
    """The wanted states are those from `first_wanted` on."""

    operator: BlockOperator
    first_wanted: int
    workers: int
    progress: Progress
    # The terms of all calls together, which say how much preparing pays.
    planned: int
    speed: Speed

    @cached_property
    def _passes(self) -> Passes:
        return Passes(self.operator)

    @cached_property
    def _table(self) -> Callable[[int, float, float, int], Table]:
        return cache(self._passes.table)

    @cached_property
    def _record(self) -> Callable[[int, int], np.ndarray]:
        """Fresh memory is slow, so all steps share it."""
        return cache(lambda *shape: np.zeros(shape))

    @cached_property
    def _bandwidth(self) -> int:
        return self._passes.bandwidth()

    def _spans(self, x: np.ndarray, terms: int) -> np.ndarray:
        """Return the rows that each term can have reached."""
        n = len(x)
        if not is_compiled(self.operator.matrix) or (x[0].any() and x[-1].any()):
            return np.tile([0, n], (terms, 1))
        filled = span(x.reshape(-1) != 0, 0)
        first, last = filled.start // x[0].size, (filled.stop - 1) // x[0].size + 1
        return np.clip(np.arange(terms)[:, None] * [-self._bandwidth, self._bandwidth] + [first, last], 0, n)

    def _wave(self, width: int, chunks: int) -> tuple[int, int]:
        """Return how many terms go through the cache together, and how many rows apart."""
        n, nbytes = self._passes.n, sum(8 * part.csr.nnz for part in self._passes.parts) + 24 * width * self._passes.n
        if nbytes < CACHE_BYTES or self.planned < 2 * MAX_DEPTH:
            return 1, 0
        lag = (self._bandwidth // BLOCK + 1) * BLOCK
        depth = int(min(WAVE_BYTES * n / (nbytes * lag) - 1, n / (2 * chunks * lag), MAX_DEPTH))
        return (depth, lag) if depth > 1 else (1, 0)

    def sums(self, ellipse: Ellipse, x: np.ndarray, whole: np.ndarray, wanted: np.ndarray, least: float) -> Sums:
        """Sum the series with the rows of coefficients `whole` and `wanted`; entries below `least` are dropped."""
        operator, terms = self.operator, whole.shape[1]
        x = x.astype(complex) if complex(ellipse.centre).imag else x
        n, states, columns = x.shape
        per_state = columns * x.itemsize // 8
        width, first_lane = padded_width(states * per_state), self.first_wanted * per_state
        kept = states * per_state - first_lane if len(wanted) else 0
        each = self.speed.term(x.dtype.kind == "c") * min(n / self.speed.operator.matrix.n, 1)
        compiled = is_compiled(operator.matrix)
        threads = threads_for(each, terms, self.workers) if compiled else 1

        rank = self._passes.rank if compiled else 0
        vectors = _aligned_zeros((2, (n + rank) // BLOCK * BLOCK + 3 * kernel.SPARE_ROWS, width))
        own_rows = vectors[:, kernel.SPARE_ROWS : kernel.SPARE_ROWS + n]
        lanes = own_rows[0]
        lanes[:, : states * per_state] = np.ascontiguousarray(x).reshape(n, -1).view(float)
        rows, recorded_rows = _real_rows(whole), _real_rows(wanted)
        sums, recorded = rows[:, 0, None, None] * lanes, np.zeros((len(recorded_rows), n * kept))
        record = self._record(int(np.clip(RECORD_BYTES // (8 * n * kept), *RECORD_TERMS)) if kept else 0, n * kept)
        sizes = np.zeros(((terms - 1) // kernel.SAMPLED + 1, CHUNKS_PER_THREAD * threads if threads > 1 else 1, width))
        spans, centre = self._spans(x, terms), complex(ellipse.centre) / ellipse.radius
        scalars = (centre.real, float(ellipse.d), least, float(ellipse.norm))
        if compiled:
            table = self._table(per_state, 1 / ellipse.radius, centre.imag, self.planned)
            wave = self._wave(width, sizes.shape[1])

        if kept:  # an earlier step may have left terms on rows that this one has not reached
            record[:, : spans[0, 0] * kept] = record[:, spans[0, 1] * kept :] = 0
            record[0] = lanes[:, first_lane : first_lane + kept].ravel()
        outputs = (rows, sums, first_lane, recorded_rows, record, recorded, sizes)
        size = int(SLICE_SECONDS / (each + recorded.size * RECORD_SECONDS)) + 1

        for start in range(0, terms, size):
            first, stop = max(start, 1), min(start + size, terms)
            if compiled:
                counters = np.zeros((sizes.shape[1] + 1) * kernel.LINE // 8, np.int64)
                operator_part = (table.passes, table.weights, table.inner, rank)
                given = (counters, *operator_part, vectors, n, spans[first:stop], first, *wave, scalars, *outputs)
                _in_threads(threads, given)
                operator.matrix.work.count(products=(stop - first) * states * columns)
            else:
                self._by_products(ellipse, x, own_rows, range(first, stop), *outputs)
            self.progress.advance(stop - start)

        if ellipse.norm == 2:
            found = np.sqrt(sizes.sum(axis=1))
        else:
            found = sizes.sum(axis=1) if ellipse.norm == 1 else sizes.max(axis=1)
        found = np.hypot.reduce(found[:, : states * per_state].reshape(-1, states, per_state), axis=2)
        return Sums(
            _joined(sums, whole, x, states),
            _joined(recorded.reshape(-1, n, kept), wanted, x, states - self.first_wanted) if kept else recorded,
            found,
        )

    def _by_products(
        self,
        ellipse: Ellipse,
        like: np.ndarray,
        vectors: np.ndarray,
        degrees: range,
        coefficients: np.ndarray,
        sums: np.ndarray,
        first_lane: int,
        recorded_coefficients: np.ndarray,
        record: np.ndarray,
        recorded_sums: np.ndarray,
        sizes: np.ndarray,
    ) -> None:
        """Do what the kernel does, for an operator."""
        used = like[0].nbytes // 8
        for term in degrees:
            new = vectors[term % 2, :, :used]
            x = np.ascontiguousarray(vectors[(term + 1) % 2, :, :used]).view(like.dtype).reshape(like.shape)
            image = np.ascontiguousarray(self.operator.apply(x))
            image -= (ellipse.centre if like.dtype.kind == "c" else ellipse.centre.real) * x
            new *= -ellipse.d * (2 if term == 2 else 1)
            new += image.reshape(len(x), -1).view(float) / ellipse.radius
            for total, coefficient in zip(sums, coefficients[:, term], strict=True):
                total[:, :used] += coefficient * new
            if record.size:
                waiting = term % len(record) + 1
                record[waiting - 1] = new[:, first_lane:].ravel()
                if waiting == len(record) or term + 1 == coefficients.shape[1]:
                    recorded_sums += recorded_coefficients[:, term + 1 - waiting : term + 1] @ record[:waiting]
            if term % kernel.SAMPLED == 0:
                found = np.linalg.norm(new, ellipse.norm, axis=0)
                sizes[term // kernel.SAMPLED, 0, :used] = found**2 if ellipse.norm == 2 else found
