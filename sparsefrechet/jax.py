"""f(A) b for JAX, differentiable to any order in the entries of A and in b. It needs the extra [jax]."""

import warnings
from collections.abc import Sequence
from functools import partial, reduce
from typing import TYPE_CHECKING, Any, TypeAlias, Unpack

import numpy as np
from numpy.typing import ArrayLike

try:
    import jax
    import jax.numpy as jnp
except ImportError as error:
    raise ImportError("sparsefrechet.jax needs JAX; install the extra [jax]") from error
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jax.sharding import AbstractMesh, Mesh, NamedSharding, PartitionSpec

from .api.options import Keywords
from .api.times import checked_times
from .autodiff import arguments, batches
from .autodiff.arguments import StaticArguments
from .autodiff.slots import Slots
from .errors import InputError, SparseFrechetError
from .functions import FunctionLike

if TYPE_CHECKING:
    from jax.experimental.sparse import BCOO, BCSR

__all__ = ["action", "entries", "frechet_action"]

Array: TypeAlias = jax.Array
ArrayOrNumbers: TypeAlias = jax.Array | ArrayLike
Abstract: TypeAlias = jax.core.ShapedArray

# Its operands are the rows, the columns and the values of A, and then the slots' arrays. The times are a parameter,
# since JAX would round an operand to single precision unless told otherwise.
_operation = Primitive("sparsefrechet")


def _mesh(array: Array) -> Mesh | AbstractMesh:
    return (jax.typeof(array) if _is_traced(array) else array).sharding.mesh


def _whole(array: Array) -> Array:
    """Gather an array whose type says that it is sharded: the work is done on one host."""
    spec = jax.typeof(array).sharding.spec
    sharded = any(spec) or spec.unreduced or spec.reduced
    return jax.sharding.reshard(array, NamedSharding(_mesh(array), PartitionSpec())) if sharded else array


def _varying_alike(operands: Sequence[Array]) -> list[Array]:
    """Under shard_map, let all operands vary over the same mesh axes. The transpose of that sums over the devices."""
    types = [jax.typeof(each).manual_axis_type for each in operands]
    if any(each.unreduced for each in types):
        raise InputError("an argument is unreduced over a mesh axis; sum it with psum first")
    axes = frozenset().union(*(each.varying for each in types))
    return [
        jax.lax.pcast(each, tuple(axes - own.varying), to="varying") if axes - own.varying else each
        for each, own in zip(operands, types, strict=True)
    ]


def _bind(matrix: Sequence[Array], slots: Slots[Array], **parameters: Any) -> Array:
    return _operation.bind(*_varying_alike([*matrix, *slots.arrays]), layout=slots.layout, **parameters)


def _evaluate(*operands: Array, static: StaticArguments, times: tuple[float, ...], layout: str) -> np.ndarray:
    arrays = [np.asarray(each) for each in operands]
    if arrays[2].dtype != static.dtype:
        raise InputError("JAX passed single precision for double; enable it with jax.config.update, not in a context")
    return batches.evaluate(static, layout, [*arrays[:3], np.array([times]), *arrays[3:]])


def _eager(*operands: Array, **parameters: Any) -> Array:
    result = _evaluate(*operands, **parameters)
    for each in operands:
        if jax.typeof(each).sharding.mesh.explicit_axes:
            return jax.device_put(result, NamedSharding(_mesh(each), PartitionSpec()))
    return jnp.asarray(result)


def _abstract(*operands: Abstract, static: StaticArguments, times: tuple[float, ...], layout: str) -> Abstract:
    """The result has the dtype of the values, and varies over the same mesh axes."""
    members = np.broadcast_shapes(*(each.shape[:1] for each in operands))
    shape = Slots.of(layout, operands[3:]).result_shape(operands[2].shape[1], len(times))
    mesh = next((each.sharding.mesh for each in operands if not each.sharding.mesh.empty), operands[2].sharding.mesh)
    return operands[2].update(shape=(*members, *shape), weak_type=False, sharding=NamedSharding(mesh, PartitionSpec()))


def _called_back(result: Abstract, *operands: Array, **parameters: Any) -> np.ndarray:
    try:
        return _evaluate(*operands, **parameters)
    except SparseFrechetError as error:
        # JAX does not promise to pass an exception on from compiled code, so a warning goes ahead of it.
        warnings.warn(f"{type(error).__name__} in compiled code: {error}", stacklevel=1)
        if result.sharding.mesh.size > 1:  # the other devices would wait for this one, until XLA ends the process
            return np.full(result.shape, np.nan, result.dtype)
        raise


