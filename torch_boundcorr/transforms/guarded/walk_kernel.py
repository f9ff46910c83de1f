"""The guarded map's first stage and its adjoint, compiled. The symbols are those of `walk`."""

import math
from typing import Any

import numpy as np

from ...kernels.compiler import helper, inlined, merged
from ...kernels.dense import fill
from ...kernels.special import exp, log
from ...support.dtypes import Array
from ...support.sizes import MAX_DIM

__all__ = ["NUM_SLOPES", "walk", "walk_back"]

#: The walk records the derivatives of each c, and then of its log slope, in implied, reach and x.
NUM_SLOPES = 6
# The entries that one column decides are worked out side by side, in a table (the sheet) with a row for each quantity.
_LINE, _NUM_LINES = MAX_DIM + 4, 11 + NUM_SLOPES
_X, _IMPLIED, _REACH, _LOWER, _UPPER, _GAIN, _OFFSET, _LEAST_RADIUS = range(0, 8 * _LINE, _LINE)
# The later rows hold c, its slope in x as factor·exp(exponent), and the derivatives.
_C, _FACTOR, _EXPONENT, _SLOPES = range(8 * _LINE, 12 * _LINE, _LINE)
# This many entries fill a vector register.
_LANES = 4


@merged
def _wall(distance: float) -> tuple[float, float, float]:
    """Return softplus(−|d|), σ(|d|) and σ(−d), where d is the distance inside a bound in units of τ."""
    decay = exp(-abs(distance)) if distance <= 40.0 else 0.0
    larger = 1.0 / (1.0 + decay)
    return log(1.0 + decay), larger, decay * larger if distance > 0.0 else larger


@merged
def _unbend(share: float, knee: float, knee_input: float) -> tuple[float, float]:
    """Return bend⁻¹, and its slope."""
    inner = min(abs(share), knee)
    slope = 1.0 / (1.0 - inner * inner)
    size = (
        0.5 * log((1.0 + inner) * (1.0 + inner) * slope) if inner < knee else knee_input + (abs(share) - knee) * slope
    )
    return math.copysign(size, share), slope


@merged
def _rise(width: float) -> float:
    """Return 1 − exp(−width), which keeps its digits for a small width."""
    series = width * (1.0 - width * (1 / 2 - width * (1 / 6 - width * (1 / 24 - width * (1 / 120)))))
    return series if width < 4e-3 else 1.0 - exp(-width)


