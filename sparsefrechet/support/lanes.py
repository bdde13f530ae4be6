"""Machine operations that Numba lacks: short vectors in registers, raw pointers, calls by address, atomic counters.

Numba vectorises long loops only, so a row's few sums would otherwise run one at a time. Each function here takes the
types of its arguments, and returns its signature with the code to emit.
"""

import sys
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.extending import models, register_model

# An intrinsic is called without its first argument, which its declared type does not say.
intrinsic: Callable[[Callable], Callable] = extending.intrinsic
Emitter = tuple[object, Callable]
_INT32 = ir.IntType(32)

# Lets another thread have the core.
yield_core = types.ExternalFunction("SwitchToThread" if sys.platform == "win32" else "sched_yield", types.int32())


class Lanes(types.Type):
    """A vector of `width` doubles."""

    def __init__(self, width: int) -> None:
        self.width = width
        super().__init__(f"Lanes({width})")


def _vector(width: int) -> ir.VectorType:
    return ir.VectorType(ir.DoubleType(), width)


@register_model(Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: object, lanes: Lanes) -> None:
        super().__init__(manager, lanes, _vector(lanes.width))


def _place(builder: ir.IRBuilder, pointer: ir.Value, index: ir.Value, width: int) -> ir.Value:
    return builder.bitcast(builder.gep(pointer, [index]), _vector(width).as_pointer())


def _shuffled(builder: ir.IRBuilder, vector: ir.Value, order: list[int]) -> ir.Value:
    return builder.shuffle_vector(vector, vector, ir.Constant(ir.VectorType(_INT32, len(order)), order))


@intrinsic
def zeros(_: object, width: types.IntegerLiteral | types.UniTuple) -> Emitter | None:
    """The width is a constant or the length of a tuple, so that it is known when the kernel is compiled."""
    if not (count := getattr(width, "literal_value", 0) or getattr(width, "count", 0)):
        return None
    return Lanes(count)(width), lambda context, builder, signature, given: ir.Constant(_vector(count), [0.0] * count)


@intrinsic
def load(_: object, pointer: types.CPointer, index: types.Integer, like: Lanes) -> Emitter:
    def emit(context: object, builder: ir.IRBuilder, signature: object, given: list) -> ir.Value:
        return builder.load(_place(builder, given[0], given[1], like.width), align=8)

    return like(pointer, types.intp, like), emit


@intrinsic
def store(_: object, pointer: types.CPointer, index: types.Integer, value: Lanes) -> Emitter:
    def emit(context: object, builder: ir.IRBuilder, signature: object, given: list) -> None:
        builder.store(given[2], _place(builder, given[0], given[1], value.width), align=8)

    return types.void(pointer, types.intp, value), emit


@intrinsic
def prefetch(_: object, pointer: types.CPointer, index: types.Integer) -> Emitter:
    """Ask for a number that will be read soon."""

    def emit(context: object, builder: ir.IRBuilder, signature: object, given: list) -> None:
        address = builder.bitcast(builder.gep(given[0], [given[1]]), cgutils.voidptr_t)
        kind = ir.FunctionType(ir.VoidType(), [address.type, _INT32, _INT32, _INT32])
        hint = builder.module.declare_intrinsic("llvm.prefetch", [address.type], kind)
        builder.call(hint, [address, _INT32(0), _INT32(3), _INT32(1)])  # to read, into every cache, as data

    return types.void(pointer, types.intp), emit


@intrinsic
def multiply_add(_: object, factor: types.Number | Lanes, vector: Lanes, total: Lanes) -> Emitter:
    """factor * vector + total. The factor is a number, or one for each lane; if complex, it takes lanes in pairs."""
    width = vector.width

    def emit(context: object, builder: ir.IRBuilder, signature: object, given: list) -> ir.Value:
        def spread(*numbers: ir.Value) -> ir.Value:
            lanes = ir.Constant(_vector(width), ir.Undefined)
            for lane, number in enumerate(numbers):
                lanes = builder.insert_element(lanes, number, _INT32(lane))
            return _shuffled(builder, lanes, [lane % len(numbers) for lane in range(width)])

        def fused(left: ir.Value, right: ir.Value, rest: ir.Value) -> ir.Value:
            return builder.fadd(builder.fmul(left, right, flags=["contract"]), rest, flags=["contract"])

        if not isinstance(factor, types.Complex):
            return fused(given[0] if isinstance(factor, Lanes) else spread(given[0]), given[1], given[2])
        real, imaginary = (builder.extract_value(given[0], part) for part in (0, 1))
        turned = _shuffled(builder, given[1], [lane ^ 1 for lane in range(width)])
        return fused(spread(builder.fneg(imaginary), imaginary), turned, fused(spread(real), given[1], given[2]))

    return total(factor, vector, total), emit


