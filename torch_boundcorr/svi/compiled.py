"""One recorded step in machine code, with all that it needs to run: the batch, the noise and the optimiser."""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import torch
from pyro.infer.util import zero_grads
from torch import Tensor

from ..engine.compiler.graph import distinct_storages
from ..engine.compiler.program import Workspace
from ..engine.compiler.routines import ROUTINE_IN_C
from ..engine.tracing.compiled import Compiled
from ..engine.tracing.recorded import Recorded, is_same_move
from ..support.dtypes import Array
from ..support.progress import progress
from .adam import SharedAdam
from .arguments import Call
from .costs import pyro_microseconds
from .kernels import loop_routine
from .recording import Gradients, Recording, in_memory_order
from .tables import ADAM, COPY, Loop

__all__ = ["CompiledStep"]

# One call of the loop makes no more steps than take about this long, or than have this much noise.
_CHUNK_MICROSECONDS, _CHUNK_NOISE = 30_000, 2**17
_COST_PER_MICROSECOND, _STEP_OVERHEAD_MICROSECONDS = 1e4, 50.0
# The checks against Pyro take about these shares of the time. No code of the user's runs between the steps of `train`.
_SHARE_OF_CHECKS_IN_STEP, _SHARE_OF_CHECKS_IN_TRAIN = 0.1, 0.03
_MAX_UNCHECKED_STEPS = 500


class _BoundLoop:
    def __init__(self, loop: Loop, workspace: Workspace) -> None:
        self.loop, self._workspace = loop, workspace
        self._step = loop_routine(loop)
        self._function = ROUTINE_IN_C(self._step.link.function)

    def run(self, count: int) -> int:
        """Make up to ``count`` steps, and return how many were made."""
        with self._workspace.running():
            self._function(self._step.link.constants, None, count)
        return int(self.loop.num_done[0])


