"""What the terms of a series cost, and how many threads they repay."""

from ...problem.block import BlockOperator
from ...problem.matrix import Matrix
from .passes import STENCIL_LANES
from .stencils import SAMPLED_ENTRIES, is_regular

# Seconds of one core for an entry: of a plain pass, of stencils for each lane, of a full A, and of an operator.
ENTRY_SECONDS, STENCIL_SECONDS, BLAS_SECONDS, OPERATOR_SECONDS = 8e-10, 1e-10, 2e-10, 1e-9
# Seconds for a lane of a row, for a coefficient, and for a state's product where Python drives it.
LANE_SECONDS, COEFFICIENT_SECONDS, PYTHON_SECONDS = 8e-10, 2e-7, 4e-5
# Seconds for a multiplication in the product of coefficients and recorded terms.
RECORD_SECONDS = 5e-11
# A thread repays its start over this much work, and its waiting if its share of a term takes this long.
THREAD_SECONDS, SHARE_SECONDS = 1.5e-3, 8e-6
# Prices assume this many threads whatever there are, so that results do not depend on them.
THREADS = 2
# From this many rows on, a full matrix is multiplied faster by BLAS.
BLAS_ROWS = 200


def is_compiled(matrix: Matrix) -> bool:
    return matrix.has_entries and not (matrix.full and matrix.n >= BLAS_ROWS)


class Speed:
    """Predicts what the terms of a series cost."""

    def __init__(self, operator: BlockOperator, columns: int) -> None:
        self.operator, self.columns, self.compiled = operator, columns, is_compiled(operator.matrix)
        matrix = operator.matrix
        self.regular = self.compiled and matrix.nnz >= SAMPLED_ENTRIES and is_regular(matrix.csr)

    def term(self, is_complex: bool) -> float:
        """Return the seconds of one term on one core."""
        matrix, lanes = self.operator.matrix, len(self.operator.states) * self.columns * (2 if is_complex else 1)
        entries = matrix.nnz + sum(
            each.stored_count * max(lanes / 2, 4) / max(lanes, 4) for each in self.operator.directions
        )
        if not self.compiled:
            product = (BLAS_SECONDS if matrix.full else OPERATOR_SECONDS) * entries + 4 * LANE_SECONDS * matrix.n
            return lanes * product + PYTHON_SECONDS * len(self.operator.states)
        each = (
            STENCIL_SECONDS * (1 + lanes)
            if self.regular and lanes <= STENCIL_LANES
            else ENTRY_SECONDS * (1 + lanes / 8)
        )
        return entries * each + matrix.n * lanes * LANE_SECONDS

    def seconds(self, is_complex: bool, share: float, degree: float) -> float:
        """Return the seconds of a series on this share of the rows."""
        term = share * self.term(is_complex)
        return degree * (term / (threads_for(term, degree, THREADS) if self.compiled else 1) + COEFFICIENT_SECONDS)


def threads_for(term: float, terms: float, workers: int) -> int:
    return int(max(1, min(workers, term / SHARE_SECONDS, term * terms / THREAD_SECONDS)))
