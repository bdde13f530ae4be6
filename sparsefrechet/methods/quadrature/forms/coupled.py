"""The form for directions of full rank on a large A, through the block operator X.

An action is f(X) b, of order zero. The whole derivative, if one direction U W^T has low rank, is of order one: a node
adds the sum over the states S of (R U)_S (R^T W)_(not S)^T, with the resolvent R of X for the other directions.
"""

from collections.abc import Collection, Sequence
from copy import copy
from dataclasses import replace
from math import lgamma

import numpy as np

from ....problem import Problem
from ....problem.block import BlockOperator, states_of
from ....problem.directions import Directions
from ....problem.enclosure import Enclosure
from ....problem.layout import Layout
from ....solvers import Chooser
from ....solvers.arnoldi import Arnoldi
from ....solvers.contract import Request
from ....solvers.coupled import ByStates, CoupledWorkspace
from ....solvers.per_node import PerNode
from ....support.arrays import EPS, norm, power_of_two
from ....support.probes import generator
from ..rules import Rule
from ..sums import Schedule
from .blockwise import BlockForm
from .contract import Integrand
from .factored import Factored, FactoredForm

# Each order makes the wanted state about this much smaller than the whole vector.
SHARE_PER_ORDER = 0.2


class CoupledForm(FactoredForm):
    def __init__(self, problem: Problem) -> None:
        self.problem, self.others, self.log_size = problem, problem.directions, 0.0
        self.block_norm = 1.0 if problem.block is None else norm(problem.block)
        if problem.block is not None:
            self.kept, self.vectors = 1, Layout.of(Directions.of([]), problem.block)
            self.layout = self.vectors
        else:
            taken = Directions.of([self.others.distinct[self.others.lowest]])
            self.others, self.log_size = self.others.without(self.others.lowest), taken.log_size
            self.kept, self.vectors = self.others.states, Layout.of(taken, None)
            self.layout = self.vectors.by_states(self.kept)
        self.work, self.log_factor = float(len(self.layout.scales)) ** 2, 0.0

    def _scales(self, solver: PerNode | Arnoldi, request: Request) -> list[float]:
        """Scale the directions so that all states are of one size; a direction may be large only on fast modes."""
        distinct = self.others.distinct
        scales = np.array([request.unit / each.bound(2) for each in distinct])
        poles = [pole for pole in solver.poles if np.isfinite(pole)] if isinstance(solver, Arnoldi) else []
        if poles:
            probe, ratios = generator(4).standard_normal((self.problem.matrix.n, 1)), []
            for pole in poles:
                factor = self.problem.workspace.factor(solver.solver, pole, keep=True).for_many_solves()
                solved = factor.solve(probe)
                images = np.hstack(
                    [scale * each.apply(solved / norm(solved)) for scale, each in zip(scales, distinct, strict=True)]
                )
                ratios.append(np.linalg.norm(factor.solve(images), axis=0))
            scales /= np.maximum(np.max(ratios, axis=0), EPS)
        return [power_of_two(scale) for scale in scales]

    def integrand(
        self, rules: Sequence[Rule], enclosure: Enclosure, accuracy: float, failed: Collection[str] = ()
    ) -> Integrand | None:
        problem, others = self.problem, self.others
        request, sources = (
            Schedule.of(problem, rules, enclosure, accuracy).request,
            self.vectors.sources(problem.matrix.n, None, False),
        )
        count = len(sources.plain) + len(sources.transposed)
        chooser = Chooser(problem.workspace, enclosure, request, count * others.states, problem.workers, others.states)
        if (choice := chooser.choose(problem.options.solver, failed)) is None:
            return None
        if choice.backend is not None and problem.block is not None:
            return BlockForm(problem, others).integrand(rules, enclosure, accuracy, failed)
        solver = choice.multishift(int(accuracy < EPS))
        assert isinstance(solver, PerNode | Arnoldi)
        scales = self._scales(solver, request)
        operator = BlockOperator(problem.matrix, others.distinct, scales, states_of(others.counts))
        solver = replace(solver, workspace=CoupledWorkspace(problem.workspace, operator, keep=choice.backend is None))
        if isinstance(solver, Arnoldi):  # the bounds on the resolvent of A do not hold for that of X
            solver = replace(solver, enclosure=replace(enclosure, gain=np.inf, numerical_range=None))
        form = copy(self)
        form.log_factor = self.log_size + sum(
            lgamma(c + 1) - c * np.log(scale) for c, scale in zip(others.counts, scales, strict=True)
        )
        left, right = len(self.layout.left), len(self.layout.right)
        sources = replace(sources, left=np.arange(left), right=left + np.arange(right))
        by_states = ByStates(solver, others.states, self.kept, SHARE_PER_ORDER**others.order)
        integrand = Factored(form, enclosure, accuracy, choice, by_states, sources, None, False)
        integrand.spreads = False
        return integrand
