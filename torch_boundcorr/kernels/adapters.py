"""Take tensors to the kernels' arrays and back. Each adapter returns a value and its pullback."""

from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..precision import result_dtype
from ..structure import Structure, tensors_of
from ..structure.core import Array
from . import entropic, entropic_volume, radial, sequential, sequential_volume
from .compiler import run

__all__ = [
    "entropic_factor",
    "entropic_log_det",
    "radial_factor",
    "sequential_factor",
    "sequential_log_det",
    "serves",
]

_Result = tuple[Tensor, Callable[[Tensor], tuple[Tensor, ...]]]

# The most numbers in the W matrices of one chunk (32 MB), unless a single one is larger.
_CHUNK_CELLS = 2**22


def serves(name: str, structure: Structure) -> bool:
    """Whether there is such a kernel, and it beats plain torch, whose BLAS wins on large matrices."""
    dim, m = structure.dim, structure.num_free
    if not m or name not in __all__:
        return False
    if name == "entropic_log_det":  # the kernel takes O(dim⁵) time, and plain torch O(m·dim³)
        return dim <= 16 or (dim <= 100 and 12 * m >= dim**2)
    return dim <= 64 or name.startswith("sequential")


@lru_cache(maxsize=128)
def _arrays(kind: Any, plan: Any) -> Any:
    """A kernel's named tuple, with each field taken from the map's plan or else from its structure's tensors."""
    tensors = tensors_of(plan.structure)
    fields = {name: getattr(plan if hasattr(plan, name) else tensors, name) for name in kind._fields}
    fields["slot"] = fields["slot"].view(tensors.dim, tensors.dim)
    return kind(*(value.numpy() if isinstance(value, Tensor) else value for value in fields.values()))


def _batch(tensor: Tensor, event_dim: int) -> Array:
    """A float64 copy with one batch axis, which a kernel is free to overwrite."""
    array = (tensor.float() if tensor.dtype == torch.bfloat16 else tensor).numpy(force=True)
    return array.astype(np.float64, order="C").reshape(-1, *array.shape[array.ndim - event_dim :])


def _tensor(array: Array, shape: tuple[int, ...], like: Tensor) -> Tensor:
    """A copy, so that what the user does to it cannot reach a pullback."""
    dtype = np.float64 if result_dtype(like) == torch.float64 else np.float32
    with np.errstate(over="ignore"):
        return torch.from_numpy(array.reshape(shape).astype(dtype))


def _factor_result(x: Tensor, factor: Array, backward: Callable[[Array, Array], None]) -> _Result:
    """``backward(factor_grad, x_grad)`` fills in its second argument, which comes in as zeros."""
    size, dim = factor.shape[:2]

    def pullback(grad: Tensor) -> tuple[Tensor]:
        x_grad = np.zeros((size, x.shape[-1]))
        backward(_batch(grad, 2), x_grad)
        return (_tensor(x_grad, x.shape, x),)

    return _tensor(factor, (*x.shape[:-1], dim, dim), x), pullback


def _log_det_result(x: Tensor, y: Tensor, value: Array, x_grad: Array, factor_grad: Array) -> _Result:
    def pullback(grad: Tensor) -> tuple[Tensor, Tensor]:
        weight = _batch(grad, 0)[:, None]
        return _tensor(weight * x_grad, x.shape, x), _tensor(weight[:, None] * factor_grad, y.shape, y)

    return _tensor(value, x.shape[:-1], x), pullback


def sequential_factor(plan: Any, x: Tensor) -> _Result:
    arrays, dim, points = _arrays(sequential.Plan, plan), plan.structure.dim, _batch(x, 1)
    factor = np.empty((len(points), dim, dim))
    work = 30 * dim**2
    run(sequential.forward, work, (points, factor), arrays)
    return _factor_result(x, factor, lambda *grads: run(sequential.backward, work, (points, *grads), arrays))


def sequential_log_det(plan: Any, x: Tensor, y: Tensor) -> _Result:
    points, factor = _batch(x, 1), _batch(y, 2)
    outputs = np.empty(len(points)), np.zeros(points.shape), np.zeros(factor.shape)
    work = 40 * plan.structure.dim**2
    run(sequential_volume.log_det, work, (points, factor, *outputs), _arrays(sequential.Plan, plan))
    return _log_det_result(x, y, *outputs)


def radial_factor(plan: Any, x: Tensor) -> _Result:
    arrays, dim, points = _arrays(radial.Plan, plan), plan.structure.dim, _batch(x, 1)
    size = len(points)
    saved = np.empty((size, dim, dim)), np.empty(points.shape), np.empty(size), np.zeros((size, dim))
    run(radial.forward, 5 * dim**3, (points, *saved), arrays)
    return _factor_result(x, saved[0], lambda *grads: run(radial.backward, dim**3, (*saved, *grads), arrays))