class CompiledStep:
    def __init__(self, recording: Recording) -> None:
        self.recording, graph = recording, recording.graph
        with progress("compiling the step") as tick:
            self._compiled = Compiled(Recorded(graph, has_total=True), tick)
        self.workspace, self.noise = self._compiled.workspace, self._compiled.noise
        idle = set(recording.parameters).difference(recording.trained)
        self.adam = SharedAdam(recording.trained, list(idle))
        self._storages = distinct_storages(recording.parameters)
        self._batch = self._compiled.inputs[len(self._storages) : len(graph.inputs) - len(graph.draws)]
        #: The sum of the parameters over the steps of `run_many`, laid out as the outputs.
        self.sums = np.zeros(len(self.workspace.outputs))
        microseconds = self.workspace.program.cost / _COST_PER_MICROSECOND
        #: The most steps that `run_many` makes in one call.
        self.chunk = max(1, int(min(_CHUNK_MICROSECONDS / (1 + microseconds), _CHUNK_NOISE / (1 + self.noise.width))))
        steps_per_check = pyro_microseconds(graph) / (microseconds + _STEP_OVERHEAD_MICROSECONDS)
        #: The most steps that `SVI.step` and `SVI.train` make from one check against Pyro to the next.
        self.step_interval = min(math.ceil(steps_per_check / _SHARE_OF_CHECKS_IN_STEP), _MAX_UNCHECKED_STEPS)
        self.train_interval = math.ceil(steps_per_check / _SHARE_OF_CHECKS_IN_TRAIN)
        self._gradient_loop = self._bind(np.zeros(0, ADAM), is_bulk=False)
        self._update_loop = self._bind(self.adam.table, is_bulk=False)

    @cached_property
    def _bulk_loop(self) -> _BoundLoop:
        return self._bind(self.adam.table, is_bulk=True)

    def _bind(self, adam: Array, is_bulk: bool) -> _BoundLoop:
        workspace, noise, count = self.workspace, self.noise, self.chunk if is_bulk else 1
        copies = np.zeros(len(self._storages), COPY)
        for row, storage, array in zip(copies, self._storages, workspace.inputs, strict=False):
            row["address"], row["is_double"] = storage.data_ptr(), storage.dtype == torch.float64
            row["start"], row["size"] = (array.ctypes.data - workspace.scratch.ctypes.data) // 8, len(storage)
        loop = Loop(
            link=workspace.link,
            scratch=workspace.scratch,
            outputs=workspace.outputs,
            guards=workspace.guards,
            failures=workspace.failures,
            copies=copies,
            adam=adam,
            noise=np.zeros((count, noise.width if is_bulk else 0)),
            noise_places=noise.places if is_bulk else noise.places[:0],
            shuffles=noise.shuffles if is_bulk else noise.shuffles[:0],
            losses=np.zeros(count),
            sums=self.sums,
            num_done=np.zeros(1, np.int64),
        )
        return _BoundLoop(loop, workspace)

    def _load_batch(self, call: Call) -> None:
        for target, tensor in zip(self._batch, call.inputs.values(), strict=True):
            target.view(tensor.shape).copy_(tensor)

    def evaluate(self, call: Call) -> bool:
        """Put a step's loss and gradients in the workspace's outputs. Return False if the graph cannot give them."""
        self._load_batch(call)
        self.noise.draw()
        return bool(self._gradient_loop.run(1))

    def run_one(self, call: Call, optim: Any) -> float | None:
        """Make a step and return its loss. If the graph cannot, change nothing but the generator, and return None."""
        if not self.adam.read(optim):
            return self._update_by(optim) if self.evaluate(call) else None
        self._load_batch(call)
        self.noise.draw()
        try:
            return float(self._update_loop.loop.losses[0]) if self._update_loop.run(1) else None
        finally:
            self.adam.write()

    def _update_by(self, optim: Any) -> float:
        for parameter, gradient in zip(self.recording.trained, self.split(self.workspace.outputs), strict=True):
            parameter.grad = gradient if parameter.grad is None else parameter.grad + gradient
        optim(self.recording.parameters)
        zero_grads(self.recording.parameters)
        return float(self.workspace.outputs[0])

    def run_many(self, call: Call, count: int) -> Array:
        """Make steps on noise that is drawn in advance, and return their losses. Call ``adam.read`` first.

        If there are fewer than ``count``, the workspace holds the noise of the step that the graph could not make.
        """
        self._load_batch(call)
        self.noise.reset_permutations()
        loop = self._bulk_loop.loop
        self.noise.draw_rows(loop.noise[:count])
        self.sums[:] = 0
        try:
            return loop.losses[: self._bulk_loop.run(count)].copy()
        finally:
            self.adam.write()

    def split(self, flat: Array) -> list[Tensor]:
        """Cut a flat array, laid out as the graph's gradients are, into a tensor for each trained parameter."""
        tensors = [torch.empty_like(parameter) for parameter in self.recording.trained]
        parts = torch.from_numpy(flat[1:]).split([tensor.numel() for tensor in tensors])
        for tensor, part in zip(tensors, parts, strict=True):
            ordered = in_memory_order(tensor, tensor)
            ordered.copy_(part.view(ordered.shape))
        return tensors

    def agrees(self, own: Gradients, generator_state: Tensor) -> bool:
        """Say whether the last `evaluate` gave the loss and the gradients that Pyro gave on the same noise."""
        trained = self.recording.trained
        with_gradient = {parameter for parameter in own.parameters if parameter.grad is not None}
        if set(own.parameters) != set(self.recording.parameters) or with_gradient != set(trained):
            return False
        gradients = [in_memory_order(parameter.grad, parameter) for parameter in trained]
        return self._compiled.agrees([own.loss, *gradients], generator_state)

    def update_and_compare(self, optim: Any, update: Callable[[], Any]) -> bool:
        """Call ``update`` for the optimiser's own update, and say whether a compiled one would have been the same."""
        if not self.adam.read(optim):
            update()
            return True
        before = [parameter.detach().clone() for parameter in self.recording.trained]
        rehearsed = self.adam.rehearse()
        update()
        for old, found, expected in zip(before, rehearsed, self.recording.trained, strict=True):
            self.adam.is_trusted &= is_same_move(old, found, expected.detach())
        return self.adam.is_trusted
