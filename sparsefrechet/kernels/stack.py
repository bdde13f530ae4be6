"""What the kernels for a stack of matrices on one pattern share: their entries, their bounds and their products.

A matrix is held in slices, as a real and an imaginary plane, on a symmetric pattern with a whole diagonal. So its
transpose and its shifts have the same layout, and a plane of zeros costs nothing. A vector is lanes by rows; a state of
the block operator has a lane for each column. The code keeps to plain loops over pointers, which compile quickly.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..operators.pattern import Pattern, per_pattern
from ..operators.pencil import with_diagonal
from ..support import lanes
from ..support.jit import inner_kernel
from .slices import WINDOW, slots
from .stencils import BLOCK

NO_INDICES = np.zeros(0, np.uint32)


def frozen(array: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """A framework's arrays are read-only. If all are, a kernel needs one form."""
    view = np.ascontiguousarray(array, dtype).view()
    view.flags.writeable = False
    return view


_NO_WEIGHTS = {each.kind: frozen(np.zeros(0), each) for each in map(np.dtype, (float, complex))}


@per_pattern
def _tables(pattern: Pattern) -> tuple[tuple, np.ndarray, int]:
    """Return the slices with the mirror of each slot and the diagonal, the slots of the entries, and the bandwidth."""
    whole, kept, diagonal = with_diagonal(pattern.graph)
    slices, places = slots(whole)
    mirrors = np.arange(len(slices.columns), dtype=np.uint32)
    mirrors[places] = whole.transpose(places)
    own, width = places[kept][pattern.mirrors[0] >= 0], int(np.abs(whole.rows() - whole.indices).max())
    return (*slices, mirrors, places[diagonal]), own, width


@dataclass(frozen=True, eq=False)
class Listing:
    """Entries that add up to a matrix. Number k is parameter k, or else weights[k] times parameter sources[k]."""

    rows: np.ndarray
    columns: np.ndarray
    sources: np.ndarray | None = None
    weights: np.ndarray | None = None

    def arrays(self, dtype: np.dtype, transpose: bool = False) -> tuple:
        weights = _NO_WEIGHTS[dtype.kind] if self.weights is None else frozen(self.weights, dtype)
        places = (self.columns, self.rows) if transpose else (self.rows, self.columns)
        return *places, NO_INDICES if self.sources is None else self.sources, weights

    def part(self, first: int, end: int) -> "Listing":
        return Listing(self.rows[first:end], self.columns[first:end])

    def dense(self, entries: np.ndarray, n: int, transpose: bool) -> np.ndarray:
        """Return the matrix for each row of entries."""
        full = np.zeros((n * n, len(entries)), entries.dtype)
        np.add.at(full, self.rows.astype(int) * n + self.columns, entries.T)
        return full.T.reshape(-1, n, n).swapaxes(1, 2) if transpose else full.T.reshape(-1, n, n)

    @cached_property
    def longest(self) -> int:
        """The most entries in a row or a column."""
        return max(int(np.bincount(each, minlength=1).max()) for each in (self.rows, self.columns))


@dataclass(frozen=True, eq=False)
class Family:
    """The matrices that a listing makes of rows of parameters."""

    listing: Listing
    layout: tuple
    slots: np.ndarray
    bandwidth: int
    # Whether an entry is listed more than once.
    repeats: bool

    @staticmethod
    def of(pattern: Pattern, places: np.ndarray | None = None) -> "Family":
        """`places` are those of the listed entries in the pattern."""
        (layout, own, width), chosen = _tables(pattern), slice(None) if places is None else places
        indices = (each[chosen].astype(np.uint32) for each in (pattern.rows(), pattern.indices))
        repeats = places is not None and len(places) > pattern.nnz
        return Family(Listing(next(indices), next(indices)), layout, own[chosen], width, repeats)

    @property
    def nbytes(self) -> int:
        return 4 * self.slots.nbytes

    @property
    def n(self) -> int:
        return len(self.layout[-1])

    @property
    def size(self) -> int:
        """The numbers in a plane."""
        return len(self.layout[-2])

    @cached_property
    def mirrored_slots(self) -> np.ndarray:
        return self.layout[-2][self.slots]


@inner_kernel
def listed(listing: tuple, mixed: bool, parameters: Any, k: int) -> Any:
    return listing[3][k] * parameters[listing[2][k]] if mixed else parameters[k]


@inner_kernel
def load(matrix: tuple, row: int, rate: Any, planes: Any, size: int) -> int:
    """Fill the planes with `rate` times a member. Return a bit for each plane that is not zero."""
    listing, (places, parameters) = lanes.pointers(matrix[0]), lanes.pointers(matrix[1:])
    parameters, mixed, real, imaginary = lanes.moved(parameters, row * matrix[2].shape[1]), len(matrix[0][2]) > 0, 0, 0
    for k in range(2 * size):
        planes[k] = 0.0
    for k in range(len(matrix[1])):
        entry = rate * listed(listing, mixed, parameters, k)
        planes[places[k]] += entry.real
        if entry.imag != 0:
            planes[size + places[k]] += entry.imag
        real, imaginary = real | (entry.real != 0), imaginary | (entry.imag != 0)
    return real + 2 * imaginary


@inner_kernel
def load_links(links: tuple, row: int, factor: Any, entries: Any) -> None:
    listing, (changes,) = lanes.pointers(links[1]), lanes.pointers(links[2:3])
    changes, mixed = lanes.moved(changes, row * links[2].shape[1]), len(links[1][2]) > 0
    for k in range(len(links[1][0])):
        entries[k] = factor * listed(listing, mixed, changes, k)