def entropic_factor(plan: Any, x: Tensor) -> _Result:
    arrays, dim, points = _arrays(entropic.Plan, plan), plan.structure.dim, _batch(x, 1)
    factor, point = np.full((len(points), dim, dim), np.nan), np.zeros((len(points), dim, dim))
    free, solved = np.full(points.shape, np.nan), np.zeros(len(points), dtype=bool)
    run(entropic.forward, 300 * dim**3, (points, factor, point, free, solved), arrays)
    if not solved.all():
        saturated = ~solved & ~np.isnan(free[:, 0])
        matrix = plan.tensors.matrix(plan.pull_inside(torch.from_numpy(free[saturated])))
        factor[saturated] = torch.linalg.cholesky_ex(matrix).L.numpy()

    def backward(*grads: Array) -> None:
        run(entropic.backward, 100 * dim**3, (points, factor, point, solved, *np.linalg.eigh(point), *grads), arrays)

    return _factor_result(x, factor, backward)


@lru_cache(maxsize=128)
def _pair_of(dim: int) -> Array:
    """The position of the pair (i, k), in either order, in a lower triangle with its diagonal."""
    larger, smaller = np.maximum.outer(range(dim), range(dim)), np.minimum.outer(range(dim), range(dim))
    return (larger * (larger + 1) // 2 + smaller).astype(np.uint64)


def entropic_log_det(plan: Any, x: Tensor, y: Tensor) -> _Result:
    points, factor, dim = _batch(x, 1), _batch(y, 2), plan.structure.dim
    outputs = np.zeros(len(points)), np.zeros(points.shape), np.zeros(factor.shape)
    size = max(1, _CHUNK_CELLS // (dim * (dim + 1) // 2) ** 2)
    for start in range(0, len(points), size):
        chunk = (array[start : start + size] for array in (points, factor, *outputs))
        _entropic_log_det_chunk(plan, x.requires_grad or y.requires_grad, *chunk)
    return _log_det_result(x, y, *outputs)


def _entropic_log_det_chunk(
    plan: Any, wants_gradient: bool, x: Array, factor: Array, value: Array, x_grad: Array, factor_grad: Array
) -> None:
    arrays, (size, m), dim = _arrays(entropic.Plan, plan), x.shape, plan.structure.dim
    pair_of = _pair_of(dim)
    if not np.isfinite(factor).all():
        spoiled = ~np.isfinite(factor).all((1, 2))
        value[spoiled], factor[spoiled] = np.nan, np.eye(dim)
    lower_triangle = np.tri(dim)
    factor *= lower_triangle
    diagonal = factor.diagonal(axis1=1, axis2=2).clip(min=1e-300)
    value -= np.log(diagonal) @ plan.tensors.entries_below.numpy()
    correlations = factor @ factor.swapaxes(1, 2)
    spectrum = np.linalg.eigh(correlations)
    box_logit, root, ridge_share = np.zeros((3, size, m))
    differences, matrix_grad = np.zeros((2, size, dim, dim))
    products = np.zeros((size, dim * (dim + 1) // 2, dim))
    prepared = (value, box_logit, root, differences, products)
    run(entropic_volume.prepare, 5 * dim**3, (x, correlations, *spectrum, *prepared), arrays)

    products_tensor = torch.from_numpy(products)
    pairs = torch.bmm(torch.bmm(products_tensor, torch.from_numpy(differences)), products_tensor.mT)
    matrix = np.zeros((size, m, m))
    run(entropic_volume.assemble, dim**4, (pairs.numpy(), root, matrix), arrays, pair_of, plan.tensors.has_ties)
    # LAPACK stores by columns, so to it this lower triangle is an upper one, and needs no transposing.
    upper, failures = torch.linalg.cholesky_ex(torch.from_numpy(matrix).mT, upper=True)
    del matrix
    failed = failures.numpy() != 0
    upper.numpy()[failed] = np.eye(m) if failed.any() else 0.0
    value -= 2 * np.log(upper.numpy().diagonal(axis1=1, axis2=2)).sum(-1)
    value[failed] = -np.inf
    if not wants_gradient:
        return

    inverse = np.ascontiguousarray(torch.cholesky_inverse(upper, upper=True).mT.numpy())
    run(entropic_volume.regroup, dim**4, (inverse, root, ridge_share, pairs.numpy()), arrays, pair_of)
    contracted = torch.bmm(products_tensor.mT, pairs.mT).numpy()
    inputs = (value, box_logit, *spectrum, differences, ridge_share, contracted)
    run(entropic_volume.finish, 3 * dim**4, (*inputs, x_grad, matrix_grad), arrays, pair_of)
    np.multiply(2 * matrix_grad @ factor, lower_triangle, out=factor_grad)
    stretch_grad = plan.tensors.entries_below.numpy() / diagonal * np.isfinite(value)[:, None]
    factor_grad.reshape(size, -1)[:, :: dim + 1] -= stretch_grad
