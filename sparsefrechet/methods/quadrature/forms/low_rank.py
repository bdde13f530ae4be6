"""The low-rank form, and its choice of rows, solver and integrand."""

from dataclasses import replace

from ....operators.layout import Layout
from ....problem import Problem
from ....solvers import window
from ....solvers.two_pass import TwoPass
from .contract import Integrand, Systems
from .deferred import Deferred, InTwoPasses
from .factored import FactoredIntegrand

# Up to this many rows the vectors themselves are the cheapest coordinates; up to this many, if they outnumber the rows.
WHOLE_ROWS, MAX_WHOLE_ROWS = 200, 600
# On fewer rows, an orthonormal basis of the long vectors costs little.
DEFERRED_ROWS = 5000


class FactoredForm:
    """`whole` is given on a worker of an executor: it then uses the coordinates of its caller, on all rows."""

    def __init__(self, problem: Problem, whole: bool | None = None) -> None:
        self.problem, self.whole, directions = problem, whole, problem.directions
        self.layout = Layout.of(directions, problem.block)
        self.work, self.log_factor = directions.chain_work(directions.rank), directions.log_factor

    def integrand(self, systems: Systems) -> Integrand | None:
        problem, operator, enclosure, request = self.problem, self.problem.operator, systems.enclosure, systems.request
        found = self.whole is None and window.find(self.layout.locality(operator), enclosure, request, problem.budget)
        rows = found[0] if found else None
        rhs, two_pass = self.layout.rhs(operator.n, rows, operator.symmetric), None
        if problem.block is None and not found and self.whole is None:
            two_pass = TwoPass(operator, enclosure, request, rhs, problem.workers, problem.progress)
        local = problem if rows is None else replace(problem, operator=operator.restricted(rows))
        literal, n = problem.options.at_each_node or self.whole is not None, local.operator.n
        chooser = systems.chooser(local, len(rhs.plain) + len(rhs.transposed), two_pass=two_pass, literal=literal)
        if (choice := chooser.choose(problem.options.solver, systems.failed)) is None:
            return None
        if isinstance(solver := choice.multishift(systems.refinements), TwoPass):
            return InTwoPasses(self, systems, choice, solver, (solver.numbered, None, True))
        if found:
            solver = window.Windowed(solver, found[1], operator.norm, enclosure.gain)
        vectors = 2 * len(request.nodes) * (len(rhs.left) + len(rhs.right)) if choice.backend else 0
        whole = n <= max(WHOLE_ROWS, min(vectors, MAX_WHOLE_ROWS)) if self.whole is None else self.whole
        defers = problem.block is None and choice.backend is None and n >= DEFERRED_ROWS and not whole
        return (Deferred if defers else FactoredIntegrand)(self, systems, choice, solver, (rhs, rows, whole))
