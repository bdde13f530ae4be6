"""The user's own word on the spectrum, and the checks that can catch a false one."""

from dataclasses import replace

import numpy as np

from ..errors import InputError, SpectrumError
from ..problem.enclosure import Enclosure
from ..problem.matrix import Matrix
from ..support.arrays import EPS, as_double
from ..support.probes import generator
from .edges import SpectralEdge
from .eigenvalues import eigenvalues
from .general import QUICK_BLOCK, hull

# Users round their bounds; this much, relative to the nearer end and to the width, is forgiven.
LEEWAY = 1e-3
KRYLOV_STEPS = 20
# A Ritz pair of a matrix that is not Hermitian counts if its residual is this far below its distance.
RITZ_MARGIN = 1e-3


def parse(spectrum: object) -> np.ndarray:
    points = as_double(spectrum, "spectrum").copy()
    if points.ndim != 1 or len(points) < 2 or (len(points) == 2 and points.dtype.kind != "c" and points[0] > points[1]):
        raise InputError(f"spectrum is {spectrum!r:.60}; give (lo, hi) with lo <= hi, or complex points round it")
    return points


def _leeway(enclosure: Enclosure, edge: SpectralEdge, values: np.ndarray) -> np.ndarray:
    lo, hi = enclosure.moduli(edge.branch or 0.0)
    leeway = LEEWAY * np.maximum(np.abs(values - (edge.branch or 0.0)), lo)
    if edge.rate:
        leeway = np.minimum(leeway + LEEWAY / edge.rate, 0.1 / edge.rate)
    return leeway + 64 * EPS * hi


def _refuse(
    enclosure: Enclosure, edge: SpectralEdge, values: np.ndarray, uncertainty: np.ndarray | float = 0.0
) -> None:
    excess = enclosure.distance(values) - _leeway(enclosure, edge, values) - uncertainty
    if (excess > 0).any():
        value = complex(values[np.argmax(excess)])
        raise SpectrumError(
            f"`spectrum` is false: A has an eigenvalue at or beyond {value if value.imag else value.real:.6g}, "
            "outside it; correct `spectrum`, or leave it out"
        )


def check_on(matrix: Matrix, enclosure: Enclosure, edge: SpectralEdge, vectors: np.ndarray) -> None:
    """Raise if the Ritz values on the span of the columns contradict the enclosure."""
    if not vectors.size:
        return
    basis = np.linalg.qr(vectors)[0]
    image = matrix.apply(basis)
    projected = basis.conj().T @ image
    if matrix.hermitian:
        _refuse(enclosure, edge, np.linalg.eigvalsh(projected) + 0j)
        return
    values, coordinates = np.linalg.eig(projected)
    residuals = np.linalg.norm((image - basis @ projected) @ coordinates, axis=0) + EPS**0.5 * matrix.norm * RITZ_MARGIN
    _refuse(enclosure, edge, values + 0j, residuals / RITZ_MARGIN)


def _krylov_vectors(matrix: Matrix) -> np.ndarray:
    vectors = np.zeros((KRYLOV_STEPS, matrix.n), float if matrix.real else complex)
    vector = generator().standard_normal(matrix.n)
    for step in range(KRYLOV_STEPS):
        vector = vector - (vectors[:step] @ vector.conj()).conj() @ vectors[:step]
        if not vector.any():
            return vectors[:step].T
        vectors[step] = vector / np.linalg.norm(vector)
        vector = matrix.apply(vectors[step]) / (matrix.norm or 1.0)
    return vectors.T


def accept(matrix: Matrix, points: np.ndarray, edge: SpectralEdge) -> Enclosure:
    """Return the enclosure that the user claims, unless a quick look shows it to be false."""
    if points.dtype.kind == "c":
        enclosure = replace(hull(points, edge), gain=1.0 if matrix.hermitian else np.inf)
    else:
        enclosure = Enclosure.interval(points.min(), points.max(), 1.0 if matrix.hermitian else np.inf)
    if edge.branch is not None and enclosure.distance_to_ray(edge.branch) == 0:
        raise SpectrumError(
            f"`spectrum` touches the cut (-inf, {edge.branch + 0.0:.6g}] of f; narrow it, or leave it out"
        )
    if matrix.has_entries:
        _refuse(enclosure, edge, (matrix.diagonal if matrix.hermitian else matrix.diagonal.mean(keepdims=True)) + 0j)
    if matrix.n <= QUICK_BLOCK:
        found = eigenvalues(matrix, edge)
        if matrix.hermitian:
            _refuse(enclosure, edge, found.points)
        elif (enclosure.distance(found.points) > _leeway(enclosure, edge, found.points)).any():
            if _well_conditioned(matrix):
                _refuse(enclosure, edge, found.points, EPS**0.5 * matrix.norm)
            return found  # the computed eigenvalues have scattered; a contour must clear them all the same
    else:
        check_on(matrix, enclosure, edge, _krylov_vectors(matrix))
    if not matrix.hermitian:
        return enclosure
    lo, hi = enclosure.real_range  # what is forgiven must be enclosed
    room = _leeway(enclosure, edge, np.array([lo, hi]))
    return Enclosure.interval(
        lo - min(room[0], np.inf if edge.branch is None else (lo - edge.branch) / 2), hi + room[1]
    )


def _well_conditioned(matrix: Matrix) -> bool:
    return bool(np.linalg.cond(np.linalg.eig(matrix.apply(np.eye(matrix.n)))[1]) < EPS**-0.5)
