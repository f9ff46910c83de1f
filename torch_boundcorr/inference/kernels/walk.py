"""The likelihood of rows that have ordinal cells, and its adjoint. The method is that of `inference.ordinal.walk`.

Rows go in blocks that stay in the cache, and every inner loop runs along a block.
"""

import math
from typing import Any

import numpy as np

from ...kernels.compiler import entry_point, helper, kernel
from ...kernels.dense import cholesky, cholesky_adjoint, fill, matmul
from ...support.dtypes import Array
from ..data import Cells
from .special import exp, log, scaled_tail, tail_quantile

__all__ = ["row_weights", "walk_likelihood"]

_BLOCK = 256
_FAR = 1e100
_DENSITY_AT_ZERO = 1 / math.sqrt(2 * math.pi)
# What the walk keeps for each cell. After the first two come derivatives, in the ends α and β and in the latent v.
_E, _LOG_WEIGHT, _E_LOW, _E_HIGH, _E_LATENT, _WEIGHT_LOW, _WEIGHT_HIGH, _LOW, _HIGH, _LATENT = range(10)


@helper
def _truncate(tape: Array, size: int) -> None:
    """Take each cell's α, β and v to the rest of its tape.

    Each interval is turned to lie mostly below 0. If it lies wholly there, probabilities are scaled by exp(β²/2).
    """
    for i in range(size):
        low, high, latent = tape[_LOW * _BLOCK + i], tape[_HIGH * _BLOCK + i], tape[_LATENT * _BLOCK + i]
        is_turned = low + high > 0.0
        a, b, v = (-high if is_turned else low), (-low if is_turned else high), (-latent if is_turned else latent)
        shift = 0.5 * b * b if b < 0.0 else 0.0
        at_a, at_b, at_v = exp(shift - 0.5 * a * a), exp(shift - 0.5 * b * b), exp(-0.5 * v * v)
        tail_a, tail_b, tail_v = at_a * scaled_tail(-a), at_b * scaled_tail(abs(b)), at_v * scaled_tail(abs(v))
        mass = max((tail_b if b < 0.0 else 1.0 - tail_b) - tail_a, 1e-300)
        share, rest = (tail_v if v < 0.0 else 1.0 - tail_v), (1.0 - tail_v if v < 0.0 else tail_v)
        under, over = tail_a + share * mass, tail_b + rest * mass
        is_over = (b >= 0.0) & (over < under)
        distance = tail_quantile(log(max(over if is_over else under, 1e-300)) - shift)
        slope, by_mass = exp(min(0.5 * distance * distance - shift, 690.0)), _DENSITY_AT_ZERO / mass
        tape[_E * _BLOCK + i] = distance if is_over != is_turned else -distance
        tape[_LOG_WEIGHT * _BLOCK + i] = log(mass) - shift
        tape[_E_LOW * _BLOCK + i] = (share * at_b if is_turned else rest * at_a) * slope
        tape[_E_HIGH * _BLOCK + i] = (rest * at_a if is_turned else share * at_b) * slope
        tape[_E_LATENT * _BLOCK + i] = mass * at_v * slope
        tape[_WEIGHT_LOW * _BLOCK + i] = -(at_b if is_turned else at_a) * by_mass
        tape[_WEIGHT_HIGH * _BLOCK + i] = (at_a if is_turned else at_b) * by_mass


@helper
def _ends(steps: Array, is_first: Array) -> Array:
    """−∞, +∞ and the cutpoints, from each variable's first cutpoint and the logs of its gaps."""
    ends = np.empty(len(steps) + 2)
    ends[0], ends[1] = -_FAR, _FAR
    for k in range(len(steps)):
        ends[k + 2] = steps[k] if is_first[k] else ends[k + 1] + math.exp(steps[k])
    return ends


@helper
def _reordered_root(factor: Array, order: Array, rows: Array, root: Array) -> bool:
    """The factor of the matrix in the walk's order. ``rows`` gets the rows of ``factor`` in that order."""
    for i in range(len(order)):
        for j in range(len(order)):
            rows[i, j] = factor[order[i], j]
    matmul(rows, rows, root)
    return cholesky(root, 0.0, root)


@helper
def _forward(
    cells: Cells, start: int, size: int, root: Array, margins: Array, ends: Array, latents: Array, tapes: Array
) -> None:
    """``margins`` has the log scales and then the means. A continuous cell's z is kept in the place of its α."""
    continuous, mean = len(cells.values), np.empty(size)
    for k in range(len(root)):
        tape, inverse, latent = tapes[k], 1.0 / root[k, k], cells.latent[k, start:]
        for i in range(size):
            mean[i] = 0.0
            tape[_LATENT * _BLOCK + i] = latents[np.uint64(latent[i])] if latent[i] >= 0 else 0.0
        for j in range(k):
            weight, earlier = root[k, j], tapes[j]
            for i in range(size):
                mean[i] += weight * earlier[i]
        if k < continuous:
            values, centre, shrink = cells.values[k, start:], margins[continuous + k], math.exp(-margins[k])
            constant = math.log(inverse) - margins[k]
            for i in range(size):
                is_seen = not math.isnan(values[i])
                tape[_LOW * _BLOCK + i] = z = (values[i] - centre) * shrink if is_seen else 0.0
                tape[i] = e = (z - mean[i]) * inverse if is_seen else tape[_LATENT * _BLOCK + i]
                tape[_LOG_WEIGHT * _BLOCK + i] = constant - 0.5 * e * e if is_seen else 0.0
        else:
            below, above = cells.below[k - continuous, start:], cells.above[k - continuous, start:]
            for i in range(size):
                tape[_LOW * _BLOCK + i] = (ends[below[i]] - mean[i]) * inverse
                tape[_HIGH * _BLOCK + i] = (ends[above[i]] - mean[i]) * inverse
            _truncate(tape, size)


