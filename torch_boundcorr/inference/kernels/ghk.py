"""The likelihood of rows that have ordinal cells, and its adjoint. The method is that of `ordinal.ghk.ghk`.

Every inner loop runs along a block of rows.
"""

import math
from typing import Any

import numpy as np

from ...kernels.compiler import entry_point, helper, inlined, kernel
from ...kernels.dense import cholesky, cholesky_adjoint, fill, matmul
from ...kernels.native import unpack
from ...ordinal.truncation import (
    BLOCK,
    FAR,
    HIGH,
    LATENT,
    LOG_WEIGHT,
    LOW,
    TAPE_SIZE,
    add_earlier_columns,
    add_earlier_columns_back,
    truncate,
    truncate_back,
)
from ...support.dtypes import Array
from ..data.forms import Cells
from .terms import work_at

__all__ = ["row_weights", "ghk_term"]


@helper
def _ends(raw_cutpoints: Array, is_first: Array) -> Array:
    """Return −∞, +∞ and the cutpoints, from each variable's first cutpoint and the logs of its gaps."""
    ends = np.empty(len(raw_cutpoints) + 2)
    ends[0], ends[1] = -FAR, FAR
    for k in range(len(raw_cutpoints)):
        ends[k + 2] = raw_cutpoints[k] if is_first[k] else ends[k + 1] + math.exp(raw_cutpoints[k])
    return ends


@helper
def _reordered_root(factor: Array, order: Array, rows: Array, root: Array) -> bool:
    """Return the factor of the matrix in the GHK method's order. ``rows`` gets the rows of ``factor`` in that order."""
    for i in range(len(order)):
        for j in range(len(order)):
            rows[i, j] = factor[order[i], j]
    matmul(rows, rows, root)
    return cholesky(root, 0.0, root)


@helper
def _forward(
    cells: Cells, start: int, size: int, root: Array, margins: Array, ends: Array, latents: Array, tapes: Array
) -> None:
    """Fill in the tapes for a block of rows. A continuous cell's z is kept in the place of its α."""
    dim, continuous, mean = len(root), len(cells.values), np.empty(size)
    for k in range(len(root)):
        tape, inverse, latent = tapes[k], 1.0 / root[k, k], cells.latent[k, start:]
        for i in range(size):
            mean[i] = 0.0
            tape[LATENT + i] = latents[np.uint64(latent[i])] if latent[i] >= 0 else 0.0
        shrink = math.exp(-margins[k]) if k < continuous else 1.0
        for control in range(len(cells.controls)):
            weight = shrink * margins[2 * continuous + control * dim + cells.order[k]]
            levels = cells.controls[control, start:]
            for i in range(size):
                mean[i] += weight * levels[i]
        add_earlier_columns(root, k, tapes, size, mean)
        if k < continuous:
            values, centre = cells.values[k, start:], margins[continuous + k]
            constant = math.log(inverse) - margins[k]
            for i in range(size):
                is_seen = not math.isnan(values[i])
                tape[LOW + i] = z = (values[i] - centre) * shrink if is_seen else 0.0
                tape[i] = e = (z - mean[i]) * inverse if is_seen else tape[LATENT + i]
                tape[LOG_WEIGHT + i] = constant - 0.5 * e * e if is_seen else 0.0
        else:
            below, above = cells.below[k - continuous, start:], cells.above[k - continuous, start:]
            for i in range(size):
                tape[LOW + i] = (ends[below[i]] - mean[i]) * inverse
                tape[HIGH + i] = (ends[above[i]] - mean[i]) * inverse
            truncate(tape, size)


@helper
def _cutpoint_prior(raw_cutpoints: Array, ends: Array, is_first: Array) -> float:
    total = 0.0
    for k in range(len(raw_cutpoints)):
        total += (0.0 if is_first[k] else raw_cutpoints[k]) - 0.5 * ends[k + 2] ** 2
    return total


