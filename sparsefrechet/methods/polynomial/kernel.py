"""The compiled recurrence x' = X x - shift x - damping x'', in threads.

A vector has one row of `width` lanes for each row of A: all states and columns, with real and imaginary parts side by
side. X is a list of passes, each of which adds a real sparse matrix times some lanes to some other lanes. So A is read
once for all states, and a complex matrix is two real ones.
"""

import numpy as np

from ...support import lanes
from ...support.jit import kernel, reordering_kernel

# The columns of the table of passes: the addresses of a CSR matrix, the lanes, and whether it multiplies by i.
INDPTR, INDICES, DATA, COUNT, SOURCE, TARGET, IMAGINARY = range(7)
MAX_COUNT = 8
# A tile of this many numbers stays in the first-level cache through all its passes.
TILE = 1024
# The sizes of every so many terms are noted; an odd number, since even and odd terms can differ much.
SAMPLED = 7
# Counters lie this many bytes apart, so that each has a cache line to itself.
LINE = 128
# A waiting thread offers its core after this many looks, in case the thread that it waits for has none.
SPINS = 20_000


@kernel
def _multiply(
    task: np.ndarray, weights: int, x: int, out: int, width: int, first: int, last: int, count: tuple
) -> None:
    indptr, indices, data = (
        lanes.indices_at(task[INDPTR]),
        lanes.indices_at(task[INDICES]),
        lanes.doubles_at(task[DATA]),
    )
    source, target = lanes.doubles_at(x + 8 * task[SOURCE]), lanes.doubles_at(out + 8 * task[TARGET])
    zero, imaginary = lanes.zeros(count), task[IMAGINARY]
    factors, entry = lanes.load(lanes.doubles_at(weights), 0, zero), np.int64(indptr[first])
    for row in range(first, last if entry < indptr[last] else first):
        total, end = zero, np.int64(indptr[row + 1])
        while entry < end:
            total = lanes.multiply_add(data[entry], lanes.load(source, np.int64(indices[entry]) * width, zero), total)
            entry += 1
        if imaginary:
            total = lanes.swapped(total)
        lanes.store(target, row * width, lanes.multiply_add(factors, total, lanes.load(target, row * width, zero)))


@kernel
def _apply(passes: np.ndarray, weights: np.ndarray, x: int, out: int, width: int, first: int, last: int) -> None:
    for number in range(len(passes)):
        task, factors = passes[number], np.int64(weights.ctypes.data) + 8 * MAX_COUNT * number
        if task[COUNT] == 1:
            _multiply(task, factors, x, out, width, first, last, (0,))
        elif task[COUNT] == 2:
            _multiply(task, factors, x, out, width, first, last, (0, 0))
        elif task[COUNT] == 4:
            _multiply(task, factors, x, out, width, first, last, (0, 0, 0, 0))
        else:
            _multiply(task, factors, x, out, width, first, last, (0, 0, 0, 0, 0, 0, 0, 0))


@kernel
def _combine(out: int, own: float, x: int, factor: float, count: int) -> None:
    target, source = lanes.doubles_at(out), lanes.doubles_at(x)
    for i in range(count):
        target[i] = own * target[i] + factor * source[i]


@kernel
def _flush(out: int, least: float, count: int) -> None:
    target = lanes.doubles_at(out)
    for i in range(count):
        target[i] = 0.0 if abs(target[i]) < least else target[i]


@kernel
def _copy_lanes(out: int, kept: int, x: int, width: int, rows: int) -> None:
    target, source = lanes.doubles_at(out), lanes.doubles_at(x)
    if kept == width:
        for i in range(rows * width):
            target[i] = source[i]
        return
    for lane in range(kept):
        for row in range(rows):
            target[row * kept + lane] = source[row * width + lane]


