"""f(A) b and trace f(A) for JAX, differentiable to any order. It needs the extra [jax]."""

import warnings
from collections.abc import Mapping, Sequence
from functools import partial, reduce
from typing import TYPE_CHECKING, Any, TypeAlias, Unpack

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

try:
    import jax
    import jax.numpy as jnp
except ImportError as error:
    raise ImportError("sparsefrechet.jax needs JAX; install the extra [jax]") from error
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jax.sharding import AbstractMesh, Mesh, NamedSharding, PartitionSpec

from .api.times import checked_times
from .autodiff import arguments, batches
from .autodiff.arguments import FrontEndKeywords, StaticArguments
from .autodiff.slots import Slots, by_columns
from .errors import DomainError, InputError, SparseFrechetError
from .functions import Function, FunctionLike
from .operators.operator import MatrixLike

if TYPE_CHECKING:
    from jax.experimental.sparse import BCOO, BCSR

__all__ = ["action", "entries", "frechet_action", "logdet", "propagate", "trace"]

Array: TypeAlias = jax.Array
ArrayOrNumbers: TypeAlias = jax.Array | ArrayLike
Abstract: TypeAlias = jax.core.ShapedArray

# Its operands are the rows, the columns and the values of A, the times, and then the slots' arrays. Times that are
# known are the parameter `exact` too, since JAX would round an operand to single precision by default.
_FIRST_SLOT = 4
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


def _evaluate(*operands: Array, static: StaticArguments, exact: tuple[float, ...] | None, layout: str) -> np.ndarray:
    arrays = [np.asarray(each) for each in operands]
    if arrays[2].dtype != static.dtype:
        raise InputError("JAX passed single precision for double; enable it with jax.config.update, not in a context")
    arrays[3] = arrays[3] if exact is None else np.array([exact])
    return batches.evaluate(static, layout, arrays)


def _eager(*operands: Array, **parameters: Any) -> Array:
    result = _evaluate(*operands, **parameters)
    for each in operands:
        if jax.typeof(each).sharding.mesh.explicit_axes:
            return jax.device_put(result, NamedSharding(_mesh(each), PartitionSpec()))
    return jnp.asarray(result)


def _abstract(*operands: Abstract, static: StaticArguments, exact: tuple[float, ...] | None, layout: str) -> Abstract:
    """The result has the dtype of the values, and varies over the same mesh axes."""
    members = np.broadcast_shapes(*(each.shape[:1] for each in operands))
    shape = Slots.of(layout, operands[_FIRST_SLOT:]).result_shape(operands[2].shape[1], operands[3].shape[1])
    mesh = next((each.sharding.mesh for each in operands if not each.sharding.mesh.empty), operands[2].sharding.mesh)
    return operands[2].update(shape=(*members, *shape), weak_type=False, sharding=NamedSharding(mesh, PartitionSpec()))


def _called_back(result: Abstract, *operands: Array, **parameters: Any) -> np.ndarray:
    try:
        return _evaluate(*operands, **parameters)
    except SparseFrechetError as error:
        # JAX does not promise to pass an exception on from compiled code, so a warning goes ahead of it.
        name = InputError.__name__ if isinstance(error, DomainError) else type(error).__name__
        warnings.warn(f"{name} in compiled code: {error}", stacklevel=1)
        if result.sharding.mesh.size > 1:  # the other devices would wait for this one, until XLA ends the process
            return np.full(result.shape, np.nan, result.dtype)
        raise


def _lowered(*operands: Array, **parameters: Any) -> Array:
    result = _abstract(*map(jax.typeof, operands), **parameters)
    return jax.pure_callback(
        partial(_called_back, result, **parameters), jax.ShapeDtypeStruct(result.shape, result.dtype), *operands
    )


def _lowering(context: mlir.LoweringRuleContext, *operands: Any, **parameters: Any) -> Any:
    """On one CPU the callback gets NumPy's arrays at once; `pure_callback` would first put them on a device again."""
    module, (result,) = context.module_context, context.avals_out
    if tuple(module.platforms) != ("cpu",) or getattr(module.axis_context, "num_devices", 0) != 1:
        return mlir.lower_fun(_lowered, multiple_results=False)(context, *operands, **parameters)

    def callback(*arrays: np.ndarray) -> tuple[np.ndarray]:
        return (_called_back(result, *arrays, **parameters),)

    given = None, operands, context.avals_in, context.avals_out
    return mlir.emit_python_callback(context, callback, *given, has_side_effect=False, returns_token=False)[0]


