"""f(A) b and trace f(A) for PyTorch, differentiable to any order. It needs the extra [torch]."""

from collections.abc import Mapping, Sequence
from contextlib import nullcontext
from contextvars import ContextVar
from dataclasses import replace
from functools import reduce
from typing import Any, TypeAlias, Unpack

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

try:
    import torch
except ImportError as error:
    raise ImportError("sparsefrechet.torch needs PyTorch; install the extra [torch]") from error
from torch import Tensor
from torch.autograd import forward_ad
from torch.fx.experimental.proxy_tensor import get_proxy_mode

from .api.times import check_takes_times, checked_times
from .autodiff import arguments, batches, serialization
from .autodiff.arguments import FrontEndKeywords, StaticArguments
from .autodiff.slots import Slots, by_columns
from .errors import AccuracyWarning, InputError
from .functions import Function, FunctionLike
from .operators.operator import MatrixLike
from .support.threads import ignoring_warnings

__all__ = ["action", "entries", "frechet_action", "logdet", "propagate", "trace"]

TensorOrNumbers: TypeAlias = Tensor | ArrayLike

# The operands are the rows, the columns and the values of A, the times, and from here on the slots' arrays.
_FIRST_SLOT = 4

# Tracers record this operator. It is not a `custom_op`, whose forward-mode derivative would silently be zero.
_library = torch.library.Library("sparsefrechet", "DEF")
_library.define("action(Tensor[] operands, str open_slot, str static) -> Tensor", tags=[torch.Tag.pt2_compliant_tag])
_operator = torch.ops.sparsefrechet.action.default

# An operator takes only text. An eager call passes the object on beside it, with what that keeps of the matrix.
_passed: ContextVar[tuple[str, StaticArguments] | None] = ContextVar("static arguments", default=None)
# make_fx keeps only the graph, and torch.func.linearize runs it on uninitialised tangents: their faults mean nothing.
_discarded = ContextVar("discarded", default=False)


def _call(static: StaticArguments, layout: str, operands: Sequence[Tensor]) -> Tensor:
    tracing = torch.jit.is_tracing() or torch.compiler.is_compiling() or get_proxy_mode() is not None
    text = serialization.dumps(static, keep_objects=tracing)
    token, quiet = _passed.set((text, static)), _discarded.set(_discarded.get() or get_proxy_mode() is not None)
    try:
        return _operator(list(operands), layout, text)
    finally:
        _passed.reset(token)
        _discarded.reset(quiet)


def _static(text: str) -> StaticArguments:
    passed = _passed.get()
    return passed[1] if passed and passed[0] == text else serialization.loads(text)


def _unpacked(tensor: Tensor) -> forward_ad.UnpackedDualTensor:
    """Forward mode has one level. It is named, since a compiled graph enters it without telling `forward_ad`."""
    return forward_ad.unpack_dual(tensor, level=-1 if tensor.is_inference() else 0)