@helper
def _cutpoint_prior(steps: Array, ends: Array, is_first: Array) -> float:
    total = 0.0
    for k in range(len(steps)):
        total += (0.0 if is_first[k] else steps[k]) - 0.5 * ends[k + 2] ** 2
    return total


@helper
def walk_likelihood(cells: Cells, factor: Array, point: Array, factor_grad: Array, grad: Array) -> float:
    """Add to both gradients. ``point`` has the log scales, the means, the cutpoints' steps and the latents."""
    dim, count, continuous = len(factor), cells.latent.shape[1], len(cells.values)
    first = 2 * continuous + len(cells.is_first)
    steps, latents, latent_grad = point[2 * continuous : first], point[first:], grad[first:]
    rows, root, root_grad = np.empty((dim, dim)), np.empty((dim, dim)), np.zeros((dim, dim))
    if not _reordered_root(factor, cells.order, rows, root):
        return -math.inf
    ends, ends_grad = _ends(steps, cells.is_first), np.zeros(len(steps) + 2)
    tapes, e_grads, pulls = np.empty((dim, 10 * _BLOCK)), np.empty((dim, _BLOCK)), np.empty((3, _BLOCK))
    total, mean_grad = _cutpoint_prior(steps, ends, cells.is_first), pulls[2]
    for start in range(0, count, _BLOCK):
        size = min(_BLOCK, count - start)
        _forward(cells, start, size, root, point, ends, latents, tapes)
        fill(e_grads, 0.0)
        for k in range(dim - 1, -1, -1):
            tape, e_grad, inverse, own = tapes[k], e_grads[k], 1.0 / root[k, k], 0.0
            if k < continuous:
                values, by_scale, by_mean = cells.values[k, start:], 0.0, 0.0
                for i in range(size):
                    is_seen = not math.isnan(values[i])
                    mean_grad[i] = pull = (tape[i] - e_grad[i]) * inverse if is_seen else 0.0
                    own += pull * tape[i] - (inverse if is_seen else 0.0)
                    by_scale += pull * tape[_LOW * _BLOCK + i] - (1.0 if is_seen else 0.0)
                    by_mean += pull
                grad[k] += by_scale
                grad[continuous + k] += by_mean * math.exp(-point[k])
            else:
                for i in range(size):
                    low = (e_grad[i] * tape[_E_LOW * _BLOCK + i] + tape[_WEIGHT_LOW * _BLOCK + i]) * inverse
                    high = (e_grad[i] * tape[_E_HIGH * _BLOCK + i] + tape[_WEIGHT_HIGH * _BLOCK + i]) * inverse
                    pulls[0, i], pulls[1, i], mean_grad[i] = low, high, -low - high
                    own -= low * tape[_LOW * _BLOCK + i] + high * tape[_HIGH * _BLOCK + i]
                    e_grad[i] *= tape[_E_LATENT * _BLOCK + i]
                below, above = cells.below[k - continuous, start:], cells.above[k - continuous, start:]
                for i in range(size):
                    ends_grad[below[i]] += pulls[0, i]
                    ends_grad[above[i]] += pulls[1, i]
            root_grad[k, k] += own
            latent = cells.latent[k, start:]
            for i in range(size):
                total += tape[_LOG_WEIGHT * _BLOCK + i] - 0.5 * tape[_LATENT * _BLOCK + i] ** 2
            for i in range(size):
                if latent[i] >= 0:
                    latent_grad[np.uint64(latent[i])] = e_grad[i] - tape[_LATENT * _BLOCK + i]
            for j in range(k):
                weight, earlier, earlier_grad, overlap = root[k, j], tapes[j], e_grads[j], 0.0
                for i in range(size):
                    overlap += mean_grad[i] * earlier[i]
                    earlier_grad[i] += weight * mean_grad[i]
                root_grad[k, j] += overlap

    later = 0.0
    for k in range(len(steps) - 1, -1, -1):
        later += ends_grad[k + 2] - ends[k + 2]
        grad[2 * continuous + k] = later if cells.is_first[k] else later * math.exp(steps[k]) + 1.0
        later = 0.0 if cells.is_first[k] else later
    cholesky_adjoint(root, root_grad)
    for i in range(dim):
        for j in range(i):
            for k in range(dim):
                factor_grad[cells.order[i], k] += root_grad[i, j] * rows[j, k]
                factor_grad[cells.order[j], k] += root_grad[i, j] * rows[i, k]
    return total


def row_weights(*arguments: Any) -> Array:
    return entry_point(_row_weights, *arguments)(*arguments)


@kernel
def _row_weights(cells: Cells, factor: Array, margins: Array, latents: Array) -> Array:
    """Each row's log weight. ``margins`` has the log scales, the means and the cutpoints' steps."""
    dim, out = len(factor), np.empty(cells.latent.shape[1])
    root, tapes = np.empty((dim, dim)), np.empty((dim, 10 * _BLOCK))
    is_valid = _reordered_root(factor, cells.order, np.empty((dim, dim)), root)
    ends = _ends(margins[2 * len(cells.values) :], cells.is_first)
    for start in range(0, len(out), _BLOCK):
        size, block = min(_BLOCK, len(out) - start), out[start:]
        _forward(cells, start, size, root, margins, ends, latents, tapes)
        for i in range(size):
            block[i] = 0.0 if is_valid else -math.inf
        for k in range(dim):
            for i in range(size):
                block[i] += tapes[k, _LOG_WEIGHT * _BLOCK + i]
    return out
