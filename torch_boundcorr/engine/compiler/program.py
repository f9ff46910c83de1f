"""Compile a graph to a program, and run that program in a workspace. This needs Numba, and the llvmlite it brings."""

import ctypes
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...kernels.native import Link
from ...support.dtypes import Array
from ...support.interrupts import deferring_interrupts
from ...support.progress import no_progress
from .fallback import TorchCall, tensor_on
from .fusion import Fused, Fusion, reachable
from .graph import Graph, Outcome
from .lowering import lower
from .machine import compile_nests, runner
from .memory import plan_memory
from .routines import ROUTINE_IN_C
from .values import Call, Value, computed, copying
from .views import View, row_major

__all__ = ["MAX_OPERATIONS", "Program", "TooLargeError", "Workspace"]

#: A graph with more operations than this is not compiled. At the limit, compiling would take two minutes.
MAX_OPERATIONS = 300_000
_CACHE_LINE = 64
# These costs are in vectorised additions, of which a processor does about ten in a nanosecond.
_CALL_COST, _TORCH_CALL_COST, _KERNEL_COST_PER_ENTRY = 50, 300_000, 15


class TooLargeError(Exception):
    """The graph has more than `MAX_OPERATIONS` operations."""


class Program:
    """A graph in machine code, which works in float64. Threads share it, and each runs it in its own `Workspace`."""

    def __init__(self, graph: Graph, tick: Callable[..., Any] = no_progress) -> None:
        if len(graph.operations) > MAX_OPERATIONS:
            raise TooLargeError(f"it has {len(graph.operations):,} operations, and the limit is {MAX_OPERATIONS:,}")
        self.graph = graph
        lowered = lower(graph, tick)
        results = [view.value for view in (*lowered.outputs, *lowered.guards, *lowered.failures)]
        faults = [value.fault for value in reachable(results + lowered.draws) if value.fault is not None]
        self.inputs = lowered.inputs
        self.outputs = _joined(lowered.outputs)
        self.guards = _joined(lowered.guards)
        self.failures = _joined(lowered.failures + faults)
        kept = [*self.inputs, self.outputs, self.guards, self.failures, *lowered.draws]
        fusion = Fusion(kept)
        self.work: dict[Value, list[Fused | Call]] = {}
        for value in fusion.stored:
            if value.data is None:
                self.work[value] = [item if isinstance(item, Call) else fusion.fused(item) for item in value.work]
                tick()
        self.starts, self.scratch_size = plan_memory(self.work, kept)
        self.code = compile_nests([item.nest for item in self._items() if isinstance(item, Fused)], tick)

    def _items(self) -> list[Fused | Call]:
        return [item for own in self.work.values() for item in own]

    @property
    def cost(self) -> float:
        """A rough count of the additions in one run, which unlike a timing is the same each time."""
        return sum(map(_cost_of, self._items()))

    @property
    def torch_calls(self) -> list[str]:
        """The names of the operations for which the program calls back into torch."""
        routines = [item.routine for item in self._items() if isinstance(item, Call)]
        return [str(routine.operation.function) for routine in routines if isinstance(routine, TorchCall)]


def _cost_of(item: Fused | Call) -> float:
    if isinstance(item, Fused):
        return _CALL_COST + item.nest.cost
    if isinstance(item.routine, TorchCall):
        return _TORCH_CALL_COST
    return _KERNEL_COST_PER_ENTRY * sum(view.size for view in item.reads)


def _joined(views: Sequence[View]) -> Value:
    """Return one value that has the entries of all the views, end to end and each in row-major order."""
    loops, size = [], 0
    for view in views:
        loops.append(copying(view, row_major(view.shape)._replace(offset=size)))
        size += view.size
    return computed(row_major((size,)), *loops).value


