"""A recorded function: a list of torch operations on buffers."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cache
from typing import Any, NamedTuple

import torch
from torch import Tensor

__all__ = [
    "Buffer",
    "Draw",
    "Graph",
    "Operation",
    "Outcome",
    "Place",
    "bytes_of",
    "distinct_storages",
    "each",
    "storage_values",
    "those_in",
]


@dataclass(eq=False, slots=True)
class Buffer:
    """The storage that a tensor shares with its views."""

    dtype: torch.dtype
    size: int
    #: The values of a constant, as a flat tensor. Other buffers have None.
    data: Tensor | None = None
    #: Whether float64 cannot hold its values, which are complex numbers or integers beyond 2⁵³.
    is_opaque: bool = False


@dataclass(frozen=True, slots=True)
class Place:
    """Where a tensor lies in its buffer. A view is only another place, so the graph has no operation for it."""

    buffer: Buffer
    shape: tuple[int, ...]
    strides: tuple[int, ...]
    offset: int

    @classmethod
    def of(cls, tensor: Tensor, buffer: Buffer) -> "Place":
        return cls(buffer, tuple(tensor.shape), tensor.stride(), int(tensor.storage_offset()))

    @classmethod
    def whole(cls, buffer: Buffer) -> "Place":
        return cls(buffer, (buffer.size,), (1,), 0)

    def within(self, flat: Tensor) -> Tensor:
        """Return the tensor at this place, given all the values of its buffer."""
        return flat.as_strided(self.shape, self.strides, flat.storage_offset() + self.offset)


class Operation(NamedTuple):
    """One call of torch, with a `Place` for each tensor."""

    function: Any
    arguments: list[Any]
    options: dict[str, Any]
    #: The place of each tensor that the call returns. One that it changed in place has None.
    results: list[Place | None]
    #: The arguments that the call changes in place.
    written: list[Place]

    @property
    def name(self) -> str:
        """The name of torch's operation. One that works in place has the name of its twin that does not."""
        return str(self.function.overloadpacket.__name__.removesuffix("_"))

    @property
    def is_random(self) -> bool:
        return torch.Tag.nondeterministic_seeded in self.function.tags

    def inputs(self) -> list[Place]:
        return list(those_in(Place, [self.arguments, self.options]))

    def outputs(self) -> list[Place]:
        return [place for place in (*self.results, *self.written) if place is not None]


class Draw(NamedTuple):
    """A random tensor whose law is the same on every run. The graph's caller draws it, and passes it as an input."""

    function: Any
    arguments: Sequence[Any]
    options: dict[str, Any]
    place: Place

    @property
    def fills_argument(self) -> bool:
        return bool(self.function.overloadpacket.__name__.endswith("_"))


