"""Eight numbers that a kernel computes with as one.

The compiler vectorises only innermost loops, and pays for tests and leftovers each time that it enters one. A recursion
it cannot vectorise at all. With `Lanes` a kernel says itself what goes side by side, such as eight visits. They are
LLVM's vectors, which it fits to whatever registers the processor has. They have + - * /, also with a plain number.
These functions exist only inside kernels.
"""

import operator
from collections.abc import Callable
from itertools import product
from typing import Any

from llvmlite import ir  # type: ignore[import-untyped]
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

LANES = 8
#: The bytes in a line of the processor's cache, which are eight numbers in double precision and sixteen in single.
LINE = 64
#: Lanes have no logarithm, so one is taken of the product of so many factors. Each may be as far from 1 as 1e38.
FACTORS = 8
_EACH = [ir.IntType(32)(lane) for lane in range(LANES)]
_intrinsic: Callable[[Callable[..., Any]], Callable[..., Any]] = intrinsic


class Lanes(types.Type):  # type: ignore[misc]
    """numba's name for a vector of `dtype`."""

    def __init__(self, dtype: Any, count: int = LANES) -> None:
        self.dtype, self.count = dtype, count
        super().__init__(name=f"Lanes({dtype}, {count})")


@register_model(Lanes)  # type: ignore[untyped-decorator]
def _model(manager: Any, kind: Lanes) -> Any:
    return models.PrimitiveModel(manager, kind, ir.VectorType(manager[kind.dtype].get_value_type(), kind.count))


def _holds(array: Any, *dtypes: Any) -> bool:
    return isinstance(array, types.Array) and array.layout == "C" and array.dtype in dtypes


def _entry(context: Any, builder: Any, kind: Any, array: Any, index: list[Any]) -> Any:
    """The address of array[index]. Axes that the index leaves out at the end are at 0."""
    index = index + [context.get_constant(types.intp, 0)] * (kind.ndim - len(index))
    return cgutils.get_item_pointer(context, builder, kind, context.make_array(kind)(context, builder, array), index)


def _numbers(context: Any, builder: Any, kinds: Any, index: Any) -> list[Any]:
    pairs = zip(cgutils.unpack_tuple(builder, index), kinds, strict=True)
    return [context.cast(builder, value, own, types.intp) for value, own in pairs]


def _address(context: Any, builder: Any, signature: Any, arguments: Any, count: int = LANES) -> Any:
    """That of the lanes that begin at array[index], for a function whose first two arguments those are."""
    kind, index = signature.args[0], _numbers(context, builder, signature.args[1], arguments[1])
    entry = _entry(context, builder, kind, arguments[0], index)
    return builder.bitcast(entry, context.get_value_type(Lanes(kind.dtype, count)).as_pointer())


def _addresses(context: Any, builder: Any, signature: Any, arguments: Any) -> list[Any]:
    """Those of array[row, *index] for each of the rows, for a function whose first three arguments those are."""
    kind, index = signature.args[0], _numbers(context, builder, signature.args[2], arguments[2])
    first = _entry(context, builder, kind, arguments[0], [context.get_constant(types.intp, 0), *index])
    stride = builder.extract_value(context.make_array(kind)(context, builder, arguments[0]).strides, 0)
    start = builder.bitcast(first, cgutils.voidptr_t)
    offsets = [builder.mul(builder.extract_element(arguments[1], lane), stride) for lane in _EACH]
    return [builder.bitcast(builder.gep(start, [offset]), first.type) for offset in offsets]


def _joined(builder: Any, numbers: list[Any]) -> Any:
    lanes = ir.VectorType(numbers[0].type, LANES)(None)
    for lane, number in zip(_EACH, numbers, strict=True):
        lanes = builder.insert_element(lanes, number, lane)
    return lanes


def _lane_numbers(numbers: list[int]) -> Any:
    return ir.VectorType(ir.IntType(32), len(numbers))(numbers)


def _repeated(builder: Any, number: Any, count: int = LANES) -> Any:
    first = builder.insert_element(ir.VectorType(number.type, count)(None), number, _EACH[0])
    return builder.shuffle_vector(first, first, _lane_numbers([0] * count))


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
def load_line(_: Any, array: Any, index: Any) -> Any:
    """The same, with as many lanes as fill a `LINE`."""
    kind = Lanes(array.dtype, 8 * LINE // array.dtype.bitwidth)

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, signature, arguments, kind.count), align=1)

    return (kind(array, index), build) if _holds(array, types.float32, types.float64) else None


