"""What an optimiser asks for: the gradient by every entry, and Jacobians and Hessians by parameters."""

from typing import Literal, Unpack, cast

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from .. import functions
from ..errors import InputError
from ..functions import Function, FunctionLike
from ..info import Info
from ..operators.directions import Directions
from ..operators.generalized import Generalized
from ..operators.matrix_free import as_operator
from ..operators.operator import MatrixLike, Operator
from ..operators.single_direction import Direction
from ..problem.fitting import Hessian, Jacobian, PatternGradient
from ..problem.options import Options
from ..support.arrays import as_double, stored_places
from .call import ask, served, warn_if_missed
from .expansion import Expansion
from .objects import is_labelled, matrix_on, unpacked, vectors_on
from .options import Keywords, checked
from .parsing import DirectionsLike, as_block, parse, two_blocks
from .reduction import mass_matrix, reduced
from .times import Times, checked_times, on_pattern, over_times, times_or_none


def stored_entries(given: object, n: int, what: str) -> sp.csr_array:
    """Return the pattern: what a sparse matrix stores, zeros too, or where an array is not zero."""
    if not sp.issparse(given):
        given = as_double(given, what)
    if given.shape != (n, n):  # type: ignore[attr-defined]
        raise InputError(f"{what} has shape {given.shape}, but A is {n} by {n}")  # type: ignore[attr-defined]
    return stored_places(given)


def gradient_on_pattern(
    f: Function,
    operator: Operator,
    u: ArrayLike,
    v: ArrayLike,
    directions: DirectionsLike,
    pattern: sp.csr_array,
    times: ArrayLike | None,
    options: Options,
    by_mass: bool = False,
) -> tuple[sp.csr_array, Info]:
    n, nodes = operator.n, operator.nodes
    if times is None:
        (weights, block), moments = two_blocks(u, v, n, nodes), np.ones(1)
    else:  # the nodes of u run along its second axis
        v, moments = vectors_on(v, n, nodes, "v"), checked_times(f, times)
        weights = as_double(np.transpose(vectors_on(np.transpose(u), n, nodes, "u")) if is_labelled(u) else u, "u")
        block, shape = as_block(v, n, "v"), (len(moments), *np.shape(v))
        if weights.shape != shape:
            raise InputError(f"u has shape {weights.shape}; with {len(moments)} times it must be {shape}")
    weights = weights.reshape(len(moments), *block.shape).conj()
    question = PatternGradient(Directions.of(parsed := parse(directions, n, nodes)), block, weights, moments, pattern)
    if by_mass:
        pencil = cast(Generalized, reduced(operator, options))
        values, info = Expansion(f, pencil, parsed, [], moments).gradient(question, True, options)
    else:
        values, info = on_pattern(f, operator, question, options)
    return sp.csr_array((values[0].conj(), pattern.indices, pattern.indptr), pattern.shape), info


def pattern_gradient(
    f: FunctionLike,
    A: MatrixLike,
    u: ArrayLike,
    v: ArrayLike,
    *,
    directions: DirectionsLike = (),
    on: MatrixLike | None = None,
    times: ArrayLike | None = None,
    wrt: Literal["A", "mass"] = "A",
    **options: Unpack[Keywords],
) -> sp.csr_array:
    """Return G on the stored entries of A, with d(u^H L(A; directions) v) = trace(G^H dA).

    With no directions, L is f(A), and for real data ``G[i, j]`` is the derivative of u^T f(A) v by ``A[i, j]``.

    Parameters
    ----------
    f, A, **options
        As for `frechet`. The tolerance applies to the Frobenius norm of G.
    u, v : array
        Two vectors, or two n-by-r blocks for trace(u^H L v).
    directions : list, optional
        As for `frechet`. With one, G is the product of the Hessian with it.
    on : sparse matrix or array, optional
        Another pattern: the stored entries of a sparse matrix, zeros too, or the nonzero ones of an array.
    times : sequence of float, optional
        As for `frechet_action`: u has a row for each t, and G is for the sum of the terms.
    wrt : "A" or "mass"
        With "mass", G is by the entries of the option `mass`, and by default on those that it stores. The directions
        are still changes of A. With `nullspace` too, there may be none.

    Examples
    --------
    >>> import sparsefrechet as sf
    >>> sf.pattern_gradient("inv", [[2, 0], [0, 4]], [1, 1], [1, 1]).data.round(6)
    array([-0.25  , -0.0625])
    """
    settings, resolved, (entries, nodes) = checked(options), functions.resolve(f), unpacked(A)
    operator = as_operator(entries)
    operator.nodes = nodes
    if not isinstance(wrt, str) or wrt not in ("A", "mass"):
        raise InputError(f"wrt must be 'A' or 'mass', not {wrt!r:.60}")
    if wrt == "mass":
        if settings.mass is None:
            raise InputError("wrt is 'mass', but there is none; pass mass=M, which may be the identity")
        entries = mass_matrix(settings.mass, operator)
    elif on is None and not operator.has_entries:
        raise InputError("A is a LinearOperator, which has no stored entries; give the pattern with on=")
    places = entries if on is None else matrix_on(on, operator.n, nodes, "on")
    pattern = stored_entries(places, operator.n, wrt if on is None else "on")
    result, info = gradient_on_pattern(resolved, operator, u, v, directions, pattern, times, settings, wrt == "mass")
    warn_if_missed(settings.rtol, info.error_estimate, info.message)
    return result


