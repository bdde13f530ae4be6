"""f(A) b for JAX, differentiable to any order in the entries of A and in b. It needs the extra [jax]."""

import warnings
from collections.abc import Sequence
from functools import partial, reduce
from typing import Any, Unpack

import numpy as np
from numpy.typing import ArrayLike

try:
    import jax
    import jax.numpy as jnp
except ImportError as error:
    raise ImportError("sparsefrechet.jax needs JAX; install the extra [jax]") from error
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from .api.options import Keywords
from .autodiff import arguments, batches
from .autodiff.arguments import StaticArguments
from .autodiff.slots import Slots
from .errors import InputError, SparseFrechetError
from .functions import FunctionLike

__all__ = ["action", "entries", "frechet_action"]

# Its operands are the rows, the columns and the values of A, and then the filled slots.
_operation = Primitive("sparsefrechet")


def _bind(static: StaticArguments, matrix: Sequence[Any], slots: Slots[Any]) -> Any:
    return _operation.bind(*matrix, *slots.arrays, static=static, open_slot=slots.open)


def _evaluate(*operands: Any, static: StaticArguments, open_slot: str) -> np.ndarray:
    arrays = [np.asarray(each) for each in operands]
    if arrays[2].dtype != static.dtype:
        raise InputError("JAX passed single precision for double; enable it with jax.config.update, not in a context")
    return batches.evaluate(static, arrays[:3], Slots.of(open_slot, arrays[3:]))


def _abstract(*operands: Any, static: StaticArguments, open_slot: str) -> Any:
    members = np.broadcast_shapes(*(each.shape[:1] for each in operands))
    shape = static.shape(operands[2].shape[1], Slots.of(open_slot, operands[3:]))
    return jax.core.ShapedArray((*members, *shape), static.dtype)


def _called_back(*operands: Any, **parameters: Any) -> np.ndarray:
    try:
        return _evaluate(*operands, **parameters)
    except SparseFrechetError as error:
        # JAX does not promise to pass an exception on from compiled code, so a warning goes ahead of it.
        warnings.warn(f"{type(error).__name__} in compiled code: {error}", stacklevel=1)
        raise


def _lowered(*operands: Any, **parameters: Any) -> Any:
    result = _abstract(*operands, **parameters)
    return jax.pure_callback(
        partial(_called_back, **parameters), jax.ShapeDtypeStruct(result.shape, result.dtype), *operands
    )


def _jvp(
    operands: Sequence[Any], tangents: Sequence[Any], *, static: StaticArguments, open_slot: str
) -> tuple[Any, Any]:
    matrix, slots = operands[:3], Slots.of(open_slot, operands[3:])
    moved = [slots.with_one(place, each) for place, each in enumerate(tangents[3:]) if not isinstance(each, ad.Zero)]
    moved += [] if isinstance(tangents[2], ad.Zero) else [slots.along(tangents[2])]
    value = _bind(static, matrix, slots)
    terms = [_bind(static, matrix, each) for each in moved] or [jnp.zeros_like(value)]
    return value, reduce(jnp.add, (jnp.broadcast_to(term, value.shape) for term in terms))


def _transpose(cotangent: Any, *operands: Any, static: StaticArguments, open_slot: str) -> list[Any]:
    linear = [place for place, each in enumerate(operands) if ad.is_undefined_primal(each)]
    if len(linear) != 1 or linear[0] < 3:
        raise InputError("f(A) b is linear in b and in each direction, but not in the values of A, nor in two at once")
    slots = Slots.of(open_slot, operands[3:]).transposed(linear[0] - 3, ad.instantiate_zeros(cotangent))
    found = _bind(static, operands[:3], slots)
    found = found.sum(axis=0, keepdims=True) if operands[linear[0]].aval.shape[0] == 1 else found
    return [found if place in linear else None for place in range(len(operands))]


def _batched(operands: Sequence[Any], axes: Sequence[int | None], **parameters: Any) -> tuple[Any, int]:
    """The new axis joins the batch that the operation has already."""
    stacked = [
        each[None] if axis is None else jnp.moveaxis(each, axis, 0) for each, axis in zip(operands, axes, strict=True)
    ]
    shape = np.broadcast_shapes(*(each.shape[:2] for each in stacked))
    flat = [
        each[0]
        if each.shape[:2] == (1, 1)
        else jnp.broadcast_to(each, (*shape, *each.shape[2:])).reshape(shape[0] * shape[1], *each.shape[2:])
        for each in stacked
    ]
    result = _operation.bind(*flat, **parameters)
    return result.reshape(*shape, *result.shape[1:]), 0


