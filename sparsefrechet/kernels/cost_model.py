"""What the terms of a series cost, and how many threads they repay."""

from ..operators.block import BlockOperator
from ..operators.operator import Operator
from ..support import rates
from .passes import STENCIL_LANES
from .stencils import SAMPLED_ENTRIES, is_regular

# From this many rows on, a dense matrix is multiplied faster by BLAS.
BLAS_ROWS = 200


def is_compiled(operator: Operator) -> bool:
    return operator.has_entries and not (operator.dense and operator.n >= BLAS_ROWS)


class CostModel:
    """Predicts what the terms of a series cost."""

    def __init__(self, augmented: BlockOperator, columns: int) -> None:
        self.augmented, self.columns, self.compiled = augmented, columns, is_compiled(augmented.operator)
        operator = augmented.operator
        self.regular = self.compiled and operator.nnz >= SAMPLED_ENTRIES and is_regular(operator.pattern)

    def term(self, is_complex: bool) -> float:
        """Return the seconds of one term on one core."""
        operator, lanes = self.augmented.operator, len(self.augmented.states) * self.columns * (2 if is_complex else 1)
        stored = sum(each.stored_count for each in self.augmented.directions)
        entries = operator.nnz + stored * max(lanes / 2, 4) / max(lanes, 4)
        if not self.compiled:
            product = (rates.LOOP if operator.dense else rates.SPARSE) * entries + 4 * rates.ENTRY * operator.n
            return lanes * product + 2 * rates.CALL * len(self.augmented.states)
        each = rates.STENCIL * (1 + lanes) if self.regular and lanes <= STENCIL_LANES else rates.ENTRY * (1 + lanes / 8)
        return entries * each + operator.n * lanes * rates.ENTRY

    def seconds(self, is_complex: bool, share: float, degree: float) -> float:
        """Return the seconds of a series on this share of the rows."""
        term = share * self.term(is_complex)
        return degree * (term / (threads_for(term, degree, rates.THREADS) if self.compiled else 1) + rates.SPECIAL)


def threads_for(term: float, terms: float, workers: int) -> int:
    return int(max(1, min(workers, term / rates.THREAD_SHARE, term * terms / rates.THREAD_START)))
