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
    """Set out = vector + axesᵀ·(gains·(axes·vector))."""
    size = len(out)
    for i in range(size):
        out[i] = vector[i]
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
def _along_axes(metric: AxisMetric, vector: Array, out: Array) -> None:
    places = metric.places
    if not len(places):
        _stretch(metric.axes, metric.gains, vector, out)
        return
    parts = np.empty((2, len(places)))
    for k in range(len(places)):
        parts[0, k] = vector[places[k]]
    _stretch(metric.axes, metric.gains, parts[0], parts[1])
    for i in range(len(out)):
        out[i] = vector[i]
    for k in range(len(places)):
        out[places[k]] = parts[1, k]


def _by_axes(constants: Any, arrays: Any, _: int) -> None:
    metric = unpack(constants)
    size = len(metric.scale)
    u, change = carray(arrays[0], size), carray(arrays[1], size)
    _along_axes(metric, u, change)
    for i in range(size):
        change[i] *= metric.scale[i]


def _by_axes_back(constants: Any, arrays: Any, _: int) -> None:
    metric = unpack(constants)
    size = len(metric.scale)
    grad, u_grad, scaled = carray(arrays[0], size), carray(arrays[1], size), np.empty(size)
    for i in range(size):
        scaled[i] = grad[i] * metric.scale[i]
    _along_axes(metric, scaled, u_grad)
