"""The ways to sum a derivative over the nodes, and the choice between them."""

from .. import chains
from ..memory import fits, require
from .blockwise import BlockIntegral
from .factored import FactoredIntegral
from .problem import Integral, Problem, Sum, Tally

__all__ = ["FactoredIntegral", "Integral", "Problem", "Sum", "Tally", "choose"]

# Directions of this rank are low-rank whatever the size of A.
LOW_RANK = 2
# A block of rank r takes 2 r solves where the recurrence on vectors takes one for each subset.
SOLVES_PER_SUBSET = 8
# A shared basis is the only fast way for some matrices, and is worth solving for this many vectors.
MAX_SHARED_RANK = 400


def choose(problem: Problem) -> Integral:
    matrix, grouped = problem.workspace.matrix, problem.directions
    width = matrix.n if problem.block is None else problem.block.shape[1]
    rank = grouped.rank if grouped.order else width
    work, nbytes = chains.work(grouped.counts, rank), 96.0 * rank * matrix.n
    if grouped.order and all(direction.rank <= LOW_RANK for direction in grouped.distinct):
        chains.check_order(grouped.counts, work)
        require(nbytes, f"{rank} pairs of vectors with {matrix.n:,} rows", "lower the order")
        return FactoredIntegral(problem)
    wants_shared = problem.solver == "krylov" or not matrix.has_entries
    low = 3 * rank <= matrix.n and rank <= SOLVES_PER_SUBSET * chains.state_count(grouped.counts) * width
    if (low or (wants_shared and rank <= MAX_SHARED_RANK)) and work <= chains.MAX_WORK and fits(nbytes):
        chains.check_order(grouped.counts, work)
        return FactoredIntegral(problem)
    return BlockIntegral(problem)
