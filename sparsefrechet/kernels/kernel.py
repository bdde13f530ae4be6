"""The compiled recurrence x' = X x - shift x - damping x'', in threads.

A vector has one row of `width` lanes for each row of A: all states and columns, with real and imaginary parts side by
side. X is a list of passes, each of which adds a real sparse matrix times some lanes to some other lanes. So A is read
once for all states, and a complex matrix is two real ones. The arrays of tasks are in C order.
"""

from typing import Any, NamedTuple

import numpy as np

from ..support import lanes
from ..support.jit import REORDERED, plain_kernel
from .slices import WINDOW
from .stencils import BLOCK
from .tasks import DOUBLES, FLOAT, INDICES, INT, OFFSETS, TASK_BYTES, TaskKernel

# A pass prefetches the row of x that it will need this many entries later.
AHEAD = 32
# Rows before and after a vector, which shifted lanes and the zeros in stencils may read.
SPARE_ROWS = 2 * BLOCK
# The most lanes of one pass, and the matrices of one fan.
MAX_COUNT, FAN = 8, 4
# A tile of this many numbers stays in the first-level cache through all its passes.
TILE = 1024
# Recorded terms are added in strips that fill the registers, so many of which stay in the first-level cache.
STRIP, STRIPS = 4 * BLOCK, 4
# The norms of every so many terms are kept; an odd number, since even and odd terms can differ much.
SAMPLED = 7
# Counters lie this many bytes apart, so that each has a cache line to itself.
LINE = 128
# A waiting thread yields its core after this many spins, in case the thread that it waits for has none.
SPINS = 20_000


class Tile(NamedTuple):
    """The rows from `first` to `last` of a term, which is at the address `new`. A row has `width` lanes."""

    term: int
    chunk: int
    old: int
    new: int
    width: int
    first: int
    last: int


@TaskKernel(FLOAT, FLOAT, INT).define
def start_term(task: Any, tile: Tile) -> None:
    """The new term overwrites the one before the last. In F_2 = F_1 F_1 - 2 d, the constant term counts twice.

    If `rest`, here and below, stencils do the whole blocks of rows.
    """
    (shift, damping, rest), old, new = task[0], lanes.doubles_at(tile.old), lanes.doubles_at(tile.new)
    own = -damping * (1 + (tile.term == 2))
    for i in range((tile.last & -BLOCK if rest else tile.first) * tile.width, tile.last * tile.width):
        new[i] = own * new[i] - shift * old[i]


@TaskKernel(INDICES, INDICES, DOUBLES, INT, INT, DOUBLES, INT, INT, INT, sizes=(1, 2, 4, 8)).define
def multiply(task: Any, tile: Tile) -> None:
    """Add a CSR matrix times `count` lanes, with a weight for each."""
    indptr, indices, data, prefetched, rest, weights, imaginary, source_lane, target_lane, count = task[0]
    source, target = lanes.doubles_at(tile.old + 8 * source_lane), lanes.doubles_at(tile.new + 8 * target_lane)
    zero, width, row = lanes.zeros(count), tile.width, tile.last & -BLOCK if rest else tile.first
    factors, entry = lanes.load(weights, 0, zero), np.int64(indptr[row])
    last = tile.last * (entry < indptr[tile.last])
    while row < last:
        total, end = zero, np.int64(indptr[row + 1])
        while entry < end:
            if entry < prefetched:
                lanes.prefetch(source, indices[entry + AHEAD] * width)
            total = lanes.multiply_add(data[entry], lanes.load(source, indices[entry] * width, zero), total)
            entry += 1
        if imaginary:
            total = lanes.swapped(total)
        lanes.store(target, row * width, lanes.multiply_add(factors, total, lanes.load(target, row * width, zero)))
        row += 1