class Workspace:
    """The memory in which one thread runs a program. Fill in the inputs, call `run`, and read the results."""

    def __init__(self, program: Program) -> None:
        self.program = program
        memory = np.zeros(program.scratch_size + _CACHE_LINE)
        self.scratch = memory[-memory.ctypes.data % _CACHE_LINE // memory.itemsize :]
        #: The whole storage of each input, flat and in float64.
        self.inputs = [self._array(value) for value in program.inputs]
        #: All the outputs, end to end.
        self.outputs = self._array(program.outputs)
        #: There is an entry for each guard, which is 0 unless the run broke it.
        self.guards = self._array(program.guards)
        #: These entries are all 0 unless torch would have raised an error.
        self.failures = self._array(program.failures)
        self._callbacks: list[Any] = []
        self._interrupts: list[BaseException] = []
        self._table = self._call_table()
        #: The routine that runs the program, for compiled code to call. It reads no arrays.
        self.link = Link(runner().address, self._table.ctypes.data)
        self._runner = ROUTINE_IN_C(self.link.function)

    def run(self) -> None:
        with self.running():
            self._runner(self.link.constants, None, 0)

    def running(self) -> AbstractContextManager[Any]:
        """Return the context in which to run the program. No KeyboardInterrupt can pass out of a call of torch."""
        return self._keeping_interrupts() if self._callbacks else nullcontext()

    @contextmanager
    def _keeping_interrupts(self) -> Iterator[None]:
        with deferring_interrupts():
            yield
        if self._interrupts:
            raise self._interrupts.pop()

    def __call__(self, inputs: Sequence[Tensor]) -> Outcome:
        """Run the program as an `Interpreter` runs its graph. The outputs are in float64."""
        graph = self.program.graph
        for array, buffer, values in zip(self.inputs, graph.inputs, inputs, strict=True):
            tensor_on(torch.from_numpy(array), buffer).copy_(values)
        self.run()
        if self.guards.any():
            return Outcome([], broken_guard=int(self.guards.argmax()))
        if self.failures.any():
            return Outcome([], has_failed=True)
        shapes = [torch.Size(place.shape) for place in graph.outputs]
        parts = torch.from_numpy(self.outputs.copy()).split([shape.numel() for shape in shapes])
        return Outcome([part.view(shape) for part, shape in zip(parts, shapes, strict=True)])

    def _array(self, value: Value) -> Array:
        return self.scratch[self.program.starts[value] :][: value.size]

    def _call_table(self) -> Array:
        """Build the table that `codegen.write_runner` describes, and the lists of addresses that its rows point to."""
        program, base = self.program, self.scratch.ctypes.data
        starts = {value: base + 8 * start for value, start in program.starts.items()}
        rows: list[Any] = []
        addresses: list[int] = []
        for value, own in program.work.items():
            for item in own:
                arrays = [_address(view, starts) for view in item.reads]
                if isinstance(item, Fused):
                    link, batch = Link(program.code[item.nest].address, starts[value] + 8 * item.offset), 1
                else:
                    arrays += [starts[value] + 8 * offset for offset in item.offsets]
                    link, batch = self._link_of(item.routine, arrays), item.batch
                rows.append((*link, 8 * len(addresses), batch))
                addresses += arrays
        self._addresses = np.array(addresses, np.int64)
        table = np.array([*rows, (0, 0, 0, 0)], np.int64)
        table[:, 2] += self._addresses.ctypes.data
        return table

    def _link_of(self, routine: Any, addresses: list[int]) -> Link:
        if not isinstance(routine, TorchCall):
            return routine.link
        scratch, base = torch.from_numpy(self.scratch), self.scratch.ctypes.data
        callback = routine.bind([scratch[(address - base) // 8 :] for address in addresses], self._interrupts.append)
        self._callbacks.append(callback)
        return Link(ctypes.cast(callback, ctypes.c_void_p).value or 0, 0)


def _address(view: View, starts: dict[Value, int]) -> int:
    data = view.value.data
    return starts[view.value] + 8 * view.offset if data is None else data.ctypes.data + data.itemsize * view.offset
