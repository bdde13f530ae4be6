"""CG or GMRES, preconditioned by PyAMG's smoothed aggregation."""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, cg, gmres

from ..arrays import EPS, norm
from ..errors import SolverError
from ..matrix import Matrix
from ..threads import ignoring_warnings
from .contract import Backend, Factor

# Solves go on to the backward error of a direct solver, so that the same error control holds.
BACKWARD_ERROR = 4 * EPS
# What is accepted when rounding keeps the residual from falling further.
STALLED_BACKWARD_ERROR = 1e3 * EPS
# Each pass solves for the true residual of the last, which the recurrences drift away from.
PASS_REDUCTION = 1e-8
MAX_PASSES = 6
MAX_ITERATIONS = 600
RESTART = 60
# A shift that makes the diagonal dominate by this share needs no hierarchy.
DOMINANT = 0.1
COARSEST = 300

Map = Callable[[np.ndarray], np.ndarray]


def _preconditioner(matrix: Matrix, z: complex, transpose: bool) -> Map:
    """Approximate (zI - A)^-1 by a hierarchy for this shift: one for A alone is poor at large shifts."""
    diagonal = z - matrix.diagonal
    radii = matrix.row_sums - np.abs(matrix.diagonal)
    if (radii < (1 - DOMINANT) * np.abs(diagonal)).all():
        return lambda vector: vector / diagonal
    import pyamg

    sign = 1.0 if diagonal.real.mean() >= 0 else -1.0
    entries = matrix.transposed if transpose else matrix.csr
    # The imaginary part moves to the real axis: that matrix is definite, and as close as a definite one gets.
    lifted = np.abs(diagonal.real) + 2 * np.abs(diagonal.imag)
    nearby = sp.csr_matrix(sp.diags_array(np.where(lifted > 0, lifted, 1.0) + sign * matrix.diagonal) - sign * entries)
    with ignoring_warnings(module=f"pyamg|scipy|numpy|{__name__}"):
        hierarchy = pyamg.smoothed_aggregation_solver(
            nearby,  # a matrix of our own, as PyAMG writes to it
            symmetry="hermitian" if matrix.hermitian else "nonsymmetric",
            smooth=("jacobi", {"weighting": "local"}),  # the default draws from NumPy's global generator
            max_coarse=COARSEST,
            coarse_solver="splu",
        )
    cycle = hierarchy.aspreconditioner().matvec

    def apply(vector: np.ndarray) -> np.ndarray:
        if matrix.real and vector.dtype.kind == "c":
            return sign * (cycle(vector.real.copy()) + 1j * cycle(vector.imag.copy()))
        return sign * cycle(np.ascontiguousarray(vector))

    return apply


def _iterate(matrix: Matrix, z: complex, transpose: bool, precondition: Map, rhs: np.ndarray) -> np.ndarray:
    shape, scale = (matrix.n, matrix.n), matrix.norm + abs(z)
    system = LinearOperator(shape, lambda x: z * x - matrix.apply(x, transpose), dtype=rhs.dtype)
    inverse = LinearOperator(shape, precondition, dtype=rhs.dtype)
    use_cg = matrix.hermitian and not z.imag  # the signs of a negative definite pair cancel in CG
    solution, residual = np.zeros_like(rhs), rhs
    for _ in range(MAX_PASSES):
        size = norm(residual)
        floor = BACKWARD_ERROR * (scale * norm(solution) + norm(rhs))
        if size <= floor:
            return solution
        reduction = max(PASS_REDUCTION, floor / size / 4)
        with np.errstate(all="ignore"):
            if use_cg:
                step, _ = cg(system, residual / size, rtol=reduction, maxiter=MAX_ITERATIONS, M=inverse)
            else:
                cycles = MAX_ITERATIONS // RESTART
                step, _ = gmres(system, residual / size, rtol=reduction, restart=RESTART, maxiter=cycles, M=inverse)
            trial = solution + size * step
            remainder = rhs - system @ trial
        if norm(remainder) < size / 2:
            solution, residual = trial, remainder
        elif use_cg:
            use_cg = False
        else:
            break
    backward_error = norm(residual) / (scale * norm(solution) + norm(rhs))
    if backward_error > STALLED_BACKWARD_ERROR:
        raise SolverError(
            f"the iterative solve at z = {z:.6g} did not converge (backward error {backward_error:.1e}); "
            "A does not suit it; use solver='superlu' or 'auto'"
        )
    return solution


def analyze(matrix: Matrix) -> Backend:
    """A LinearOperator has no entries to coarsen, and goes without a preconditioner."""

    def factor(z: complex) -> Factor:
        built: dict[bool, Map] = {}

        def solve(block: np.ndarray, transpose: bool) -> np.ndarray:
            transpose = transpose and not matrix.symmetric
            if transpose not in built:
                built[transpose] = _preconditioner(matrix, z, transpose) if matrix.has_entries else np.copy
            columns = [_iterate(matrix, z, transpose, built[transpose], rhs) for rhs in np.ascontiguousarray(block.T)]
            return np.stack(columns, axis=1)

        return Factor(solve, 60.0 * matrix.nnz)

    return Backend(factor, releases_gil=False)
