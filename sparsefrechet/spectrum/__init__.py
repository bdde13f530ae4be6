"""An enclosure of the spectrum that can be trusted, as tight as the function needs and no dearer."""

import numpy as np

from ..enclosure import Enclosure
from ..functions import Function
from ..solvers import Workspace
from . import claims, general, hermitian
from .eigenvalues import eigenvalues
from .needs import Need

__all__ = ["Need", "claims", "enclose"]

# Up to here the eigenvalues cost less than bounds on them.
TINY = 32
# Beyond this norm of t A, the rounding of computed eigenvalues shows in their exponentials.
MAX_RESOLVED = 1e13


def _enclose(workspace: Workspace, need: Need, sharp: bool) -> Enclosure:
    matrix = workspace.matrix
    small = matrix.n <= general.QUICK_BLOCK
    if matrix.hermitian and matrix.has_entries and need.rate * matrix.norm > MAX_RESOLVED:
        return hermitian.free_interval(workspace, need, hopeful=False) or hermitian.interval(workspace, need)
    if matrix.n <= TINY or (small and need.pole):
        return eigenvalues(matrix, need)
    if need.pole:
        return general.round_pole(workspace, need)
    if not matrix.hermitian:
        return general.enclose(workspace, need, sharp)
    if not sharp and (free := hermitian.free_interval(workspace, need, hopeful=not small)):
        return free
    return eigenvalues(matrix, need) if small else hermitian.interval(workspace, need)


def enclose(workspace: Workspace, f: Function, claimed: np.ndarray | None = None, sharp: bool = False) -> Enclosure:
    """Return a region that holds the spectrum; raise SpectrumError if f is singular on the spectrum.

    `sharp` asks for a tighter one than the first, whatever it costs.
    """
    need = Need.of(f)
    if need.pole:  # what matters there is the hole, which a claim does not give
        claimed = None
    key = (need, None if claimed is None else claimed.tobytes(), sharp)
    if key not in workspace.enclosures:
        workspace.enclosures[key] = (
            _enclose(workspace, need, sharp) if claimed is None else claims.accept(workspace.matrix, claimed, need)
        )
    return workspace.enclosures[key]
