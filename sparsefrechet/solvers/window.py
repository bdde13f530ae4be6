"""Locality: solve on the rows near the directions, and bound what leaks past the rim."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from ..problem.enclosure import Enclosure
from ..problem.graph import ball
from ..support.arrays import row_norms
from .chebyshev import interval
from .contract import Batch, Multishift, Request, Rerun, Sources
from .shared import joukowski
from .workspace import Workspace

# On fewer rows a window saves less than it costs to cut out.
MIN_ROWS = 2000
# The share of the rows up to which a window pays; less where factorisations of all of A would be kept.
MAX_SHARE = 0.6
MAX_SHARE_IF_KEPT = 0.02


def decay_lengths(enclosure: Enclosure, request: Request) -> np.ndarray:
    """Return the steps, in the graph or of a polynomial, over which each node's solutions fall by e."""
    height = float(np.ptp(enclosure.points.imag)) / 2
    middle = 1j * float(enclosure.points.imag.max() - height)
    return (
        1 / np.maximum(joukowski(request.nodes - middle, *interval(enclosure)).real, 1e-300) + height / request.distance
    )


def find(workspace: Workspace, enclosure: Enclosure, seeds: np.ndarray, request: Request) -> tuple | None:
    """Return the rows of a window and the places of its rim among them, or None if all rows matter."""
    matrix = workspace.matrix
    most = int(matrix.n * (MAX_SHARE_IF_KEPT if workspace.budget else MAX_SHARE))
    if not matrix.has_entries or matrix.n < MIN_ROWS or len(seeds) > most or enclosure.gain == np.inf:
        return None
    digits = np.log(2 / request.accuracy) + np.log1p(enclosure.gain * matrix.norm / request.distance)
    radius = min(float((digits * decay_lengths(enclosure, request)).max()) + 1, matrix.n)
    found = ball(matrix.graph, seeds, int(radius), most)
    return found and (found[0], np.searchsorted(*found))


@dataclass(frozen=True)
class Windowed:
    """Adds the leak to the errors of a solver that works on the window."""

    inner: Multishift
    rim: np.ndarray
    norm: float
    gain: float

    @property
    def workers(self) -> int:
        return self.inner.workers

    def solve(self, sources: Sources, request: Request) -> Iterator[Batch]:
        for batch in self.inner.solve(sources, request):
            # Outside the window the residual is A times the rim; the inner products lose the product of two.
            leak = self.norm * row_norms(batch.solutions.mapped(lambda rows: rows[:, self.rim]))
            error = leak * (self.gain / request.distance[batch.index, None])
            gram_error = error[:, sources.right, None] * (leak[:, None, sources.left] / request.unit)
            if batch.error is not None:
                error, gram_error = error + batch.error, gram_error + batch.gram_error
            yield replace(batch, error=error, gram_error=gram_error)

    def rerun(self, sources: Sources, request: Request) -> Rerun | None:
        return self.inner.rerun(sources, request)
