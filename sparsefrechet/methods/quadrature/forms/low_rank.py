"""The low-rank form, and its choice of rows, solver and integrand."""

from collections.abc import Collection, Sequence

from ....problem import Problem
from ....problem.enclosure import Enclosure
from ....problem.layout import Layout
from ....solvers import Chooser, window
from ....solvers.two_pass import TwoPass
from ....support.arrays import EPS, norm
from ..rules import Rule
from ..sums import Schedule
from .contract import Integrand
from .deferred import Deferred, InTwoPasses
from .factored import Factored

# Up to this many rows the vectors themselves are the cheapest coordinates; up to this many, if they outnumber the rows.
WHOLE_ROWS, MAX_WHOLE_ROWS = 200, 600
# On fewer rows, a true basis costs little.
DEFERRED_ROWS = 5000


class FactoredForm:
    """A worker is told by `whole` which coordinates its caller uses, and then works on all rows."""

    def __init__(self, problem: Problem, whole: bool | None = None) -> None:
        self.problem, self.whole, directions = problem, whole, problem.directions
        self.layout = Layout.of(directions, problem.block)
        self.work, self.log_factor = directions.chain_work(directions.rank), directions.log_factor
        self.block_norm = 1.0 if problem.block is None else norm(problem.block)

    def integrand(
        self, rules: Sequence[Rule], enclosure: Enclosure, accuracy: float, failed: Collection[str] = ()
    ) -> Integrand | None:
        problem, workspace, matrix = self.problem, self.problem.workspace, self.problem.matrix
        request = Schedule.of(problem, rules, enclosure, accuracy).request
        local = matrix.n >= window.MIN_ROWS and self.whole is None
        found = window.find(workspace, enclosure, self.layout.support, request) if local else None
        rows = found[0] if found else None
        if rows is not None:
            workspace = workspace.restricted(rows)
        sources = self.layout.sources(matrix.n, rows, matrix.symmetric)
        count = len(sources.plain) + len(sources.transposed)
        two_pass = None
        if problem.block is None and not found and self.whole is None:
            two_pass = TwoPass(matrix, enclosure, request, sources, problem.workers, problem.progress)
        literal = problem.options.at_each_node or self.whole is not None
        chooser = Chooser(workspace, enclosure, request, count, problem.workers, two_pass=two_pass, literal=literal)
        if (choice := chooser.choose(problem.options.solver, failed)) is None:
            return None
        if isinstance(solver := choice.multishift(int(accuracy < EPS)), TwoPass):
            return InTwoPasses(self, enclosure, accuracy, choice, solver)
        if found:
            solver = window.Windowed(solver, found[1], matrix.norm, enclosure.gain)
        vectors = 2 * len(request.nodes) * (len(sources.left) + len(sources.right)) if choice.backend else 0
        whole = (
            workspace.matrix.n <= max(WHOLE_ROWS, min(vectors, MAX_WHOLE_ROWS)) if self.whole is None else self.whole
        )
        defers = problem.block is None and choice.backend is None and workspace.matrix.n >= DEFERRED_ROWS and not whole
        return (Deferred if defers else Factored)(self, enclosure, accuracy, choice, solver, sources, rows, whole)
