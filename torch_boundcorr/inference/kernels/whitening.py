"""The linear parts of the two whitenings, and their transposes. Each is a step from one vector to another."""

from typing import Any

import numpy as np
from numba import carray

from ...kernels.blas import lower_times, times_lower
from ...kernels.compiler import helper
from ...kernels.native import unpack
from ...support.dtypes import Array

__all__ = ["by_axes", "by_axes_back", "by_factor", "by_factor_back"]


@helper
def _stretch(axes: Array, gains: Array, vector: Array, out: Array) -> None:
    """out = vector + axesᵀ·(gains·(axes·vector))."""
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


def by_axes(constants: Any, arrays: Any, _: int) -> None:
    metric = unpack(constants)
    size = len(metric.scale)
    u, change = carray(arrays[0], size), carray(arrays[1], size)
    _stretch(metric.axes, metric.gains, u, change)
    for i in range(size):
        change[i] *= metric.scale[i]


def by_axes_back(constants: Any, arrays: Any, _: int) -> None:
    metric = unpack(constants)
    size = len(metric.scale)
    grad, u_grad, scaled = carray(arrays[0], size), carray(arrays[1], size), np.empty(size)
    for i in range(size):
        scaled[i] = grad[i] * metric.scale[i]
    _stretch(metric.axes, metric.gains, scaled, u_grad)


def by_factor(constants: Any, arrays: Any, _: int) -> None:
    metric = unpack(constants)
    factor, places, dim, size = metric.factor, metric.places, len(metric.factor), len(metric.scale)
    u, change = carray(arrays[0], size), carray(arrays[1], size)
    for k in range(size):
        change[k] = metric.scale[k] * u[k]
    moved = np.zeros((dim, dim))
    for i in range(dim):
        for j in range(i + 1):
            moved[i, j] = change[np.uint64(places[i, j])] if places[i, j] >= 0 else 0.0
    lower_times(factor, moved, False)
    for i in range(dim):
        later = factor[i, i] * moved[i, i]  # s(i, j + 1)
        for j in range(i - 1, -1, -1):
            if places[i, j] >= 0:
                change[np.uint64(places[i, j])] = metric.weights[i, j] * (moved[i, j] - metric.ratios[i, j] * later)
            later += factor[i, j] * moved[i, j]
        if places[i, i] >= 0:
            change[places[i, i]] = later
    if metric.num_vectors:
        times_lower(change[size - metric.num_vectors * dim :].reshape(metric.num_vectors, dim), factor, True)


def by_factor_back(constants: Any, arrays: Any, _: int) -> None:
    metric = unpack(constants)
    factor, places, dim, size = metric.factor, metric.places, len(metric.factor), len(metric.scale)
    grad, u_grad = carray(arrays[0], size), carray(arrays[1], size)
    for k in range(size):
        u_grad[k] = grad[k]
    if metric.num_vectors:
        times_lower(u_grad[size - metric.num_vectors * dim :].reshape(metric.num_vectors, dim), factor, False)
    moved_grad = np.zeros((dim, dim))
    for i in range(dim):
        later_grad = grad[places[i, i]] if places[i, i] >= 0 else 0.0
        for j in range(i):
            own = metric.weights[i, j] * grad[np.uint64(places[i, j])] if places[i, j] >= 0 else 0.0
            moved_grad[i, j] = own + factor[i, j] * later_grad
            later_grad -= metric.ratios[i, j] * own
        moved_grad[i, i] = factor[i, i] * later_grad
    lower_times(factor, moved_grad, True)
    for i in range(dim):
        for j in range(i + 1):
            if places[i, j] >= 0:
                u_grad[np.uint64(places[i, j])] = moved_grad[i, j]
    for k in range(size):
        u_grad[k] *= metric.scale[k]
