"""Use a fast function with a hand-written adjoint, and a plain one wherever that is not enough."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .internals import is_batched, is_transformed, opaque

__all__ = ["Live", "Opaque", "Pullback", "with_fast_path"]

#: A pullback takes the gradients of the outputs to those of the inputs.
Pullback = Callable[..., tuple[Tensor, ...]]


def with_fast_path(fast: Callable[..., Any], plain: Callable[..., Any], *inputs: Tensor) -> Any:
    """Return ``plain(*inputs)``, with the values and first derivatives taken from ``fast``.

    ``plain`` returns one tensor or a tuple. ``fast`` returns the same tensors and then their pullback, which is
    called only if some input requires grad. Higher derivatives and torch's function transforms use ``plain``.
    """
    if is_transformed():
        return plain(*inputs)
    # This spares ``fast`` a gradient that nobody wants. A trace would keep the detach, and may later want one.
    if not (torch.is_grad_enabled() or torch.jit.is_tracing()):
        inputs = tuple(tensor.detach() for tensor in inputs)
    return _FastPath.apply(fast, plain, *inputs)


class Opaque(torch.autograd.Function):
    """A Function whose forward pass tracers cannot follow. See `internals.opaque`."""

    @staticmethod
    def symbolic(*_: Any) -> None:
        """Refuse an export to ONNX. The exporter would otherwise store the output that it saw as a constant."""
        raise RuntimeError("torch_boundcorr cannot be exported to ONNX, which has no Cholesky factor: use torch.export")


class Live(Opaque):
    """A Function that ``torch.jit.trace`` calls on each run, in place of freezing its output. It has no derivative."""

    @staticmethod
    def forward(ctx: Any, function: Callable[[Tensor], Tensor], argument: Tensor) -> Tensor:
        return opaque(lambda: (function(argument),))[0]


class _FastPath(Opaque):
    @staticmethod
    def forward(ctx: Any, fast: Callable[..., Any], plain: Callable[..., Any], *inputs: Tensor) -> Any:
        *outputs, ctx.pullback = opaque(fast, *inputs)
        ctx.plain = plain
        ctx.save_for_backward(*inputs)
        return outputs[0] if len(outputs) == 1 else tuple(outputs)

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> tuple[Tensor | None, ...]:
        inputs = ctx.saved_tensors  # this raises an error if an input was changed in place
        needs_graph = torch.is_grad_enabled()
        if not (needs_graph or any(map(is_batched, grads)) or is_transformed()):
            return None, None, *ctx.pullback(*grads)
        with torch.enable_grad():
            # One input may descend from another. Fresh views keep their partial derivatives apart.
            views = [t.view_as(t) if t.requires_grad else t.detach().requires_grad_() for t in inputs]
            outputs = ctx.plain(*views)
        return None, None, *torch.autograd.grad(outputs, views, grads, create_graph=needs_graph)
