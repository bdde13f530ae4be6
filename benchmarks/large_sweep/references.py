"""Values of L @ X with no help from the library.

A derivative of order k is a corner of f of a block triangular matrix with 2^k blocks a side, which is never formed.
Every method works in a given real type, and its truncation follows the precision of that type. So the distance
between a pass in double and one in extended precision shows both kinds of error.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.fft
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from .directions import Direction, whole
from .functions import Function
from .matrices import MAX_EIGH_ROWS, Matrix, perron_bound

# In real multiplications, of which extended precision does some 4e8 a second.
MAX_WORK = 1.5e8
# The vector operations of one step, in multiplications for each row.
OVERHEAD = 6
# The norm of one Taylor step of exp: a longer one cancels.
STEP_NORM = 3.0
MAX_DEGREE = 2**13
MAX_DIFFERENCE_ROWS = 1500
# A factorisation of more entries than this, counted as n times the bandwidth, takes too long.
MAX_ENVELOPE = 3e6
REFINEMENTS = 2
# The parabola of Trefethen, Weideman and Schmelzer (2006), and its gain for each node.
PARABOLA, PARABOLA_GAIN = (0.1309, 0.25j, -0.1194), 2.85


class Unsuitable(Exception):
    """The method does not apply to this problem, or would take too long."""


def _require(condition: Any) -> None:
    if not condition:
        raise Unsuitable


def _cast(array: Any, real: type) -> Any:
    return array.astype(np.result_type(array.dtype, real))


class Blocks:
    """The block matrix. Its vectors have one axis of length two for each direction, between rows and columns."""

    def __init__(self, matrix: Matrix, f: Function, directions: Sequence[Direction], X: np.ndarray, real: type) -> None:
        self.matrix, self.f, self.real, self.order = matrix, f, real, len(directions)
        self.A, self.X = _cast(matrix.A, real), _cast(X, real)
        self.factors = [[_cast(factor, real) for factor in each.factors] for each in directions]
        self.eps = float(np.finfo(real).eps)
        self.digits = -math.log(self.eps)
        parts = [self.A, self.X, f.scalar(np.ones(1)), *(factor for each in self.factors for factor in each)]
        self.dtype = np.result_type(*(part.dtype for part in parts))

    def afford(self, steps: float) -> None:
        """Refuse what would take too long. The work in double precision is a fraction, so it is not judged."""
        size = self.A.nnz + OVERHEAD * self.matrix.n + sum(part.size for each in self.factors for part in each) / 2
        work = steps * size * 2**self.order * self.X.shape[1] * (3 if self.dtype.kind == "c" else 1)
        _require(self.real is np.float64 or work <= MAX_WORK)

    def start(self) -> np.ndarray:
        Y = np.zeros((self.matrix.n, *[2] * self.order, self.X.shape[1]), self.dtype)
        Y[(slice(None), *[0] * self.order)] = self.X
        return Y

    def corner(self, Y: np.ndarray) -> np.ndarray:
        return Y[(slice(None), *[1] * self.order)]

    def add_directions(self, out: np.ndarray, Y: np.ndarray, scale: Any = 1) -> np.ndarray:
        for axis, factors in enumerate(self.factors, 1):
            source, target = Y[(*[slice(None)] * axis, 0)], out[(*[slice(None)] * axis, 1)]
            moved = scale * (factors[-1] @ source.reshape(len(Y), -1))
            target += (moved if len(factors) == 1 else factors[0] @ moved).reshape(target.shape)
        return out

    def shifted(self, shift: Any, scale: Any) -> Callable[[np.ndarray], np.ndarray]:
        """Return the product with scale * (the block matrix - shift)."""
        B = sp.csr_array((self.A - shift * sp.eye_array(self.matrix.n, dtype=self.real)) * scale)
        return lambda Y: self.add_directions((B @ Y.reshape(len(Y), -1)).reshape(Y.shape), Y, scale)

    def resolvent(self, z: Any, **options: Any) -> Callable[[np.ndarray], np.ndarray]:
        """Return the solve with z - the block matrix, refined in the working precision."""
        B = sp.csr_array(z * sp.eye_array(self.matrix.n, dtype=self.real) - self.A)
        double = complex if np.result_type(B.dtype, self.dtype).kind == "c" else float
        lu = splu(sp.csc_array(B.astype(double)), **options)

        def solve(R: np.ndarray) -> np.ndarray:
            flat = R.reshape(len(R), -1)
            Y = _cast(lu.solve(flat.astype(double)), self.real)
            for _ in range(REFINEMENTS):
                Y += lu.solve((flat - B @ Y).astype(double))
            return Y.reshape(R.shape)

        def apply(R: np.ndarray) -> np.ndarray:
            total = term = solve(R)
            for _ in range(self.order):  # the Neumann series in the directions ends here
                term = solve(self.add_directions(np.zeros_like(term), term))
                total = total + term
            return total

        return apply


def by_products(blocks: Blocks) -> np.ndarray:
    p = blocks.f.power
    _require(isinstance(p, int) and p >= 0)
    Y, times = blocks.start(), blocks.shifted(0, 1)
    for _ in range(p):
        Y = times(Y)
    return blocks.corner(Y)


def by_solves(blocks: Blocks) -> np.ndarray:
    p, rows_and_columns = blocks.f.power, blocks.A.nonzero()
    _require(isinstance(p, int) and p < 0)
    _require(blocks.matrix.n * int(abs(np.subtract(*rows_and_columns)).max()) <= MAX_ENVELOPE)
    blocks.afford(-p * (blocks.order + 1) * (REFINEMENTS + 1))
    Y, solve = blocks.start(), blocks.resolvent(0)
    for _ in range(-p):
        Y = -solve(Y)
    return blocks.corner(Y)


def by_taylor_steps(blocks: Blocks) -> np.ndarray:
    t, matrix = blocks.f.rate, blocks.matrix
    _require(t is not None)
    if matrix.interval:
        centre, radius = np.mean(matrix.interval), np.ptp(matrix.interval) / 2
    else:
        centre = (matrix.A.diagonal().real.min() + matrix.A.diagonal().real.max()) / 2
        radius = perron_bound(matrix.A - centre * sp.eye_array(matrix.n))
    steps = max(math.ceil(abs(t) * radius / STEP_NORM), 1)
    terms = next(m for m in range(1, 100) if STEP_NORM**m / math.factorial(m) < blocks.eps) + blocks.order
    blocks.afford(steps * terms)
    step = _cast(np.array(t), blocks.real) / steps
    Y, times = blocks.start(), blocks.shifted(centre, step)
    for _ in range(steps):
        term = Y
        for m in range(1, terms):
            term = times(term)
            term *= 1 / blocks.real(m)
            Y += term
        Y *= np.exp(step * centre)
    return blocks.corner(Y)


def by_chebyshev(blocks: Blocks) -> np.ndarray:
    _require(blocks.matrix.interval)
    lo, hi = map(blocks.real, blocks.matrix.interval)
    angles = np.arccos(blocks.real(-1)) * (np.arange(2 * MAX_DEGREE, dtype=blocks.real) + 0.5) / (2 * MAX_DEGREE)
    values = blocks.f.scalar(lo + (hi - lo) * np.cos(angles / 2) ** 2)
    coefficients = scipy.fft.dct(values) / len(values)
    significant = np.flatnonzero(abs(coefficients) > 8 * blocks.eps * abs(values).max())
    _require(len(significant) and significant[-1] < MAX_DEGREE)
    degree = significant[-1] + blocks.order + 2
    blocks.afford(degree)
    twice = blocks.shifted((lo + hi) / 2, 4 / (hi - lo))
    previous = blocks.start()
    current = twice(previous) / 2
    total = coefficients[0] / 2 * blocks.corner(previous)
    for coefficient in coefficients[1:degree]:
        total += coefficient * blocks.corner(current)
        previous, current = current, twice(current) - previous
    return total


def by_power_series(blocks: Blocks) -> np.ndarray:
    """The number of terms comes from a bound: those of a matrix far from normal may die away and rise again."""
    _require(blocks.matrix.disc and blocks.f.series)
    centre, rate, gain = blocks.matrix.disc
    _require(rate < 1)
    # The directions, and a negative power, multiply the terms by a polynomial in their number.
    growth = (blocks.order + max(-1 - (blocks.f.power or 0), 0)) * math.log(blocks.digits)
    count = math.ceil((blocks.digits + math.log(gain) + growth) / -math.log(rate)) + blocks.order
    blocks.afford(count)
    centre = blocks.real(centre)
    term, times = blocks.start(), blocks.shifted(centre, -1 / centre)
    total = blocks.f.scalar(centre) * blocks.corner(term)
    for coefficient in blocks.f.series(centre, np.arange(1, count, dtype=blocks.real)):
        term = times(term)
        total += coefficient * blocks.corner(term)
    return total


def by_eigenvectors(blocks: Blocks) -> np.ndarray:
    basis, f = blocks.matrix.basis, blocks.f.scalar
    _require(basis and blocks.order <= 1)
    if not blocks.order:
        return basis.backward(f(basis.values(blocks.real))[:, None] * basis.forward(blocks.X))
    _require(len(blocks.factors[0]) == 2 and blocks.matrix.n <= MAX_DIFFERENCE_ROWS and blocks.matrix.interval[0] > 0)
    values, X = basis.values(blocks.real), basis.forward(blocks.X)
    U, Vh = (factor.toarray() if sp.issparse(factor) else factor for factor in blocks.factors[0])
    gaps, least, images = values[:, None] - values, blocks.eps ** (1 / 3) * values, f(values)
    close = abs(gaps) < least
    differences = (images[:, None] - images) / np.where(close, 1, gaps)
    # Arguments that nearly agree are drawn apart about their mean.
    i, j = np.nonzero(close)
    middle = (values[i] + values[j]) / 2
    differences[i, j] = (f(middle + least[j]) - f(middle - least[j])) / (2 * least[j])
    pairs = zip(basis.forward(U).T, basis.forward(Vh.T).T, strict=True)
    return basis.backward(sum(u[:, None] * (differences @ (v[:, None] * X)) for u, v in pairs))


def by_laplace_inversion(blocks: Blocks) -> np.ndarray:
    """For exp of rates so far apart that no series can be summed."""
    _require(blocks.matrix.stiff and blocks.f.rate == 1)
    count = math.ceil(blocks.digits / math.log(PARABOLA_GAIN)) + 2 * blocks.order
    blocks.afford(4 * count * (blocks.order + 1) * (REFINEMENTS + 1))
    angles = np.arccos(blocks.real(-1)) * (2 * np.arange(count, dtype=blocks.real) + 1 - count) / count
    (a, b, c), start, total = PARABOLA, blocks.start(), 0
    for angle in angles:
        z = count * (a + b * angle + c * angle**2)
        solved = blocks.resolvent(z, permc_spec="NATURAL", diag_pivot_thresh=0)(start)
        total = total + np.exp(z) * (b + 2 * c * angle) / 1j * blocks.corner(solved)
    return total if blocks.dtype.kind == "c" else total.real


def _by_transform(blocks: Blocks) -> np.ndarray:
    _require(not blocks.order)
    return by_eigenvectors(blocks)


# The first that suits is taken.
METHODS = (
    by_products,
    by_solves,
    _by_transform,
    by_taylor_steps,
    by_chebyshev,
    by_power_series,
    by_eigenvectors,
    by_laplace_inversion,
)


@dataclass(frozen=True)
class Reference:
    """What the entry points build their expected values from."""

    matrix: Matrix
    f: Function
    real: type
    method: Callable[[Blocks], np.ndarray]

    def action(self, directions: Sequence[Direction], X: np.ndarray) -> np.ndarray:
        blocks = Blocks(self.matrix, self.f, directions, X.reshape(len(X), -1), self.real)
        return self.method(blocks).reshape(X.shape) + (0 if directions else self.f.constant * X)

    def slope(self, directions: Sequence[Direction], X: np.ndarray) -> np.ndarray:
        """The same for f', which is the derivative in the direction I."""
        if self.f.slope:
            return replace(self, f=self.f.slope).action(directions, X)
        return self.action([whole(sp.eye_array(self.matrix.n)), *directions], X)

    def eigenvalues(self) -> np.ndarray:
        """Those of a Hermitian matrix. The pass in double precision moves them by their rounding error."""
        matrix = self.matrix
        _require(matrix.basis or matrix.n <= MAX_EIGH_ROWS)
        values = matrix.basis.values(self.real) if matrix.basis else matrix.dense_eigenvalues
        return values.astype(self.real) + np.finfo(self.real).eps * abs(values).max()


def both_passes(matrix: Matrix, f: Function, expected: Callable[[Reference], np.ndarray]) -> tuple[np.ndarray, float]:
    """Return the value in extended precision, rounded, and the relative distance of that in double precision."""
    for method in METHODS:
        try:
            with np.errstate(all="ignore"):
                fine, coarse = (expected(Reference(matrix, f, real, method)) for real in (np.longdouble, np.float64))
                gap, size = np.linalg.norm(fine - coarse), np.linalg.norm(fine)
                # Only a polynomial has zeros that are not those of a series cut short.
                distance = 0.0 if method is by_products and not gap else float(gap / size)
                return fine.astype(coarse.dtype), distance
        except Unsuitable:
            continue
    raise Unsuitable
