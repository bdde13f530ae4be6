"""Bounds on the inverse of a definite matrix whose diagonal is scaled to one, by the power method (Dixon)."""

from collections.abc import Callable

import numpy as np

from ...support.arrays import norm
from ...support.probes import RISK, generator

# So many random vectors, and the least squared weight that they have together along any one direction.
PROBES = 4
LEAST_WEIGHT = (8 * RISK) ** 0.5
MAX_STEPS = 6

Solve = Callable[[np.ndarray], np.ndarray]


class InverseBounds:
    """The norm lies from `least` to `most`, and the trace is at most `trace`. It holds no reference to the factor."""

    def __init__(self, diagonal: np.ndarray, solve: Solve) -> None:
        self._roots, self._steps, self._log_growth = np.sqrt(diagonal)[:, None], 0, 0.0
        self._vectors = probes = generator().standard_normal((len(diagonal), PROBES))
        self._step(solve)
        self.trace = abs(np.einsum("ij,ij", probes, self._vectors)) * self.least / LEAST_WEIGHT
        self.least /= norm(probes)

    def _step(self, solve: Solve) -> None:
        image = self._roots * solve(self._roots * self._vectors)
        self.least, self._steps = norm(image), self._steps + 1
        self._vectors, self._log_growth = image / self.least, self._log_growth + np.log(self.least)
        self.most = float(np.exp((self._log_growth - np.log(LEAST_WEIGHT) / 2) / self._steps))

    def norm_below(self, wanted: float, solve: Solve) -> float:
        """Take more steps for as long as they may show that the norm is below `wanted`, and return the upper bound."""
        while self.least < wanted < self.most and self._steps < MAX_STEPS:
            self._step(solve)
        return self.most
