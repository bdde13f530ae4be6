"""Derivatives of u^H f(A) v and of trace f(A) by the entries of A."""

from typing import Any

import numpy as np

from .. import functions, spectrum
from ..answers import exact_zero
from ..control import Driver
from ..derivative import Prepared, prepare
from ..directions import as_block
from ..errors import InputError
from ..info import Info
from ..integrals import Problem
from ..lowrank import LowRankMatrix
from ..matrix import as_matrix
from ..options import Options
from ..progress import reporting
from ..solvers import Workspace
from .entries import Entries
from .integral import TraceIntegral, TraceProblem

__all__ = ["gradient", "trace_gradient", "trace_hessian"]


def gradient(f: Any, A: Any, u: Any, v: Any, **options: Any) -> LowRankMatrix:
    """Return G with d(u^H f(A) v) = trace(G^H dA): the derivatives by all n^2 entries, as a factored matrix.

    For real data, ``G[i, j]`` is the derivative by ``A[i, j]``, and ``G.top(p)`` finds the largest.

    Parameters
    ----------
    f, A, **options
        As for `frechet`. The tolerance applies to G, and ``G.info`` is the report.
    u, v : array
        Two vectors, or two n-by-r blocks for trace(u^H f(A) v).
    """
    matrix = as_matrix(A)
    left, right = as_block(u, matrix.n, "u"), as_block(v, matrix.n, "v")
    if left.shape != right.shape:
        raise InputError(f"u and v have {left.shape[1]} and {right.shape[1]} columns; they must agree")
    once = prepare(f, matrix, memory=0, **options)
    derivative = once._derivative([(right, left)])
    adjoint = derivative.H
    adjoint.info = derivative.info
    return once._warned(adjoint)


class _Trace(Prepared):
    """One derivative of trace f(A), under the error control of `frechet`."""

    def __init__(self, f: Any, A: Any, pairs: Any, symmetric: bool, order: int, options: dict[str, Any]) -> None:
        checked, resolved, matrix = Options().updated(**options), functions.resolve(f), as_matrix(A)
        super().__init__(resolved, Workspace(matrix), checked)
        self._entries = Entries.of(matrix, pairs, symmetric, order)

    def _solve(self, problem: Problem) -> tuple[Any, Info]:
        f, options = self._f, self._options
        if (f.degree is not None and 0 <= f.degree < problem.order) or self._entries.vanish(
            problem.workspace.matrix, f.degree
        ):
            spectrum.enclose(problem.workspace, f, options.spectrum)  # f must be differentiable all the same
            return exact_zero(problem, f, "the trace does not depend on these entries", options.nodes is not None)
        traced = TraceProblem(**vars(problem), entries=self._entries, rate=f.rate if options.rule == "auto" else None)
        with reporting(options.progress) as report:
            return Driver(traced, f, options, report, TraceIntegral(traced)).run()

    def values(self) -> np.ndarray:
        entries = self._entries
        found = self._compute([entries.direction(self._workspace.matrix.n)] * entries.order, None)
        # The driver answers with a zero matrix where there is no sum to return.
        return np.zeros(entries.shape, found.dtype) if isinstance(found, LowRankMatrix) else found


def trace_gradient(f: Any, A: Any, pairs: Any, symmetric: bool = False, **options: Any) -> np.ndarray:
    """Return the derivative of trace f(A) by each entry (i, j) of `pairs`, which is f'(A)[j, i].

    Parameters
    ----------
    f, A, **options
        As for `frechet`. The tolerance applies to the 2-norm of the result.
    pairs : array of integers, p by 2
        Rows and columns, from 0.
    symmetric : bool
        Take each pair as ``edge(i, j)``, which moves ``A[i, j]`` and ``A[j, i]`` together.
    """
    once = _Trace(f, A, pairs, symmetric, 1, options)
    return once._warned(once.values())


def trace_hessian(f: Any, A: Any, pairs: Any, symmetric: bool = False, **options: Any) -> np.ndarray:
    """Return the p-by-p array of second derivatives of trace f(A) by the entries `pairs`.

    The arguments are those of `trace_gradient`, and the tolerance applies to the Frobenius norm of the result.
    Each distinct index is solved for once, however many pairs there are.
    """
    once = _Trace(f, A, pairs, symmetric, 2, options)
    return once._warned(once.values())
