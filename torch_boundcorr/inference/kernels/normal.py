"""The likelihood of normal rows. With complete ones, the margins are the log scales alone.

Missing cells are integrated out. With P = C⁻¹, a row that lacks the cells M has the density of that row completed
by its conditional mean, divided by √det P[M,M].
"""

import math
from typing import Any

import numpy as np

from ...kernels.blas import add_gram, lower_times, times_lower
from ...kernels.compiler import helper, inlined
from ...kernels.dense import cholesky, copy, inner
from ...kernels.native import unpack
from ...kernels.triangles import LOWER, UPPER, add_lower_gram, invert_lower, multiply
from ...support.dtypes import Array
from ..data.forms import Summary
from .terms import Work, work_at

__all__ = ["add_margins_grad", "normal_term", "pattern_term", "to_scores"]


def normal_term(constants: Any, arrays: Any, _: int) -> None:
    """Add the likelihood of complete rows. Their scatter matrix is root·rootᵀ, where ``root`` is a lower triangle."""
    (root, count), num_margins = unpack(constants)
    dim = len(root)
    work = work_at(arrays, dim, num_margins)
    z, white, pulls = np.empty((dim, dim)), np.zeros((dim, dim)), np.empty((dim, dim))
    for i in range(dim):
        shrink = math.exp(-work.margins[i])
        for j in range(dim):
            z[i, j] = root[i, j] * shrink
    multiply(work.inverse, LOWER, z, LOWER, white)
    multiply(work.inverse.T, UPPER, white, LOWER, pulls)  # P·z
    add_lower_gram(white, work.inner_grad)

    total = -0.5 * inner(white, white)
    for i in range(dim):
        total -= count * (work.margins[i] + math.log(work.factor[i, i]))
        work.factor_grad[i, i] -= count / work.factor[i, i]
        scale_grad = -count
        for j in range(i + 1):
            scale_grad += pulls[i, j] * z[i, j]
        work.margins_grad[i] += scale_grad
    work.total[0] += total


def pattern_term(constants: Any, arrays: Any, _: int) -> None:
    """Add the likelihood of rows with missing cells, pattern by pattern."""
    data, num_margins = unpack(constants)
    dim = data.rows.shape[1]
    work = work_at(arrays, dim, num_margins)
    z = to_scores(data.rows, data.design, work.margins)
    precision, spread = np.zeros((dim, dim)), np.zeros((dim, dim))
    multiply(work.inverse.T, UPPER, work.inverse, LOWER, precision)
    for i in range(dim):
        for j in range(i):
            precision[j, i] = precision[i, j]
    work.total[0] += _complete(data, precision, z, spread)
    lower_times(work.inverse, spread, False)
    times_lower(spread, work.inverse, True)
    for i in range(dim):
        for j in range(i + 1):
            work.inner_grad[i, j] += spread[i, j]
    _add_rows(data, z, work)


@helper
def to_scores(rows: Array, design: Array, margins: Array) -> Array:
    """Return (rows − design·coefficients)/scales. After the log scales, the margins have each column's coefficients."""
    dim = rows.shape[1]
    z, shrink = np.empty(rows.shape), np.empty(dim)
    for j in range(dim):
        shrink[j] = math.exp(-margins[j])
    for r in range(len(z)):
        for j in range(dim):
            z[r, j] = rows[r, j] * shrink[j]
        for column in range(design.shape[1]):
            weight, coefficients = design[r, column], margins[(1 + column) * dim :]
            for j in range(dim):
                z[r, j] -= weight * coefficients[j] * shrink[j]
    return z


@helper
def add_margins_grad(z: Array, design: Array, pulls: Array, margins: Array, grad: Array) -> None:
    """Apply the adjoint of `to_scores`, where ``pulls`` is minus the gradient of z."""
    dim = z.shape[1]
    shrink = np.empty(dim)
    for j in range(dim):
        shrink[j] = math.exp(-margins[j])
    for r in range(len(z)):
        for j in range(dim):
            grad[j] += pulls[r, j] * z[r, j]
        for column in range(design.shape[1]):
            weight, coefficients_grad = design[r, column], grad[(1 + column) * dim :]
            for j in range(dim):
                coefficients_grad[j] += weight * pulls[r, j] * shrink[j]


@inlined
def _add_rows(data: Summary, z: Array, work: Work) -> None:
    dim, count, total = len(work.factor), 0.0, 0.0
    for pattern in range(len(data.counts)):
        count += data.counts[pattern]
        for j in range(dim):
            seen = 0.0 if data.is_missing[pattern, j] else data.counts[pattern]
            total -= seen * work.margins[j]
            work.margins_grad[j] -= seen
    for j in range(dim):
        total -= count * math.log(work.factor[j, j])
        work.factor_grad[j, j] -= count / work.factor[j, j]
    white = np.empty(z.shape)
    copy(z, white)
    times_lower(white, work.inverse, True)
    work.total[0] += total - 0.5 * inner(white, white)
    add_gram(white, work.inner_grad)
    times_lower(white, work.inverse, False)  # now P·z, which is 0 in a missing cell
    add_margins_grad(z, data.design, white, work.margins, work.margins_grad)


@inlined
def _complete(data: Summary, precision: Array, z: Array, spread: Array) -> float:
    """Fill in z, add the missing cells' conditional covariance to ``spread``, and return −½·Σ log det P[M,M]."""
    dim, total = len(precision), 0.0
    gaps, pulls, space = np.empty(dim, np.uint64), np.empty(dim), np.empty((3, dim * dim))
    for pattern in range(len(data.counts)):
        size = 0
        for j in range(dim):
            gaps[size] = j
            size += data.is_missing[pattern, j]
        root, inverse = space[0, : size * size].reshape(size, size), space[1, : size * size].reshape(size, size)
        covariance = space[2, : size * size].reshape(size, size)
        for a in range(size):
            for b in range(size):
                root[a, b] = precision[gaps[a], gaps[b]]
        if not cholesky(root, 0.0, root):
            return -math.inf
        invert_lower(root, inverse)
        for a in range(size):
            total -= data.counts[pattern] * math.log(root[a, a])
            for b in range(size):
                covariance[a, b] = 0.0
                for c in range(size):
                    covariance[a, b] += inverse[c, a] * inverse[c, b]
                spread[gaps[a], gaps[b]] += data.counts[pattern] * covariance[a, b]
        for r in range(data.starts[pattern], data.starts[pattern + 1]):
            row = z[r]
            for a in range(size):
                row[gaps[a]] = 0.0
            for a in range(size):
                pull, line = 0.0, precision[gaps[a]]
                for j in range(dim):
                    pull += line[j] * row[j]
                pulls[a] = pull
            for a in range(size):
                for b in range(size):
                    row[gaps[a]] -= covariance[a, b] * pulls[b]
    return total