class _Rules(torch.autograd.Function):
    """The operator's derivatives in both modes, and its rule for batches."""

    @staticmethod
    def forward(static: StaticArguments, layout: str, *operands: Tensor) -> Tensor:
        return _call(static, layout, operands)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.static, ctx.layout, *operands = inputs
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(*operands)
        ctx.save_for_forward(*operands)

    @staticmethod
    @torch.compiler.disable
    def backward(ctx: Any, cotangent: Tensor | None) -> tuple[Tensor | None, ...]:
        """PyTorch's gradient is the conjugate transpose of the derivative, times the cotangent."""
        operands, (by_values, by_times, *by_slots) = ctx.saved_tensors, ctx.needs_input_grad[4:]
        shared, slots = operands[:_FIRST_SLOT], Slots.of(ctx.layout, operands[_FIRST_SLOT:])

        def gradient(place: int | None, like: Tensor, needed: bool) -> Tensor | None:
            if not needed or cotangent is None:
                return None
            times, opened = shared[3], slots.transposed(place, cotangent.conj())
            if like.shape[0] == 1:
                times, opened = opened.folded(shared[:3], times, torch.broadcast_to)
            return _call(ctx.static, opened.layout, [*shared[:3], times, *opened.arrays]).conj().sum_to_size(like.shape)

        of_times = None
        if by_times and cotangent is not None:
            later, weights = slots.later(), cotangent.conj()
            if slots.open != "u":
                later, weights = later.transposed(0, weights), slots.arrays[0]
            products = (_call(ctx.static, later.layout, [*shared, *later.arrays]) * weights).sum(2).real
            of_times = products.sum_to_size(by_columns(shared[3]).shape).reshape(shared[3].shape).to(shared[3].dtype)
        of_slots = map(gradient, range(len(by_slots)), slots.arrays, by_slots)
        return None, None, None, None, gradient(None, operands[2], by_values), of_times, *of_slots

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor | None) -> Tensor:
        of_values, of_times, *of_slots = tangents[4:]
        # PyTorch turns forward mode off here, and an outer one would then see a constant. It has no public switch.
        with forward_ad._set_fwd_grad_enabled(True):
            operands = [_unpacked(each).primal for each in ctx.saved_tensors]
            shared, slots = operands[:_FIRST_SLOT], Slots.of(ctx.layout, operands[_FIRST_SLOT:])
            changes = [*enumerate(of_slots), (None, of_values)]
            moved = [slots.along(place, each) for place, each in changes if each is not None]
            steps = None if of_times is None else by_columns(of_times)[:, :, None].to(shared[2].dtype)
            moved += [] if steps is None else [slots.later(None if slots.open == "u" else steps)]
            terms = [_call(ctx.static, each.layout, [*shared, *each.arrays]) for each in moved]
            if steps is not None and slots.open == "u":
                terms[-1] = terms[-1] * steps
            return reduce(torch.add, terms)

    @staticmethod
    def vmap(
        info: object, axes: tuple[int | None, ...], static: StaticArguments, layout: str, *operands: Tensor
    ) -> tuple[Tensor, int]:
        """The new axis joins the batch that the operation has already."""
        stacked = [
            each[None] if axis is None else each.movedim(axis, 0) for each, axis in zip(operands, axes[2:], strict=True)
        ]
        shape = torch.broadcast_shapes(*(each.shape[:2] for each in stacked))
        flat = [
            each[0] if each.shape[:2] == (1, 1) else each.expand(*shape, *each.shape[2:]).flatten(0, 1)
            for each in stacked
        ]
        return _call(static, layout, flat).unflatten(0, shape), 0


def _evaluate(operands: list[Tensor], layout: str, text: str) -> Tensor:
    static = replace(_static(text), on_error="nan") if _discarded.get() else _static(text)
    with ignoring_warnings(AccuracyWarning) if _discarded.get() else nullcontext():
        result = batches.evaluate(static, layout, [each.numpy(force=True) for each in operands])
    return torch.from_numpy(result).to(operands[2].device)


def _abstract(operands: list[Tensor], layout: str, text: str) -> Tensor:
    values, times = operands[2:_FIRST_SLOT]
    members = torch.broadcast_shapes(*(each.shape[:1] for each in operands))
    shape = Slots.of(layout, operands[_FIRST_SLOT:]).result_shape(values.shape[1], times.shape[1])
    # If any operand has no data, the result must not seem to have some.
    return next((each for each in operands if each.is_meta), values).new_empty((*members, *shape), dtype=values.dtype)


def _under_autograd(keys: torch.DispatchKeySet, operands: list[Tensor], layout: str, text: str) -> Tensor:
    """Both modes are off in `_Rules.forward`, so its call of the operator goes on to the next kernel."""
    if any(
        (each.requires_grad and torch.is_grad_enabled()) or _unpacked(each).tangent is not None for each in operands
    ):
        return _Rules.apply(_static(text), layout, *operands)
    return _operator.redispatch(keys.remove(keys.highestPriorityTypeId()), operands, layout, text)


def _under_transforms(operands: list[Tensor], layout: str, text: str) -> Tensor:
    try:
        return _Rules.apply(_static(text), layout, *operands)
    except RuntimeError as error:
        if "Functionalize rule" not in str(error):
            raise
        raise InputError(
            "torch.func.functionalize takes no operation with its own derivatives; use torch.export or torch.compile"
        ) from error


# torch.compile must not trace the kernels: it would turn their NumPy into PyTorch.
_library.impl("action", torch.compiler.disable(_evaluate), "CompositeExplicitAutograd")
_library.impl("action", torch.compiler.disable(_under_autograd), "Autograd", with_keyset=True)
_library.impl("action", torch.compiler.disable(_under_transforms), "FuncTorchDynamicLayerFrontMode")
torch.library.register_fake(_operator, _abstract, lib=_library)


