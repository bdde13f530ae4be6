"""The block operator X for the solvers. A shifted solve takes one factorisation of A, whatever the directions."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from ..operators.block import BlockOperator, Level
from ..operators.operator import Operator
from .contract import COARSEST_SOLVE, Batch, Expansions, Multishift, Request, Rerun, RightHandSides, Vectors
from .factors import Factorize, Shifted
from .shared import lengths


class Stacked(Operator):
    """X on long vectors that hold the states one after another. Its transpose is that of A and of each direction."""

    hermitian = symmetric = False

    def __init__(self, augmented: BlockOperator) -> None:
        operator, self._by_side, self.states = augmented.operator, {False: augmented}, len(augmented.states)
        self._start(operator.n * self.states, operator.nnz * self.states, augmented.real, operator.work)
        self.precision, self.has_entries = operator.precision, operator.has_entries
        self.norm = operator.norm + augmented.coupling

    def augmented(self, transpose: bool) -> BlockOperator:
        if transpose not in self._by_side:
            self._by_side[transpose] = self._by_side[False].transposed()
        return self._by_side[transpose]

    def apply(self, block: np.ndarray, transpose: bool = False) -> np.ndarray:
        states = np.array(block.reshape(self.states, self.n // self.states, -1), block.dtype if self.real else complex)
        return self.augmented(transpose).apply(states.swapaxes(0, 1)).swapaxes(0, 1).reshape(block.shape)

    def apply_magnitudes(self, sizes: np.ndarray, transpose: bool = False) -> np.ndarray:
        operator = self._by_side[False].operator
        return np.concatenate([operator.apply_magnitudes(state, transpose) for state in np.split(sizes, self.states)])

    def through(self, factorize: Factorize, z: complex) -> Shifted:
        """Return the factorisation of zM - X, by one of zM - A. The states of one order are solved for together."""
        shifted = factorize(z)

        def solve(block: np.ndarray, transpose: bool) -> np.ndarray:
            def resolve(sums: Level) -> Level:
                solved = shifted.solve(np.hstack(list(sums.values())), transpose)
                return dict(zip(sums, np.hsplit(solved, len(sums)), strict=True))

            levels = self.augmented(transpose).substitute(resolve, dict(enumerate(np.split(block, self.states))))
            solved = {state: each for level in levels for state, each in level.items()}
            return np.concatenate([solved[state] for state in range(self.states)])

        return Shifted(self, shifted.z, replace(shifted.factor, solve=solve, solve_inexactly=None), shifted.solver)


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
