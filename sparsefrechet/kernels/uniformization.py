"""Jensen's uniformisation for a stack of real matrices with no negative entry off the diagonal.

With P = (X + shift) / radius, exp(s X) is exp(s (radius - shift)) times the sum of the powers of P with Poisson's
weights. No term is negative, so each entry keeps its own relative accuracy. The arguments are those of `short.py`;
`plans` holds for each job its shift, radius, degree, and the rows that x and y start on, and `shares` its times s.
"""

from functools import partial
from typing import Any

import numpy as np

from ..support.jit import inner_kernel, plain_kernel
from ..support.lanes import moved, pointers
from . import stack

# Vectors and weights are at most SCALE, and entries below FLUSH are dropped. So their range is that of two doubles.
SCALE, FLUSH = 1e145, 1e-295
PLAN = 7
REAL = (0,)


@plain_kernel
def bound(tables: tuple, matrix: tuple, jobs: tuple, found: np.ndarray, room: np.ndarray) -> None:
    """Find each job's least diagonal entry, least other entry, and largest sum along a row and along a column."""
    layout, size, n = pointers(tables), len(tables[4]), len(tables[5])
    (picks, rates), (out, box) = pointers(jobs), pointers((found, room))
    planes = moved(box, 16)
    for m in range(len(found)):
        used, least, other = stack.load(matrix, picks[2 * m], rates[m], planes, size), np.inf, 0.0
        norm = stack.bounds(layout, n, planes, size, used, moved(planes, 2 * size), box)
        for row in range(n):
            least, planes[layout[5][row]] = min(least, planes[layout[5][row]]), 0.0
        for k in range(size):
            other = min(other, planes[k])
        out[4 * m], out[4 * m + 1], out[4 * m + 2], out[4 * m + 3] = least, other, box[5] + 0 * norm, box[7] + 0 * norm


@inner_kernel
def _poisson(mean: float, degree: int, factor: float, weights: Any) -> None:
    """Go outwards from the mode, as Fox and Glynn do. The degree must leave out less than a rounding."""
    mode, total = np.int64(mean), 0.0
    weights[mode] = SCALE
    for p in range(mode, 0, -1):
        weights[p - 1] = weights[p] * (p / mean) * (weights[p] > FLUSH)
    for p in range(mode, degree):
        weights[p + 1] = weights[p] * (mean / (p + 1)) * (weights[p] > FLUSH)
    for p in range(degree + 1):
        total += weights[p]
    for p in range(degree + 1):
        weights[p] *= factor * (SCALE / total)


@inner_kernel
def _prepared(problem: tuple, jobs: tuple, m: int, plan: Any, shares: np.ndarray, shape: tuple, room: Any) -> tuple:
    """Return the operator P of job m, its weights as times by terms, and the room that is left."""
    (tables, matrix, links), (picks, rates), (shift, radius) = problem, pointers(jobs), (plan[0], plan[1])
    layout, size, count, terms = pointers(tables), len(tables[4]), shares.shape[1], np.int64(plan[2]) + 1
    stack.load(matrix, picks[2 * m], rates[m], room, size)
    stack.normalize(layout, shape[1], room, size, (-shift, 0.0), radius)
    entries = moved(room, 2 * size)
    stack.load_links(links, picks[2 * m + 1], np.sign(rates[m]) / radius, entries)
    weights, times, largest = moved(entries, len(links[1][0])), moved(pointers((shares,))[0], m * count), -np.inf
    for t in range(count):
        largest = max(largest, times[t] * (radius - shift))
    for t in range(count):
        _poisson(times[t] * radius, terms - 1, np.exp(times[t] * (radius - shift) - largest), moved(weights, t * terms))
    table, rows, columns = pointers((links[0], links[1][0], links[1][1]))
    operator = (layout, room, size, 1), (table, len(links[0]), rows, columns, entries), shape
    return operator, weights, moved(weights, count * terms)