@reordering_kernel
def _measure(out: int, x: int, width: int, rows: int, norm: float) -> None:
    """Add each lane's sum of magnitudes, its sum of squares, or its largest magnitude."""
    sizes, source = lanes.doubles_at(out), lanes.doubles_at(x)
    for lane in range(width):
        total = sizes[lane]
        for row in range(rows):
            size = abs(source[row * width + lane])
            total = max(total, size) if norm > 2 else total + (size * size if norm == 2 else size)
        sizes[lane] = total


@kernel
def advance(
    thread: int,
    threads: int,
    counters: np.ndarray,
    passes: np.ndarray,
    weights: np.ndarray,
    inner: int,
    rank: int,
    vectors: np.ndarray,
    n: int,
    spans: np.ndarray,
    degree: int,
    scalars: tuple[float, float, float, float],
    coefficients: np.ndarray,
    sums: np.ndarray,
    record: np.ndarray,
    first_lane: int,
    sizes: np.ndarray,
) -> None:
    """Compute the terms from `degree` on, one for each row of `spans`, which says what rows it has reached.

    Each term is added to `sums`, copied to `record` from `first_lane` on, and measured into `sizes`. Before it, the
    first `inner` passes put `rank` inner products into the rows after the n-th. Every thread calls this, and takes
    whichever chunks are left, so one that starts late or never holds up no other.
    """
    shift, damping, least, norm = scalars
    width, chunks, kept, stages = vectors.shape[2], sizes.shape[1], record.shape[2], 2 if rank else 1
    done, tile = np.int64(counters.ctypes.data), max(TILE // width, 16)
    while True:
        phase = lanes.atomic_load(done) // chunks
        if phase >= stages * len(spans):
            return
        step = phase // stages
        term, first, rows = degree + step, spans[step, 0], spans[step, 1] - spans[step, 0]
        # The new term overwrites the one before the last. A spare row at the start keeps shifted lanes in bounds.
        new = np.int64(vectors.ctypes.data) + term % 2 * vectors.strides[0] + 8 * width
        old = np.int64(vectors.ctypes.data) + (term + 1) % 2 * vectors.strides[0] + 8 * width
        finished = 0
        for turn in range(chunks):
            chunk = (thread * chunks // threads + turn) % chunks
            counter = done + LINE * (1 + chunk)
            if lanes.atomic_load(counter) != phase or not lanes.claim(counter, phase):
                continue
            finished += 1
            if phase % stages < stages - 1:
                top, bottom = rank * chunk // chunks, rank * (chunk + 1) // chunks
                products = old + 8 * width * n
                _flush(products + 8 * width * top, np.inf, width * (bottom - top))
                _apply(passes[:inner], weights, old, products, width, top, bottom)
                continue
            end = first + rows * (chunk + 1) // chunks
            for top in range(first + rows * chunk // chunks, end, tile):
                count, offset = min(tile, end - top), 8 * width * top
                # F_2 = F_1 F_1 - 2 d: the constant term counts twice.
                _combine(new + offset, -damping * (2 if term == 2 else 1), old + offset, -shift, count * width)
                _apply(passes[inner:], weights[inner:], old, new, width, top, top + count)
                _flush(new + offset, least, count * width)
                for row in range(len(sums)):
                    if coefficients[row, term]:
                        total = np.int64(sums.ctypes.data) + row * sums.strides[0] + offset
                        _combine(total, 1.0, new + offset, coefficients[row, term], count * width)
                if kept:
                    copy = np.int64(record.ctypes.data) + step * record.strides[0] + 8 * kept * top
                    _copy_lanes(copy, kept, new + offset + 8 * first_lane, width, count)
                if term % SAMPLED == 0:
                    place = term // SAMPLED * sizes.strides[0] + chunk * sizes.strides[1]
                    _measure(np.int64(sizes.ctypes.data) + place, new + offset, width, count, norm)
        lanes.atomic_add(done, finished)
        looks = 0
        while lanes.atomic_load(done) < (phase + 1) * chunks:
            looks += 1
            if looks > SPINS:
                lanes.yield_core()