@intrinsic
def swapped(_: object, vector: Lanes) -> Emitter:
    """Exchange the real and the imaginary part of each pair of lanes."""
    order = [min(lane ^ 1, vector.width - 1) for lane in range(vector.width)]
    return vector(vector), lambda context, builder, signature, given: _shuffled(builder, given[0], order)


@intrinsic
def flushed(_: object, vector: Lanes, least: types.Float) -> Emitter:
    """Put zeros for the lanes whose magnitude is below `least`."""

    def emit(context: object, builder: ir.IRBuilder, signature: object, given: list) -> ir.Value:
        kind = given[0].type
        bound = _shuffled(builder, builder.insert_element(kind(ir.Undefined), given[1], _INT32(0)), [0] * vector.width)
        name = f"llvm.fabs.v{vector.width}f64"
        magnitude = cgutils.get_or_insert_function(builder.module, ir.FunctionType(kind, [kind]), name)
        small = builder.fcmp_ordered("<", builder.call(magnitude, given[:1]), bound)
        return builder.select(small, kind([0.0] * vector.width), given[0])

    return vector(vector, types.float64), emit


@intrinsic
def load_repeated(_: object, pointer: types.CPointer, index: types.Integer, times: Any, like: Lanes) -> Emitter | None:
    """Load fewer numbers, each into a constant number of neighbouring lanes."""

    def emit(context: object, builder: ir.IRBuilder, signature: object, given: list) -> ir.Value:
        loaded = builder.load(_place(builder, given[0], given[1], like.width // times.literal_value), align=8)
        return _shuffled(builder, loaded, [lane // times.literal_value for lane in range(like.width)])

    return (like(pointer, types.intp, times, like), emit) if isinstance(times, types.IntegerLiteral) else None


@intrinsic
def doubles_at(_: object, address: types.Integer) -> Emitter:
    """Unlike arrays, pointers have no reference count that threads would fight over, and they compile much faster."""
    kind, machine = types.CPointer(types.float64), ir.DoubleType().as_pointer()
    return kind(types.intp), lambda context, builder, signature, given: builder.inttoptr(given[0], machine)


@intrinsic
def doubles(_: object, pointer: types.CPointer) -> Emitter:
    """Take real or complex numbers as doubles."""
    kind, machine = types.CPointer(types.float64), ir.DoubleType().as_pointer()
    return kind(pointer), lambda context, builder, signature, given: builder.bitcast(given[0], machine)


@intrinsic
def moved(_: object, pointer: types.CPointer, count: types.Integer) -> Emitter:
    return pointer(pointer, types.intp), lambda context, builder, signature, given: builder.gep(given[0], [given[1]])


@intrinsic
def at(_: object, pointer: types.CPointer, count: types.Integer) -> Emitter:
    """`moved`, and then `doubles`."""

    def emit(context: object, builder: ir.IRBuilder, signature: object, given: list) -> ir.Value:
        return builder.bitcast(builder.gep(given[0], [given[1]]), ir.DoubleType().as_pointer())

    return types.CPointer(types.float64)(pointer, types.intp), emit


@intrinsic
def pair_sums(_: object, vector: Lanes) -> Emitter:
    """Return the sums of the even and of the odd lanes."""

    def emit(context: Any, builder: ir.IRBuilder, signature: Any, given: list) -> ir.Value:
        total, half = given[0], vector.width
        while (half := half // 2) > 1:
            total = builder.fadd(*(_shuffled(builder, total, [*range(at, at + half)]) for at in (0, half)))
        sums = [builder.extract_element(total, _INT32(lane)) for lane in (0, 1)]
        return context.make_tuple(builder, signature.return_type, sums)

    return types.UniTuple(types.float64, 2)(vector), emit


@intrinsic
def pointers(_: object, arrays: Any) -> Emitter | None:
    """Return pointers to the first elements of a tuple of arrays, which must be in C order."""
    kinds = types.Tuple([types.CPointer(array.dtype) for array in arrays])

    def emit(context: Any, builder: ir.IRBuilder, signature: object, given: list) -> ir.Value:
        pairs = zip(arrays, cgutils.unpack_tuple(builder, given[0]), strict=True)
        starts = [context.make_array(kind)(context, builder, array).data for kind, array in pairs]
        return context.make_tuple(builder, kinds, starts)

    return (kinds(arrays), emit) if all(array.layout == "C" for array in arrays) else None


def _word(builder: ir.IRBuilder, address: ir.Value) -> ir.Value:
    return builder.inttoptr(address, cgutils.intp_t.as_pointer())


@intrinsic
def call_each(_: object, first: types.Integer, end: types.Integer, step: types.Integer, shared: types.Type) -> Emitter:
    """At each address in the range stands that of a kernel. Call it with a pointer to what follows, and `shared`."""

    def emit(context: Any, builder: ir.IRBuilder, signature: object, given: list) -> None:
        kinds = types.CPointer(types.intp), shared
        pointer = context.call_conv.get_function_type(types.none, kinds).as_pointer()
        with cgutils.for_range_slice(builder, *given[:3]) as (address, _):
            words = _word(builder, address)
            callee, rest = builder.inttoptr(builder.load(words), pointer), builder.gep(words, [_INT32(1)])
            context.call_conv.call_function(builder, callee, types.none, kinds, (rest, given[3]))

    return types.void(types.intp, types.intp, types.intp, shared), emit


@intrinsic
def call(_: object, address: types.Integer, arguments: types.BaseTuple) -> Emitter:
    """Call the kernel at this address, which must have been compiled for just these types."""

    def emit(context: Any, builder: ir.IRBuilder, signature: object, given: list) -> None:
        callee = builder.inttoptr(given[0], context.call_conv.get_function_type(types.none, arguments).as_pointer())
        context.call_conv.call_function(builder, callee, types.none, arguments, cgutils.unpack_tuple(builder, given[1]))

    return types.void(types.intp, arguments), emit


@intrinsic
def gemm(_: object, address: types.Integer, transposed: types.Boolean, shape: Any, blocks: Any, steps: Any) -> Emitter:
    """C -= A B or A B^T, by the dgemm or zgemm at this address. The rest: (m, n, k), (A, B, C), and their strides."""

    def emit(context: object, builder: ir.IRBuilder, signature: object, given: list) -> None:
        def stored(value: ir.Value) -> ir.Value:
            return cgutils.alloca_once_value(builder, value)

        m, n, k, lda, ldb, ldc = (
            stored(builder.trunc(each, _INT32)) for at in (2, 4) for each in cgutils.unpack_tuple(builder, given[at])
        )
        plain, turned = (ir.IntType(8)(ord(letter)) for letter in "NT")
        alpha, beta = (stored(ir.Constant(_vector(2), [sign, 0.0])) for sign in (-1.0, 1.0))
        a, b, c = cgutils.unpack_tuple(builder, given[3])
        letters = stored(plain), stored(builder.select(given[1], turned, plain))
        arguments = [*letters, m, n, k, alpha, a, lda, b, ldb, beta, c, ldc]
        kind = ir.FunctionType(ir.VoidType(), [each.type for each in arguments])
        builder.call(builder.inttoptr(given[0], kind.as_pointer()), arguments)

    triple = types.UniTuple(types.int64, 3)
    return types.void(types.intp, types.boolean, triple, blocks, triple), emit


@intrinsic
def atomic_load(_: object, address: types.Integer) -> Emitter:
    def emit(context: object, builder: ir.IRBuilder, signature: object, given: list) -> ir.Value:
        return builder.load_atomic(_word(builder, given[0]), "acquire", 8)

    return types.intp(types.intp), emit


@intrinsic
def atomic_add(_: object, address: types.Integer, amount: types.Integer) -> Emitter:
    def emit(context: object, builder: ir.IRBuilder, signature: object, given: list) -> ir.Value:
        return builder.atomic_rmw("add", _word(builder, given[0]), given[1], "acq_rel")

    return types.intp(types.intp, types.intp), emit


@intrinsic
def claim(_: object, address: types.Integer, expected: types.Integer) -> Emitter:
    """Compare and swap: raise a counter by one if it has the expected value, and say whether this thread did so."""

    def emit(context: object, builder: ir.IRBuilder, signature: object, given: list) -> ir.Value:
        raised = builder.add(given[1], cgutils.intp_t(1))
        outcome = builder.cmpxchg(_word(builder, given[0]), given[1], raised, "acq_rel", "acquire")
        return builder.extract_value(outcome, 1)

    return types.boolean(types.intp, types.intp), emit