@inner_kernel
def _span(plan: Any, place: int, reach: int, n: int) -> tuple:
    return max(np.int64(plan[place]) - reach, 0), min(np.int64(plan[place + 1]) + reach, n)


@inner_kernel
def _combine(shape: tuple, span: tuple, kept: float, target: Any, factor: float, source: Any) -> None:
    """On the rows of the span, target = kept target + factor source."""
    for lane in range(shape[0]):
        for i in range(lane * shape[1] + span[0], lane * shape[1] + span[1]):
            target[i] = (target[i] if kept else 0.0) + factor * source[i]


@inner_kernel
def _power(operator: tuple, span: tuple, old: Any, new: Any) -> None:
    count, n, _ = operator[2]
    _combine(operator[2], span, 0.0, new, 0.0, old)
    stack.add_image(operator, span, old, new, REAL)
    for lane in range(count):
        for i in range(lane * n + span[0], lane * n + span[1]):
            new[i] = 0.0 if abs(new[i]) < FLUSH else new[i]


@partial(plain_kernel, fastmath={"contract"})
def sums(problem: tuple, jobs: tuple, plans: tuple, vectors: tuple, limits: tuple, room: np.ndarray) -> None:
    """Add the series at each time to out[m]. open[m] says whether the last term reached an entry for the first time."""
    (count, lane_count, n), (per_state, bandwidth), times = vectors[0].shape, limits, plans[1].shape[1]
    (xs, outs, open_ends, scratch), shape, size = pointers((*vectors, room)), (lane_count, n, per_state), lane_count * n
    for m in range(count):
        plan, out = moved(pointers(plans)[0], m * PLAN), moved(outs, m * times * size)
        operator, weights, old = _prepared(problem, jobs, m, plan, plans[1], shape, scratch)
        new, reached, degree = moved(old, size), moved(old, 2 * size), np.int64(plan[2])
        for i in range(size):
            old[i], new[i], reached[i] = xs[m * size + i], 0.0, 0.0
        for p in range(degree + 1):
            span = _span(plan, 3, p * bandwidth, n)
            if p:
                _combine(shape, span, 1.0, reached, 1.0, old)
                _power(operator, span, old, new)
                old, new = new, old
            for t in range(times):
                if weights[t * (degree + 1) + p]:
                    _combine(shape, span, 1.0, moved(out, t * size), weights[t * (degree + 1) + p], old)
        for i in range(size):
            open_ends[m] += old[i] != 0 and reached[i] == 0


