"""The compiled recurrence x' = X x - shift x - damping x'', in threads.

A vector has one row of `width` lanes for each row of A: all states and columns, with real and imaginary parts side by
side. X is a list of passes, each of which adds a real sparse matrix times some lanes to some other lanes. So A is read
once for all states, and a complex matrix is two real ones.
"""

import numpy as np

from ..support import lanes
from ..support.jit import kernel, reordering_kernel
from .stencils import BLOCK

# The columns of the table of passes: the addresses of a CSR matrix, the lanes, whether it multiplies by i, and the
# addresses of the matrix's stencils, if it has them. A pass with stencils covers all lanes. A fanned pass has four
# numbers for each entry, and adds their products with one lane to four others.
INDPTR, INDICES, DATA, COUNT, SOURCE, TARGET, IMAGINARY, STARTS, OFFSETS, VALUES, PREFETCHED, FANNED = range(12)
# For so many of its entries, a pass asks for the row of x that it will need this many entries later.
AHEAD = 32
# Rows before and after a vector, which shifted lanes and the zeros in stencils may read.
SPARE_ROWS = 2 * BLOCK
MAX_COUNT, FAN = 8, 4
# A tile of this many numbers stays in the first-level cache through all its passes.
TILE = 1024
# Recorded terms are added in strips that fill the registers, so many of which stay in the first-level cache.
STRIP, STRIPS = 4 * BLOCK, 4
# The columns of the table of mixes: the addresses of the weights and of the target, its width, and the lanes to read.
WEIGHTS, MIXED, COLUMNS, FIRST_LANE, LANES = range(5)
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
    far = task[PREFETCHED]
    for row in range(first, last if entry < indptr[last] else first):
        total, end = zero, np.int64(indptr[row + 1])
        while entry < end:
            if entry < far:
                lanes.prefetch(source, np.int64(indices[entry + AHEAD]) * width)
            total = lanes.multiply_add(data[entry], lanes.load(source, np.int64(indices[entry]) * width, zero), total)
            entry += 1
        if imaginary:
            total = lanes.swapped(total)
        lanes.store(target, row * width, lanes.multiply_add(factors, total, lanes.load(target, row * width, zero)))


@kernel
def _multiply_blocks(task: np.ndarray, weights: int, x: int, out: int, first: int, last: int, rows: tuple) -> None:
    """The same for the blocks from `first` to `last`. A register holds all lanes of `rows` rows."""
    starts, offsets, values = (
        lanes.indices_at(task[STARTS]),
        lanes.offsets_at(task[OFFSETS]),
        lanes.doubles_at(task[VALUES]),
    )
    source, target = lanes.doubles_at(x + 8 * task[SOURCE]), lanes.doubles_at(out)
    zero, part, width = lanes.zeros((0, 0, 0, 0, 0, 0, 0, 0)), lanes.zeros(rows), BLOCK // len(rows)
    factors, imaginary = lanes.load(lanes.doubles_at(weights), 0, zero), task[IMAGINARY]
    for block in range(first, last):
        s0 = s1 = s2 = s3 = zero
        for diagonal in range(np.int64(starts[block]), np.int64(starts[block + 1])):
            at, of = (BLOCK * block + np.int64(offsets[diagonal])) * width, BLOCK * diagonal
            s0 = lanes.multiply_add(
                lanes.stretched(lanes.load(values, of, part), zero), lanes.load(source, at, zero), s0
            )
            if width > 1:
                entries = lanes.stretched(lanes.load(values, of + len(rows), part), zero)
                s1 = lanes.multiply_add(entries, lanes.load(source, at + BLOCK, zero), s1)
            if width > 2:
                entries = lanes.stretched(lanes.load(values, of + 2 * len(rows), part), zero)
                s2 = lanes.multiply_add(entries, lanes.load(source, at + 2 * BLOCK, zero), s2)
                entries = lanes.stretched(lanes.load(values, of + 3 * len(rows), part), zero)
                s3 = lanes.multiply_add(entries, lanes.load(source, at + 3 * BLOCK, zero), s3)
        for register in range(width):
            total = s0 if register == 0 else s1 if register == 1 else s2 if register == 2 else s3
            total, place = lanes.swapped(total) if imaginary else total, BLOCK * (block * width + register)
            lanes.store(target, place, lanes.multiply_add(factors, total, lanes.load(target, place, zero)))


