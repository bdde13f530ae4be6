"""exp(t X) x and its gradient by the entries, in one compiled call for a stack of matrices on one pattern.

Each member is bounded by Gershgorin's discs, and gets a Faber series on an ellipse round its numerical range, or on a
disc in the 1-norm or the maximum norm. The kernels bound their own error. The arguments are:

    matrix    the arrays of a listing, the slots of its entries, and rows of parameters
    links     for the directions: the table of `add_image`, a listing, rows of parameters, and for each row bounds on
              their sum in the 2-norm and in the other two. They are multiplied by the phase of the rate
    jobs      for each: its rows of both kinds of parameters, and its rate
    limits    the tolerance, the most terms, the columns, and how many of the last lanes are wanted
    unit      i in complex arithmetic, and zero in real; `width` has an item for each double in a number

All arrays are in C order.
"""

from functools import partial
from typing import Any

import numpy as np

from ..operators.pattern import Pattern
from ..support import lanes
from ..support.arrays import EPS
from ..support.jit import REORDERED, inner_kernel, plain_kernel
from ..support.lanes import doubles, moved, pointers
from . import stack
from .stencils import BLOCK

# A step may cancel by exp of the first, and its ellipse has at most the second radius.
MAX_CANCELLATION, MAX_RADIUS = 4.0, 300.0
# No series on such an ellipse is longer.
MAX_TERMS = 820
# A smaller ellipse would magnify the rounding of t A less its centre.
LEAST_WIDTH = 0.25
# A disc is taken if its bound on the growth is lower by this much, in the logarithm.
DISC_ADVANTAGE = 2.0
# No rounding takes the size of a box below this share.
SURE_SHARE = 0.999
# Vectors of these sizes can be squared, and multiplied in pairs.
SMALL, LARGE = 1e-140, 1e140
# A gradient is bounded as the derivative in one more direction of this norm. Clenshaw's terms round this much more.
REACH, ROUNDING_SAFETY = 0.1, 8.0
# The columns of `found`. The last three bound the logarithm of the growth, in the 2-norm, maximum norm and 1-norm.
ERROR, TERMS, NORM, GROWTH, FOUND = 0, 1, 2, 3, 6
# The doubles of scratch for the series and the bounds; the planes and 4 n sums follow.
SERIES_ROOM = 2 * MAX_TERMS + 16


@inner_kernel
def _series(radius: float, d: float, series: Any, tails: Any) -> int:
    """Fill `series` by Miller's recurrence, for exp over its largest value. tails[p] bounds the terms after p."""
    top = np.int64(2 * radius + 10 * np.sqrt(radius)) + 30
    series[top], series[top + 1], tails[top], total, power, degree = 1e-250, 0.0, 0.0, 0.0, 1.0, 2
    for p in range(top, 0, -1):
        series[p - 1] = p / radius * series[p] + d * series[p + 1]
        tails[p - 1] = tails[p] + 2 * abs(series[p])
    for p in range(top + 1):
        total += series[p] * (1 + power * (p > 0))
        power *= d * (abs(power) > EPS * EPS)
    for p in range(top + 1):
        series[p], tails[p] = series[p] / total, tails[p] / total
    while tails[degree] > EPS:
        degree += 1
    return degree


@inner_kernel
def _ellipse(half_width: float, half_height: float) -> tuple[float, float, float, float]:
    """Return the steps, radius, d and real half-axis of the ellipse round a box with the least sum of half-axes."""
    half_width = max(half_width, LEAST_WIDTH * (half_height < LEAST_WIDTH))
    across, up = half_width ** (2 / 3), half_height ** (2 / 3)
    a, b = across * np.sqrt(across + up), up * np.sqrt(across + up)
    radius = (a + b) / 2
    return np.ceil(max((a - half_width) / MAX_CANCELLATION, radius / MAX_RADIUS)), radius, (a - b) / (a + b), a