@inner_kernel
def bounds(layout: tuple, n: int, planes: Any, size: int, used: int, sums: Any, found: Any) -> float:
    """Put into `found` the ends of Gershgorin's discs, and return a bound on the norm, which keeps any NaN.

    They are those of the Hermitian part, of the skew part, of the rows, of the columns, and of the diagonal's imaginary
    part. A modulus is taken as the sum of those of both parts.
    """
    windows, starts, rows, _, mirrors, diagonal = layout
    for i in range(4 * n):
        sums[i] = 0.0
    for plane in range(2):
        values = lanes.moved(planes, plane * size)
        for piece in range(BLOCK * windows[(n - 1) // WINDOW + 1] * (used >> plane & 1)):
            plus = minus = own = other = 0.0
            part, row = piece // BLOCK, np.int64(rows[piece])
            for k in range(BLOCK * np.int64(starts[part]) + piece % BLOCK, BLOCK * np.int64(starts[part + 1]), BLOCK):
                entry, mirror = (values[k], values[mirrors[k]]) if k != diagonal[row] else (0.0, 0.0)
                plus, minus = plus + abs(entry + mirror), minus + abs(entry - mirror)
                own, other = own + abs(entry), other + abs(mirror)
            sums[4 * row + plane] += plus / 2
            sums[4 * row + 1 - plane] += minus / 2
            sums[4 * row + 2] += own
            sums[4 * row + 3] += other
    norm = 0.0
    for kind in range(5):
        low, high = np.inf, -np.inf
        for i in range(n):
            centre, radius = planes[diagonal[i] + size * (kind % 3 == 1)], sums[4 * i + kind] if kind < 4 else 0.0
            low, high, norm = min(low, centre - radius), max(high, centre + radius), norm + 0 * (centre + radius)
        found[2 * kind], found[2 * kind + 1] = low, high
    return norm + max(-found[0], found[1]) + max(-found[2], found[3])


@inner_kernel
def normalize(layout: tuple, n: int, planes: Any, size: int, centre: tuple, radius: float) -> int:
    """Make the planes those of (A - centre) / radius. Return a bit for each that has gained entries."""
    for row in range(n):
        planes[layout[5][row]] -= centre[0]
        planes[layout[5][row] + size] -= centre[1]
    for k in range(2 * size):
        planes[k] *= 1 / radius
    return (centre[0] != 0) + 2 * (centre[1] != 0)


@inner_kernel
def transpose(layout: tuple, planes: Any, size: int, used: int, target: Any) -> None:
    for plane in range(2):
        for k in range(size * (used >> plane & 1)):
            target[plane * size + k] = planes[plane * size + layout[4][k]]


@inner_kernel
def add_product(layout: tuple, values: Any, imaginary: int, span: tuple, x: Any, new: Any, width: tuple) -> None:
    """Add a plane times one lane of doubles, on the rows of the span. A number is as many doubles as `width` has."""
    (windows, starts, rows, columns), zero, step = layout[:4], lanes.zeros(width), len(width)
    factors = lanes.load(lanes.pointers((_TURNS,))[0], 2 * imaginary, zero)
    for part in range(np.int64(windows[span[0] // WINDOW]), np.int64(windows[(span[1] - 1) // WINDOW + 1])):
        s0 = s1 = s2 = s3 = s4 = s5 = s6 = s7 = zero
        for k in range(BLOCK * np.int64(starts[part]), BLOCK * np.int64(starts[part + 1]), BLOCK):
            s0 = lanes.multiply_add(values[k], lanes.load(x, columns[k] * step, zero), s0)
            s1 = lanes.multiply_add(values[k + 1], lanes.load(x, columns[k + 1] * step, zero), s1)
            s2 = lanes.multiply_add(values[k + 2], lanes.load(x, columns[k + 2] * step, zero), s2)
            s3 = lanes.multiply_add(values[k + 3], lanes.load(x, columns[k + 3] * step, zero), s3)
            s4 = lanes.multiply_add(values[k + 4], lanes.load(x, columns[k + 4] * step, zero), s4)
            s5 = lanes.multiply_add(values[k + 5], lanes.load(x, columns[k + 5] * step, zero), s5)
            s6 = lanes.multiply_add(values[k + 6], lanes.load(x, columns[k + 6] * step, zero), s6)
            s7 = lanes.multiply_add(values[k + 7], lanes.load(x, columns[k + 7] * step, zero), s7)
        for number, total in enumerate((s0, s1, s2, s3, s4, s5, s6, s7)):
            total, place = lanes.swapped(total) if imaginary else total, rows[BLOCK * part + number] * step
            lanes.store(new, place, lanes.multiply_add(factors, total, lanes.load(new, place, zero)))


# The weights of the lanes of a number, for a real and for an imaginary factor.
_TURNS = np.array([1.0, 1.0, -1.0, 1.0])


@inner_kernel
def add_image(operator: tuple, span: tuple, x: Any, new: Any, width: tuple) -> None:
    """Add X x, where each row of the table names a run of the links' entries and the states it leads from and to."""
    (layout, planes, size, used), (table, runs, rows, columns, entries), (count, n, per_state) = operator
    for run in range(0, 4 * runs, 4):
        for column in range(per_state):
            source, target = (table[run + 2] * per_state + column) * n, (table[run + 3] * per_state + column) * n
            for k in range(table[run], table[run + 1]):
                new[target + rows[k]] += entries[k] * x[source + columns[k]]
    for lane in range(count):
        old, image = lanes.doubles(lanes.moved(x, lane * n)), lanes.doubles(lanes.moved(new, lane * n))
        for plane in range(len(width)):
            if used >> plane & 1:
                add_product(layout, lanes.moved(planes, plane * size), plane, span, old, image, width)
