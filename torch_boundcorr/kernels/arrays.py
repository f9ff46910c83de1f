"""Take tensors to the arrays that kernels work on, and back. This is on the hot path, so it avoids copies."""

from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..structure import tensors_of
from ..support.dtypes import Array

__all__ = ["Result", "plan_arrays", "result", "to_batch", "to_tensor"]

#: One or more values, and then their pullback.
Result = tuple[Any, ...]


@lru_cache(maxsize=128)
def plan_arrays(kind: Any, plan: Any) -> Any:
    """Return a kernel's named tuple, with each field taken from the map's plan or else from its structure's tensors."""
    tensors = tensors_of(plan.structure)
    fields = {name: getattr(plan if hasattr(plan, name) else tensors, name) for name in kind._fields}
    fields["slot"] = fields["slot"].view(tensors.dim, tensors.dim)
    return kind(*(value.numpy() if isinstance(value, Tensor) else value for value in fields.values()))


def to_batch(tensor: Tensor, *event_shape: int) -> Array:
    """Return a contiguous float64 array with one batch axis. It may share the tensor's memory."""
    array = (tensor.float() if tensor.dtype is torch.bfloat16 else tensor).numpy(force=True)
    return np.ascontiguousarray(array, np.float64).reshape(-1, *event_shape)


def to_tensor(array: Array, shape: tuple[int, ...], like: Tensor) -> Tensor:
    tensor = torch.from_numpy(array.reshape(shape))
    return tensor if like.dtype is torch.float64 else tensor.float()


def result(x: Tensor, backward: Callable[..., None], factor: Array, *log_det: Array) -> Result:
    """Wrap a map's results as tensors, with a pullback that calls ``backward``.

    ``backward`` gets the outputs' gradients, the first of which it may overwrite, and zeros to fill with x's gradient.

    The result may share ``factor``'s memory, so ``backward`` must not read that.
    """
    (size, dim, _), shape = factor.shape, x.shape

    def pullback(factor_grad: Tensor, *log_det_grad: Tensor) -> tuple[Tensor]:
        x_grad = np.zeros((size, shape[-1]))
        backward(to_batch(factor_grad, dim, dim).copy(), *map(to_batch, log_det_grad), x_grad)
        return (to_tensor(x_grad, shape, x),)

    return to_tensor(factor, (*shape[:-1], dim, dim), x), *[to_tensor(own, shape[:-1], x) for own in log_det], pullback
