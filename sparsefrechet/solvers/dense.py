"""LAPACK's LU, for matrices that are small or dense."""

from scipy.linalg import get_lapack_funcs

from ..operators.operator import Operator
from ..operators.pencil import Pencil
from ..support.memory import require
from .contract import Backend, Factorization, singular


def analyze(operator: Operator) -> Backend:
    require(48.0 * operator.n**2, f"solver 'dense' on {operator.n:,} rows", "A is too large for it")
    pencil, n = Pencil.of(operator), operator.n
    pencil = pencil.scattered(n * pencil.columns.rows() + pencil.columns.indices, n * n)

    def factor(z: complex) -> Factorization:
        shifted = pencil.at(z).reshape(n, n).T
        getrf, getrs = get_lapack_funcs(("getrf", "getrs"), (shifted,))
        lu, pivots, info = getrf(shifted, overwrite_a=True)
        if info:
            raise singular(z)
        # SciPy shifts the pivots in place during the call, so threads must not share them.
        return Factorization(lambda rhs, transpose: getrs(lu, pivots.copy(), rhs, trans=int(transpose))[0], lu.nbytes)

    return Backend(factor, releases_gil=True)
