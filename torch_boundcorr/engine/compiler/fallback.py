"""Call back into torch for an operation that has no rule. That takes Python's lock, and about 20 µs."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from .graph import Buffer, Graph, Operation, Place
from .interpreter import Interpreter
from .routines import ROUTINE_IN_C

__all__ = ["TorchCall", "slots_of", "tensor_on"]


def slots_of(buffer: Buffer) -> int:
    """Count the float64 slots that a buffer takes. An opaque one keeps its own bytes in an even number of them."""
    return 2 * math.ceil(buffer.size * buffer.dtype.itemsize / 16) if buffer.is_opaque else buffer.size


def tensor_on(memory: Tensor, buffer: Buffer) -> Tensor:
    """Return the values of a buffer that lies at the start of some float64 memory."""
    slots = memory[: slots_of(buffer)]
    return slots.view(buffer.dtype)[: buffer.size] if buffer.is_opaque else slots


class TorchCall:
    """A routine that runs one operation on whole buffers.

    Its arrays are the buffers that it reads, those that it writes, and a flag that it sets if torch raises an error.
    """

    def __init__(self, operation: Operation) -> None:
        self.operation = operation
        self.inputs = list(dict.fromkeys(place.buffer for place in operation.inputs() if place.buffer.data is None))
        self.outputs = list(dict.fromkeys(place.buffer for place in operation.outputs()))
        outputs = [Place.whole(buffer) for buffer in self.outputs]
        self._interpreter = Interpreter(Graph(self.inputs, operations=[operation], outputs=outputs))

    def bind(self, arrays: Sequence[Tensor], on_interrupt: Callable[[BaseException], Any]) -> Any:
        """Return a C function that works on this memory. Each array runs from its start to the end of the scratch."""
        *arrays, flag = arrays
        tensors = [tensor_on(array, own) for array, own in zip(arrays, self.inputs + self.outputs, strict=True)]
        inputs, outputs = tensors[: len(self.inputs)], tensors[len(self.inputs) :]
        has_failed = flag.numpy()

        def run(*_: Any) -> None:
            has_failed[0] = 1
            try:
                with torch.no_grad():
                    outcome = self._interpreter(inputs)
                    for output, values in zip(outputs, outcome.outputs, strict=False):
                        output.copy_(values)
                has_failed[0] = outcome.has_failed
            except Exception:  # the flag reports it, as an exception cannot pass through machine code
                pass
            except BaseException as interrupt:
                on_interrupt(interrupt)

        return ROUTINE_IN_C(run)