def _lowered(*operands: Array, **parameters: Any) -> Array:
    result = _abstract(*map(jax.typeof, operands), **parameters)
    return jax.pure_callback(
        partial(_called_back, result, **parameters), jax.ShapeDtypeStruct(result.shape, result.dtype), *operands
    )


def _jvp(
    operands: Sequence[Array], tangents: Sequence[Array | ad.Zero], *, layout: str, **parameters: Any
) -> tuple[Array, Array]:
    matrix, slots = operands[:3], Slots.of(layout, operands[3:])
    changes = [*enumerate(tangents[3:]), (None, tangents[2])]
    moved = [slots.along(place, each) for place, each in changes if not isinstance(each, ad.Zero)]
    value = _bind(matrix, slots, **parameters)
    return value, reduce(jnp.add, [_bind(matrix, each, **parameters) for each in moved] or [jnp.zeros_like(value)])


def _transpose(cotangent: Array, *operands: Array, layout: str, **parameters: Any) -> list[Array | None]:
    linear = [place for place, each in enumerate(operands) if ad.is_undefined_primal(each)]
    slots = Slots.of(layout, operands[3:])
    if len(linear) != 1 or linear[0] < 3 or slots.names[linear[0] - 3].isupper():
        raise InputError(
            "f(A) b is linear in b and in each direction, but not in the values or mass, nor in two at once"
        )
    found = _bind(operands[:3], slots.transposed(linear[0] - 3, ad.instantiate_zeros(cotangent)), **parameters)
    found = found.sum(axis=0, keepdims=True) if operands[linear[0]].aval.shape[0] == 1 else found
    return [found if place in linear else None for place in range(len(operands))]


def _batched(
    operands: Sequence[Array], axes: Sequence[int | None], *, layout: str, **parameters: Any
) -> tuple[Array, int]:
    """The new axis joins the batch that the operation has already."""
    stacked = [
        each[None] if axis is None else jnp.moveaxis(each, axis, 0) for each, axis in zip(operands, axes, strict=True)
    ]
    shape = np.broadcast_shapes(*(each.shape[:2] for each in stacked))
    flat = [
        each[0]
        if each.shape[:2] == (1, 1)
        else jnp.broadcast_to(each, (*shape, *each.shape[2:])).reshape(shape[0] * shape[1], *each.shape[2:])
        for each in map(_whole, stacked)
    ]
    result = _bind(flat[:3], Slots.of(layout, flat[3:]), **parameters)
    result = result.reshape(*shape, *result.shape[1:])
    for each in stacked:  # vmap wants its axis sharded as it was
        if axis := jax.typeof(each).sharding.spec[0]:
            return jax.sharding.reshard(result, NamedSharding(_mesh(each), PartitionSpec(axis))), 0
    return result, 0


_operation.def_impl(_eager)
_operation.def_abstract_eval(_abstract)
mlir.register_lowering(_operation, mlir.lower_fun(_lowered, multiple_results=False), cacheable=False)
ad.primitive_jvps[_operation] = _jvp
ad.primitive_transposes[_operation] = _transpose
batching.primitive_batchers[_operation] = _batched


def _is_traced(given: object) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(given))


def _array(given: ArrayOrNumbers, name: str) -> Array:
    try:
        # JAX may share the memory of a NumPy array, and read it only after the caller has changed it.
        return _whole(jnp.asarray(given.copy() if isinstance(given, np.ndarray) else given))
    except (TypeError, ValueError, OverflowError) as error:
        raise InputError(
            f"{name} must be an array of numbers; for a sparse matrix, see entries() ({error!s:.80})"
        ) from None


