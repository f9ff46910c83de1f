"""Kernels that compiled code calls by their address, with no Python between.

nutpie and a compiled Pyro model call kernels this way. So do the parts of `fit`'s density, each of which is then
compiled once, whatever it is combined with. A *routine* is such a kernel with this signature:

    def routine(constants, arrays, count) -> None

It gets its constants from `unpack`, and ``arrays`` holds the addresses of float64 arrays, for a batch of ``count``.
"""

from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from ..support.dtypes import Array
from .compiler import c_function, entry_point, helper, kernel

__all__ = ["DOUBLES", "Bound", "Link", "RoutinePair", "Routine", "advanced", "call", "call_density", "copied", "unpack"]

DOUBLES = types.CPointer(types.float64)


class Link(NamedTuple):
    """The addresses of a function and of its constants. They hold while their `Bound` lives."""

    function: int
    constants: int


class Bound:
    """A compiled function with its constants, which are nested tuples of numbers and arrays.

    ``signature`` takes the type of a pointer to the constants to the function's signature.
    """

    def __init__(self, function: Callable[..., Any], constants: Any, signature: Callable[[Any], Any]) -> None:
        self._constants = constants
        self._memory = entry_point(_pack, constants)(constants)
        compiled = _compiled(function, signature(types.CPointer(numba.typeof(constants))))
        self.link = Link(compiled.address, self._memory.ctypes.data)


class Routine(Bound):
    def __init__(self, function: Callable[..., None], constants: Any) -> None:
        super().__init__(function, constants, lambda pointer: types.none(pointer, types.CPointer(DOUBLES), types.int64))


class RoutinePair(NamedTuple):
    """A function and its adjoint. Each fills in its last arrays, which must come as zeros, all but a map's tape.

    A map's input is x, and its outputs are the factor and the log-det. Its ``tape_size`` is that for one matrix.
    """

    #: The forward routine's arrays are the inputs, and then the outputs and the tape.
    forward: Routine
    #: The backward routine's arrays are the inputs, the tape and the outputs' gradients, and then the inputs'
    #: gradients.
    backward: Routine
    tape_size: int


_compiled = cache(c_function)


def _without_owners(context: Any, builder: Any, kind: Any, value: Any) -> Any:
    """Return the same arrays with no reference counts, for which the chains' threads would contend."""
    if isinstance(kind, types.Array):
        array = context.make_array(kind)(context, builder, value=value)
        array.meminfo, array.parent = array.meminfo.type(None), array.parent.type(None)
        return array._getvalue()
    for place, inner in enumerate(getattr(kind, "types", ())):
        item = _without_owners(context, builder, inner, builder.extract_value(value, place))
        value = builder.insert_value(value, item, place)
    return value


def _write_size_of(_: Any, constants: Any) -> Any:
    def write(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return context.get_constant(types.int64, context.get_abi_sizeof(context.get_data_type(constants)))

    return types.int64(constants), write


def _write_store(_: Any, constants: Any, memory: Any) -> Any:
    def write(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        start = context.make_array(memory)(context, builder, arguments[1]).data
        pointer = builder.bitcast(start, context.get_data_type(constants).as_pointer())
        context.pack_value(builder, constants, _without_owners(context, builder, constants, arguments[0]), pointer)

    return types.none(constants, memory), write


def _write_unpack(_: Any, pointer: Any) -> Any:
    def write(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return context.unpack_value(builder, pointer.dtype, arguments[0])

    return pointer.dtype(pointer), write


def _write_advanced(_: Any, pointer: Any, offset: Any) -> Any:
    return pointer(pointer, types.int64), lambda context, builder, _, arguments: builder.gep(
        arguments[0], arguments[1:]
    )


def _starts(context: Any, builder: Any, kinds: Any, arrays: Any) -> list[Any]:
    pairs = zip(kinds, cgutils.unpack_tuple(builder, arrays), strict=True)
    return [context.make_array(kind)(context, builder, array).data for kind, array in pairs]


def _call_at(builder: Any, address: Any, result: Any, arguments: list[Any]) -> Any:
    prototype = ir.FunctionType(result, [argument.type for argument in arguments])
    return builder.call(builder.inttoptr(address, prototype.as_pointer()), arguments)


def _write_call(_: Any, link: Any, arrays: Any) -> Any:
    def write(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        function, constants = cgutils.unpack_tuple(builder, arguments[0])
        starts = cgutils.pack_array(builder, _starts(context, builder, arrays, arguments[1]))
        table, count = cgutils.alloca_once_value(builder, starts), context.get_constant(types.int64, 1)
        _call_at(builder, function, ir.VoidType(), [constants, table, count])

    return types.none(link, arrays), write


def _write_call_density(_: Any, link: Any, size: Any, arrays: Any) -> Any:
    def write(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        function, constants = cgutils.unpack_tuple(builder, arguments[0])
        starts = _starts(context, builder, arrays, arguments[2])
        return _call_at(builder, function, context.get_value_type(types.intc), [arguments[1], *starts, constants])

    return types.intc(link, size, arrays), write


_size_of: Any = intrinsic(_write_size_of)
_store: Any = intrinsic(_write_store)
#: In compiled code, ``unpack(constants)`` gives the tuple that was bound.
unpack: Any = intrinsic(_write_unpack)
#: In compiled code, ``advanced(pointer, offset)`` points that many numbers further on.
advanced: Any = intrinsic(_write_advanced)
#: In compiled code, ``call(link, arrays)`` runs a routine on a tuple of contiguous arrays, as a batch of one.
call: Any = intrinsic(_write_call)
#: In compiled code, ``call_density(link, size, (point, gradient, value))`` gives the status of a density in C.
call_density: Any = intrinsic(_write_call_density)


@helper
def copied(pointer: Any, count: int, dim: int) -> Array:
    """Copy a batch of square matrices, so that they can be overwritten. A routine must leave its inputs as they are."""
    numbers = np.empty(count * dim * dim)
    for k in range(len(numbers)):
        numbers[k] = pointer[k]
    return numbers.reshape(count, dim, dim)


@kernel
def _pack(constants: Any) -> Array:
    memory = np.empty(_size_of(constants), np.uint8)
    _store(constants, memory)
    return memory
