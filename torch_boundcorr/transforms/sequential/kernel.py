"""The sequential map with its log-det, and their adjoint. The symbols are those of `transforms.sequential`."""

import math
from collections import namedtuple
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from ...kernels.arrays import Result, plan_arrays, result, to_batch
from ...kernels.compiler import helper, inlined, kernel, run
from ...kernels.dense import copy, fill, has_nan
from ...support.dtypes import Array
from .plan import SequentialPlan

__all__ = ["factor_and_log_det"]

Plan = namedtuple("Plan", "slot base lower upper counts deciding_row deciding_column outsider min_length max_input")


def factor_and_log_det(plan: SequentialPlan, x: Tensor) -> Result:
    arrays, dim, points = plan_arrays(Plan, plan), plan.structure.dim, to_batch(x, x.shape[-1])
    factor, log_det, work = np.empty((len(points), dim, dim)), np.empty(len(points)), 30 * dim**2
    run(forward, work, (points, factor, log_det), arrays)
    return result(x, lambda *grads: run(backward, work, (points, *grads), arrays), factor, log_det)


class _Tape(NamedTuple):
    """What the adjoint needs from the walk."""

    #: By cell: the rest of the row's length before it, and the range of its share.
    length: Array
    low: Array
    high: Array
    #: By correlation: σ(x), σ(−x), its range, and the rows that set that range (−1 for a bound).
    rise: Array
    fall: Array
    lower: Array
    upper: Array
    lower_row: Array
    upper_row: Array
    #: By row, for the current column.
    implied: Array


@helper
def _new_tape(dim: int, m: int) -> _Tape:
    cells, free, rows = np.empty((3, dim, dim)), np.empty((4, m + 1)), np.empty((2, m), np.int64)
    return _Tape(cells[0], cells[1], cells[2], free[0], free[1], free[2], free[3], rows[0], rows[1], np.empty(dim))


@helper
def _shrink(low: float, high: float, rise: float, fall: float) -> float:
    """√(1 − p²) for the share p, with neither 1 + p nor 1 − p cancelling."""
    return math.sqrt((1.0 + low + (high - low) * rise) * (1.0 - high + (high - low) * fall))


@helper
def _walk(x: Array, plan: Plan, tape: _Tape, factor: Array) -> tuple[bool, float]:
    """Fill in the factor. Return whether the walk got past every dead end, and the log-det."""
    slot, base, counts = plan.slot, plan.base, plan.counts
    deciding_row, deciding_column = plan.deciding_row, plan.deciding_column
    length, lows, highs, rise, fall, lower, upper, lower_row, upper_row, implied = tape
    dim, m = len(factor), len(x)
    if has_nan(x):
        fill(factor, math.nan)
        return False, math.nan
    log_det, product = 0.0, 1.0  # factors gather in a product, so that one log serves for many
    for k in range(m):
        decay = math.exp(-min(abs(x[k]), plan.max_input))
        larger = 1.0 / (1.0 + decay)
        rise[k], fall[k] = (larger, decay * larger) if x[k] > 0.0 else (decay * larger, larger)
        log_det -= abs(x[k])
        lower[k], upper[k], lower_row[k], upper_row[k] = plan.lower[k], plan.upper[k], -1, -1
    rise[m] = fall[m] = 0.5
    fill(factor, 0.0)
    for i in range(dim):
        length[i, 0] = 1.0

    for j in range(dim):
        factor[j, j] = pivot = length[j, j]
        log_det -= (dim - 1 - j) * math.log(pivot) if pivot > plan.min_length else math.inf
        for i in range(np.uint64(j + 1), np.uint64(dim)):
            total = 0.0
            for column in range(j):
                total += factor[i, column] * factor[j, column]
            implied[i], k = total, slot[i, j]
            if k < m and counts[k] > 1 and deciding_column[k] == j:
                reach = length[i, j] * pivot
                if total - reach > lower[k]:
                    lower[k], lower_row[k] = total - reach, i
                if total + reach < upper[k]:
                    upper[k], upper_row[k] = total + reach, i
        for i in range(np.uint64(j + 1), np.uint64(dim)):
            k = slot[i, j]
            if k == m:
                least = most = base[i, j]
            elif counts[k] > 1 and deciding_column[k] < j:
                least = most = lower[k] + (upper[k] - lower[k]) * rise[k]
            else:
                least, most = lower[k], upper[k]
            reach = length[i, j] * pivot
            lows[i, j] = low = max((least - implied[i]) / reach, -1.0)
            highs[i, j] = high = min((most - implied[i]) / reach, 1.0)
            if low >= 1.0 or high <= -1.0 or low > high:
                copy(plan.outsider, factor)
                return False, -math.inf
            if k < m and deciding_row[k] == i and deciding_column[k] == j:
                product *= (high - low) * reach * max(rise[k], fall[k]) ** 2
                if not 1e-200 < product < 1e200:
                    log_det, product = log_det + math.log(product), 1.0
            factor[i, j] = (low + (high - low) * rise[k]) * length[i, j]
            length[i, j + 1] = max(length[i, j] * _shrink(low, high, rise[k], fall[k]), plan.min_length)
    return True, log_det + math.log(product)


