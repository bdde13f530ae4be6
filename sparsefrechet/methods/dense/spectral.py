"""f(A) b and the first derivative from the eigenvectors of a Hermitian A, or of a complex multiple of one.

In their basis, the derivative is E times the divided differences f[x_i, x_j], entry by entry (Daleckii and Krein).
"""

from collections.abc import Iterator

import numpy as np

from ...errors import SolverError
from ...functions.taylor import Expansions, expansions, reach
from ...info import Info
from ...problem import Problem
from ...support import rates
from ...support.arrays import EPS, TINY, multiply, norm
from ...support.memory import require
from ..assembly import answer_with
from ..contract import Answer, Pause, check_real

# A divided difference of eigenvalues within CLOSE times the radius of expansion comes from TERMS Taylor terms.
CLOSE, TERMS = 1 / 16, 9
# The decomposition is exact for a matrix within this many roundings of A.
ROUNDINGS = 8.0
# The n-by-n arrays that are held at once.
COPIES = 10
INFO = Info(solver="none", solver_reason="A is small or full, and has orthogonal eigenvectors", rule="eigenvalues")


def _differences(points: np.ndarray, values: np.ndarray, taylor: np.ndarray, radii: np.ndarray) -> np.ndarray:
    gaps = points - points[:, None]
    table = (values - values[:, None]) / gaps
    rows, columns = np.nonzero(np.abs(gaps) <= CLOSE * radii[:, None])
    steps, total = gaps[rows, columns] / radii[rows], taylor[TERMS, rows]
    for coefficients in taylor[TERMS - 1 : 0 : -1]:
        total = total * steps + coefficients[rows]
    table[rows, columns] = table[columns, rows] = total / radii[rows]
    return table


def backward_error(points: np.ndarray) -> float:
    """Return the change of A for which the decomposition is exact."""
    return ROUNDINGS * EPS * float(np.abs(points).max())


def expanded(problem: Problem, points: np.ndarray) -> Expansions | None:
    f = problem.f
    singular = not f.exponentials and not reach(f, points).min() > backward_error(points)
    if (found := None if singular else expansions(f, points)) is not None:
        check_real(problem, np.append(points, points + 1j * found.radii))
    return found


def _answer(problem: Problem, points: np.ndarray, vectors: np.ndarray, rotated: np.ndarray | None) -> Answer | None:
    if (near := expanded(problem, points)) is None:
        return None
    n, block = len(points), problem.block
    values, taylor, radii, changes, noise = vars(near).values()
    change = backward_error(points)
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
        noise = noise + CLOSE ** (TERMS + 1) * np.abs(taylor[TERMS + 1 :]).sum(axis=0)
        error = ROUNDINGS * EPS * n**0.5 * slope + (noise / radii).max() / CLOSE + change * slope / radii.min()
        error *= norm(rotated) * (1.0 if block is None else norm(block))
    if not np.isfinite(error) or not np.isfinite(length := norm(result)):
        return None
    errors = {"rounding": float(error) + n * TINY * (1.0 if block is None else max(norm(block), 1.0))}
    result = result.real if problem.real else result
    return answer_with(problem, result, length, errors, problem.directions.log_size, INFO)


def cost(problem: Problem) -> float | str:
    f, operator, n = problem.f, problem.operator, problem.operator.n
    if problem.order > 1 or (f.cut and f.cut.by_density):
        return "it is for first derivatives of functions that have values all round the spectrum"
    if not (operator.hermitian or operator.hermitian_multiple):
        return "A is no multiple of a Hermitian matrix"
    real = operator.real and operator.hermitian or operator.real_multiple
    once = (1 if real else 3) * n * n * (n * rates.EIGENVECTORS + rates.DIFFERENCE)
    each = rates.NUMPY_CALL * (80 + n) + problem.order * n * n * rates.DIFFERENCE / 4
    return once + each * len(problem.output_times)


def decomposed(problem: Problem) -> tuple[np.ndarray, np.ndarray]:
    phase, operator = problem.operator.hermitian_multiple or (1.0, problem.operator)
    require(16.0 * COPIES * operator.n**2, "the eigenvectors of A", "pass a sparse A")
    try:
        eigenvalues, vectors = np.linalg.eigh(operator.toarray())
    except np.linalg.LinAlgError as error:
        raise SolverError(f"the eigenvalues of A were not found ({error})") from None
    return phase * eigenvalues, vectors


def run(problem: Problem, best: Answer | None) -> Iterator[Answer | Pause]:
    points, vectors = decomposed(problem)
    rotated = multiply(vectors.conj().T, problem.directions.scaled[0].apply(vectors)) if problem.order else None
    parts = problem.at_each_time()
    answers = [answer for part in parts if (answer := _answer(part, points, vectors, rotated))]
    if len(answers) == len(parts):
        yield answers[0] if problem.times is None else Answer.joined(answers)
