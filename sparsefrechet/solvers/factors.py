"""The factorisations of zM - A that an operator keeps, and whether a new one will fit."""

import weakref
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from importlib import import_module

import numpy as np

from ..errors import SolverError, SpectrumError, TooLargeError
from ..operators.generalized import Generalized
from ..operators.operator import Operator
from ..operators.orderings import narrowest_band
from ..operators.pencil import Pencil
from ..support.arrays import EPS, as_double, norm, row_norms
from ..support.memory import available_bytes, fits, format_bytes
from ..support.protocols import Solver, UsersSolver
from ..support.rounding import Noise, measured
from . import banded, fill, generalized, superlu
from .contract import Backend, Factorization

# Bytes for each entry of a Cholesky factor: SuperLU holds L and U, with indices and room to grow.
_BYTES_PER_ENTRY = {"cholmod": 1.5, "superlu": 4.0, "rslab": 3.0, "multifrontal": 2.0}
# Each kept factorisation has overhead beyond its bytes.
MAX_KEPT = 500
# The budget of a factorisation that must last to the end of the call.
WHOLE_CALL = np.inf
# A zero pivot says nothing of the spectrum if the shift is below this share of the norm of A.
LOST_SHIFT = 4 * EPS


def _users_backend(solver: UsersSolver, operator: Operator) -> Backend:
    factorize = solver.analyze(operator.csr.copy())

    def factor(z: complex) -> Factorization:
        made = factorize(z)

        def solve(block: np.ndarray, transpose: bool) -> np.ndarray:
            solution = as_double(made.solve(block.copy(), transpose), "the solver's solution")
            if solution.shape != block.shape:
                raise SolverError(f"the solver gave shape {solution.shape} for a block of shape {block.shape}")
            return solution.astype(complex) if block.dtype.kind == "c" else solution.real

        return Factorization(solve, getattr(made, "nbytes", 100.0 * operator.nnz))

    return Backend(factor, releases_gil=bool(getattr(solver, "releases_gil", False)))


def _key(solver: Solver) -> Hashable:
    return solver if isinstance(solver, str) else id(solver)


def _needed_bytes(operator: Operator, name: Hashable, itemsize: int, copies: int = 1) -> float:
    """Return the size of that many factorisations; where the band leaves doubt that they fit, the fill is counted."""
    if name == "banded":
        return copies * banded.factor_bytes(operator.n, narrowest_band(operator.pattern))
    if name == "dense":
        return copies * 48.0 * operator.n**2
    if name not in _BYTES_PER_ENTRY:  # all shifts share one multigrid hierarchy
        return (1 if name == "amg" else copies) * 150.0 * operator.nnz
    per_entry, entries = _BYTES_PER_ENTRY[str(name)] * itemsize * copies, narrowest_band(operator.pattern).envelope
    if not (entries < fill.MAX_ENTRIES and fits(per_entry * entries)):
        entries = fill.counted(operator.pattern).entries
    reserved = copies * superlu.reserved_bytes(operator.nnz + operator.n, itemsize) * (name == "superlu")
    return max(per_entry * entries, reserved) if entries <= fill.MAX_ENTRIES or name == "multifrontal" else np.inf


def can_hold(operator: Operator, solver: Solver, itemsize: int, copies: int = 1) -> bool:
    if solver == "superlu" and not superlu.can_index(operator.system):
        return False
    return fits(_needed_bytes(operator.system, _key(solver), itemsize, copies))


def _shift_by_shift(operator: Operator, solver: Solver) -> Backend:
    """For a back end that knows no mass matrix, each A - zM is a matrix of its own, at the shift zero."""
    pencil = Pencil.of(operator)

    def factor(z: complex) -> Factorization:
        return _analyze(Operator(pencil.csc(-pencil.at(z)), operator.work), solver).factor(0.0)

    return Backend(factor, releases_gil=False)


def _analyze(operator: Operator, solver: Solver) -> Backend:
    if operator.mass is not None and (solver == "amg" or not isinstance(solver, str)):
        return _shift_by_shift(operator, solver)
    if not isinstance(solver, str):
        return _users_backend(solver, operator)
    if (
        solver in _BYTES_PER_ENTRY
        and solver != "multifrontal"
        and not can_hold(operator, solver, 16 if solver == "superlu" else 8)
    ):
        least = min(_needed_bytes(operator, solver, 16), 16 * _BYTES_PER_ENTRY[solver] * fill.MAX_ENTRIES)
        raise TooLargeError(
            f"solver {solver!r} would need {format_bytes(least)} or more for one factorisation, beyond its indices "
            f"or the {format_bytes(available_bytes())} available"
        )
    return import_module(f".{solver}", __package__).analyze(operator)


def backend(operator: Operator, solver: Solver) -> Backend:
    with (operator := operator.system).work.lock:
        if _key(solver) not in operator.backends:
            # The operator holds its back ends, so they must not hold it: a cycle would keep the factors in memory.
            # Holding a user's solver keeps its id unique.
            operator.backends[_key(solver)] = _analyze(weakref.proxy(operator), solver), solver
        return operator.backends[_key(solver)][0]


def releases_gil(operator: Operator, solver: Solver) -> bool:
    """A back end that cannot be set up says so when it is asked to factorise."""
    try:
        return backend(operator, solver).releases_gil
    except (SolverError, TooLargeError, MemoryError):
        return False


