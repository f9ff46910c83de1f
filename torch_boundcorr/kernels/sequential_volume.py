"""The sequential map's log-det and its gradient, from x and L. The symbols are those of `transforms.sequential`."""

import math

import numpy as np

from ..structure.core import Array
from .compiler import inlined, kernel
from .dense import all_finite, fill, matmul, transpose
from .sequential import Plan

__all__ = ["log_det"]


@kernel
def log_det(x: Array, factor: Array, value: Array, x_grad: Array, factor_grad: Array, plan: Plan) -> None:
    """The gradients must come in as zeros, and stay so wherever the value is not finite."""
    dim, m = factor.shape[1], x.shape[1]
    matrices, ranges, sources = np.empty((5, dim, dim)), np.empty((2, m)), np.empty((2, m), np.int64)
    for b in range(len(x)):
        if not all_finite(factor[b]):
            value[b] = math.nan
            continue
        value[b] = _value(x[b], factor[b], plan, matrices, ranges, sources, x_grad[b])
        if math.isfinite(value[b]):
            _factor_gradient(factor[b], plan, matrices, ranges, sources, factor_grad[b])
        else:
            for k in range(m):
                x_grad[b, k] = 0.0


@inlined
def _value(x: Array, factor: Array, plan: Plan, matrices: Array, ranges: Array, sources: Array, x_grad: Array) -> float:
    """``sources`` gets the cells whose reach sets each end of each range, or −1 for a bound."""
    strict, implied, length = matrices[0], matrices[1], matrices[2]
    low, high, cells, dead_end = ranges[0], ranges[1], plan.cells, plan.dead_end
    dim = len(factor)
    total, is_marker = 0.0, True
    for i in range(dim):
        square = 0.0
        for j in range(dim - 1, -1, -1):
            strict[i, j] = factor[i, j] if j < i else 0.0
            if j <= i:
                is_marker &= np.float32(factor[i, j]) == np.float32(dead_end[i, j])
                square += factor[i, j] * factor[i, j]
                length[i, j] = max(math.sqrt(square), plan.min_length)
        total += -(dim - 1 - i) * math.log(factor[i, i]) if factor[i, i] > plan.min_length else -math.inf
    matmul(strict, strict, implied)

    for k in range(len(x)):
        own = implied[cells[k] // dim, cells[k] % dim]
        low[k], high[k], sources[0, k], sources[1, k] = plan.lower[k] - own, plan.upper[k] - own, -1, -1
    for member in range(len(x) + len(plan.partner_of)):
        is_first = member < len(x)
        k = member if is_first else plan.partner_of[member - len(x)]
        cell = cells[k] if is_first else plan.partner_cells[member - len(x)]
        i, j = divmod(cell, dim)
        offset = 0.0 if is_first else implied[i, j] - implied[cells[k] // dim, j]
        reach = length[i, j] * length[j, j]
        if offset - reach > low[k]:
            low[k], sources[0, k] = offset - reach, cell
        if offset + reach < high[k]:
            high[k], sources[1, k] = offset + reach, cell

    for k in range(len(x)):
        decay = math.exp(-abs(x[k]))
        total += math.log(max(high[k] - low[k], 0.0) / (1.0 + decay) ** 2) - abs(x[k])
        x_grad[k] = math.copysign((1.0 - decay) / (1.0 + decay), -x[k])
    return total - math.inf if is_marker else total


@inlined
def _factor_gradient(factor: Array, plan: Plan, matrices: Array, ranges: Array, sources: Array, grad: Array) -> None:
    strict, scratch, length = matrices[0], matrices[1], matrices[2]
    implied_grad, length_grad = matrices[3], matrices[4]
    dim = len(factor)
    fill(implied_grad, 0.0)
    fill(length_grad, 0.0)
    for k in range(ranges.shape[1]):
        weight = 1.0 / (ranges[1, k] - ranges[0, k])
        for end in range(2):  # each range is (implied + reach) − (implied − reach), or has a bound for an end
            if sources[end, k] >= 0:
                i, j = divmod(sources[end, k], dim)
                implied_grad[i, j] += (2 * end - 1) * weight
                implied_grad[j, i] += (2 * end - 1) * weight
                length_grad[i, j] += weight * length[j, j]
                length_grad[j, j] += weight * length[i, j]
    # implied[i,j] sums over the columns before j, and the strict triangle is zero in the others.
    transpose(strict, scratch)
    matmul(implied_grad, scratch, grad)
    for i in range(dim):
        running = 0.0
        for j in range(dim):
            if j <= i:
                running += length_grad[i, j] / length[i, j]
            grad[i, j] = grad[i, j] + running * factor[i, j] if j < i else 0.0
        grad[i, i] = running * factor[i, i] - (dim - 1 - i) / factor[i, i]
