"""Low-rank integrands that form long vectors only for the result.

They sum stand-ins: short vectors with the same Gram matrix as the long ones.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from ....errors import SolverError
from ....lowrank.stand_ins import StandIns, is_solid
from ....lowrank.tall import Tall
from ....problem.questions import Value
from ....solvers.contract import Expansions
from ....solvers.two_pass import TwoPass
from ....support.threads import parallel_map
from ...assembly import formed
from ..sums import Schedule, Sum, Terms
from .factored import FactoredIntegrand
from .terms import Products

# The second pass stops where its remaining terms are below this share of the error that compression is allowed.
TAIL_SHARE = 0.1


class InTwoPasses(FactoredIntegrand):
    """Sums stand-ins for the solutions, and has the solver form only the vectors of the result."""

    solver: TwoPass

    def accumulate(self, terms: Terms[Products], weights: np.ndarray, schedule: Schedule, sums: list[Sum]) -> None:
        super().accumulate(terms, weights, schedule, sums)
        if not is_solid(self.solver.sides[0], sums[-1].core, self.solver.sides[1]):
            raise SolverError("the result is too small a part of the directions for their moments to show its size")

    def result(self, total: Sum, allowed: float) -> tuple[Value, float]:
        form = partial(self.solver.formed, allowed=(spare := TAIL_SHARE * allowed))
        value, error = formed(self.problem, None, total.core, total.log_scale, allowed - spare, form)
        return value, error + spare


class Deferred(FactoredIntegrand):
    """Sums stand-ins for the bases of a Krylov solver, which spares orthogonalising them against each other.

    That saves 22% of the peak memory, on a 500² grid and on a 64³ grid.
    Stand-ins cannot be compared with later solutions, so a second batch has the first summed again from long vectors.
    """

    _first: tuple[Terms[Products], np.ndarray, Schedule, list[Sum]] | None = None
    _sides: list[tuple[StandIns, list[np.ndarray]]]

    def _defer(self, terms: Terms[Products], weights: np.ndarray, schedule: Schedule, sums: list[Sum]) -> bool:
        products = terms.values
        sides = [side for side in (products.left, products.right) if isinstance(side, Expansions)]
        split = self.problem.real and any(rows.dtype.kind == "c" for side in sides for rows in side.bases)
        if len(sides) < 2 or split or len(terms.index) < len(schedule.owner):
            return False
        try:
            found = parallel_map(StandIns.of_rows, [side.bases for side in sides], self._workers)
        except SolverError:
            return False
        pairs = list(zip(found, sides, strict=True))
        left, right = (replace(side, bases=short.blocks).mapped(np.asarray) for short, side in pairs)
        self._add_terms(sums, schedule.owner[terms.index], left, products.cores * weights[:, None, None], right)
        self._sides = [(short, side.bases) for short, side in pairs]
        self._first = terms, weights, schedule, sums
        return True

    def _replay(self) -> None:
        assert self._first is not None
        first, self._first, self._sides = self._first, None, []
        for total in first[3]:
            total.core = np.zeros((0, 0))
        super().accumulate(*first)

    def accumulate(self, terms: Terms[Products], weights: np.ndarray, schedule: Schedule, sums: list[Sum]) -> None:
        if self._first is not None:
            self._replay()
        masses = np.array([total.mass for total in sums])
        fresh = not (self.left.size or self.right.size) and np.isfinite(masses).all() and masses.all()
        if not (fresh and self._defer(terms, weights, schedule, sums)):
            super().accumulate(terms, weights, schedule, sums)
        elif not is_solid(self._sides[0][0], sums[-1].core, self._sides[1][0]):
            self._replay()

    def _formed(self, left: np.ndarray, _: np.ndarray, right: np.ndarray) -> list[Tall]:
        sides, self._first, self._sides = self._sides, None, []
        tasks = [(*sides[0], left, False), (*sides[1], right, True)]
        return parallel_map(lambda task: StandIns.formed(*task), tasks, self._workers)

    def result(self, total: Sum, allowed: float) -> tuple[Value, float]:
        if self._first is None:
            return super().result(total, allowed)
        return formed(self.problem, self.rows, total.core, total.log_scale, allowed, self._formed)
