"""What is solved, chained and summed for each kind of question, and the choice among these forms."""

from collections.abc import Callable

from ....problem import Problem
from ....problem.entries import PairHessian
from ....problem.questions import KroneckerForm
from ....problem.traces import Trace
from ....solvers.choice import SMALL
from ....support.memory import fits, require
from .. import chains
from .blockwise import BlockForm, ResolventForm
from .contract import Form
from .coupled import CoupledForm
from .low_rank import FactoredForm
from .trace import TraceForm

# Directions of this rank are low-rank whatever the size of A.
LOW_RANK = 2
# A block of rank r takes 2 r solves where the recurrence on vectors takes one for each subset.
SOLVES_PER_SUBSET = 8
# One Krylov basis for all nodes is the only fast way for some matrices, and is worth solving for this many vectors.
MAX_SHARED_RANK = 400
# With more states than this, a basis of the block operator takes too much memory.
MAX_COUPLED_STATES = 256
_OWN_FORMS: dict[type, Callable[[Problem], Form]] = {
    Trace: TraceForm,
    PairHessian: TraceForm,
    KroneckerForm: ResolventForm,
}


def choose(problem: Problem, factored: bool = True) -> Form:
    if own := _OWN_FORMS.get(type(problem.question)):
        return own(problem)
    operator, directions = problem.operator, problem.directions
    if not factored:
        return BlockForm(problem, directions)
    rank = directions.rank if directions.order else problem.columns
    work, nbytes = directions.chain_work(rank), 96.0 * rank * operator.n
    if directions.order and all(direction.rank <= LOW_RANK for direction in directions.distinct):
        chains.check_order(directions.counts, work)
        require(nbytes, f"{rank} pairs of vectors with {operator.n:,} rows", "lower the order")
        return FactoredForm(problem)
    wants_shared = problem.options.solver == "krylov" or not operator.system.has_entries
    low = 3 * rank <= operator.n and rank <= SOLVES_PER_SUBSET * directions.states * problem.columns
    if (low or (wants_shared and rank <= MAX_SHARED_RANK)) and work <= chains.MAX_WORK and fits(nbytes):
        chains.check_order(directions.counts, work)
        return FactoredForm(problem)
    if directions.order and directions.states <= MAX_COUPLED_STATES:
        lowest = directions.distinct[directions.lowest].rank
        if problem.block is not None and (wants_shared or operator.n > SMALL):
            return CoupledForm(problem)
        if problem.block is None and directions.order > 1 and operator.n > max(SMALL, 4 * lowest * directions.states):
            return CoupledForm(problem)
    return BlockForm(problem, directions)
