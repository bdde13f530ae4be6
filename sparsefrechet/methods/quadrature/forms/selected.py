"""Gradients of the trace by many entries at once, from selected inverses."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from ....problem import Problem
from ....solvers import Choice, costs
from ....solvers.contract import Multishift, Request
from ....support.arrays import norm
from ....support.memory import fits
from ....support.threads import parallel_map
from .arrays import ArrayIntegrand, ArrayTerms

if TYPE_CHECKING:
    from .trace import TraceForm

# R^2 = -dR/dz. Real data gives it by a complex step; otherwise four points on a circle do. Both lengths are relative to
# the distance from the spectrum.
COMPLEX_STEP, RADIUS = 1e-15, 3e-4
_CIRCLE = np.array([1, 1j, -1, -1j])
# A second inverse is scaled by this, which is no power of two, so that everything rounds anew.
RESCALING = 0.75
PROBED_NODES = 3


def _no_multishift(refinements: int) -> Multishift:
    raise NotImplementedError("selected inversion solves for no vectors")


def choice_of(problem: Problem, request: Request) -> Choice | None:
    if problem.options.solver != "auto" or not problem.matrix.has_entries or problem.order > 1:
        return None
    each = 1 if not problem.order else 2 if problem.matrix.real and not request.nodes.imag.any() else len(_CIRCLE)
    count = len(request.nodes) + min(len(request.nodes), PROBED_NODES)
    seconds = sum(costs.selected_seconds(problem.workspace, request.nodes, each * count))
    reason = "selected inversion at each node: many entries are wanted"
    return Choice("selected inversion", "selected inversion", reason, seconds, problem.workers, _no_multishift)


class Selected(ArrayIntegrand[tuple[np.ndarray, Request]]):
    form: "TraceForm"
    spreads = False
    # The nodes of the last batch, with their terms; a rule of one node need not invert a third time for its rounding.
    _latest: dict[tuple[complex, float], np.ndarray] = {}

    @property
    def _workers(self) -> int:
        return self.problem.workers if fits(2 * 16.0 * self.form.selected.tree.size * self.problem.workers) else 1

    def _term(self, z: complex, distance: float, unit: float, rescaling: float = 1.0) -> tuple[np.ndarray, float]:
        """Return the term, and the relative error that the residual shows."""
        entries, z = self.form.entries, z if z.imag else z.real

        def resolvent(point: complex) -> tuple[np.ndarray, float]:
            values, residual = self.form.selected.at(point, rescaling / unit)
            return rescaling * values, residual

        if not entries.order:
            first, residual = resolvent(z)
            second = first
        elif self.problem.matrix.real and not z.imag:
            first, residual = resolvent(z + 1j * COMPLEX_STEP * distance)
            second = first.imag * (-unit / (COMPLEX_STEP * distance))
        else:
            radius = RADIUS * distance / rescaling
            values, residuals = zip(*map(resolvent, (z + radius * _CIRCLE).tolist()), strict=True)
            first = second = _CIRCLE.conj() @ np.array(values) * (-unit / (len(_CIRCLE) * radius))
            residual = max(residuals)
        return entries.term(first, second), residual

    def solve(self, request: Request) -> Iterator[tuple[np.ndarray, Request]]:
        for start in range(0, len(request.nodes), size := self._workers):
            index = np.arange(start, min(start + size, len(request.nodes)))
            yield index, request.part(index)

    def chain(self, solutions: tuple[np.ndarray, Request], unit: float) -> ArrayTerms:
        index, request = solutions
        tasks = list(zip(request.nodes.tolist(), request.distance.tolist(), strict=True))
        found = parallel_map(lambda task: self._term(*task, unit), tasks, self._workers)
        self._latest = {(z, unit): term for (z, _), (term, _) in zip(tasks, found, strict=True)}
        errors = np.array([residual * norm(term) for term, residual in found])
        return ArrayTerms.of(index, [term for term, _ in found], errors, self.problem.order, unit)

    def noise(self, request: Request) -> np.ndarray:
        def twice(task: tuple[complex, float]) -> float:
            first = self._latest.get((task[0], request.unit))
            first = self._term(*task, request.unit)[0] if first is None else first
            change = norm(self._term(*task, request.unit, RESCALING)[0] - first)
            return change and change / np.float64(norm(first))

        tasks = list(zip(request.nodes.tolist(), request.distance.tolist(), strict=True))
        return np.array(parallel_map(twice, tasks, self._workers))
