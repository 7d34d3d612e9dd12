"""Short vectors for compiled kernels: a few reals of one precision, which LLVM keeps in the processor's registers.

They serve loops that numba would not vectorise by itself. Their number of lanes is a constant of the source, and LLVM
splits them into whatever vectors the processor has. They have +, − and ×, among themselves and with scalars.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

from parmaze.numerics.arrays import Array
from parmaze.numerics.jit import inlined
from parmaze.numerics.machine_code import shuffled

_FLAGS = ("contract", "reassoc", "nsz")


class Lanes(types.Type):
    """numba's type of such a vector."""

    def __init__(self, real: Any, count: int) -> None:
        self.real, self.count = real, count
        super().__init__(f"Lanes({real}, {count})")


@register_model(Lanes)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Lanes) -> None:
        super().__init__(manager, kind, ir.VectorType(manager.lookup(kind.real).get_value_type(), kind.count))


def _address(context: Any, builder: Any, array_type: Any, array: Any, start: Any, kind: Lanes) -> Any:
    first = builder.gep(context.make_array(array_type)(context, builder, array).data, [start])
    return builder.bitcast(first, context.get_value_type(kind).as_pointer())


@intrinsic(prefer_literal=True)
def load(_: Any, array: Any, start: Any, count: Any) -> Any:
    """`count` values of a contiguous array, from the flat index `start`."""
    kind = Lanes(array.dtype, count.literal_value)

    def emit(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        return builder.load(
            _address(context, builder, array, given[0], given[1], kind), align=array.dtype.bitwidth // 8
        )

    return kind(array, types.int64, count), emit


@intrinsic(prefer_literal=True)
def on_stack(_: Any, count: Any, dtype: Any) -> Any:
    """An aligned array that lasts until the kernel returns. LLVM knows that it overlaps no other."""
    kind = types.Array(dtype.dtype, 1, "C")

    def emit(context: Any, builder: Any, *_: Any) -> Any:
        item, array = context.get_data_type(kind.dtype), context.make_array(kind)(context, builder)
        data, size = cgutils.alloca_once(builder, item, count.literal_value), context.get_abi_sizeof(item)
        data.align = 64
        length, stride = cgutils.intp_t(count.literal_value), cgutils.intp_t(size)
        context.populate_array(array, data=data, shape=[length], strides=[stride], itemsize=stride, meminfo=None)
        return array._getvalue()

    return kind(count, dtype), emit


@inlined
def zeros_on_stack(count: int, dtype: type) -> Array:
    array = on_stack(count, dtype)
    for i in range(count):
        array[i] = 0
    return array


@intrinsic
def store(_: Any, array: Any, start: Any, vector: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, given: Any) -> None:
        builder.store(
            given[2], _address(context, builder, array, given[0], given[1], vector), align=array.dtype.bitwidth // 8
        )

    return (types.none(array, types.int64, vector), emit) if array.dtype == vector.real else None


@intrinsic
def zeros_like(_: Any, vector: Any) -> Any:
    return vector(vector), lambda context, *_: context.get_constant_null(vector)


@intrinsic
def total(_: Any, vector: Any) -> Any:
    """The sum of its lanes, whose number is a power of two."""

    def emit(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        value = given[0]
        while half := value.type.count // 2:
            value = builder.fadd(*(shuffled(builder, value, value, range(at, at + half)) for at in (0, half)))
        return builder.extract_element(value, cgutils.int32_t(0))

    return vector.real(vector), emit


@intrinsic
def lanes_below(_: Any, vector: Any, limit: Any) -> Any:
    """An integer with a bit set for each lane that is less than the scalar `limit`, from the lowest bit up."""

    def emit(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        below = builder.fcmp_ordered("<", given[0], _as_vector(context, builder, given[1], limit, vector))
        return builder.zext(builder.bitcast(below, ir.IntType(vector.count)), ir.IntType(64))

    return types.int64(vector, limit), emit


@intrinsic
def lowest_bit(_: Any, bits: Any) -> Any:
    """The number of the lowest bit that is set."""
    return types.int64(types.int64), lambda _, builder, __, given: builder.cttz(given[0], cgutils.true_bit)


def _as_vector(context: Any, builder: Any, value: Any, own: Any, kind: Lanes) -> Any:
    if own == kind:
        return value
    scalar = context.cast(builder, value, own, kind.real)
    lone = builder.insert_element(context.get_constant_undef(kind), scalar, cgutils.int32_t(0))
    return shuffled(builder, lone, lone, [0] * kind.count)


def _define(instruction: str, *operators: Callable[..., Any]) -> None:
    @intrinsic
    def apply(_: Any, a: Any, b: Any) -> Any:
        kind = a if isinstance(a, Lanes) else b

        def emit(context: Any, builder: Any, signature: Any, given: Any) -> Any:
            both = (_as_vector(context, builder, *operand, kind) for operand in zip(given, (a, b), strict=True))
            return getattr(builder, instruction)(*both, flags=_FLAGS)

        return kind(a, b), emit

    def implementation(a, b):  # type: ignore[no-untyped-def]  # numba wants the same signature as the lambda's.
        return (lambda a, b: apply(a, b)) if isinstance(a, Lanes) or isinstance(b, Lanes) else None

    for function in operators:
        overload(function)(implementation)


_define("fadd", operator.add, operator.iadd)
_define("fsub", operator.sub)
_define("fmul", operator.mul)
