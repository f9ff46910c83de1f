"""What the terms of the density share. Each is a routine, which adds its value and its gradients to a `Work`."""

from typing import Any, NamedTuple

from numba import carray

from ...kernels.compiler import helper
from ...support.dtypes import Array

__all__ = ["Work", "work_at"]


class Work(NamedTuple):
    #: The Cholesky factor L. The next field is L⁻¹.
    factor: Array
    inverse: Array
    #: The point's coordinates after the map's: log scales, means, slopes, raw cutpoints and latents.
    margins: Array
    #: The log density, as an array of one.
    total: Array
    #: L's gradient is factor_grad + L⁻ᵀ·inner_grad, so that the terms share that product. ``inner_grad`` is
    #: symmetric, and only its lower triangle is kept.
    factor_grad: Array
    inner_grad: Array
    margins_grad: Array


@helper
def work_at(arrays: Any, dim: int, num_margins: int) -> Work:
    return Work(
        factor=carray(arrays[0], (dim, dim)),
        inverse=carray(arrays[1], (dim, dim)),
        margins=carray(arrays[2], num_margins),
        total=carray(arrays[3], 1),
        factor_grad=carray(arrays[4], (dim, dim)),
        inner_grad=carray(arrays[5], (dim, dim)),
        margins_grad=carray(arrays[6], num_margins),
    )
