"""The choice among the solvers."""

from collections.abc import Callable, Collection
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ..enclosure import Enclosure
from ..errors import InputError
from ..memory import fits
from . import arnoldi, costs
from .chebyshev import Chebyshev
from .contract import Request, Sampler
from .per_node import PerNode
from .workspace import Workspace

BACKENDS = ("banded", "superlu", "cholmod", "amg", "dense")
NAMES = ("auto", *BACKENDS, "krylov")

# Up to here factorisations are quick whatever the pattern, and keep the digits of tiny entries.
SMALL = 400
# A node that takes less than this does not repay a thread.
THREADED_SECONDS = 1e-3
# Seconds of an AMG solve, for each entry of A.
AMG_SECONDS = 1e-6


@dataclass(frozen=True)
class Choice:
    # The solver's public name, the method behind it, and why it was taken.
    name: str
    method: str
    reason: str
    seconds: float
    # Threads that the method keeps busy; the sampler, given the steps of refinement.
    workers: int
    sampler: Callable[[int], Sampler]
    # The back end, where there is one factorisation for each node.
    backend: Any = None
    fits: Callable[[], bool] = lambda: True


def check(solver: Any) -> None:
    if not (solver in NAMES if isinstance(solver, str) else callable(getattr(solver, "analyze", None))):
        raise InputError(f"solver is {solver!r:.60}; use one of {', '.join(NAMES)}, or an object with `analyze`")


@dataclass(frozen=True)
class Chooser:
    """`sources` is the number of right-hand sides at each node."""

    workspace: Workspace
    enclosure: Enclosure
    request: Request
    sources: int
    workers: int

    def _directs(self, shifts: np.ndarray, solves: float) -> list[costs.Direct]:
        lo, hi = self.enclosure.real_range
        definite = self.workspace.matrix.hermitian and bool(((shifts.real < lo) | (shifts.real > hi)).all())
        return costs.directs(self.workspace, shifts, definite, solves)

    def _itemsize(self, shifts: np.ndarray) -> int:
        return 8 if self.workspace.matrix.real and not shifts.imag.any() else 16

    def _per_node(self, backend: Any, reason: str, seconds: float) -> Choice:
        workspace, itemsize = self.workspace, self._itemsize(self.request.nodes)
        workers = self.workers if seconds * self.workers > THREADED_SECONDS * len(self.request.nodes) else 1

        def sampler(refinements: int) -> Sampler:
            threads = workers if workspace.backend(backend).releases_gil else 1
            while threads > 1 and not workspace.can_hold(backend, itemsize, threads):
                threads //= 2
            return PerNode(workspace, backend, threads, refinements)

        name = backend if isinstance(backend, str) else str(getattr(backend, "name", type(backend).__name__))
        holds = partial(workspace.can_hold, backend, itemsize)
        return Choice(name, "per node", reason, seconds, workers, sampler, backend, holds)

    def per_node(self) -> list[Choice]:
        workspace, nodes = self.workspace, self.request.nodes
        choices = [
            self._per_node(
                direct.name,
                f"one factorisation a node: {direct.reason}",
                costs.per_node_seconds(workspace, direct, nodes, self.sources, self.workers),
            )
            for direct in self._directs(nodes, self.sources)
        ]
        seconds = len(nodes) * (self.sources + 1) * (AMG_SECONDS * workspace.matrix.nnz + 1000 * costs.CALL)
        return [*choices, self._per_node("amg", "iterative solves, as no factorisation is in reach", seconds)]

    def _krylov(self, method: str, reason: str, seconds: float, sampler: Sampler, **more: Any) -> Choice:
        return Choice("krylov", method, reason, seconds, self.workers, lambda refinements: sampler, **more)

    def polynomial(self) -> list[Choice]:
        workspace, matrix = self.workspace, self.workspace.matrix
        seconds = costs.chebyshev_seconds(workspace, self.enclosure, self.request, self.sources, self.workers)
        if seconds < np.inf:
            sampler = Chebyshev(matrix, self.enclosure, self.workers)
            return [self._krylov("chebyshev", "Hermitian A: one Chebyshev recurrence for all nodes", seconds, sampler)]
        steps = min(costs.polynomial_steps(self.enclosure, self.request), matrix.n)
        seconds = costs.arnoldi_seconds(
            workspace, steps, self.sources, len(self.request.nodes), costs.SPARSE * matrix.nnz
        )
        reason = "one polynomial Arnoldi basis for all nodes"
        return [
            self._krylov(
                "arnoldi",
                reason,
                seconds,
                arnoldi.Arnoldi(workspace, self.enclosure),
                fits=lambda: steps <= arnoldi.MAX_STEPS and fits(16.0 * steps * self.sources * matrix.n),
            )
        ]

    def rational(self) -> list[Choice]:
        workspace, choices = self.workspace, []
        for steps, poles in costs.pole_sets(self.enclosure, self.request) if workspace.matrix.has_entries else ():
            for direct in self._directs(poles, steps * self.sources / len(poles))[:2]:
                new = sum(not workspace.holds(direct.name, pole) for pole in poles)
                seconds = costs.arnoldi_seconds(workspace, steps, self.sources, len(self.request.nodes), direct.solve)
                choices.append(
                    self._krylov(
                        "rational",
                        f"rational Krylov on {len(poles)} pole(s), solved by {direct.name}: {direct.reason}",
                        seconds + new * direct.factor,
                        arnoldi.Arnoldi(workspace, self.enclosure, poles, direct.name),
                        fits=partial(workspace.can_hold, direct.name, self._itemsize(poles), len(poles)),
                    )
                )
            amg_solve = AMG_SECONDS * workspace.matrix.nnz + 1000 * costs.CALL
            seconds = costs.arnoldi_seconds(workspace, steps, self.sources, len(self.request.nodes), amg_solve)
            sampler = arnoldi.Arnoldi(workspace, self.enclosure, poles, "amg")
            choices.append(
                self._krylov("rational", f"rational Krylov on {len(poles)} pole(s), by amg", seconds, sampler)
            )
        return choices

    def _cheapest_factorization(self) -> float:
        """A floor under the seconds of any method that factorises, known without ordering A."""
        return (1e-7 * self.workspace.matrix.nnz + 2e-7 * self.sources * self.workspace.matrix.n) * 2

    def choose(self, solver: Any, failed: Collection[str] = (), shared: bool = True) -> Choice | None:
        """Return the quickest way that `solver` allows, but for the `failed` methods; None if none is left.

        Without `shared`, the caller needs a factorisation at each node.
        """
        matrix = self.workspace.matrix
        if solver not in ("auto", "krylov"):
            self.workspace.backend(solver)  # refuses now what does not suit A
            known = [choice.seconds for choice in self.per_node() if choice.name == solver]
            return None if failed else self._per_node(solver, "named by the caller", known[0] if known else 1.0)
        wants_shared = shared and (solver == "krylov" or matrix.n > SMALL or not matrix.has_entries)
        choices = [choice for choice in self.polynomial() if choice.method not in failed] if wants_shared else []
        last_resort = choices[0] if choices and not failed else None
        if not (choices and choices[0].seconds < self._cheapest_factorization() and choices[0].fits()):
            choices += self.rational() if wants_shared else []
            choices += self.per_node() if solver == "auto" and (matrix.has_entries or not shared) else []
            choices += self.per_node()[-1:] if solver == "krylov" and not shared else []
        ranked = sorted(
            (choice for choice in choices if choice.method not in failed), key=lambda choice: choice.seconds
        )
        return next((choice for choice in ranked if choice.fits()), last_resort)
