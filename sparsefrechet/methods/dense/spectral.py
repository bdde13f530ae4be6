"""f(A) b and the first derivative from the eigenvectors of a Hermitian A, or of a complex multiple of one."""

from collections.abc import Iterator

import numpy as np

from ...errors import SolverError
from ...functions.taylor import Expansions
from ...info import Info
from ...problem import Problem
from ...support import rates
from ...support.arrays import TINY, multiply, norm
from ...support.memory import require
from .. import eigenbasis
from ..assembly import answer_with
from ..contract import Answer, Pause, check_real

# The n-by-n arrays that are held at once.
COPIES = 10
INFO = Info(solver="none", solver_reason="A is small or full, and has orthogonal eigenvectors", rule="eigenvalues")


def expanded(problem: Problem, points: np.ndarray) -> Expansions | None:
    if (found := eigenbasis.expanded(problem.f, points)) is not None:
        check_real(problem, np.append(points, points + 1j * found.radii))
    return found


def _answer(problem: Problem, points: np.ndarray, vectors: np.ndarray, rotated: np.ndarray | None) -> Answer | None:
    if (near := expanded(problem, points)) is None:
        return None
    n, block = len(points), problem.block
    (factors,), (error,) = eigenbasis.multipliers(near, points[None], problem.order)
    right = vectors.conj().T if block is None else multiply(vectors.conj().T, block)
    result = multiply(vectors, factors[:, None] * right if rotated is None else multiply(factors * rotated, right))
    error *= (1.0 if rotated is None else norm(rotated)) * (1.0 if block is None else norm(block))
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


def decomposed(problem: Problem, vectors: bool = True) -> tuple[np.ndarray, np.ndarray]:
    phase, operator = problem.operator.hermitian_multiple or (1.0, problem.operator)
    require(16.0 * COPIES * operator.n**2, "the eigenvectors of A", "pass a sparse A")
    try:
        entries = operator.toarray()
        eigenvalues, basis = np.linalg.eigh(entries) if vectors else (np.linalg.eigvalsh(entries), entries[:0])
    except np.linalg.LinAlgError as error:
        raise SolverError(f"the eigenvalues of A were not found ({error})") from None
    return phase * eigenvalues, basis


def run(problem: Problem, best: Answer | None) -> Iterator[Answer | Pause]:
    points, vectors = decomposed(problem)
    rotated = multiply(vectors.conj().T, problem.directions.scaled[0].apply(vectors)) if problem.order else None
    parts = problem.at_each_time()
    answers = [answer for part in parts if (answer := _answer(part, points, vectors, rotated))]
    if len(answers) == len(parts):
        yield answers[0] if problem.times is None else Answer.joined(answers)
