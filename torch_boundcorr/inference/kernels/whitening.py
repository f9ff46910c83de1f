"""The routines that multiply a vector by a `FactorMetric` and by its transpose."""

from typing import Any

import numpy as np
from numba import carray

from ...kernels.blas import times_lower
from ...kernels.native import Routine, unpack
from ...kernels.triangles import LOWER, UPPER, multiply

__all__ = ["factor_routines"]


def factor_routines(metric: Any) -> tuple[Routine, Routine]:
    return Routine(_by_factor, metric), Routine(_by_factor_back, metric)


def _by_factor(constants: Any, arrays: Any, _: int) -> None:
    metric = unpack(constants)
    factor, places, dim, size = metric.factor, metric.places, len(metric.factor), len(metric.scale)
    u, change = carray(arrays[0], size), carray(arrays[1], size)
    for k in range(size):
        change[k] = metric.scale[k] * u[k]
    move, moved = np.zeros((dim, dim)), np.empty((dim, dim))  # T and dL
    for i in range(dim):
        for j in range(i + 1):
            move[i, j] = change[np.uint64(places[i, j])] if places[i, j] >= 0 else 0.0
    multiply(factor, LOWER, move, LOWER, moved)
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


def _by_factor_back(constants: Any, arrays: Any, _: int) -> None:
    metric = unpack(constants)
    factor, places, dim, size = metric.factor, metric.places, len(metric.factor), len(metric.scale)
    grad, u_grad = carray(arrays[0], size), carray(arrays[1], size)
    for k in range(size):
        u_grad[k] = grad[k]
    if metric.num_vectors:
        times_lower(u_grad[size - metric.num_vectors * dim :].reshape(metric.num_vectors, dim), factor, False)
    moved_grad, move_grad = np.zeros((dim, dim)), np.empty((dim, dim))
    for i in range(dim):
        later_grad = grad[places[i, i]] if places[i, i] >= 0 else 0.0
        for j in range(i):
            own = metric.weights[i, j] * grad[np.uint64(places[i, j])] if places[i, j] >= 0 else 0.0
            moved_grad[i, j] = own + factor[i, j] * later_grad
            later_grad -= metric.ratios[i, j] * own
        moved_grad[i, i] = factor[i, i] * later_grad
    multiply(factor.T, UPPER, moved_grad, LOWER, move_grad)
    for i in range(dim):
        for j in range(i + 1):
            if places[i, j] >= 0:
                u_grad[np.uint64(places[i, j])] = move_grad[i, j]
    for k in range(size):
        u_grad[k] *= metric.scale[k]
