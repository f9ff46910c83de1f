"""One recorded step in machine code, with all that it needs to run: the batch, the noise and the optimiser."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import torch
from pyro.infer.util import zero_grads
from torch import Tensor

from ..engine.compiler import Interpreter
from ..engine.compiler.fallback import tensor_on
from ..engine.compiler.graph import storage_values
from ..engine.compiler.program import Program, Workspace
from ..engine.compiler.routines import ROUTINE_IN_C
from ..engine.tracing.noise import Noise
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
# The checks against Pyro take about this share of the time in the long run.
_SHARE_OF_CHECKS = 0.03


class _BoundLoop:
    def __init__(self, loop: Loop, workspace: Workspace) -> None:
        self.loop, self._workspace = loop, workspace
        self._step = loop_routine(loop)
        self._function = ROUTINE_IN_C(self._step.link.function)

    def run(self, count: int) -> int:
        """Make up to so many steps, and return how many were made."""
        self._function(self._step.link.constants, None, count)
        self._workspace.raise_interrupt()
        return int(self.loop.num_done[0])


class CompiledStep:
    def __init__(self, recording: Recording) -> None:
        self.recording, graph = recording, recording.graph
        with progress("compiling the step") as tick:
            self.workspace = workspace = Workspace(Program(graph, tick))
        self.noise = Noise(graph, workspace)
        self.adam = SharedAdam(recording.trained)
        self._storages = list({own.data_ptr(): own for own in map(storage_values, recording.parameters)}.values())
        arrays = zip(workspace.inputs, graph.inputs, strict=True)
        views = [tensor_on(torch.from_numpy(array), buffer) for array, buffer in arrays]
        self._batch = views[len(self._storages) : len(views) - len(graph.draws)]
        #: The sum of the parameters over the steps of `run_many`, laid out as the outputs.
        self.sums = np.zeros(len(workspace.outputs))
        microseconds = workspace.program.cost / _COST_PER_MICROSECOND
        #: The most steps that `run_many` makes in one call.
        self.chunk = max(1, int(min(_CHUNK_MICROSECONDS / (1 + microseconds), _CHUNK_NOISE / (1 + self.noise.width))))
        #: The most steps from one check against Pyro to the next.
        self.check_interval = math.ceil(
            pyro_microseconds(graph) / (microseconds + _STEP_OVERHEAD_MICROSECONDS) / _SHARE_OF_CHECKS
        )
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
            parameter.grad = gradient
        optim(self.recording.parameters)
        zero_grads(self.recording.parameters)
        return float(self.workspace.outputs[0])

    def run_many(self, call: Call, count: int) -> Array:
        """Make steps with noise that is drawn in bulk, and return their losses. `adam` must have been read.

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
        """Cut an array that is laid out as the outputs into a tensor for each trained parameter."""
        tensors = [torch.empty_like(parameter) for parameter in self.recording.trained]
        parts = torch.from_numpy(flat[1:]).split([tensor.numel() for tensor in tensors])
        for tensor, part in zip(tensors, parts, strict=True):
            ordered = in_memory_order(tensor, tensor)
            ordered.copy_(part.view(ordered.shape))
        return tensors

    def agrees(self, own: Gradients, generator_state: Tensor) -> bool:
        """Say whether the last `evaluate` gave what Pyro gave on the same noise, to within rounding."""
        graph, trained = self.recording.graph, self.recording.trained
        if set(own.parameters) != set(self.recording.parameters):
            return False
        grads = [torch.zeros_like(parameter) if parameter.grad is None else parameter.grad for parameter in trained]
        expected = _flat([torch.as_tensor(own.loss, dtype=torch.float64), *map(in_memory_order, grads, trained)])
        found, sizes = self.workspace.outputs, [1, *(parameter.numel() for parameter in trained)]
        gaps, scales = _largest(found - expected, sizes), _largest(expected, sizes)
        allowed = 10 * graph.epsilon**0.5 * (scales + 1e-3 * (1 + scales[1:].max(initial=0)))
        allowed[0] = max(100 * graph.epsilon, 1e-10) * (1 + scales[0])
        if (gaps <= allowed).all():
            return True
        # Where large terms cancel, the graph in torch shows how many digits Pyro's narrower dtype loses.
        with torch.random.fork_rng(devices=[]), torch.no_grad():
            torch.set_rng_state(generator_state)
            self.noise.draw()
            arrays = zip(self.workspace.inputs, graph.inputs, strict=True)
            inputs = [tensor_on(torch.from_numpy(array), buffer) for array, buffer in arrays]
            outputs = Interpreter(graph)(inputs).outputs
        return bool(outputs) and bool((gaps <= allowed + 10 * _largest(found - _flat(outputs), sizes)).all())


def _flat(tensors: Sequence[Tensor]) -> Array:
    return torch.cat([tensor.detach().double().reshape(-1) for tensor in tensors]).numpy()


def _largest(flat: Array, sizes: Sequence[int]) -> Array:
    return np.array([abs(part).max(initial=0) for part in np.split(flat, np.cumsum(sizes)[:-1])])
