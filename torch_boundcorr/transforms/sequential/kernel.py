"""The sequential map with its log-det, and their adjoint. The symbols are those of `transforms.sequential`."""

import math
from collections import namedtuple
from typing import NamedTuple

import numpy as np
from torch import Tensor

from ...kernels.arrays import Result, plan_arrays, result, to_batch
from ...kernels.compiler import helper, inlined, kernel, run
from ...kernels.dense import copy, fill, has_nan
from ...kernels.special import exp
from ...support.dtypes import Array
from .plan import SequentialPlan

__all__ = ["Plan", "factor_and_log_det", "record", "replay", "tape_in", "tape_size"]

Plan = namedtuple(
    "Plan", "slot base lower upper counts deciding_row deciding_column num_columns outsider min_length max_input"
)


def factor_and_log_det(plan: SequentialPlan, x: Tensor) -> Result:
    arrays, dim, points = plan_arrays(Plan, plan), plan.structure.dim, to_batch(x, x.shape[-1])
    factor, log_det, work = np.empty((len(points), dim, dim)), np.empty(len(points)), 30 * dim**2
    run(forward, work, (points, factor, log_det), arrays)
    return result(x, lambda *grads: run(backward, work, (points, *grads), arrays), factor, log_det)


class _Tape(NamedTuple):
    """The values from the forward walk that the adjoint needs."""

    #: By cell: the factor, the rest of the row's length before it, and the range of its share.
    factor: Array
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
    #: By correlation: √(1 − p²), if nothing restricts its share p.
    free_shrink: Array
    #: Arrays of one: the log-det, and 1 if the walk got past every dead end.
    log_det: Array
    is_alive: Array


@helper
def tape_size(dim: int, m: int) -> int:
    return 4 * dim * dim + 7 * (m + 1) + 2


@helper
def tape_in(numbers: Array, dim: int, m: int) -> _Tape:
    cells = numbers[: 4 * dim * dim].reshape(4, dim, dim)
    free = numbers[4 * dim * dim : -2].reshape(7, m + 1)
    return _Tape(
        factor=cells[0],
        length=cells[1],
        low=cells[2],
        high=cells[3],
        rise=free[0],
        fall=free[1],
        lower=free[2],
        upper=free[3],
        lower_row=free[4],
        upper_row=free[5],
        free_shrink=free[6],
        log_det=numbers[-2:-1],
        is_alive=numbers[-1:],
    )


@kernel
def forward(x: Array, factor: Array, log_det: Array, plan: Plan) -> None:
    dim, m = factor.shape[1], x.shape[1]
    tape = tape_in(np.empty(tape_size(dim, m)), dim, m)
    for b in range(len(x)):
        log_det[b] = record(x[b], plan, tape)
        copy(tape.factor, factor[b])


@kernel
def backward(x: Array, factor_grad: Array, log_det_grad: Array, x_grad: Array, plan: Plan) -> None:
    """Fill in x's gradient. This repeats the forward walk, so that a large batch needs no tape for each element."""
    dim, m = factor_grad.shape[1], x.shape[1]
    tape = tape_in(np.empty(tape_size(dim, m)), dim, m)
    for b in range(len(x)):
        record(x[b], plan, tape)
        replay(x[b], plan, tape, factor_grad[b], log_det_grad[b], x_grad[b])


@helper
def record(x: Array, plan: Plan, tape: _Tape) -> float:
    """Fill in the tape, and return the log-det."""
    tape.is_alive[0] = 0.0
    if has_nan(x):
        fill(tape.factor, math.nan)
        return math.nan
    fill(tape.factor, 0.0)
    log_det = _squash(x, plan.max_input, tape)
    is_alive, walked_log_det = _walk(plan, tape)
    if not is_alive:
        copy(plan.outsider, tape.factor)
        return -math.inf
    log_det += walked_log_det + _fill_free_columns(plan, tape)
    tape.log_det[0] = log_det
    tape.is_alive[0] = 1.0
    return log_det


@helper
def replay(x: Array, plan: Plan, tape: _Tape, factor_grad: Array, log_det_grad: float, x_grad: Array) -> None:
    """Apply the adjoint of `record`. ``x_grad`` must come as zeros, and ``factor_grad`` is overwritten."""
    if not tape.is_alive[0]:
        return
    rise, fall = tape.rise, tape.fall
    weight = log_det_grad if math.isfinite(tape.log_det[0]) else 0.0
    length_grad, rise_grad = np.zeros(len(factor_grad)), np.zeros(len(x))
    _free_columns_back(plan, tape, factor_grad, weight, length_grad, x_grad)
    _walk_back(plan, tape, factor_grad, weight, length_grad, rise_grad)
    for k in range(len(x)):
        through_share = x_grad[k] + rise_grad[k] * rise[k] * fall[k] if abs(x[k]) <= plan.max_input else 0.0
        x_grad[k] = through_share + weight * (fall[k] - rise[k])


@inlined
def _squash(x: Array, max_input: float, tape: _Tape) -> float:
    """Fill in σ(x) and σ(−x). Their product is the larger's square times exp(−|x|), and this returns −Σ|x|."""
    rise, fall, free_shrink, total = tape.rise, tape.fall, tape.free_shrink, 0.0
    for k in range(len(x)):
        root_of_decay = exp(-0.5 * min(abs(x[k]), max_input))
        larger = 1.0 / (1.0 + root_of_decay * root_of_decay)
        smaller = root_of_decay * root_of_decay * larger
        rise[k] = larger if x[k] > 0.0 else smaller
        fall[k] = smaller if x[k] > 0.0 else larger
        free_shrink[k] = 2.0 * root_of_decay * larger
        total -= abs(x[k])
    rise[len(x)] = fall[len(x)] = 0.5
    return total


