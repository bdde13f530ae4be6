"""The enclosure that the user gives as `spectrum`, and the checks that can catch a false one."""

from dataclasses import replace

import numpy as np

from ..errors import InputError, SpectrumError
from ..operators.enclosure import Enclosure
from ..operators.operator import Operator
from ..support.arrays import EPS, as_double
from ..support.probes import generator
from .eigenvalues import eigenvalues
from .general import QUICK_BLOCK, hull
from .request import SupportRequest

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


def _leeway(enclosure: Enclosure, request: SupportRequest, values: np.ndarray) -> np.ndarray:
    lo, hi = enclosure.moduli(request.branch or 0.0)
    leeway = LEEWAY * np.maximum(np.abs(values - (request.branch or 0.0)), lo)
    if request.rate:
        leeway = np.minimum(leeway + LEEWAY / request.rate, 0.1 / request.rate)
    return leeway + 64 * EPS * hi


def _refuse(enclosure: Enclosure, request: SupportRequest, values: np.ndarray, error: np.ndarray | float = 0.0) -> None:
    excess = enclosure.distance(values) - _leeway(enclosure, request, values) - error
    if (excess > 0).any():
        value = complex(values[np.argmax(excess)])
        raise SpectrumError(
            f"`spectrum` is false: A has an eigenvalue at or beyond {value if value.imag else value.real:.6g}, "
            "outside it; correct `spectrum`, or leave it out"
        )


def check_on(operator: Operator, enclosure: Enclosure, request: SupportRequest, vectors: np.ndarray) -> None:
    """Raise if the Ritz values on the span of the columns contradict the enclosure."""
    if not vectors.size:
        return
    basis = np.linalg.qr(vectors)[0]
    image = operator.apply(basis)
    projected = basis.conj().T @ image
    if operator.hermitian:
        _refuse(enclosure, request, np.linalg.eigvalsh(projected) + 0j)
        return
    values, coordinates = np.linalg.eig(projected)
    residuals = np.linalg.norm((image - basis @ projected) @ coordinates, axis=0)
    residuals += EPS**0.5 * operator.norm * RITZ_MARGIN
    _refuse(enclosure, request, values + 0j, residuals / RITZ_MARGIN)


def _krylov_vectors(operator: Operator) -> np.ndarray:
    vectors = np.zeros((KRYLOV_STEPS, operator.n), float if operator.real else complex)
    vector = generator().standard_normal(operator.n)
    for step in range(KRYLOV_STEPS):
        vector = vector - (vectors[:step] @ vector.conj()).conj() @ vectors[:step]
        if not vector.any():
            return vectors[:step].T
        vectors[step] = vector / np.linalg.norm(vector)
        vector = operator.apply(vectors[step]) / (operator.norm or 1.0)
    return vectors.T


def accept(operator: Operator, points: np.ndarray, request: SupportRequest) -> Enclosure:
    """Return the enclosure that the user claims, unless a quick look shows it to be false."""
    enclosure = hull(points, request) if points.dtype.kind == "c" else Enclosure.interval(points.min(), points.max())
    enclosure = replace(enclosure, gain=1.0 if operator.self_adjoint else np.inf)
    if request.branch is not None and enclosure.distance_to_ray(request.branch) == 0:
        cut = f"(-inf, {request.branch + 0.0:.6g}]"
        raise SpectrumError(f"`spectrum` touches the cut {cut} of f; narrow it, or leave it out")
    if operator.has_entries:
        means = operator.diagonal if operator.hermitian else operator.diagonal.mean(keepdims=True)
        _refuse(enclosure, request, means + 0j)
    if operator.n <= QUICK_BLOCK:
        found = eigenvalues(operator, request)
        if operator.hermitian:
            _refuse(enclosure, request, found.points)
        elif (enclosure.distance(found.points) > _leeway(enclosure, request, found.points)).any():
            if np.linalg.cond(np.linalg.eig(operator.apply(np.eye(operator.n)))[1]) < EPS**-0.5:
                _refuse(enclosure, request, found.points, EPS**0.5 * operator.norm)
            return found  # the computed eigenvalues have scattered; a contour must clear them all the same
    else:
        check_on(operator, enclosure, request, _krylov_vectors(operator))
    if not operator.self_adjoint:
        return enclosure
    lo, hi = enclosure.real_range  # what is forgiven must be enclosed
    below, above = _leeway(enclosure, request, np.array([lo, hi]))
    below = below if request.branch is None else min(below, (lo - request.branch) / 2)
    return Enclosure.interval(lo - below, hi + above)