def _jvp(
    operands: Sequence[Array], tangents: Sequence[Array | ad.Zero], *, layout: str, **parameters: Any
) -> tuple[Array, Array]:
    matrix, slots = operands[:_FIRST_SLOT], Slots.of(layout, operands[_FIRST_SLOT:])
    changes = [*enumerate(tangents[_FIRST_SLOT:]), (None, tangents[2])]
    moved = [slots.along(place, each) for place, each in changes if not isinstance(each, ad.Zero)]
    value = _bind(matrix, slots, **parameters)
    terms = [_bind(matrix, each, **parameters) for each in moved]
    if not isinstance(tangents[3], ad.Zero):
        steps = by_columns(tangents[3])[:, :, None].astype(value.dtype)
        later = _bind(matrix, slots.later(None if slots.open == "u" else steps), **parameters)
        terms.append(later * steps if slots.open == "u" else later)
    return value, reduce(jnp.add, terms or [jnp.zeros_like(value)])


def _transpose(cotangent: Array, *operands: Array, layout: str, **parameters: Any) -> list[Array | None]:
    linear = [place for place, each in enumerate(operands) if ad.is_undefined_primal(each)]
    slots = Slots.of(layout, operands[_FIRST_SLOT:])
    if len(linear) != 1 or linear[0] < _FIRST_SLOT or slots.names[linear[0] - _FIRST_SLOT].isupper():
        raise InputError(
            "f(A) b is linear in b and in each direction, but not in the values, mass or times, nor in two at once"
        )
    opened, times = slots.transposed(linear[0] - _FIRST_SLOT, ad.instantiate_zeros(cotangent)), operands[3]
    if shared := operands[linear[0]].aval.shape[0] == 1:
        times, opened = opened.folded(operands[:3], times, jnp.broadcast_to)
    found = _bind([*operands[:3], times], opened, **parameters)
    found = found.sum(axis=0, keepdims=True) if shared else found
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
    result = _bind(flat[:_FIRST_SLOT], Slots.of(layout, flat[_FIRST_SLOT:]), **parameters)
    result = result.reshape(*shape, *result.shape[1:])
    for each in stacked:  # vmap wants its axis sharded as it was
        if axis := jax.typeof(each).sharding.spec[0]:
            return jax.sharding.reshard(result, NamedSharding(_mesh(each), PartitionSpec(axis))), 0
    return result, 0


_operation.def_impl(_eager)
_operation.def_abstract_eval(_abstract)
mlir.register_lowering(_operation, _lowering, cacheable=False)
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


def _check_plain(options: Mapping[str, Any]) -> None:
    if _is_traced([each for name, each in options.items() if name not in arguments.ARRAY_OPTIONS]):
        raise InputError("options must be plain numbers, and cannot be traced")


def _times(f: Function, times: ArrayOrNumbers | None) -> tuple[Array, tuple[float, ...] | None]:
    """Return the operand, and the times themselves unless they are traced."""
    if _is_traced(times):
        traced = _array(times, "times")
        arguments.check_times(f, np.dtype(traced.dtype), traced.shape)
        return traced.astype(float)[None], None
    exact = (1.0,) if times is None else tuple(checked_times(f, times).tolist())
    return jnp.zeros((1, len(exact))), exact


def _frechet_action(
    f: FunctionLike,
    values: ArrayOrNumbers,
    indices: tuple[ArrayOrNumbers, ArrayOrNumbers],
    directions: Sequence[ArrayOrNumbers],
    b: ArrayOrNumbers,
    times: ArrayOrNumbers | None,
    options: Mapping[str, Any],
    trace: tuple[int, bool] | None = None,
) -> Array:
    """For a `trace`, that holds the rows of A and whether it must be definite."""
    _check_plain(options)
    arrays = {name: _array(each, name) for name, each in arguments.named_arrays(values, b, directions, options).items()}
    static = arguments.static_arguments(f, {name: np.dtype(each.dtype) for name, each in arrays.items()}, options)
    static = static if trace is None else arguments.for_trace(static, *trace)
    pattern = dict(zip(("rows", "cols"), arguments.split_indices(indices), strict=True))
    pattern = {name: _array(each, name) if _is_traced(each) else np.array(each) for name, each in pattern.items()}
    arguments.check_shapes({name: each.shape for name, each in (arrays | pattern).items()}, static.size)
    shape = arrays["b"].shape
    for name, each in pattern.items():
        arguments.check_indices(name, np.dtype(each.dtype), None if _is_traced(each) else each, static.size or shape[0])
    a, block, *others = (
        (each if name == "nullspace" else each.astype(static.dtype))[None] for name, each in arrays.items()
    )
    moments, exact = _times(static.f, times)
    matrix = [*(jnp.asarray(each)[None] for each in pattern.values()), a, moments]
    slots = Slots.of(arguments.first_layout(arrays), [block.reshape(1, shape[0], -1), *others])
    result = _bind(matrix, slots, static=static, exact=exact)
    return result.reshape(shape if times is None else (moments.shape[1], *shape))


