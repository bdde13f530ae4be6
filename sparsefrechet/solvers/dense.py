"""LAPACK's LU, for matrices that are small or full."""

import numpy as np
from scipy.linalg import get_lapack_funcs

from ..problem.matrix import Matrix
from ..support.memory import require
from .contract import Backend, Factor, singular


def analyze(matrix: Matrix) -> Backend:
    require(48.0 * matrix.n**2, f"solver 'dense' on {matrix.n:,} rows", "A is too large for it")
    negated = -matrix.csr.toarray(order="F")
    diagonal = np.diag_indices(matrix.n)

    def factor(z: complex) -> Factor:
        shifted = negated.astype(np.result_type(negated, z), order="F")
        shifted[diagonal] += z
        getrf, getrs = get_lapack_funcs(("getrf", "getrs"), (shifted,))
        lu, pivots, info = getrf(shifted, overwrite_a=True)
        if info:
            raise singular(z)
        # SciPy shifts the pivots in place during the call, so threads must not share them.
        return Factor(lambda block, transpose: getrs(lu, pivots.copy(), block, trans=int(transpose))[0], lu.nbytes)

    return Backend(factor, releases_gil=True)
