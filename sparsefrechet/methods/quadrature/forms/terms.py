"""The terms a C c^T of the low-rank form at a batch of nodes: their norms, and bounds on their errors."""

import numpy as np

from ....operators.layout import Layout
from ....solvers.contract import Batch, Expansions, RightHandSides, Vectors
from ....support.arrays import TINY, scaled_row_norms
from ..chains import distinct_cores


def _shift(exponents: np.ndarray) -> np.ndarray:
    return np.exp2(np.minimum(exponents, 900))


class Products:
    """left^T cores right, times 2^exponents, at each node. With a block, `right` is already multiplied by it."""

    def __init__(
        self, layout: Layout, rhs: RightHandSides, batch: Batch, unit: float, block: np.ndarray | None, workers: int
    ) -> None:
        self.workers = workers
        self.layout, self.rhs, self.batch, self.order = layout, rhs, batch, sum(layout.counts)
        self.left = batch.solutions.select(rhs.left)
        self.left_norms = self.left.norms()
        self.right: Vectors | Expansions
        if block is None:
            self.right = batch.solutions.select(rhs.right)
            self.right_norms = self.right.norms()
        else:
            values = np.broadcast_to(np.eye(width := block.shape[1]), (len(batch.index), width, width))
            if self.order:
                values = batch.solutions.select(rhs.right).mapped(lambda rows: rows @ block)
            self.right, self.right_norms = Vectors(values), scaled_row_norms(values)
        self.offset = (self.order + 1) * round(np.log2(unit))
        self.cores, exponents = distinct_cores(layout, batch.gram, workers)
        self.exponents = exponents - self.offset

    def size_of(self, cores: np.ndarray, left: np.ndarray | None = None, right: np.ndarray | None = None) -> np.ndarray:
        """Return the norms of such terms if the vectors were orthogonal: the scale of their rounding."""
        left, right = self.left_norms if left is None else left, self.right_norms if right is None else right
        entries = (np.abs(cores) * left[:, :, None] * right[:, None, :]).reshape(len(cores), -1)
        return np.hypot.reduce(entries, axis=1)

    def errors(self, block_norm: float) -> tuple[np.ndarray, np.ndarray]:
        """Return what the solver's errors can do to each term, and the exponent of two that it is in."""
        batch = self.batch
        if batch.error is None:
            return np.zeros(len(batch.index)), self.exponents
        left = batch.error[:, self.rhs.left]
        right = block_norm * batch.error[:, self.rhs.right] if self.order else np.zeros_like(self.right_norms)
        errors = self.size_of(self.cores, left, self.right_norms + right) + self.size_of(self.cores, None, right)
        if self.order < 2:
            return errors, self.exponents
        # Chains of magnitudes bound what the errors of the inner products do to the core.
        upper, exponents = distinct_cores(self.layout, np.abs(batch.gram) + batch.gram_error, self.workers)
        lower, lower_exponents = distinct_cores(self.layout, np.abs(batch.gram), self.workers)
        change = upper - lower * _shift(lower_exponents - exponents)[:, None, None]
        errors = errors * _shift(self.exponents + self.offset - exponents)
        return errors + self.size_of(change, self.left_norms + left, self.right_norms + right), exponents - self.offset

    def shift_to(self, other: "Products") -> np.ndarray:
        """Return the changes of the core and of both sides at one node, weighted by their shares of the term."""
        left, right, sizes = self.left_norms[0], self.right_norms[0], np.abs(self.cores[0])
        core = other.cores[0] * _shift(other.exponents - self.exponents)[0] - self.cores[0]
        shifts = [core * left[:, None] * right]
        for mine, theirs, weights in (
            (self.left, other.left, np.hypot.reduce(sizes * right, axis=1)),
            (self.right, other.right, np.hypot.reduce(sizes.T * left, axis=1)),
        ):
            shifts.append(weights[:, None] * (theirs.mapped(np.asarray)[0] - mine.mapped(np.asarray)[0]))
        return np.concatenate([each.ravel() for each in shifts]) / max(self.size_of(self.cores)[0], TINY)