def ghk_term(constants: Any, arrays: Any, _: int) -> None:
    cells, num_margins = unpack(constants)
    work = work_at(arrays, len(cells.order), num_margins)
    work.total[0] += _likelihood(cells, work.factor, work.margins, work.factor_grad, work.margins_grad)


@inlined
def _likelihood(cells: Cells, factor: Array, point: Array, factor_grad: Array, grad: Array) -> float:
    """Return the log likelihood, and add to both gradients. ``point`` has the margins."""
    dim, count, continuous = len(factor), cells.latent.shape[1], len(cells.values)
    first_cutpoint = 2 * continuous + dim * len(cells.controls)
    first_latent = first_cutpoint + len(cells.is_first)
    raw_cutpoints, latents, latent_grad = point[first_cutpoint:first_latent], point[first_latent:], grad[first_latent:]
    rows, root, root_grad = np.empty((dim, dim)), np.empty((dim, dim)), np.zeros((dim, dim))
    if not _reordered_root(factor, cells.order, rows, root):
        return -math.inf
    ends, ends_grad = _ends(raw_cutpoints, cells.is_first), np.zeros(len(raw_cutpoints) + 2)
    tapes, e_grads, pulls = np.empty((dim, TAPE_SIZE)), np.empty((dim, BLOCK)), np.empty((3, BLOCK))
    total, mean_grad, weight_grad = _cutpoint_prior(raw_cutpoints, ends, cells.is_first), pulls[2], np.ones(BLOCK)
    for start in range(0, count, BLOCK):
        size = min(BLOCK, count - start)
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
                    by_scale += pull * tape[LOW + i] - (1.0 if is_seen else 0.0)
                    by_mean += pull
                grad[k] += by_scale
                grad[continuous + k] += by_mean * math.exp(-point[k])
            else:
                own = truncate_back(tape, size, inverse, weight_grad, e_grad, pulls)
                below, above = cells.below[k - continuous, start:], cells.above[k - continuous, start:]
                for i in range(size):
                    ends_grad[below[i]] += pulls[0, i]
                    ends_grad[above[i]] += pulls[1, i]
            root_grad[k, k] += own
            for control in range(len(cells.controls)):
                place, levels = 2 * continuous + control * dim + cells.order[k], cells.controls[control, start:]
                by_slope = 0.0
                for i in range(size):
                    by_slope += mean_grad[i] * levels[i]
                if k < continuous:
                    by_slope *= math.exp(-point[k])
                    grad[k] -= by_slope * point[place]
                grad[place] += by_slope
            latent = cells.latent[k, start:]
            for i in range(size):
                total += tape[LOG_WEIGHT + i] - 0.5 * tape[LATENT + i] ** 2
            for i in range(size):
                if latent[i] >= 0:
                    latent_grad[np.uint64(latent[i])] = e_grad[i] - tape[LATENT + i]
            add_earlier_columns_back(root, k, tapes, size, mean_grad, e_grads, root_grad)

    later = 0.0
    for k in range(len(raw_cutpoints) - 1, -1, -1):
        later += ends_grad[k + 2] - ends[k + 2]
        grad[first_cutpoint + k] = later if cells.is_first[k] else later * math.exp(raw_cutpoints[k]) + 1.0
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
    """Return each row's log weight. ``margins`` lacks the latents."""
    dim, out = len(factor), np.empty(cells.latent.shape[1])
    root, tapes = np.empty((dim, dim)), np.empty((dim, TAPE_SIZE))
    is_valid = _reordered_root(factor, cells.order, np.empty((dim, dim)), root)
    ends = _ends(margins[len(margins) - len(cells.is_first) :], cells.is_first)
    for start in range(0, len(out), BLOCK):
        size, block = min(BLOCK, len(out) - start), out[start:]
        _forward(cells, start, size, root, margins, ends, latents, tapes)
        for i in range(size):
            block[i] = 0.0 if is_valid else -math.inf
        for k in range(dim):
            for i in range(size):
                block[i] += tapes[k, LOG_WEIGHT + i]
    return out
