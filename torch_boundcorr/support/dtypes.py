"""The floating-point policy: work in float64, answer in the input's dtype, and allow for its rounding."""

from typing import Any

import torch
from numpy.typing import NDArray
from torch import Tensor

__all__ = ["REPAIR_FLOOR", "Array", "narrowed", "result_dtype", "rounding_of", "tolerance", "widened"]

Array = NDArray[Any]
#: The least eigenvalue that `nearest` leaves, unless it is told another.
REPAIR_FLOOR = 1e-8


def widened(tensor: Tensor) -> Tensor:
    """Return ``tensor`` in float64, on the CPU if its own device has no float64."""
    return (tensor.cpu() if tensor.device.type == "mps" else tensor).to(torch.float64)


def result_dtype(like: Tensor) -> torch.dtype:
    """Return the dtype of ``like``, but at least float32: a narrower factor could not meet its bounds."""
    return torch.float64 if like.dtype == torch.float64 else torch.float32


def narrowed(result: Tensor, like: Tensor) -> Tensor:
    """Undo `widened`: return the result on the device of ``like``, and in its `result_dtype`."""
    return result.to(result_dtype(like)).to(like.device)


def tolerance(dtype: torch.dtype, dim: int) -> float:
    """Return how far rounding may move a correlation, when its matrix was factorised in ``dtype``."""
    if dtype == torch.float64 or not dtype.is_floating_point:
        return 1e-10
    return max((32 + dim) * torch.finfo(torch.float32).eps, 2 * torch.finfo(dtype).eps)


def rounding_of(matrices: Tensor, dim: int) -> Tensor | float:
    """Return `tolerance` for each matrix of a batch.

    One that float32 holds exactly may have been widened from float32.
    """
    if matrices.dtype != torch.float64:
        return tolerance(matrices.dtype, dim)
    was_narrow = (matrices == matrices.float()).flatten(-2).all(-1)[..., None, None]
    return torch.where(was_narrow, tolerance(torch.float32, dim), tolerance(torch.float64, dim))