@inner_kernel
def _contract(pattern: tuple, shape: tuple, rows: tuple, columns: tuple, y: Any, x: Any, out: Any) -> None:
    (indptr, indices), (count, n, per_state) = pattern, shape
    for lane in range(count):
        own = moved(x, (count - per_state * (lane // per_state + 1) + lane % per_state) * n)
        for row in range(rows[0], rows[1]):
            for k in range(indptr[row], indptr[row + 1]):
                if columns[0] <= indices[k] < columns[1]:
                    out[k] += y[lane * n + row] * own[indices[k]]


@partial(plain_kernel, fastmath={"contract"})
def gradients(
    problem: tuple, jobs: tuple, plans: tuple, vectors: tuple, wanted: tuple, limits: tuple, room: np.ndarray
) -> None:
    """Run Horner's rule for the transpose, with the weights u[m] of each time, into y[m].

    Add to out[m] the gradient on the CSR pattern `wanted`, times the radius. The terms from x[m] are computed again
    from checkpoints, and the vectors that are kept number twice the root of the degree.
    """
    (count, lane_count, n), (per_state, bandwidth), times = vectors[0].shape, limits, plans[1].shape[1]
    (xs, us, ys, outs, scratch), shape = pointers((*vectors, room)), (lane_count, n, per_state)
    size, entry_count, pattern = lane_count * n, len(wanted[1]), pointers(wanted)
    for m in range(count):
        plan, u, out = moved(pointers(plans)[0], m * PLAN), moved(us, m * times * size), moved(outs, m * entry_count)
        operator, weights, mirrored = _prepared(problem, jobs, m, plan, plans[1], shape, scratch)
        (layout, planes, slot_count, _), (table, runs, rows, columns, entries), _ = operator
        stack.transpose(layout, planes, slot_count, 1, mirrored)
        transposed = (layout, mirrored, slot_count, 1), (table, runs, columns, rows, entries), shape
        degree, piece, y = np.int64(plan[2]), np.int64(np.sqrt(plan[2])) + 1, moved(mirrored, slot_count)
        later, old, new, checkpoints = moved(y, size), moved(y, 2 * size), moved(y, 3 * size), moved(y, 4 * size)
        record, last = moved(checkpoints, piece * size), degree // piece * piece
        for i in range(size):
            y[i], later[i], old[i], new[i] = 0.0, 0.0, xs[m * size + i], 0.0
        for p in range((last + 1) * (entry_count > 0)):
            if p:
                _power(operator, _span(plan, 3, p * bandwidth, n), old, new)
                old, new = new, old
            if p % piece == 0:
                _combine(shape, (0, n), 0.0, moved(checkpoints, p // piece * size), 1.0, old)
        for first in range(last, -1, -piece):
            end = min(first + piece, degree + 1)
            for i in range(size * (entry_count > 0)):
                old[i], new[i] = checkpoints[first // piece * size + i], 0.0
            for p in range(first, end * (entry_count > 0)):
                span = _span(plan, 3, p * bandwidth, n)
                if p > first:
                    _power(operator, span, old, new)
                    old, new = new, old
                _combine(shape, span, 0.0, moved(record, (p - first) * size), 1.0, old)
            for p in range(end - 1, first - 1, -1):
                span, near = _span(plan, 5, (degree - p) * bandwidth, n), _span(plan, 3, (p + 1) * bandwidth, n)
                if entry_count:
                    both, x = (max(span[0], near[0]), min(span[1], near[1])), moved(record, (p - first) * size)
                    _contract(pattern, shape, both, _span(plan, 3, p * bandwidth, n), y, x, out)
                _power(transposed, span, y, later)
                y, later = later, y
                for t in range(times):
                    if weights[t * (degree + 1) + p]:
                        _combine(shape, span, 1.0, y, weights[t * (degree + 1) + p], moved(u, t * size))
        _combine(shape, (0, n), 0.0, moved(ys, m * size), 1.0, y)


@plain_kernel
def judge(arrays: tuple, numbers: np.ndarray, rtol: float, atol: float, verdicts: np.ndarray) -> None:
    """Scale each job's values, and find its worst error over the tolerance and the least error that an entry allows.

    The arrays are the values, their majorants, and those with no direction, which may be one number for all. The
    numbers are the roots of both units, the directions' size, the relative error, the underflow, the tail, and whether
    the series has open ends.
    """
    (values, majorants, plain, out), count, each = pointers((*arrays, verdicts)), arrays[0].shape[1], arrays[2].shape[1]
    for m in range(len(numbers)):
        own, worst, least = moved(pointers((numbers,))[0], 7 * m), 0.0, np.inf
        for i in range(count):
            reached = majorants[m * count + i] != 0 or own[6] != 0
            error = own[3] * (abs(majorants[m * count + i]) * own[0] * own[0]) + own[4] + own[5] * reached
            floor = own[2] * (plain[m * each + i * (each > 1)] * own[1] * own[1])
            values[m * count + i] = value = values[m * count + i] * own[0] * own[0]
            allowed = rtol * max(abs(value) - error, floor) + atol
            if not error <= worst * allowed:
                worst = error / allowed if error / allowed + abs(value) < np.inf else np.inf
            if reached and allowed < least:
                least = allowed
            worst = worst if abs(value) < np.inf else np.inf
        out[2 * m], out[2 * m + 1] = worst, least
