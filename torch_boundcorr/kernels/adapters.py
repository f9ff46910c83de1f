"""Run the kernels on tensors. Each adapter takes a map's plan and inputs, and returns a value and its pullback."""

from functools import lru_cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..structure import Structure
from ..structure.core import Array
from . import entropic, entropic_volume, radial, sequential
from .arrays import Result, factor_result, plan_arrays, to_batch, to_tensor
from .compiler import run
from .inversion import invert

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
    dim = plan.structure.dim
    points, factor = to_batch(x, x.shape[-1]), to_batch(y, dim, dim)
    outputs = np.empty(len(points)), np.zeros(points.shape), np.zeros(factor.shape)
    size = max(1, _CHUNK_CELLS // (dim * (dim + 1) // 2) ** 2)
    for start in range(0, len(points), size):
        chunk = [array[start : start + size] for array in (points, factor, *outputs)]
        _entropic_log_det_chunk(plan, x.requires_grad or y.requires_grad, *chunk)
    value, x_grad, factor_grad = outputs

    def pullback(grad: Tensor) -> tuple[Tensor, Tensor]:
        weight = to_batch(grad, 1)
        return to_tensor(weight * x_grad, x.shape, x), to_tensor(weight[:, None] * factor_grad, y.shape, y)

    return to_tensor(value, x.shape[:-1], x), pullback


def _entropic_log_det_chunk(
    plan: Any, wants_gradient: bool, x: Array, factor: Array, value: Array, x_grad: Array, factor_grad: Array
) -> None:
    arrays, (size, m), dim = plan_arrays(entropic.Plan, plan), x.shape, plan.structure.dim
    pair_of, num_pairs = _pair_of(dim), dim * (dim + 1) // 2
    box_logit, ridge_share = np.zeros((2, size, m))
    rows, differences, root = np.zeros((3, size, dim, dim))
    eigenvalues, products = np.empty((size, dim)), np.zeros((2, size, num_pairs, dim))
    spectrum = value, box_logit, eigenvalues, rows, differences
    run(entropic_volume.prepare, 20 * dim**3, (x, factor, *spectrum, root, products[0]), arrays)

    # As one block, the two large matrices stay with the allocator between calls and cost no page faults.
    block = np.empty(size * (num_pairs**2 + m**2))
    pairs, matrix = block[size * m**2 :].reshape(size, num_pairs, -1), block[: size * m**2].reshape(size, m, m)
    _multiply(products[0], differences, out=products[1])
    _multiply(products[1], products[0].swapaxes(1, 2), out=pairs)
    run(entropic_volume.assemble, dim**4, (pairs, root, matrix), arrays, pair_of, plan.tensors.has_ties)
    value -= invert(matrix, wants_gradient)
    if wants_gradient:
        run(entropic_volume.regroup, dim**4, (matrix, root, ridge_share, pairs), arrays)
        _multiply(pairs, products[0], out=products[1])
        batched = factor, *spectrum, ridge_share, products[1], x_grad, factor_grad
        run(entropic_volume.finish, 3 * dim**4, batched, arrays, pair_of)


def _multiply(left: Array, right: Array, out: Array) -> None:
    """NumPy has less overhead, but only torch's BLAS keeps to ``torch.get_num_threads()`` on large matrices."""
    if out[0].size * left.shape[-1] < 2**17:
        np.matmul(left, right, out=out)
    else:
        torch.bmm(torch.from_numpy(left), torch.from_numpy(right), out=torch.from_numpy(out))


@lru_cache(maxsize=128)
def _pair_of(dim: int) -> Array:
    """The position of the pair (i, k), in either order, in a lower triangle with its diagonal."""
    larger, smaller = np.maximum.outer(range(dim), range(dim)), np.minimum.outer(range(dim), range(dim))
    return (larger * (larger + 1) // 2 + smaller).astype(np.uint64)
