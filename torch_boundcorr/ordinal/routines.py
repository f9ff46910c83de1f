"""The routines by which a compiled model runs `ghk.ghk`. All rows share one factor."""

from functools import lru_cache
from typing import Any

import numpy as np
from numba import carray

from ..kernels.native import Routine, RoutinePair, unpack
from .truncation import (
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

__all__ = ["ghk_routines"]


@lru_cache(maxsize=256)
def ghk_routines(dim: int, count: int) -> RoutinePair:
    num_blocks = -(-count // BLOCK)
    return RoutinePair(
        Routine(_forward, (dim, num_blocks)), Routine(_backward, (dim, num_blocks)), num_blocks * dim * TAPE_SIZE
    )


def _forward(constants: Any, arrays: Any, count: int) -> None:
    dim, num_blocks = unpack(constants)
    shape = dim, count
    lows, highs, latents = carray(arrays[0], shape), carray(arrays[1], shape), carray(arrays[2], shape)
    root = carray(arrays[3], (dim, dim))
    log_weights, errors = carray(arrays[4], count), carray(arrays[5], shape)
    tapes, mean = carray(arrays[6], (num_blocks, dim, TAPE_SIZE)), np.empty(BLOCK)
    for block in range(num_blocks):
        start = block * BLOCK
        size, log_weight = min(BLOCK, count - start), log_weights[start:]
        for k in range(dim):
            tape, inverse = tapes[block, k], 1.0 / root[k, k]
            low, high, latent, error = lows[k, start:], highs[k, start:], latents[k, start:], errors[k, start:]
            for i in range(size):
                mean[i] = 0.0
            add_earlier_columns(root, k, tapes[block], size, mean)
            for i in range(size):
                tape[LOW + i] = (max(low[i], -FAR) - mean[i]) * inverse
                tape[HIGH + i] = (min(high[i], FAR) - mean[i]) * inverse
                tape[LATENT + i] = latent[i]
            truncate(tape, size)
            for i in range(size):
                log_weight[i] += tape[LOG_WEIGHT + i]
                error[i] = tape[i]


def _backward(constants: Any, arrays: Any, count: int) -> None:
    dim, num_blocks = unpack(constants)
    shape = dim, count
    root, tapes = carray(arrays[3], (dim, dim)), carray(arrays[4], (num_blocks, dim, TAPE_SIZE))
    weights_grad, errors_grad = carray(arrays[5], count), carray(arrays[6], shape)
    lows_grad, highs_grad, latents_grad = carray(arrays[7], shape), carray(arrays[8], shape), carray(arrays[9], shape)
    root_grad, e_grads = carray(arrays[10], (dim, dim)), np.empty((dim, BLOCK))
    grads = np.empty((3, BLOCK))
    for block in range(num_blocks):
        start = block * BLOCK
        size, weight_grad = min(BLOCK, count - start), weights_grad[start:]
        for k in range(dim):
            given = errors_grad[k, start:]
            for i in range(size):
                e_grads[k, i] = given[i]
        for k in range(dim - 1, -1, -1):
            root_grad[k, k] += truncate_back(tapes[block, k], size, 1.0 / root[k, k], weight_grad, e_grads[k], grads)
            low, high, latent = lows_grad[k, start:], highs_grad[k, start:], latents_grad[k, start:]
            for i in range(size):
                low[i], high[i], latent[i] = grads[0, i], grads[1, i], e_grads[k, i]
            add_earlier_columns_back(root, k, tapes[block], size, grads[2], e_grads, root_grad)
