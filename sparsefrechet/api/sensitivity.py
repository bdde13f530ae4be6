"""Derivatives of u^H f(A) v by the entries of A."""

from dataclasses import replace
from typing import Any, Unpack

from numpy.typing import ArrayLike

from ..functions import Function, FunctionLike
from ..info import Info
from ..lowrank import LowRankMatrix
from ..methods.contract import judged
from ..operators.operator import MatrixLike, Operator
from ..problem.options import Options
from ..support.arrays import TINY
from .call import served
from .derivative import derivative
from .options import Keywords
from .parsing import two_blocks
from .reduction import reduced

# The share of the tolerance for a derivative that is still to be multiplied by M^-1.
FIRST_SHARE = 0.05


def gradient_of(f: Function, operator: Operator, u: Any, v: Any, options: Options) -> tuple[LowRankMatrix, Info]:
    left, right = two_blocks(u, v, operator.n, operator.nodes)
    if options.mass is None:
        result, info = derivative(f, operator, [(right, left)], options)
        return result.H, info
    # G^H is L M^-1 for the direction M v u^H, and the last factor can magnify the error of L.
    pencil = reduced(operator, options)
    assert pencil.metric is not None
    direction, gain = [(pencil.metric.matrix.apply(right), left)], pencil.metric.inverse_norm
    for share in (FIRST_SHARE, 1 / pencil.gain**2):
        inner = replace(options, rtol=options.rtol * share, atol=options.atol / gain)
        found, info = derivative(f, operator, direction, inner)
        result = LowRankMatrix(pencil.lift(found.right.conj(), transpose=True).conj(), found.core.conj().T, found.left)
        if info.error_estimate:
            error = info.error_estimate * gain * found.norm()
            met = error <= options.rtol * result.norm() + options.atol
            cause = "" if met else info.message or "the mass matrix magnifies the error"
            info = judged(info, error / (result.norm() or TINY), cause)
        if not info.message or share <= 1 / pencil.gain**2:
            break
    result.info, result._nodes = replace(info, rtol=info.rtol and options.rtol), operator.nodes
    return result, result.info


def gradient(f: FunctionLike, A: MatrixLike, u: ArrayLike, v: ArrayLike, **options: Unpack[Keywords]) -> LowRankMatrix:
    """Return G with d(u^H f(A) v) = trace(G^H dA): the derivatives by all n^2 entries, as a factored matrix.

    For real data, ``G[i, j]`` is the derivative by ``A[i, j]``, and ``G.top(p)`` finds the largest.

    Parameters
    ----------
    f, A, **options
        As for `frechet`. The tolerance applies to G, and ``G.info`` is the report.
    u, v : array
        Two vectors, or two n-by-r blocks for trace(u^H f(A) v).

    Examples
    --------
    >>> import sparsefrechet as sf
    >>> sf.gradient("inv", [[2.0]], [1], [1]).toarray()
    array([[-0.25]])
    """
    return served(gradient_of, f, A, u, v, options=options)
