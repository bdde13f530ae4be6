"""The choice among the solvers."""

from collections.abc import Callable, Collection
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ..errors import InputError
from ..problem.enclosure import Enclosure
from ..problem.options import Solver
from ..support.memory import fits
from . import arnoldi, costs
from .chebyshev import Chebyshev
from .contract import Multishift, Request
from .per_node import PerNode
from .poles import pole_sets
from .two_pass import TwoPass
from .workspace import Workspace

BACKENDS = ("banded", "superlu", "cholmod", "rslab", "amg", "dense")
NAMES = ("auto", *BACKENDS, "krylov")

# Up to here factorisations are quick whatever the pattern, and keep the digits of tiny entries.
SMALL = 400
# A node that takes less than this does not repay a thread.
THREADED_SECONDS = 1e-3
# What Chebyshev's recurrence in one pass holds for each source, with its part of the result.
CHEBYSHEV_VECTORS = 60.0
# The block operator takes this many times the steps of A: it has Jordan blocks, and its bounds are cautious.
COUPLED_STEPS = 1.4


@dataclass(frozen=True)
class Choice:
    # The solver's public name, the method behind it, and why it was taken.
    name: str
    method: str
    reason: str
    seconds: float
    # Threads that the method keeps busy; the solver, given the steps of refinement.
    workers: int
    multishift: Callable[[int], Multishift]
    # The back end, where there is one factorisation for each node.
    backend: Solver | None = None
    fits: Callable[[], bool] = lambda: True
    # The back end that the method relies on, at the nodes or at the poles.
    relies_on: str = ""


def check(solver: object) -> None:
    if not (solver in NAMES if isinstance(solver, str) else callable(getattr(solver, "analyze", None))):
        raise InputError(f"solver is {solver!r:.60}; use one of {', '.join(NAMES)}, or an object with `analyze`")


