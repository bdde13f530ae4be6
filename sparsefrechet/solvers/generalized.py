"""The resolvent of M^-1 A away from a null space, from a factorisation of zM - A.

It is (zM - A)^-1 M. A null space N is a constraint, N^H M x = 0, which Lagrange multipliers keep: that is exact even
where N is null only to rounding. At z = 0 the matrix is singular, so it is grounded in as many rows as N has columns,
and the grounding is taken out again by the formula of Sherman, Morrison and Woodbury.
"""

from collections.abc import Callable
from functools import cache

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from ..operators.generalized import Generalized
from ..operators.operator import Operator

Solve = Callable[[np.ndarray, bool], np.ndarray]


def grounding(operator: Generalized) -> sp.csr_array:
    """Return the columns G for which A + G G^T, with the sign of A, is not singular."""
    null, scales = operator.null, operator.metric.scales
    rows = scipy.linalg.qr((null / scales[:, None]).T, mode="r", pivoting=True)[1][: null.shape[1]]
    weights = operator.stiffness.row_sums[rows]
    weights = np.sqrt(np.where(weights > 0, weights, abs(operator.filler) / scales[rows] ** 2))
    return sp.csr_array((weights, (rows, np.arange(len(rows)))), null.shape)


def system_at(operator: Generalized, z: complex) -> Operator:
    """Return the operator that is to be factorised at z."""
    if z or not operator.null.size:
        return operator.system
    if "grounded" not in operator.backends:
        columns = grounding(operator)
        grounded = Operator(operator.stiffness.csr + np.sign(operator.filler) * (columns @ columns.T), operator.work)
        operator.backends["grounded"], grounded.factors, grounded.fill = (
            grounded,
            operator.factors,
            operator.system.fill,
        )
    return operator.backends["grounded"]


def resolvent(operator: Generalized, z: complex, solve: Solve) -> Solve:
    """`solve` is that with `system_at(operator, z)`."""
    mass, count = operator.metric.matrix, operator.null.shape[1]

    @cache
    def border(transpose: bool) -> tuple[np.ndarray, np.ndarray]:
        """Return U and C, where x - C U^H x keeps the constraint."""
        columns = operator.weighted_null.conj() if transpose else operator.weighted_null
        columns = columns if z else np.hstack([columns, grounding(operator).toarray()])
        solved = solve(columns, transpose)
        small = columns.conj().T @ solved + np.diag(np.sign(operator.filler) * (np.arange(columns.shape[1]) >= count))
        return columns, np.linalg.solve(small.T, solved.T).T

    def apply(block: np.ndarray, transpose: bool) -> np.ndarray:
        inside = operator.project(block, transpose)
        solution = solve(inside if transpose else mass.apply(inside), transpose)
        if count:
            columns, corrections = border(transpose)
            solution = solution - corrections.dot(columns.conj().T @ solution)
        solution = mass.apply(solution, True) if transpose else solution
        return operator.project(solution, transpose) + (block - inside) / (z - operator.filler) if count else solution

    return apply
