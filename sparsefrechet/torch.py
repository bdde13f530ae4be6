"""f(A) b for PyTorch, differentiable to any order in the entries of A and in b. It needs the extra [torch]."""

from collections.abc import Sequence
from functools import reduce
from typing import Any, Unpack

import numpy as np
from numpy.typing import ArrayLike

try:
    import torch
except ImportError as error:
    raise ImportError("sparsefrechet.torch needs PyTorch; install the extra [torch]") from error
from torch.autograd import forward_ad

from .api.options import Keywords
from .autodiff import arguments, batches
from .autodiff.arguments import StaticArguments
from .autodiff.slots import Slots
from .errors import InputError
from .functions import FunctionLike

__all__ = ["action", "entries", "frechet_action"]


def _apply(static: StaticArguments, matrix: Sequence[torch.Tensor], slots: Slots[torch.Tensor]) -> torch.Tensor:
    return _Operation.apply(static, slots.open, *matrix, *slots.arrays)


def _numpy(tensor: torch.Tensor) -> np.ndarray:
    return tensor.numpy(force=True)


class _Operation(torch.autograd.Function):
    """Its tensors are the rows, the columns and the values of A, and then the filled slots."""

    @staticmethod
    def forward(static: StaticArguments, open_slot: str, *tensors: torch.Tensor) -> torch.Tensor:
        arrays = list(map(_numpy, tensors))
        return torch.from_numpy(batches.evaluate(static, arrays[:3], Slots.of(open_slot, arrays[3:]))).to(
            tensors[2].device
        )

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: torch.Tensor) -> None:
        ctx.static, ctx.open_slot, *tensors = inputs
        ctx.shape = output.shape
        ctx.save_for_backward(*tensors)
        ctx.save_for_forward(*tensors)

    @staticmethod
    def backward(ctx: Any, *cotangents: torch.Tensor) -> tuple[torch.Tensor | None, ...]:
        """PyTorch's gradient is the conjugate transpose of the derivative, times the cotangent."""
        tensors, cotangent = ctx.saved_tensors, cotangents[0].conj()
        slots, gradients = Slots.of(ctx.open_slot, tensors[3:]), []
        for place, tensor, needed in zip(
            (None, *range(len(tensors) - 3)), tensors[2:], ctx.needs_input_grad[4:], strict=True
        ):
            found = _apply(ctx.static, tensors[:3], slots.transposed(place, cotangent)) if needed else None
            gradients.append(None if found is None else found.conj().sum_to_size(tensor.shape))
        return None, None, None, None, *gradients

    @staticmethod
    def jvp(ctx: Any, *tangents: torch.Tensor | None) -> torch.Tensor:
        # PyTorch turns forward mode off here, and an outer one would then see a constant and give zero.
        with forward_ad._set_fwd_grad_enabled(True):
            tensors = [forward_ad.unpack_dual(each).primal for each in ctx.saved_tensors]
            slots = Slots.of(ctx.open_slot, tensors[3:])
            moved = [slots.with_one(place, each) for place, each in enumerate(tangents[5:]) if each is not None]
            moved += [] if tangents[4] is None else [slots.along(tangents[4])]
            return reduce(torch.add, (_apply(ctx.static, tensors[:3], each).expand(ctx.shape) for each in moved))

    @staticmethod
    def vmap(info: Any, axes: tuple[int | None, ...], *inputs: Any) -> tuple[torch.Tensor, int]:
        """The new axis joins the batch that the operation has already."""
        stacked = [
            each[None] if axis is None else each.movedim(axis, 0)
            for each, axis in zip(inputs[2:], axes[2:], strict=True)
        ]
        shape = torch.broadcast_shapes(*(each.shape[:2] for each in stacked))
        flat = [
            each[0] if each.shape[:2] == (1, 1) else each.expand(*shape, *each.shape[2:]).flatten(0, 1)
            for each in stacked
        ]
        return _Operation.apply(*inputs[:2], *flat).unflatten(0, shape), 0


def _tensor(given: Any, name: str) -> torch.Tensor:
    try:
        if isinstance(given, list | tuple) and any(isinstance(each, torch.Tensor) for each in given):
            raise TypeError("a list of tensors would lose their gradients; stack them")
        tensor = given if isinstance(given, torch.Tensor) else torch.as_tensor(np.array(given))
    except (TypeError, ValueError, RuntimeError) as error:
        raise InputError(f"{name} must be a tensor of numbers ({error!s:.80})") from None
    if tensor.layout != torch.strided:
        raise InputError(f"{name} is a sparse tensor; pass a matrix as *entries(A), and vectors in full")
    return tensor