@inner_kernel
def _plan(box: Any, margins: tuple, most_terms: int, series: Any, tails: Any) -> tuple:
    """Return the steps, their degree (0 if too long), the norm (0 for 2, 1 for maximum, 2 for 1), and the curve.

    That is its centre, its radius, d, its rightmost point, and a bound on the logarithm of the growth in that norm.
    """
    centre, degree = ((box[0] + box[1]) / 2, (box[2] + box[3]) / 2), 0
    steps, radius, d, a = _ellipse((box[1] - box[0]) / 2 + margins[0], (box[3] - box[2]) / 2 + margins[0])
    if steps + 0 * radius < most_terms:
        degree = _series(radius / steps, d, series, tails)
    kind, growth = 1 + (box[7] < box[5]), box[1] + margins[0]
    low, high = box[2 + 2 * kind], box[3 + 2 * kind]
    disc = max((high - low) / 2 + (box[9] - box[8]) / 2 + margins[1], LEAST_WIDTH)
    right, terms = (low + high) / 2 + disc, disc + 9 * np.sqrt(disc * np.ceil(disc / MAX_RADIUS)) + 8
    lower = right < growth - DISC_ADVANTAGE
    if terms < most_terms and (lower or (right < growth + LEAST_WIDTH and not 0 < steps * degree < terms)):
        steps, centre = np.ceil(disc / MAX_RADIUS), ((low + high) / 2, (box[8] + box[9]) / 2)
        return steps, _series(disc / steps, 0.0, series, tails), kind, (centre, disc, 0.0, right, right)
    return steps, degree * (steps * degree <= most_terms), 0, (centre, radius, d, centre[0] + a, growth)


@np.errstate(all="ignore")
def is_too_long(pattern: Pattern, values: np.ndarray, rate: complex, coupled: bool, most_terms: int) -> bool:
    """Say, with nothing compiled, that `exponentials` is sure to find the series of exp(rate A) too long."""
    entry, mirror = (rate * values.ravel()[places] * (places >= 0) for places in pattern.mirrors)
    rows = pattern.graph.rows()
    on, halves = rows == pattern.graph.indices, []
    for place, part in enumerate(((entry + mirror.conj()) / 2, (entry - mirror.conj()) / 2, entry, mirror)):
        centres, moduli = entry.imag if place == 1 else entry.real, np.abs(part.real) + np.abs(part.imag)
        centre, radius = (np.bincount(rows, each, pattern.n) for each in (centres * on, moduli * ~on))
        halves.append(SURE_SHARE * (((centre + radius).max() - (centre - radius).min()) / 2 + coupled))
    steps, radius, d, _ = _ellipse.py_func(*halves[:2])
    room = [0.0] * MAX_TERMS, [0.0] * MAX_TERMS
    fits = steps + 0 * radius < most_terms and steps * _series.py_func(radius / steps, d, *room) <= most_terms
    return not fits and not min(halves[2:]) + 9 * min(halves[2:]) ** 0.5 + 8 < most_terms


@partial(inner_kernel, fastmath=REORDERED)
def _norm(x: Any, count: int, kind: int) -> float:
    """Bound a norm of `count` doubles that may be the parts of complex numbers."""
    total = 0.0
    for i in range(count * (kind == 0)):
        total += x[i] * x[i]
    for i in range(count * (kind == 1)):
        total = max(total, 2 * x[i] * x[i])
    for i in range(count * (kind == 2)):
        total += abs(x[i])
    return total if kind == 2 else np.sqrt(total)


@inner_kernel
def _prepared(given: tuple, m: int, reach: float, most_terms: int, room: tuple, found: Any) -> tuple:
    """Load and scale job m. Return its plan, its operator for `add_image`, and the rounding of a step."""
    (tables, matrix, links, (picks, rates), shape), (series, entries) = given, room
    layout, size, n, box = pointers(tables), len(tables[4]), shape[1], moved(series, 2 * MAX_TERMS)
    planes, rate, couplings = moved(series, SERIES_ROOM), rates[m], moved(pointers(links[3:])[0], 2 * picks[2 * m + 1])
    used = stack.load(matrix, picks[2 * m], rate, planes, size)
    norm = stack.bounds(layout, n, planes, size, used, moved(planes, 4 * size), box)
    margins = couplings[0] + reach + 8 * EPS * norm, couplings[1] + reach + 8 * EPS * norm
    steps, degree, kind, curve = plan = _plan(box, margins, most_terms, series, moved(series, MAX_TERMS))
    found[ERROR], found[TERMS], found[NORM] = np.inf, 0, kind
    found[GROWTH], found[GROWTH + 1], found[GROWTH + 2] = box[1] + margins[0], box[5] + margins[1], box[7] + margins[1]
    used |= stack.normalize(layout, n, planes, size, curve[0], curve[1])
    modulus = np.hypot(rate.real, rate.imag)
    stack.load_links(links, picks[2 * m + 1], rate * (1 / (modulus * curve[1]) if modulus else 0.0), entries)
    table, rows, columns = pointers((links[0], links[1][0], links[1][1]))
    sizes = norm + abs(curve[0][0]) + abs(curve[0][1]) + curve[1]
    rounding = EPS * (8 * (series[MAX_TERMS] + abs(series[0])) + 2 * sizes / steps)
    return plan, ((layout, planes, size, used), (table, len(links[0]), rows, columns, entries), shape), rounding


