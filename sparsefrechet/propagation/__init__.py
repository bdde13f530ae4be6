"""Products of exponentials, as in a control pulse or a model whose rates change with time.

`terms.py` holds the matrices, `sweep.py` goes through the slices, by the kernels or by `planned.py`, and `product.py`
controls the error of the whole.
"""

from collections.abc import Iterable, Mapping
from typing import Any, Unpack

import numpy as np
from numpy.typing import ArrayLike

from ..api.call import warn_if_missed
from ..api.objects import vectors_on
from ..api.options import Keywords, checked
from ..api.parsing import as_block, is_vector
from ..errors import InputError
from ..info import Info
from ..operators.operator import MatrixLike
from ..problem.options import Options
from ..support.arrays import as_double
from .product import Product
from .terms import Terms


def check_amplitudes(shape: tuple[int, ...], terms: int) -> None:
    if len(shape) != 2 or shape[1] != terms or not shape[0]:
        raise InputError(
            f"amplitudes has shape {shape}; it needs a row for each slice, and {terms} column(s), one for each term"
        )


def check_options(options: Mapping[str, Any]) -> None:
    for name in ("mass", "nullspace", "spectrum", "nodes", "entrywise"):
        if options.get(name) is not None and options[name] is not False:
            raise InputError(f"a product of slices does not take {name}; call frechet_action for each slice")


def _product(terms: object, amplitudes: ArrayLike, options: Options) -> Product:
    check_options(vars(options))
    parsed, numbers = Terms.of(terms), as_double(amplitudes, "amplitudes")
    check_amplitudes(numbers.shape, parsed.count)
    return Product(parsed, numbers)


def states_of(terms: object, amplitudes: ArrayLike, b: Any, every: bool, options: Options) -> tuple[np.ndarray, Info]:
    if not isinstance(every, bool | np.bool_):
        raise InputError(f"every must be True or False, not {every!r:.60}")
    product = _product(terms, amplitudes, options)
    values, info = product.states(as_block(b, product.terms.n, "b", product.terms.nodes), bool(every), options)
    values = values[..., 0] if is_vector(b) else values
    return values if every else values[0], info


def gradient_of(terms: object, amplitudes: ArrayLike, u: Any, b: Any, options: Options) -> tuple[np.ndarray, Info]:
    product = _product(terms, amplitudes, options)
    n, nodes, slices = product.terms.n, product.terms.nodes, len(product.amplitudes)
    block = as_block(b, n, "b", nodes)
    shape = (n,) if is_vector(b) else block.shape
    weights = as_double(vectors_on(u, n, nodes, "u") if is_vector(u) or np.ndim(u) == len(shape) else u, "u")
    if weights.shape not in (shape, (slices, *shape)):
        raise InputError(
            f"u has shape {weights.shape}; it must be {shape}, as b, or {(slices, *shape)} for every slice"
        )
    return product.gradient(weights.reshape(-1, *block.shape).conj(), block, options)


def propagate(
    terms: Iterable[MatrixLike],
    amplitudes: ArrayLike,
    b: ArrayLike,
    *,
    every: bool = False,
    **options: Unpack[Keywords],
) -> np.ndarray:
    """Return the last of x_s = exp(the sum over j of amplitudes[s, j] terms[j]) x_(s-1), which start from b.

    Parameters
    ----------
    terms : list of matrices
        Square, and of one size. A time step and a factor -i belong in them, or in the amplitudes.
    amplitudes : array
        A row for each slice, and a column for each term; real or complex.
    b : array
        A vector, or a block of them.
    every : bool
        Return x after each slice, along a new first axis.
    **options
        As for `frechet`. The tolerance is for each x that is returned, with the errors of all slices before it.

    Examples
    --------
    >>> import sparsefrechet as sf
    >>> sf.propagate([[[0, 1], [0, 0]], [[0, 0], [1, 0]]], [[2, 0], [0, 3]], [0, 1]).round(6)
    array([2., 7.])
    """
    values, info = states_of(terms, amplitudes, b, every, settings := checked(options))
    warn_if_missed(settings.rtol, info.error_estimate, info.message)
    return values


def propagate_gradient(
    terms: Iterable[MatrixLike], amplitudes: ArrayLike, u: ArrayLike, b: ArrayLike, **options: Unpack[Keywords]
) -> np.ndarray:
    """Return the derivatives of u^H x by the amplitudes, in their shape, for the x of `propagate`.

    Parameters
    ----------
    terms, amplitudes, b, **options
        As for `propagate`. The tolerance applies to the Frobenius norm of the result.
    u : array
        Shaped like b. With a first axis for the slices, the derivatives are those of the sum of u[s]^H x_s.

    Examples
    --------
    >>> import sparsefrechet as sf
    >>> sf.propagate_gradient([[[1.0]]], [[0.0], [1.0]], [1], [1]).round(4)
    array([[2.7183],
           [2.7183]])
    """
    values, info = gradient_of(terms, amplitudes, u, b, settings := checked(options))
    warn_if_missed(settings.rtol, info.error_estimate, info.message)
    return values
