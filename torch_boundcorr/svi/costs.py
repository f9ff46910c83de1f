"""Estimates of what a step costs, in microseconds. They are counted, not timed, so that a seed repeats a run."""

import math
import time
from collections.abc import Callable
from typing import Any

import torch

from ..engine.compiler import Graph
from ..engine.compiler.graph import Operation, Place
from ..engine.compiler.routines import run_routine
from ..support.progress import notice
from .recording import Recording

__all__ = ["is_torch_quicker", "pyro_microseconds", "say_if_entropic_dominates"]

_aten = torch.ops.aten
_PRODUCTS = {_aten.mm, _aten.addmm, _aten.bmm, _aten.baddbmm}
# Pyro takes about this long for each operation that is recorded, whatever the sizes of its tensors.
_PER_OPERATION = 15.0
# A compiled step loses a microsecond on this many multiplications in float64, or this many entries converted for torch.
_MULTIPLICATIONS, _CONVERTED_ENTRIES = 20_000, 300
_CONVERTING = {_aten.convolution, _aten.convolution_backward}
_TIMED_COPIES = 8


def pyro_microseconds(graph: Graph) -> float:
    return _PER_OPERATION * len(graph.operations)


def is_torch_quicker(graph: Graph) -> bool:
    """Say whether a compiled step would lose more on large products than it would save of Pyro's overhead."""
    return sum(map(_microseconds_lost, graph.operations)) > pyro_microseconds(graph)


def _microseconds_lost(operation: Operation) -> float:
    kind = operation.function.overloadpacket
    if kind in _PRODUCTS:
        left, right = operation.inputs()[-2:]
        return _size(left) * right.shape[-1] / _MULTIPLICATIONS
    if kind in _CONVERTING:
        return sum(map(_size, operation.inputs() + operation.outputs())) / _CONVERTED_ENTRIES
    return 0.0


def _size(place: Place) -> int:
    return math.prod(place.shape)


def say_if_entropic_dominates(recording: Recording, run_graph: Callable[[], Any]) -> bool:
    """Time the entropic maps that ``method="auto"`` chose, and give a notice if they are most of the step."""
    if not recording.entropic_maps:
        return False
    own = sum(_seconds_of_map(transform, x) for transform, x in recording.entropic_maps)
    share = min(own / _least_seconds(run_graph), 0.98)
    if share < 0.5:
        return False
    notice(
        f"the entropic map takes {share:.0%} of each step. With method='guarded' in the prior, the steps would be up "
        f"to {1 / (1 - share):.0f} times as fast. A guide that was stored under one map cannot be loaded under another"
    )
    return True


def _seconds_of_map(transform: Any, x: torch.Tensor) -> float:
    """Time a map and its gradient. Copies of the input are mapped at once, so that Python's call does not count."""
    routines, dim = transform._routines(True), transform.codomain.dim
    copies = x.double().reshape(-1, x.shape[-1]).repeat(_TIMED_COPIES, 1)
    count = len(copies)

    def both_passes() -> None:
        sizes = [count * dim * dim, count, count * routines.tape_size]
        factor, log_det, tape = run_routine(routines.forward.link, [copies], count, sizes, 2)
        run_routine(routines.backward.link, [copies, tape, factor, log_det], count, [copies.numel()], 1)

    return _least_seconds(both_passes) / _TIMED_COPIES


def _least_seconds(call: Callable[[], Any]) -> float:
    seconds = []
    for _ in range(2):
        start = time.perf_counter()
        call()
        seconds.append(time.perf_counter() - start)
    return min(seconds)
