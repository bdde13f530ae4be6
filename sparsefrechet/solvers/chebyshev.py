"""Polynomial Krylov for Hermitian A: one Chebyshev recurrence solves every node.

It needs no inner products, and keeps only the few combinations of the vectors T_p(A) u that the
nodes use. The residual is T_N(A) u / T_N(z), so the relative error is at most 1 / |T_N(z)|.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..errors import SpectrumError
from ..problem.enclosure import Enclosure
from ..problem.matrix import Matrix
from ..support.arrays import EPS, TILE, row_norms
from ..support.jit import kernel, unsigned
from ..support.threads import parallel_map
from .contract import Request, Sources
from .shared import SharedBasis, Solved, dominant_rows, joukowski, lengths
from .structure import natural_band

# Sources that go through the matrix together; their sums stay in registers.
WIDTH = 4
# Vectors wait in a buffer of this size, to be combined by one matrix product.
BUFFER_BYTES = 2**27
MAX_BUFFER_STEPS = 48
# Smaller entries at the front of the wave would turn subnormal, and slow.
FLUSH = 1e-290
# Rows that, with their part of A, stay in the cache.
STRIP = 2048
# Where few steps suffice, a few more are cheaper than the risk of a second run.
SPARE_STEPS = 4
# A group's running combinations, which are held twice for a moment.
GROUP_BYTES = 4e8
MAX_DEGREE = 100_000
# |T_N| <= 1 on the interval; more than this is an eigenvalue outside it.
MAX_GROWTH = 1.5
# Measured: the recurrence loses less than this share of eps * ||A|| / distance.
ROUNDING = 0.5
# Below this many multiplications, threads cost more than they save.
THREADED_WORK = 1e7


def interval(enclosure: Enclosure) -> tuple[float, float]:
    lo, hi = enclosure.real_range
    least = 1e-9 * max(abs(lo), abs(hi)) or 1e-100  # a multiple of the identity still needs an interval
    return (lo, hi) if hi - lo > least else (lo - least, hi + least)


def degree(enclosure: Enclosure, request: Request) -> float:
    rates = joukowski(request.nodes, *interval(enclosure)).real
    return float((np.log(2 / request.accuracy) / np.maximum(rates, 1e-300)).max()) + SPARE_STEPS


@kernel
def _recur(
    indptr: np.ndarray,
    indices: np.ndarray,
    data: np.ndarray,
    scale: float,
    shift: float,
    buffer: np.ndarray,
    steps: int,
    first: int,
    last: int,
    reach: int,
    lanes: tuple,
) -> None:
    width = len(lanes)  # part of the type, so that the tests on it compile away
    zero = buffer[0, 0, 0] * 0
    # A wavefront: a strip of rows takes all its steps while it is in the cache, each lagging by the bandwidth.
    strip = max(STRIP, 4 * reach)
    for visit in range(steps * ((last - first + steps * reach) // strip + 1)):
        step = visit % steps
        top = first + visit // steps * strip - step * reach
        before, current, new = buffer[step], buffer[step + 1], buffer[step + 2]
        for signed_row in range(max(first, top), min(last, top + strip)):
            row = np.uint64(signed_row)
            s0 = s1 = s2 = s3 = zero
            for entry in range(indptr[row], indptr[row + np.uint64(1)]):
                value, column = data[entry], indices[entry]
                s0 += value * current[column, 0]
                if width > 1:
                    s1 += value * current[column, 1]
                if width > 2:
                    s2 += value * current[column, 2]
                if width > 3:
                    s3 += value * current[column, 3]
            sums = (s0, s1, s2, s3)
            for lane in range(width):
                result = scale * sums[lane] - shift * current[row, lane] - before[row, lane]
                new[row, lane] = zero if abs(result.real) + abs(result.imag) < FLUSH else result


def resolvent_series(enclosure: Enclosure, request: Request, steps: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the coefficients of T_0 .. T_(steps - 1) at each node, and 1 / T_steps(z)."""
    lo, hi = interval(enclosure)
    log_rho, p = joukowski(request.nodes, lo, hi)[:, None], np.arange(steps)
    ending = 1 + np.exp(-2 * steps * log_rho)
    coefficients = np.exp(-p * log_rho) * -np.expm1(2 * (p - steps) * log_rho) / (np.sinh(log_rho) * ending)
    coefficients *= 4 * request.unit / (hi - lo)
    coefficients[:, 0] /= 2
    residual_size = (2 * np.exp(-steps * log_rho) / ending)[:, 0]
    return (coefficients, residual_size) if request.nodes.imag.any() else (coefficients.real.copy(), residual_size.real)


def outside(enclosure: Enclosure) -> SpectrumError:
    return SpectrumError("A has an eigenvalue outside {:.6g} to {:.6g}; check `spectrum`".format(*interval(enclosure)))