@helper
def _shrink(low: float, high: float, rise: float, fall: float) -> float:
    """Return √(1 − p²) for the share p, with neither 1 + p nor 1 − p cancelling."""
    return math.sqrt((1.0 + low + (high - low) * rise) * (1.0 - high + (high - low) * fall))


@inlined
def _walk(plan: Plan, tape: _Tape) -> tuple[bool, float]:
    """Fill the columns up to the last restricted one. Return whether they have no dead end, and their log-det."""
    slot, base, counts = plan.slot, plan.base, plan.counts
    deciding_row, deciding_column = plan.deciding_row, plan.deciding_column
    factor, length, lows, highs, rise, fall = tape.factor, tape.length, tape.low, tape.high, tape.rise, tape.fall
    lower, upper, lower_row, upper_row = tape.lower, tape.upper, tape.lower_row, tape.upper_row
    dim, m = len(factor), len(plan.lower)
    implied = np.empty(dim)
    log_det, product = 0.0, 1.0  # factors gather in a product, so that one log serves for many
    for i in range(dim):
        length[i, 0] = 1.0
    for k in range(m if plan.num_columns else 0):
        lower[k], upper[k], lower_row[k], upper_row[k] = plan.lower[k], plan.upper[k], -1, -1

    for j in range(plan.num_columns):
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
                return False, -math.inf
            if k < m and deciding_row[k] == i and deciding_column[k] == j:
                product *= (high - low) * reach * max(rise[k], fall[k]) ** 2
                if not 1e-200 < product < 1e200:
                    log_det, product = log_det + math.log(product), 1.0
            factor[i, j] = (low + (high - low) * rise[k]) * length[i, j]
            length[i, j + 1] = max(length[i, j] * _shrink(low, high, rise[k], fall[k]), plan.min_length)
    return True, log_det + math.log(product)


@inlined
def _fill_free_columns(plan: Plan, tape: _Tape) -> float:
    """Fill the columns after the last restricted one, where each share is tanh(x/2). Return their log-det."""
    slot, first = plan.slot, np.uint64(plan.num_columns)
    factor, lengths, rise, fall, shrink = tape.factor, tape.length, tape.rise, tape.fall, tape.free_shrink
    log_det, product = 0.0, 1.0
    for i in range(first, np.uint64(len(factor))):
        length = lengths[i, first]
        for j in range(first, i):
            k = np.uint64(slot[i, j])
            factor[i, j] = (rise[k] - fall[k]) * length
            product *= 2.0 * length * max(rise[k], fall[k]) ** 2
            if not 1e-200 < product < 1e200:
                log_det, product = log_det + math.log(product), 1.0
            lengths[i, j] = length
            length *= shrink[k]
            if length < plan.min_length:
                length = plan.min_length
        factor[i, i] = lengths[i, i] = length
        log_det -= 0.0 if length > plan.min_length else math.inf
    return log_det + math.log(product)


@inlined
def _free_columns_back(plan: Plan, tape: _Tape, grad: Array, weight: float, length_grad: Array, x_grad: Array) -> None:
    """Fill in the free columns' part of ``x_grad``, and the gradient of the length with which each row enters them."""
    slot, first = plan.slot, plan.num_columns
    factor, length, rise, fall = tape.factor, tape.length, tape.rise, tape.fall
    for i in range(first, len(factor)):
        log_length_grad = grad[i, i] * factor[i, i]
        after = length[i, i]
        for step in range(i - first):
            j = np.uint64(i - 1 - step)
            k = np.uint64(slot[i, j])
            if after <= plan.min_length:
                log_length_grad = 0.0
            after = length[i, j]
            x_grad[k] = 2.0 * rise[k] * fall[k] * after * grad[i, j] - 0.5 * (rise[k] - fall[k]) * log_length_grad
            log_length_grad += grad[i, j] * factor[i, j] + weight
        length_grad[i] = log_length_grad / length[i, first]


@inlined
def _walk_back(plan: Plan, tape: _Tape, grad: Array, weight: float, length_grad: Array, rise_grad: Array) -> None:
    """Add the gradient of σ(x) into ``rise_grad``. ``weight`` is that of the log-det."""
    slot, counts, deciding_row, deciding_column = plan.slot, plan.counts, plan.deciding_row, plan.deciding_column
    factor, length, lows, highs, rise, fall = tape.factor, tape.length, tape.low, tape.high, tape.rise, tape.fall
    lower, upper, lower_row, upper_row = tape.lower, tape.upper, tape.lower_row, tape.upper_row
    dim, m = len(factor), len(rise_grad)
    by_row, by_tie = np.empty((2, dim)), np.zeros((3, m if plan.num_columns else 0))
    implied_grad, reach_grad = by_row[0], by_row[1]
    lower_grad, upper_grad, value_grad = by_tie[0], by_tie[1], by_tie[2]

    for step in range(plan.num_columns):
        j = plan.num_columns - 1 - step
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
                below, above = int(lower_row[k]), int(upper_row[k])
                if below >= 0:
                    implied_grad[below] += lower_grad[k] + value_grad[k] * fall[k]
                    reach_grad[below] -= lower_grad[k] + value_grad[k] * fall[k]
                if above >= 0:
                    implied_grad[above] += upper_grad[k] + value_grad[k] * rise[k]
                    reach_grad[above] += upper_grad[k] + value_grad[k] * rise[k]
        for i in range(np.uint64(j + 1), np.uint64(dim)):
            length_grad[i] += reach_grad[i] * pivot
            length_grad[j] += reach_grad[i] * length[i, j]
            pull = implied_grad[i]
            if pull != 0.0:
                for column in range(j):
                    grad[i, column] += pull * factor[j, column]
                for column in range(j):
                    grad[j, column] += pull * factor[i, column]
