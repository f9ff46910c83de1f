"""The guarded map with its log-det, and their adjoint. The symbols are those of `transforms.guarded`."""

import math
from collections import namedtuple
from typing import Any

import numpy as np
from torch import Tensor

from ...kernels.arrays import Result, plan_arrays, result, to_batch
from ...kernels.compiler import helper, kernel, run
from ...kernels.dense import cholesky, cholesky_adjoint, collect, fill, has_nan, spread
from ...kernels.gauges import box_gauge, cone_gauge, pull_adjoint
from ...support.dtypes import Array
from .plan import GuardedPlan
from .walk_kernel import NUM_SLOPES, walk, walk_back

__all__ = ["factor_and_log_det"]

Plan = namedtuple(
    "Plan",
    "slot base cells lower upper offset gain least_radius centre room_below room_above whitener softness knee "
    "knee_input min_width min_reach max_share min_length max_input min_span max_span shell max_gauge",
)


def factor_and_log_det(plan: GuardedPlan, x: Tensor) -> Result:
    arrays, dim, points = plan_arrays(Plan, plan), plan.structure.dim, to_batch(x, x.shape[-1])
    (size, m), work = points.shape, dim**3 + 50 * dim**2
    log_det, factor = np.empty(size), np.empty((size, dim, dim))
    # The tape holds the factor, the shadow, its rows' lengths, the walk's derivatives, u, g (0 outside the shell) and
    # v.
    tape = np.empty((size, 3, dim, dim)), np.empty((size, m, NUM_SLOPES))
    saved = *tape, np.empty((size, m)), np.empty(size), np.empty((size, dim))
    run(forward, work, (points, factor, log_det, saved), arrays)
    is_finite = np.isfinite(log_det)

    def pullback(factor_grad: Array, log_det_grad: Array, x_grad: Array) -> None:
        run(backward, work, (factor_grad, np.where(is_finite, log_det_grad, 0.0), x_grad, saved), arrays)

    return result(x, pullback, factor, log_det)


@helper
def _guard(g: float, h: float, m: int, plan: Plan) -> tuple[float, float, float, float, float, float]:
    """Return the factor on u and the log-det in the shell, each followed by its derivatives in g and h."""
    shell, inner = plan.shell, 1.0 - plan.shell
    span = min(max((g / h - inner) / shell, plan.min_span), plan.max_span)
    beta = 1.0 / min(span, 1.0) - 1.0 / math.log1p(span)
    beta_g = 0.0
    if plan.min_span < span < plan.max_span:
        beta_g = (1.0 / (math.log1p(span) ** 2 * (1.0 + span)) - (span < 1.0) / span**2) / (h * shell)
    beta_h = -beta_g * g / h
    depth, depth_g = math.log1p((g - inner) / shell), 1.0 / (g - inner + shell)
    slowing = 1.0 + beta * depth
    pulled = inner + shell * depth / slowing
    if pulled > plan.max_gauge:
        return plan.max_gauge / g, -plan.max_gauge / g**2, 0.0, -math.inf, 0.0, 0.0
    pull = pulled / g
    pull_g = (shell * (depth_g - depth**2 * beta_g) / slowing**2 - pull) / g
    pull_h = -shell * depth**2 * beta_h / slowing**2 / g
    log_det = (m - 1) * math.log(pull) - 2.0 * math.log(slowing) - depth
    log_det_g = (m - 1) * pull_g / pull - 2.0 * (beta * depth_g + beta_g * depth) / slowing - depth_g
    return pull, pull_g, pull_h, log_det, log_det_g, (m - 1) * pull_h / pull - 2.0 * beta_h * depth / slowing


@kernel
def forward(x: Array, out: Array, log_det: Array, saved: Any, plan: Plan) -> None:
    squares, slopes, u, g, normal = saved
    dim, m, centre = out.shape[1], x.shape[1], plan.centre
    c, lowered, rows = np.empty(m), np.empty(m), np.empty((4, dim))
    for b in range(len(x)):
        factor, scratch = squares[b, 0], out[b]
        g[b] = 0.0
        if has_nan(x[b]):
            fill(out[b], math.nan)
            log_det[b] = g[b] = math.nan
            continue
        total = walk(x[b], plan, c, slopes[b], squares[b, 1], squares[b, 2])
        for k in range(m):
            u[b, k] = c[k] - centre[k]
            lowered[k] = c[k] - plan.shell * centre[k]
        spread(lowered, plan.slot, plan.base, 1.0 - plan.shell, factor)
        if not cholesky(factor, 0.0, factor):  # the Cholesky factor of C(c) − ε·C0
            gauge = cone_gauge(u[b], plan, factor, scratch, rows, normal[b])
            if gauge > 1.0 - plan.shell:
                g[b] = gauge
                pull, _, _, change, _, _ = _guard(gauge, box_gauge(u[b], plan)[0], m, plan)
                total += change
                for k in range(m):
                    c[k] = centre[k] + pull * u[b, k]
        spread(c, plan.slot, plan.base, 1.0, factor)
        cholesky(factor, 0.0, factor)
        for j in range(dim):
            total -= (dim - 1 - j) * math.log(factor[j, j])
            for i in range(dim):
                out[b, j, i] = factor[j, i]
        log_det[b] = total


@kernel
def backward(factor_grad: Array, log_det_grad: Array, x_grad: Array, saved: Any, plan: Plan) -> None:
    squares, slopes, u, g, normal = saved
    dim, m = factor_grad.shape[1], x_grad.shape[1]
    for b in range(len(g)):
        if math.isnan(g[b]):
            continue
        factor, weight, grad = squares[b, 0], log_det_grad[b], x_grad[b]
        for j in range(dim):
            factor_grad[b, j, j] -= weight * (dim - 1 - j) / factor[j, j]
        cholesky_adjoint(factor, factor_grad[b])
        collect(factor_grad[b], plan.slot, grad)
        if g[b] > 0.0:
            h, nearest = box_gauge(u[b], plan)
            guard = _guard(g[b], h, m, plan)
            pull_adjoint(u[b], normal[b], nearest, guard[:3], (weight * guard[4], weight * guard[5]), plan, grad)
        walk_back(plan, slopes[b], squares[b, 1], squares[b, 2], weight, factor_grad[b], grad)
