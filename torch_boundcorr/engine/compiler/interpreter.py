"""Run a graph in torch, with no compiler."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .graph import Buffer, Graph, Operation, Outcome, Place, those_in

__all__ = ["Interpreter"]


class _Instruction(NamedTuple):
    """A call whose arguments come from some registers, and whose result goes into another."""

    function: Callable[..., Any]
    sources: list[int]
    target: int


class Interpreter:
    """A graph as a flat list of calls on numbered registers.

    Arguments and views are sorted out once, because doing so on each run would take longer than torch's own work.
    """

    def __init__(self, graph: Graph) -> None:
        self.graph = graph
        self._instructions: list[_Instruction] = []
        #: What each register holds before a run: a constant, or None.
        self._registers: list[Any] = []
        #: For each buffer that is no constant, the register of a tensor whose storage is that buffer.
        self._storages = {buffer: self._new_register() for buffer in graph.inputs}
        self._views: dict[Place, int] = {}
        for operation in graph.operations:
            self._add_operation(operation)
        self._outputs = [self._register_of(place) for place in graph.outputs]
        self._guards = [self._register_of(place) for place in graph.guards]
        self._failures = [self._register_of(place) for place in graph.failures]

    def __call__(self, inputs: Sequence[Tensor]) -> Outcome:
        """Run the graph, given the flat values of each input buffer."""
        registers = self._registers.copy()
        for buffer, flat in zip(self.graph.inputs, inputs, strict=True):
            registers[self._storages[buffer]] = flat.to(buffer.dtype, copy=True)
        has_failed = False
        try:
            for function, sources, target in self._instructions:
                registers[target] = function(*map(registers.__getitem__, sources))
        except (RuntimeError, IndexError):
            has_failed = True
        for position, guard in enumerate(self._guards):
            if registers[guard] is not None and registers[guard].any():
                return Outcome([], broken_guard=position)
        if has_failed or any(registers[failure].any() for failure in self._failures):
            return Outcome([], has_failed=True)
        return Outcome([registers[output] for output in self._outputs])

    def _new_register(self, constant: Any = None) -> int:
        self._registers.append(constant)
        return len(self._registers) - 1

    def _add_call(self, function: Callable[..., Any], sources: list[int]) -> int:
        """Add an instruction, and return the register of its result."""
        target = self._new_register()
        self._instructions.append(_Instruction(function, sources, target))
        return target

    def _register_of(self, argument: Any) -> int:
        if isinstance(argument, list) and any(those_in(Place, argument)):
            return self._add_call(_list_of, [self._register_of(item) for item in argument])
        if not isinstance(argument, Place):
            return self._new_register(argument)
        if argument.buffer.data is not None:
            return self._new_register(argument.within(argument.buffer.data))
        if argument not in self._views:
            layout = map(self._new_register, (argument.shape, argument.strides, argument.offset))
            self._views[argument] = self._add_call(Tensor.as_strided, [self._storages[argument.buffer], *layout])
        return self._views[argument]

    def _add_operation(self, operation: Operation) -> None:
        function, options = operation.function, operation.options
        if options:
            function = partial(_call_with_options, function, list(options))
        result = self._add_call(function, [self._register_of(own) for own in (*operation.arguments, *options.values())])
        for position, place in enumerate(operation.results):
            if place is not None:
                self._store(self._add_call(partial(_as_recorded, place, position), [result]), place)

    def _store(self, tensor: int, place: Place) -> None:
        """Let a result be its buffer's storage if it fills that buffer, and otherwise copy it there."""
        buffer = place.buffer
        if math.prod(place.shape) == buffer.size and buffer not in self._storages:
            self._storages[buffer] = self._views[place] = tensor
            return
        if buffer not in self._storages:
            self._storages[buffer] = self._add_call(partial(_zeros, buffer), [])
        self._add_call(Tensor.copy_, [self._register_of(place), tensor])


def _list_of(*items: Any) -> list[Any]:
    return list(items)


def _call_with_options(function: Callable[..., Any], names: list[str], *values: Any) -> Any:
    """Call a function, and pass the last values by these names."""
    num_positional = len(values) - len(names)
    return function(*values[:num_positional], **dict(zip(names, values[num_positional:], strict=True)))


def _as_recorded(place: Place, position: int, result: Any) -> Tensor:
    """Return one of an operation's tensors, with the dtype and the strides that it had during the recording."""
    tensor = result if isinstance(result, Tensor) else list(those_in(Tensor, result))[position]
    is_laid_out = tensor.stride() == place.strides and not tensor.storage_offset()
    if is_laid_out and tensor.dtype == place.buffer.dtype and not tensor.is_conj():
        return tensor
    return place.within(_zeros(place.buffer)).copy_(tensor)


def _zeros(buffer: Buffer) -> Tensor:
    return torch.zeros(buffer.size, dtype=buffer.dtype, device="cpu")