def converges(operator: Operator, solver: str, z: complex) -> bool:
    """Try an iterative back end on a random vector, at a shift that should leave zM - A definite."""
    try:
        return factorize(operator, solver, z, WHOLE_CALL).factor.definite()
    except (SolverError, MemoryError):
        return False


def factorize(operator: Operator, solver: Solver, z: complex, budget: float = 0.0) -> "Shifted":
    """The factorisation is kept if all that are kept then fit in `budget` bytes."""
    z = complex(z) if z.imag else float(z.real)
    if isinstance(operator, Generalized) and operator.system is not operator:
        inner = factorize(generalized.system_at(operator, z), solver, z, budget)
        solve = generalized.resolvent(operator, z, inner.solve)
        return Shifted(operator, z, replace(inner.factor, solve=solve, solve_inexactly=None), solver)
    kept = operator.factors.get((_key(solver), z))
    try:
        factor = kept[0] if kept else backend(operator, solver).factor(z)
    except SpectrumError:
        if not 0 < operator.shifted_norm(z) - operator.norm + EPS * abs(z) < LOST_SHIFT * operator.norm:
            raise
        cause = f"the shift z = {z:.6g} is lost in the rounding of entries of A as large as {operator.norm:.1e}"
        raise SolverError(cause) from None
    operator.work.count(factorizations=not kept)
    with operator.work.lock:  # or two threads would both take the last room
        # The nodes recur in cycles, so a call that dropped its own oldest factorisations would never reuse one.
        call = operator.work.calls
        if kept or budget == WHOLE_CALL or (budget and _make_room(operator, budget - factor.nbytes, call)):
            operator.factors[_key(solver), z] = factor, call
    return Shifted(operator, z, factor, solver)


def _make_room(operator: Operator, budget: float, spared_call: int = -1) -> bool:
    """Drop the oldest factorisations, and say whether the rest keep the budget."""
    with operator.work.lock:
        kept = sorted(operator.factors.items(), key=lambda item: item[1][1])
        excess = sum(factor.nbytes for _, (factor, _) in kept) - budget
        for key, (factor, call) in kept:
            if (excess <= 0 and len(operator.factors) < MAX_KEPT) or call == spared_call:
                break
            del operator.factors[key]
            excess -= factor.nbytes
        return excess <= 0 and len(operator.factors) < MAX_KEPT


@contextmanager
def trimmed(operator: Operator, budget: float) -> Iterator[None]:
    """Factorisations beyond the budget last only as long as this block."""
    try:
        yield
    finally:
        _make_room(operator, budget)


@dataclass(frozen=True, eq=False)
class Shifted:
    """A factorisation of zM - A that takes any right-hand side, and can refine its answer."""

    operator: Operator
    z: complex
    factor: Factorization
    solver: Solver
    noise: Noise | None = None

    @property
    def real(self) -> bool:
        return self.operator.real and not self.z.imag

    def with_noise(self, noise: Noise) -> "Shifted":
        """Return the factorisation whose refinement leads to the solution for perturbed entries."""
        return replace(self, noise=noise)

    def for_many_solves(self) -> "Shifted":
        self.factor.optimize()
        return self

    def solve(self, block: np.ndarray, transpose: bool = False, refinements: int = 0) -> np.ndarray:
        if self.real and block.dtype.kind == "c":  # a real factor refuses a complex right-hand side
            parts = self.factor.solve(np.ascontiguousarray(block).view(float), transpose)
            solution = np.ascontiguousarray(parts).view(complex)
        else:
            solution = self.factor.solve(block if self.real else block.astype(complex, copy=False), transpose)
        for _ in range(refinements):
            solution = self.refined(block, solution, transpose)
        return solution

    def solve_inexactly(self, block: np.ndarray, transpose: bool, allowed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Solve only to these residual norms, where that saves work; also return the norms that were left."""
        if (iterate := self.factor.solve_inexactly) is None:
            return self.solve(block, transpose), np.zeros(len(allowed))
        if not (self.real and block.dtype.kind == "c"):
            return iterate(block if self.real else block.astype(complex, copy=False), transpose, allowed)
        parts, left = iterate(np.ascontiguousarray(block).view(float), transpose, allowed.repeat(2) / 2)
        return np.ascontiguousarray(parts).view(complex), np.hypot(left[::2], left[1::2])

    def refined(self, block: np.ndarray, solution: np.ndarray, transpose: bool) -> np.ndarray:
        if self.noise:  # a change of the entries acts on the residual as this does (Oettli and Prager)
            solution, sizes = self.noise.on(solution), np.abs(solution)
            terms = abs(self.z * self.operator.apply_mass(sizes)) + self.operator.apply_magnitudes(sizes, transpose)
            block = block + self.noise.of(terms)
        return solution + self.solve(self.operator.residual(self.z, block, solution, transpose), transpose)

    def rounding(self, block: np.ndarray, transpose: bool = False, together: bool = False) -> float:
        """Return the relative rounding error of a solve: of all columns `together`, or as a mean over them."""
        solved = self.solve(block, transpose)
        sizes = norm(solved) if together else row_norms(solved.T) * block.shape[1] ** 0.5
        return measured(
            lambda noise: (self.with_noise(noise).refined(block, solved, transpose) - solved) / sizes,
            precision=self.operator.precision,
        )


Factorize = Callable[[complex], Shifted]
