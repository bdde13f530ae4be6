"""The entry points: `frechet`, `frechet_action` and `prepare`."""

import warnings
from collections.abc import Callable
from concurrent.futures import Executor
from numbers import Real
from typing import Unpack

import numpy as np
from numpy.typing import ArrayLike

from .. import functions
from ..errors import AccuracyWarning, InputError
from ..functions import Function, FunctionLike
from ..info import Info
from ..lowrank import LowRankMatrix
from ..operators.directions import Directions
from ..operators.operator import MatrixLike, Operator
from ..problem.options import Options
from ..problem.questions import Action, Derivative
from ..support.memory import default_budget
from ..support.protocols import Solver, UsersRule
from ..support.records import changed
from .call import Result, ask, served, warn_if_missed
from .objects import operator_of
from .options import Keywords, checked
from .parsing import DirectionsLike, as_block, is_vector, parse
from .times import Times, over_times, times_or_none


def derivative(f: Function, operator: Operator, given: DirectionsLike, options: Options) -> tuple[LowRankMatrix, Info]:
    if not (parsed := parse(given, operator.n, operator.nodes)):
        raise InputError("directions is empty; give at least one, or use frechet_action(f, A, [], b) for f(A) b")
    result, info = ask(f, operator, Derivative(Directions.of(parsed)), options)
    result.info, result._nodes = info, operator.nodes
    return result, info


def action(
    f: Function, operator: Operator, directions: DirectionsLike, b: ArrayLike, times: Times, options: Options
) -> tuple[np.ndarray, Info]:
    block = as_block(b, operator.n, "b", operator.nodes)
    question = Action(Directions.of(parse(directions, len(block), operator.nodes)), block)
    product, info = over_times(f, operator, question, times_or_none(f, times), options)
    return product[..., 0] if is_vector(b) else product, info


class Prepared:
    """f and A, with the spectrum and the factorisations kept between calls; made by `prepare`.

    Attributes
    ----------
    info : Info or None
        The report of the latest call.
    """

    def __init__(self, f: FunctionLike, operator: Operator, options: Options) -> None:
        self._f, self._operator, self._options = functions.resolve(f), operator, options
        self.info: Info | None = None

    def _served(self, work: Callable[..., tuple[Result, Info]], *given: object) -> Result:
        if (operator := self._operator.afresh()) is not self._operator:
            message = "the LinearOperator has changed since `prepare`; this result is for the operator as it is now"
            warnings.warn(message, AccuracyWarning, stacklevel=3)
            self._operator = operator
        value, self.info = work(self._f, operator, *given, self._options)
        warn_if_missed(self._options.rtol, self.info.error_estimate, self.info.message, stacklevel=4)
        return value

    def with_options(self, f: FunctionLike | None = None, **options: Unpack[Keywords]) -> "Prepared":
        """Return a sibling with another function or other options, which shares what is kept of A."""
        return Prepared(self._f if f is None else f, self._operator, checked(options, self._options))

    def frechet(self, directions: DirectionsLike) -> LowRankMatrix:
        """Return the derivative in these directions; see `frechet`."""
        return self._served(derivative, directions)

    def action(self, directions: DirectionsLike, b: ArrayLike, *, times: ArrayLike | None = None) -> np.ndarray:
        """Return the derivative times b; see `frechet_action`."""
        return self._served(action, directions, b, times)


def prepare(f: FunctionLike, A: MatrixLike, *, memory: float | None = None, **options: Unpack[Keywords]) -> Prepared:
    """Return an object whose `frechet` and `action` keep the spectrum and factorisations between calls.

    Parameters
    ----------
    f, A, **options
        As for `frechet`. A is copied, so later changes to it have no effect.
        A LinearOperator cannot be: if it changes, a call warns, and answers for the operator as it is then.
    memory : float, optional
        The bytes that kept factorisations may take; by default a quarter of the free memory.

    Examples
    --------
    >>> import sparsefrechet as sf
    >>> root = sf.prepare("sqrt", [[4, 0], [0, 9]])
    >>> root.action([(0, 1)], [0, 1]).round(6)[:1]
    array([0.2])
    """
    if memory is not None and (isinstance(memory, bool) or not isinstance(memory, Real) or not memory >= 0):
        raise InputError(f"memory must be a number of bytes, not {memory!r}")
    settings, resolved = checked(options), functions.resolve(f)
    return Prepared(resolved, operator_of(A), changed(settings, memory=default_budget() if memory is None else memory))