@inner_kernel
def _next(operator: tuple, old: Any, new: Any, damping: float, width: tuple) -> None:
    """new = X old - damping new."""
    (count, n, _), numbers = operator[2], doubles(new)
    for i in range(count * n * len(width)):
        numbers[i] *= -damping
    stack.add_image(operator, (0, n), old, new, width)


@inner_kernel
def _add(factor: float, source: Any, target: Any, count: int) -> None:
    for i in range(count):
        target[i] += factor * source[i]


@inner_kernel
def _step(operator: tuple, plan: tuple, factor: Any, stop: tuple, x: Any, room: tuple, width: tuple) -> int:
    """Overwrite x with the series times `factor` x, and return its degree.

    It ends early where the tail is below stop[0] times the norm of the last stop[1] numbers.
    """
    (series, old, new), count, p, wanted = room, operator[2][0] * operator[2][1], 0, LARGE
    for i in range(count):
        old[i], new[i] = factor * x[i], 0
        x[i] = series[0] * old[i]
    while p < plan[1]:
        p += 1
        _next(operator, old, new, plan[3][2] * (1 + (p == 2)), width)
        old, new = new, old
        _add(series[p], doubles(old), doubles(x), count * len(width))
        if series[MAX_TERMS + p] <= min(stop[0] * wanted, stop[2]):
            wanted = _norm(doubles(moved(x, count - stop[1])), stop[1] * len(width), 0)
            if series[MAX_TERMS + p] <= stop[0] * wanted:
                break
    return p


@inner_kernel
def _factor(plan: tuple, unit: Any) -> Any:
    steps, (centre, _, _, right, _) = plan[0], plan[3]
    return np.exp(right / steps) * (np.cos(centre[1] / steps) + unit * np.sin(centre[1] / steps))


@partial(plain_kernel, fastmath={"contract"})
def exponentials(
    problem: tuple, jobs: tuple, vectors: tuple, limits: tuple, chained: bool, unit: Any, width: tuple, room: tuple
) -> None:
    """Overwrite x[m] with exp(rate X) x[m], and bound the 2-norm of its error; that is infinite if it declines.

    If `chained`, each result is added to the next x, and the call ends at the first job that it declines.
    """
    (tolerance, most_terms, per_state, wanted), (count, lane_count, n) = limits, vectors[0].shape
    (xs, founds), (series, numbers), size = pointers(vectors), pointers(room), lane_count * n
    given, own = (*problem, pointers(jobs), (lane_count, n, per_state)), (series, numbers, moved(numbers, size))
    for m in range(count):
        x, found, error = moved(xs, m * size), moved(founds, m * FOUND), 0.0
        if chained and m:
            _add(1.0, doubles(moved(x, -size)), doubles(x), size * len(width))
        plan, operator, rounding = _prepared(given, m, 0.0, most_terms, (series, moved(numbers, 2 * size)), found)
        steps, kind, (_, _, _, right, growth) = np.int64(plan[0] if plan[1] else 0), plan[2], plan[3]
        gain = np.sqrt(size) if kind == 1 else 1.0
        for step in range(steps):
            length = _norm(doubles(x), size * len(width), kind)
            scale = length * np.exp(right / steps)
            if _norm(doubles(x), size * len(width), 2) and not SMALL < min(length, scale) <= max(length, scale) < LARGE:
                error = np.inf
                break
            stop = tolerance / (gain * scale) if step == steps - 1 else 0.0, wanted * n, tolerance
            p = _step(operator, plan, _factor(plan, unit), stop, x, own, width)
            error = error * np.exp(growth / steps) + (series[MAX_TERMS + p] + rounding) * scale
            found[TERMS] += p
        found[ERROR] = gain * error if steps else np.inf
        if chained and not found[ERROR] < np.inf:
            for later in range(m + 1, count):
                founds[later * FOUND + ERROR] = np.inf
            return


