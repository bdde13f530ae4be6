"""An enclosure of the spectrum that can be trusted, as tight as the function needs and no dearer."""

import time

import numpy as np

from ..functions import Function
from ..problem.enclosure import Enclosure
from ..solvers import Workspace
from . import claims, general, hermitian
from .edges import SpectralEdge
from .eigenvalues import eigenvalues

__all__ = ["SpectralEdge", "claims", "enclose"]

# Up to here the eigenvalues cost less than bounds on them.
TINY = 32
# Beyond this norm of t A, the rounding of computed eigenvalues shows in their exponentials.
MAX_RESOLVED = 1e13


def _enclose(workspace: Workspace, edge: SpectralEdge, sharp: bool) -> Enclosure:
    matrix = workspace.matrix
    small = matrix.n <= general.QUICK_BLOCK
    if matrix.hermitian and matrix.has_entries and edge.rate * matrix.norm > MAX_RESOLVED:
        return hermitian.free_interval(workspace, edge, hopeful=False) or hermitian.interval(workspace, edge)
    if matrix.n <= TINY or (small and edge.pole):
        return eigenvalues(matrix, edge)
    if edge.pole:
        return general.round_pole(workspace, edge)
    if not matrix.hermitian:
        return general.enclose(workspace, edge, sharp)
    if not sharp and (free := hermitian.free_interval(workspace, edge, hopeful=not small)):
        return free
    return eigenvalues(matrix, edge) if small else hermitian.interval(workspace, edge)


def enclose(workspace: Workspace, f: Function, claimed: np.ndarray | None = None, sharp: bool = False) -> Enclosure:
    """Return a region that holds the spectrum; raise SpectrumError if f is singular on the spectrum.

    `sharp` asks for a tighter one than the first, whatever it costs.
    """
    edge = SpectralEdge.of(f)
    if edge.pole:  # what matters there is the hole, which a claim does not give
        claimed = None
    key = (edge, None if claimed is None else claimed.tobytes(), sharp)
    if key not in workspace.enclosures:
        started = time.perf_counter()
        workspace.enclosures[key] = (
            _enclose(workspace, edge, sharp) if claimed is None else claims.accept(workspace.matrix, claimed, edge)
        )
        workspace.matrix.work.spectrum_seconds += time.perf_counter() - started
    return workspace.enclosures[key]
