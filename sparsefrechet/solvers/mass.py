"""Solves with a mass matrix. Scaled by its diagonal it is well conditioned, so a few dozen products suffice."""

from collections.abc import Callable
from contextlib import suppress

import numpy as np

from ..errors import SolverError, TooLargeError
from ..operators.operator import Operator
from ..support import rates
from ..support.arrays import EPS, multiply
from ..support.threads import new_lock
from . import costs, factors

# A rough solve takes this share of the steps, and so has this share of the digits.
ROUGH_SHARE = 0.25


class MassMatrix:
    """`scaled` is M with a diagonal of ones, whose eigenvalues lie from `lo` to `hi`."""

    def __init__(self, matrix: Operator, scaled: Operator, lo: float, hi: float) -> None:
        self.matrix, self.scaled, self.lo, self.hi = matrix, scaled, lo, hi
        self.scales = matrix.diagonal.real**-0.5
        self.is_identity = matrix.nnz == matrix.n and bool((self.scales == 1).all())
        self.inverse_norm = float(self.scales.max()) ** 2 / lo
        self.gain = float(self.scales.max() / self.scales.min()) * (hi / lo) ** 0.5
        rate = np.log1p(2 / max((hi / lo) ** 0.5 - 1, EPS))
        self._steps, self._spent, self._lock = int(np.log(2 / EPS) / rate) + 1, 0.0, new_lock()
        self._factor: Callable[[np.ndarray, bool], np.ndarray] | None = None

    def transposed(self) -> "MassMatrix":
        if self.matrix.real:
            return self
        matrix, scaled = (Operator(each.transposed, each.work) for each in (self.matrix, self.scaled))
        return MassMatrix(matrix, scaled, self.lo, self.hi)

    def _iterated(self, block: np.ndarray, transpose: bool, steps: int) -> np.ndarray:
        """Chebyshev's iteration, which unlike CG is the same linear map for every vector."""
        csr = self.scaled.transposed if transpose else self.scaled.csr
        centre, half = (self.hi + self.lo) / 2, (self.hi - self.lo) / 2
        residual = block.astype(np.result_type(block, csr.dtype))
        step, weight = residual / centre, half / centre
        solution = step.copy()
        for _ in range(steps):
            residual -= multiply(csr, step)
            following = 1 / (2 * centre - half * weight)
            step *= following * half * weight
            step += 2 * following * residual
            solution += step
            weight = following * half
        return solution

    def _factorize_if_it_pays(self, products: int) -> None:
        """Factorise once the iterations have cost as much as that will, so that neither choice loses much."""
        self._spent += products * (rates.SPARSE * (self.scaled.nnz + 4 * self.scaled.n) + rates.CALL)
        for direct in costs.directs(self.scaled, np.zeros(1), True, 100):
            if direct.on_trial or direct.set_up + direct.factor > self._spent:
                continue
            with suppress(SolverError, TooLargeError, MemoryError):
                if factors.can_hold(self.scaled, direct.name, 8 if self.scaled.real else 16, 2):
                    self._factor = factors.factorize(self.scaled, direct.name, 0.0).for_many_solves().solve
                    return

    def solve(self, block: np.ndarray, transpose: bool = False, rough: bool = False) -> np.ndarray:
        scales = self.scales if block.ndim == 1 else self.scales[:, None]
        if self.matrix.nnz == self.matrix.n:
            return block if self.is_identity else block * scales**2
        columns = (scales * block).reshape(len(block), -1)
        steps = int(np.ceil(self._steps * (ROUGH_SHARE if rough else 1)))
        with self._lock:
            if self._factor is None:
                self._factorize_if_it_pays(steps * columns.shape[1])
        solution = -self._factor(columns, transpose) if self._factor else self._iterated(columns, transpose, steps)
        return scales * solution.reshape(block.shape)