@helper
def _decide(sheet: Array, count: int, plan: Any) -> None:
    """Fill in the sheet's later lines from its earlier ones. There is no branch, so that the loop vectorises."""
    softness, hardness, knee, knee_input = plan.softness, 1.0 / plan.softness, plan.knee, plan.knee_input
    max_input, min_width = plan.max_input, plan.min_width
    for i in range(count):
        implied, reach, lower, upper = sheet[_IMPLIED + i], sheet[_REACH + i], sheet[_LOWER + i], sheet[_UPPER + i]
        z = sheet[_OFFSET + i] + sheet[_GAIN + i] * sheet[_X + i]
        is_saturated = abs(z) > max_input
        z, gain = min(max(z, -max_input), max_input), 0.0 if is_saturated else sheet[_GAIN + i]
        radius = math.sqrt(reach * reach + sheet[_LEAST_RADIUS + i] * sheet[_LEAST_RADIUS + i])
        per_radius = 1.0 / radius
        least, most = (lower - implied) * per_radius, (upper - implied) * per_radius
        (low, low_slope), (high, high_slope) = _unbend(least, knee, knee_input), _unbend(most, knee, knee_input)
        above, below = (z - low) * hardness, (high - z) * hardness
        (soft_a, larger_a, out_a), (soft_b, larger_b, out_b) = _wall(above), _wall(below)
        rise = _rise(max((high - low) * hardness, min_width))
        w = min(max(z, low), high) + softness * (soft_a - soft_b)
        is_bent = abs(w) < knee_input
        bent = 1.0 - 2.0 / (exp(2.0 * min(w, knee_input)) + 1.0)
        slope = 1.0 - (bent * bent if is_bent else knee * knee)
        bend = bent if is_bent else math.copysign(knee + (abs(w) - knee_input) * slope, w)
        curvature = -2.0 * bent if is_bent else 0.0
        sheet[_C + i] = min(max(implied + radius * bend, lower), upper)
        sheet[_FACTOR + i] = sheet[_GAIN + i] * radius * slope * larger_a * larger_b * rise
        sheet[_EXPONENT + i] = -math.inf if is_saturated else min(above, 0.0) + min(below, 0.0)

        by_z, excess, growth = (1.0 - out_a) * (1.0 - out_b) * rise, (1.0 - rise) / rise, reach * per_radius
        by_least, by_most = slope * out_a * low_slope, slope * out_b * high_slope
        log_by_least = (curvature * out_a - (out_a + excess) * hardness) * low_slope * per_radius
        log_by_most = (curvature * out_b + (out_b + excess) * hardness) * high_slope * per_radius
        sheet[_SLOPES + i] = 1.0 - by_least - by_most
        sheet[_SLOPES + _LINE + i] = (bend - by_least * least - by_most * most) * growth
        sheet[_SLOPES + 2 * _LINE + i] = radius * slope * by_z * gain
        sheet[_SLOPES + 3 * _LINE + i] = -log_by_least - log_by_most
        sheet[_SLOPES + 4 * _LINE + i] = (per_radius - log_by_least * least - log_by_most * most) * growth
        sheet[_SLOPES + 5 * _LINE + i] = ((out_a - out_b) * hardness + curvature * by_z) * gain


@inlined
def walk(x: Array, plan: Any, c: Array, slopes: Array, shadow: Array, rest: Array) -> float:
    """Fill in c, and return its log-det. ``rest[j, i]`` gets the length that row i has left before column j."""
    slot, base, cells, dim = plan.slot, plan.base, plan.cells, len(shadow)
    sheet, implied, decided = np.empty(_NUM_LINES * _LINE), np.empty(dim), np.empty(dim, np.uint64)
    log_det, product = 0.0, 1.0  # factors gather in a product, so that one log serves for many
    for i in range(dim):
        rest[0, i] = 1.0
    for j in range(dim - 1):
        count = 0
        for row in range(np.uint64(j + 1), np.uint64(dim)):
            overlap = 0.0
            for column in range(j):
                overlap += shadow[row, column] * shadow[j, column]
            implied[row], k = overlap, np.uint64(slot[j, row])
            if k < len(x) and cells[k] == np.int64(row) * dim + j:
                sheet[_X + count], sheet[_IMPLIED + count] = x[k], overlap
                sheet[_REACH + count] = rest[j, row] * rest[j, j] + plan.min_reach
                sheet[_LOWER + count], sheet[_UPPER + count] = plan.lower[k], plan.upper[k]
                sheet[_GAIN + count], sheet[_OFFSET + count] = plan.gain[k], plan.offset[k]
                sheet[_LEAST_RADIUS + count] = plan.least_radius[k]
                decided[count] = k
                count += 1
        padded = count + -count % _LANES
        for i in range(count, padded):
            for line in range(0, _C, _LINE):
                sheet[line + i] = sheet[line]
        _decide(sheet, padded, plan)
        for i in range(count):
            k = decided[i]
            c[k], log_det, product = sheet[_C + i], log_det + sheet[_EXPONENT + i], product * sheet[_FACTOR + i]
            for n in range(NUM_SLOPES):
                slopes[k, n] = sheet[_SLOPES + n * _LINE + i]
            if product < 1e-200:
                log_det, product = log_det + math.log(product), 1.0
        for row in range(np.uint64(j + 1), np.uint64(dim)):
            k, reach = np.uint64(slot[j, row]), rest[j, row] * rest[j, j] + plan.min_reach
            share = ((c[k] if k < len(x) else base[j, row]) - implied[row]) / reach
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