_operation.def_impl(lambda *operands, **parameters: jnp.asarray(_evaluate(*operands, **parameters)))
_operation.def_abstract_eval(_abstract)
mlir.register_lowering(_operation, mlir.lower_fun(_lowered, multiple_results=False), cacheable=False)
ad.primitive_jvps[_operation] = _jvp
ad.primitive_transposes[_operation] = _transpose
batching.primitive_batchers[_operation] = _batched


def _is_traced(given: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(given))


def _array(given: Any, name: str) -> Any:
    try:
        return jnp.asarray(given)
    except (TypeError, ValueError, OverflowError) as error:
        raise InputError(
            f"{name} must be an array of numbers; for a sparse matrix, see entries() ({error!s:.80})"
        ) from None


def frechet_action(
    f: FunctionLike,
    values: Any,
    indices: tuple[Any, Any],
    directions: Sequence[Any],
    b: Any,
    *,
    times: ArrayLike | None = None,
    **options: Unpack[Keywords],
) -> jax.Array:
    """Return L(A; directions) b, where each direction is an array like `values`, and can be differentiated too.

    The other arguments are those of `action`.
    """
    if _is_traced((times, options)):
        raise InputError("times and options must be plain numbers; to differentiate by a time, scale the values by it")
    if not isinstance(directions, list | tuple):
        raise InputError("directions must be a list, even of one; each is an array like values")
    given = {"values": values, "b": b} | {f"directions[{i}]": each for i, each in enumerate(directions)}
    arrays = {name: _array(each, name) for name, each in given.items()}
    static = arguments.static_arguments(
        f, {name: np.dtype(each.dtype) for name, each in arrays.items()}, times, options
    )
    pattern = dict(zip(("rows", "cols"), arguments.split_indices(indices), strict=True))
    pattern = {name: _array(each, name) if _is_traced(each) else np.asarray(each) for name, each in pattern.items()}
    arguments.check_shapes({name: each.shape for name, each in (arrays | pattern).items()})
    shape = arrays["b"].shape
    for name, each in pattern.items():
        arguments.check_indices(name, np.dtype(each.dtype), None if _is_traced(each) else each, shape[0])
    a, block, *others = (each.astype(static.dtype)[None] for each in arrays.values())
    matrix = [*(jnp.asarray(each)[None] for each in pattern.values()), a]
    result = _bind(static, matrix, Slots(None, block.reshape(1, shape[0], -1), tuple(others)))
    return result.reshape(shape if times is None else (len(static.moments), *shape))


def action(
    f: FunctionLike,
    values: Any,
    indices: tuple[Any, Any],
    b: Any,
    *,
    times: ArrayLike | None = None,
    **options: Unpack[Keywords],
) -> jax.Array:
    """Return f(A) b. It works under `jit` and `vmap`, and has derivatives of any order by `values` and `b`.

    Parameters
    ----------
    f, times, **options
        As for `sparsefrechet.frechet_action`; none of them can be traced. Each derivative meets the tolerance too.
        In single precision the default `rtol` is 1e-6.
    values, indices : array, (rows, cols)
        The entries of A, whose size is that of b. Repeats add up.
    b : array
        A vector, or a block of them.
    """
    return frechet_action(f, values, indices, (), b, times=times, **options)


def entries(matrix: Any) -> tuple[jax.Array, tuple[jax.Array, jax.Array]]:
    """Return the values and indices of a BCOO or BCSR matrix, as in ``action(f, *entries(A), b)``."""
    from jax.experimental import sparse

    matrix = matrix.to_bcoo() if isinstance(matrix, sparse.BCSR) else matrix
    if not isinstance(matrix, sparse.BCOO) or matrix.shape != matrix.shape[:1] * 2 or matrix.n_sparse != 2:
        raise InputError(f"entries takes a square BCOO or BCSR matrix with no batch or dense axes, not {matrix!r:.60}")
    stored = (matrix.indices < matrix.shape[0]).all(axis=1)  # the rest is padding
    rows, cols = jnp.where(stored[:, None], matrix.indices, 0).T
    return jnp.where(stored, matrix.data, 0), (rows, cols)
