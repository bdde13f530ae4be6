"""exp(t X) x in one compiled call, for each member of a stack of values on one pattern.

It bounds the numerical range by Gershgorin's discs, sums a Faber series on an ellipse round that, and bounds its own
error. The code keeps to plain loops over pointers, since it is the first that a user waits for to compile.
"""

from functools import partial
from typing import Any

import numpy as np

from ..operators.pattern import Pattern, per_pattern
from ..support.arrays import EPS
from ..support.jit import inner_kernel, plain_kernel
from ..support.lanes import pointers

# A step may cancel by exp of the first, and its ellipse has at most the second radius.
MAX_CANCELLATION, MAX_RADIUS = 4.0, 300.0
# No series on such an ellipse is longer.
MAX_TERMS = 820
# A smaller ellipse would magnify the rounding of t A less its centre.
LEAST_WIDTH = 0.25
# Rows that are multiplied side by side.
GROUP = 4
# No rounding takes the size of a box below this share.
SURE_SHARE = 0.999


@per_pattern
def tables(pattern: Pattern) -> tuple[tuple, tuple]:
    """Return the pattern in sliced ELLPACK form, with rows of like length in a group, and its graph with mirrors."""
    lengths, graph = np.append(np.diff(pattern.indptr), 0), pattern.graph
    padding = np.full(-pattern.n % GROUP, pattern.n)
    order = np.append(padding, np.argsort(lengths[:-1], kind="stable")).reshape(-1, GROUP)
    widths = lengths[order[:, -1]]
    starts, rows = np.append(0, np.cumsum(widths)), order.repeat(widths, axis=0)
    within = (np.arange(starts[-1]) - starts[:-1].repeat(widths))[:, None]
    sources = np.where(within < lengths[rows], pattern.indptr[rows] + within, -1).astype(np.int32)
    sliced = (*(each.astype(np.uint32) for each in (starts, order % pattern.n, pattern.indices[sources])), sources)
    mirrors = (each.astype(np.int32) for each in pattern.mirrors)
    return sliced, (graph.indptr.astype(np.uint32), graph.indices.astype(np.uint32), *mirrors)


@inner_kernel
def _box(n: int, graph: tuple, values: Any, first: int, rate: complex) -> tuple[float, float, float, float, float]:
    """Return the ends of Gershgorin's discs for the Hermitian and the skew part of rate A, and a bound on its norm."""
    indptr, indices, own, mirrored = graph
    west, east, south, north, size = np.inf, -np.inf, np.inf, -np.inf, 0.0
    for row in range(n):
        x = y = width = height = 0.0
        for k in range(indptr[row], indptr[row + 1]):
            entry = rate * values[first + own[k] * (own[k] >= 0)] * (own[k] >= 0)
            mirror = (rate * values[first + mirrored[k] * (mirrored[k] >= 0)] * (mirrored[k] >= 0)).conjugate()
            on = 1.0 * (indices[k] == row)
            x, y = x + on * entry.real, y + on * entry.imag
            width, height = width + (1 - on) * _modulus(entry + mirror), height + (1 - on) * _modulus(entry - mirror)
        width, height = width / 2, height / 2
        west, east = min(west, x - width), max(east, x + width)
        south, north = min(south, y - height), max(north, y + height)
        size = max(size, abs(x) + abs(y) + width + height) + 0 * (x + y + width + height)  # keeps any NaN
    return west, east, south, north, size


@inner_kernel
def _modulus(z: complex) -> float:
    return abs(z.real) if z.imag == 0 else np.sqrt(z.real * z.real + z.imag * z.imag)


@inner_kernel
def _plan(half_width: float, half_height: float, most_terms: int, series: Any, tails: Any) -> tuple:
    """Return the steps, their degree (0 if too long), and for an ellipse round the box: radius, d, real axis, gap.

    Miller's recurrence fills `series` for exp over its largest value there; tails[p] bounds the terms after p.
    """
    # Of the ellipses through the corners of the box, this has the least sum of half-axes.
    half_width = max(half_width, LEAST_WIDTH)
    across, up = half_width ** (2 / 3), half_height ** (2 / 3)
    a, b = across * np.sqrt(across + up), up * np.sqrt(across + up)
    radius, d = (a + b) / 2, (a - b) / (a + b)
    steps = np.ceil(max((a - half_width) / MAX_CANCELLATION, radius / MAX_RADIUS))
    if not steps + 0 * radius < most_terms:
        return steps, 0, radius, d, a, 0.0
    top = np.int64(2 * (radius / steps) + 10 * np.sqrt(radius / steps)) + 30
    series[top], series[top + 1], tails[top], total, power, degree = 1e-250, 0.0, 0.0, 0.0, 1.0, 1
    for p in range(top, 0, -1):
        series[p - 1] = p / (radius / steps) * series[p] + d * series[p + 1]
        tails[p - 1] = tails[p] + 2 * abs(series[p])
    for p in range(top + 1):
        total += series[p] * (1 + power * (p > 0))
        power *= d * (abs(power) > EPS * EPS)
    for p in range(top + 1):
        series[p], tails[p] = series[p] / total, tails[p] / total
    while tails[degree] > EPS:
        degree += 1
    return steps, degree * (steps * degree <= most_terms), radius, d, a, a - half_width


