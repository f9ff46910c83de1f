"""A number with several *lanes*, on which arithmetic acts all at once, in the processor's vector registers.

A kernel can then be written for one small problem, and solve `WIDTH` of them side by side. Numba's own vectoriser
does not help there, as the loops within one problem are too short.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

__all__ = ["WIDTH", "as_lanes", "gathered", "in_each_lane", "scatter", "square_root", "sum_of_lanes"]

WIDTH = 16
_VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)


class _Lanes(types.Type):
    def __init__(self) -> None:
        super().__init__(f"float64x{WIDTH}")


_LANES = _Lanes()
register_model(_Lanes)(lambda manager, kind: models.PrimitiveModel(manager, kind, _VECTOR))


def _as_vector(context: Any, builder: Any, kind: Any, value: Any) -> Any:
    if kind == _LANES:
        return value
    number = context.cast(builder, value, kind, types.float64)
    vector = builder.insert_element(_VECTOR(None), number, ir.IntType(32)(0))
    return builder.shuffle_vector(vector, vector, ir.VectorType(ir.IntType(32), WIDTH)(None))


def _write_in_each_lane(_: Any, number: Any) -> Any:
    return _LANES(number), lambda context, builder, _, arguments: _as_vector(context, builder, number, arguments[0])


def _write_square_root(_: Any, lanes: Any) -> Any:
    def write(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        prototype = ir.FunctionType(_VECTOR, [_VECTOR])
        return builder.call(
            cgutils.get_or_insert_function(builder.module, prototype, f"llvm.sqrt.v{WIDTH}f64"), arguments
        )

    return _LANES(lanes), write


def _write_as_lanes(_: Any, array: Any) -> Any:
    result = types.Array(_LANES, array.ndim - 1, "C", aligned=False)

    def write(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        source = context.make_array(array)(context, builder, arguments[0])
        view = context.make_array(result)(context, builder)
        shape, strides = (cgutils.unpack_tuple(builder, own)[:-1] for own in (source.shape, source.strides))
        start = builder.bitcast(source.data, view.data.type)
        context.populate_array(view, data=start, shape=shape, strides=strides, itemsize=8 * WIDTH, meminfo=None)
        return view._getvalue()

    return result(array), write


def _cells(context: Any, builder: Any, kind: Any, matrix: Any, start: Any, column: Any) -> list[Any]:
    """Point to a column's cells in `WIDTH` rows from ``start``. The last row stands in for those that are missing."""
    array = context.make_array(kind)(context, builder, matrix)
    height, width = cgutils.unpack_tuple(builder, array.shape)
    last = builder.sub(height, height.type(1))
    rows = [builder.add(start, start.type(lane)) for lane in range(WIDTH)]
    rows = [builder.select(builder.icmp_signed("<", row, last), row, last) for row in rows]
    return [builder.gep(array.data, [builder.add(builder.mul(row, width), column)]) for row in rows]


def _write_gathered(_: Any, matrix: Any, start: Any, column: Any) -> Any:
    def write(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vector = _VECTOR(None)
        for lane, cell in enumerate(_cells(context, builder, matrix, *arguments)):
            vector = builder.insert_element(vector, builder.load(cell), ir.IntType(32)(lane))
        return vector

    return _LANES(matrix, types.intp, types.intp), write


def _write_scatter(_: Any, lanes: Any, matrix: Any, start: Any, column: Any) -> Any:
    def write(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        # The lanes are written from the last, so that the last row ends with its own.
        for lane, cell in reversed(list(enumerate(_cells(context, builder, matrix, *arguments[1:])))):
            builder.store(builder.extract_element(arguments[0], ir.IntType(32)(lane)), cell)

    return types.none(lanes, matrix, types.intp, types.intp), write


def _write_sum_of_lanes(_: Any, lanes: Any, count: Any) -> Any:
    def write(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        limits = _as_vector(context, builder, count, arguments[1])
        is_counted = builder.fcmp_ordered("<", _VECTOR([float(lane) for lane in range(WIDTH)]), limits)
        prototype = ir.FunctionType(ir.DoubleType(), [ir.DoubleType(), _VECTOR])
        add = cgutils.get_or_insert_function(builder.module, prototype, f"llvm.vector.reduce.fadd.v{WIDTH}f64")
        terms = builder.select(is_counted, arguments[0], _VECTOR(None))
        return builder.call(add, [ir.DoubleType()(0), terms], fastmath=["reassoc"])

    return types.float64(lanes, count), write


def _define(functions: tuple[Callable[..., Any], ...], instruction: str) -> None:
    """Let some operators act on lanes, or on lanes and a number."""

    def result_type(left: Any, right: Any) -> Any:
        return _LANES if _LANES in (left, right) else None

    def write(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vectors = (_as_vector(context, builder, *pair) for pair in zip(signature.args, arguments, strict=True))
        return getattr(builder, instruction)(*vectors, flags=["contract"])

    for function in functions:
        type_callable(function)(lambda _: result_type)
        for kinds in ((_Lanes, _Lanes), (_Lanes, types.Number), (types.Number, _Lanes)):
            lower_builtin(function, *kinds)(write)


_define((operator.add, operator.iadd), "fadd")
_define((operator.sub, operator.isub), "fsub")
_define((operator.mul, operator.imul), "fmul")
_define((operator.truediv, operator.itruediv), "fdiv")
#: In a kernel, ``as_lanes(array)`` views a contiguous array, whose last axis has `WIDTH` entries, as one of lanes.
#: The view does not keep the array alive.
as_lanes: Any = intrinsic(_write_as_lanes)
#: In a kernel, ``in_each_lane(number)`` repeats a number.
in_each_lane: Any = intrinsic(_write_in_each_lane)
square_root: Any = intrinsic(_write_square_root)
#: In a kernel, ``gathered(matrix, start, column)`` reads some rows of a contiguous matrix, with a lane for each.
gathered: Any = intrinsic(_write_gathered)
#: In a kernel, ``scatter(lanes, matrix, start, column)`` writes them back.
scatter: Any = intrinsic(_write_scatter)
#: In a kernel, ``sum_of_lanes(lanes, count)`` adds up the first ``count`` lanes, or all if there are fewer.
sum_of_lanes: Any = intrinsic(_write_sum_of_lanes)
