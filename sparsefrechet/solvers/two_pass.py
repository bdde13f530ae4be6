"""Chebyshev's recurrence for a Hermitian A, with no stored vectors.

The first pass keeps only the moments u^H T_p(A) v of the right-hand sides. They give every inner product, so short
stand-ins with the same Gram matrix can take the place of the solutions. Once it is known which few combinations of
those the result consists of, a second pass forms them.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..kernels.cost_model import CostModel
from ..kernels.recurrence import CACHE_BYTES, Recurrence, wide_band_factor
from ..lowrank.stand_ins import StandIns
from ..lowrank.tall import Tall
from ..operators.block import BlockOperator, states_of
from ..operators.enclosure import Enclosure
from ..operators.operator import Operator
from ..support import rates
from ..support.arrays import EPS, TILE, padded
from ..support.memory import fits, require
from ..support.progress import Progress
from .chebyshev import MAX_GROWTH, ResolventSeries, degree, ellipse_of, outside, resolvent_series
from .contract import Batch, Expansions, Request, RightHandSides
from .shared import MAX_NODES, SharedBasis, lengths

# A moment is a compensated sum of short sums, and right to this many roundings of the norms of its two vectors.
MOMENT_ROUNDINGS = 16.0
# The rank of a result is typically this many times the root of the number of right-hand sides.
RANK_PER_ROOT = 9.0
# A result that lives on the few eigenvectors of hubs is often too faint for the moments, and their pass is then lost.
HUB_RISK = 3.0
# Up to so many vectors are kept from the first pass.
MAX_KEPT = 160
# On fewer rows, stored vectors cost little. The cost of the moments is quadratic in the right-hand sides.
MIN_ROWS, MAX_RHS, MAX_STEPS = 5000, 24, 5000


def _stand_ins(moments: np.ndarray, combinations: np.ndarray) -> StandIns:
    """For the combinations of T_p(A) u of each u; `moments[p, a, b]` is the sum of (T_p u_a)_i conj(u_b)_i."""
    from scipy.fft import dct

    count, (rank, steps) = moments.shape[1], combinations.shape
    # A quadrature rule on Chebyshev points that has these moments integrates the product of any two combinations.
    weights = dct(moments, 3, axis=0) / len(moments)
    values = (dct(combinations, 3, len(moments)) + combinations[:, :1]) / 2
    gram = np.array([[values * each @ values.T for each in row] for row in weights.transpose(1, 2, 0)])
    error = EPS * steps * (steps + 4 * MOMENT_ROUNDINGS * count) * np.abs(moments[0]).max()
    return StandIns.of_gram(gram.transpose(0, 2, 1, 3).reshape(count * rank, -1), error, [rank] * count)


def _mixed(record: np.ndarray, first: int, weights: np.ndarray) -> np.ndarray:
    """Do with the kept terms what the second pass does."""
    sums = np.zeros((record.shape[1], weights.shape[2]))
    for top in range(0, len(sums), TILE):
        for lane in range(weights.shape[1]):
            sums[top : top + TILE] += (
                record[: len(weights), top : top + TILE, first + lane].T @ weights[: len(record), lane]
            )
    return sums


@dataclass(eq=False)
class TwoPass(SharedBasis):
    """Serves any nodes that the combinations for `request` can; the errors say how well.

    Its solutions are those for the vectors u and then those for the vectors w, each in the coordinates of its side.
    """

    operator: Operator
    enclosure: Enclosure
    request: Request
    rhs: RightHandSides
    workers: int
    progress: Progress

    def seconds(self) -> float:
        """Predict both passes, for a result of the usual rank; infinite where the method does not apply."""
        operator, rhs, steps = self.operator, self.rhs, degree(self.enclosure, self.request)
        suits = operator.hermitian and operator.has_entries and not operator.dense and operator.n >= MIN_ROWS
        count, real = len(rhs.plain) + len(rhs.transposed), operator.real and rhs.plain.dtype.kind != "c"
        if not suits or count > MAX_RHS or len(self.request.nodes) > MAX_NODES or steps > MAX_STEPS:
            return np.inf
        lanes, columns = count * (2 - real), RANK_PER_ROOT * count**0.5 * (2 - real)
        term = CostModel(BlockOperator(operator, [], [], states_of(())), count).term(not real)
        products = operator.n * (2 * max(lanes, 4) * lanes + lanes * columns) * rates.MATMUL
        products += rates.FETCH * operator.n * columns * (8 * operator.n * columns > CACHE_BYTES)
        planning = 10 * rates.SET_UP + len(self.request.nodes) ** 2 * steps * 1.5 * rates.PASS
        passes = 2 - self._keeps_terms(steps, lanes, term)
        each = (passes * term + products) * (wide_band_factor(operator) if passes == 2 else 1)
        each *= HUB_RISK if operator.pattern.has_hubs() else 1
        return steps * each / rates.THREADS + 4 * operator.n * columns**2 * rates.MATMUL + planning

    @cached_property
    def combinations(self) -> np.ndarray:
        return ResolventSeries.of(self.operator, self.enclosure, self.request).combinations

    @cached_property
    def _start(self) -> np.ndarray:
        """T_p(A^T) w is the conjugate of T_p(A) conj(w), so all right-hand sides go through A itself."""
        plain, transposed = self.rhs.plain, self.rhs.transposed
        block = np.concatenate([plain, transposed.conj()]) if len(transposed) else plain
        return (block if self.operator.real else block.astype(complex, copy=False)).T[:, None]

    @cached_property
    def _recurrence(self) -> Recurrence:
        terms = 2 * self.combinations.shape[1]
        return Recurrence.plain(self.operator, False, self._start.shape[2], self.workers, self.progress, terms)

    def _keeps_terms(self, steps: float, lanes: int, term: float) -> bool:
        """A few costly terms are better kept than computed again."""
        numbers = lanes * self.operator.n
        return steps * lanes <= MAX_KEPT and term > 1.5 * rates.PASS * numbers and fits(4 * 8.0 * steps * numbers)

    @cached_property
    def _record(self) -> np.ndarray | None:
        steps, lanes = self.combinations.shape[1], self._start[0].nbytes // 8
        term = self._recurrence.cost_model.term(self._start.dtype.kind == "c")
        return np.zeros((steps, self.operator.n, lanes)) if self._keeps_terms(steps, lanes, term) else None

    @cached_property
    def _moments(self) -> tuple[np.ndarray, np.ndarray]:
        """x_a^T T_p conj(x_b) for the columns of the start, to twice the degree; and w_a^T T_p u_b."""
        steps = self.combinations.shape[1]
        self.progress.total += steps * (1 + (self._record is None))
        found = self._recurrence.moments(ellipse_of(self.enclosure), self._start, steps, self._record) / 2
        lanes = np.empty((2 * steps - 1, *found.shape[2:]))
        lanes[0], lanes[1] = 2 * found[0, 0], found[1, 1]
        lanes[2::2], lanes[3::2] = found[1:, 0] - lanes[0], found[2:, 1] - lanes[1]
        plain = conjugated = lanes
        if self._start.dtype.kind == "c":
            rows = lanes[:, ::2] + 1j * lanes[:, 1::2]
            plain, conjugated = rows[:, :, ::2] + 1j * rows[:, :, 1::2], rows[:, :, ::2] - 1j * rows[:, :, 1::2]
        squares = np.abs(conjugated.diagonal(axis1=1, axis2=2))
        if not (squares <= MAX_GROWTH**2 * squares[0]).all():
            raise outside(self.enclosure)
        return conjugated, conjugated.conj() if len(self.rhs.transposed) else plain

    @cached_property
    def sides(self) -> tuple[StandIns, StandIns]:
        left, right = (self._moments[0][:, each[:, None], each] for each in (self.rhs.left, self.rhs.right))
        right = right.conj() if len(self.rhs.transposed) else right
        return _stand_ins(left, self.combinations), _stand_ins(right, self.combinations)

    @property
    def numbered(self) -> RightHandSides:
        """The right-hand sides, with `left` and `right` pointing into the solutions."""
        left, right = len(self.rhs.left), len(self.rhs.right)
        return replace(self.rhs, left=np.arange(left), right=left + np.arange(right))

    def solve(self, rhs: RightHandSides, request: Request) -> Iterator[Batch]:
        series = ResolventSeries.of(self.operator, self.enclosure, request, self.combinations)
        left, right, count = self.rhs.left, self.rhs.right, len(self.rhs.left)
        bases = [rows for side in self.sides for rows in side.blocks]
        sizes = np.sqrt(np.abs(self._moments[0][0].diagonal()))[np.append(left, right)]
        found = np.stack([lengths(rows, series.coordinates) for rows in bases], axis=1)
        error = np.stack([series.error(*each) for each in zip(found.T, sizes, strict=True)], axis=1)
        moments = self._moments[1][:, right[:, None], left]
        coefficients, residual = resolvent_series(self.enclosure, request, len(moments))
        bounds, noise = found + error, MOMENT_ROUNDINGS * EPS * np.abs(coefficients).sum(axis=1)
        per_left = series.backward_error[:, None] * bounds[:, :count] + np.outer(np.abs(residual), sizes[:count])
        gram_error = bounds[:, count:, None] * per_left[:, None]
        gram_error += noise[:, None, None] * np.outer(sizes[count:], sizes[:count])
        solutions = Expansions(bases, [series.coordinates] * len(bases), found)
        yield Batch(np.arange(len(found)), solutions, np.tensordot(coefficients, moments, 1), error, gram_error)

    def _mix(self, right: bool, stand_ins: np.ndarray, values: np.ndarray, allowed: float) -> tuple[int, np.ndarray]:
        """Return the first lane, and real weights of terms by lanes by columns, for the kernel.

        The last terms are left out, as far as they change the columns times the `values` by less than is `allowed`.
        """
        places, is_complex = self.rhs.right if right else self.rhs.left, self._start.dtype.kind == "c"
        combined = (stand_ins @ self.sides[right].inverse).reshape(len(stand_ins), len(places), -1) @ self.combinations
        sizes = MAX_GROWTH * np.sqrt(np.abs(self._moments[0][0].diagonal()[places]))
        tails = np.hypot.reduce(values[:, None] * np.cumsum((sizes @ np.abs(combined))[:, ::-1], axis=1))
        combined = combined[:, :, : max(np.count_nonzero(~(tails < allowed)), 1)]
        combined[:, :, 1:] /= 2  # the terms are 2 T_p
        weights = np.zeros((combined.shape[2], np.ptp(places) + 1, len(stand_ins)), combined.dtype)
        weights[:, places - places.min()] = combined.transpose(2, 1, 0)
        if is_complex:
            turn = -1j if right and len(self.rhs.transposed) else 1j
            weights = np.stack([weights, turn * weights], axis=2).reshape(len(weights), -1, len(stand_ins))
        weights = (weights.conj() if right else weights).view(float)
        terms, lanes, columns = weights.shape
        return int(places.min()) * (1 + is_complex), padded(weights, (terms + terms % 2, lanes, -(-columns // 4) * 4))

    def formed(self, left: np.ndarray, values: np.ndarray, right: np.ndarray, allowed: float) -> list[Tall]:
        """Return the vectors for these rows of stand-ins as columns; those of the right side conjugated.

        Their product with the singular `values` between them has at most the `allowed` error.
        """
        mixes = [self._mix(False, left, values, allowed / 2), self._mix(True, right, values, allowed / 2)]
        n, terms = self.operator.n, max(len(weights) for _, weights in mixes)
        mixes = [(first, padded(weights, (terms, *weights.shape[1:]))) for first, weights in mixes]
        columns = sum(weights.shape[2] for _, weights in mixes) + 2 * self._start[0].nbytes // 8
        require(8.0 * n * columns, f"a result of rank {len(left)} with {n:,} rows", "raise rtol")
        if self._record is None:
            self.progress.total -= self.combinations.shape[1] - terms
            sums = self._recurrence.mixed(ellipse_of(self.enclosure), self._start, mixes)
        else:
            sums = [_mixed(self._record, *mix) for mix in mixes]
        return [Tall(each, n, len(left), left.dtype) for each in sums]
