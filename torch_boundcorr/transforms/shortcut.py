"""Use a fast function with a hand-written adjoint, and a plain one wherever that is not enough."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..tracing import is_batched, is_transformed, opaque

__all__ = ["Pullback", "with_shortcut"]

#: Takes the gradient of the output to the gradients of the inputs.
Pullback = Callable[[Tensor], tuple[Tensor, ...]]
Fast = Callable[..., tuple[Tensor, Pullback]]
Plain = Callable[..., Tensor]


def with_shortcut(fast: Fast | None, plain: Plain, *inputs: Tensor) -> Tensor:
    """``plain(*inputs)``, with the value and the first derivative taken from ``fast`` if there is one.

    ``fast`` returns the same value and a pullback, which is called only if some input requires grad.
    Higher derivatives and torch's function transforms go through ``plain``.
    """
    if fast is None or is_transformed():
        return plain(*inputs)
    if not torch.is_grad_enabled():
        inputs = tuple(tensor.detach() for tensor in inputs)
    return _Shortcut.apply(fast, plain, *inputs)


class _Shortcut(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, fast: Fast, plain: Plain, *inputs: Tensor) -> Tensor:
        output, ctx.pullback = opaque(fast, *inputs)
        ctx.plain = plain
        ctx.save_for_backward(*inputs)
        return output

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        inputs = ctx.saved_tensors  # raises if one was changed in place
        needs_graph = torch.is_grad_enabled()
        if not (needs_graph or is_batched(grad) or is_transformed()):
            return None, None, *ctx.pullback(grad)
        with torch.enable_grad():
            # One input may descend from another. Fresh views keep their partial derivatives apart.
            views = [t.view_as(t) if t.requires_grad else t.detach().requires_grad_() for t in inputs]
            output = ctx.plain(*views)
        return None, None, *torch.autograd.grad(output, views, grad, create_graph=needs_graph)
