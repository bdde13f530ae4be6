"""The machine's rates: seconds on one core of a current processor, fitted to grids, bands and networks.

Only their ratios matter. They choose the work, and never vouch for an answer.
"""

from typing import NamedTuple

# Prices assume this many threads whatever there are, so that results do not depend on them.
THREADS = 2
# A multiplication: in a large matrix product, in a thin one, in a sparse product, and in a plain loop.
MATMUL, THIN_MATMUL, SPARSE, LOOP = 6e-11, 2.5e-10, 1e-9, 2e-10
# A number: fetched from beyond the cache, in one pass of NumPy, in a dozen, and in a special function or a transform.
FETCH, PASS, PASSES, SPECIAL = 4e-10, 2e-9, 2e-8, 2e-7
# Python: one call of NumPy, one of SciPy, one step of a series, and the set-up of a method.
NUMPY_CALL, CALL, STEP, SET_UP = 3e-6, 2e-5, 4e-4, 1e-3
# Loading a set of kernels, answering the quickest part of a question, and all that the planner adds to a short series.
LOADING, PART, PLANNING = 0.1, 1.5e-3, 3e-3
# A thread repays its start over this much work, and its waiting if its share of a term takes this long.
THREAD_START, THREAD_SHARE = 1.5e-3, 8e-6
# A recurrence takes this many times longer where its vectors outgrow the cache, and again where its band does.
BEYOND_CACHE, WIDE_BAND = 1.45, 1.7
# The kernel of a series: an entry or a lane of a row, a lane of a stencil's entry, and a recorded number.
ENTRY, STENCIL, RECORD = 8e-10, 1e-10, 5e-11
# The kernels of a stack: an entry for one lane, and the plan of one job.
SLICED, JOB = 5e-10, 1e-6
# Dense work on n rows: a multiplication in squaring, and for each of the n^3 steps, eigenvectors of a Hermitian matrix
# and eigenvalues of any other. Then each of the n^2 divided differences.
SQUARING, EIGENVECTORS, EIGENVALUES, DIFFERENCE = 3.5e-11, 2.5e-10, 1e-9, 1.2e-7
# For each entry of A: the least that Lanczos, a first polygon, and polygons after scaling take to enclose the spectrum.
LANCZOS, FIRST_POLYGON, SCALED_POLYGON = 1e-7, 1e-7, 4e-6
# The same for a sector, and for the least that a rational Krylov space takes for one vector.
SECTOR, RATIONAL = 1e-6, 4e-7
# The least that a quadrature takes: in all, for each entry of A, and for each entry and state of a block basis.
RULE, RULE_ENTRY, BLOCK_BASIS = 4e-3, 3e-8, 2e-7
# The least that a quadrature is charged for a search among contours, and for a sharper enclosure of the spectrum.
CONTOUR_SEARCH, SHARP_ENCLOSURE = 0.12, 6.0
# Arnoldi: a number that is orthogonalised against one vector.
ORTHOGONALIZATION = 6e-10
# What a user's own solver is taken to cost, and what a factorisation for a bound on the spectrum may always cost.
UNKNOWN_SOLVER, AFFORDABLE = 1.0, 1.0


class Sparse(NamedTuple):
    """Seconds for a row, for an entry of the factor, and for a multiplication of the factorisation."""

    row: float
    entry: float
    multiplication: float = 0.0

    def of(self, rows: float, entries: float, multiplications: float = 0.0) -> float:
        return self.row * rows + self.entry * entries + self.multiplication * multiplications


# A factorisation, and a solve. For a band the entries are those of all its diagonals; for multigrid, those of A.
SUPERLU, SUPERLU_SOLVE = Sparse(6e-7, 1e-7, 3e-10), Sparse(8e-9, 2e-9)
CHOLMOD, CHOLMOD_SOLVE = Sparse(2.5e-7, 5e-8, 5e-11), Sparse(2e-8, 1e-9)
RSLAB, RSLAB_SOLVE, RSLAB_ANALYSIS = Sparse(2e-7, 2e-8, 2.5e-11), Sparse(1e-7, 1.5e-9), Sparse(2e-6, 2e-8)
BAND_LU, BAND_LU_SOLVE, TRIDIAGONAL_SOLVE = Sparse(0, 3e-9, 2e-10), Sparse(1.5e-8, 1e-9), Sparse(9e-9, 0)
BAND_CHOLESKY, BAND_CHOLESKY_SOLVE = Sparse(0, 3e-9, 7e-11), Sparse(1.5e-8, 3e-10)
# Ordering the rows and counting the fill, by the entries that the band predicts.
ORDERING = Sparse(5e-7, 2e-9)
# What is left of a factorisation by SuperLU once the order is known.
ORDERED_SHARE = 0.55
MULTIGRID, MULTIGRID_SOLVE, COARSENING = Sparse(3e-8, 0), Sparse(0, 1.8e-7), Sparse(0, 8e-7)
# The multifrontal method, in its own threads. Its analysis goes by the entries of A.
FRONTAL, FRONTAL_SOLVE, SUPERNODES = Sparse(2e-7, 6e-9, 2e-11), Sparse(1e-8, 5e-10), Sparse(4e-7, 8e-8)
SELECTED_INVERSE = Sparse(6e-7, 1.5e-8, 5e-11)
# One front: by its numbers and its multiplications in a factorisation, and by its part of the factor in a solve.
FRONT, FRONT_SOLVE = Sparse(2e-7, 6e-10, 3e-11), Sparse(8e-8, 8e-10)
