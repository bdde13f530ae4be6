"""All eigenvalues, where A or its irreducible blocks are small enough."""

import numpy as np
import scipy.linalg

from ..problem.enclosure import Enclosure
from ..problem.graph import components
from ..problem.matrix import Matrix
from ..support.arrays import EPS
from .edges import SpectralEdge

# An eigenvalue within this many roundings of the cut cannot be told from one on it.
ROUNDINGS = 4.0
# A defective eigenvalue scatters far; this close to the cut, relative to the norm, one is looked at again.
SUSPECT = 0.05
SUSPECTS = 3
# A decomposition gives six digits of eigenvalues that are this much smaller than the norm.
RESOLVED = 1e-10


def _nearest_singular(values: np.ndarray, edge: SpectralEdge) -> np.ndarray:
    return np.zeros(len(values)) if edge.branch is None else np.minimum(values.real, edge.branch)


def _check(block: np.ndarray, values: np.ndarray, edge: SpectralEdge) -> None:
    """Raise if a change at the level of rounding puts an eigenvalue where f is singular."""
    size = np.abs(block).sum(axis=1).max()
    targets = _nearest_singular(values, edge)
    distances = np.abs(values - targets)
    suspects = np.argsort(distances)[:SUSPECTS]
    for index in suspects[distances[suspects] == 0]:
        raise edge.violated(values[index])
    for target in np.unique(targets[suspects[distances[suspects] <= SUSPECT * size]]):
        shifted = block - target * np.eye(len(block))
        # Scaled by the entries that were rounded, so that a graded matrix is not taken for singular.
        magnitudes = np.abs(block) + abs(target) * np.eye(len(block))
        scale = 1 / np.sqrt(np.maximum(magnitudes.max(axis=0), magnitudes.max(axis=1)))
        shifted, magnitudes = scale[:, None] * shifted * scale, scale[:, None] * magnitudes * scale
        getrf, gecon = scipy.linalg.get_lapack_funcs(("getrf", "gecon"), (shifted,))
        lu, _, info = getrf(shifted)
        if info or gecon(lu, magnitudes.sum(axis=0).max())[0] <= EPS / 2:
            raise edge.violated(values[np.argmin(np.abs(values - target))])


def _hermitian_block(block: np.ndarray, edge: SpectralEdge) -> np.ndarray:
    values = np.linalg.eigvalsh(block)
    noise = ROUNDINGS * EPS * np.abs(values).max()
    if edge.branch is not None and values[0] - edge.branch <= noise:
        # A graded matrix may be definite beyond doubt though its smallest eigenvalue is lost in the noise.
        diagonal = block.diagonal().real - edge.branch
        if diagonal.min() <= 0:
            raise edge.violated(values[0])
        scale = 1 / np.sqrt(diagonal)
        scaled = np.linalg.eigvalsh(scale[:, None] * (block - edge.branch * np.eye(len(block))) * scale)
        values = np.maximum(values, edge.branch + scaled[0] * diagonal.min())
        if scaled[0] <= ROUNDINGS * EPS * (scaled[-1] + abs(edge.branch) / diagonal.min()):
            raise edge.violated(min(values[0], np.linalg.eigvalsh(block)[0]))
    return values


def _at_every_scale(block: np.ndarray, edge: SpectralEdge) -> np.ndarray:
    """Return the eigenvalues; those that the rounding of far larger rows would swamp come from shifted inverses."""
    origin, rows = edge.branch or 0.0, np.abs(block).sum(axis=1)
    values, blurred = np.linalg.eigvals(block), RESOLVED * rows.max()
    finest = max(1 / edge.rate if edge.rate else 0.0, RESOLVED**0.5 * min(rows.min(), np.abs(block).sum(axis=0).min()))
    while blurred > finest and (lost := np.abs(values - origin) < blurred).any():
        shift = origin + edge.direction * max(RESOLVED * blurred, finest)
        try:
            inverse = np.linalg.inv(shift * np.eye(len(block)) - block)
        except np.linalg.LinAlgError:
            break
        images = np.linalg.eigvals(inverse)
        values = np.append(values[~lost], shift - 1 / images[np.argsort(-np.abs(images))[: lost.sum()]])
        blurred *= RESOLVED
    return values


def _of_block(block: np.ndarray, hermitian: bool, edge: SpectralEdge) -> np.ndarray:
    if hermitian:
        values = _hermitian_block(block, edge)
    else:
        block = scipy.linalg.get_lapack_funcs("gebal", (block,))(block, scale=1, permute=0)[0]
        values = _at_every_scale(block, edge)
    if edge.pole or (edge.branch is not None and not hermitian):
        _check(block, values, edge)
    return values + 0j


def eigenvalues(matrix: Matrix, edge: SpectralEdge, labels: np.ndarray | None = None) -> Enclosure:
    """Return the spectrum; raise SpectrumError if f is singular on it."""
    if not matrix.has_entries:
        matrix = Matrix(matrix.apply(np.eye(matrix.n)))
    if labels is None:
        labels = np.zeros(matrix.n, dtype=int) if matrix.hermitian else components(matrix)
    sizes = np.bincount(labels)
    found = [matrix.diagonal[sizes[labels] == 1] + 0j]
    if (edge.pole or edge.branch is not None) and len(found[0]):
        for value in found[0][found[0] == _nearest_singular(found[0], edge)]:
            raise edge.violated(value)
    order = np.argsort(labels, kind="stable")
    grouped = matrix.csr if len(sizes) == 1 else matrix.csr[order][:, order]
    for end, size in zip(np.cumsum(sizes)[sizes > 1], sizes[sizes > 1], strict=True):
        block = grouped if size == matrix.n else grouped[end - size : end, end - size : end]
        found.append(_of_block(block.toarray(), matrix.hermitian, edge))
    values = np.unique(np.concatenate(found))
    if matrix.hermitian and not edge.pole:
        lo, hi = values.real[[0, -1]]
        noise = ROUNDINGS * EPS * max(-lo, hi)
        room = noise if edge.branch is None else min(noise, (lo - edge.branch) / 2)
        return Enclosure.interval(lo - room, hi + noise)
    return Enclosure(values, convex=False, gain=1.0 if matrix.hermitian and len(values) == 1 else np.inf)
