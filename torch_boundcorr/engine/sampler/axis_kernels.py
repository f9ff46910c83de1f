"""An `AxisMetric` and its transpose as routines, and a way to bind a compiled density. This needs Numba."""

from typing import Any

import numpy as np
from numba import carray, types

from ...kernels.compiler import helper
from ...kernels.native import DOUBLES, Bound, Routine, unpack
from ...support.dtypes import Array
from .chains import NativeDensity
from .metrics import AxisMetric

__all__ = ["axis_routines", "bound_density"]


def axis_routines(metric: AxisMetric) -> tuple[Routine, Routine]:
    return Routine(_by_axes, metric), Routine(_by_axes_back, metric)


def bound_density(function: Any, constants: Any, owner: Any) -> NativeDensity:
    """Bind a function that has the arguments of `chains.DENSITY_IN_C` to its constants, as a density for nutpie."""
    bound = Bound(function, constants, lambda pointer: types.intc(types.intp, DOUBLES, DOUBLES, DOUBLES, pointer))
    return NativeDensity(*bound.link, owner=(bound, owner))


@helper
def _stretch(axes: Array, gains: Array, vector: Array, out: Array) -> None:
    """Add axesᵀ·(gains·(axes·vector)) to ``out``."""
    size = len(out)
    for k in range(0, len(gains), 4):  # four axes at a time share their loads and stores
        a, b, c, d = axes[k], axes[k + 1], axes[k + 2], axes[k + 3]
        on_a = on_b = on_c = on_d = 0.0
        for i in range(size):
            on_a, on_b = on_a + a[i] * vector[i], on_b + b[i] * vector[i]
            on_c, on_d = on_c + c[i] * vector[i], on_d + d[i] * vector[i]
        on_a, on_b, on_c, on_d = on_a * gains[k], on_b * gains[k + 1], on_c * gains[k + 2], on_d * gains[k + 3]
        for i in range(size):
            out[i] += on_a * a[i] + on_b * b[i] + on_c * c[i] + on_d * d[i]


@helper
def _along_axes(metric: AxisMetric, vector: Array) -> None:
    """Stretch a vector in place. Only the coordinates that the axes span are copied."""
    places = metric.places
    if not len(metric.gains):
        return
    spanned = np.empty(metric.axes.shape[1])
    if not len(places):
        for i in range(len(spanned)):
            spanned[i] = vector[i]
        _stretch(metric.axes, metric.gains, spanned, vector)
        return
    for k in range(len(places)):
        spanned[k] = vector[places[k]]
    stretched = spanned.copy()
    _stretch(metric.axes, metric.gains, spanned, stretched)
    for k in range(len(places)):
        vector[places[k]] = stretched[k]


def _by_axes(constants: Any, arrays: Any, _: int) -> None:
    metric = unpack(constants)
    size = len(metric.scale)
    u, change = carray(arrays[0], size), carray(arrays[1], size)
    for i in range(size):
        change[i] = u[i]
    _along_axes(metric, change)
    for i in range(size):
        change[i] *= metric.scale[i]


def _by_axes_back(constants: Any, arrays: Any, _: int) -> None:
    metric = unpack(constants)
    size = len(metric.scale)
    grad, u_grad = carray(arrays[0], size), carray(arrays[1], size)
    for i in range(size):
        u_grad[i] = grad[i] * metric.scale[i]
    _along_axes(metric, u_grad)
