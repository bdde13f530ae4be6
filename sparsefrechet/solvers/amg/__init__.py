"""Iterative solves, preconditioned by one multigrid hierarchy for all shifts, and judged by their true residuals."""

from collections.abc import Callable
from functools import cache, partial

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg, gmres, lsqr

from ...errors import SolverError
from ...operators.operator import Operator
from ...support.arrays import norm
from ...support.probes import RISK, generator
from ...support.threads import new_lock
from ..contract import Backend, Factorization
from . import iterations
from .hierarchy import Cycle, Hierarchy
from .kernels import spans

# Solves go on to the backward error of a direct solver, so that the same error control holds.
ROUNDINGS = 4.0
# What is accepted when rounding keeps the residual from falling further.
STALLED_ROUNDINGS = 1e3
# A random right-hand side must come out with this relative error at most, or refinement cannot show errors.
MAX_FORWARD_ERROR = 1e-3
# Each pass solves for the true residual of the last, which the recurrences drift away from.
PASS_REDUCTION = 1e-8
MAX_PASSES = 8
# A pass that gains less than this hands over to the next method.
SLOW_REDUCTION = 0.01
MAX_ITERATIONS = 600
# Without a preconditioner, rounding delays convergence to a few times n steps.
PLAIN_ITERATIONS_PER_ROW, MAX_PLAIN_ITERATIONS = 20, 50_000
RESTART = 60
# The diagonals and their inverses, on all levels.
BYTES_PER_ROW = 50.0

# (right-hand sides of size one as rows, the residuals wanted) -> solutions as rows
RowSolver = Callable[[np.ndarray, np.ndarray], np.ndarray]


def _norms(rows: np.ndarray) -> np.ndarray:
    return np.array([norm(row) for row in rows])


def _one_by_one(solve: Callable[[np.ndarray, float], np.ndarray]) -> RowSolver:
    return lambda rows, reductions: np.array(list(map(solve, rows, reductions)))