def _tensor(given: TensorOrNumbers, name: str) -> Tensor:
    try:
        if isinstance(given, list | tuple) and any(isinstance(each, Tensor) for each in given):
            raise TypeError("a list of tensors would lose their gradients; stack them")
        tensor = given if isinstance(given, Tensor) else torch.from_numpy(np.array(given))
    except (TypeError, ValueError, RuntimeError) as error:
        raise InputError(f"{name} must be a tensor of numbers ({error!s:.80})") from None
    if tensor.layout != torch.strided:
        raise InputError(f"{name} is a sparse tensor; pass a matrix as *entries(A), and vectors in full")
    return tensor


def _dtype(tensor: Tensor, name: str) -> np.dtype:
    try:
        return np.dtype(str(tensor.dtype).removeprefix("torch."))
    except TypeError:
        raise InputError(f"{name} has dtype {tensor.dtype}; convert it to float32 or float64") from None


def _times(f: Function, times: TensorOrNumbers | None) -> Tensor:
    """Tensors stay tensors, so that a tracer does not take them for constants."""
    if times is None:
        return torch.ones(1, dtype=torch.float64, device="cpu")
    if isinstance(times, list | tuple) and any(isinstance(each, Tensor) for each in times):
        times = torch.stack([_tensor(each, "times") for each in times])
    if not isinstance(times, Tensor):
        return torch.from_numpy(checked_times(f, times))
    check_takes_times(f)
    tensor = _tensor(times, "times")
    if tensor.ndim != 1 or tensor.is_complex() or tensor.dtype == torch.bool:
        raise InputError(f"times must be a list of real numbers, not {tensor.dtype} of shape {tuple(tensor.shape)}")
    return tensor.to(torch.float64, copy=True)


def _frechet_action(
    f: FunctionLike,
    values: TensorOrNumbers,
    indices: tuple[TensorOrNumbers, TensorOrNumbers],
    directions: Sequence[TensorOrNumbers],
    b: TensorOrNumbers,
    times: TensorOrNumbers | None,
    options: Mapping[str, Any],
    trace: tuple[int, bool] | None,
) -> Tensor:
    """For a `trace`, that holds the rows of A and whether it must be definite."""
    given = arguments.named_arrays(values, b, directions, options)
    tensors = {name: _tensor(each, name) for name, each in given.items()}
    static = arguments.static_arguments(f, {name: _dtype(each, name) for name, each in tensors.items()}, options)
    static = static if trace is None else arguments.for_trace(static, *trace)
    pattern = {
        name: _tensor(each, name) for name, each in zip(("rows", "cols"), arguments.split_indices(indices), strict=True)
    }
    if not torch.jit.is_tracing():  # it warns of each look at a shape, and the operator checks them again
        arguments.check_shapes({name: tuple(each.shape) for name, each in (tensors | pattern).items()}, static.size)
    for name, each in pattern.items():
        arguments.check_indices(name, _dtype(each, name), None, 0)
    # The backward pass gets copies: autograd does not see a change through NumPy, nor one after torch.func.vjp.
    rows, cols = (each.clone() for each in pattern.values())
    dtype = getattr(torch, static.dtype.name)
    a, block, *others = (
        each.to(each.dtype if name == "nullspace" else dtype, copy=True) for name, each in tensors.items()
    )
    operands = rows, cols, a, _times(static.f, times), block[:, None] if block.ndim == 1 else block, *others
    result = _call(static, arguments.first_layout(tensors), [each[None] for each in operands]).squeeze(0)
    result = result.squeeze(0) if times is None else result
    return result.squeeze(-1) if block.ndim == 1 else result


_outside_the_graph = torch.compiler.disable(
    _frechet_action, reason="sparsefrechet: only a built-in f, with numbers and strings as options, goes into a graph"
)


def _constant(given: Any) -> Any:
    """torch.compile makes a number symbolic once it has changed. Asking for its value compiles for that value alone."""
    if isinstance(given, list | tuple):
        return [_constant(each) for each in given]
    if isinstance(given, dict):
        return {name: _constant(each) for name, each in given.items()}
    return (
        float(given) if isinstance(given, torch.SymFloat) else int(given) if isinstance(given, torch.SymInt) else given
    )


@torch.compiler.allow_in_graph
def _inside_the_graph(*given: Any) -> Tensor:
    """torch.compile runs this on fake tensors without reading its source, so the checks may use NumPy."""
    recipe, *rest = _constant(given)
    return _frechet_action(serialization.function_of(recipe), *rest)


def _without_numpy(given: Any) -> Any:
    if isinstance(given, list | tuple):
        return [_without_numpy(each) for each in given]
    if isinstance(given, np.ndarray) and torch.compiler.is_exporting():
        raise InputError("a strict torch.export loses the data of NumPy arrays; pass tensors")
    return torch.as_tensor(given) if isinstance(given, np.ndarray) else given


