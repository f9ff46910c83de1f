"""Compiled forms of the algebra in `operators`. This needs Numba."""

import numpy as np
import torch
from torch import Tensor

from ..kernels.arrays import to_batch
from ..kernels.compiler import helper, kernel, run
from ..kernels.dense import copy
from ..kernels.eigen import least_eigenpair
from ..support.dtypes import Array

__all__ = ["invert_with_gaps", "least_eigenvectors"]

# So many matrices are inverted side by side, which lets the innermost loop be vectorised at any dim.
_LANES = 32


def least_eigenvectors(matrices: Tensor) -> Tensor:
    count, dim, _ = matrices.shape
    vectors = np.zeros((count, dim))
    run(_least_eigenvectors, 3 * dim**3, (to_batch(matrices.nan_to_num(), dim, dim), vectors))
    return torch.from_numpy(vectors)


@kernel
def _least_eigenvectors(matrices: Array, vectors: Array) -> None:
    dim = vectors.shape[1]
    matrix, scratch = np.empty((dim, dim)), np.empty((4, dim))
    for b in range(len(matrices)):
        copy(matrices[b], matrix)
        least_eigenpair(matrix, vectors[b : b + 1], scratch)


def invert_with_gaps(matrices: Tensor, is_seen: Tensor) -> tuple[Tensor, Tensor]:
    count, dim = is_seen.shape
    inverses, log_dets = np.empty((count, dim, dim)), np.empty(count)
    seen = np.ascontiguousarray(is_seen.numpy())
    run(_invert_with_gaps, dim**3 // 8, (to_batch(matrices, dim, dim), seen, inverses, log_dets))
    return torch.from_numpy(inverses), torch.from_numpy(log_dets)


@kernel
def _invert_with_gaps(matrices: Array, is_seen: Array, inverses: Array, log_dets: Array) -> None:
    count, dim = is_seen.shape
    lower = np.empty((dim, dim, _LANES))
    for start in range(0, count, _LANES):
        width = min(_LANES, count - start)
        for lane in range(width):
            matrix, seen = matrices[start + lane], is_seen[start + lane]
            for i in range(dim):
                for j in range(i):
                    lower[i, j, lane] = matrix[i, j] if seen[i] & seen[j] else 0.0
                lower[i, i, lane] = matrix[i, i] if seen[i] else 1.0
        _sweep(lower, log_dets[start : start + width])
        for lane in range(width):
            inverse = inverses[start + lane]
            for i in range(dim):
                for j in range(i + 1):
                    inverse[i, j] = inverse[j, i] = -lower[i, j, lane]


@helper
def _sweep(lower: Array, log_dets: Array) -> None:
    """Sweep each pivot in turn, which leaves minus the inverse in the lower triangle. The last axis is the batch."""
    dim, width = len(lower), len(log_dets)
    column, scaled = np.empty((dim, _LANES)), np.empty((dim, _LANES))
    log_dets[:] = 0.0
    for k in range(dim):
        for lane in range(width):
            log_dets[lane] += np.log(lower[k, k, lane])
            scaled[k, lane] = -1.0 / lower[k, k, lane]
        for i in range(dim):
            if i != k:
                for lane in range(width):
                    column[i, lane] = lower[max(i, k), min(i, k), lane]
                    scaled[i, lane] = -column[i, lane] * scaled[k, lane]
        for i in range(dim):
            for j in range(i + 1):
                if i != k and j != k:
                    for lane in range(width):
                        lower[i, j, lane] -= scaled[i, lane] * column[j, lane]
        for i in range(dim):
            for lane in range(width):
                lower[max(i, k), min(i, k), lane] = scaled[i, lane]
