"""f(A) b and the first derivative from the eigenvectors of a Hermitian A, or of a complex multiple of one.

In their basis, the derivative is E times the divided differences f[x_i, x_j], entry by entry (Daleckii and Krein).
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ...errors import SolverError
from ...functions import Function
from ...info import Info
from ...problem import Problem
from ...support.arrays import EPS, multiply, norm
from ...support.memory import require
from ..assembly import answer_with
from ..contract import Answer, Pause

# Taylor coefficients come from a circle of this many points, whose radius is this share of the reach of f.
POINTS, RADIUS = 32, 0.25
_CIRCLE = np.exp(2j * np.pi * np.arange(POINTS) / POINTS)
# Eigenvalues that are closer than this share of that radius take so many terms of the series, not a difference.
CLOSE, TERMS = 1 / 16, 9
# The decomposition is exact for a matrix within this many roundings of A.
ROUNDINGS = 8.0
# The n-by-n arrays that are held at once.
COPIES = 10
# Seconds for each of the n^3 steps of a decomposition and of the products, and for each of the n^2 entries.
CUBE_SECONDS, SQUARE_SECONDS, CALL_SECONDS = 2.5e-10, 1.2e-7, 2.5e-4
INFO = Info(solver="none", solver_reason="A is small or full, and has orthogonal eigenvectors", rule="eigenvalues")


def _reach(f: Function, points: np.ndarray) -> np.ndarray:
    """Return a distance from each point within which f is analytic, and changes by a moderate factor."""
    if f.exponentials:
        return np.full(len(points), 1 / max(abs(rate) for _, rate in f.exponentials))
    if f.step is not None:
        offsets = points - f.step.centre
        return np.hypot(offsets.real, np.maximum(f.step.spacing - np.abs(offsets.imag), 0))
    steepness = max(abs(f.parameter or 0), 1.0)
    if f.cut is not None:
        return np.abs(points - np.minimum(points.real, f.cut.branch)) / steepness
    return np.abs(points) / steepness if f.pole_order else np.full(len(points), np.abs(points).max() / steepness or 1.0)


def _differences(points: np.ndarray, values: np.ndarray, taylor: np.ndarray, radii: np.ndarray) -> np.ndarray:
    gaps = points - points[:, None]
    table = (values - values[:, None]) / gaps
    rows, columns = np.nonzero(np.abs(gaps) <= CLOSE * radii[:, None])
    steps, total = gaps[rows, columns] / radii[rows], taylor[TERMS, rows]
    for coefficients in taylor[TERMS - 1 : 0 : -1]:
        total = total * steps + coefficients[rows]
    table[rows, columns] = table[columns, rows] = total / radii[rows]
    return table


@dataclass(frozen=True)
class Local:
    """f round each eigenvalue: its Taylor coefficients for circles of these radii, and what bounds their errors."""

    values: np.ndarray
    taylor: np.ndarray
    radii: np.ndarray
    # How far f moves on each circle, which by Cauchy's estimate bounds its divided differences, and how it rounds.
    changes: np.ndarray
    noise: np.ndarray
    # The change of A for which the decomposition is exact.
    change: float


def local(f: Function, points: np.ndarray) -> Local | None:
    reach, size = _reach(f, points), float(np.abs(points).max())
    if not reach.min() > ROUNDINGS * EPS * size * (not f.exponentials):  # f may be singular at an eigenvalue
        return None
    radii = RADIUS * reach
    around, values = f(points[:, None] + radii[:, None] * _CIRCLE), f(points)
    if not np.isfinite(around).all():
        return None
    taylor: np.ndarray = np.fft.fft(around).T[: TERMS + 1] / POINTS
    if f.real and points.dtype.kind != "c":
        taylor, values = taylor.real, values.real
    changes = np.abs(around - values[:, None]).max(axis=1)
    noise = ROUNDINGS * EPS * np.abs(around).max(axis=1)
    return Local(values, taylor, radii, changes, noise, ROUNDINGS * EPS * size)


def _answer(problem: Problem, points: np.ndarray, vectors: np.ndarray, rotated: np.ndarray | None) -> Answer | None:
    if (near := local(problem.f, points)) is None:
        return None
    n, block = len(points), problem.block
    values, taylor, radii, changes, noise, change = vars(near).values()
    if rotated is None:
        assert block is not None
        result = multiply(vectors, values[:, None] * multiply(vectors.conj().T, block))
        slope = max((changes / radii).max(), 2 * np.abs(values).max() / radii.min())
        error = (n**0.5 * noise.max() + change * slope) * norm(block)
    else:
        table = _differences(points, values, taylor, radii)
        slope = max((changes / radii).max(), np.abs(table).max())
        right = vectors.conj().T if block is None else multiply(vectors.conj().T, block)
        result = multiply(vectors, multiply(table * rotated, right))
        error = ROUNDINGS * EPS * n**0.5 * slope + (noise / radii).max() / CLOSE + change * slope / radii.min()
        error *= norm(rotated) * (1.0 if block is None else norm(block))
    if not np.isfinite(error) or not np.isfinite(length := norm(result)):
        return None
    errors = {
        "rounding": float(error) + n * float(np.finfo(float).tiny) * (1.0 if block is None else max(norm(block), 1.0))
    }
    return answer_with(
        problem, result.real if problem.real else result, length, errors, problem.directions.log_size, INFO
    )


def cost(problem: Problem) -> float | str:
    f, matrix, n = problem.f, problem.matrix, problem.matrix.n
    if problem.order > 1 or f.real is None or (f.cut and f.cut.by_density):
        return "it is for first derivatives of functions whose singularities are known"
    if not (matrix.hermitian or matrix.hermitian_multiple):
        return "A is no multiple of a Hermitian matrix"
    real = matrix.real and matrix.hermitian or matrix.real_multiple
    once = (1 if real else 3) * n * n * (n * CUBE_SECONDS + SQUARE_SECONDS)
    each = CALL_SECONDS + 3e-6 * n + problem.order * n * n * SQUARE_SECONDS / 4
    return once + each * (1 if problem.times is None else len(problem.times))


def decomposed(problem: Problem) -> tuple[np.ndarray, np.ndarray]:
    phase, matrix = problem.matrix.hermitian_multiple or (1.0, problem.matrix)
    require(16.0 * COPIES * matrix.n**2, "the eigenvectors of A", "pass a sparse A")
    try:
        eigenvalues, vectors = np.linalg.eigh(matrix.toarray())
    except np.linalg.LinAlgError as error:
        raise SolverError(f"the eigenvalues of A were not found ({error})") from None
    return phase * eigenvalues, vectors


def run(problem: Problem, best: Answer | None) -> Iterator[Answer | Pause]:
    points, vectors = decomposed(problem)
    rotated = multiply(vectors.conj().T, problem.directions.scaled[0].apply(vectors)) if problem.order else None
    parts = [problem] if problem.times is None else [problem.at(time) for time in problem.times.tolist()]
    answers = [answer for part in parts if (answer := _answer(part, points, vectors, rotated))]
    if len(answers) == len(parts):
        yield answers[0] if problem.times is None else Answer.joined(answers)
