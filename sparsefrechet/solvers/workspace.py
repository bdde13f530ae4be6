"""What is known of one matrix and kept between calls: analyses, factorisations, enclosures."""

from collections.abc import Hashable, Iterator
from contextlib import contextmanager
from functools import cached_property
from importlib import import_module

import numpy as np

from ..errors import SolverError, TooLargeError
from ..problem.enclosure import Box, Enclosure
from ..problem.matrix import Matrix, Operator
from ..problem.options import Solver, UsersSolver
from ..support.arrays import as_double, row_norms
from ..support.memory import available_bytes, fits, format_bytes
from ..support.progress import Work
from ..support.rounding import Noise, measured
from ..support.threads import new_lock
from . import banded, structure, superlu
from .contract import Backend, Factor

# Bytes for each entry of a Cholesky factor: SuperLU holds L and U, with indices and room to grow.
_BYTES_PER_ENTRY = {"cholmod": 1.5, "superlu": 4.0, "rslab": 3.0}
# SuperLU and CHOLMOD's default interface count entries in 32 bits.
MAX_FACTOR_ENTRIES = 2.0**30
# Each kept factorisation has overhead beyond its bytes.
MAX_KEPT = 500
# The share of the free memory that kept factorisations may fill, unless the user says otherwise.
DEFAULT_MEMORY_SHARE = 0.25


def _users_backend(solver: UsersSolver, matrix: Matrix) -> Backend:
    factorize = solver.analyze(matrix.csr.copy())

    def factor(z: complex) -> Factor:
        made = factorize(z)

        def solve(block: np.ndarray, transpose: bool) -> np.ndarray:
            solution = as_double(made.solve(block.copy(), transpose), "the solver's solution")
            if solution.shape != block.shape:
                raise SolverError(f"the solver gave shape {solution.shape} for a block of shape {block.shape}")
            return solution.astype(complex) if block.dtype.kind == "c" else solution.real

        return Factor(solve, getattr(made, "nbytes", 100.0 * matrix.nnz))

    return Backend(factor, releases_gil=bool(getattr(solver, "releases_gil", False)))


class Workspace:
    """`budget` is the memory that kept factorisations may take."""

    def __init__(self, matrix: Matrix, budget: float = 0.0) -> None:
        self.matrix = matrix
        self.budget = budget
        self.enclosures: dict[Hashable, Enclosure] = {}
        # The tightest box round the numerical range so far.
        self.box: Box | None = None
        self._multiples: dict[Matrix, Workspace] = {}
        self._backends: dict[Hashable, tuple[Solver, Backend]] = {}
        self._factors: dict[tuple[int, complex], tuple[Factor, int]] = {}
        self._call = 0
        self._lock = new_lock()
        self._counted_fill: float | None = None

    def restricted(self, rows: np.ndarray) -> "Workspace":
        return self.related(self.matrix.restricted(rows))

    def related(self, matrix: Matrix) -> "Workspace":
        """Return a workspace for another matrix whose work counts as this one's."""
        matrix.work = self.matrix.work
        return Workspace(matrix)

    def of_multiple(self, matrix: Matrix) -> "Workspace":
        """The same for one of the multiples that A keeps of itself, so that it lasts from call to call."""
        return self._multiples.setdefault(matrix, self.related(matrix))

    @cached_property
    def with_entries(self) -> "Workspace":
        """The workspace of an operator's entries, where they can be read; otherwise this one."""
        matrix = self.matrix.read() if isinstance(self.matrix, Operator) else None
        return self.related(matrix) if matrix else self

    @contextmanager
    def call(self) -> Iterator[Work]:
        """Yield the count of one call's work. Factorisations beyond the budget last only as long as the call."""
        work, self._call = self.matrix.work, self._call + 1
        work.factorizations, work.products, work.spectrum_seconds = 0, 0, 0.0
        try:
            yield work
        finally:
            self._make_room(0.0, spare_current=False)

    @cached_property
    def band(self) -> structure.Band:
        return structure.narrowest_band(self.matrix)

    @cached_property
    def fill(self) -> tuple[float, float]:
        return structure.predicted_fill(self.matrix, self.band)

    @cached_property
    def elliptic_side(self) -> int:
        return structure.elliptic_side(self.matrix)

    def factor_bytes(self, solver: Solver, itemsize: int) -> float:
        """Return the predicted size of one factorisation."""
        solver = solver if isinstance(solver, str) else ""
        if solver == "banded":
            return banded.factor_bytes(self.matrix.n, self.band)
        if solver in _BYTES_PER_ENTRY:
            reserved = superlu.reserved_bytes(self.matrix.nnz + self.matrix.n, itemsize) if solver == "superlu" else 0
            return max(_BYTES_PER_ENTRY[solver] * itemsize * (self._counted_fill or self.fill[0]), reserved)
        return 48.0 * self.matrix.n**2 if solver == "dense" else 150.0 * self.matrix.nnz

    def can_hold(self, solver: Solver, itemsize: int, copies: int = 1) -> bool:
        """Say whether that many factorisations surely fit; where the band leaves doubt, count the fill."""
        solver = solver if isinstance(solver, str) else ""
        if solver == "superlu":
            reserved = superlu.reserved_bytes(self.matrix.nnz + self.matrix.n, itemsize)
            if not (superlu.can_index(self.matrix) and fits(copies * reserved)):
                return False
        if solver in _BYTES_PER_ENTRY:
            per_entry = _BYTES_PER_ENTRY[solver] * itemsize * copies
            if self.band.envelope < MAX_FACTOR_ENTRIES and fits(per_entry * self.band.envelope):
                return True
            if self._counted_fill is None:
                self._counted_fill = structure.counted_fill(self.matrix, MAX_FACTOR_ENTRIES)
            if self._counted_fill > MAX_FACTOR_ENTRIES:
                return False
        return fits((1 if solver == "amg" else copies) * self.factor_bytes(solver, itemsize))

    def _analyze(self, solver: Solver) -> Backend:
        if not isinstance(solver, str):
            return _users_backend(solver, self.matrix)
        if solver == "banded":
            return banded.analyze(self.matrix, self.band)
        module = import_module(f".{solver}", __package__)
        if solver in _BYTES_PER_ENTRY and not self.can_hold(solver, 16 if solver == "superlu" else 8):
            raise TooLargeError(
                f"solver {solver!r} would need {format_bytes(self.factor_bytes(solver, 16))} or more for one "
                f"factorisation, beyond its indices or the {format_bytes(available_bytes())} available"
            )
        return module.analyze(self.matrix, self.fill[0]) if solver == "cholmod" else module.analyze(self.matrix)

    def backend(self, solver: Solver) -> Backend:
        key = solver if isinstance(solver, str) else id(solver)
        with self._lock:
            if key not in self._backends:
                self._backends[key] = solver, self._analyze(solver)  # holding the object keeps its id unique
            return self._backends[key][1]

    def releases_gil(self, solver: Solver) -> bool:
        """A back end that cannot be set up says so when it is asked to factorise."""
        try:
            return self.backend(solver).releases_gil
        except (SolverError, TooLargeError, MemoryError):
            return False

    def has_analysed(self, solver: str) -> bool:
        return solver in self._backends

    def converges(self, solver: str, z: complex) -> bool:
        """Try an iterative back end on a random vector, at a shift that should leave zI - A definite."""
        try:
            return self.factor(solver, z, keep=True).factor.definite()
        except (SolverError, MemoryError):
            return False

    def holds(self, solver: str, z: complex) -> bool:
        return (id(self._backends.get(solver, (None, None))[1]), complex(z)) in self._factors

    def held_shifts(self) -> list[complex]:
        return [z for _, z in self._factors]

    def factor(self, solver: Solver, z: complex, keep: bool = False) -> "Shifted":
        """With `keep`, the factorisation lasts to the end of the call, whatever the budget."""
        z = complex(z) if z.imag else float(z.real)
        backend = self.backend(solver)
        key = (id(backend), z)
        kept = self._factors.get(key)
        factor = kept[0] if kept else backend.factor(z)
        if kept:
            self._factors[key] = factor, self._call
        else:
            self.matrix.work.count(factorizations=1)
            if keep or (self.budget and self._make_room(factor.nbytes, spare_current=True)):
                self._factors[key] = factor, self._call
        return Shifted(self.matrix, z, factor, solver)

    def _make_room(self, nbytes: float, spare_current: bool) -> bool:
        """Drop the oldest factors; a cycle of nodes that dropped those of its own call would never find one."""
        with self._lock:
            kept = list(self._factors.items())
            excess = nbytes + sum(factor.nbytes for _, (factor, _) in kept) - self.budget
            for key, (factor, call) in sorted(kept, key=lambda item: item[1][1]):
                if (excess <= 0 and len(self._factors) < MAX_KEPT) or (spare_current and call == self._call):
                    break
                del self._factors[key]
                excess -= factor.nbytes
            return excess <= 0 and len(self._factors) < MAX_KEPT


