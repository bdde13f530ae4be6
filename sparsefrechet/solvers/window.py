"""Solves on a window of rows near the directions, with a bound on the error from leaving out the other rows."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from ..operators.enclosure import Enclosure
from ..operators.locality import Locality
from ..support.arrays import row_norms
from .chebyshev import interval
from .contract import Batch, Multishift, Request, Rerun, RightHandSides
from .shared import joukowski

# On fewer rows a window saves less than it costs to cut out.
MIN_ROWS = 2000
# The share of the rows up to which a window pays; less where factorisations of all of A would be kept.
MAX_SHARE = 0.6
MAX_SHARE_IF_KEPT = 0.02


def decay_lengths(enclosure: Enclosure, request: Request) -> np.ndarray:
    """Return the steps, in the graph or of a polynomial, over which each node's solutions fall by e."""
    height = float(np.ptp(enclosure.points.imag)) / 2
    middle = 1j * float(enclosure.points.imag.max() - height)
    log_rho = joukowski(request.nodes - middle, *interval(enclosure)).real
    return 1 / np.maximum(log_rho, 1e-300) + height / request.distance


def find(locality: Locality, enclosure: Enclosure, request: Request, budget: float) -> tuple | None:
    """Return the rows of a window and the places of its boundary rows among them, or None if all rows matter."""
    if not (operator := locality.operator).has_entries or operator.n < MIN_ROWS or enclosure.gain == np.inf:
        return None
    log_tolerance = np.log(2 / request.accuracy) + np.log1p(enclosure.gain * operator.norm / request.distance)
    radius = float((log_tolerance * decay_lengths(enclosure, request)).max()) + 1
    return locality.window(radius, MAX_SHARE_IF_KEPT if budget else MAX_SHARE)


@dataclass(frozen=True)
class Windowed:
    """Adds the effect of the residual outside the window to the errors of a solver that works on the window."""

    inner: Multishift
    boundary: np.ndarray
    norm: float
    gain: float

    @property
    def workers(self) -> int:
        return self.inner.workers

    def solve(self, rhs: RightHandSides, request: Request) -> Iterator[Batch]:
        for batch in self.inner.solve(rhs, request):
            # Outside the window the residual is A times the boundary rows; inner products err by its square.
            leak = self.norm * row_norms(batch.solutions.mapped(lambda rows: rows[:, self.boundary]))
            error = leak * (self.gain / request.distance[batch.index, None])
            gram_error = error[:, rhs.right, None] * (leak[:, None, rhs.left] / request.unit)
            if batch.error is not None:
                error, gram_error = error + batch.error, gram_error + batch.gram_error
            yield replace(batch, error=error, gram_error=gram_error)

    def rerun(self, rhs: RightHandSides, request: Request) -> Rerun | None:
        return self.inner.rerun(rhs, request)
