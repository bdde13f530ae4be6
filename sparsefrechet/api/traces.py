"""trace f(A) and log det A, with their derivatives by entries of A and along directions."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any, Unpack

import numpy as np
from numpy.typing import ArrayLike

from ..errors import DomainError, InputError
from ..functions import Function, FunctionLike
from ..info import Info
from ..operators.directions import Directions
from ..operators.operator import MatrixLike, Operator
from ..problem.entries import BYTES_PER_NUMBER, Edge, PairHessian
from ..problem.options import Options
from ..problem.traces import Trace, TraceSum
from ..support.labels import Nodes
from ..support.memory import require
from .call import ask, served
from .objects import listed_pairs
from .options import Keywords
from .parsing import DirectionsLike, parse, rows_of
from .reduction import reduced

Pairs = Iterable[tuple[int, int] | Edge] | ArrayLike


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


def _checked(given: Any, operator: Operator, symmetric: object) -> np.ndarray:
    """Return the pairs; for edges, followed by their mirror images."""
    pairs, n = listed_pairs(given), operator.n
    pairs = pairs if operator.nodes is None else _by_rows(pairs, operator.nodes)
    if not isinstance(symmetric, bool | np.bool_):
        raise InputError(f"symmetric must be True or False, not {symmetric!r:.60}")
    if not symmetric and isinstance(pairs, list | tuple) and any(isinstance(pair, Edge) for pair in pairs):
        raise InputError("pairs holds an edge(i, j), but symmetric is False; pass symmetric=True")
    wanted = "pairs must be a list of (i, j), or a p-by-2 array of integers"
    try:
        listed = pairs if isinstance(pairs, np.ndarray) else [(p.i, p.j) if isinstance(p, Edge) else p for p in pairs]
        array = np.asarray(listed)
    except (TypeError, ValueError) as error:
        raise InputError(f"{wanted}, not {pairs!r:.60}") from error
    if not array.size:
        raise InputError("pairs is empty; give at least one (i, j)")
    if array.ndim != 2 or array.shape[1] != 2 or array.dtype.kind not in "iu":
        raise InputError(f"{wanted}, but it has shape {array.shape} and dtype {array.dtype}")
    for place, side in np.argwhere((array < 0) | (array >= n)) if array.min() < 0 or array.max() >= n else ():
        index = array[place, side]
        raise InputError(f"pairs[{place}] has the index {index}, out of range: indices run from 0 to {n - 1}")
    array = array.astype(np.int64, copy=False)
    return np.concatenate([array, array[:, ::-1]]) if symmetric else array


def _pencil(f: Function, operator: Operator, options: Options) -> Operator:
    """The logarithm of a Hermitian matrix takes only one factorisation, so rounding must not hide the symmetry."""
    return reduced(operator.nearly_hermitian() if f.name == "log" else operator, options)


def trace_of(f: Function, operator: Operator, directions: DirectionsLike, options: Options) -> tuple[Any, Info]:
    parsed, pencil = parse(directions, operator.n, operator.nodes), _pencil(f, operator, options)
    value, info = ask(f, pencil, TraceSum(pencil, tuple(parsed)) if parsed else Trace.value(pencil), options)
    return value.item(), info


def check_hermitian(operator: Operator) -> None:
    if not operator.self_adjoint:
        raise DomainError(
            "A is not Hermitian, and logdet is for positive definite matrices; give both triangles, or (A + A.T) / 2, "
            "or use trace('log', A)"
        )


def logdet_of(f: Function, operator: Operator, options: Options) -> tuple[float, Info]:
    check_hermitian(pencil := _pencil(f, operator.with_entries, options))
    value, info = ask(f, pencil, Trace.value(pencil), options)
    return float(value.real), info


def gradient_of(
    f: Function, operator: Operator, pairs: Pairs, symmetric: bool, directions: DirectionsLike, options: Options
) -> tuple[np.ndarray, Info]:
    listed, along = _checked(pairs, operator, symmetric), Directions.of(parse(directions, operator.n, operator.nodes))
    require(BYTES_PER_NUMBER * len(listed), f"order 1 over {len(listed):,} pairs", "pass fewer pairs")
    count = len(listed) // (1 + symmetric)
    changes = np.arange(len(listed)) % count, *np.ascontiguousarray(listed.T), np.ones(len(listed))
    return ask(f, pencil := _pencil(f, operator, options), Trace.of(pencil, changes, (count,), along), options)


def hessian_of(
    f: Function,
    operator: Operator,
    pairs: Pairs | None,
    symmetric: bool,
    directions: DirectionsLike | None,
    options: Options,
) -> tuple[np.ndarray, Info]:
    if (pairs is None) == (directions is None):
        raise InputError("give either pairs, for single entries, or directions, one for each parameter")
    if directions is None:
        count = len(listed := _checked(pairs, operator, symmetric)) // (1 + symmetric)
        way_out = "pass fewer pairs, or for a few parameters pass their directions"
        require(BYTES_PER_NUMBER * len(listed) ** 2, f"order 2 over {count:,} pairs", way_out)
        return ask(f, operator, PairHessian.of(reduced(operator, options), listed, count), options)
    if symmetric:
        raise InputError("symmetric is for pairs; with directions, pass edge(i, j) or symmetric matrices")
    if not (parsed := parse(directions, operator.n, operator.nodes)):
        raise InputError("directions is empty; give one for each parameter")
    values, info = ask(
        f, pencil := _pencil(f, operator, options), TraceSum(pencil, tuple(parsed), hessian=True), options
    )
    return values / 2 + values.T / 2, info


def trace(
    f: FunctionLike, A: MatrixLike, directions: DirectionsLike = (), **options: Unpack[Keywords]
) -> float | complex:
    """Return trace f(A), or the trace of its derivative L(A; directions).

    Parameters
    ----------
    f, A, directions, **options
        As for `frechet`. The directions may have any rank. The tolerance applies to the trace, so one that may be
        zero needs an `atol`.

    Examples
    --------
    >>> import sparsefrechet as sf
    >>> round(sf.trace("sqrt", [[4, 0], [0, 9]]), 6)
    5.0
    """
    return served(trace_of, f, A, directions, options=options)


def logdet(A: MatrixLike, **options: Unpack[Keywords]) -> float:
    """Return log det A for a Hermitian positive definite A. Its derivatives are those of ``trace("log", A)``.

    Parameters
    ----------
    A, **options
        As for `frechet`. With `mass` it is that of M^-1 A. With `nullspace`, the zero eigenvalues are left out.

    Raises
    ------
    SpectrumError
        If A is not positive definite.
    TooLargeError
        If its factor cannot fit in memory.

    Examples
    --------
    >>> import sparsefrechet as sf
    >>> round(sf.logdet([[2, -1], [-1, 2]]), 6)
    1.098612
    """
    return served(logdet_of, "log", A, options=options)


def trace_gradient(
    f: FunctionLike,
    A: MatrixLike,
    pairs: Pairs,
    symmetric: bool = False,
    *,
    directions: DirectionsLike = (),
    **options: Unpack[Keywords],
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
    directions : list, optional
        Differentiate the trace of L(A; directions) instead. With one, that is the product of the Hessian with it.

    Examples
    --------
    >>> import sparsefrechet as sf
    >>> sf.trace_gradient("log", [[2, 0], [0, 4]], [(0, 0), (1, 1)]).round(6)
    array([0.5 , 0.25])
    """
    return served(gradient_of, f, A, pairs, symmetric, directions, options=options)


def trace_hessian(
    f: FunctionLike,
    A: MatrixLike,
    pairs: Pairs | None = None,
    symmetric: bool = False,
    *,
    directions: DirectionsLike | None = None,
    **options: Unpack[Keywords],
) -> np.ndarray:
    """Return the p-by-p array of second derivatives of trace f(A), by the entries `pairs` or by p parameters.

    The arguments are those of `trace_gradient`, and the tolerance applies to the Frobenius norm of the result.
    Each distinct index is solved for once, however many pairs there are. In place of `pairs`, `directions` holds the
    derivative of A by each parameter, in which A is taken to be linear.

    >>> import sparsefrechet as sf
    >>> sf.trace_hessian("log", [[2.0]], [(0, 0)]).round(6)
    array([[-0.25]])
    """
    return served(hessian_of, f, A, pairs, symmetric, directions, options=options)