@kernel
def _fan_out(task: np.ndarray, weights: int, x: int, out: int, width: int, first: int, last: int) -> None:
    indptr, indices = lanes.indices_at(task[INDPTR]), lanes.indices_at(task[INDICES])
    data, source, target = lanes.doubles_at(task[DATA]), lanes.doubles_at(x), lanes.doubles_at(out + 8 * task[TARGET])
    zero, entry = lanes.zeros((0, 0, 0, 0)), np.int64(indptr[first])
    factors = lanes.load(lanes.doubles_at(weights), 0, zero)
    for row in range(first, last):
        total, end = zero, np.int64(indptr[row + 1])
        while entry < end:
            total = lanes.multiply_add(
                source[np.int64(indices[entry]) * width], lanes.load(data, FAN * entry, zero), total
            )
            entry += 1
        lanes.store(target, row * width, lanes.multiply_add(factors, total, lanes.load(target, row * width, zero)))


@kernel
def _apply(passes: np.ndarray, weights: np.ndarray, x: int, out: int, width: int, first: int, last: int) -> None:
    """`first` must start a block."""
    for number in range(len(passes)):
        task, factors, top = passes[number], np.int64(weights.ctypes.data) + 8 * MAX_COUNT * number, first
        if task[STARTS]:
            top = last // BLOCK * BLOCK
            if width == 1:
                _multiply_blocks(task, factors, x, out, first // BLOCK, last // BLOCK, (0, 0, 0, 0, 0, 0, 0, 0))
            elif width == 2:
                _multiply_blocks(task, factors, x, out, first // BLOCK, last // BLOCK, (0, 0, 0, 0))
            else:
                _multiply_blocks(task, factors, x, out, first // BLOCK, last // BLOCK, (0, 0))
        if task[FANNED]:
            _fan_out(task, factors, x, out, width, top, last)
        elif task[COUNT] == 1:
            _multiply(task, factors, x, out, width, top, last, (0,))
        elif task[COUNT] == 2:
            _multiply(task, factors, x, out, width, top, last, (0, 0))
        elif task[COUNT] == 4:
            _multiply(task, factors, x, out, width, top, last, (0, 0, 0, 0))
        else:
            _multiply(task, factors, x, out, width, top, last, (0, 0, 0, 0, 0, 0, 0, 0))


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


@kernel
def _add_terms(coefficients: np.ndarray, term: int, record: np.ndarray, sums: np.ndarray, top: int, count: int) -> None:
    """Add the recorded terms, of which `term` is the last, to each row of `sums`, at `count` places from `top` on."""
    first, zero, stride = term - term % len(record), lanes.zeros((0, 0, 0, 0, 0, 0, 0, 0)), record.shape[1]
    source, end, whole = lanes.doubles_at(np.int64(record.ctypes.data)), top + count, top + count // STRIP * STRIP
    for left in range(top, end, STRIPS * STRIP):
        for row in range(len(sums)):
            low, high = first, term + 1
            while low < high and coefficients[row, low] == 0:
                low += 1
            while low < high and coefficients[row, high - 1] == 0:
                high -= 1
            if low == high:
                continue
            target = lanes.doubles_at(np.int64(sums.ctypes.data) + row * sums.strides[0])
            for place in range(left, min(left + STRIPS * STRIP, whole), STRIP):
                s0, s1 = lanes.load(target, place, zero), lanes.load(target, place + BLOCK, zero)
                s2, s3 = lanes.load(target, place + 2 * BLOCK, zero), lanes.load(target, place + 3 * BLOCK, zero)
                for p in range(low, high):
                    factor, at = coefficients[row, np.uint64(p)], (p - first) * stride + place
                    s0 = lanes.multiply_add(factor, lanes.load(source, at, zero), s0)
                    s1 = lanes.multiply_add(factor, lanes.load(source, at + BLOCK, zero), s1)
                    s2 = lanes.multiply_add(factor, lanes.load(source, at + 2 * BLOCK, zero), s2)
                    s3 = lanes.multiply_add(factor, lanes.load(source, at + 3 * BLOCK, zero), s3)
                lanes.store(target, place, s0)
                lanes.store(target, place + BLOCK, s1)
                lanes.store(target, place + 2 * BLOCK, s2)
                lanes.store(target, place + 3 * BLOCK, s3)
            for place in range(max(left, whole), min(left + STRIPS * STRIP, end)):
                for p in range(low, high):
                    target[place] += coefficients[row, p] * source[(p - first) * stride + place]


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
def _add_moments(totals: np.ndarray, new: int, old: int, count: int, scratch: np.ndarray) -> None:
    """Add the inner products of the lanes of `count` numbers: new with new, and old with new.

    `totals` has both sums, and then what rounding dropped from them. Narrow rows are taken several at a time.
    """
    x, y, zero = lanes.doubles_at(new), lanes.doubles_at(old), lanes.zeros((0, 0, 0, 0))
    width, found = totals.shape[2], lanes.doubles_at(np.int64(scratch.ctypes.data))
    for a in range(0, width, 4):
        for b in range(0, width, 4):
            p0 = p1 = p2 = p3 = q0 = q1 = q2 = q3 = zero
            for at in range(0, count, width):
                row = lanes.load(x, at + b, zero)
                p0, q0 = lanes.multiply_add(x[at + a], row, p0), lanes.multiply_add(y[at + a], row, q0)
                p1, q1 = lanes.multiply_add(x[at + a + 1], row, p1), lanes.multiply_add(y[at + a + 1], row, q1)
                p2, q2 = lanes.multiply_add(x[at + a + 2], row, p2), lanes.multiply_add(y[at + a + 2], row, q2)
                p3, q3 = lanes.multiply_add(x[at + a + 3], row, p3), lanes.multiply_add(y[at + a + 3], row, q3)
            for number, part in enumerate((p0, p1, p2, p3, q0, q1, q2, q3)):
                lanes.store(found, 4 * number, part)
            for number in range(32):
                kind, i, j = number // 16, a + number // 4 % 4, b + number % 4
                part, before = found[number] + totals[2 + kind, i, j], totals[kind, i, j]
                totals[kind, i, j] = before + part
                totals[2 + kind, i, j] = part - (totals[kind, i, j] - before)


@kernel
def _mix(
    task: np.ndarray, term: int, new: int, old: int, width: int, top: int, count: int, first: int, block: tuple
) -> None:
    """Add the lanes of two terms, times their weights, to `count` rows of the target: by four rows, and from the column
    `first` on by as many columns as `block` is long.
    """
    columns, used, zero = task[COLUMNS], task[LANES], lanes.zeros(block)
    target = lanes.doubles_at(task[MIXED] + 8 * top * columns)
    x, y = lanes.doubles_at(new + 8 * task[FIRST_LANE]), lanes.doubles_at(old + 8 * task[FIRST_LANE])
    own = lanes.doubles_at(task[WEIGHTS] + 8 * term * used * columns)
    earlier = lanes.doubles_at(task[WEIGHTS] + 8 * (term - 1) * used * columns)
    for row in range(0, count, 4):
        for column in range(first, columns - len(block) + 1, len(block)):
            place = row * columns + column
            s0, s1 = lanes.load(target, place, zero), lanes.load(target, place + columns, zero)
            s2, s3 = lanes.load(target, place + 2 * columns, zero), lanes.load(target, place + 3 * columns, zero)
            for lane in range(used):
                v = lanes.load(own, lane * columns + column, zero)
                w = lanes.load(earlier, lane * columns + column, zero)
                at = row * width + lane
                s0 = lanes.multiply_add(x[at], v, lanes.multiply_add(y[at], w, s0))
                s1 = lanes.multiply_add(x[at + width], v, lanes.multiply_add(y[at + width], w, s1))
                s2 = lanes.multiply_add(x[at + 2 * width], v, lanes.multiply_add(y[at + 2 * width], w, s2))
                s3 = lanes.multiply_add(x[at + 3 * width], v, lanes.multiply_add(y[at + 3 * width], w, s3))
            lanes.store(target, place, s0)
            lanes.store(target, place + columns, s1)
            lanes.store(target, place + 2 * columns, s2)
            lanes.store(target, place + 3 * columns, s3)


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
    depth: int,
    lag: int,
    scalars: tuple[float, float, float, float, bool],
    coefficients: np.ndarray,
    sums: np.ndarray,
    first_lane: int,
    recorded_coefficients: np.ndarray,
    record: np.ndarray,
    recorded_sums: np.ndarray,
    sizes: np.ndarray,
    moments: np.ndarray,
    mixes: np.ndarray,
) -> None:
    """Compute the terms from `degree` on, one for each row of `spans`, which says what rows it has reached.

    Each term is added to `sums` and measured into `sizes`. Its lanes from `first_lane` on wait in `record`, which is
    added to `recorded_sums` when it is full. Its inner products go to `moments`, and each of the `mixes` adds up its
    lanes; both may be empty. Before a term, the first `inner` passes put `rank` inner products into the
    rows after the n-th. If `driven`, the `sums` are added to each term instead, or if there are none, what stands in
    its place in the record. Every thread calls this, and takes whichever chunks are left, so one that starts late or
    never holds up no other.

    `depth` terms pass through the cache together, each `lag` rows behind the last, which no entry of X may span. So
    they recede from the ends of a chunk, and a second stage fills these seams. That needs a `rank` of zero.
    """
    shift, damping, least, norm, driven = scalars
    width, chunks, kept, stages = vectors.shape[2], sizes.shape[1], recorded_sums.shape[1] // n, 2 if rank or lag else 1
    done, tile = np.int64(counters.ctypes.data), max(TILE // width // BLOCK, 2) * BLOCK
    origin, own_passes, own_weights = (
        np.int64(vectors.ctypes.data) + 8 * width * SPARE_ROWS,
        passes[inner:],
        weights[inner:],
    )
    scratch = np.empty(32)
    while True:
        phase = lanes.atomic_load(done) // chunks
        step = phase // stages * depth
        if step >= len(spans):
            return
        terms, second, finished = min(depth, len(spans) - step), phase % stages, 0
        first = spans[step + terms - 1, 0] // BLOCK
        blocks = (spans[step + terms - 1, 1] + BLOCK - 1) // BLOCK - first
        parts = min(chunks, max(BLOCK * blocks // (2 * depth * lag), 1)) if lag else chunks
        for turn in range(chunks):
            chunk = (thread * chunks // threads + turn) % chunks
            counter = done + LINE * (1 + chunk)
            if lanes.atomic_load(counter) != phase or not lanes.claim(counter, phase):
                continue
            finished += 1
            if rank and not second:
                top, bottom = rank * chunk // chunks, rank * (chunk + 1) // chunks
                old = origin + (degree + step + 1) % 2 * vectors.strides[0]
                _flush(old + 8 * width * (n + top), np.inf, width * (bottom - top))
                _apply(passes[:inner], weights, old, old + 8 * width * n, width, top, bottom)
                continue
            low, high = BLOCK * (first + blocks * chunk // parts), BLOCK * (first + blocks * (chunk + 1) // parts)
            if chunk >= parts or (lag and second and not chunk):
                continue
            # How far the two ends move with each term.
            low_move, high_move = lag * (chunk > 0), -lag * (chunk < parts - 1)
            if lag and second:
                high, low_move, high_move = low, -lag, lag
            for front in range(low, high + 2 * terms * lag, tile):
                for j in range(terms):
                    top, term = max(front - j * lag, low + j * low_move), degree + step + j
                    count, offset = min(front - j * lag + tile, high + j * high_move, n) - top, 8 * width * top
                    if count <= 0:
                        continue
                    # The new term overwrites the one before the last.
                    new, old = origin + term % 2 * vectors.strides[0], origin + (term + 1) % 2 * vectors.strides[0]
                    # F_2 = F_1 F_1 - 2 d: the constant term counts twice.
                    _combine(new + offset, -damping * (2 if term == 2 else 1), old + offset, -shift, count * width)
                    _apply(own_passes, own_weights, old, new, width, top, top + count)
                    copy = (
                        np.int64(record.ctypes.data) + term % max(len(record), 1) * record.strides[0] + 8 * kept * top
                    )
                    if driven and not len(sums):
                        _combine(new + offset, 1.0, copy, 1.0, count * width)
                    for row in range(len(sums) * driven):
                        source = np.int64(sums.ctypes.data) + row * sums.strides[0] + offset
                        _combine(new + offset, 1.0, source, coefficients[row, term], count * width)
                    _flush(new + offset, least, count * width)
                    for row in range(len(sums) * (not driven)):
                        if coefficients[row, term]:
                            total = np.int64(sums.ctypes.data) + row * sums.strides[0] + offset
                            _combine(total, 1.0, new + offset, coefficients[row, term], count * width)
                    if kept:
                        _copy_lanes(copy, kept, new + offset + 8 * first_lane, width, count)
                        if (term + 1) % len(record) == 0 or term + 1 == coefficients.shape[1]:
                            _add_terms(recorded_coefficients, term, record, recorded_sums, kept * top, kept * count)
                    if len(moments):
                        if term == 1:
                            _add_moments(moments[0, chunk], old + offset, old + offset, count * width, scratch)
                        _add_moments(moments[term, chunk], new + offset, old + offset, count * width, scratch)
                    for mix in range(len(mixes) * (term % 2)):
                        given = (mixes[mix], term, new + offset, old + offset, width, top, count)
                        _mix(*given, 0, (0, 0, 0, 0, 0, 0, 0, 0))
                        _mix(*given, mixes[mix, COLUMNS] // 8 * 8, (0, 0, 0, 0))
                    if term % SAMPLED == 0:
                        place = term // SAMPLED * sizes.strides[0] + chunk * sizes.strides[1]
                        _measure(np.int64(sizes.ctypes.data) + place, new + offset, width, count, norm)
        lanes.atomic_add(done, finished)
        looks = 0
        while lanes.atomic_load(done) < (phase + 1) * chunks:
            looks += 1
            if looks > SPINS:
                lanes.yield_core()