@dataclass(frozen=True)
class Plan:
    """The coefficients of T_0 .. T_(N-1) at each node, and a small basis for them."""

    coefficients: np.ndarray
    combinations: np.ndarray
    coordinates: np.ndarray
    # The error from that basis, 1 / T_N(z), and the relative rounding.
    truncation: np.ndarray
    residual_size: np.ndarray
    rounding: np.ndarray
    backward_error: np.ndarray

    @staticmethod
    def of(matrix: Matrix, enclosure: Enclosure, request: Request, combinations: np.ndarray | None = None) -> "Plan":
        steps = int(min(degree(enclosure, request), MAX_DEGREE)) if combinations is None else combinations.shape[1]
        coefficients, residual_size = resolvent_series(enclosure, request, steps)
        if combinations is None:
            combinations = dominant_rows(coefficients, request.accuracy / (3 * np.sqrt(steps)), real=True)
        coordinates = coefficients @ combinations.T
        truncation = np.abs(coefficients - coordinates @ combinations).sum(axis=1)
        rounding = 4 * EPS + ROUNDING * matrix.precision * max(map(abs, interval(enclosure))) / request.distance
        backward_error = rounding * request.distance / request.unit
        return Plan(coefficients, combinations, coordinates, truncation, residual_size, rounding, backward_error)

    def error(self, length: np.ndarray, size: float) -> np.ndarray:
        """Bound the errors of solutions of these lengths, for a source of this size."""
        relative = np.abs(self.residual_size)
        return length * (relative / np.maximum(1 - relative, EPS) + self.rounding) + size * self.truncation


@dataclass(frozen=True)
class Chebyshev(SharedBasis):
    matrix: Matrix
    enclosure: Enclosure
    workers: int

    @cached_property
    def _reach(self) -> int:
        return natural_band(self.matrix).width if self.matrix.has_entries else self.matrix.n

    def _advance(self, buffer: np.ndarray, steps: int, rows: slice, transpose: bool) -> None:
        lo, hi = interval(self.enclosure)
        scale, shift = 4 / (hi - lo), 2 * (hi + lo) / (hi - lo)
        if self.matrix.has_entries:
            csr = self.matrix.transposed if transpose else self.matrix.csr
            pattern, lanes = (unsigned(csr.indptr), unsigned(csr.indices)), (0,) * buffer.shape[2]
            self.matrix.work.count(products=steps * len(lanes))
            _recur(*pattern, csr.data, scale, shift, buffer, steps, rows.start, rows.stop, self._reach, lanes)
            return
        for step in range(steps):
            current = buffer[step + 1]
            buffer[step + 2] = scale * self.matrix.apply(current, transpose) - shift * current - buffer[step]

    def _run(self, block: np.ndarray, transpose: bool, plan: Plan, tests: tuple) -> list[Solved]:
        width, n = block.shape
        rank, total = plan.combinations.shape
        dtype = block.dtype if self.matrix.real else np.dtype(complex)
        size = min(max(rank, BUFFER_BYTES // (n * width * dtype.itemsize)), max(rank, MAX_BUFFER_STEPS))
        buffer, combined = np.zeros((size + 2, n, width), dtype), np.zeros((rank, n, width), dtype)
        moments = np.empty((total, len(tests[1]), width), np.result_type(dtype, tests[1]))
        buffer[1] = block.T
        self._advance(buffer, 1, slice(0, n), transpose)
        buffer[0] = buffer[2] / 2  # T_-1 = T_1 starts the same recurrence
        filled = np.flatnonzero(block.any(axis=0))
        flat, sums = buffer.reshape(size + 2, -1).view(float), combined.reshape(rank, -1).view(float)
        for start in range(0, total, size):
            steps = min(size, total - start)
            spread = (start + steps) * self._reach
            rows = slice(max(0, int(filled[0]) - spread), min(n, int(filled[-1]) + 1 + spread))
            self._advance(buffer, steps, rows, transpose)
            moments[start : start + steps] = tests[1] @ buffer[1 : steps + 1, tests[0]]
            weights, per_row = np.ascontiguousarray(plan.combinations[:, start : start + steps]), flat.shape[1] // n
            for tile in range(rows.start * per_row, rows.stop * per_row, TILE):
                sums[:, tile : tile + TILE] += weights @ flat[1 : steps + 1, tile : tile + TILE]
            buffer[0, rows], buffer[1, rows] = buffer[steps, rows], buffer[steps + 1, rows]
        last = buffer[1].T.copy()
        bases = buffer.reshape(-1)[: combined.size].reshape(width, rank, n)  # spares fresh memory
        bases[...] = combined.transpose(2, 0, 1)
        sizes = row_norms(block)
        if not (row_norms(last) <= MAX_GROWTH * sizes).all():
            raise outside(self.enclosure)
        return [self._solved(bases[c], moments[:, :, c], last[c], sizes[c], plan) for c in range(width)]

    def _solved(self, basis: np.ndarray, moments: np.ndarray, last: np.ndarray, size: float, plan: Plan) -> Solved:
        length = lengths(basis, plan.coordinates)
        error = plan.error(length, size)
        values = plan.coefficients @ moments
        noise = plan.rounding[:, None] * np.abs(values) + 4 * EPS * np.abs(plan.coefficients) @ np.abs(moments)
        return Solved(
            basis, plan.coordinates, length, error, plan.backward_error, values, noise, last, plan.residual_size
        )

    def expand(self, sources: Sources, request: Request) -> list[Solved]:
        plan, tests = Plan.of(self.matrix, self.enclosure, request), sources.test_vectors()
        threaded = self.matrix.has_entries and self.matrix.nnz * plan.combinations.shape[1] > THREADED_WORK
        workers = self.workers if threaded else 1
        width = int(np.clip(GROUP_BYTES // (8 * self.matrix.n * len(plan.combinations)), 1, WIDTH))
        parts = parallel_map(lambda task: self._run(*task, plan, tests), sources.groups(width, workers), workers)
        return [solved for part in parts for solved in part]
