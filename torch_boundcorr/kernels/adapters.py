"""Run the kernels on tensors. Each adapter takes a map's plan and inputs, and returns a value and its pullback."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..structure import Structure
from . import entropic, radial, sequential
from .arrays import Result, factor_result, plan_arrays, to_batch, to_tensor
from .compiler import run
from .entropic_stages import fill_log_det

__all__ = ["entropic_factor", "entropic_log_det", "radial_factor", "sequential_factor_and_log_det", "serves"]

# The most numbers in the W matrices of one chunk (8 MB), unless a single one is larger.
_CHUNK_CELLS = 2**20


def serves(name: str, structure: Structure) -> bool:
    """Whether there is such a kernel, and it beats plain torch, whose BLAS wins on large matrices."""
    dim, m = structure.dim, structure.num_free
    if not m or name not in __all__:
        return False
    if name == "entropic_log_det":  # the kernel takes O(dim⁵) time, and plain torch O(m·dim³)
        return dim <= 16 or (dim <= 100 and 12 * m >= dim**2)
    return dim <= 64 or name.startswith("sequential")


def sequential_factor_and_log_det(plan: Any, x: Tensor) -> Result:
    arrays, dim, points = plan_arrays(sequential.Plan, plan), plan.structure.dim, to_batch(x, x.shape[-1])
    factor, log_det, work = np.empty((len(points), dim, dim)), np.empty(len(points)), 30 * dim**2
    run(sequential.forward, work, (points, factor, log_det), arrays)

    def pullback(factor_grad: Tensor, log_det_grad: Tensor) -> tuple[Tensor]:
        grads = to_batch(factor_grad, dim, dim).copy(), to_batch(log_det_grad), np.zeros(points.shape)
        run(sequential.backward, work, (points, *grads), arrays)
        return (to_tensor(grads[-1], x.shape, x),)

    batch_shape = x.shape[:-1]
    return to_tensor(factor, (*batch_shape, dim, dim), x), to_tensor(log_det, batch_shape, x), pullback


def radial_factor(plan: Any, x: Tensor) -> Result:
    arrays, dim, points = plan_arrays(radial.Plan, plan), plan.structure.dim, to_batch(x, x.shape[-1])
    size = len(points)
    saved = np.empty((size, dim, dim)), np.empty(points.shape), np.empty(size), np.zeros((size, dim))
    run(radial.forward, 5 * dim**3, (points, *saved), arrays)
    return factor_result(x, saved[0].copy(), lambda *grads: run(radial.backward, dim**3, (*saved, *grads), arrays))


def entropic_factor(plan: Any, x: Tensor) -> Result:
    arrays, dim, points = plan_arrays(entropic.Plan, plan), plan.structure.dim, to_batch(x, x.shape[-1])
    factor, point, columns = np.zeros((3, len(points), dim, dim))
    logs, free, solved = np.empty((len(points), dim)), np.zeros(points.shape), np.zeros(len(points), dtype=bool)
    saved = points, factor, point, solved, logs, columns
    run(entropic.forward, 300 * dim**3, (*saved, free), arrays)
    if not solved.all():
        saturated = ~solved & ~np.isnan(factor[:, 0, 0])
        matrix = plan.tensors.matrix(plan.pull_inside(torch.from_numpy(free[saturated])))
        factor[saturated] = torch.linalg.cholesky_ex(matrix).L.numpy()
    work = 100 * dim**3
    return factor_result(x, factor.copy(), lambda *grads: run(entropic.backward, work, (*saved, *grads), arrays))


def entropic_log_det(plan: Any, x: Tensor, y: Tensor) -> Result:
    arrays, dim = plan_arrays(entropic.Plan, plan), plan.structure.dim
    points, factor = to_batch(x, x.shape[-1]), to_batch(y, dim, dim)
    outputs = np.empty(len(points)), np.zeros(points.shape), np.zeros(factor.shape)
    size = max(1, _CHUNK_CELLS // (dim * (dim + 1) // 2) ** 2)
    for start in range(0, len(points), size):
        chunk = [array[start : start + size] for array in (points, factor, *outputs)]
        fill_log_det(arrays, x.requires_grad or y.requires_grad, *chunk)
    value, x_grad, factor_grad = outputs

    def pullback(grad: Tensor) -> tuple[Tensor, Tensor]:
        weight = to_batch(grad, 1)
        return to_tensor(weight * x_grad, x.shape, x), to_tensor(weight[:, None] * factor_grad, y.shape, y)

    return to_tensor(value, x.shape[:-1], x), pullback
