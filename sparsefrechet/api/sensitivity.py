"""Derivatives of u^H f(A) v and of trace f(A) by the entries of A."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any, Unpack

import numpy as np
from numpy.typing import ArrayLike

from ..functions import Function, FunctionLike
from ..info import Info
from ..lowrank import LowRankMatrix
from ..methods.contract import judged
from ..operators.operator import MatrixLike, Operator
from ..problem.entries import Edge, TraceEntries
from ..problem.options import Options
from ..support.arrays import TINY
from ..support.labels import Nodes
from .call import ask, served
from .derivative import derivative
from .objects import listed_pairs
from .options import Keywords
from .parsing import rows_of, two_blocks
from .reduction import reduced

Pairs = Iterable[tuple[int, int] | Edge] | ArrayLike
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


def _by_rows(pairs: Any, nodes: Nodes) -> Any:
    """Turn pairs of labels into pairs of rows, and leave what is neither to be refused."""
    if not isinstance(pairs, Iterable):
        return pairs
    nodes.note_row_numbers("pairs")
    if isinstance(pairs, np.ndarray) and pairs.dtype.kind in "iu":
        return pairs
    quiet, found = replace(nodes, renumbered=False), []
    for pair in pairs:
        ends = (pair.i, pair.j) if isinstance(pair, Edge) else pair
        is_pair = isinstance(ends, tuple | list | np.ndarray) and len(ends) == 2
        rows = rows_of(ends[0], ends[1], quiet, "pairs") if is_pair else None
        found.append(pair if rows is None else Edge(*rows) if isinstance(pair, Edge) else rows)
    return found


def of_trace(
    f: Function, operator: Operator, pairs: Pairs, symmetric: bool, order: int, options: Options
) -> tuple[np.ndarray, Info]:
    pairs = listed_pairs(pairs)
    pairs = pairs if operator.nodes is None else _by_rows(pairs, operator.nodes)
    return ask(f, operator, TraceEntries.of(reduced(operator, options), pairs, symmetric, order), options)


def trace_gradient(
    f: FunctionLike, A: MatrixLike, pairs: Pairs, symmetric: bool = False, **options: Unpack[Keywords]
) -> np.ndarray:
    """Return the derivative of trace f(A) by each entry (i, j) of `pairs`, which is f'(A)[j, i].

    Parameters
    ----------
    f, A, **options
        As for `frechet`. The tolerance applies to the 2-norm of the result.
    pairs : array of integers, p by 2
        Rows and columns, from 0; or, where A is a graph or a frame, pairs of names.
    symmetric : bool
        Take each pair as ``edge(i, j)``, which moves ``A[i, j]`` and ``A[j, i]`` together.

    Examples
    --------
    >>> import sparsefrechet as sf
    >>> sf.trace_gradient("log", [[2, 0], [0, 4]], [(0, 0), (1, 1)]).round(6)
    array([0.5 , 0.25])
    """
    return served(of_trace, f, A, pairs, symmetric, 1, options=options)


def trace_hessian(
    f: FunctionLike, A: MatrixLike, pairs: Pairs, symmetric: bool = False, **options: Unpack[Keywords]
) -> np.ndarray:
    """Return the p-by-p array of second derivatives of trace f(A) by the entries `pairs`.

    The arguments are those of `trace_gradient`, and the tolerance applies to the Frobenius norm of the result.
    Each distinct index is solved for once, however many pairs there are.

    >>> import sparsefrechet as sf
    >>> sf.trace_hessian("log", [[2.0]], [(0, 0)]).round(6)
    array([[-0.25]])
    """
    return served(of_trace, f, A, pairs, symmetric, 2, options=options)