def frechet(
    f: FunctionLike,
    A: MatrixLike,
    directions: DirectionsLike,
    *,
    rtol: float = 1e-8,
    atol: float = 0.0,
    solver: Solver = "auto",
    rule: str | UsersRule = "auto",
    nodes: int | None = None,
    spectrum: ArrayLike | None = None,
    workers: int | None = None,
    executor: Executor | None = None,
    progress: bool | Callable[[int, int], None] = False,
    mass: MatrixLike | None = None,
    nullspace: ArrayLike | None = None,
) -> LowRankMatrix:
    """Return L = d^k f(A + t_1 E_1 + ... + t_k E_k) / (dt_1 ... dt_k) at t = 0, as a factored matrix.

    Either ``||L - exact||_F <= rtol * ||exact||_F + atol``, or the call emits AccuracyWarning and
    ``L.info.converged`` is false.

    Parameters
    ----------
    f : str or Function
        One of `functions.NAMES`, or a function from `sparsefrechet.functions`.
    A : sparse matrix, array, LinearOperator, NetworkX graph or pandas frame
        Square; never modified. A graph stands for its adjacency matrix, with the rows in the order of its nodes.
    directions : list
        E_1 .. E_k, each ``(i, j)``, ``edge(i, j)``, ``(u, v)``, a matrix, a `LowRankMatrix`, a graph or a frame.
    rtol, atol : float
        The tolerance.
    solver : str or object
        "auto", "banded", "superlu", "multifrontal", "cholmod", "rslab", "amg", "krylov", "dense", or an object.
    rule : str or object
        "auto", the name of a quadrature rule, or a rule object.
    nodes : int, optional
        A fixed node count, which turns the error control off.
    spectrum : (lo, hi) or complex points, optional
        An interval, or points whose convex hull holds the spectrum.
    workers : int, optional
        Threads; by default one for each available core.
    executor : Executor or Dask client, optional
        Spreads the nodes, where each takes a factorisation.
    progress : bool or callable(done, total)
        Show, or report, the nodes or the terms as they are done.
    mass : sparse matrix or array, optional
        A Hermitian positive definite M. The function is then of M^-1 A, and directions are still changes of A.
    nullspace : array, optional
        A vector or a block that spans the null space of a Hermitian A. With P the projector away from it, the function
        is P f(A) P, and each direction acts through P on both sides.

    Raises
    ------
    SpectrumError
        If f is not differentiable on the spectrum, or the result would overflow.

    Examples
    --------
    >>> import sparsefrechet as sf
    >>> sf.frechet("inv", [[2.0]], [(0, 0), (0, 0)]).toarray()
    array([[0.25]])
    """
    given = (rtol, atol, solver, rule, nodes, spectrum, workers, executor, progress, mass, nullspace)
    options = {name: each for (name, usual), each in zip(_DEFAULTS, given, strict=True) if each is not usual}
    return served(derivative, f, A, directions, options=options)


_DEFAULTS = tuple((frechet.__kwdefaults__ or {}).items())


def frechet_action(
    f: FunctionLike,
    A: MatrixLike,
    directions: DirectionsLike,
    b: ArrayLike,
    *,
    times: ArrayLike | None = None,
    **options: Unpack[Keywords],
) -> np.ndarray:
    """Return L @ b for directions of any rank, with no n-by-n array; with no directions, f(A) @ b.

    Parameters
    ----------
    f, A, directions, **options
        As for `frechet`. The tolerance applies to the product.
    entrywise : bool, optional
        For exp, with no negative entry off the diagonal of t A, nor in b: the tolerance applies to each entry.
    b : array
        A vector, or a block of them.
    times : sequence of float, optional
        For exp, phi, cos_sqrt and sinc_sqrt: one product for each time, which multiplies their t, on a new first axis.
        Any order will do, with zero and negative times too. The tolerance holds for each.

    Examples
    --------
    >>> import sparsefrechet as sf
    >>> sf.frechet_action("exp", [[0, 1], [0, 0]], [], [0, 1]).round(6)
    array([1., 1.])
    """
    return served(action, f, A, directions, b, times, options=options)
