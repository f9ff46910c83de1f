"""The likelihood of normal rows, the priors, and their adjoints. Each adds to the gradients that it is given.

Missing cells are integrated out. With P = C⁻¹, a row that lacks the cells M has the density of that row completed
by its conditional mean, divided by √det P[M,M].
"""

import math
from typing import NamedTuple

import numpy as np

from ...kernels.compiler import helper, inlined
from ...kernels.dense import cholesky, invert_lower
from ...support.dtypes import Array
from ..data import Summary

__all__ = ["Prior", "normal_likelihood", "prior_density"]


class Prior(NamedTuple):
    #: The power of each L[j,j].
    powers: Array
    #: Whether to take the diffuse prior's first form, and the powers of its second, if any.
    is_wishart: bool
    rest_powers: Array
    #: Each (i, j, k, l) for which C[i,j] < C[k,l] is penalised, and the penalty's stiffness.
    orders: Array
    stiffness: Array


@helper
def _add_product(left: Array, right: Array, out: Array) -> None:
    """out += leftᵀ·right."""
    product = np.dot(left.T, right)
    for i in range(len(out)):
        for j in range(i + 1):
            out[i, j] += product[i, j]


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


@helper
def normal_likelihood(
    data: Summary, factor: Array, inverse: Array, point: Array, factor_grad: Array, grad: Array
) -> float:
    """``inverse`` is L⁻¹. ``point`` has the log scales, and then the means if any cell is missing."""
    dim, has_gaps, total, count = len(factor), len(point) > len(factor), 0.0, 0.0
    z, shrink, means = np.empty(data.rows.shape), np.empty(dim), np.zeros(dim)
    for pattern in range(len(data.counts)):
        count += data.counts[pattern]
        for j in range(dim):
            grad[j] -= 0.0 if data.is_missing[pattern, j] else data.counts[pattern]
    for j in range(dim):
        shrink[j], means[j] = math.exp(-point[j]), point[dim + j] if has_gaps else 0.0
        total += grad[j] * point[j] - count * math.log(factor[j, j])
        factor_grad[j, j] -= count / factor[j, j]
    for r in range(len(z)):
        for j in range(dim):
            z[r, j] = (data.rows[r, j] - data.weights[r] * means[j]) * shrink[j]
    if has_gaps:
        precision, spread = np.dot(inverse.T, inverse), np.zeros((dim, dim))
        total += _complete(data, precision, z, spread)
        _add_product(np.dot(spread, precision), inverse.T.copy(), factor_grad)
    white = np.dot(z, inverse.T)
    pulls = np.dot(white, inverse)  # P·z, which is 0 in a missing cell
    _add_product(pulls, white, factor_grad)
    for r in range(len(z)):
        for j in range(dim):
            total -= 0.5 * white[r, j] ** 2
            grad[j] += pulls[r, j] * z[r, j]
    for r in range(len(z) if has_gaps else 0):
        for j in range(dim):
            grad[dim + j] += pulls[r, j] * data.weights[r] * shrink[j]
    return total


@helper
def prior_density(prior: Prior, factor: Array, inverse: Array, factor_grad: Array) -> float:
    dim, total = len(factor), 0.0
    for j in range(dim):
        total += prior.powers[j] * math.log(factor[j, j])
        factor_grad[j, j] += prior.powers[j] / factor[j, j]
    if prior.is_wishart:
        precision, scaled = np.dot(inverse.T, inverse), np.empty((dim, dim))
        for i in range(dim):
            total -= 0.5 * (dim + 1) * math.log(precision[i, i])
            weight = (dim + 1) / precision[i, i]
            for j in range(dim):
                scaled[i, j] = weight * inverse[j, i]
        _add_product(precision, scaled, factor_grad)
    slopes = np.empty(dim)
    for i in range(len(prior.rest_powers)):
        square = running = 0.0
        for j in range(i, -1, -1):
            square += factor[i, j] ** 2
            total += prior.rest_powers[i, j] * math.log(square)
            slopes[j] = prior.rest_powers[i, j] / square
        for j in range(i + 1):
            running += slopes[j]
            factor_grad[i, j] += 2.0 * running * factor[i, j]
    for n in range(len(prior.orders)):
        order, gap = prior.orders[n], 0.0
        for k in range(dim):
            gap += factor[order[0], k] * factor[order[1], k] - factor[order[2], k] * factor[order[3], k]
        pull = -prior.stiffness[n] * min(gap, 0.0)
        total += 0.5 * pull * gap
        for place in range(4):
            for k in range(dim):
                factor_grad[order[place], k] += (pull if place < 2 else -pull) * factor[order[place ^ 1], k]
    return total
