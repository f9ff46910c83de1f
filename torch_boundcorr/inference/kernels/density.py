"""Whitening, the map's forward kernel, the prior, the likelihood, and the way back."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic
from numba.typed import List

from ...kernels.arrays import plan_arrays
from ...kernels.compiler import entry_point, helper, kernel
from ...kernels.dense import invert_lower
from ...support.dtypes import Array
from ...transforms.entropic import kernel as entropic
from ...transforms.entropic import volume_kernel as volume
from ...transforms.guarded import kernel as guarded
from ...transforms.sequential import kernel as sequential
from ..data import Cells, Summary
from .normal import Prior, normal_likelihood, prior_density
from .walk import walk_likelihood

__all__ = ["Prior", "compiled_density"]


def compiled_density(method: str, plan: Any, prior: Prior, data: Summary | Cells, whitening: Any) -> Callable[..., Any]:
    """A function from u to the log density and its gradient."""
    kinds = {"sequential": sequential.Plan, "guarded": guarded.Plan, "entropic": entropic.Plan}
    plans = tuple(plan_arrays(kind, plan) if name == method else None for name, kind in kinds.items())
    contents = *plans, *((data, None) if isinstance(data, Summary) else (None, data)), prior, tuple(whitening)
    box = entry_point(_boxed, contents)(contents)
    density: Any = partial(entry_point(_density, box, np.empty(1)), box)
    density.owner = contents
    return density


def _write_borrowed(_: Any, value: Any) -> Any:
    """Nested tuples of arrays, without their reference counts, which took a quarter of a small model's time."""

    def borrow(context: Any, builder: Any, kind: Any, item: Any) -> Any:
        if isinstance(kind, types.Array):
            array = context.make_array(kind)(context, builder, value=item)
            array.meminfo, array.parent = array.meminfo.type(None), array.parent.type(None)
            return array._getvalue()
        for k, inner in enumerate(getattr(kind, "types", ())):
            item = builder.insert_value(item, borrow(context, builder, inner, builder.extract_value(item, k)), k)
        return item

    return value(value), lambda context, builder, _, arguments: borrow(context, builder, value, arguments[0])


_borrowed: Any = intrinsic(_write_borrowed)


@kernel
def _boxed(contents: Any) -> Any:
    """Python hands over a typed list as one pointer, where it would unpack a tuple's arrays on each call."""
    box = List()
    box.append(_borrowed(contents))
    return box


@helper
def _stretch(axes: Array, gains: Array, vector: Array) -> Array:
    """vector + axesᵀ·(gains·(axes·vector)), on as many leading coordinates as the axes have."""
    size = axes.shape[1]
    out = np.empty(size)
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
    return out


@helper
def _on_factor(
    rows: Any, cells: Any, prior: Prior, factor: Array, rest: Array, factor_grad: Array, grad: Array
) -> float:
    inverse = np.empty(factor.shape)
    invert_lower(factor, inverse)
    total = prior_density(prior, factor, inverse, factor_grad)
    # Numba compiles no branch for an argument that is None.
    if rows is not None and len(rows.rows):
        total += normal_likelihood(rows, factor, inverse, rest, factor_grad, grad)
    if cells is not None:
        total += walk_likelihood(cells, factor, rest, factor_grad, grad)
    return total


@helper
def _through_map(
    by_columns: Any, by_guard: Any, by_entropy: Any, rows: Any, cells: Any, prior: Prior, point: Array, grad: Array
) -> float:
    """One of the first three is a map's plan. The maps' kernels take a batch, here of one."""
    dim = len(prior.powers)
    factor, factor_grad = np.zeros((1, dim, dim)), np.zeros((1, dim, dim))
    log_det, weight = np.empty(1), np.ones(1)
    if by_columns is not None:
        m = len(by_columns.lower)
        x, x_grad = point[:m].reshape(1, m), grad[:m].reshape(1, m)
        sequential.forward(x, factor, log_det, by_columns)
    if by_guard is not None:
        m = len(by_guard.lower)
        x, x_grad = point[:m].reshape(1, m), grad[:m].reshape(1, m)
        squares, slopes = np.empty((1, 3, dim, dim)), np.empty((1, m, guarded.NUM_SLOPES))
        tape = squares, slopes, np.empty((1, m)), np.zeros(1), np.zeros((1, dim))
        guarded.forward(x, factor, log_det, tape, by_guard)
    if by_entropy is not None:
        m = len(by_entropy.lower)
        x, x_grad, direct = point[:m].reshape(1, m), grad[:m].reshape(1, m), np.zeros((1, m))
        solve = np.empty((1, dim, dim)), np.zeros(1, np.bool_), np.empty((1, dim)), np.empty((1, dim, dim))
        entropic.forward(x, factor, solve, np.empty((1, m)), by_entropy)
        log_det[0] = volume.log_det_of_one(x, factor, direct, factor_grad, by_entropy) if solve[1][0] else -math.inf
    if not math.isfinite(log_det[0]):
        return -math.inf
    total = log_det[0] + _on_factor(rows, cells, prior, factor[0], point[m:], factor_grad[0], grad[m:])
    if by_columns is not None:
        sequential.backward(x, factor_grad, weight, x_grad, by_columns)
    if by_guard is not None:
        guarded.backward(factor_grad, weight, x_grad, tape, by_guard)
    if by_entropy is not None:
        entropic.backward(x, factor, solve, factor_grad, x_grad, by_entropy)
        for k in range(m):
            grad[k] += direct[0, k]
    return total


@kernel
def _density(box: Any, u: Array) -> tuple[float, Array]:
    by_columns, by_guard, by_entropy, rows, cells, prior, (mode, scale, axes, gains) = box[0]
    point, grad, stretched = u.copy(), np.zeros(len(u)), _stretch(axes, gains, u)
    for i in range(len(mode)):
        point[i] = mode[i] + scale[i] * stretched[i]
    total = _through_map(by_columns, by_guard, by_entropy, rows, cells, prior, point, grad)
    for i in range(len(mode)):
        grad[i] *= scale[i]
    stretched, size = _stretch(axes, gains, grad), 0.0
    for i in range(len(mode)):
        grad[i] = stretched[i]
        size += abs(stretched[i])
    return (total, grad) if math.isfinite(total + size) else (-math.inf, np.zeros(len(u)))