def frechet_action(
    f: FunctionLike,
    values: ArrayOrNumbers,
    indices: tuple[ArrayOrNumbers, ArrayOrNumbers],
    directions: Sequence[ArrayOrNumbers],
    b: ArrayOrNumbers,
    *,
    times: ArrayLike | None = None,
    **options: Unpack[Keywords],
) -> Array:
    """Return the Fréchet derivative L(A; directions) times b, which can itself be differentiated.

    Parameters
    ----------
    f, values, indices, b, times, **options
        As for `action`.
    directions : list of arrays
        Each is like `values`, on the same `indices`. Their number is the order of the derivative.

    Returns
    -------
    jax.Array
        Shaped as for `action`.

    Examples
    --------
    >>> import jax, sparsefrechet as sf
    >>> ones = jax.numpy.ones(2)
    >>> slope = sf.jax.frechet_action("inv", 2 * ones, ([0, 1], [0, 1]), [ones], ones)
    >>> round(float(slope[0]), 4)
    -0.25
    """
    if _is_traced((times, [each for name, each in options.items() if name not in arguments.ARRAY_OPTIONS])):
        raise InputError("times and options must be plain numbers; to differentiate by a time, scale the values by it")
    arrays = {name: _array(each, name) for name, each in arguments.named_arrays(values, b, directions, options).items()}
    static = arguments.static_arguments(f, {name: np.dtype(each.dtype) for name, each in arrays.items()}, options)
    pattern = dict(zip(("rows", "cols"), arguments.split_indices(indices), strict=True))
    pattern = {name: _array(each, name) if _is_traced(each) else np.array(each) for name, each in pattern.items()}
    arguments.check_shapes({name: each.shape for name, each in (arrays | pattern).items()})
    shape = arrays["b"].shape
    for name, each in pattern.items():
        arguments.check_indices(name, np.dtype(each.dtype), None if _is_traced(each) else each, shape[0])
    a, block, *others = (
        (each if name == "nullspace" else each.astype(static.dtype))[None] for name, each in arrays.items()
    )
    matrix = [*(jnp.asarray(each)[None] for each in pattern.values()), a]
    moments = (1.0,) if times is None else tuple(checked_times(static.f, times).tolist())
    slots = Slots.of(arguments.first_layout(arrays), [block.reshape(1, shape[0], -1), *others])
    result = _bind(matrix, slots, static=static, times=moments)
    return result.reshape(shape if times is None else (len(moments), *shape))


def action(
    f: FunctionLike,
    values: ArrayOrNumbers,
    indices: tuple[ArrayOrNumbers, ArrayOrNumbers],
    b: ArrayOrNumbers,
    *,
    times: ArrayLike | None = None,
    **options: Unpack[Keywords],
) -> Array:
    """Return f(A) b, with derivatives of any order by `values` and `b`.

    Parameters
    ----------
    f : str or Function
        As for `sparsefrechet.frechet_action`.
    values : array
        The entries of A, whose size is that of b. Repeats add up.
    indices : (rows, cols)
        The places of the entries.
    b : array
        A vector, or a block of them.
    times : sequence of float, optional
        As for `sparsefrechet.frechet_action`: one result for each time. They cannot be traced.
    **options
        As for `sparsefrechet.frechet_action`. Each derivative meets the tolerance too, at each time and for each
        member of a batch. In single precision the default `rtol` is 1e-6. `mass` is an array like `values`, on the
        same `indices`, and can be differentiated; `nullspace` is an array that cannot.

    Returns
    -------
    jax.Array
        Shaped like b, after a first axis for any `times`.

    Examples
    --------
    >>> import jax, sparsefrechet as sf
    >>> def total(values):
    ...     return sf.jax.action("exp", values, ([0, 1], [0, 1]), jax.numpy.ones(2)).sum()
    >>> gradient = jax.grad(total)(jax.numpy.ones(2))
    >>> round(float(gradient[0]), 4)
    2.7183
    """
    return frechet_action(f, values, indices, (), b, times=times, **options)


def entries(matrix: "BCOO | BCSR") -> tuple[Array, tuple[Array, Array]]:
    """Return the values and indices of a sparse matrix, as in ``action(f, *entries(A), b)``.

    Parameters
    ----------
    matrix : BCOO or BCSR
        Square, with no batch or dense axes.

    Returns
    -------
    values : jax.Array
    indices : (rows, cols)

    Examples
    --------
    >>> import jax, sparsefrechet as sf
    >>> from jax.experimental.sparse import BCOO
    >>> values, (rows, cols) = sf.jax.entries(BCOO.fromdense(jax.numpy.eye(2)))
    >>> values.tolist(), rows.tolist(), cols.tolist()
    ([1.0, 1.0], [0, 1], [0, 1])
    """
    from jax.experimental import sparse

    matrix = matrix.to_bcoo() if isinstance(matrix, sparse.BCSR) else matrix
    if not isinstance(matrix, sparse.BCOO) or matrix.shape != matrix.shape[:1] * 2 or matrix.n_sparse != 2:
        raise InputError(f"entries takes a square BCOO or BCSR matrix with no batch or dense axes, not {matrix!r:.60}")
    stored = (matrix.indices < matrix.shape[0]).all(axis=1)  # the rest is padding
    rows, cols = jnp.where(stored[:, None], matrix.indices, 0).T
    return jnp.where(stored, matrix.data, 0), (rows, cols)