def _vector(given: ArrayLike, operator: Operator, what: str) -> np.ndarray:
    if (block := as_block(given, operator.n, what, operator.nodes)).shape[1] != 1:
        raise InputError(f"{what} has {block.shape[1]} columns; it must be one vector")
    return block


def _parameters(directions: DirectionsLike, operator: Operator) -> tuple[tuple[Direction, ...], np.ndarray]:
    """Return the directions that are not zero, and which those are."""
    if not (parsed := parse(directions, operator.n, operator.nodes)):
        raise InputError("directions is empty; give one for each parameter")
    return tuple(each for each in parsed if each.size), np.array([each.size > 0 for each in parsed])


def jacobian_of(
    f: Function, operator: Operator, directions: DirectionsLike, b: ArrayLike, times: Times, options: Options
) -> tuple[np.ndarray, Info]:
    parameters, used = _parameters(directions, operator)
    found, info = over_times(
        f, operator, Jacobian(parameters, _vector(b, operator, "b")), times_or_none(f, times), options
    )
    if used.all():
        return found, info
    values = np.zeros((*found.shape[:-1], len(used)), found.dtype)
    values[..., used] = found
    return values, info


def jacobian(
    f: FunctionLike,
    A: MatrixLike,
    directions: DirectionsLike,
    b: ArrayLike,
    *,
    times: ArrayLike | None = None,
    **options: Unpack[Keywords],
) -> np.ndarray:
    """Return the n-by-p derivative of f(A) b by p parameters: column j is L(A; E_j) b.

    Parameters
    ----------
    f, A, **options
        As for `frechet`. The tolerance applies to the Frobenius norm of the result.
    directions : list
        E_j, the derivative of A by each parameter, in any form that `frechet` takes.
    b : array
        A vector.
    times : sequence of float, optional
        As for `frechet_action`: one Jacobian for each t, along a new first axis.

    Examples
    --------
    >>> import sparsefrechet as sf
    >>> sf.jacobian("exp", [[0.0]], [(0, 0)], [3]).round(6)
    array([[3.]])
    """
    return served(jacobian_of, f, A, directions, b, times, options=options)


def hessian_of(
    f: Function, operator: Operator, directions: DirectionsLike, u: ArrayLike, v: ArrayLike, options: Options
) -> tuple[np.ndarray, Info]:
    parameters, used = _parameters(directions, operator)
    question = Hessian(parameters, _vector(v, operator, "v"), _vector(u, operator, "u").conj())
    found, info = ask(f, operator, question, options)
    values = np.zeros((len(used),) * 2, found.dtype)
    values[np.ix_(used, used)] = found
    return values, info


def hessian(
    f: FunctionLike, A: MatrixLike, directions: DirectionsLike, u: ArrayLike, v: ArrayLike, **options: Unpack[Keywords]
) -> np.ndarray:
    """Return the p-by-p second derivatives of u^H f(A) v by p parameters: entry (i, j) is u^H L(A; E_i, E_j) v.

    A is taken to be linear in the parameters. Where it is not, add u^H L(A; d²A/dθ_i dθ_j) v.

    Parameters
    ----------
    f, A, directions, **options
        As for `jacobian`.
    u, v : array
        Two vectors.

    Examples
    --------
    >>> import sparsefrechet as sf
    >>> sf.hessian("inv", [[2.0]], [(0, 0)], [1], [1]).round(6)
    array([[0.25]])
    """
    return served(hessian_of, f, A, directions, u, v, options=options)