def frechet_action(
    f: FunctionLike,
    values: ArrayOrNumbers,
    indices: tuple[ArrayOrNumbers, ArrayOrNumbers],
    directions: Sequence[ArrayOrNumbers],
    b: ArrayOrNumbers,
    *,
    times: ArrayOrNumbers | None = None,
    **options: Unpack[FrontEndKeywords],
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
    return _frechet_action(f, values, indices, directions, b, times, options)


def action(
    f: FunctionLike,
    values: ArrayOrNumbers,
    indices: tuple[ArrayOrNumbers, ArrayOrNumbers],
    b: ArrayOrNumbers,
    *,
    times: ArrayOrNumbers | None = None,
    **options: Unpack[FrontEndKeywords],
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
        As for `sparsefrechet.frechet_action`: one result for each time. They may be traced and differentiated.
    **options
        As for `sparsefrechet.frechet_action`. Each derivative meets the tolerance too, at each time and for each
        member of a batch. In single precision the default `rtol` is 1e-6. `mass` is an array like `values`, on the
        same `indices`, and can be differentiated; `nullspace` is an array that cannot. With ``on_error="nan"``,
        values that are not finite, overflow or lie outside the domain of f give NaN, for that member alone.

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


def trace(
    f: FunctionLike,
    values: ArrayOrNumbers,
    indices: tuple[ArrayOrNumbers, ArrayOrNumbers],
    n: int,
    **options: Unpack[FrontEndKeywords],
) -> Array:
    """Return trace f(A), with derivatives of any order by `values`.

    Parameters
    ----------
    f, values, indices, **options
        As for `action`.
    n : int
        The rows of A.

    Examples
    --------
    >>> import jax, sparsefrechet as sf
    >>> def total(values):
    ...     return sf.jax.trace("exp", values, ([0, 1], [0, 1]), 2)
    >>> round(float(jax.grad(total)(jax.numpy.ones(2))[0]), 4)
    2.7183
    """
    return _frechet_action(f, values, indices, (), [1], None, options, (n, False))[0]


def logdet(
    values: ArrayOrNumbers, indices: tuple[ArrayOrNumbers, ArrayOrNumbers], n: int, **options: Unpack[FrontEndKeywords]
) -> Array:
    """Return log det A for a Hermitian positive definite A, with derivatives of any order by `values`.

    The value, the gradient and ``action("inv", ...)`` on the same values share one factorisation.

    Parameters
    ----------
    values, indices, n, **options
        As for `trace`. Both triangles must be listed.

    Examples
    --------
    >>> import jax, sparsefrechet as sf
    >>> gradient = jax.grad(sf.jax.logdet)(4 * jax.numpy.ones(2), ([0, 1], [0, 1]), 2)
    >>> round(float(gradient[0]), 4)
    0.25
    """
    return _frechet_action("log", values, indices, (), [1], None, options, (n, True))[0].real


def _term(given: Any) -> Any:
    if not hasattr(given, "nse"):
        return given
    values, indices = entries(given)
    return sp.coo_array((np.asarray(values), tuple(map(np.asarray, indices))), given.shape)


def propagate(
    terms: Sequence[MatrixLike],
    amplitudes: ArrayOrNumbers,
    b: ArrayOrNumbers,
    *,
    every: bool = False,
    **options: Unpack[FrontEndKeywords],
) -> Array:
    """Return the state after a product of exponentials, with derivatives of any order by `amplitudes` and `b`.

    Parameters
    ----------
    terms, amplitudes, b, every, **options
        As for `sparsefrechet.propagate`. The terms are constants: matrices of SciPy, NumPy or JAX.

    Examples
    --------
    >>> import jax, sparsefrechet as sf
    >>> def last(amplitudes):
    ...     return sf.jax.propagate([[[1.0]]], amplitudes, [1.0])[0]
    >>> round(float(jax.grad(last)(jax.numpy.ones((2, 1)))[0, 0]), 3)
    7.389
    """
    _check_plain(options)
    if _is_traced(terms):
        raise InputError("terms cannot be traced or differentiated; put what varies into the amplitudes")
    arrays = _array(amplitudes, "amplitudes"), _array(b, "b")
    with jax.ensure_compile_time_eval():
        terms = list(map(_term, terms)) if isinstance(terms, list | tuple) else terms
    kinds = [(np.dtype(each.dtype), each.shape) for each in arrays]
    static, (rows, cols, slices, weights) = arguments.for_product(terms, kinds[0], kinds[1], every, options)
    a, block = (each.astype(static.dtype) for each in arrays)
    a, block = a.reshape(1, -1), block.reshape(1, len(block), -1)
    matrix = [jnp.asarray(rows)[None], jnp.asarray(cols)[None], a, jnp.zeros((1, len(slices)))]
    result = _bind(
        matrix, Slots.of("uT", [block, jnp.asarray(weights)[None]]), static=static, exact=tuple(slices.tolist())
    )
    return result.reshape((len(slices), *arrays[1].shape) if every else arrays[1].shape)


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
