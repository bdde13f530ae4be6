"""Sums of c_p F_p(X) x, by the compiled kernel where A has entries, and by its products otherwise."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property
from itertools import chain

import numpy as np

from ..operators.block import BlockOperator, states_of
from ..operators.operator import Operator
from ..operators.orderings import natural_band
from ..support import rates
from ..support.arrays import norm as frobenius
from ..support.arrays import span
from ..support.progress import Progress
from ..support.rounding import Noise
from . import kernel
from .cost_model import CostModel, is_compiled, threads_for
from .ellipse import Ellipse
from .launch import chunks_for, launch, spare_vectors, tile_rows
from .passes import STENCIL_TERMS, Passes, padded_width, whole_term
from .slices import WINDOW
from .stencils import BLOCK
from .tasks import Task

# Smaller entries are dropped: they would turn subnormal, and slow.
FLUSH = 1e-290
# The kernel returns this often, to report progress and to let Ctrl-C through.
SLICE_SECONDS = 0.1
# Where a term takes more than the cache holds, up to so many go through a band of rows of this size together.
CACHE_BYTES, MAX_DEPTH, WAVE_BYTES = 2**24, 64, 2**22
# For many times, terms wait in a record of this size, so that each sum is read once for several of them.
RECORD_BYTES, RECORD_TERMS = 2**22, (8, 32)
# With more forcing vectors, one matrix product combines them faster than the kernel.
FEW_FORCINGS = 3
# The bytes in a typical row of both factors of a result.
RESULT_ROW_BYTES = 256


def wide_band_factor(operator: Operator) -> float:
    """Predict how much slower a large result is summed where the band is too wide for terms to share the cache."""
    if not operator.has_entries or RESULT_ROW_BYTES * operator.n <= 8 * CACHE_BYTES:
        return 1.0
    return 1.0 if 3 * RESULT_ROW_BYTES * natural_band(operator.pattern).width <= WAVE_BYTES else rates.WIDE_BAND


def state_norms(x: np.ndarray, norm: float) -> np.ndarray:
    """Return the norm of each state, with its columns joined as in the Frobenius norm."""
    if norm == 2:
        return np.array([frobenius(x[:, state]) for state in range(x.shape[1])])
    lanes = np.ascontiguousarray(np.abs(x.reshape(len(x), -1)).T)
    scale = lanes.sum(axis=1) if norm == 1 else lanes.max(axis=1)
    return np.hypot.reduce(scale.reshape(x.shape[1:]), axis=1)


def _multiples(coefficients: np.ndarray, vectors: np.ndarray, driven: bool = False) -> list[Task]:
    given = np.ascontiguousarray(coefficients), *coefficients.shape, vectors, vectors.strides[0], driven
    return [kernel.add_multiples(*given)] if len(vectors) else []


def real_rows(coefficients: np.ndarray) -> np.ndarray:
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
class _Run:
    """One run from the start x. `vectors` holds the last two terms, and `seconds` is what one costs."""

    ellipse: Ellipse
    x: np.ndarray
    least: float
    vectors: np.ndarray
    spans: np.ndarray
    threads: int
    seconds: float

    @property
    def own_rows(self) -> np.ndarray:
        return self.vectors[:, kernel.SPARE_ROWS : kernel.SPARE_ROWS + len(self.x)]

    @property
    def chunks(self) -> int:
        return chunks_for(self.threads)


@dataclass(frozen=True, eq=False)
class Recurrence:
    """The wanted states are those from `first_wanted` on."""

    augmented: BlockOperator
    first_wanted: int
    workers: int
    progress: Progress
    # The terms of all calls together, which decide whether stencils and time skewing pay.
    planned: int
    cost_model: CostModel
    noise: Noise | None = None

    @staticmethod
    def plain(
        operator: Operator, transpose: bool, columns: int, workers: int, progress: Progress, terms: int
    ) -> "Recurrence":
        """Return the recurrence in A itself, with no directions."""
        augmented = BlockOperator(operator, [], [], states_of(()), transpose)
        return Recurrence(augmented, 0, workers, progress, terms, CostModel(augmented, columns))

    def with_noise(self, noise: Noise | None) -> "Recurrence":
        return replace(self, noise=noise) if noise else self

    @cached_property
    def _passes(self) -> Passes:
        return Passes(self.augmented, self.noise)

    @cached_property
    def _products(self) -> Callable[[int, float, float, int], tuple[list[Task], list[Task]]]:
        return cache(self._passes.tasks)

    @cached_property
    def _record(self) -> Callable[[int, int], np.ndarray]:
        """Fresh memory is slow, so all steps share it."""
        return cache(lambda *shape: np.zeros(shape))

    def _spans(self, x: np.ndarray, terms: int) -> np.ndarray:
        """Return the rows that each term can have reached."""
        n = len(x)
        if not is_compiled(self.augmented.operator) or (x[0].any() and x[-1].any()):
            return np.tile([0, n], (terms, 1))
        filled = span(x.reshape(-1) != 0, 0)
        first, last = filled.start // x[0].size, (filled.stop - 1) // x[0].size + 1
        reach = np.arange(terms) * self._passes.bandwidth
        return np.clip(np.column_stack([first - reach, last + reach]), 0, n)

    def _wave(self, width: int, chunks: int) -> tuple[int, int]:
        """Return how many terms go through the cache together, and how many rows apart; a row has `width` numbers."""
        n, nbytes = self._passes.n, sum(8 * part.csr.nnz for part in self._passes.parts) + 8 * width * self._passes.n
        if nbytes < CACHE_BYTES or self.planned < STENCIL_TERMS:
            return 1, 0
        lag = (self._passes.bandwidth // WINDOW + 1) * WINDOW
        depth = int(min(WAVE_BYTES * n / (nbytes * lag) - 1, n / (2 * chunks * lag), MAX_DEPTH))
        return (depth, lag) if depth > 1 else (1, 0)

    def _start(self, ellipse: Ellipse, x: np.ndarray, terms: int, least: float) -> _Run:
        n, compiled, used = len(x), is_compiled(self.augmented.operator), x[0].nbytes // 8
        each = self.cost_model.term(x.dtype.kind == "c") * min(n / self.cost_model.augmented.operator.n, 1)
        vectors = spare_vectors(n + (self._passes.rank if compiled else 0), padded_width(used))
        threads = threads_for(each, terms, self.workers)
        run = _Run(ellipse, x, least, vectors, self._spans(x, terms), threads if compiled else 1, each)
        run.own_rows[0, :, :used].view(x.dtype)[...] = x.reshape(n, -1)
        return run

    def _slices(self, degrees: range, seconds: float, least: int = 1) -> Iterator[range]:
        """Split the degrees for progress reports, where a term takes this many seconds."""
        size = max(int(SLICE_SECONDS / seconds), least)
        for at in range(0, len(degrees), size):
            yield (part := degrees[at : at + size])
            self.progress.advance(len(part) + (part.start == 1))

    def _advance(
        self, run: _Run, degrees: range, outputs: list[Task], lanes: int = 0, added: int = 0, forcing: Sequence = ()
    ) -> None:
        """Compute terms, with the tasks that add `forcing` to them and those that use them.

        These tasks hold `lanes` more numbers of each row in the cache, and add each term to `added` numbers.
        """
        ellipse, x, width, chunks = run.ellipse, run.x, run.vectors.shape[2], run.chunks
        centre = complex(ellipse.centre) / ellipse.radius
        inner, passes = self._products(x[0, 0].nbytes // 8, 1 / ellipse.radius, centre.imag, self.planned)
        outer = [*whole_term(passes, centre.real, ellipse.d, run.least, forcing), *outputs]
        vectors = run.own_rows.ctypes.data, run.vectors.strides[0], len(x), width, self._passes.rank
        wave = *self._wave(2 * width + lanes, chunks), tile_rows(width)
        team = run.threads, self._passes.cuts(chunks)
        for part in self._slices(degrees, run.seconds + added * rates.RECORD, wave[0]):
            launch((inner, outer), vectors, wave, part.start, run.spans[part.start : part.stop], team)
            self.augmented.operator.work.count(products=len(part) * x[0].size)

    def stepper(self, ellipse: Ellipse, like: np.ndarray, terms: int, least: float) -> "Stepper":
        """Return the means to run up to that many terms at a time, from any two vectors like this one."""
        return Stepper(self, self._start(ellipse, np.ones_like(like), 2 * terms + 1, least), terms)

    def moments(self, ellipse: Ellipse, x: np.ndarray, terms: int, record: np.ndarray | None) -> np.ndarray:
        """Return the inner products of the lanes for each term: itself with itself, and the term before with it.

        A `record` of zeros, terms by rows by lanes, is filled with the terms.
        """
        run, used = self._start(ellipse, x, terms, FLUSH), x[0].nbytes // 8
        width = run.vectors.shape[2]
        moments = np.zeros((terms, run.chunks, 4, max(width, 4), max(width, 4)))
        scratch, symmetric = np.empty((run.chunks, 32)), self.augmented.operator.real
        outputs = [kernel.add_moments(moments, run.chunks, max(width, 4), scratch, symmetric)]
        if record is not None:
            record[0] = run.own_rows[0, :, :used]
            outputs.append(kernel.record_term(record, terms, record[0].size, used, 0))
        self._advance(run, range(1, terms), outputs)
        sums = (moments[:, :, :2] + moments[:, :, 2:]).sum(axis=1)
        blocks = np.arange(sums.shape[2]) // 4
        sums = np.where(symmetric & (blocks[:, None] > blocks), sums.swapaxes(2, 3), sums)
        return sum(sums[:, :, at : at + used, at : at + used] for at in range(0, max(width, 4), width))  # type: ignore

    def mixed(self, ellipse: Ellipse, x: np.ndarray, mixes: Sequence[tuple[int, np.ndarray]]) -> list[np.ndarray]:
        """Return, for each first lane and weights of terms by lanes by columns, the sum of those lanes times them.

        The terms must be an even number, and the columns a multiple of four. The sums have a few spare rows.
        """
        run, outputs = self._start(ellipse, x, len(mixes[0][1]), FLUSH), []
        targets = [np.zeros((len(x) + 3, weights.shape[2])) for _, weights in mixes]
        for (first, weights), target in zip(mixes, targets, strict=True):
            given, columns = (np.ascontiguousarray(weights), *weights.shape[1:], first, target), target.shape[1]
            blocks = (0, 8), (columns // 8 * 8, 4)
            outputs += [kernel.mix(*given, at, size) for at, size in blocks if at + size <= columns]
        columns = sum(target.shape[1] for target in targets)
        self._advance(run, range(1, len(run.spans)), outputs, columns, columns * x.size)
        return targets

    def sums(self, ellipse: Ellipse, x: np.ndarray, whole: np.ndarray, wanted: np.ndarray, least: float) -> Sums:
        """Sum the series with the rows of coefficients `whole` and `wanted`; entries below `least` are dropped."""
        x = x.astype(complex) if complex(ellipse.centre).imag else x
        x = self.noise.on(x) if self.noise else x
        run, (n, states, columns) = self._start(ellipse, x, whole.shape[1], least), x.shape
        per_state, lanes = columns * x.itemsize // 8, run.own_rows[0]
        first_lane = self.first_wanted * per_state
        kept = states * per_state - first_lane if len(wanted) else 0
        rows, recorded_rows = real_rows(whole), real_rows(wanted)
        sums, recorded = rows[:, 0, None, None] * lanes, np.zeros((len(recorded_rows), n * kept))
        record = self._record(int(np.clip(RECORD_BYTES // (8 * n * kept), *RECORD_TERMS)) if kept else 0, n * kept)
        if kept:  # an earlier step may have left terms on rows that this one has not reached
            record[:, : run.spans[0, 0] * kept] = record[:, run.spans[0, 1] * kept :] = 0
            record[0] = lanes[:, first_lane : first_lane + kept].ravel()
        sizes = np.zeros(((len(run.spans) - 1) // kernel.SAMPLED + 1, run.chunks, lanes.shape[1]))
        if is_compiled(self.augmented.operator):
            power = {1.0: 1, 2.0: 2}.get(ellipse.norm, 0)
            outputs = [kernel.measure(sizes, run.chunks, power), *_multiples(rows, sums)]
            if kept:
                ring = record, *record.shape, kept
                outputs.append(kernel.record_term(*ring, first_lane))
                outputs.append(kernel.sum_record(*ring, recorded_rows, *recorded_rows.shape, recorded))
            self._advance(run, range(1, len(run.spans)), outputs, len(sums) * lanes.shape[1], recorded.size)
        else:
            for term, new in self._by_products(run, range(1, len(run.spans)), recorded.size):
                for total, row in zip(sums, rows, strict=True):
                    total[:, : new.shape[1]] += row[term] * new
                if kept:
                    waiting = term % len(record) + 1
                    record[waiting - 1] = new[:, first_lane:].ravel()
                    if waiting == len(record) or term + 1 == len(run.spans):
                        recorded += recorded_rows[:, term + 1 - waiting : term + 1] @ record[:waiting]
                if term % kernel.SAMPLED == 0:
                    found = np.linalg.norm(new, ellipse.norm, axis=0)
                    sizes[term // kernel.SAMPLED, 0, : len(found)] = found**2 if ellipse.norm == 2 else found
        found = sizes.max(axis=1) if ellipse.norm > 2 else sizes.sum(axis=1) ** (1 / ellipse.norm)
        found = np.hypot.reduce(found[:, : states * per_state].reshape(-1, states, per_state), axis=2)
        part = _joined(recorded.reshape(-1, n, kept), wanted, x, states - self.first_wanted) if kept else recorded
        return Sums(_joined(sums, whole, x, states), part, found)

    def _by_products(self, run: _Run, degrees: range, added: int = 0) -> Iterator[tuple[int, np.ndarray]]:
        """Yield each degree and the lanes of its term, where A is matrix-free or dense."""
        ellipse, like, vectors, used = run.ellipse, run.x, run.own_rows, run.x[0].nbytes // 8
        for term in chain.from_iterable(self._slices(degrees, run.seconds + added * rates.RECORD)):
            new = vectors[term % 2, :, :used]
            x = np.ascontiguousarray(vectors[(term + 1) % 2, :, :used]).view(like.dtype).reshape(like.shape)
            image = np.ascontiguousarray(self.augmented.apply(self.noise.on(x) if self.noise else x))
            image -= (ellipse.centre if like.dtype.kind == "c" else ellipse.centre.real) * x
            new *= -ellipse.d * (2 if term == 2 else 1)
            new += image.reshape(len(x), -1).view(float) / ellipse.radius
            yield term, new


class Stepper:
    """The recurrence on all rows, in pieces. Term t is `vectors[t % 2]`, and can be kept in `kept(t)`."""

    def __init__(self, recurrence: Recurrence, run: _Run, terms: int) -> None:
        self._recurrence, self._run, self.threads = recurrence, run, run.threads
        self._width, self._compiled = run.vectors.shape[2], is_compiled(recurrence.augmented.operator)
        # Rows whose distance is a power of two would share their places in the cache.
        self._record = np.zeros((terms, (len(run.x) * self._width // BLOCK + 1 | 1) * BLOCK))
        dtype, shape = run.x.dtype, (len(run.x), run.own_rows.shape[2] * 8 // run.x.itemsize)
        self.vectors, self.lanes = run.own_rows.view(dtype), shape[1]
        self.record = self._record.view(dtype)

    def kept(self, term: int) -> np.ndarray:
        return self.record[term % len(self.record), : self.vectors[0].size].reshape(self.vectors[0].shape)

    def add(self, first: int, coefficients: np.ndarray, sums: np.ndarray) -> None:
        """Compute terms from `first` on, and add them to `sums` with each row of real `coefficients`."""
        padded = np.pad(coefficients, ((0, 0), (first, 0)))
        degrees = range(first, padded.shape[1])
        if self._compiled:
            self._recurrence._advance(self._run, degrees, _multiples(padded, sums), len(sums) * self._width)
        for term, _ in () if self._compiled else self._recurrence._by_products(self._run, degrees):
            sums += padded[:, term, None, None] * self.vectors[term % 2]

    def keep(self, first: int, end: int, forcing: Sequence[Task] = (), vectors: int = 0) -> None:
        """Compute terms into the record."""
        if not self._compiled:
            for term, _ in self._recurrence._by_products(self._run, range(first, end)):
                self.vectors[term % 2] += self.kept(term) if forcing else 0
                self.kept(term)[...] = self.vectors[term % 2]
            return
        outputs = [kernel.record_term(self._record, *self._record.shape, self._width, 0)]
        self._recurrence._advance(self._run, range(first, end), outputs, vectors * self._width, 0, forcing)

    def drive(self, first: int, coefficients: np.ndarray, forcings: np.ndarray) -> None:
        """The same, where each term gains a column of `coefficients` times the `forcings`, which are like records."""
        place, terms = first % len(self.record), coefficients.shape[1]
        if len(forcings) > FEW_FORCINGS or not self._compiled:
            np.matmul(coefficients.T.astype(forcings.dtype), forcings, out=self.record[place : place + terms])
            self.keep(first, first + terms, [kernel.add_recorded(self._record, *self._record.shape)])
            return
        vectors = forcings[:, : self.vectors[0].size].reshape(len(forcings), *self.vectors[0].shape)
        if coefficients.dtype.kind == "c":
            vectors = np.stack([vectors, 1j * vectors], axis=1).reshape(-1, *vectors.shape[1:])
        padded = np.pad(real_rows(coefficients), ((0, 0), (first, 0)))
        self.keep(first, first + terms, _multiples(padded, np.ascontiguousarray(vectors), True), len(vectors))