@kernel
def forward(x: Array, factor: Array, log_det: Array, plan: Plan) -> None:
    tape = _new_tape(factor.shape[1], x.shape[1])
    for b in range(len(x)):
        log_det[b] = _walk(x[b], plan, tape, factor[b])[1]


@kernel
def backward(x: Array, factor_grad: Array, log_det_grad: Array, x_grad: Array, plan: Plan) -> None:
    """Walk again, which is cheaper than storing a tape for each batch element, and then walk back."""
    dim, m = factor_grad.shape[1], x.shape[1]
    tape, factor = _new_tape(dim, m), np.empty((dim, dim))
    by_row, by_tie = np.empty((3, dim)), np.empty((3, m))
    for b in range(len(x)):
        is_alive, log_det = _walk(x[b], plan, tape, factor)
        if is_alive:
            weight = log_det_grad[b] if math.isfinite(log_det) else 0.0
            fill(by_row, 0.0)
            fill(by_tie, 0.0)
            _walk_back(plan, tape, factor, factor_grad[b], weight, (by_row, by_tie), x_grad[b])
            for k in range(m):
                x_grad[b, k] *= tape.rise[k] * tape.fall[k] if abs(x[b, k]) <= plan.max_input else 0.0
                x_grad[b, k] += weight * (tape.fall[k] - tape.rise[k])


@inlined
def _walk_back(plan: Plan, tape: _Tape, factor: Array, grad: Array, weight: float, sums: Any, rise_grad: Array) -> None:
    """Add the gradient of σ(x) into ``rise_grad``. ``weight`` is that of the log-det. ``grad`` is overwritten."""
    slot, counts, deciding_row, deciding_column = plan.slot, plan.counts, plan.deciding_row, plan.deciding_column
    length, lows, highs, rise, fall, lower, upper, lower_row, upper_row, _ = tape
    length_grad, implied_grad, reach_grad = sums[0][0], sums[0][1], sums[0][2]
    lower_grad, upper_grad, value_grad = sums[1][0], sums[1][1], sums[1][2]
    dim, m = len(factor), len(rise_grad)

    for step in range(dim):
        j = dim - 1 - step
        pivot = length[j, j]
        length_grad[j] += grad[j, j] - weight * (dim - 1 - j) / pivot
        for i in range(np.uint64(j + 1), np.uint64(dim)):
            k, low, high = slot[i, j], lows[i, j], highs[i, j]
            share, share_grad = low + (high - low) * rise[k], grad[i, j] * length[i, j]
            after_grad, length_grad[i] = length_grad[i], grad[i, j] * share
            if length[i, j + 1] > plan.min_length:
                shrink = length[i, j + 1] / length[i, j]
                length_grad[i] += after_grad * shrink
                share_grad -= after_grad * length[i, j] * share / shrink
            per_reach, reach_grad[i], width_grad = 1.0 / (length[i, j] * pivot), 0.0, 0.0
            if weight != 0.0 and k < m and deciding_row[k] == i and deciding_column[k] == j:
                reach_grad[i], width_grad = weight * per_reach, weight / (high - low)
            least_grad = per_reach * (share_grad * fall[k] - width_grad) if low > -1.0 else 0.0
            most_grad = per_reach * (share_grad * rise[k] + width_grad) if high < 1.0 else 0.0
            implied_grad[i] = -least_grad - most_grad
            reach_grad[i] -= least_grad * low + most_grad * high
            if k < m:
                rise_grad[k] += share_grad * (high - low)
                if counts[k] > 1 and deciding_column[k] < j:
                    value_grad[k] += least_grad + most_grad
                elif counts[k] > 1:
                    lower_grad[k] += least_grad
                    upper_grad[k] += most_grad
        for row in range(j + 1, dim):
            k = slot[row, j]
            if k < m and counts[k] > 1 and deciding_column[k] == j and deciding_row[k] == row:
                rise_grad[k] += value_grad[k] * (upper[k] - lower[k])
                if lower_row[k] >= 0:
                    implied_grad[lower_row[k]] += lower_grad[k] + value_grad[k] * fall[k]
                    reach_grad[lower_row[k]] -= lower_grad[k] + value_grad[k] * fall[k]
                if upper_row[k] >= 0:
                    implied_grad[upper_row[k]] += upper_grad[k] + value_grad[k] * rise[k]
                    reach_grad[upper_row[k]] += upper_grad[k] + value_grad[k] * rise[k]
        for i in range(np.uint64(j + 1), np.uint64(dim)):
            length_grad[i] += reach_grad[i] * pivot
            length_grad[j] += reach_grad[i] * length[i, j]
            pull = implied_grad[i]
            if pull != 0.0:
                for column in range(j):
                    grad[i, column] += pull * factor[j, column]
                for column in range(j):
                    grad[j, column] += pull * factor[i, column]