class _System:
    """zM - A or its transpose, with the iterations to try. The last converges for any nonsingular matrix."""

    def __init__(self, operator: Operator, z: complex, transpose: bool, cycle: Cycle | None) -> None:
        self.operator, self.z, self.transpose, self.cycle = operator, z, transpose, cycle
        self.dtype = np.dtype(float if operator.real and not z.imag else complex)
        self.methods = self._methods()

    def _methods(self) -> list[RowSolver]:
        operator, z, transpose, cycle, dtype = self.operator, self.z, self.transpose, self.cycle, self.dtype

        def product(x: np.ndarray, transposed: bool = transpose) -> np.ndarray:
            return z * x - operator.apply(x, transposed)

        shape, most = (operator.n, operator.n), min(PLAIN_ITERATIONS_PER_ROW * operator.n, MAX_PLAIN_ITERATIONS)
        system = LinearOperator(shape, product, lambda x: product(x.conj(), not transpose).conj(), dtype=dtype)
        inverse = cycle and LinearOperator(shape, partial(iterations.preconditioned, cycle, dtype), dtype=dtype)
        restarted = partial(gmres, system, restart=RESTART, maxiter=MAX_ITERATIONS // RESTART, M=inverse)
        robust = [
            _one_by_one(lambda rhs, rtol: restarted(rhs, rtol=rtol)[0]),
            _one_by_one(lambda rhs, rtol: lsqr(system, rhs, atol=0, btol=rtol, conlim=0, iter_lim=most)[0]),
        ]
        if cycle is not None:
            iteration = iterations.conjugate_gradients if cycle.hermitian or operator.symmetric else iterations.bicgstab
            return [partial(iterations.solve, iteration, cycle), *robust]
        if operator.hermitian and not z.imag:  # with no preconditioner, CG takes as few steps as MINRES if indefinite
            return [_one_by_one(lambda rhs, rtol: cg(system, rhs, rtol=rtol, maxiter=most)[0]), *robust]
        return robust

    def solve(self, rows: np.ndarray, allowed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return solutions whose residuals are at most `allowed`, or at rounding, and the norms of those."""
        operator, sizes, methods = self.operator, _norms(rows), self.methods
        solutions, residuals, left = np.zeros_like(rows), rows.copy(), sizes.copy()
        rounding, passes = operator.precision * sizes, 0
        while (live := np.flatnonzero(left > np.maximum(allowed, ROUNDINGS * rounding))).size and passes < MAX_PASSES:
            with np.errstate(all="ignore"):
                reductions = np.maximum(PASS_REDUCTION, np.maximum(0.9 * allowed, rounding) / left)[live]
                trials = methods[0](residuals[live] / left[live, None], reductions)
                trials *= left[live, None]
                if passes:
                    trials += solutions[live]
                remainders = operator.residual(self.z, rows[live].T, trials.T, self.transpose).T
            gains, slow = _norms(remainders) / left[live], False
            for row, gain, trial, remainder in zip(live, gains, trials, remainders, strict=True):
                if gain < 0.5 or gain * left[row] <= allowed[row]:
                    solutions[row], residuals[row], left[row] = trial, remainder, gain * left[row]
                    rounding[row] = operator.precision * (operator.shifted_norm(self.z) * norm(trial) + sizes[row])
                slow |= not gain < SLOW_REDUCTION and left[row] > max(allowed[row], STALLED_ROUNDINGS * rounding[row])
            passes += bool((gains < 0.5).any())
            if slow and len(methods) > 1:
                self.methods = methods = methods[1:]
            elif not (gains < 0.5).any():
                break
        if (failed := ~(left <= np.maximum(allowed, STALLED_ROUNDINGS * rounding))).any():
            error = operator.precision * (left[failed] / rounding[failed]).max()
            raise SolverError(f"the iterative solve at z = {self.z:.6g} did not converge (backward error {error:.1e})")
        return solutions, left

    def check(self) -> None:
        """A small residual means nothing if the resolvent is huge."""
        probe = generator().standard_normal((1, self.operator.n)).astype(self.dtype)
        growth = self.operator.shifted_norm(self.z) * norm(self.solve(probe, np.zeros(1))[0]) / norm(probe)
        if growth * self.operator.precision > MAX_FORWARD_ERROR:
            raise SolverError(f"the resolvent at z = {self.z:.6g} is too large for an iterative solve to be verified")


def analyze(operator: Operator) -> Backend:
    """A LinearOperator has no entries to coarsen, and goes without a preconditioner."""
    hierarchy, lock = cache(partial(Hierarchy, operator)), new_lock()
    threaded = operator.has_entries and len(spans(operator.n)) > 1

    def cycle(z: complex, transpose: bool) -> Cycle | None:
        if not operator.has_entries:
            return None
        with lock:
            levels = hierarchy(1.0 if z.real >= operator.diagonal.real.mean() else -1.0)
        return Cycle(levels, z, transpose)

    def factor(z: complex) -> Factorization:
        systems = {False: _System(operator, z, False, cycle(z, False))}
        if not operator.hermitian:
            systems[False].check()

        def solve_inexactly(block: np.ndarray, transpose: bool, allowed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            if (transpose := transpose and not operator.symmetric) not in systems:
                systems[transpose] = _System(operator, z, transpose, cycle(z, transpose))
            solutions, residuals = systems[transpose].solve(np.ascontiguousarray(block.T), allowed)
            return solutions.T, residuals

        def solve(block: np.ndarray, transpose: bool) -> np.ndarray:
            return solve_inexactly(block, transpose, np.zeros(block.shape[1]))[0]

        @cache
        def definite() -> bool:
            probe, own = generator(5).standard_normal(operator.n).astype(systems[False].dtype), systems[False].cycle
            with np.errstate(all="ignore"):
                if own is None or not iterations.is_definite(own, probe, RISK):
                    raise SolverError(f"iterations cannot show that zI - A is definite at z = {z:.6g}")
            return True

        nbytes = BYTES_PER_ROW * operator.n
        return Factorization(solve, nbytes, definite, solve_inexactly=solve_inexactly, threaded=threaded)

    return Backend(factor, releases_gil=operator.has_entries and not threaded)
