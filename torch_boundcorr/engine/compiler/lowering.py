"""Lower a graph of torch operations to values, by the rule for each operation or else by a call of torch."""

import inspect
import itertools
import math
from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import torch

from .exactness import is_exact, on_data
from .fallback import TorchCall, slots_of
from .formulas import COMPARISONS, FORMULAS, PREDICATES, to_float32
from .graph import Buffer, Graph, Operation, Place, each, those_in
from .rules import RULES
from .values import Call, Value, as_view, computed, constant, contiguous, copying, mapped, summed, whole
from .views import View, row_major, seen_through

__all__ = ["Lowered", "lower"]

# Arithmetic in float64 gives torch's results for these dtypes. The narrower integers would have to wrap around.
_NUMBERS = {torch.float64, torch.float32, torch.float16, torch.bfloat16, torch.int64, torch.int32, torch.bool}
# These operations can put a fraction into a tensor of integers.
_CASTING = {"_to_copy", "copy", "fill", "masked_fill", "index_fill", "scatter"}
# These operations also return an LU factorisation for their backward pass, at this position among their results.
_POSITION_OF_LU = {"_linalg_det": 1, "_linalg_slogdet": 2, "_linalg_solve_ex": 1}
_LIMITS_OF_INTEGERS = {torch.int64: 2**53, torch.int32: 2**31}
_INDEXING = {"index", "index_put", "_index_put_impl"}


class Lowered(NamedTuple):
    inputs: list[Value]
    outputs: list[View]
    guards: list[View]
    failures: list[View]
    #: The values that must be computed even if nothing reads them, because they draw random numbers.
    draws: list[Value]


class _Contents(NamedTuple):
    """What a buffer holds now: torch's dense layout of it, and a view of the same shape that has its entries."""

    layout: View
    entries: View


def lower(graph: Graph, tick: Callable[[], Any]) -> Lowered:
    lowering = _Lowering()
    inputs = [Value(slots_of(buffer)) for buffer in graph.inputs]
    given_data = graph.data - {draw.place.buffer for draw in graph.draws}
    for buffer, value in zip(graph.inputs, inputs, strict=True):
        lowering.hold(buffer, whole(value))
        if buffer in given_data:
            lowering.require_exact_integers(Place.whole(buffer))
    exact = on_data(graph)
    for position, operation in enumerate(graph.operations):
        if position in exact.for_torch or not lowering.by_rule(operation):
            lowering.by_torch(operation)
        if position in exact.all:
            lowering.keep_to_dtypes(operation)
        tick()
    outputs, guards, failures = each(Place, lowering.read, [graph.outputs, graph.guards, graph.failures])
    return Lowered(inputs, outputs, guards, failures + lowering.overflows, lowering.draws)


class _Lowering:
    def __init__(self) -> None:
        self.draws: list[Value] = []
        #: Each of these counts the integers that float64 or their own dtype could not hold.
        self.overflows: list[View] = []
        self._contents: dict[Buffer, _Contents] = {}
        self._constants: dict[Any, View] = {}

    def hold(self, buffer: Buffer, flat: View) -> None:
        self._contents[buffer] = _Contents(row_major(flat.shape), flat)

    def read(self, place: Place) -> View:
        wanted = View.of(None, place.shape, place.strides, place.offset)
        if not wanted.size:
            return as_view(0).expand(place.shape)
        if place.buffer.data is not None:
            return self._constant(place.buffer, wanted)
        layout, entries = self._contents[place.buffer]
        if (found := seen_through(wanted, layout, [entries])) is not None:
            return found[0]
        flat = self._flat(place.buffer)
        return wanted._replace(value=flat.value, offset=flat.offset + place.offset)

    def _constant(self, buffer: Buffer, wanted: View) -> View:
        """Return a constant's view. It is laid out once, whichever order of its axes is read."""
        order = sorted(range(wanted.rank), key=wanted.strides.__getitem__, reverse=True)
        axes = [axis for axis in order if wanted.strides[axis]]
        shape = tuple(wanted.shape[axis] for axis in axes)
        if (buffer, shape) not in self._constants:
            data: Any = buffer.data
            array = (data.float() if data.dtype == torch.bfloat16 else data).numpy()
            self._constants[buffer, shape] = constant(array.reshape(shape))
        stored = self._constants[buffer, shape]
        strides = dict(zip(axes, stored.strides, strict=True))
        return View(stored.value, wanted.shape, tuple(strides.get(axis, 0) for axis in range(wanted.rank)))

    def _flat(self, buffer: Buffer) -> View:
        """Return all of a buffer in torch's own layout."""
        if buffer not in self._contents:
            return as_view(0).expand((buffer.size,))
        layout, entries = self._contents[buffer]
        if entries.strides != layout.strides:
            entries = computed(layout, copying(entries, layout))
        return View.of(entries.value, (entries.size,), (1,), entries.offset)

    def _write(self, place: Place, entries: View) -> None:
        target = View.of(None, place.shape, place.strides, place.offset)
        if not target.size:
            return
        entries = entries.with_unit_axes(place.shape) if entries.size == target.size else entries.expand(place.shape)
        if target.size == place.buffer.size:
            self._contents[place.buffer] = _Contents(target, entries)
        else:
            layout = row_major((place.buffer.size,))
            before = self._flat(place.buffer)
            self.hold(place.buffer, computed(layout, copying(before, layout), copying(entries, target)))

    def keep_to_dtypes(self, operation: Operation) -> None:
        """Round an operation's float32 results, and fail at run time if its integers have grown too large."""
        if is_exact(operation) and operation.name not in _CASTING:
            return
        for place in operation.outputs():
            if place.buffer.dtype == torch.float32:
                self._write(place, mapped(to_float32, self.read(place)))
            self.require_exact_integers(place)

    def require_exact_integers(self, place: Place) -> None:
        limit = _LIMITS_OF_INTEGERS.get(place.buffer.dtype)
        if limit is not None and not place.buffer.is_opaque:
            are_too_large = mapped(COMPARISONS["ge"], mapped(abs, self.read(place)), limit)
            self.overflows.append(summed(are_too_large, range(are_too_large.rank)))

    def by_rule(self, operation: Operation) -> bool:
        """Lower an operation by its rule, and say whether it has one that serves."""
        inputs, outputs = operation.inputs(), operation.outputs()
        name = _rule_name(operation)
        if name not in RULES or not _suits_float64(name, operation, inputs, outputs):
            return False
        if not any(math.prod(place.shape) for place in outputs):
            return True
        if "linalg" in name and not all(math.prod(place.shape) for place in inputs):  # LAPACK would complain
            return False
        arguments, options = each(Place, self.read, _completed(name, operation))
        if not _takes(name, len(arguments), tuple(options)):
            return False
        results = RULES[name](*arguments, **options)
        if results is NotImplemented:
            return False
        for place, entries in zip(outputs, [results] if isinstance(results, View) else results, strict=True):
            self._write(place, _cast(name, entries, place.buffer.dtype))
        return True

    def by_torch(self, operation: Operation) -> None:
        routine = TorchCall(operation)
        sizes = [slots_of(buffer) + slots_of(buffer) % 2 for buffer in routine.outputs]
        offsets = tuple(itertools.accumulate(sizes, initial=0))
        inputs = tuple(_in_scratch(self._flat(buffer)) for buffer in routine.inputs)
        results = computed(row_major((offsets[-1] + 1,)), Call(routine, inputs, offsets))
        results.value.fault = results.select(0, -1)
        for buffer, offset in zip(routine.outputs, offsets, strict=False):
            self.hold(buffer, results.narrow(0, offset, slots_of(buffer)))
        if operation.is_random:
            self.draws.append(results.value)


