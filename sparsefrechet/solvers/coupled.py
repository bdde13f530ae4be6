"""The block operator X for the solvers. A shifted solve takes one factorisation of A, whatever the directions."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..operators.block import BlockOperator, Level
from ..operators.operator import Operator
from ..operators.single_direction import Direction
from ..support.arrays import EPS, norm, power_of_two
from ..support.probes import generator
from .arnoldi import PROBE_WEIGHT, PROBES
from .contract import COARSEST_SOLVE, Batch, Expansions, Multishift, Request, Rerun, RightHandSides, Vectors
from .factors import Factorize, Shifted
from .shared import lengths


class Stacked(Operator):
    """X on long vectors that hold the states one after another. Its transpose is that of A and of each direction."""

    hermitian = symmetric = False

    def __init__(self, augmented: BlockOperator) -> None:
        operator, self._by_side, self.states = augmented.operator, {False: augmented}, len(augmented.states)
        self._start(operator.n * self.states, operator.nnz * self.states, augmented.real, operator.work)
        self.precision, self.has_entries = operator.precision, operator.system.has_entries
        self.norm = operator.norm + augmented.coupling

    def augmented(self, transpose: bool) -> BlockOperator:
        if transpose not in self._by_side:
            self._by_side[transpose] = self._by_side[False].transposed()
        return self._by_side[transpose]

    def apply(self, block: np.ndarray, transpose: bool = False) -> np.ndarray:
        states = np.array(block.reshape(self.states, self.n // self.states, -1), block.dtype if self.real else complex)
        return self.augmented(transpose).apply(states.swapaxes(0, 1)).swapaxes(0, 1).reshape(block.shape)

    def apply_magnitudes(self, sizes: np.ndarray, transpose: bool = False) -> np.ndarray:
        operator, transpose = self._by_side[False].operator, transpose != self._by_side[False].transpose
        return np.concatenate([operator.apply_magnitudes(state, transpose) for state in np.split(sizes, self.states)])

    def through(self, factorize: Factorize, z: complex) -> Shifted:
        """Return the factorisation of zM - X, by one of zM - A. The states of one order are solved for together."""
        shifted = factorize(z)

        def solve(block: np.ndarray, transpose: bool) -> np.ndarray:
            def resolve(sums: Level) -> Level:
                solved = shifted.solve(np.hstack(list(sums.values())), self.augmented(transpose).transpose)
                return dict(zip(sums, solved.reshape(len(solved), len(sums), -1).swapaxes(0, 1), strict=True))

            given = dict(enumerate(block.reshape(self.states, -1, block.shape[1])))
            levels = self.augmented(transpose).substitute(resolve, given)
            solved = {state: each for level in levels for state, each in level.items()}
            return np.concatenate([solved[state] for state in range(self.states)])

        return Shifted(self, shifted.z, replace(shifted.factor, solve=solve, solve_inexactly=None), shifted.solver)


class Coupling:
    """Scales for the directions that bring all states to one size, and bounds on the resolvent of that X.

    A direction may be large only on fast modes, so its norm tells little. Gaussian vectors G show R E R and R E at the
    `poles`. With a `scaling` d, the bounds are in the norm of x / d.
    """

    def __init__(
        self, directions: Sequence[Direction], order: int, poles: Sequence[Shifted], unit: float, scaling: Any = None
    ) -> None:
        found = [self._probed(directions, pole, scaling) for pole in poles]
        norms = np.array([each.bound(2) for each in directions])
        sizes = np.maximum(np.max(found, axis=0)[:, 0], EPS * norms / unit) if poles else norms / unit
        self.order, self.scales = order, [power_of_two(1 / size) for size in sizes]
        self._plain = float(self.scales @ norms) / (1.0 if scaling is None else scaling.min())
        self._resolved = [(p.z, self.scales @ each[:, 1:] / PROBE_WEIGHT) for p, each in zip(poles, found, strict=True)]

    @staticmethod
    def _probed(directions: Sequence[Direction], pole: Shifted, scaling: np.ndarray | None) -> np.ndarray:
        """Return for each direction ||R E R G|| / ||R G||, ||R E R G|| and ||R E G||."""
        d = 1.0 if scaling is None else scaling[:, None]
        solved = pole.solve(probes := d * generator(4).standard_normal((pole.operator.n, PROBES)))
        both = np.hstack([solved / (size := norm(solved / d)), probes])
        images = (pole.solve(each.apply(both)) / d for each in directions)
        sizes = np.array([[norm(image[:, :PROBES]), norm(image[:, PROBES:])] for image in images])
        return np.column_stack([sizes[:, 0], sizes * [size, 1]])

    def __call__(self, nodes: np.ndarray, bounds: np.ndarray) -> np.ndarray:
        """Turn bounds on the resolvent of A into those for X, by R(z) = (I + (pole - z) R(z)) R(pole)."""
        link, last = self._plain * bounds, self._plain * bounds**2
        for pole, (both_sides, one_side) in self._resolved:
            ratio = 1 + abs(pole - nodes) * bounds
            link, last = np.minimum(link, ratio * one_side), np.minimum(last, ratio**2 * both_sides)
        return bounds + last * (1 + link) ** (self.order - 1)


@dataclass(frozen=True)
class ByStates:
    """Solves with X for right-hand sides in the empty state; each of the last `kept` states counts as a solution."""

    inner: Multishift
    states: int
    kept: int
    # The states that are wanted are a part of the vector, and need its error to be this much smaller.
    margin: float

    @property
    def workers(self) -> int:
        return self.inner.workers

    def _stacked(self, rhs: RightHandSides) -> RightHandSides:
        padding = (0, 0), (0, rhs.plain.shape[1] * (self.states - 1))
        plain, transposed = np.pad(rhs.plain, padding), np.pad(rhs.transposed, padding)
        return RightHandSides(plain, transposed, np.arange(len(rhs.plain)), np.zeros(0, dtype=int))

    def _split(self, rhs: RightHandSides, batch: Batch) -> Batch:
        found, n, nodes = batch.solutions, rhs.plain.shape[1], len(batch.index)
        solutions: Vectors | Expansions
        if isinstance(found, Vectors):
            solutions = Vectors(found.values[:, :, -self.kept * n :].reshape(nodes, -1, n))
        else:
            starts = range((self.states - self.kept) * n, self.states * n, n)
            bases = [basis[:, start : start + n] for basis in found.bases for start in starts]
            coordinates = [each for each in found.coordinates for _ in starts]
            solutions = Expansions(bases, coordinates, np.stack(list(map(lengths, bases, coordinates)), axis=1))
        gram = np.zeros((nodes, len(rhs.right), len(rhs.left)))
        error = None if batch.error is None else np.repeat(batch.error, self.kept, axis=1)
        return Batch(batch.index, solutions, gram, error)

    def solve(self, rhs: RightHandSides, request: Request) -> Iterator[Batch]:
        # The bounds for X are so cautious that a node of next to no weight only needs a relative error below one.
        accuracy = np.where(request.accuracy < COARSEST_SOLVE, self.margin * request.accuracy, 0.5)
        for batch in self.inner.solve(self._stacked(rhs), replace(request, accuracy=accuracy)):
            yield self._split(rhs, batch)

    def rerun(self, rhs: RightHandSides, request: Request) -> Rerun | None:
        rerun = self.inner.rerun(self._stacked(rhs), request)
        return rerun and (lambda noise: self._split(rhs, rerun(noise)))
