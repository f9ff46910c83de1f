"""Find the operations on data alone, whose results must be torch's own.

Compiled code works in float64, so its last digits are not torch's. That is harmless until a value meets a *jump*, such
as a comparison or a cast to an integer, where the last digit may pick another row. So torch itself computes whatever
may be rounded on the way from the data to a jump.
"""

from typing import NamedTuple

import torch

from .formulas import COMPARISONS
from .graph import Buffer, Graph, Operation

__all__ = ["OnData", "is_exact", "on_data"]

_JUMPS = {"floor", "ceil", "trunc", "round", "sign", "sgn", "remainder", "fmod", "floor_divide"}
# These operations only move, pick or compare numbers, or give a result that float64 holds exactly.
_EXACT = {
    *COMPARISONS,
    *_JUMPS - {"floor_divide"},
    *("clone", "copy", "_to_copy", "fill", "zero", "cat", "stack", "flip", "roll", "repeat", "tril", "triu"),
    *("index", "index_select", "gather", "embedding", "where", "masked_fill", "nan_to_num", "constant_pad_nd"),
    *("neg", "abs", "maximum", "minimum", "clamp", "clamp_min", "clamp_max", "amax", "amin", "max", "min"),
}
_HALVES = {torch.float16, torch.bfloat16}


class OnData(NamedTuple):
    """Positions among a graph's operations."""

    #: These operations depend on no input but the data.
    all: set[int]
    #: These ones among them are left to torch.
    for_torch: set[int]


def on_data(graph: Graph) -> OnData:
    operations = _depending_on_data_alone(graph) if graph.data else {}
    for_torch = set()
    before_jump: set[Buffer] = set()
    for position, operation in reversed(operations.items()):
        buffers = {place.buffer for place in operation.outputs()}
        dtypes = {buffer.dtype for buffer in buffers}
        if _is_jump(operation) or buffers & before_jump:
            before_jump.update(place.buffer for place in operation.inputs())
            if any(dtype.is_floating_point for dtype in dtypes) and not is_exact(operation):
                for_torch.add(position)
        if dtypes & _HALVES:  # compiled code cannot round to these
            for_torch.add(position)
    return OnData(set(operations), for_torch)


def is_exact(operation: Operation) -> bool:
    return operation.name in _EXACT


def _depending_on_data_alone(graph: Graph) -> dict[int, Operation]:
    others = set(graph.inputs) - graph.data
    found = {}
    for position, operation in enumerate(graph.operations):
        if operation.is_random or any(place.buffer in others for place in operation.inputs()):
            others.update(place.buffer for place in operation.outputs())
        else:
            found[position] = operation
    return found


def _is_jump(operation: Operation) -> bool:
    is_test_for_nan = operation.name == "isnan" or (
        operation.name in ("eq", "ne") and operation.arguments[0] == operation.arguments[1]
    )
    if is_test_for_nan:
        return False
    is_discrete = not all(place.buffer.dtype.is_floating_point for place in operation.outputs())
    return is_discrete or operation.name in _JUMPS or operation.options.get("rounding_mode") is not None