@TaskKernel(INDICES, INDICES, INDICES, INDICES, DOUBLES, DOUBLES, INT, INT, INT, sizes=(1, 2, 4, 8)).define
def multiply_slices(task: Any, tile: Tile) -> None:
    """The same for a matrix in slices."""
    windows, starts, rows, columns, values, weights, imaginary, source_lane, target_lane, count = task[0]
    x, target = lanes.doubles_at(tile.old + 8 * source_lane), lanes.doubles_at(tile.new + 8 * target_lane)
    zero, width = lanes.zeros(count), tile.width
    factors = lanes.load(weights, 0, zero)
    for part in range(np.int64(windows[tile.first // WINDOW]), np.int64(windows[(tile.last - 1) // WINDOW + 1])):
        s0 = s1 = s2 = s3 = s4 = s5 = s6 = s7 = zero
        for k in range(BLOCK * np.int64(starts[part]), BLOCK * np.int64(starts[part + 1]), BLOCK):
            s0 = lanes.multiply_add(values[k], lanes.load(x, columns[k] * width, zero), s0)
            s1 = lanes.multiply_add(values[k + 1], lanes.load(x, columns[k + 1] * width, zero), s1)
            s2 = lanes.multiply_add(values[k + 2], lanes.load(x, columns[k + 2] * width, zero), s2)
            s3 = lanes.multiply_add(values[k + 3], lanes.load(x, columns[k + 3] * width, zero), s3)
            s4 = lanes.multiply_add(values[k + 4], lanes.load(x, columns[k + 4] * width, zero), s4)
            s5 = lanes.multiply_add(values[k + 5], lanes.load(x, columns[k + 5] * width, zero), s5)
            s6 = lanes.multiply_add(values[k + 6], lanes.load(x, columns[k + 6] * width, zero), s6)
            s7 = lanes.multiply_add(values[k + 7], lanes.load(x, columns[k + 7] * width, zero), s7)
        for number, total in enumerate((s0, s1, s2, s3, s4, s5, s6, s7)):
            total, place = lanes.swapped(total) if imaginary else total, rows[BLOCK * part + number] * width
            lanes.store(target, place, lanes.multiply_add(factors, total, lanes.load(target, place, zero)))


@TaskKernel(INDICES, OFFSETS, DOUBLES, DOUBLES, INT, INT, INT, FLOAT, FLOAT, FLOAT, sizes=(1, 2, 4, 8)).define
def multiply_blocks(task: Any, tile: Tile) -> None:
    """The same for all lanes of the whole blocks, by their stencils. A block fills `width` registers.

    The `first` pass of a term starts it too, and entries below `least` are flushed, which spares two more passes.
    """
    starts, offsets, values, weights, imaginary, source_lane, first, shift, damping, least, width = task[0]
    source, target = lanes.doubles_at(tile.old + 8 * source_lane), lanes.doubles_at(tile.new)
    zero, old, own = lanes.zeros(BLOCK), lanes.doubles_at(tile.old), -damping * (1 + (tile.term == 2))
    factors, rows = lanes.load(weights, 0, zero), BLOCK // width
    for block in range(tile.first // BLOCK, tile.last // BLOCK):
        for group in range(0, width, 4):
            s0 = s1 = s2 = s3 = zero
            top = BLOCK * (block * width + group)
            for diagonal in range(np.int64(starts[block]), np.int64(starts[block + 1])):
                at, of = top + offsets[diagonal] * width, BLOCK * diagonal + group * rows
                s0 = lanes.multiply_add(lanes.load_repeated(values, of, width, zero), lanes.load(source, at, zero), s0)
                if width > 1:
                    entries = lanes.load_repeated(values, of + rows, width, zero)
                    s1 = lanes.multiply_add(entries, lanes.load(source, at + BLOCK, zero), s1)
                if width > 2:
                    entries = lanes.load_repeated(values, of + 2 * rows, width, zero)
                    s2 = lanes.multiply_add(entries, lanes.load(source, at + 2 * BLOCK, zero), s2)
                    entries = lanes.load_repeated(values, of + 3 * rows, width, zero)
                    s3 = lanes.multiply_add(entries, lanes.load(source, at + 3 * BLOCK, zero), s3)
            for register in range(min(width, 4)):
                total = s0 if register == 0 else s1 if register == 1 else s2 if register == 2 else s3
                total, place = lanes.swapped(total) if imaginary else total, top + BLOCK * register
                before = lanes.load(target, place, zero)
                if first:
                    before = lanes.multiply_add(
                        own, before, lanes.multiply_add(-shift, lanes.load(old, place, zero), zero)
                    )
                total = lanes.multiply_add(factors, total, before)
                lanes.store(target, place, lanes.flushed(total, least) if least else total)


@TaskKernel(INDICES, INDICES, DOUBLES, DOUBLES, INT).define
def fan_out(task: Any, tile: Tile) -> None:
    """Add the products of FAN matrices on one pattern with lane 0 to as many neighbouring lanes."""
    indptr, indices, data, weights, target_lane = task[0]
    source, target = lanes.doubles_at(tile.old), lanes.doubles_at(tile.new + 8 * target_lane)
    zero, width, entry = lanes.zeros(FAN), tile.width, np.int64(indptr[tile.first])
    factors = lanes.load(weights, 0, zero)
    for row in range(tile.first, tile.last):
        total, end = zero, np.int64(indptr[row + 1])
        while entry < end:
            total = lanes.multiply_add(source[indices[entry] * width], lanes.load(data, FAN * entry, zero), total)
            entry += 1
        lanes.store(target, row * width, lanes.multiply_add(factors, total, lanes.load(target, row * width, zero)))


@TaskKernel(FLOAT, INT).define
def flush(task: Any, tile: Tile) -> None:
    (least, rest), new = task[0], lanes.doubles_at(tile.new)
    for i in range((tile.last & -BLOCK if rest else tile.first) * tile.width, tile.last * tile.width):
        new[i] = 0.0 if abs(new[i]) < least else new[i]


@TaskKernel(DOUBLES, INT, INT, INT, INT, INT).define
def add_multiples(task: Any, tile: Tile) -> None:
    """Add the term, times its coefficients, to each of the vectors; if `driven`, add those to the term instead."""
    coefficients, rows, terms, vectors, stride, driven = task[0]
    for row in range(rows):
        factor, vector = coefficients[row * terms + tile.term], vectors + row * stride
        source = lanes.doubles_at(vector if driven else tile.new)
        target = lanes.doubles_at(tile.new if driven else vector)
        if factor:
            for i in range(tile.first * tile.width, tile.last * tile.width):
                target[i] += factor * source[i]


@TaskKernel(DOUBLES, INT, INT).define
def add_recorded(task: Any, tile: Tile) -> None:
    """Add to the term what stands in its place in the record."""
    (record, length, stride), new = task[0], lanes.doubles_at(tile.new)
    start = tile.term % length * stride
    for i in range(tile.first * tile.width, tile.last * tile.width):
        new[i] += record[start + i]


@TaskKernel(DOUBLES, INT, INT, INT, INT).define
def record_term(task: Any, tile: Tile) -> None:
    """Copy `kept` lanes into the record, which is a ring of `length` terms."""
    record, length, stride, kept, first_lane = task[0]
    start, new, width = tile.term % length * stride, lanes.doubles_at(tile.new + 8 * first_lane), tile.width
    if kept == width:
        for i in range(tile.first * width, tile.last * width):
            record[start + i] = new[i]
        return
    for lane in range(kept):
        for row in range(tile.first, tile.last):
            record[start + row * kept + lane] = new[row * width + lane]


@TaskKernel(DOUBLES, INT, INT, INT, DOUBLES, INT, INT, INT).define
def sum_record(task: Any, tile: Tile) -> None:
    """Once the record is full or the series ends, add its terms to a sum for each row of coefficients."""
    record, length, stride, kept, coefficients, rows, terms, sums = task[0]
    waiting, left, end, zero = tile.term % length + 1, kept * tile.first, kept * tile.last, lanes.zeros(BLOCK)
    while left < end and (waiting == length or tile.term + 1 == terms):
        for row in range(rows):
            low, high, first = 0, waiting, row * terms + tile.term + 1 - waiting
            while low < high and coefficients[first + low] == 0:
                low += 1
            while low < high and coefficients[first + high - 1] == 0:
                high -= 1
            target, place = lanes.doubles_at(sums + 8 * row * stride), left
            right = min(left + STRIPS * STRIP, end) * (low < high)
            while place + STRIP <= right:
                s0, s1 = lanes.load(target, place, zero), lanes.load(target, place + BLOCK, zero)
                s2, s3 = lanes.load(target, place + 2 * BLOCK, zero), lanes.load(target, place + 3 * BLOCK, zero)
                for p in range(low, high):
                    factor, at = coefficients[first + p], p * stride + place
                    s0 = lanes.multiply_add(factor, lanes.load(record, at, zero), s0)
                    s1 = lanes.multiply_add(factor, lanes.load(record, at + BLOCK, zero), s1)
                    s2 = lanes.multiply_add(factor, lanes.load(record, at + 2 * BLOCK, zero), s2)
                    s3 = lanes.multiply_add(factor, lanes.load(record, at + 3 * BLOCK, zero), s3)
                lanes.store(target, place, s0)
                lanes.store(target, place + BLOCK, s1)
                lanes.store(target, place + 2 * BLOCK, s2)
                lanes.store(target, place + 3 * BLOCK, s3)
                place += STRIP
            while place < right:
                for p in range(low, high):
                    target[place] += coefficients[first + p] * record[p * stride + place]
                place += 1
        left += STRIPS * STRIP


@TaskKernel(DOUBLES, INT, sizes=(0, 1, 2), fastmath=REORDERED).define
def measure(task: Any, tile: Tile) -> None:
    """Add each lane's magnitudes to that `power`, or for 0 keep the largest. `sizes` is samples by chunks by lanes."""
    (sizes, chunks, power), new, width = task[0], lanes.doubles_at(tile.new), tile.width
    start = (tile.term // SAMPLED * chunks + tile.chunk) * width
    for lane in range(width * (tile.term % SAMPLED == 0)):
        total = sizes[start + lane]
        for row in range(tile.first, tile.last):
            size = abs(new[row * width + lane])
            total = total + (size * size if power == 2 else size) if power else size if size > total else total
        sizes[start + lane] = total


@TaskKernel(INT, INT, INT, INT, INT).define
def add_moments(task: Any, tile: Tile) -> None:
    """Add the inner products of the lanes: new with new, and old with new. Narrow rows are taken several at a time.

    `moments` is terms by chunks by 4 by `width` by `width`: both sums, and then their compensations (Kahan).
    If X is real and `symmetric`, so are they, and blocks below the diagonal are left out.
    """
    (moments, chunks, width, scratch, symmetric), zero, y = task[0], lanes.zeros(4), lanes.doubles_at(tile.old)
    found, half = lanes.doubles_at(scratch + 8 * 32 * tile.chunk), 2 * width * width
    for term in range(tile.term - (tile.term == 1), tile.term + 1):
        x = lanes.doubles_at(tile.new if term else tile.old)
        totals = lanes.doubles_at(moments + 16 * half * (term * chunks + tile.chunk))
        for a in range(0, width, 4):
            for b in range(a * symmetric, width, 4):
                p0 = p1 = p2 = p3 = q0 = q1 = q2 = q3 = zero
                for at in range(tile.first * tile.width, tile.last * tile.width, width):
                    row = lanes.load(x, at + b, zero)
                    p0, q0 = lanes.multiply_add(x[at + a], row, p0), lanes.multiply_add(y[at + a], row, q0)
                    p1, q1 = lanes.multiply_add(x[at + a + 1], row, p1), lanes.multiply_add(y[at + a + 1], row, q1)
                    p2, q2 = lanes.multiply_add(x[at + a + 2], row, p2), lanes.multiply_add(y[at + a + 2], row, q2)
                    p3, q3 = lanes.multiply_add(x[at + a + 3], row, p3), lanes.multiply_add(y[at + a + 3], row, q3)
                for number, part in enumerate((p0, p1, p2, p3, q0, q1, q2, q3)):
                    lanes.store(found, 4 * number, part)
                for number in range(32):
                    at = (number // 16 * width + a + number // 4 % 4) * width + b + number % 4
                    part, before = found[number] + totals[half + at], totals[at]
                    totals[at] = before + part
                    totals[half + at] = part - (totals[at] - before)


@TaskKernel(INT, INT, INT, INT, DOUBLES, INT, sizes=(4, 8)).define
def mix(task: Any, tile: Tile) -> None:
    """At odd terms, add the lanes of the last two, times their weights, to the target: by 4 rows and `size` columns."""
    weights, used, columns, first_lane, target, first_column, size = task[0]
    x, y = lanes.doubles_at(tile.new + 8 * first_lane), lanes.doubles_at(tile.old + 8 * first_lane)
    own, zero, width = lanes.doubles_at(weights + 8 * tile.term * used * columns), lanes.zeros(size), tile.width
    earlier = lanes.doubles_at(weights + 8 * (tile.term - 1) * used * columns)
    for row in range(tile.first, tile.last * (tile.term % 2), 4):
        for column in range(first_column, columns - size + 1, size):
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


@plain_kernel
def advance(
    team: tuple, tasks: tuple, vectors: tuple, wave: tuple, degree: int, spans: np.ndarray, cuts: np.ndarray
) -> None:
    """Compute the terms from `degree` on, one for each row of `spans`, which says what rows it has reached.

    The tasks from the address `outer` to `end` make a tile of a term. Before each term, those from `inner` to `outer`
    put `rank` inner products into the rows after the n-th. Every thread calls this, and takes whichever chunks are
    left, so one that starts late or never holds up no other. If there are `cuts`, the chunks lie between
    those rows; otherwise they have equal shares of the span.

    `depth` terms pass through the cache together (time skewing), each `lag` rows behind the last, which no entry of X
    may span. So they recede from the ends of a chunk, and a second stage fills these seams. That needs a zero `rank`.
    """
    (thread, threads, chunks, done), (inner, outer, end), (origin, stride, n, width, rank) = team, tasks, vectors
    (depth, lag, tile), stages, (ends,) = wave, 1 + (rank + wave[1] > 0), lanes.pointers((spans,))
    while True:
        phase = lanes.atomic_load(done) // chunks
        step, second, finished = phase // stages * depth, phase % stages, 0
        terms = min(depth, len(spans) - step)
        if terms <= 0:
            return
        first = ends[2 * (step + terms) - 2] // WINDOW
        blocks = (ends[2 * (step + terms) - 1] + WINDOW - 1) // WINDOW - first
        parts = min(chunks, WINDOW * blocks // (2 * depth * lag) or 1) if lag else chunks
        for turn in range(chunks):
            chunk = (thread * chunks // threads + turn) % chunks
            counter = done + LINE * (1 + chunk)
            if lanes.atomic_load(counter) != phase or not lanes.claim(counter, phase):
                continue
            finished += 1
            if rank and not second:
                old, top = origin + (degree + step + 1) % 2 * stride, rank * chunk // chunks
                rows = Tile(degree + step, chunk, old, old + 8 * width * n, width, top, rank * (chunk + 1) // chunks)
                lanes.call_each(inner, outer, TASK_BYTES, rows)
                continue
            low, high = WINDOW * (first + blocks * chunk // parts), WINDOW * (first + blocks * (chunk + 1) // parts)
            if len(cuts):
                low, high = cuts[chunk], cuts[chunk + 1]
            if chunk >= parts or (lag and second and not chunk):
                continue
            # How far the two ends move with each term.
            low_move, high_move = lag * (chunk > 0), -lag * (chunk < parts - 1)
            if lag and second:
                high, low_move, high_move = low, -lag, lag
            for front in range(low, high + 2 * terms * lag, tile):
                for j in range(terms):
                    top, term = max(front - j * lag, low + j * low_move), degree + step + j
                    bottom = min(min(front - j * lag + tile, high + j * high_move), n)
                    if top < bottom:
                        old, new = origin + (term + 1) % 2 * stride, origin + term % 2 * stride
                        lanes.call_each(outer, end, TASK_BYTES, Tile(term, chunk, old, new, width, top, bottom))
        lanes.atomic_add(done, finished)
        spins = 0
        while lanes.atomic_load(done) < (phase + 1) * chunks:
            spins += 1
            if spins > SPINS:
                lanes.yield_core()