def _dtype(tensor: torch.Tensor, name: str) -> np.dtype:
    try:
        return np.dtype(str(tensor.dtype).removeprefix("torch."))
    except TypeError:
        raise InputError(f"{name} has dtype {tensor.dtype}; convert it to float32 or float64") from None


def _plain(times: Any) -> Any:
    for each in times if isinstance(times, list | tuple) else [times]:
        # Inside torch.func, an outer transform may be differentiating a tensor that looks constant from here.
        if isinstance(each, torch.Tensor) and (
            each.requires_grad
            or torch._C._functorch.is_functorch_wrapped_tensor(each)
            or forward_ad.unpack_dual(each).tangent is not None
        ):
            raise InputError("times must be plain numbers; to differentiate by a time, scale the values by it")
    return times.tolist() if isinstance(times, torch.Tensor) else times


@torch.compiler.disable
def frechet_action(
    f: FunctionLike,
    values: Any,
    indices: tuple[Any, Any],
    directions: Sequence[Any],
    b: Any,
    *,
    times: ArrayLike | None = None,
    **options: Unpack[Keywords],
) -> torch.Tensor:
    """Return L(A; directions) b, where each direction is a tensor like `values`, and can be differentiated too.

    The other arguments are those of `action`.
    """
    if not isinstance(directions, list | tuple):
        raise InputError("directions must be a list, even of one; each is a tensor like values")
    given = {"values": values, "b": b} | {f"directions[{i}]": each for i, each in enumerate(directions)}
    tensors = {name: _tensor(each, name) for name, each in given.items()}
    static = arguments.static_arguments(
        f, {name: _dtype(each, name) for name, each in tensors.items()}, _plain(times), options
    )
    pattern = {
        name: _tensor(each, name) for name, each in zip(("rows", "cols"), arguments.split_indices(indices), strict=True)
    }
    arguments.check_shapes({name: tuple(each.shape) for name, each in (tensors | pattern).items()})
    shape = tensors["b"].shape
    for name, each in pattern.items():
        arguments.check_indices(name, _dtype(each, name), None, shape[0])
    a, block, *others = (each.to(getattr(torch, static.dtype.name))[None] for each in tensors.values())
    matrix = [*(each[None] for each in pattern.values()), a]
    result = _apply(static, matrix, Slots(None, block.reshape(1, shape[0], -1), tuple(others)))
    return result.reshape(shape if times is None else (len(static.moments), *shape))


def action(
    f: FunctionLike,
    values: Any,
    indices: tuple[Any, Any],
    b: Any,
    *,
    times: ArrayLike | None = None,
    **options: Unpack[Keywords],
) -> torch.Tensor:
    """Return f(A) b. It has derivatives of any order by `values` and `b`, in autograd and in `torch.func`.

    Parameters
    ----------
    f, times, **options
        As for `sparsefrechet.frechet_action`. Each derivative meets the tolerance too. In single precision the
        default `rtol` is 1e-6.
    values, indices : tensor, (rows, cols)
        The entries of A, whose size is that of b. Repeats add up.
    b : tensor
        A vector, or a block of them.
    """
    return frechet_action(f, values, indices, (), b, times=times, **options)


def entries(matrix: torch.Tensor) -> tuple[torch.Tensor, tuple[torch.Tensor, torch.Tensor]]:
    """Return the values and indices of a COO or CSR tensor, as in ``action(f, *entries(A), b)``."""
    layouts = torch.sparse_coo, torch.sparse_csr
    if getattr(matrix, "layout", None) not in layouts or matrix.shape != matrix.shape[:1] * 2 or matrix.dense_dim():
        raise InputError(f"entries takes a square COO or CSR tensor with no batch or dense axes, not {matrix!r:.60}")
    if matrix.layout == torch.sparse_coo:
        matrix = matrix.coalesce()
        return matrix.values(), (matrix.indices()[0], matrix.indices()[1])
    if matrix.grad_fn is not None:
        raise InputError("PyTorch forms a dense array to differentiate through a CSR tensor; pass COO, or the values")
    return matrix.values(), (torch.repeat_interleave(matrix.crow_indices().diff()), matrix.col_indices())