@dataclass
class Graph:
    #: The buffers of the tensors that the recorder was given, and then those of the draws.
    inputs: list[Buffer] = field(default_factory=list)
    #: The inputs that hold data, such as a minibatch. What is computed from them alone must be rounded as torch does.
    data: set[Buffer] = field(default_factory=set)
    operations: list[Operation] = field(default_factory=list)
    outputs: list[Place] = field(default_factory=list)
    draws: list[Draw] = field(default_factory=list)
    #: A guard is true where a boolean that Python read is not what it was during the recording.
    guards: list[Place] = field(default_factory=list)
    #: The file and line at which each guard's boolean was read.
    guard_lines: list[str] = field(default_factory=list)
    #: A failure is true where torch would raise an error, because a matrix could not be factorised.
    failures: list[Place] = field(default_factory=list)
    #: The rounding error of the narrowest floating-point dtype that torch worked in.
    epsilon: float = torch.finfo(torch.float64).eps
    #: Whatever must stay alive for the graph to run, such as the kernels that it calls by address.
    owners: list[Any] = field(default_factory=list)

    def drop_unused(self) -> set[Buffer]:
        """Remove the operations that no result depends on, and return the buffers that are needed.

        Random operations stay, because they advance the generator.
        """
        needed = {place.buffer for place in (*self.outputs, *self.guards, *self.failures)}
        kept = []
        for operation in reversed(self.operations):
            if operation.is_random or any(place.buffer in needed for place in operation.outputs()):
                needed.update(place.buffer for place in operation.inputs())
                kept.append(operation)
        self.operations = kept[::-1]
        return needed

    def is_same_as(self, other: "Graph") -> bool:
        """Say whether two recordings make the same calls on the same constants."""
        return self._description() == other._description()

    def _description(self) -> list[Any]:
        """Describe the graph in plain values, with each buffer numbered as it first appears."""
        numbers = {buffer: number for number, buffer in enumerate(self.inputs)}

        def described(place: Place) -> tuple[Any, ...]:
            return numbers.setdefault(place.buffer, len(numbers)), place.shape, place.strides, place.offset

        # A draw that fills in its first argument does not read it.
        draws = [draw._replace(arguments=draw.arguments[draw.fills_argument :]) for draw in self.draws]
        calls = each(Place, described, [self.operations, draws, self.outputs, self.guards, self.failures])
        buffers = [(buffer.dtype, buffer.size, buffer.data) for buffer in numbers]
        # NaN is not equal to itself, so numbers are compared as text.
        return each(float, repr, each(Tensor, bytes_of, [calls, buffers]))

    def in_float64(self) -> "Graph":
        """Return a copy that works in float64 throughout, as compiled code does."""

        def wide_dtype(dtype: torch.dtype) -> torch.dtype:
            return torch.float64 if dtype.is_floating_point else dtype

        @cache
        def wide_buffer(buffer: Buffer) -> Buffer:
            dtype = wide_dtype(buffer.dtype)
            return replace(buffer, dtype=dtype, data=None if buffer.data is None else buffer.data.to(dtype))

        def widened(nested: Any) -> Any:
            nested = each(Place, lambda place: replace(place, buffer=wide_buffer(place.buffer)), nested)
            return each(torch.dtype, wide_dtype, nested)

        return replace(
            self,
            inputs=[wide_buffer(buffer) for buffer in self.inputs],
            data={wide_buffer(buffer) for buffer in self.data},
            operations=[Operation(*widened(operation)) for operation in self.operations],
            outputs=widened(self.outputs),
            guards=widened(self.guards),
            failures=widened(self.failures),
        )


class Outcome(NamedTuple):
    """What one run of a graph gave. The outputs mean nothing if it failed, or if it broke a guard."""

    outputs: list[Tensor]
    has_failed: bool = False
    #: The position in ``Graph.guards`` of the first guard that the run broke, or None.
    broken_guard: int | None = None


def storage_values(tensor: Tensor) -> Tensor:
    """Return the whole storage of a tensor, as a flat view of the same dtype."""
    size = tensor.untyped_storage().nbytes() // tensor.element_size()
    return tensor.detach().as_strided((size,), (1,), 0)


def distinct_storages(tensors: Sequence[Tensor]) -> list[Tensor]:
    """Return the flat values of each storage that some tensors lie in, in the order that a `Recorder` takes them."""
    return list({tensor.untyped_storage(): storage_values(tensor) for tensor in tensors}.values())


def bytes_of(tensor: Tensor) -> bytes:
    return tensor.flatten().clone(memory_format=torch.contiguous_format).view(torch.uint8).numpy().tobytes()


def those_in(kind: type, nested: Any) -> Iterator[Any]:
    """Yield the objects of one type that stand anywhere in nested lists, tuples and dicts."""
    if isinstance(nested, kind):
        yield nested
    elif isinstance(nested, (list, tuple, dict)):
        for item in nested.values() if isinstance(nested, dict) else nested:
            yield from those_in(kind, item)


def each(kind: type, function: Callable[[Any], Any], nested: Any) -> Any:
    """Apply a function to the objects of one type in nested lists, tuples and dicts. Tuples become lists."""
    if isinstance(nested, kind):
        return function(nested)
    if isinstance(nested, (list, tuple)):
        return [each(kind, function, item) for item in nested]
    if isinstance(nested, dict):
        return {key: each(kind, function, item) for key, item in nested.items()}
    return nested
