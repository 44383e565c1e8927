"""Eight floating-point numbers that a kernel computes with as one.

The compiler vectorises only innermost loops, and pays for tests and leftovers each time that it enters one. That is
half the cost of a loop over a hundred points. With `Lanes` a kernel says itself what goes side by side. They are
LLVM's vectors, which it fits to whatever registers the processor has. These functions exist only inside kernels.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir  # type: ignore[import-untyped]
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

from frim_bridge.arrays import DrawArray

LANES = 8
_LANE_NUMBERS = ir.VectorType(ir.IntType(32), LANES)
_intrinsic: Callable[[Callable[..., Any]], Callable[..., Any]] = intrinsic


class Lanes(types.Type):  # type: ignore[misc]
    """numba's name for a vector of `dtype`."""

    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        super().__init__(name=f"Lanes({dtype})")


@register_model(Lanes)  # type: ignore[untyped-decorator]
def _model(manager: Any, kind: Lanes) -> Any:
    return models.PrimitiveModel(manager, kind, ir.VectorType(manager[kind.dtype].get_value_type(), LANES))


def padded(values: Any, shape: tuple[int, ...]) -> DrawArray:
    """`values` in single precision, filled up with zeros to `shape`, at an address from which lanes load fastest."""
    size = int(np.prod(shape))
    room = np.zeros(size + LANES, np.float32)
    out = room[-room.ctypes.data // room.itemsize % LANES :][:size].reshape(shape)
    out[tuple(map(slice, np.shape(values)))] = values
    return out


def _holds(array: Any, *dtypes: Any) -> bool:
    return isinstance(array, types.Array) and array.layout == "C" and array.dtype in dtypes


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    """That of the lanes that begin at array[index], for a function whose first two arguments those are."""
    kind, index_kinds = signature.args[:2]
    pairs = zip(cgutils.unpack_tuple(builder, arguments[1]), index_kinds, strict=True)
    index = [context.cast(builder, value, own, types.intp) for value, own in pairs]
    entry = cgutils.get_item_pointer(
        context, builder, kind, context.make_array(kind)(context, builder, arguments[0]), index
    )
    return builder.bitcast(entry, context.get_value_type(Lanes(kind.dtype)).as_pointer())


@_intrinsic
def load(_: Any, array: Any, index: Any) -> Any:
    """The entries of `array` from the tuple `index` on, along its last axis, which must have room for them.

    Entries of one byte become single precision.
    """
    if not _holds(array, types.float32, types.float64, types.int8):
        return None
    kind = Lanes(types.float32 if array.dtype == types.int8 else array.dtype)

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        lanes = builder.load(_address(context, builder, signature, arguments), align=1)
        return lanes if array.dtype == kind.dtype else builder.sitofp(lanes, context.get_value_type(kind))

    return kind(array, index), build


@_intrinsic
def store(_: Any, array: Any, index: Any, lanes: Any) -> Any:
    """The reverse of `load`."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        builder.store(arguments[2], _address(context, builder, signature, arguments), align=1)

    return (types.void(array, index, lanes), build) if _holds(array, lanes.dtype) else None


@_intrinsic
def repeat(_: Any, number: Any) -> Any:
    """`number` in every lane."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        empty = context.get_value_type(signature.return_type)(None)
        first = builder.insert_element(empty, arguments[0], ir.IntType(32)(0))
        return builder.shuffle_vector(first, first, _LANE_NUMBERS(None))

    return (Lanes(number)(number), build) if isinstance(number, types.Float) else None


@_intrinsic
def total(_: Any, lanes: Any) -> Any:
    """The sum of the lanes."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        sums, distance = arguments[0], LANES
        while distance := distance // 2:
            partners = _LANE_NUMBERS([lane ^ distance for lane in range(LANES)])
            sums = builder.fadd(sums, builder.shuffle_vector(sums, sums, partners))
        return builder.extract_element(sums, ir.IntType(32)(0))

    return lanes.dtype(lanes), build


def _define(instruction: str, *operators: Callable[[Any, Any], Any]) -> None:
    """Let Python's `operators` stand for LLVM's `instruction`."""

    @_intrinsic
    def apply(_: Any, left: Any, right: Any) -> Any:
        def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            return getattr(builder, instruction)(*arguments, flags=("contract",))

        return left(left, right), build

    def for_lanes(left: Any, right: Any) -> Any:
        return (lambda left, right: apply(left, right)) if isinstance(left, Lanes) and left == right else None

    for own in operators:
        overload(own, strict=False)(for_lanes)


_define("fadd", operator.add, operator.iadd)
_define("fmul", operator.mul, operator.imul)
