"""The radial map and its adjoint. The symbols are those of `transforms.radial`."""

import math
from collections import namedtuple

import numpy as np
from torch import Tensor

from ...kernels.arrays import Result, plan_arrays, result, to_batch
from ...kernels.compiler import helper, kernel, run
from ...kernels.dense import cholesky, cholesky_adjoint, collect, fill, spread
from ...kernels.gauges import box_gauge, cone_gauge, pull_adjoint
from ...support.dtypes import Array
from .plan import RadialPlan

__all__ = ["factor", "matrix"]

Plan = namedtuple("Plan", "slot base centre room_below room_above whitener max_input min_gauge max_gauge")


def factor(plan: RadialPlan, x: Tensor) -> Result:
    return _map(plan, x, is_factorised=True)


def matrix(plan: RadialPlan, x: Tensor) -> Result:
    """Return the correlation matrix and its pullback, which reads only the gradient's lower triangle."""
    return _map(plan, x, is_factorised=False)


def _map(plan: RadialPlan, x: Tensor, is_factorised: bool) -> Result:
    arrays, dim, points = plan_arrays(Plan, plan), plan.structure.dim, to_batch(x, x.shape[-1])
    size = len(points)
    values = np.empty((size, dim, dim))
    saved = values, np.empty(points.shape), np.empty(size), np.zeros((size, dim))
    run(forward, 5 * dim**3, (points, *saved), arrays, is_factorised)
    return result(x, lambda *grads: run(backward, dim**3, (*saved, *grads), arrays, is_factorised), values.copy())


@helper
def _squash_ratio(t: float) -> tuple[float, float]:
    """Return φ(t)/t, and the derivative of its logarithm."""
    return ((1.0 - 0.25 / t) / t, (0.5 - t) / (t * (t - 0.25))) if t > 0.5 else (1.0, 0.0)


@helper
def _pull(g: float, h: float, plan: Plan) -> tuple[float, float, float]:
    """Return the factor on u, and its derivatives in g and h."""
    if h < plan.min_gauge:
        return 1.0, 0.0, 0.0
    kappa = g / h
    g_ratio, g_slope = _squash_ratio(g)
    kappa_ratio, kappa_slope = _squash_ratio(kappa)
    pull = g_ratio / (kappa_ratio * max(kappa, 1.0))
    if pull * g > plan.max_gauge:
        return plan.max_gauge / g, -plan.max_gauge / g**2, 0.0
    by_kappa = -pull * (kappa_slope + (1.0 / kappa if kappa > 1.0 else 0.0))
    return pull, pull * g_slope + by_kappa / h, -by_kappa * kappa / h


@kernel
def forward(x: Array, value: Array, u: Array, g: Array, normal: Array, plan: Plan, is_factorised: bool) -> None:
    dim, m = value.shape[1], x.shape[1]
    matrix, scratch, free = np.empty((dim, dim)), np.empty((dim, dim)), np.empty(m)
    rows = np.empty((4, dim))
    above, below, centre = plan.room_above, plan.room_below, plan.centre
    for b in range(len(x)):
        for k in range(m):
            clamped = math.copysign(plan.max_input, x[b, k]) if abs(x[b, k]) > plan.max_input else x[b, k]
            growth = math.exp(clamped)
            rise = math.expm1(clamped) if abs(clamped) < 1e-2 else growth - 1.0
            u[b, k] = rise * above[k] * below[k] / (growth * below[k] + above[k])
        h, _ = box_gauge(u[b], plan)
        if math.isnan(h):
            fill(value[b], math.nan)
            continue
        g[b] = cone_gauge(u[b], plan, matrix, scratch, rows, normal[b])
        pull = _pull(g[b], h, plan)[0]
        for k in range(m):
            free[k] = centre[k] + pull * u[b, k]
        spread(free, plan.slot, plan.base, 1.0, matrix if is_factorised else value[b])
        if is_factorised:
            cholesky(matrix, 0.0, value[b])


@kernel
def backward(
    value: Array, u: Array, g: Array, normal: Array, value_grad: Array, x_grad: Array, plan: Plan, is_factorised: bool
) -> None:
    m, slot, above, below = u.shape[1], plan.slot, plan.room_above, plan.room_below
    for b in range(len(u)):
        h, nearest = box_gauge(u[b], plan)
        if math.isnan(h):
            continue
        if is_factorised:
            cholesky_adjoint(value[b], value_grad[b])
        grad = x_grad[b]
        collect(value_grad[b], slot, grad)
        pull_adjoint(u[b], normal[b], nearest, _pull(g[b], h, plan), (0.0, 0.0), plan, grad)
        for k in range(m):
            grad[k] *= max(below[k] + u[b, k], 0.0) * max(above[k] - u[b, k], 0.0) / (below[k] + above[k])