@dataclass(frozen=True)
class Chooser:
    """`sources` is the number of right-hand sides at each node; `states` of them make one vector of X."""

    workspace: Workspace
    enclosure: Enclosure
    request: Request
    sources: int
    workers: int
    states: int = 1
    # Given where the caller can work with stand-ins for the solutions.
    two_pass: TwoPass | None = None
    # Whether a named back end must factorise at each node.
    literal: bool = False

    def _directs(self, shifts: np.ndarray, solves: float, loose: bool = False) -> list[costs.Direct]:
        lo, hi = self.enclosure.real_range
        definite = self.workspace.matrix.hermitian and bool(((shifts.real < lo) | (shifts.real > hi)).all())
        return [
            *costs.directs(self.workspace, shifts, definite, solves, loose),
            costs.iterative(self.workspace, self.enclosure, self.request),
        ]

    def _itemsize(self, shifts: np.ndarray) -> int:
        return 8 if self.workspace.matrix.real and not shifts.imag.any() else 16

    def _per_node(self, backend: Solver, reason: str, seconds: float) -> Choice:
        workspace, itemsize = self.workspace, self._itemsize(self.request.nodes)
        workers = self.workers if seconds * costs.THREADS > THREADED_SECONDS * len(self.request.nodes) else 1

        def multishift(refinements: int) -> Multishift:
            threads = workers if workspace.releases_gil(backend) else 1
            while threads > 1 and not workspace.can_hold(backend, itemsize, threads):
                threads //= 2
            return PerNode(workspace, backend, threads, refinements)

        name = backend if isinstance(backend, str) else str(getattr(backend, "name", type(backend).__name__))
        holds = partial(workspace.can_hold, backend, itemsize)
        return Choice(name, "per node", reason, seconds, workers, multishift, backend, holds, name)

    def per_node(self) -> list[Choice]:
        nodes = self.request.nodes
        return [
            self._per_node(
                direct.name,
                f"{direct.name} at each node: {direct.reason}",
                costs.per_node_seconds(self.workspace, direct, nodes, self.sources),
            )
            for direct in self._directs(nodes, self.sources)
            if not direct.on_trial
        ]

    def _krylov(
        self, method: str, reason: str, seconds: float, multishift: Multishift, fits: Callable[[], bool]
    ) -> Choice:
        return Choice("krylov", method, reason, seconds, self.workers, lambda refinements: multishift, fits=fits)

    def _arnoldi_seconds(self, steps: float, product: float) -> float:
        probed = self.enclosure.gain == np.inf
        probes = probed * self.states * arnoldi.PROBES / 2  # they need half the digits
        return costs.arnoldi_seconds(
            self.workspace, steps, self.sources + probes, len(self.request.nodes), product, self.states
        )

    def _basis_fits(self, steps: float) -> bool:
        return steps <= arnoldi.MAX_STEPS and fits(16.0 * steps * self.sources * self.workspace.matrix.n)

    def polynomial(self) -> Choice:
        workspace, matrix = self.workspace, self.workspace.matrix
        seconds = costs.chebyshev_seconds(workspace, self.enclosure, self.request, self.sources)
        if seconds < np.inf and self.states == 1:
            reason = "Hermitian A: one Chebyshev recurrence for all nodes"
            holds = partial(fits, CHEBYSHEV_VECTORS * self._itemsize(np.zeros(1)) * self.sources * matrix.n)
            return self._krylov("chebyshev", reason, seconds, Chebyshev(matrix, self.enclosure, self.workers), holds)
        steps = min(costs.polynomial_steps(self.enclosure, self.request), matrix.n)
        seconds = self._arnoldi_seconds(steps, costs.SPARSE * matrix.nnz)
        multishift = arnoldi.Arnoldi(workspace, self.enclosure, self.workers)
        reason = "one polynomial Arnoldi basis for all nodes"
        return self._krylov("arnoldi", reason, seconds, multishift, partial(self._basis_fits, steps))

    def in_two_passes(self) -> list[Choice]:
        if self.two_pass is None or (seconds := self.two_pass.seconds()) == np.inf:
            return []
        reason = "Hermitian A: one Chebyshev recurrence for all nodes, and a second for the vectors of the result"
        return [self._krylov("chebyshev in two passes", reason, seconds, self.two_pass, lambda: True)]

    def _rational(self, steps: float, poles: np.ndarray, direct: costs.Direct) -> Choice:
        workspace, finite = self.workspace, poles[np.isfinite(poles)]
        new = sum(not workspace.holds(direct.name, pole) for pole in finite)
        hardest = finite[np.argmin(self.enclosure.distance(finite))]

        def suits() -> bool:
            holds = self._basis_fits(steps) and workspace.can_hold(direct.name, self._itemsize(poles), len(finite))
            return holds and (not direct.on_trial or workspace.converges(direct.name, hardest))

        solving = self._arnoldi_seconds(steps, direct.solve * len(finite) / len(poles))
        choice = self._krylov(
            "rational",
            f"rational Krylov on {len(finite)} pole(s), solved by {direct.name}: {direct.reason}",
            direct.set_up + new * direct.factor + solving,
            arnoldi.Arnoldi(workspace, self.enclosure, self.workers, poles, direct.name),
            suits,
        )
        return replace(choice, relies_on=direct.name)

    def rational(self) -> list[Choice]:
        if not self.workspace.matrix.has_entries:
            return []
        return [
            self._rational(steps * (COUPLED_STEPS if self.states > 1 else 1), poles, direct)
            for steps, poles in pole_sets(self.enclosure, self.request, self.workspace.held_shifts())
            for direct in self._directs(poles, steps * self.sources / len(poles), loose=self.states == 1)
        ]

    def _named(self, solver: Solver, failed: Collection[str], shared: bool) -> Choice | None:
        """A named back end does every solve: at each node, or at the poles of a basis that all nodes share."""
        self.workspace.backend(solver)  # refuses now what does not suit A
        known = [choice.seconds for choice in self.per_node() if choice.name == solver]
        choices = [self._per_node(solver, "named by the caller", known[0] if known else 1.0)]
        # Far from normal, a basis loses digits that a factorisation keeps, and that is often why one was named.
        safe = self.enclosure.gain < np.inf
        if known and shared and safe and not self.literal and self.workspace.matrix.n > SMALL:
            choices += [
                replace(choice, name=choice.relies_on, reason=f"named by the caller; {choice.reason}")
                for choice in self.rational()
                if choice.relies_on == solver
            ]
        # Iterations at each node would each start from nothing, so there they are the last resort.
        left = (each for each in choices if each.method not in failed)
        ranked = sorted(left, key=lambda choice: (choice.backend == "amg", choice.seconds))
        return next((choice for choice in ranked if choice.backend is not None or choice.fits()), None)

    def _cheapest_factorization(self) -> float:
        """A floor under the seconds of any method that factorises, known without ordering A."""
        return (1e-7 * self.workspace.matrix.nnz + 2e-7 * self.sources * self.workspace.matrix.n) * 2

    def choose(self, solver: Solver, failed: Collection[str] = (), shared: bool = True) -> Choice | None:
        """Return the quickest way that `solver` allows, but for `failed` methods and back ends; None if none is left.

        Without `shared`, the caller needs a factorisation at each node.
        """
        matrix = self.workspace.matrix
        if solver not in ("auto", "krylov"):
            return self._named(solver, failed, shared)
        if "chebyshev" in failed:  # it fails by rounding, and other iterations round no better
            failed = {*failed, "chebyshev in two passes", "rational", "amg"}
        wants_shared = shared and (solver == "krylov" or matrix.n > SMALL or not matrix.has_entries)
        choices = [self.polynomial(), *self.in_two_passes()] if wants_shared else []
        choices = [choice for choice in choices if choice.method not in failed]
        last_resort = choices[0] if choices and set(failed) <= {"chebyshev in two passes"} else None
        if not any(choice.seconds < self._cheapest_factorization() and choice.fits() for choice in choices):
            choices += self.rational() if wants_shared else []
            choices += self.per_node() if solver == "auto" and (matrix.has_entries or not shared or failed) else []
            choices += self.per_node()[-1:] if solver == "krylov" and not shared else []
        ranked = sorted(
            (each for each in choices if not {each.method, each.relies_on} & set(failed)),
            key=lambda choice: choice.seconds,
        )
        return next((choice for choice in ranked if choice.fits()), last_resort)