@_intrinsic
def store(_: Any, array: Any, index: Any, lanes: Any) -> Any:
    """The reverse of `load`."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        builder.store(arguments[2], _address(context, builder, signature, arguments, lanes.count), align=1)

    return (types.void(array, index, lanes), build) if _holds(array, lanes.dtype) else None


@_intrinsic
def following(_: Any, start: Any, count: Any) -> Any:
    """The numbers from `start` on, but none beyond the last of `count`. So leftover lanes repeat that one's work."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        numbers = [builder.add(arguments[0], arguments[0].type(lane)) for lane in range(LANES)]
        last = builder.sub(arguments[1], arguments[1].type(1))
        return _joined(builder, [builder.select(builder.icmp_signed("<", own, last), own, last) for own in numbers])

    return Lanes(types.intp)(types.intp, types.intp), build


@_intrinsic
def gather(_: Any, array: Any, rows: Any, index: Any) -> Any:
    """array[row, *index] for the row in each lane. If the array has a single row, that serves all."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        found = cgutils.alloca_once(builder, context.get_value_type(signature.return_type))
        count = builder.extract_value(context.make_array(array)(context, builder, arguments[0]).shape, 0)
        with builder.if_else(builder.icmp_signed("==", count, count.type(1))) as (single, several):
            with single:
                first = [count.type(0), *_numbers(context, builder, index, arguments[2])]
                number = builder.load(_entry(context, builder, array, arguments[0], first))
                builder.store(_repeated(builder, number), found)
            with several:
                numbers = [builder.load(own) for own in _addresses(context, builder, signature, arguments)]
                builder.store(_joined(builder, numbers), found)
        return builder.load(found)

    return (Lanes(array.dtype)(array, rows, index), build) if _holds(array, types.float64) else None


@_intrinsic
def scatter(_: Any, array: Any, rows: Any, index: Any, lanes: Any) -> Any:
    """The reverse of `gather`."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        for lane, address in zip(_EACH, _addresses(context, builder, signature, arguments), strict=True):
            builder.store(builder.extract_element(arguments[3], lane), address)

    return (types.void(array, rows, index, lanes), build) if _holds(array, lanes.dtype) else None


@_intrinsic
def repeat(_: Any, number: Any) -> Any:
    """`number` in every lane."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _repeated(builder, arguments[0])

    return (Lanes(number)(number), build) if isinstance(number, types.Float) else None


@_intrinsic
def at_least(_: Any, lanes: Any, least: Any) -> Any:
    """The larger of each lane and the number `least`. NaN stays."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        floor = _repeated(builder, arguments[1], lanes.count)
        return builder.select(builder.fcmp_ordered("<", arguments[0], floor), floor, arguments[0])

    return lanes(lanes, lanes.dtype), build


@_intrinsic
def total(_: Any, lanes: Any) -> Any:
    """The sum of the lanes."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        sums, distance = arguments[0], lanes.count
        while distance := distance // 2:
            partners = _lane_numbers([lane ^ distance for lane in range(lanes.count)])
            sums = builder.fadd(sums, builder.shuffle_vector(sums, sums, partners))
        return builder.extract_element(sums, ir.IntType(32)(0))

    return lanes.dtype(lanes), build


def _define(instruction: str, *operators: Callable[[Any, Any], Any]) -> None:
    """Let Python's `operators` stand for LLVM's `instruction`."""

    def result(left: Any, right: Any) -> Any:
        lanes, other = (left, right) if isinstance(left, Lanes) else (right, left)
        return lanes if isinstance(lanes, Lanes) and (other == lanes or isinstance(other, types.Number)) else None

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        dtype, count = signature.return_type.dtype, signature.return_type.count
        sides = [
            own if isinstance(kind, Lanes) else _repeated(builder, context.cast(builder, own, kind, dtype), count)
            for own, kind in zip(arguments, signature.args, strict=True)
        ]
        return getattr(builder, instruction)(*sides, flags=("contract",))

    for own in operators:
        type_callable(own)(lambda _: result)
    for own, kinds in product(operators, [(Lanes, Lanes), (Lanes, types.Number), (types.Number, Lanes)]):
        lower_builtin(own, *kinds)(build)


_define("fadd", operator.add, operator.iadd)
_define("fsub", operator.sub, operator.isub)
_define("fmul", operator.mul, operator.imul)
_define("fdiv", operator.truediv, operator.itruediv)
