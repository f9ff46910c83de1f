"""The log-det and inverse of positive-definite matrices, in place: Cholesky, then Takahashi's recurrence.

Large matrices go by blocks. LAPACK factorises the blocks on the diagonal, and the rest of the work is in matrix
products, which run much closer to the processor's peak than LAPACK's own inversion does.
"""

import math

import numpy as np
import torch
from torch import Tensor

from ..structure.core import Array
from .compiler import kernel, run
from .dense import cholesky

__all__ = ["invert"]

_MAX_SMALL = 256
_BLOCK = 96


def invert(matrices: Array, wants_inverse: bool) -> Array:
    """Read the lower triangles of a batch, return the log-dets, and leave the whole inverses if they are wanted.

    A matrix that is not positive definite gets a log-det of +inf.
    """
    if matrices.shape[-1] > _MAX_SMALL:
        return np.array([_invert_by_blocks(torch.from_numpy(matrix), wants_inverse) for matrix in matrices])
    log_dets = np.zeros(len(matrices))
    run(_invert_small, matrices.shape[-1] ** 3, (matrices, log_dets), wants_inverse)
    return log_dets


@kernel
def _invert_small(matrices: Array, log_dets: Array, wants_inverse: bool) -> None:
    size = matrices.shape[1]
    regression = np.empty(size)
    for b in range(len(matrices)):
        matrix = matrices[b]
        if not cholesky(matrix, 0.0, matrix):
            log_dets[b] = math.inf
            continue
        for j in range(size - 1, -1, -1):
            log_dets[b] += 2.0 * math.log(matrix[j, j])
            if not wants_inverse:
                continue
            scale, later = 1.0 / matrix[j, j], range(np.uint64(j + 1), np.uint64(size))
            for i in later:
                regression[i] = -scale * matrix[i, j]
            matrix[j, j] = scale * scale
            for i in later:
                total = 0.0
                for k in range(np.uint64(j + 1), np.uint64(size)):
                    total += matrix[i, k] * regression[k]
                matrix[i, j] = matrix[j, i] = total
                matrix[j, j] += total * regression[i]


def _invert_by_blocks(matrix: Tensor, wants_inverse: bool) -> float:
    log_det, corners = 0.0, []
    identity = torch.eye(_BLOCK, dtype=matrix.dtype, device="cpu")
    for start in range(0, len(matrix), _BLOCK):
        end = min(start + _BLOCK, len(matrix))
        panel = torch.addmm(matrix[start:, start:end], matrix[start:, :start], matrix[start:end, :start].T, alpha=-1)
        corner, failure = torch.linalg.cholesky_ex(panel[: end - start])
        if failure:
            return math.inf
        log_det += 2 * np.log(corner.numpy().diagonal()).sum()
        corner_inverse = torch.linalg.solve_triangular(corner, identity[: end - start, : end - start], upper=False)
        torch.mm(panel[end - start :], corner_inverse.T, out=matrix[end:, start:end])
        corners.append((start, end, corner_inverse))

    for start, end, corner_inverse in reversed(corners) if wants_inverse else ():
        below = matrix[end:, start:end]
        regression = below @ -corner_inverse
        column = matrix[end:, end:] @ regression
        matrix[start:end, start:end] = torch.addmm(corner_inverse.T @ corner_inverse, regression.T, column)
        below[:], matrix[start:end, end:] = column, column.T
    return log_det