def _in_or_outside(f: FunctionLike, *every: Any) -> Tensor:
    """The arguments are those of `_frechet_action`."""
    *given, options, trace = every
    if torch.compiler.is_dynamo_compiling():
        recipe = serialization.recipe_of(f)
        arrays = {name: _without_numpy(each) for name, each in options.items() if name in arguments.ARRAY_OPTIONS}
        if recipe and all(serialization.is_plain(each) for name, each in options.items() if name not in arrays):
            return _inside_the_graph(recipe, *_without_numpy(given), {**options, **arrays}, trace)
    return _outside_the_graph(f, *given, options, trace)


def frechet_action(
    f: FunctionLike,
    values: TensorOrNumbers,
    indices: tuple[TensorOrNumbers, TensorOrNumbers],
    directions: Sequence[TensorOrNumbers],
    b: TensorOrNumbers,
    *,
    times: TensorOrNumbers | None = None,
    **options: Unpack[FrontEndKeywords],
) -> Tensor:
    """Return the Fréchet derivative L(A; directions) times b, which can itself be differentiated.

    Parameters
    ----------
    f, values, indices, b, times, **options
        As for `action`.
    directions : list of tensors
        Each is like `values`, on the same `indices`. Their number is the order of the derivative.

    Returns
    -------
    torch.Tensor
        Shaped as for `action`.

    Examples
    --------
    >>> import torch, sparsefrechet as sf
    >>> ones = torch.ones(2)
    >>> slope = sf.torch.frechet_action("inv", 2 * ones, ([0, 1], [0, 1]), [ones], ones)
    >>> round(float(slope[0]), 4)
    -0.25
    """
    return _in_or_outside(f, values, indices, directions, b, times, options, None)


def action(
    f: FunctionLike,
    values: TensorOrNumbers,
    indices: tuple[TensorOrNumbers, TensorOrNumbers],
    b: TensorOrNumbers,
    *,
    times: TensorOrNumbers | None = None,
    **options: Unpack[FrontEndKeywords],
) -> Tensor:
    """Return f(A) b, with derivatives of any order by `values` and `b`.

    Parameters
    ----------
    f : str or Function
        As for `sparsefrechet.frechet_action`.
    values : tensor
        The entries of A, whose size is that of b. Repeats add up.
    indices : (rows, cols)
        The places of the entries.
    b : tensor
        A vector, or a block of them.
    times : sequence of float, optional
        As for `sparsefrechet.frechet_action`: one result for each time. They may be batched and differentiated.
    **options
        As for `sparsefrechet.frechet_action`. Each derivative meets the tolerance too, at each time and for each
        member of a batch. In single precision the default `rtol` is 1e-6. `mass` is a tensor like `values`, on the
        same `indices`, and can be differentiated; `nullspace` is an array that cannot. With ``on_error="nan"``,
        values that are not finite, overflow or lie outside the domain of f give NaN, for that member alone.

    Returns
    -------
    torch.Tensor
        Shaped like b, after a first axis for any `times`.

    Examples
    --------
    >>> import torch, sparsefrechet as sf
    >>> def total(values):
    ...     return sf.torch.action("exp", values, ([0, 1], [0, 1]), torch.ones(2)).sum()
    >>> gradient = torch.func.grad(total)(torch.ones(2))
    >>> round(float(gradient[0]), 4)
    2.7183
    """
    return frechet_action(f, values, indices, (), b, times=times, **options)


def trace(
    f: FunctionLike,
    values: TensorOrNumbers,
    indices: tuple[TensorOrNumbers, TensorOrNumbers],
    n: int,
    **options: Unpack[FrontEndKeywords],
) -> Tensor:
    """Return trace f(A), with derivatives of any order by `values`.

    Parameters
    ----------
    f, values, indices, **options
        As for `action`.
    n : int
        The rows of A.

    Examples
    --------
    >>> import torch, sparsefrechet as sf
    >>> def total(values):
    ...     return sf.torch.trace("exp", values, ([0, 1], [0, 1]), 2)
    >>> round(float(torch.func.grad(total)(torch.ones(2))[0]), 4)
    2.7183
    """
    return _in_or_outside(f, values, indices, (), [1], None, options, (n, False))[0]