@inner_kernel
def _record(vector: Any, shape: tuple, flipped: bool, record: Any, stride: int) -> None:
    """Put the lanes side by side in each row of the record; if `flipped`, the states in reverse order."""
    count, n, per_state = shape
    for lane in range(count):
        place = count - per_state * (lane // per_state + 1) + lane % per_state if flipped else lane
        for row in range(n):
            record[row * stride + place] = vector[lane * n + row]


@inner_kernel
def _contract(wanted: tuple, records: tuple, stride: int, factor: Any, unit: Any, out: Any, width: tuple) -> None:
    """Add to each parameter the inner products of those rows of two records that its entries link."""
    (rows, columns, sources, weights), zero, mixed = pointers(wanted), lanes.zeros(BLOCK), len(wanted[2]) > 0
    for k in range(len(wanted[0])):
        y, x = doubles(moved(records[0], rows[k] * stride)), doubles(moved(records[1], columns[k] * stride))
        same = crossed = zero
        for at in range(0, stride * len(width), BLOCK):
            first, second = lanes.load(y, at, zero), lanes.load(x, at, zero)
            same = lanes.multiply_add(first, second, same)
            crossed = lanes.multiply_add(first, lanes.swapped(second), crossed)
        (even, odd), (one, other) = lanes.pair_sums(same), lanes.pair_sums(crossed)
        total = factor * (even - odd + unit * (one + other) if len(width) > 1 else even + odd)
        if mixed:
            out[sources[k]] += weights[k] * total
        else:
            out[k] += total


@partial(plain_kernel, fastmath={"contract"})
def gradients(
    problem: tuple, jobs: tuple, vectors: tuple, wanted: tuple, limits: tuple, unit: Any, width: tuple, room: tuple
) -> None:
    """Add to out[m] the gradient of y[m]^T exp(rate X) x[m] by the parameters of the listing `wanted`.

    Each state of y meets its complement in x, and both are overwritten. The error is bounded for a change of A of size
    one in the job's norm. Clenshaw's recurrence runs as in `reverse.py`.
    """
    (tolerance, most_terms, per_state, _), (count, lane_count, n) = limits, vectors[0].shape
    (xs, ys, outs, founds), (series, numbers), size = pointers(vectors), pointers(room), lane_count * n
    shape, entry_count, own = (lane_count, n, per_state), len(problem[2][1][0]), (series, numbers, moved(numbers, size))
    given, entries, starts = (*problem, pointers(jobs), shape), moved(numbers, 2 * size), 2 * size + entry_count
    for m in range(count):
        x, y, found = moved(xs, m * size), moved(ys, m * size), moved(founds, m * FOUND)
        plan, operator, rounding = _prepared(given, m, REACH, most_terms, (series, entries), found)
        steps, (degree, kind, (_, radius, d, right, growth)) = np.int64(plan[0] if plan[1] else 0), plan[1:]
        loss = steps * np.exp((right - growth) / plan[0])
        while degree > 2 and loss * series[MAX_TERMS + degree - 1] / REACH < tolerance:
            degree -= 1
        stride = -(-degree * lane_count * len(width) // BLOCK) * BLOCK // len(width)
        if not steps or starts + steps * size + 2 * n * stride > len(room[1]) or not np.exp(abs(growth)) < LARGE:
            continue
        lengths = _norm(doubles(x), size * len(width), kind) * _norm(doubles(y), size * len(width), -kind % 3)
        rate, factor, forward = given[3][1][m], _factor(plan, unit), moved(numbers, starts + steps * size)
        found[ERROR] = loss * (series[MAX_TERMS + degree] / REACH + ROUNDING_SAFETY * rounding) * np.exp(growth)
        found[ERROR], found[TERMS] = found[ERROR] * lengths * np.hypot(rate.real, rate.imag), 3 * steps * degree
        (layout, planes, slot_count, used), (table, runs, rows, columns, _), _ = operator
        mirrored, backward = moved(planes, 2 * slot_count), moved(forward, n * stride)
        stack.transpose(layout, planes, slot_count, used, mirrored)
        transposed = (layout, mirrored, slot_count, used), (table, runs, columns, rows, entries), shape
        for step in range(steps):
            for i in range(size):
                numbers[starts + step * size + i] = factor * x[i]
            if step < steps - 1:
                _step(operator, (plan[0], degree, kind, plan[3]), factor, (0.0, size, 0.0), x, own, width)
        for row in range(2 * n):
            for place in range(degree * lane_count, stride):
                forward[row * stride + place] = 0
        for step in range(steps - 1, -1, -1):
            old, new = own[1:]
            for i in range(size):
                old[i], new[i] = numbers[starts + step * size + i], 0
            for p in range(degree):
                if p:
                    _next(operator, old, new, d * (1 + (p == 2)), width)
                    old, new = new, old
                _record(old, shape, False, moved(forward, p * lane_count), stride)
            for i in range(size):
                old[i], new[i] = series[degree] * y[i], 0
            for p in range(degree - 1, -1, -1):
                _record(old, shape, True, moved(backward, p * lane_count), stride)
                if p or step:
                    _next(transposed, old, new, d * (1 + (p == 0)), width)
                    old, new = new, old
                    _add(series[p], doubles(y), doubles(old), size * len(width))
            for i in range(size):
                y[i] = factor * old[i]
            out = moved(outs, m * vectors[2].shape[1])
            _contract(wanted, (backward, forward), stride, rate * (1 / radius), unit, out, width)
