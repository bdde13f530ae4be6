"""exp(t X) x in one compiled call, for each member of a stack of values on one pattern.

It bounds the numerical range by Gershgorin's discs, sums a Faber series on an ellipse round that, and bounds its own
error. The code keeps to plain loops, since it is the first that a user waits for to compile.
"""

from functools import partial

import numpy as np

from ..operators.pattern import Pattern, per_pattern
from ..support.arrays import EPS
from ..support.jit import inner_kernel, plain_kernel

# A step may cancel by exp of the first, and its ellipse has at most the second radius.
MAX_CANCELLATION, MAX_RADIUS = 4.0, 300.0
# No series on such an ellipse is longer.
MAX_TERMS = 820
# A smaller ellipse would magnify the rounding of t A less its centre.
LEAST_WIDTH = 0.25
# Rows that are multiplied side by side.
GROUP = 4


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
def _box(graph: tuple, values: np.ndarray, rate: complex) -> tuple[float, float, float, float, float]:
    """Return the ends of Gershgorin's discs for the Hermitian and the skew part of rate A, and a bound on its norm."""
    indptr, indices, own, mirrored = graph
    west, east, south, north, size = np.inf, -np.inf, np.inf, -np.inf, 0.0
    for row in range(len(indptr) - 1):
        x = y = width = height = 0.0
        for k in range(indptr[row], indptr[row + 1]):
            entry = rate * values[np.uint64(max(own[k], 0))] * (own[k] >= 0)
            mirror = (rate * values[np.uint64(max(mirrored[k], 0))] * (mirrored[k] >= 0)).conjugate()
            on = 1.0 * (indices[k] == row)
            x, y = x + on * entry.real, y + on * entry.imag
            width, height = width + (1 - on) * _modulus(entry + mirror), height + (1 - on) * _modulus(entry - mirror)
        width, height = width / 2, height / 2
        west, east, south, north = (
            min(west, x - width),
            max(east, x + width),
            min(south, y - height),
            max(north, y + height),
        )
        size = max(size, abs(x) + abs(y) + width + height) + 0 * (x + y + width + height)  # keeps any NaN
    return west, east, south, north, size


@inner_kernel
def _modulus(z: complex) -> float:
    return abs(z.real) if z.imag == 0 else np.sqrt(z.real * z.real + z.imag * z.imag)


@inner_kernel
def _coefficients(radius: float, d: float, series: np.ndarray, tails: np.ndarray) -> None:
    """Miller's recurrence for exp over its largest value on the ellipse; tails[p] bounds the terms after p."""
    top = int(2 * radius + 10 * np.sqrt(radius)) + 30
    series[top], series[top + 1], tails[top], total = 1e-250, 0.0, 0.0, 0.0
    for p in range(top, 0, -1):
        series[p - 1] = p / radius * series[p] + d * series[p + 1]
        tails[p - 1] = tails[p] + 2 * abs(series[p])
    power = 1.0
    for p in range(top + 1):
        total += series[p] * (1 + power * (p > 0))
        power *= d * (abs(power) > EPS**2)
    for p in range(top + 1):
        series[p], tails[p] = series[p] / total, tails[p] / total


@inner_kernel
def _norm(x: np.ndarray, first: int) -> float:
    total = 0.0
    for lane in range(first, len(x)):
        for row in range(x.shape[1]):
            total += x[lane, row].real * x[lane, row].real + x[lane, row].imag * x[lane, row].imag
    return np.sqrt(total)


@inner_kernel
def _term(sliced: tuple, links: tuple, scalars: tuple, x: np.ndarray, new: np.ndarray, total: np.ndarray) -> None:
    """new = factor A x + the directions - shift x - damping new, and total += coefficient new."""
    (starts, order, indices, values), (table, rows, columns, entries, width) = sliced, links
    factor, shift, damping, link_factor, coefficient = scalars
    for lane in range(len(x)):
        for row in range(x.shape[1]):
            new[lane, row] = -shift * x[lane, row] - damping * new[lane, row]
    for link in range(len(table)):
        for column in range(width):
            source, target = np.uint64(table[link, 2] * width + column), np.uint64(table[link, 3] * width + column)
            for k in range(np.uint64(table[link, 0]), np.uint64(table[link, 1])):
                new[target, rows[k]] += link_factor * entries[k] * x[source, columns[k]]
    for lane in range(len(x)):
        for group in range(len(order)):
            s0 = s1 = s2 = s3 = 0 * shift
            for k in range(starts[group], starts[group + 1]):
                s0, s1 = s0 + values[k, 0] * x[lane, indices[k, 0]], s1 + values[k, 1] * x[lane, indices[k, 1]]
                s2, s3 = s2 + values[k, 2] * x[lane, indices[k, 2]], s3 + values[k, 3] * x[lane, indices[k, 3]]
            new[lane, order[group, 0]] += factor * s0
            new[lane, order[group, 1]] += factor * s1
            new[lane, order[group, 2]] += factor * s2
            new[lane, order[group, 3]] += factor * s3
        for row in range(x.shape[1]):
            total[lane, row] += coefficient * new[lane, row]