def _in_scratch(flat: View) -> View:
    """Copy a constant into the scratch memory, where a call of torch finds its inputs."""
    layout = row_major(flat.shape)
    return contiguous(flat) if flat.value.data is None else computed(layout, copying(flat, layout))


@cache
def _takes(name: str, num_arguments: int, options: tuple[str, ...]) -> bool:
    """Say whether a rule takes these arguments. Some overloads of its operation may have others."""
    try:
        inspect.signature(RULES[name]).bind(*range(num_arguments), **dict.fromkeys(options))
    except TypeError:
        return False
    return True


def _rule_name(operation: Operation) -> str:
    name = operation.name
    if operation.function.namespace not in ("aten", "torch_boundcorr"):
        return ""
    if name in _INDEXING and any(index and index.buffer.dtype == torch.bool for index in operation.arguments[1]):
        return "" if name == "index" else "masked_put"
    return name


def _suits_float64(name: str, operation: Operation, inputs: list[Place], outputs: list[Place]) -> bool:
    if any(place.buffer.is_opaque for place in (*inputs, *outputs)):
        return False
    dtypes = {place.buffer.dtype for place in outputs}
    if name.startswith("bitwise"):
        return dtypes == {torch.bool}
    if dtypes <= {torch.int64, torch.int32} and any(those_in(float, [operation.arguments, operation.options])):
        return name in (*_CASTING, "bucketize", "searchsorted")  # any other operation would truncate that number first
    if name != "_to_copy" and "dtype" in operation.options and not all(own.is_floating_point for own in dtypes):
        return not inputs[0].buffer.dtype.is_floating_point  # such an operation would truncate each entry first
    return dtypes <= _NUMBERS and not (name == "pow" and not all(own.is_floating_point for own in dtypes))


def _completed(name: str, operation: Operation) -> tuple[list[Any], dict[str, Any]]:
    """Return an operation's arguments, with what its rule must know about their dtype and their layout."""
    arguments = operation.arguments
    options = {key: option for key, option in operation.options.items() if key != "out"}
    if name in COMPARISONS and isinstance(arguments[1], float) and arguments[0].buffer.dtype.is_floating_point:
        arguments = [arguments[0], torch.tensor(arguments[1], dtype=arguments[0].buffer.dtype, device="cpu").item()]
    if name == "nan_to_num" and arguments[0].buffer.dtype.is_floating_point:
        options["largest"] = torch.finfo(arguments[0].buffer.dtype).max
    if name in _POSITION_OF_LU:
        options["transposes"] = _factorises_transpose(name, arguments[0])
    return arguments, options


def _factorises_transpose(name: str, matrices: Place) -> bool:
    """Say whether torch factorises these matrices' transposes, as its recorded backward pass then expects.

    torch does so to spare a contiguous matrix a copy, but not in each operation of each release. So it is asked.
    """
    if not torch.empty_strided(matrices.shape, matrices.strides, device="meta").is_contiguous():
        return False
    upper = torch.tensor([[2.0, 1.0], [0.0, 1.0]], dtype=torch.float64, device="cpu")
    arguments = [upper, upper] if name == "_linalg_solve_ex" else [upper]
    factors = getattr(torch.ops.aten, name)(*arguments)[_POSITION_OF_LU[name]]
    return not factors.equal(upper)


def _cast(name: str, entries: View, dtype: torch.dtype) -> View:
    if dtype == torch.bool and name not in PREDICATES:
        return mapped(COMPARISONS["ne"], entries, 0)
    if not dtype.is_floating_point and name in _CASTING:
        return mapped(FORMULAS["trunc"], entries)
    return entries
