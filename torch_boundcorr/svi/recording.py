"""Record Pyro's own computation of a step's loss and gradients, as a graph of the parameters, the batch and the noise.

The recorded run is a real step, so a model's Python never runs more often than it would under Pyro.
"""

import weakref
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any, NamedTuple

import torch
from pyro import infer, poutine
from torch import Tensor
from torch.overrides import TorchFunctionMode

from ..engine.compiler import Graph, UntraceableError
from ..engine.compiler.graph import those_in
from ..engine.tracing.recording import ProgramRecorder
from ..support.internals import written_by
from .arguments import Call, with_inputs
from .private import num_handlers

__all__ = [
    "Gradients",
    "Recording",
    "StepRecorder",
    "by_pyro",
    "by_recording",
    "gradients_set_aside",
    "in_memory_order",
]

_PLAIN_LOSSES: dict[type, Any] = {
    infer.JitTrace_ELBO: infer.Trace_ELBO,
    infer.JitTraceEnum_ELBO: infer.TraceEnum_ELBO,
    infer.JitTraceGraph_ELBO: infer.TraceGraph_ELBO,
    infer.JitTraceMeanField_ELBO: infer.TraceMeanField_ELBO,
}


class Gradients(NamedTuple):
    """One SVI step's loss and parameters, before the optimiser changes them. Each parameter holds its gradient."""

    loss: Any
    parameters: list[Tensor]


class Recording(NamedTuple):
    """The graph of one SVI step, with the tensors that it was recorded on."""

    #: Its inputs are the parameters' storages, the batch and the draws. Its outputs are the loss and the gradients.
    graph: Graph
    parameters: list[Tensor]
    #: The parameters that have a gradient, in the order of the outputs.
    trained: list[Tensor]
    #: The tensors that the graph holds copies of.
    constants: list[Tensor]
    #: Each entropic map whose log-det the graph computes, with the input that it had.
    entropic_maps: list[tuple[Any, Tensor]]

    def is_repeated_by(self, other: "Recording | Exception") -> bool:
        return isinstance(other, Recording) and self.graph.is_same_as(other.graph)


def by_pyro(svi: Any, args: Any, kwargs: Any) -> Gradients:
    with poutine.trace(param_only=True) as capture:
        loss = _without_jit(svi.loss_and_grads)(svi.model, svi.guide, *args, **kwargs)
    sites: Any = capture.trace.nodes.values()
    return Gradients(loss, list(dict.fromkeys(site["value"].unconstrained() for site in sites)))


def _without_jit(loss_and_grads: Any) -> Any:
    """Return the plain form of a loss such as ``JitTrace_ELBO``'s. It has the same value, and can be recorded."""
    elbo = getattr(loss_and_grads, "__self__", None)
    plain = _PLAIN_LOSSES.get(type(elbo))
    return loss_and_grads if plain is None else partial(plain.loss_and_grads, elbo)


@contextmanager
def gradients_set_aside(parameters: Sequence[Tensor]) -> Iterator[None]:
    """Let a step compute its own gradients from nothing, and then add those that the parameters already had."""
    grads_before = [parameter.grad for parameter in parameters]
    for parameter in parameters:
        parameter.grad = None
    try:
        yield
    finally:
        for parameter, before in zip(parameters, grads_before, strict=True):
            if before is not None:
                parameter.grad = before if parameter.grad is None else before.add_(parameter.grad)


def by_recording(svi: Any, call: Call, parameters: list[Tensor]) -> tuple[Gradients, Recording | UntraceableError]:
    """Compute a step's gradients as Pyro does. Also return the recording, or why a graph cannot stand for the step.

    The parameters must have no gradients yet.
    """
    inputs = {path: tensor.clone(memory_format=torch.contiguous_format) for path, tensor in call.inputs.items()}
    recorder = StepRecorder(parameters, list(inputs.values()))
    with recorder.recording(), _LossKeeper():
        found = by_pyro(svi, *with_inputs(call, inputs))
    if not isinstance(found.loss, Tensor) or found.loss.numel() != 1:
        return found, UntraceableError("its loss is not one number that depends on a parameter")
    trained = [parameter for parameter in parameters if parameter.grad is not None]
    try:
        graph = recorder.finish([found.loss, *(in_memory_order(own.grad, own) for own in trained)])
    except UntraceableError as error:
        return found, error
    maps = recorder.calls.entropic_maps if recorder.calls else []
    return found, Recording(graph, parameters, trained, list(recorder.constants.values()), maps)


def in_memory_order(values: Any, like: Tensor) -> Tensor:
    """Permute the axes so that row-major order is the order in which ``like`` lies in memory."""
    strides = like.stride()
    return values.permute(sorted(range(like.dim()), key=lambda axis: -strides[axis]))


class StepRecorder(ProgramRecorder):
    """A recorder that also notes which older tensors a step reads, and refuses a step that changes one."""

    def __init__(self, parameters: Sequence[Tensor], batch: Sequence[Tensor]) -> None:
        super().__init__(parameters, "a parameter, a draw or a batch", allows_draws=True, data=batch)
        self.constants: dict[int, Tensor] = {}
        self._new_storages: weakref.WeakSet[Any] = weakref.WeakSet()

    def _run(self, function: Any, arguments: Any, options: dict[str, Any]) -> Any:
        if self.refusal is not None:
            return super()._run(function, arguments, options)
        tensors = [tensor for tensor in those_in(Tensor, [arguments, options]) if tensor.layout == torch.strided]
        if function is torch.ops.aten.lift_fresh.default:  # this follows the making of a tensor from Python's numbers
            self._new_storages.add(tensors[0].untyped_storage())
        older = {id(own): own for own in tensors if own.untyped_storage() not in self._new_storages}
        if any(id(tensor) in older for tensor in written_by(function, arguments, options)):
            self.refuse("it changes a tensor that outlives the step, such as a running mean or an outside gradient,")
        self.constants |= {key: tensor for key, tensor in older.items() if not self.is_live(tensor)}
        result = super()._run(function, arguments, options)
        made = {tensor.untyped_storage() for tensor in those_in(Tensor, result) if tensor.layout == torch.strided}
        self._new_storages |= made - {tensor.untyped_storage() for tensor in tensors}
        return result


class _LossKeeper(TorchFunctionMode):
    """A mode in which ``item`` gives a tensor. Pyro's losses add up their terms by it, so their sum is recorded.

    A model or a guide runs under handlers of its own, besides that of `by_pyro`. There ``item`` keeps its meaning.
    """

    def __torch_function__(self, function: Any, _: Any, arguments: Any = (), options: Any = None) -> Any:
        if function is Tensor.item and arguments[0].is_floating_point() and num_handlers() == 1:
            return arguments[0].detach().reshape(()).to(torch.float64, copy=True)
        return function(*arguments, **options or {})