@partial(plain_kernel, fastmath={"contract"})
def exponentials(
    pattern: tuple,
    graph: tuple,
    values: np.ndarray,
    rates: np.ndarray,
    unit: complex,
    links: tuple,
    x: np.ndarray,
    rtol: float,
    most_terms: int,
    room: tuple,
    found: np.ndarray,
) -> None:
    """Overwrite x[m], which has norm one, with exp(rates[m] A_m + directions) x[m] over exp(found[m, 0]).

    x[m] is lanes by rows, and a state has `width` lanes. Each row of the table of `links` names a run of the entries,
    which are listed by rows and columns, and the states that it leads from and to; together they have at most norm
    one. found[m, 1] bounds the error, and is infinite if the series takes over `most_terms`; found[m, 2] counts the
    terms. They stop once the last state has `rtol`. `unit` is i in complex arithmetic, and zero in real.
    """
    table, rows, columns, entries, width = links
    (starts, order, indices, sources), (old, new, series, tails, sliced) = pattern, room
    for m in range(len(x)):
        west, east, south, north, size = _box(graph, values[m], rates[m])
        coupling = (len(table) > 0) + 8 * EPS * size
        half_width, half_height = max((east - west) / 2 + coupling, LEAST_WIDTH), (north - south) / 2 + coupling
        # Of the ellipses through the corners of the box, this has the least sum of half-axes.
        across, up = half_width ** (2 / 3), half_height ** (2 / 3)
        a, b = across * np.sqrt(across + up), up * np.sqrt(across + up)
        radius, d, centre = (a + b) / 2, (a - b) / (a + b), (west + east) / 2 + unit * ((south + north) / 2)
        steps = max(np.ceil((a - half_width) / MAX_CANCELLATION), np.ceil(radius / MAX_RADIUS), 1.0)
        found[m, 0], found[m, 1], found[m, 2] = centre.real + a, np.inf, 0
        if not steps + 0 * size < most_terms:
            continue
        _coefficients(radius / steps, d, series, tails)
        degree = 1
        while tails[degree] > EPS:
            degree += 1
        if steps * degree > most_terms:
            continue
        for k in range(len(sources)):
            for i in range(GROUP):
                sliced[k, i] = values[m, np.uint64(max(sources[k, i], 0))] * (sources[k, i] >= 0)
        turn, fading = np.exp(unit * (centre.imag / steps)), np.exp((half_width - a) / steps)
        rounding = EPS * (8 * (tails[0] + abs(series[0])) + 2 * (size + _modulus(centre) + radius) / steps)
        total, error, length = x[m], 0.0, 1.0
        for step in range(int(steps)):
            for lane in range(len(total)):
                for row in range(total.shape[1]):
                    old[lane, row], new[lane, row] = total[lane, row] * (turn / length), 0
                    total[lane, row] = series[0] * old[lane, row]
            found[m, 0] += np.log(length)
            p, wanted = 0, 1.0 * (step == steps - 1)
            while p < degree:
                p += 1
                scalars = rates[m] / radius, centre / radius, d * (1 + (p == 2)), 1 / radius, series[p]
                _term(
                    (starts, order, indices, sliced),
                    (table, rows, columns, entries[m], width),
                    scalars,
                    old,
                    new,
                    total,
                )
                old, new = new, old
                if tails[p] <= rtol * wanted:
                    wanted = _norm(total, len(total) - width)
                    if tails[p] <= rtol * wanted:
                        break
            error, length = error / length * fading + tails[p] + rounding, _norm(total, 0)
            found[m, 2] += p
        found[m, 1] = error
