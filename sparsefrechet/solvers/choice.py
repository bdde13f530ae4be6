"""The choice among the solvers."""

from collections.abc import Callable, Collection
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ..errors import InputError
from ..operators.enclosure import Enclosure
from ..operators.operator import Operator
from ..support import rates
from ..support.memory import fits
from ..support.protocols import Solver
from . import arnoldi, costs, factors, fill
from .chebyshev import Chebyshev
from .contract import Multishift, Request
from .per_node import PerNode
from .poles import is_definite_at, pole_sets
from .two_pass import TwoPass

BACKENDS = ("banded", "superlu", "cholmod", "rslab", "multifrontal", "amg", "dense")
NAMES = ("auto", *BACKENDS, "krylov")

# Up to here factorisations are quick whatever the pattern, and keep the relative accuracy of tiny entries.
SMALL = 400
# What Chebyshev's recurrence in one pass holds for each right-hand side, in vectors, with its part of the result.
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
    # The threads that the method keeps busy, and what builds the solver from the steps of iterative refinement.
    workers: int
    multishift: Callable[[int], Multishift] = NotImplemented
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
    """Prices the solvers for `rhs_count` right-hand sides at each node; `states` of them make one vector of X."""

    operator: Operator
    enclosure: Enclosure
    request: Request
    rhs_count: int
    workers: int
    states: int = 1
    # Given where the caller can work with stand-ins for the solutions.
    two_pass: TwoPass | None = None
    # Whether a named back end must factorise at each node.
    literal: bool = False
    # The bytes that factorisations at the nodes may take, if they are kept.
    budget: float = 0.0

    def _directs(self, shifts: np.ndarray, solves: float, inexact: bool = False) -> list[costs.BackendCost]:
        definite = is_definite_at(self.operator, self.enclosure, shifts)
        iterative = costs.iterative(self.operator, self.enclosure, self.request)
        return [*costs.directs(self.operator, shifts, definite, solves, inexact), iterative]

    def _itemsize(self, shifts: np.ndarray) -> int:
        return 8 if self.operator.real and not shifts.imag.any() else 16

    def _per_node(self, backend: Solver, reason: str, seconds: float) -> Choice:
        operator, itemsize = self.operator, self._itemsize(self.request.nodes)
        workers = self.workers if seconds * rates.THREADS > rates.SET_UP * len(self.request.nodes) else 1

        def multishift(refinements: int) -> Multishift:
            threads = workers if factors.releases_gil(operator, backend) else 1
            while threads > 1 and not factors.can_hold(operator, backend, itemsize, threads):
                threads //= 2
            factorize = partial(factors.factorize, operator, backend, budget=self.budget)
            return PerNode(operator, factorize, threads, refinements)

        name = backend if isinstance(backend, str) else str(getattr(backend, "name", type(backend).__name__))
        holds = partial(factors.can_hold, operator, backend, itemsize)
        return Choice(name, "per node", reason, seconds, workers, multishift, backend, holds, name)

    def per_node(self) -> list[Choice]:
        seconds = partial(costs.per_node_seconds, self.operator, self.request.nodes, self.rhs_count)
        ready = [each for each in self._directs(self.request.nodes, self.rhs_count) if not each.on_trial]
        return [self._per_node(each.name, f"{each.name} at each node: {each.reason}", seconds(each)) for each in ready]

    def _krylov(self, method: str, reason: str, seconds: float, solver: Multishift, fits: Callable[[], bool]) -> Choice:
        return Choice("krylov", method, reason, seconds, self.workers, lambda refinements: solver, fits=fits)

    def _arnoldi_seconds(self, steps: float, product: float) -> float:
        # The probes of the resolvent have a coarse tolerance, so they take half the steps.
        count = self.rhs_count + (self.states * arnoldi.PROBES / 2 if self.enclosure.gain == np.inf else 0)
        return costs.arnoldi_seconds(self.operator, steps, count, len(self.request.nodes), product, self.states)

    def _basis_fits(self, steps: float) -> bool:
        return steps <= arnoldi.MAX_STEPS and fits(16.0 * steps * self.rhs_count * self.operator.n)

    def polynomial(self) -> Choice:
        operator = self.operator
        seconds = costs.chebyshev_seconds(operator, self.enclosure, self.request, self.rhs_count)
        if seconds < np.inf and self.states == 1:
            reason = "Hermitian A: one Chebyshev recurrence for all nodes"
            holds = partial(fits, CHEBYSHEV_VECTORS * self._itemsize(np.zeros(1)) * self.rhs_count * operator.n)
            return self._krylov("chebyshev", reason, seconds, Chebyshev(operator, self.enclosure, self.workers), holds)
        steps = min(costs.polynomial_steps(self.enclosure, self.request), operator.n)
        seconds = self._arnoldi_seconds(steps, rates.SPARSE * operator.nnz)
        multishift = arnoldi.Arnoldi(operator, self.enclosure, self.workers)
        reason = "one polynomial Arnoldi basis for all nodes"
        return self._krylov("arnoldi", reason, seconds, multishift, partial(self._basis_fits, steps))

    def in_two_passes(self) -> list[Choice]:
        if self.two_pass is None or (seconds := self.two_pass.seconds()) == np.inf:
            return []
        reason = "Hermitian A: one Chebyshev recurrence for all nodes, and a second for the vectors of the result"
        return [self._krylov("chebyshev in two passes", reason, seconds, self.two_pass, lambda: True)]

    def _rational(self, steps: float, poles: np.ndarray, direct: costs.BackendCost) -> Choice:
        operator, name, finite = self.operator, direct.name, poles[np.isfinite(poles)]
        new = sum((name, pole) not in operator.factors for pole in finite)

        def suits() -> bool:
            hardest = finite[np.argmin(self.enclosure.distance(finite))]
            holds = self._basis_fits(steps) and factors.can_hold(operator, name, self._itemsize(poles), len(finite))
            return holds and (not direct.on_trial or factors.converges(operator, name, hardest))

        factorize = partial(factors.factorize, operator, name, budget=factors.WHOLE_CALL)
        solving = self._arnoldi_seconds(steps, direct.solve * len(finite) / len(poles))
        seconds = direct.set_up + new * direct.factor + solving
        reason = f"rational Krylov on {len(finite)} pole(s), solved by {name}: {direct.reason}"
        solver = arnoldi.Arnoldi(operator, self.enclosure, self.workers, poles, factorize)
        return replace(self._krylov("rational", reason, seconds, solver, suits), relies_on=name)

    def rational(self) -> list[Choice]:
        if not self.operator.system.has_entries:
            return []
        choices, single = [], self.states == 1
        for steps, poles in pole_sets(self.operator, self.enclosure, self.request):
            directs = self._directs(poles, steps * self.rhs_count / len(poles), inexact=single)
            choices += [self._rational(steps if single else steps * COUPLED_STEPS, poles, each) for each in directs]
        return choices

    def _named(self, solver: Solver, failed: Collection[str], shared: bool) -> Choice | None:
        """A named back end does every solve: at each node, or, with fewer factorisations, at the poles of a basis."""
        factors.backend(self.operator, solver)  # refuses now what does not suit A
        known = [choice.seconds for choice in self.per_node() if choice.name == solver]
        choices = [self._per_node(solver, "named by the caller", known[0] if known else rates.UNKNOWN_SOLVER)]
        # Far from normal, a basis loses accuracy that a factorisation keeps, and that is often why one was named.
        safe = self.enclosure.gain < np.inf
        if known and shared and safe and not self.literal and self.operator.n > SMALL:
            rational = (each for each in self.rational() if each.relies_on == solver)
            choices += [replace(c, name=c.relies_on, reason=f"named by the caller; {c.reason}") for c in rational]
        # Iterations at each node would each start from nothing, so there they are the last resort.
        left = (each for each in choices if each.method not in failed)
        ranked = sorted(left, key=lambda choice: (choice.backend == "amg", choice.seconds))
        return next((choice for choice in ranked if choice.backend is not None or choice.fits()), None)

    def _cheapest_factorization(self) -> float:
        """A floor under the seconds of any method that factorises, known without ordering A."""
        return 10 * rates.PASSES * (self.operator.system.nnz + 2 * self.rhs_count * self.operator.n)

    def choose(self, solver: Solver, failed: Collection[str] = (), shared: bool = True) -> Choice | None:
        """Return the quickest method that `solver` allows, but for `failed` methods and back ends; or None.

        Without `shared`, the caller needs a factorisation at each node.
        """
        operator = self.operator
        if solver not in ("auto", "krylov"):
            return self._named(solver, failed, shared)
        if "chebyshev" in failed:  # it fails by rounding, and other iterations round no better
            failed = {*failed, "chebyshev in two passes", "rational", "amg"}
        wants_shared = shared and (solver == "krylov" or operator.n > SMALL or not operator.system.has_entries)
        choices = [self.polynomial(), *self.in_two_passes()] if wants_shared else []
        choices = [choice for choice in choices if choice.method not in failed]
        last_resort = choices[0] if choices and set(failed) <= {"chebyshev in two passes"} else None
        if not any(choice.seconds < self._cheapest_factorization() and choice.fits() for choice in choices):
            choices += self.rational() if wants_shared else []
            choices += (
                self.per_node() if solver == "auto" and (operator.system.has_entries or not shared or failed) else []
            )
            choices += self.per_node()[-1:] if solver == "krylov" and not shared else []
        left = (each for each in choices if not {each.method, each.relies_on} & set(failed))
        ranked, counting = sorted(left, key=lambda each: each.seconds), fill.counting_seconds(operator)
        if ranked and ranked[0].relies_on == "amg" and counting and fill.WORTHWHILE * counting < ranked[0].seconds:
            fill.count(operator)  # multigrid takes longer to try
            if operator.system.fill:
                return self.choose(solver, failed, shared)
        return next((choice for choice in ranked if choice.fits()), last_resort)
