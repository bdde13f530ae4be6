"""One factorisation at each node, which serves the left and the right vectors."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from ..operators.operator import Operator
from ..support.rounding import Noise
from ..support.threads import parallel_map
from .contract import Batch, Request, Rerun, RightHandSides, Vectors
from .factors import Factorize, Shifted

# Solutions are handed on in batches of this size, so that memory does not follow the node count.
BATCH_BYTES = 2**26
# Added to every right-hand side, this keeps decaying solutions out of the slow subnormal numbers ...
FLOOR = 1e-290
# ... and what is below this afterwards comes from that floor, and is set to zero.
FLUSH = 1e-270
# Fewer rows cannot hold enough subnormal numbers to matter.
FLOOR_FROM_ROWS = 1000


@dataclass(frozen=True)
class PerNode:
    operator: Operator
    factorize: Factorize
    workers: int
    refinements: int = 0

    def _blocks(self, rhs: RightHandSides, unit: float) -> list[tuple[np.ndarray, bool]]:
        floor = FLOOR if self.operator.n >= FLOOR_FROM_ROWS else 0.0
        return [((unit * (block + floor)).T, transpose) for block, transpose in rhs.sides]

    def _solve(self, factor: Shifted, blocks: list[tuple[np.ndarray, bool]], out: np.ndarray) -> None:
        start = 0
        for block, transpose in blocks:
            out[start : start + block.shape[1]] = factor.solve(block, transpose, self.refinements).T
            start += block.shape[1]

    def _empty(self, rhs: RightHandSides, nodes: np.ndarray) -> np.ndarray:
        real = self.operator.real and not nodes.imag.any() and rhs.plain.dtype.kind != "c"
        shape = (len(nodes), len(rhs.plain) + len(rhs.transposed), self.operator.n)
        return np.empty(shape, float if real else complex)

    def _batch(self, rhs: RightHandSides, index: np.ndarray, values: np.ndarray) -> Batch:
        if values.shape[2] >= FLOOR_FROM_ROWS:
            parts = values.view(float)
            parts[np.abs(parts) < FLUSH] = 0
        support, tests = rhs.test_vectors()
        gram = (values[:, :, support] @ tests.T)[:, rhs.left].transpose(0, 2, 1)
        return Batch(index, Vectors(values), gram)

    def solve(self, rhs: RightHandSides, request: Request) -> Iterator[Batch]:
        blocks = self._blocks(rhs, request.unit)
        size = max(1, BATCH_BYTES // (16 * sum(block.size for block, _ in blocks)))
        together = size * -(-self.workers // size)
        for start in range(0, len(request.nodes), together):
            nodes = request.nodes[start : start + together]
            values = self._empty(rhs, nodes)
            tasks = list(zip(nodes.tolist(), values, strict=True))
            parallel_map(lambda task: self._solve(self.factorize(task[0]), blocks, task[1]), tasks, self.workers)
            for first in range(0, len(nodes), size):  # the same batches for any number of workers
                part = values[first : first + size]
                yield self._batch(rhs, start + first + np.arange(len(part)), part)

    def rerun(self, rhs: RightHandSides, request: Request) -> Rerun:
        blocks, first = self._blocks(rhs, request.unit), self._empty(rhs, request.nodes)
        factor, index = self.factorize(request.nodes[0]), np.zeros(1, dtype=int)
        self._solve(factor, blocks, first[0])
        support, tests = rhs.test_vectors()
        term_sizes = (np.abs(first[:, :, support]) @ np.abs(tests.T))[:, rhs.left].transpose(0, 2, 1)

        def solved(noise: Noise | None) -> Batch:
            if noise is None:
                return self._batch(rhs, index, first)
            sides = zip(blocks, np.split(first[0], [blocks[0][0].shape[1]]), strict=False)
            refined = [factor.with_noise(noise).refined(block, own.T, flag).T for (block, flag), own in sides]
            batch = self._batch(rhs, index, np.ascontiguousarray(np.concatenate(refined))[None])
            return replace(batch, gram=batch.gram + noise.of(term_sizes))

        return solved
