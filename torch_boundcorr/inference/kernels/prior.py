"""The priors on the factor and on the controls' slopes, and the penalties on orders."""

import math
from typing import Any, NamedTuple

import numpy as np

from ...kernels.compiler import inlined
from ...kernels.native import unpack
from ...kernels.triangles import add_lower_gram
from ...support.dtypes import Array
from .terms import Work, work_at

__all__ = ["Prior", "prior_term"]


class Prior(NamedTuple):
    #: The power of each L[j,j].
    powers: Array
    #: Whether to take the diffuse prior's first form, and the powers of its second, if any.
    is_wishart: bool
    rest_powers: Array
    #: Each (i, j, k, l) for which C[i,j] < C[k,l] is penalised, and the penalty's stiffness.
    orders: Array
    stiffness: Array
    #: Where the slopes start among the margins, and their precision matrix for each variable.
    first_slope: int
    slope_precisions: Array


def prior_term(constants: Any, arrays: Any, _: int) -> None:
    prior, num_margins = unpack(constants)
    work = work_at(arrays, len(prior.powers), num_margins)
    for j in range(len(prior.powers)):
        work.total[0] += prior.powers[j] * math.log(work.factor[j, j])
        work.factor_grad[j, j] += prior.powers[j] / work.factor[j, j]
    if prior.is_wishart:
        _add_precisions(work)
    _add_rests(prior.rest_powers, work)
    _add_orders(prior.orders, prior.stiffness, work)
    _add_slopes(prior.first_slope, prior.slope_precisions, work)


@inlined
def _add_precisions(work: Work) -> None:
    """Add −(d + 1)/2·Σ log C⁻¹[i,i]."""
    inverse, dim = work.inverse, len(work.inverse)
    precisions, weights, scaled = np.zeros(dim), np.empty(dim), np.empty((dim, dim))
    for i in range(dim):
        for j in range(dim):
            precisions[j] += inverse[i, j] * inverse[i, j]
    for j in range(dim):
        work.total[0] -= 0.5 * (dim + 1) * math.log(precisions[j])
        weights[j] = math.sqrt((dim + 1) / precisions[j])
    for i in range(dim):
        for j in range(dim):
            scaled[i, j] = inverse[i, j] * weights[j]
    add_lower_gram(scaled, work.inner_grad)


@inlined
def _add_rests(powers: Array, work: Work) -> None:
    """Add Σ power[i,j]·log rest(i,j)²."""
    factor, slopes, total = work.factor, np.empty(len(powers)), 0.0
    for i in range(len(powers)):
        square = running = 0.0
        for j in range(i, -1, -1):
            square += factor[i, j] * factor[i, j]
            total += powers[i, j] * math.log(square)
            slopes[j] = powers[i, j] / square
        for j in range(i + 1):
            running += slopes[j]
            work.factor_grad[i, j] += 2.0 * running * factor[i, j]
    work.total[0] += total


@inlined
def _add_orders(orders: Array, stiffness: Array, work: Work) -> None:
    factor, grad = work.factor, work.factor_grad
    for order in range(len(orders)):
        i, j, k, n = orders[order, 0], orders[order, 1], orders[order, 2], orders[order, 3]
        gap = 0.0
        for column in range(len(factor)):
            gap += factor[i, column] * factor[j, column] - factor[k, column] * factor[n, column]
        pull = -stiffness[order] * min(gap, 0.0)
        work.total[0] += 0.5 * pull * gap
        for column in range(len(factor)):
            grad[i, column] += pull * factor[j, column]
            grad[j, column] += pull * factor[i, column]
            grad[k, column] -= pull * factor[n, column]
            grad[n, column] -= pull * factor[k, column]


@inlined
def _add_slopes(first: int, precisions: Array, work: Work) -> None:
    """Add the slopes' normal prior. The slopes are ordered by control, and then by variable."""
    dim, num_controls, _ = precisions.shape
    for j in range(dim):
        for control in range(num_controls):
            pull = 0.0
            for other in range(num_controls):
                pull += precisions[j, control, other] * work.margins[first + other * dim + j]
            work.total[0] -= 0.5 * pull * work.margins[first + control * dim + j]
            work.margins_grad[first + control * dim + j] -= pull
