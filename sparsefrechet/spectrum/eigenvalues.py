"""All eigenvalues, where A or its irreducible blocks are small enough."""

import numpy as np
import scipy.linalg

from ..operators.enclosure import Enclosure
from ..operators.graph import components
from ..operators.operator import Operator
from ..support.arrays import EPS
from .request import SupportRequest

# An eigenvalue within this many roundings of the cut cannot be told from one on it.
ROUNDINGS = 4.0
# A defective eigenvalue scatters far; this close to the cut, relative to the norm, one is looked at again.
SUSPECT = 0.05
SUSPECTS = 3
# A decomposition gives six digits of eigenvalues that are this much smaller than the norm.
RESOLVED = 1e-10


def _nearest_singular(values: np.ndarray, request: SupportRequest) -> np.ndarray:
    return np.zeros(len(values)) if request.branch is None else np.minimum(values.real, request.branch)


def _check(block: np.ndarray, values: np.ndarray, request: SupportRequest) -> None:
    """Raise if a change at the level of rounding puts an eigenvalue where f is singular."""
    size = np.abs(block).sum(axis=1).max()
    targets = _nearest_singular(values, request)
    distances = np.abs(values - targets)
    suspects = np.argsort(distances)[:SUSPECTS]
    for index in suspects[distances[suspects] == 0]:
        raise request.violated(values[index])
    for target in np.unique(targets[suspects[distances[suspects] <= SUSPECT * size]]):
        shifted = block - target * np.eye(len(block))
        # Scaled by the entries that were rounded, so that a graded matrix is not taken for singular.
        magnitudes = np.abs(block) + abs(target) * np.eye(len(block))
        scale = 1 / np.sqrt(np.maximum(magnitudes.max(axis=0), magnitudes.max(axis=1)))
        shifted, magnitudes = scale[:, None] * shifted * scale, scale[:, None] * magnitudes * scale
        getrf, gecon = scipy.linalg.get_lapack_funcs(("getrf", "gecon"), (shifted,))
        lu, _, info = getrf(shifted)
        if info or gecon(lu, magnitudes.sum(axis=0).max())[0] <= EPS / 2:
            raise request.violated(values[np.argmin(np.abs(values - target))])


def _hermitian_block(block: np.ndarray, request: SupportRequest) -> np.ndarray:
    values = np.linalg.eigvalsh(block)
    noise = ROUNDINGS * EPS * np.abs(values).max()
    if request.branch is not None and values[0] - request.branch <= noise:
        # A graded matrix may be definite beyond doubt though its smallest eigenvalue is lost in the noise.
        diagonal = block.diagonal().real - request.branch
        if diagonal.min() <= 0:
            raise request.violated(values[0])
        scale = 1 / np.sqrt(diagonal)
        scaled = np.linalg.eigvalsh(scale[:, None] * (block - request.branch * np.eye(len(block))) * scale)
        values = np.maximum(values, request.branch + scaled[0] * diagonal.min())
        if scaled[0] <= ROUNDINGS * EPS * (scaled[-1] + abs(request.branch) / diagonal.min()):
            raise request.violated(min(values[0], np.linalg.eigvalsh(block)[0]))
    return values


def _at_every_scale(block: np.ndarray, request: SupportRequest) -> np.ndarray:
    """Return the eigenvalues; those that the rounding of far larger rows would swamp come from shifted inverses."""
    origin, rows = request.branch or 0.0, np.abs(block).sum(axis=1)
    values, blurred = np.linalg.eigvals(block), RESOLVED * rows.max()
    smallest_sum = min(rows.min(), np.abs(block).sum(axis=0).min())
    finest = max(1 / request.rate if request.rate else 0.0, RESOLVED**0.5 * smallest_sum)
    while blurred > finest and (lost := np.abs(values - origin) < blurred).any():
        shift = origin + request.direction * max(RESOLVED * blurred, finest)
        try:
            inverse = np.linalg.inv(shift * np.eye(len(block)) - block)
        except np.linalg.LinAlgError:
            break
        images = np.linalg.eigvals(inverse)
        values = np.append(values[~lost], shift - 1 / images[np.argsort(-np.abs(images))[: lost.sum()]])
        blurred *= RESOLVED
    return values


def _of_block(block: np.ndarray, hermitian: bool, request: SupportRequest) -> np.ndarray:
    if hermitian:
        values = _hermitian_block(block, request)
    else:
        block = scipy.linalg.get_lapack_funcs("gebal", (block,))(block, scale=1, permute=0)[0]
        values = _at_every_scale(block, request)
    if request.pole or (request.branch is not None and not hermitian):
        _check(block, values, request)
    return values + 0j


def eigenvalues(operator: Operator, request: SupportRequest, labels: np.ndarray | None = None) -> Enclosure:
    """Return the spectrum; raise SpectrumError if f is singular on it."""
    if not operator.has_entries:
        operator = Operator(operator.in_orthonormal_basis())
    if labels is None:
        labels = np.zeros(operator.n, dtype=int) if operator.hermitian else components(operator.pattern)
    sizes = np.bincount(labels)
    found = [operator.diagonal[sizes[labels] == 1] + 0j]
    if (request.pole or request.branch is not None) and len(found[0]):
        for value in found[0][found[0] == _nearest_singular(found[0], request)]:
            raise request.violated(value)
    order = np.argsort(labels, kind="stable")
    grouped = operator.csr if len(sizes) == 1 else operator.csr[order][:, order]
    for end, size in zip(np.cumsum(sizes)[sizes > 1], sizes[sizes > 1], strict=True):
        block = grouped if size == operator.n else grouped[end - size : end, end - size : end]
        found.append(_of_block(block.toarray(), operator.hermitian, request))
    values = np.unique(np.concatenate(found))
    if operator.hermitian and not request.pole:
        lo, hi = values.real[[0, -1]]
        noise = ROUNDINGS * EPS * max(-lo, hi)
        room = noise if request.branch is None else min(noise, (lo - request.branch) / 2)
        return Enclosure.interval(lo - room, hi + noise)
    return Enclosure(values, convex=False, gain=1.0 if operator.hermitian and len(values) == 1 else np.inf)