class Shifted:
    """A factorisation of zI - A that takes any right-hand side, and can refine its answer."""

    def __init__(self, matrix: Matrix, z: complex, factor: Factor, solver: Solver, noise: Noise | None = None) -> None:
        self.matrix, self.z, self.factor, self.solver, self.noise = matrix, z, factor, solver, noise
        self.real = matrix.real and not z.imag

    def with_noise(self, noise: Noise) -> "Shifted":
        """Return the factorisation whose refinement leads to the solution for perturbed entries."""
        return Shifted(self.matrix, self.z, self.factor, self.solver, noise)

    def for_many_solves(self) -> "Shifted":
        self.factor.settle()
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

    def loosely(self, block: np.ndarray, transpose: bool, allowed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Solve only to these residuals where that saves work; return what they are beyond rounding."""
        if self.factor.loosely is None:
            return self.solve(block, transpose), np.zeros(len(allowed))
        if not (self.real and block.dtype.kind == "c"):
            return self.factor.loosely(block if self.real else block.astype(complex, copy=False), transpose, allowed)
        parts, left = self.factor.loosely(np.ascontiguousarray(block).view(float), transpose, allowed.repeat(2) / 2)
        return np.ascontiguousarray(parts).view(complex), np.hypot(left[::2], left[1::2])

    def refined(self, block: np.ndarray, solution: np.ndarray, transpose: bool) -> np.ndarray:
        if self.noise:  # a change of the entries acts on the residual as this does (Oettli and Prager)
            solution, sizes = self.noise.on(solution), np.abs(solution)
            block = block + self.noise.of(abs(self.z) * sizes + self.matrix.apply_magnitudes(sizes, transpose))
        return solution + self.solve(block - self.z * solution + self.matrix.apply(solution, transpose), transpose)

    def rounding(self, block: np.ndarray, transpose: bool = False) -> float:
        """Return the relative rounding error of a solve, as a mean over the columns."""
        solved = self.solve(block, transpose)
        sizes = row_norms(solved.T) * block.shape[1] ** 0.5
        return measured(
            lambda noise: (self.with_noise(noise).refined(block, solved, transpose) - solved) / sizes,
            precision=self.matrix.precision,
        )
