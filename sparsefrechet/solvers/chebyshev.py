"""Polynomial Krylov for Hermitian A: one run of the Chebyshev iteration solves every node.

It needs no inner products, and keeps only the few combinations of the vectors T_p(A) u that the
nodes use. The residual is T_N(A) u / T_N(z), so the relative error is at most 1 / |T_N(z)|.
"""

from dataclasses import dataclass

import numpy as np

from ..errors import SolverError, SpectrumError
from ..kernels.ellipse import Ellipse
from ..kernels.recurrence import FLUSH, Recurrence
from ..operators.enclosure import Enclosure, widened
from ..operators.operator import Operator
from ..support.arrays import EPS, TILE, multiply, row_norms
from ..support.progress import Progress
from ..support.threads import parallel_map
from .contract import Request, RightHandSides
from .shared import SharedBasis, Solved, dominant_rows, joukowski, lengths

# Right-hand sides that go through the matrix together; their sums stay in registers.
WIDTH = 4
# Terms wait in a record of this size, to be combined by one matrix product.
RECORD_BYTES, MAX_RECORDED = 2**27, 48
# Where few steps suffice, a few more are cheaper than the risk of a second run.
SPARE_STEPS = 4
# The running combinations of one group of right-hand sides may take this much; they are held twice for a moment.
GROUP_BYTES = 4e8
MAX_DEGREE = 100_000
# |T_N| <= 1 on the interval; more than this is an eigenvalue outside it.
MAX_GROWTH = 1.5
# Measured: the recurrence loses less than this share of eps * ||A|| / distance.
ROUNDING = 0.5
# Below this many multiplications, threads cost more than they save.
THREADED_WORK = 1e7


def interval(enclosure: Enclosure) -> tuple[float, float]:
    return widened(*enclosure.real_range, 1e-9)


def degree(enclosure: Enclosure, request: Request) -> float:
    rates = joukowski(request.nodes, *interval(enclosure)).real
    return float((np.log(2 / request.accuracy) / np.maximum(rates, 1e-300)).max()) + SPARE_STEPS


def ellipse_of(enclosure: Enclosure) -> Ellipse:
    lo, hi = interval(enclosure)
    return Ellipse((lo + hi) / 2, (hi - lo) / 4, 1.0)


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


def outside(enclosure: Enclosure) -> Exception:
    if enclosure.on_range:
        return SolverError("the series magnifies what b has in the null space of A")
    return SpectrumError("A has an eigenvalue outside {:.6g} to {:.6g}; check `spectrum`".format(*interval(enclosure)))


@dataclass(frozen=True)
class ResolventSeries:
    """The coefficients of T_0 .. T_(N-1) at each node, and a small basis for them."""

    coefficients: np.ndarray
    combinations: np.ndarray
    coordinates: np.ndarray
    # The error from that basis, 1 / T_N(z), and the rounding as a relative error and as a backward error.
    truncation: np.ndarray
    residual_size: np.ndarray
    rounding: np.ndarray
    backward_error: np.ndarray

    @staticmethod
    def of(
        operator: Operator, enclosure: Enclosure, request: Request, combinations: np.ndarray | None = None
    ) -> "ResolventSeries":
        steps = int(min(degree(enclosure, request), MAX_DEGREE)) if combinations is None else combinations.shape[1]
        coefficients, residual_size = resolvent_series(enclosure, request, steps)
        if combinations is None:
            combinations = dominant_rows(coefficients, request.accuracy / (3 * np.sqrt(steps)), real=True)
        coordinates = coefficients @ combinations.T
        truncation = np.abs(coefficients - coordinates @ combinations).sum(axis=1)
        rounding = 4 * EPS + ROUNDING * operator.precision * max(map(abs, interval(enclosure))) / request.distance
        backward = rounding * request.distance / request.unit
        return ResolventSeries(coefficients, combinations, coordinates, truncation, residual_size, rounding, backward)

    def error(self, length: np.ndarray, size: float) -> np.ndarray:
        """Bound the errors of solutions of these lengths, for a right-hand side of this norm."""
        relative = np.abs(self.residual_size)
        return length * (relative / np.maximum(1 - relative, EPS) + self.rounding) + size * self.truncation

    def solved(self, basis: np.ndarray, moments: np.ndarray, last: np.ndarray, size: float) -> Solved:
        length, values = lengths(basis, self.coordinates), self.coefficients @ moments
        noise = self.rounding[:, None] * np.abs(values) + 4 * EPS * np.abs(self.coefficients) @ np.abs(moments)
        errors = self.error(length, size), self.backward_error
        return Solved(basis, self.coordinates, length, *errors, values, noise, last, self.residual_size)


@dataclass(frozen=True)
class Chebyshev(SharedBasis):
    operator: Operator
    enclosure: Enclosure
    workers: int

    def _run(self, block: np.ndarray, recurrence: Recurrence, series: ResolventSeries, tests: tuple) -> list[Solved]:
        (width, n), (rank, total) = block.shape, series.combinations.shape
        x = (block if self.operator.real else block.astype(complex, copy=False)).T[:, None]
        size = (max(rank, min(RECORD_BYTES // x.nbytes, MAX_RECORDED)) // 2 + 2) * 2
        stepper = recurrence.stepper(ellipse_of(self.enclosure), x, size, FLUSH)
        stepper.vectors[0, :, :width], lanes = x[:, 0], stepper.lanes
        stepper.kept(0)[...] = 2 * stepper.vectors[0]  # as all other terms, it is then twice T_p(A) x
        terms = stepper.record[:, : n * lanes].reshape(size, n, lanes)
        bases, moments = np.zeros((width, rank, n), x.dtype), []
        for first in range(0, total + 1, size):
            count, weights = min(size, total + 1 - first), series.combinations[:, first : first + size] / 2
            stepper.keep(min(first, size) or 1, min(first, size) + count)
            moments.append(tests[1] @ terms[: weights.shape[1], tests[0]] / 2)
            for top in range(0, n, TILE):
                columns = slice(top * lanes, min(top + TILE, n) * lanes)
                sums = multiply(weights, stepper.record[: weights.shape[1], columns])
                bases[:, :, top : top + TILE] += sums.reshape(rank, -1, lanes).transpose(2, 0, 1)[:width]
        last, sizes, moment = terms[total % size].T[:width] / 2, row_norms(block), np.concatenate(moments)
        if not (row_norms(last) <= MAX_GROWTH * sizes).all():
            raise outside(self.enclosure)
        return [series.solved(bases[c], moment[:, :, c], last[c], sizes[c]) for c in range(width)]

    def expand(self, rhs: RightHandSides, request: Request) -> list[Solved]:
        operator, tests, progress = self.operator, rhs.test_vectors(), Progress()
        series = ResolventSeries.of(operator, self.enclosure, request)
        rank, steps = series.combinations.shape
        workers = self.workers if operator.has_entries and operator.nnz * steps > THREADED_WORK else 1
        groups = rhs.groups(width := int(np.clip(GROUP_BYTES // (8 * operator.n * rank), 1, WIDTH)), workers)
        team = workers // len(groups) or 1
        recurrences = {flag: Recurrence.plain(operator, flag, width, team, progress, steps) for _, flag in rhs.sides}
        parts = parallel_map(lambda task: self._run(task[0], recurrences[task[1]], series, tests), groups, workers)
        return [solved for part in parts for solved in part]
