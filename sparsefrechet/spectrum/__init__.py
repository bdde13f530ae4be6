"""An enclosure of the spectrum that can be trusted, as tight as the function needs and no dearer."""

import time
from collections.abc import Hashable
from dataclasses import replace

import numpy as np

from ..functions import Function
from ..problem.enclosure import Enclosure
from ..solvers import Workspace
from ..support.arrays import EPS
from . import claims, general, hermitian
from .edges import SpectralEdge
from .eigenvalues import eigenvalues

__all__ = ["SpectralEdge", "claims", "enclose", "is_known"]

# Up to here the eigenvalues cost less than bounds on them.
TINY = 32
# Beyond this norm of t A, the rounding of computed eigenvalues shows in their exponentials.
MAX_RESOLVED = 1e13
# An eigenvalue within this many roundings of the imaginary axis cannot be told from one on it.
AXIS_ROUNDINGS = 64.0


def _beside_axis(workspace: Workspace, edge: SpectralEdge) -> Enclosure:
    """Enclose a spectrum that must keep clear of the imaginary axis."""
    matrix = workspace.matrix
    if matrix.n > general.QUICK_BLOCK:
        region = general.round_pole(workspace, edge)
        if matrix.hermitian or region.side() or np.abs(region.points.imag).max() < region.hole / 2:
            return region
        if matrix.n > general.MAX_BLOCK:
            return replace(region, doubt="the eigenvalues could not be bounded away from the imaginary axis")
    found = eigenvalues(matrix, edge)
    for value in found.points[np.abs(found.points.real) <= AXIS_ROUNDINGS * EPS * matrix.norm * (not matrix.hermitian)]:
        raise edge.violated(value)
    return found


def _enclose(workspace: Workspace, edge: SpectralEdge, sharp: bool) -> Enclosure:
    matrix = workspace.matrix
    if edge.axis:
        return _beside_axis(workspace, edge)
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


def _key(f: Function, claimed: np.ndarray | None, sharp: bool) -> Hashable:
    edge = SpectralEdge.of(f)  # at a pole, what matters is the hole, which a claim does not give
    return edge, None if claimed is None or edge.pole else claimed.tobytes(), sharp


def is_known(workspace: Workspace, f: Function, claimed: np.ndarray | None) -> bool:
    return _key(f, claimed, False) in workspace.enclosures


def enclose(workspace: Workspace, f: Function, claimed: np.ndarray | None = None, sharp: bool = False) -> Enclosure:
    """Return a region that holds the spectrum; raise SpectrumError if f is singular on the spectrum.

    `sharp` asks for a tighter one than the first, whatever it costs.
    """
    edge, key = SpectralEdge.of(f), _key(f, claimed, sharp)
    if key not in workspace.enclosures:
        started = time.perf_counter()
        workspace.enclosures[key] = (
            _enclose(workspace, edge, sharp)
            if claimed is None or edge.pole
            else claims.accept(workspace.matrix, claimed, edge)
        )
        workspace.matrix.work.spectrum_seconds += time.perf_counter() - started
    return workspace.enclosures[key]
