"""Compiled forms of the algebra in `operators`. This needs Numba."""

import numpy as np
import torch
from torch import Tensor

from ..kernels.arrays import to_batch
from ..kernels.compiler import helper, kernel, run
from ..kernels.dense import copy
from ..kernels.eigen import least_eigenpair
from ..support.dtypes import Array

__all__ = ["least_eigenvectors", "solve_rows"]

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


def solve_rows(entries: Tensor, scores: Tensor, is_seen: Tensor) -> tuple[Tensor, ...]:
    """Return the fields of `operators._Solution`."""
    (count, dim), num_pairs = is_seen.shape, entries.shape[-1]
    results = np.empty(count), np.zeros((count, dim)), np.empty((count, num_pairs)), np.empty((count, num_pairs))
    seen = np.ascontiguousarray(is_seen.numpy())
    pairs = np.ascontiguousarray(entries.numpy(force=True))
    run(_solve_rows, dim**3 // 8, (pairs, to_batch(scores, dim), seen, *results))
    return tuple(map(torch.from_numpy, results))


@kernel
def _solve_rows(
    entries: Array, scores: Array, is_seen: Array, log_dets: Array, solved: Array, precisions: Array, products: Array
) -> None:
    count, dim = is_seen.shape
    lower = np.empty((dim, dim, _LANES))
    for start in range(0, count, _LANES):
        rows = range(start, min(start + _LANES, count))
        for row in rows:
            _unpack(entries[row], is_seen[row], lower, row - start)
        _sweep(lower, log_dets[start : start + len(rows)])
        for row in rows:
            _read_inverse(lower, row - start, scores[row], solved[row], precisions[row], products[row])


@helper
def _unpack(entries: Array, is_seen: Array, lower: Array, lane: int) -> None:
    """Write a correlation matrix into a lane, with zeros in the rows and columns of the values that are missing."""
    pair = 0
    for i in range(len(lower)):
        for j in range(i):
            lower[i, j, lane] = entries[pair] if is_seen[i] & is_seen[j] else 0.0
            pair += 1
        lower[i, i, lane] = 1.0


@helper
def _read_inverse(lower: Array, lane: int, scores: Array, solved: Array, precisions: Array, products: Array) -> None:
    """Fill the last three arguments from a lane that `_sweep` has left."""
    pair = 0
    for i in range(len(lower)):
        total = -lower[i, i, lane] * scores[i]
        for j in range(i):
            precision = precisions[pair] = -lower[i, j, lane]
            total += precision * scores[j]
            solved[j] += precision * scores[i]
            pair += 1
        solved[i] += total
    for i in range(len(lower)):
        row = products[i * (i - 1) // 2 :]
        for j in range(i):
            row[j] = solved[i] * solved[j]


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
