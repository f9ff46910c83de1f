"""The guarded map's first stage and its adjoint, compiled. The symbols are those of `walk`."""

import math
from typing import Any

import numpy as np

from ...kernels.compiler import helper, inlined
from ...kernels.dense import fill
from ...support.dtypes import Array

__all__ = ["NUM_SLOPES", "walk", "walk_back"]

#: The walk records the derivatives of each c, and then of its log slope, in implied, reach and x.
NUM_SLOPES = 6


@helper
def _wall(distance: float) -> tuple[float, float, float]:
    """For the distance d inside a bound, in units of τ: softplus(−|d|), σ(|d|) and σ(−d)."""
    if distance > 40.0:
        return 0.0, 1.0, 0.0
    decay = math.exp(-abs(distance))
    larger = 1.0 / (1.0 + decay)
    return math.log1p(decay), larger, decay * larger if distance > 0.0 else larger


@helper
def _unbend(share: float, knee: float, knee_input: float) -> tuple[float, float]:
    """bend⁻¹, and its slope."""
    if abs(share) < knee:
        return 0.5 * math.log((1.0 + share) / (1.0 - share)), 1.0 / (1.0 - share**2)
    slope = 1.0 / (1.0 - knee**2)
    return math.copysign(knee_input + (abs(share) - knee) * slope, share), slope


@inlined
def _decide(x: float, k: int, implied: float, reach: float, plan: Any, slopes: Array) -> tuple[float, float, float]:
    """c, and its slope in x as factor·exp(exponent). Row k of ``slopes`` gets the derivatives."""
    lower, upper, gain, softness, knee = plan.lower[k], plan.upper[k], plan.gain[k], plan.softness, plan.knee
    z, exponent = plan.offset[k] + gain * x, 0.0
    if abs(z) > plan.max_input:
        z, gain, exponent = math.copysign(plan.max_input, z), 0.0, -math.inf
    radius = math.sqrt(reach**2 + plan.least_radius[k] ** 2)
    least, most = (lower - implied) / radius, (upper - implied) / radius
    (low, low_slope), (high, high_slope) = _unbend(least, knee, plan.knee_input), _unbend(most, knee, plan.knee_input)
    above, below, width = (z - low) / softness, (high - z) / softness, (high - low) / softness
    (soft_a, larger_a, out_a), (soft_b, larger_b, out_b) = _wall(above), _wall(below)
    rise = -math.expm1(-max(width, plan.min_width)) if width < 40.0 else 1.0
    w = min(max(z, low), high) + softness * (soft_a - soft_b)
    if abs(w) < plan.knee_input:
        bend = 1.0 - 2.0 / (math.exp(2.0 * w) + 1.0)
        slope, curvature = 1.0 - bend**2, -2.0 * bend
    else:
        slope, curvature = 1.0 - knee**2, 0.0
        bend = math.copysign(knee + (abs(w) - plan.knee_input) * slope, w)

    by_z, excess, growth = (1.0 - out_a) * (1.0 - out_b) * rise, (1.0 - rise) / rise, reach / radius
    by_least, by_most = slope * out_a * low_slope, slope * out_b * high_slope
    log_by_least = (curvature * out_a - (out_a + excess) / softness) * low_slope / radius
    log_by_most = (curvature * out_b + (out_b + excess) / softness) * high_slope / radius
    slopes[k, 0] = 1.0 - by_least - by_most
    slopes[k, 1] = (bend - by_least * least - by_most * most) * growth
    slopes[k, 2] = radius * slope * by_z * gain
    slopes[k, 3] = -log_by_least - log_by_most
    slopes[k, 4] = (1.0 / radius - log_by_least * least - log_by_most * most) * growth
    slopes[k, 5] = ((out_a - out_b) / softness + curvature * by_z) * gain
    factor = plan.gain[k] * radius * slope * larger_a * larger_b * rise
    return min(max(implied + radius * bend, lower), upper), factor, exponent + min(above, 0.0) + min(below, 0.0)


@inlined
def walk(x: Array, plan: Any, c: Array, slopes: Array, shadow: Array, rest: Array) -> float:
    """Fill in c, and return its log-det. ``rest[j, i]`` gets the length that row i has left before column j."""
    slot, base, cells, dim = plan.slot, plan.base, plan.cells, len(shadow)
    log_det, product = 0.0, 1.0  # factors gather in a product, so that one log serves for many
    for i in range(dim):
        rest[0, i] = 1.0
    for j in range(dim - 1):
        for row in range(np.uint64(j + 1), np.uint64(dim)):
            implied = 0.0
            for column in range(j):
                implied += shadow[row, column] * shadow[j, column]
            k, reach = slot[j, row], rest[j, row] * rest[j, j] + plan.min_reach
            if k < len(x) and cells[k] == np.int64(row) * dim + j:
                c[k], factor, exponent = _decide(x[k], k, implied, reach, plan, slopes)
                log_det, product = log_det + exponent, product * factor
                if product < 1e-200:
                    log_det, product = log_det + math.log(product), 1.0
            share = ((c[k] if k < len(x) else base[j, row]) - implied) / reach
            # The upper triangle of the shadow is free to hold the shares.
            shadow[j, row] = share = min(max(share, -plan.max_share), plan.max_share)
            shadow[row, j] = rest[j, row] * share
            rest[j + 1, row] = max(rest[j, row] * math.sqrt(1.0 - share * share), plan.min_length)
    return log_det + math.log(product)


@inlined
def walk_back(plan: Any, slopes: Array, shadow: Array, rest: Array, weight: float, scratch: Array, grad: Array) -> None:
    """Turn ``grad`` from the gradient of c into that of x. ``weight`` is the gradient of the log-det."""
    slot, cells, dim = plan.slot, plan.cells, len(shadow)
    shadow_grad, rest_grad = scratch, np.zeros(dim)
    fill(shadow_grad, 0.0)
    for j in range(dim - 2, -1, -1):
        # Going up the column, a tie's copies come before the entry that decided it.
        for step in range(dim - 1 - j):
            i = dim - 1 - step
            k, share, length = slot[j, i], shadow[j, i], rest[j, i]
            shrink, after_grad = math.sqrt(1.0 - share * share), rest_grad[i]
            entry_grad = 0.0
            if abs(share) < plan.max_share:
                share_grad = length * (shadow_grad[i, j] - after_grad * share / shrink)
                # Along a run of known zeros this can grow without limit, only to be multiplied by zero in the end.
                entry_grad = min(max(share_grad / (length * rest[j, j] + plan.min_reach), -1e100), 1e100)
            implied_grad, reach_grad = -entry_grad, -entry_grad * share
            if k < len(grad):
                grad[k] = c_grad = grad[k] + entry_grad
                if cells[k] == i * dim + j:
                    implied_grad += c_grad * slopes[k, 0] + weight * slopes[k, 3]
                    reach_grad += c_grad * slopes[k, 1] + weight * slopes[k, 4]
                    grad[k] = c_grad * slopes[k, 2] + weight * slopes[k, 5]
            rest_grad[i] = shadow_grad[i, j] * share + after_grad * shrink + reach_grad * rest[j, j]
            rest_grad[j] += reach_grad * length
            for column in range(j):
                shadow_grad[i, column] += implied_grad * shadow[j, column]
            for column in range(j):
                shadow_grad[j, column] += implied_grad * shadow[i, column]
