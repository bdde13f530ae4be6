"""The form for directions of full rank on a large A, through the block operator X.

An action is f(X) b, of order zero. The whole derivative, if one direction U W^T has low rank, is of order one: a node
adds the sum over the states S of (R U)_S (R^T W)_(not S)^T, with the resolvent R of X for the other directions.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property, partial
from math import lgamma, log
from typing import Any, cast

import numpy as np

from ....operators.block import BlockOperator, states_of
from ....operators.directions import Directions
from ....operators.layout import Layout
from ....problem import Problem
from ....solvers.arnoldi import Arnoldi
from ....solvers.contract import Batch, Request, Rerun, RightHandSides
from ....solvers.coupled import ByStates, Coupling, Stacked
from ....solvers.per_node import PerNode
from .blockwise import BlockForm
from .contract import Integrand, Systems
from .factored import FactoredIntegrand

# Each order makes the wanted state about this much smaller than the whole vector. A few more steps cost less than a
# second basis, so the solves go further still.
SHARE_PER_ORDER, SPARE = 0.2, 0.1


class _Balanced:
    """The form with one solver, and its directions balanced. That is done at first use, as it may factorise."""

    def __init__(self, form: "CoupledForm", solver: PerNode | Arnoldi, unit: float) -> None:
        self.form, self.solver, self.unit = form, solver, unit
        self.problem, self.layout, self.work = form.problem, form.layout, form.work
        self.integrand, self.workers = form.integrand, solver.workers

    @cached_property
    def _coupling(self) -> Coupling:
        poles = filter(None, self.solver.factors()) if isinstance(self.solver, Arnoldi) else ()
        return Coupling(self.form.others.distinct, self.form.others.order, list(poles), self.unit)

    @property
    def log_factor(self) -> float:
        pairs = zip(self.form.others.counts, self._coupling.scales, strict=True)
        return self.form.log_size + sum(lgamma(count + 1) - count * log(scale) for count, scale in pairs)

    @cached_property
    def _by_states(self) -> ByStates:
        problem, others = self.problem, self.form.others
        augmented = BlockOperator(problem.operator, others.distinct, self._coupling.scales, states_of(others.counts))
        stacked, factorize = Stacked(augmented), cast(Any, self.solver.factorize)
        solver = replace(self.solver, operator=stacked, factorize=factorize and partial(stacked.through, factorize))
        if isinstance(solver, Arnoldi):
            solver = replace(solver, coupling=self._coupling)
        return ByStates(solver, others.states, self.form.kept, SPARE * SHARE_PER_ORDER**others.order)

    def solve(self, rhs: RightHandSides, request: Request) -> Iterator[Batch]:
        return self._by_states.solve(rhs, request)

    def rerun(self, rhs: RightHandSides, request: Request) -> Rerun | None:
        return self._by_states.rerun(rhs, request)


class CoupledForm:
    log_factor = 0.0

    def __init__(self, problem: Problem) -> None:
        self.problem, self.others, self.log_size = problem, problem.directions, 0.0
        if problem.block is not None:
            self.kept, self.vectors = 1, Layout.of(Directions.of([]), problem.block)
            self.layout = self.vectors
        else:
            taken = Directions.of([self.others.distinct[self.others.lowest]])
            self.others, self.log_size = self.others.without(self.others.lowest), taken.log_size
            self.kept, self.vectors = self.others.states, Layout.of(taken, None)
            self.layout = self.vectors.by_states(self.kept)
        self.work = float(len(self.layout.scales)) ** 2

    def integrand(self, systems: Systems) -> Integrand | None:
        problem, others = self.problem, self.others
        rhs = self.vectors.rhs(problem.operator.n, None, False)
        count = (len(rhs.plain) + len(rhs.transposed)) * others.states
        chooser = systems.chooser(problem, count, states=others.states)
        if (choice := chooser.choose(problem.options.solver, systems.failed)) is None:
            return None
        if choice.backend is not None and problem.block is not None:
            return BlockForm(problem, others).integrand(systems)
        solver = choice.multishift(systems.refinements)
        assert isinstance(solver, PerNode | Arnoldi)
        left, right = len(self.layout.left), len(self.layout.right)
        rhs = replace(rhs, left=np.arange(left), right=left + np.arange(right))
        balanced = _Balanced(self, solver, systems.request.unit)
        integrand = FactoredIntegrand(balanced, systems, choice, balanced, (rhs, None, False))
        integrand.spreads = False
        return integrand
