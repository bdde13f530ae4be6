"""Gradients of the trace by many entries at once, by selected inversion (Takahashi's equations)."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from ....problem import Problem
from ....solvers import Choice, costs
from ....solvers.contract import Multishift, Request
from ....support.arrays import norm
from ....support.memory import fits
from ....support.rounding import Noise, Shift
from ....support.threads import parallel_map
from .arrays import ArrayIntegrand, ArrayTerms, relative_shift

if TYPE_CHECKING:
    from .trace import TraceForm

# R^2 = -dR/dz. Real data gives it by a complex step; otherwise four points on a circle do. Both lengths are relative to
# the distance from the spectrum.
COMPLEX_STEP, RADIUS = 1e-15, 3e-4
_CIRCLE = np.array([1, 1j, -1, -1j])
# A rerun takes a wider circle, so that it shows what the four points cut off too.
RERUN_RADIUS = 4 / 3
PROBED_NODES = 3


def _no_multishift(refinements: int) -> Multishift:
    raise NotImplementedError("selected inversion solves for no vectors")


def choice_of(problem: Problem, request: Request) -> Choice | None:
    if problem.options.solver != "auto" or not problem.operator.has_entries or problem.order > 1:
        return None
    each = 1 if not problem.order else 2 if problem.operator.real and not request.nodes.imag.any() else len(_CIRCLE)
    count = len(request.nodes) + min(len(request.nodes), PROBED_NODES)
    seconds = sum(costs.selected_seconds(problem.operator, request.nodes, each * count))
    reason = "selected inversion at each node: many entries are wanted"
    return Choice("selected inversion", "selected inversion", reason, seconds, problem.workers, _no_multishift)


class Selected(ArrayIntegrand[tuple[np.ndarray, Request]]):
    form: "TraceForm"
    spreads = False
    # The nodes of the last batch, with their terms; a rule of one node need not invert a third time for its rounding.
    _latest: dict[tuple[complex, float], np.ndarray] = {}

    @property
    def workers(self) -> int:  # type: ignore[override]
        return self.problem.workers if fits(2 * 16.0 * self.form.selected.tree.size * self.problem.workers) else 1

    def _term(self, z: complex, distance: float, unit: float, noise: Noise | None = None) -> tuple[np.ndarray, float]:
        """Return the term, and the relative error that the residual shows."""
        entries, z = self.form.entries, z if z.imag else z.real

        def resolvent(point: complex) -> tuple[np.ndarray, float]:
            return self.form.selected.at(point, 1 / unit, noise)

        if not entries.order:
            first, residual = resolvent(z)
            second = first
        elif self.problem.operator.real and not z.imag:
            first, residual = resolvent(z + 1j * COMPLEX_STEP * distance)
            second = first.imag * (-unit / (COMPLEX_STEP * distance))
        else:
            radius = RADIUS * distance * (RERUN_RADIUS if noise else 1)
            values, residuals = zip(*map(resolvent, (z + radius * _CIRCLE).tolist()), strict=True)
            first = second = _CIRCLE.conj() @ np.array(values) * (-unit / (len(_CIRCLE) * radius))
            residual = max(residuals)
        return entries.term(first, second), residual

    def solve(self, request: Request) -> Iterator[tuple[np.ndarray, Request]]:
        for start in range(0, len(request.nodes), size := self.workers):
            index = np.arange(start, min(start + size, len(request.nodes)))
            yield index, request.part(index)

    def chain(self, solutions: tuple[np.ndarray, Request], unit: float) -> ArrayTerms:
        index, request = solutions
        tasks = list(zip(request.nodes.tolist(), request.distance.tolist(), strict=True))
        found = parallel_map(lambda task: self._term(*task, unit), tasks, self.workers)
        self._latest = {(z, unit): term for (z, _), (term, _) in zip(tasks, found, strict=True)}
        errors = np.array([residual * norm(term) for term, residual in found])
        return ArrayTerms.of(index, [term for term, _ in found], errors, self.problem.order, unit)

    def shift(self, request: Request) -> Shift:
        node = complex(request.nodes[0]), float(request.distance[0]), request.unit
        first = self._latest.get((node[0], request.unit))
        term = self._term(*node)[0] if first is None else first
        return lambda noise: relative_shift(term, self._term(*node, noise)[0])
