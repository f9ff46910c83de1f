"""Conjugate gradients, for arrays and for batches of tensors, and the connected parts of a graph."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch

from .dtypes import Array
from .internals import is_batched

__all__ = ["conjugate_gradients", "connected_components"]


def conjugate_gradients(
    apply: Callable[[Any], Any],
    precondition: Callable[[Any], Any],
    residual: Any,
    is_unfinished: Callable[[Any, Any, Any], Any],
    limit: int,
    inner: Callable[[Any, Any], Any] = np.vdot,
) -> tuple[Any, bool]:
    """Solve apply(x) = ``residual`` from x = 0, and say whether that converged. The centre depends on this arithmetic.

    ``is_unfinished`` gets the residual r, ⟨r, precondition(r)⟩, and twice the fall of the quadratic so far.
    """
    where: Any = torch.where if isinstance(residual, torch.Tensor) else np.where
    solution, direction = 0 * residual, precondition(residual)
    size = inner(residual, direction)
    gain = 0 * size
    for _ in range(limit):
        going = is_unfinished(residual, size, gain)
        is_known = not (isinstance(going, torch.Tensor) and is_batched(going))
        if is_known and not going.any():
            return solution, True
        image = apply(direction)
        curvature = inner(direction, image)
        going = going & (curvature > 0)
        if is_known and not going.any():
            break
        size, curvature = where(going, size, 0.0), where(going, curvature, 1.0)
        solution, residual = solution + size / curvature * direction, residual - size / curvature * image
        gain, scaled = gain + size**2 / curvature, precondition(residual)
        size, previous = inner(residual, scaled), where(going, size, np.inf)
        direction = scaled + size / previous * direction
    return solution, False


def connected_components(size: int, first: Any, second: Any) -> Array:
    """Label each of ``size`` nodes by the least node of its connected component.

    The edges are (first[k], second[k]).
    """
    least = np.arange(size)
    while (least[first] != least[second]).any():
        np.minimum.at(least, np.maximum(least[first], least[second]), np.minimum(least[first], least[second]))
        while (least != least[least]).any():
            least = least[least]
    return least
