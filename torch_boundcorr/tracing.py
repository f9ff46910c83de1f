"""Tell ordinary tensors from those that torch's tracers and function transforms pass around.

Every use of torch's private flags is in this file.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor

__all__ = ["is_batched", "is_transformed", "making_constants", "opaque"]


def is_transformed() -> bool:
    """Whether torch.compile, torch.export, torch.func or forward-mode autodiff is watching the operations."""
    return (
        torch.compiler.is_compiling()
        or torch._C._are_functorch_transforms_active()
        or torch.autograd.forward_ad._current_level >= 0
    )


def is_batched(tensor: Tensor) -> bool:
    """Whether ``tensor`` is a gradient under ``is_grads_batched`` or ``vectorize=True``, and cannot be read."""
    return torch._C._functorch.is_legacy_batchedtensor(tensor)


@contextmanager
def _untraced() -> Iterator[None]:
    state = torch._C._get_tracing_state()
    torch._C._set_tracing_state(None)  # type: ignore[attr-defined]
    try:
        yield
    finally:
        torch._C._set_tracing_state(state)  # type: ignore[attr-defined]


@contextmanager
def making_constants() -> Iterator[None]:
    """Make ordinary tensors, fit to be cached, whatever mode the first caller happens to be in."""
    with torch.inference_mode(False), torch._C._DisableFuncTorch(), _untraced():
        yield


def opaque(function: Callable[..., tuple[Any, ...]], *arguments: Any) -> tuple[Any, ...]:
    """Run the body of an ``autograd.Function``'s forward pass unseen by ``torch.jit.trace``.

    The trace keeps the Function as one node and calls it afresh on each run, so its loops and branches stay
    live. Left alone, the tracer would also record the body, warn about each branch, and fail on some.
    """
    if not torch.jit.is_tracing():
        return function(*arguments)
    with _untraced():
        results = [item.detach() if isinstance(item, Tensor) else item for item in function(*arguments)]
    # The tracer insists on having seen each output made.
    return tuple(item.clone() if isinstance(item, Tensor) else item for item in results)
