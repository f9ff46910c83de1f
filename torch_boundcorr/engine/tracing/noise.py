"""Draw a graph's random inputs: for one step just as Pyro would, or in bulk for many."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...support.dtypes import Array
from ...support.internals import DispatchMode
from ..compiler import Graph
from ..compiler.graph import Draw, Place
from ..compiler.program import Workspace

__all__ = ["Noise", "Replay"]

#: A row draws the first ``count`` entries of a permutation that lies in the scratch memory.
SHUFFLE = np.dtype([("start", "i8"), ("size", "i8"), ("count", "i8")])
_aten = torch.ops.aten
# These operations fill their first argument with independent draws, whose law their other arguments give.
_FILLING = {_aten.normal_.default, _aten.uniform_.default, _aten.exponential_.default, _aten.bernoulli_.float}


class Noise:
    def __init__(self, graph: Graph, workspace: Workspace) -> None:
        self.draws = graph.draws
        arrays = workspace.inputs[len(graph.inputs) - len(graph.draws) :]
        #: Each draw's place in the workspace, in float64.
        self.targets = [draw.place.within(torch.from_numpy(own)) for draw, own in zip(self.draws, arrays, strict=True)]
        #: Whether every random number is an input. Otherwise the graph calls torch for some.
        self.is_all_inputs = not any(operation.is_random for operation in graph.operations)
        places, shuffles, self._in_bulk = [np.zeros(0, np.int64)], [], []
        for draw, array in zip(self.draws, arrays, strict=True):
            start = (array.ctypes.data - workspace.scratch.ctypes.data) // array.itemsize
            if draw.function is _aten.randperm.default:
                shuffles.append((start, len(array), _num_read(graph, draw)))
            else:
                places.append(draw.place.within(torch.arange(start, start + len(array))).reshape(-1).numpy())
                self._in_bulk.append(draw)
        #: These arrays say where a row of bulk noise goes, as `svi.tables.Loop` explains.
        self.places, self.shuffles = np.concatenate(places), np.array(shuffles, SHUFFLE)
        self.width = len(self.places) + int(self.shuffles["count"].sum())

    def draw(self) -> None:
        """Make the same calls to torch's generator as the recorded function makes."""
        for draw, target in zip(self.draws, self.targets, strict=True):
            target.copy_(draw.function(*draw.arguments, **draw.options))

    def draw_rows(self, rows: Array) -> None:
        """Fill in the noise of many steps, with a row for each."""
        start = 0
        for draw in self._in_bulk:
            size = torch.Size(draw.place.shape).numel()
            rows[:, start : start + size] = _many(draw, len(rows), size)
            start += size
        rows[:, start:] = torch.rand(len(rows), self.width - start, dtype=torch.float64, device="cpu").numpy()

    def reset_permutations(self) -> None:
        for draw, target in zip(self.draws, self.targets, strict=True):
            if draw.function is _aten.randperm.default:
                target.copy_(torch.arange(len(target)))


def _many(draw: Draw, count: int, size: int) -> Any:
    if draw.function is _aten.normal_.default and len(draw.arguments) == 1:
        # torch draws float32 normals six times as fast, and a gradient's noise needs no more digits.
        return torch.randn(count, size, dtype=torch.float32, device="cpu").numpy()
    if draw.function in _FILLING:
        first, *rest = draw.arguments
        return draw.function(first.new_empty(count, size), *rest, **draw.options).double().numpy()
    draws = [draw.function(*draw.arguments, **draw.options).to(torch.float64, copy=True) for _ in range(count)]
    return torch.stack(draws).reshape(count, size).numpy()


def _num_read(graph: Graph, draw: Draw) -> int:
    """Return how far into a draw the graph reads. A minibatch takes only the start of a permutation."""
    places = [*graph.outputs, *(place for operation in graph.operations for place in operation.inputs())]
    return max((_end_of(place) for place in places if place.buffer is draw.place.buffer), default=0)


def _end_of(place: Place) -> int:
    span = sum((size - 1) * stride for size, stride in zip(place.shape, place.strides, strict=True))
    return 0 if 0 in place.shape else place.offset + span + 1


class Replay(DispatchMode):
    """A mode in which Pyro redoes a failed compiled step on the same noise. To draw again would bias the gradient."""

    def __init__(self, draws: Sequence[Draw], values: Sequence[Tensor]) -> None:
        super().__init__()
        self._left = list(zip(draws, values, strict=True))

    def __torch_dispatch__(self, function: Any, _: Any, arguments: Any = (), options: Any = None) -> Any:
        result = function(*arguments, **options or {})
        if self._left and function is self._left[0][0].function and result.shape == self._left[0][1].shape:
            result.copy_(self._left.pop(0)[1])
        return result