@np.errstate(all="ignore")
def is_too_long(pattern: Pattern, values: np.ndarray, rate: complex, coupled: bool, most_terms: int) -> bool:
    """Say, with nothing compiled, that `exponentials` is sure to find the series of exp(rate A) too long."""
    entry, mirror = (rate * values.ravel()[places] * (places >= 0) for places in pattern.mirrors)
    rows = pattern.graph.rows()
    on, halves = rows == pattern.graph.indices, []
    for part, centres in (entry + mirror.conj(), entry.real), (entry - mirror.conj(), entry.imag):
        centre, radius = (np.bincount(rows, each, pattern.n) for each in (centres * on, np.abs(part) / 2 * ~on))
        halves.append(SURE_SHARE * (((centre + radius).max() - (centre - radius).min()) / 2 + coupled))
    return not _plan.py_func(*halves, most_terms, [0.0] * MAX_TERMS, [0.0] * MAX_TERMS)[1]


@inner_kernel
def _norm(x: Any, first: int, end: int) -> float:
    total = 0.0
    for i in range(first, end):
        total += x[i].real * x[i].real + x[i].imag * x[i].imag
    return np.sqrt(total)


@inner_kernel
def _term(shape: tuple, sliced: tuple, links: tuple, scalars: tuple, x: Any, new: Any) -> None:
    """new = factor A x + the directions - shift x - damping new."""
    (lanes, n, width, count, first), (factor, shift, damping, link_factor) = shape, scalars
    (starts, order, indices, values), (table, rows, columns, entries) = sliced, links
    for i in range(lanes * n):
        new[i] = -shift * x[i] - damping * new[i]
    for link in range(0, 4 * count, 4):
        for column in range(width):
            source, target = (table[link + 2] * width + column) * n, (table[link + 3] * width + column) * n
            for k in range(table[link], table[link + 1]):
                new[target + rows[k]] += link_factor * entries[first + k] * x[source + columns[k]]
    for lane in range(lanes):
        at, k = lane * n, 0
        for group in range((n + GROUP - 1) // GROUP):
            s0 = s1 = s2 = s3 = 0 * shift
            while k < GROUP * starts[group + 1]:
                s0, s1 = s0 + values[k] * x[at + indices[k]], s1 + values[k + 1] * x[at + indices[k + 1]]
                s2, s3 = s2 + values[k + 2] * x[at + indices[k + 2]], s3 + values[k + 3] * x[at + indices[k + 3]]
                k += GROUP
            new[at + order[GROUP * group]] += factor * s0
            new[at + order[GROUP * group + 1]] += factor * s1
            new[at + order[GROUP * group + 2]] += factor * s2
            new[at + order[GROUP * group + 3]] += factor * s3


@partial(plain_kernel, fastmath={"contract"})
def exponentials(tables: tuple, stack: tuple, links: tuple, unit: complex, limits: tuple, room: tuple) -> None:
    """Overwrite x[m], which has norm one, with exp(rates[m] A_m + directions) x[m] over exp(found[m, 0]).

    x[m] is lanes by rows, and a state has `width` lanes. Each row of the table of `links` names a run of the entries,
    which are listed by rows and columns, and the states that it leads from and to; together they have at most norm
    one. found[m, 1] bounds the error, and is infinite if the series takes over `most_terms`; found[m, 2] counts the
    terms. They stop once the last state has `rtol`. `unit` is i in complex arithmetic, and zero in real.
    All arrays are in C order.
    """
    (values, rates, x, found), (rtol, most_terms), (members, lanes, n), width = stack, limits, stack[2].shape, links[4]
    (given, total, out), (old, new, series, tails, entries) = pointers((values, x, found)), pointers(room)
    starts, order, indices, sources = pointers(tables[0])
    mirrors, directions = pointers(tables[1]), pointers(links[:4])
    for m in range(members):
        rate, own, first, end = rates[m], m * values.shape[1], m * lanes * n, (m + 1) * lanes * n
        west, east, south, north, size = _box(n, mirrors, given, own, rate)
        coupling, real, imag = (len(links[0]) > 0) + 8 * EPS * size, (west + east) / 2, (south + north) / 2
        half_width, half_height = (east - west) / 2 + coupling, (north - south) / 2 + coupling
        steps, degree, radius, d, a, gap = _plan(half_width, half_height, most_terms, series, tails)
        out[3 * m], out[3 * m + 1], out[3 * m + 2] = real + a, np.inf, 0
        if not degree:
            continue
        for k in range(room[4].size):
            entries[k] = given[own + sources[k] * (sources[k] >= 0)] * (sources[k] >= 0)
        # Real and imaginary parts are divided one by one, as complex division is slow to compile.
        factor, shift = rate.real / radius + unit * (rate.imag / radius), real / radius + unit * (imag / radius)
        rounding = EPS * (8 * (tails[0] + abs(series[0])) + 2 * (size + _modulus(real + unit * imag) + radius) / steps)
        shape, error, length = (lanes, n, width, len(links[0]), m * links[3].shape[1]), 0.0, 1.0
        for step in range(np.int64(steps)):
            phase = np.cos(imag / steps) / length + unit * (np.sin(imag / steps) / length)
            for i in range(lanes * n):
                old[i], new[i] = total[first + i] * phase, 0
                total[first + i] = series[0] * old[i]
            out[3 * m] += np.log(length)
            p, wanted = 0, 1.0 * (step == steps - 1)
            while p < degree:
                p += 1
                scalars = factor, shift, d * (1 + (p == 2)), 1 / radius
                _term(shape, (starts, order, indices, entries), directions, scalars, old, new)
                old, new, coefficient = new, old, series[p]
                for i in range(lanes * n):
                    total[first + i] += coefficient * old[i]
                if tails[p] <= rtol * wanted:
                    wanted = _norm(total, end - width * n, end)
                    if tails[p] <= rtol * wanted:
                        break
            error, length = error / length * np.exp(-gap / steps) + tails[p] + rounding, _norm(total, first, end)
            out[3 * m + 2] += p
        out[3 * m + 1] = error