def logdet(
    values: TensorOrNumbers,
    indices: tuple[TensorOrNumbers, TensorOrNumbers],
    n: int,
    **options: Unpack[FrontEndKeywords],
) -> Tensor:
    """Return log det A for a Hermitian positive definite A, with derivatives of any order by `values`.

    The value, the gradient and ``action("inv", ...)`` on the same values share one factorisation.

    Parameters
    ----------
    values, indices, n, **options
        As for `trace`. Both triangles must be listed.

    Examples
    --------
    >>> import torch, sparsefrechet as sf
    >>> gradient = torch.func.grad(sf.torch.logdet)(4 * torch.ones(2), ([0, 1], [0, 1]), 2)
    >>> round(float(gradient[0]), 4)
    0.25
    """
    return _in_or_outside("log", values, indices, (), [1], None, options, (n, True))[0].real


def _term(given: Any) -> Any:
    if not isinstance(given, Tensor):
        return given
    if given.requires_grad or torch.func.debug_unwrap(given) is not given:
        raise InputError("terms cannot be differentiated or transformed; put what varies into the amplitudes")
    if given.layout != torch.strided:
        values, indices = entries(given)
        return sp.coo_array((_numbers(values), tuple(map(_numbers, indices))), given.shape)
    if _unpacked(given).tangent is not None:
        raise InputError("terms cannot be differentiated; put what varies into the amplitudes")
    return _numbers(given)


def _numbers(constant: Tensor) -> np.ndarray:
    """Inside a transform of torch.func, each operation wraps even a constant, and `numpy` takes one."""
    return np.from_dlpack(torch.func.debug_unwrap(constant.resolve_conj().resolve_neg().cpu()))


@torch.compiler.disable
def propagate(
    terms: Sequence[MatrixLike],
    amplitudes: TensorOrNumbers,
    b: TensorOrNumbers,
    *,
    every: bool = False,
    **options: Unpack[FrontEndKeywords],
) -> Tensor:
    """Return the state after a product of exponentials, with derivatives of any order by `amplitudes` and `b`.

    Parameters
    ----------
    terms, amplitudes, b, every, **options
        As for `sparsefrechet.propagate`. The terms are constants: matrices of SciPy, NumPy or PyTorch.

    Examples
    --------
    >>> import torch, sparsefrechet as sf
    >>> def last(amplitudes):
    ...     return sf.torch.propagate([[[1.0]]], amplitudes, [1.0])[0]
    >>> round(float(torch.func.grad(last)(torch.ones(2, 1))[0, 0]), 3)
    7.389
    """
    tensors = {name: _tensor(each, name) for name, each in (("amplitudes", amplitudes), ("b", b))}
    terms = list(map(_term, terms)) if isinstance(terms, list | tuple | Tensor) else terms
    kinds = [(_dtype(each, name), tuple(each.shape)) for name, each in tensors.items()]
    static, constants = arguments.for_product(terms, kinds[0], kinds[1], every, options)
    a, block = (each.to(getattr(torch, static.dtype.name), copy=True) for each in tensors.values())
    rows, cols, slices, weights = map(torch.tensor, constants)
    operands = rows, cols, a.flatten(), slices, block.reshape(block.shape[0], -1), weights
    result = _call(static, "uT", [each[None] for each in operands])
    return result.reshape((len(slices), *block.shape) if every else block.shape)


def entries(matrix: Tensor) -> tuple[Tensor, tuple[Tensor, Tensor]]:
    """Return the values and indices of a sparse matrix, as in ``action(f, *entries(A), b)``.

    Parameters
    ----------
    matrix : torch.Tensor, COO or CSR
        Square, with no batch or dense axes.

    Returns
    -------
    values : torch.Tensor
    indices : (rows, cols)

    Examples
    --------
    >>> import torch, sparsefrechet as sf
    >>> values, (rows, cols) = sf.torch.entries(torch.eye(2).to_sparse())
    >>> values.tolist(), rows.tolist(), cols.tolist()
    ([1.0, 1.0], [0, 1], [0, 1])
    """
    layouts = torch.sparse_coo, torch.sparse_csr
    if getattr(matrix, "layout", None) not in layouts or matrix.shape != matrix.shape[:1] * 2 or matrix.dense_dim():
        raise InputError(f"entries takes a square COO or CSR tensor with no batch or dense axes, not {matrix!r:.60}")
    if matrix.layout == torch.sparse_coo:
        matrix = matrix.coalesce()
        return matrix.values(), (matrix.indices()[0], matrix.indices()[1])
    if matrix.grad_fn is not None:
        raise InputError("PyTorch forms a dense array to differentiate through a CSR tensor; pass COO, or the values")
    return matrix.values(), (torch.repeat_interleave(matrix.crow_indices().diff()), matrix.col_indices())
