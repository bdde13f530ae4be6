"""CG or GMRES, preconditioned by PyAMG's smoothed aggregation."""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, cg, gmres, lsqr

from ..errors import SolverError
from ..problem.matrix import Matrix
from ..support.arrays import norm
from ..support.probes import generator
from ..support.threads import ignoring_warnings
from .contract import Backend, Factor

# Solves go on to the backward error of a direct solver, so that the same error control holds.
ROUNDINGS = 4.0
# What is accepted when rounding keeps the residual from falling further.
STALLED_ROUNDINGS = 1e3
# A random right-hand side must come out with this relative error at most, or refinement cannot show errors.
MAX_BLUR = 1e-3
# Each pass solves for the true residual of the last, which the recurrences drift away from.
PASS_REDUCTION = 1e-8
MAX_PASSES = 8
# A pass that gains less than this hands over to the next method.
SLOW_REDUCTION = 0.01
MAX_ITERATIONS = 600
# Without a preconditioner, rounding delays convergence to a few times n steps.
PLAIN_ITERATIONS_PER_ROW, MAX_PLAIN_ITERATIONS = 20, 50_000
RESTART = 60
# A shift that makes the diagonal dominate by this share needs no hierarchy.
DOMINANT = 0.1
COARSEST = 300

Map = Callable[[np.ndarray], np.ndarray]
# (right-hand side, relative residual wanted) -> solution
Method = Callable[[np.ndarray, float], np.ndarray]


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


def _methods(matrix: Matrix, z: complex, transpose: bool, precondition: Map, dtype: np.dtype) -> list[Method]:
    """Return the iterations to try, the quickest first. The last converges for any nonsingular matrix."""
    shape = (matrix.n, matrix.n)

    def product(x: np.ndarray, transposed: bool = transpose) -> np.ndarray:
        return z * x - matrix.apply(x, transposed)

    system = LinearOperator(shape, product, lambda x: product(x.conj(), not transpose).conj(), dtype=dtype)
    inverse = LinearOperator(shape, precondition, dtype=dtype)
    most = min(PLAIN_ITERATIONS_PER_ROW * matrix.n, MAX_PLAIN_ITERATIONS)
    cycles = MAX_ITERATIONS // RESTART
    methods: list[Method] = [
        lambda rhs, rtol: gmres(system, rhs, rtol=rtol, restart=RESTART, maxiter=cycles, M=inverse)[0],
        lambda rhs, rtol: lsqr(system, rhs, atol=0, btol=rtol, conlim=0, iter_lim=most)[0],
    ]
    if not matrix.hermitian or z.imag:
        return methods
    if not matrix.has_entries:  # with no preconditioner, CG needs as many steps on an indefinite matrix as MINRES
        return [lambda rhs, rtol: cg(system, rhs, rtol=rtol, maxiter=most)[0], *methods]
    # The signs of a negative definite pair cancel in CG.
    return [lambda rhs, rtol: cg(system, rhs, rtol=rtol, maxiter=MAX_ITERATIONS, M=inverse)[0], *methods]


def _iterate(matrix: Matrix, z: complex, transpose: bool, methods: list[Method], rhs: np.ndarray) -> np.ndarray:
    """A method that fails to halve the residual is taken off the list."""
    scale, solution, residual = matrix.norm + abs(z), np.zeros_like(rhs), rhs
    backward_error, passes = 1.0 if rhs.any() else 0.0, 0
    while backward_error > ROUNDINGS * matrix.precision and passes < MAX_PASSES:
        size = norm(residual)
        with np.errstate(all="ignore"):
            reduction = max(PASS_REDUCTION, ROUNDINGS * matrix.precision / backward_error / 4)
            trial = solution + size * methods[0](residual / size, reduction)
            remainder = rhs - z * trial + matrix.apply(trial, transpose)
        if norm(remainder) < size / 2:
            solution, residual, passes = trial, remainder, passes + 1
            backward_error = norm(residual) / (scale * norm(solution) + norm(rhs))
        if (
            not norm(remainder) < size * SLOW_REDUCTION
            and backward_error > STALLED_ROUNDINGS * matrix.precision
            and len(methods) > 1
        ):
            del methods[0]
        elif not norm(remainder) < size / 2:
            break
    if backward_error > STALLED_ROUNDINGS * matrix.precision:
        raise SolverError(f"the iterative solve at z = {z:.6g} did not converge (backward error {backward_error:.1e})")
    return solution


def analyze(matrix: Matrix) -> Backend:
    """A LinearOperator has no entries to coarsen, and goes without a preconditioner."""

    def factor(z: complex) -> Factor:
        built: dict[bool, list[Method]] = {}
        dtype = np.dtype(float if matrix.real and not z.imag else complex)

        def build(transpose: bool) -> list[Method]:
            precondition = _preconditioner(matrix, z, transpose) if matrix.has_entries else np.copy
            methods = _methods(matrix, z, transpose, precondition, dtype)
            if not matrix.hermitian and not built:  # a small residual means nothing if the resolvent is huge
                probe = generator().standard_normal(matrix.n).astype(dtype)
                growth = (matrix.norm + abs(z)) * norm(_iterate(matrix, z, transpose, methods, probe)) / norm(probe)
                if growth * matrix.precision > MAX_BLUR:
                    raise SolverError(
                        f"the resolvent at z = {z:.6g} is too large for an iterative solve to be verified"
                    )
            return methods

        def solve(block: np.ndarray, transpose: bool) -> np.ndarray:
            transpose = transpose and not matrix.symmetric
            if transpose not in built:
                built[transpose] = build(transpose)
            columns = [_iterate(matrix, z, transpose, built[transpose], rhs) for rhs in np.ascontiguousarray(block.T)]
            return np.stack(columns, axis=1)

        return Factor(solve, 60.0 * matrix.nnz)

    return Backend(factor, releases_gil=False)
