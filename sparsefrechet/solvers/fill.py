"""How much a factorisation fills: predicted from the band, or counted once that is worth an ordering.

The band predicts well on grids. On meshes and on graphs with hubs it can be thirty times too large.
"""

from typing import NamedTuple

import numpy as np

from ..operators.operator import Operator
from ..operators.orderings import Elimination, minimum_degree_order, predicted_fill
from ..operators.pattern import Pattern, per_pattern
from ..support import rates

# SuperLU and CHOLMOD's default interface count entries in 32 bits.
MAX_ENTRIES = 2.0**30
# Counting waits until the alternatives cost this many times as much, since it may show nothing new.
WORTHWHILE = 4.0
# Below this many rows, no factor is large; and where the prediction is within this factor of A, it cannot be far off.
MIN_ROWS, MIN_GROWTH = 1000, 4.0


class Fill(NamedTuple):
    """The entries and multiplications of a Cholesky factor, and the order of the rows if they were counted."""

    entries: float
    multiplications: float
    order: np.ndarray | None = None


@per_pattern
def elimination(graph: Pattern) -> Elimination:
    from .cholmod import ordering

    found = ordering(graph) if graph.n >= MIN_ROWS else None
    return Elimination.of(graph, minimum_degree_order(graph) if found is None else found)


def counted(pattern: Pattern) -> Fill:
    order, _, counts = elimination(pattern.graph)
    return Fill(float(counts.sum()), float(np.einsum("i,i", counts, counts, dtype=float)), order)


def of(operator: Operator) -> Fill:
    """A count belongs to one operator, so that a call does not depend on those before it."""
    return operator.system.fill or Fill(*predicted_fill(operator.system.pattern))


def counting_seconds(operator: Operator) -> float | None:
    """Return the price of `count`; None where it would change nothing."""
    system = operator.system
    if not system.has_entries or system.dense or system.fill or system.n < MIN_ROWS:
        return None
    entries = of(system).entries
    return rates.ORDERING.of(system.n + system.nnz / 5, entries) if entries > MIN_GROWTH * system.nnz else None


def count(operator: Operator) -> None:
    if (found := counted(operator.system.pattern)).entries < MAX_ENTRIES:
        operator.system.fill = found
