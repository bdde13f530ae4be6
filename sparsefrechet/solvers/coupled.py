"""The block operator X for the solvers. A shifted solve takes one factorisation of A, whatever the directions."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from ..problem.block import BlockOperator
from ..problem.matrix import Matrix
from ..problem.options import Solver
from .contract import COARSEST_SOLVE, Batch, Expansions, Multishift, Request, Rerun, Sources, Vectors
from .shared import lengths
from .workspace import Shifted, Workspace


class Stacked(Matrix):
    """X on long vectors that hold the states one after another. Its transpose is that of A and of each direction."""

    hermitian = symmetric = False

    def __init__(self, operator: BlockOperator) -> None:
        matrix, self.operators, self.states = operator.matrix, {False: operator}, len(operator.states)
        self.n, self.nnz, self.real = matrix.n * self.states, matrix.nnz * self.states, operator.real
        self.work, self.precision, self.has_entries = matrix.work, matrix.precision, matrix.has_entries
        self.norm = matrix.norm + operator.coupling

    def operator(self, transpose: bool) -> BlockOperator:
        if transpose not in self.operators:
            self.operators[transpose] = self.operators[False].transposed()
        return self.operators[transpose]

    def by_states(self, block: np.ndarray) -> np.ndarray:
        """Return a copy as rows by states by columns."""
        dtype = block.dtype if self.real else complex
        return np.array(block.reshape(self.states, self.n // self.states, -1), dtype, order="C").swapaxes(0, 1)

    def apply(self, block: np.ndarray, transpose: bool = False) -> np.ndarray:
        return self.operator(transpose).apply(self.by_states(block)).swapaxes(0, 1).reshape(block.shape)

    def apply_magnitudes(self, sizes: np.ndarray, transpose: bool = False) -> np.ndarray:
        matrix = self.operators[False].matrix
        return np.concatenate([matrix.apply_magnitudes(state, transpose) for state in np.split(sizes, self.states)])


class CoupledWorkspace(Workspace):
    """Factorises through the workspace of A; with `keep`, once for the whole call."""

    matrix: Stacked

    def __init__(self, inner: Workspace, operator: BlockOperator, keep: bool) -> None:
        super().__init__(Stacked(operator))
        self.inner, self.keep = inner, keep

    def factor(self, solver: Solver, z: complex, keep: bool = False) -> Shifted:
        shifted = self.inner.factor(solver, z, keep=self.keep)

        def solve(block: np.ndarray, transpose: bool) -> np.ndarray:
            solved = self.matrix.operator(transpose).solve(
                lambda part: shifted.solve(part, transpose), self.matrix.by_states(block)
            )
            return solved.swapaxes(0, 1).reshape(block.shape)

        return Shifted(self.matrix, shifted.z, replace(shifted.factor, solve=solve, loosely=None), solver)


@dataclass(frozen=True)
class ByStates:
    """Solves with X for sources in the empty state, and hands on each of the last `kept` states as a solution."""

    inner: Multishift
    states: int
    kept: int
    # The states that are wanted are a part of the vector, and need its error to be this much smaller.
    margin: float

    @property
    def workers(self) -> int:
        return self.inner.workers

    def _stacked(self, sources: Sources) -> Sources:
        plain, transposed = (
            np.pad(side, ((0, 0), (0, side.shape[1] * (self.states - 1))))
            for side in (sources.plain, sources.transposed)
        )
        return Sources(plain, transposed, np.arange(len(sources.plain)), np.zeros(0, dtype=int))

    def _split(self, sources: Sources, batch: Batch) -> Batch:
        found, n, nodes = batch.solutions, sources.plain.shape[1], len(batch.index)
        solutions: Vectors | Expansions
        if isinstance(found, Vectors):
            solutions = Vectors(found.values[:, :, -self.kept * n :].reshape(nodes, -1, n))
        else:
            starts = range((self.states - self.kept) * n, self.states * n, n)
            bases = [basis[:, start : start + n] for basis in found.bases for start in starts]
            coordinates = [each for each in found.coordinates for _ in starts]
            solutions = Expansions(bases, coordinates, np.stack(list(map(lengths, bases, coordinates)), axis=1))
        gram = np.zeros((nodes, len(sources.right), len(sources.left)))
        return Batch(
            batch.index, solutions, gram, None if batch.error is None else np.repeat(batch.error, self.kept, axis=1)
        )

    def solve(self, sources: Sources, request: Request) -> Iterator[Batch]:
        # The bounds for X are so cautious that a node of next to no weight can do with any below its solution.
        accuracy = np.where(request.accuracy < COARSEST_SOLVE, self.margin * request.accuracy, 0.5)
        for batch in self.inner.solve(self._stacked(sources), replace(request, accuracy=accuracy)):
            yield self._split(sources, batch)

    def rerun(self, sources: Sources, request: Request) -> Rerun | None:
        rerun = self.inner.rerun(self._stacked(sources), request)
        return rerun and (lambda noise: self._split(sources, rerun(noise)))
