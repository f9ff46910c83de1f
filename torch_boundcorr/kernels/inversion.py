"""The log-det of positive-definite matrices, and a triangular root of their inverses, in place.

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

__all__ = ["invert_root"]

_MAX_SMALL = 400
_BLOCK = 72


def invert_root(matrices: Array, wants_root: bool) -> Array:
    """Read the lower triangles of a batch of M, and return the log-dets: +inf where M is not positive definite.

    If ``wants_root``, leave in place of M the upper-triangular Z that has Z Zᵀ = M⁻¹.
    """
    if matrices.shape[-1] > _MAX_SMALL:
        return np.array([_by_blocks(torch.from_numpy(matrix), wants_root) for matrix in matrices])
    log_dets = np.zeros(len(matrices))
    run(_by_rows, matrices.shape[-1] ** 3, (matrices, log_dets), wants_root)
    return log_dets


@kernel
def _by_rows(matrices: Array, log_dets: Array, wants_root: bool) -> None:
    size = matrices.shape[1]
    for b in range(len(matrices)):
        matrix = matrices[b]
        if not cholesky(matrix, 0.0, matrix):
            log_dets[b] = math.inf
            continue
        for j in range(size):
            log_dets[b] += 2.0 * math.log(matrix[j, j])
            if not wants_root:
                continue
            # Row j of Z comes by forward substitution, from the factor's later rows alone.
            for k in range(j):
                matrix[j, k] = 0.0
            matrix[j, j] = 1.0 / matrix[j, j]
            for i in range(np.uint64(j + 1), np.uint64(size)):
                total = 0.0
                for k in range(np.uint64(j), i):
                    total += matrix[i, k] * matrix[j, k]
                matrix[j, i] = -total / matrix[i, i]


def _by_blocks(matrix: Tensor, wants_root: bool) -> float:
    """The Cholesky factor grows below the diagonal and Z above it, by one block of columns a step."""
    log_det = 0.0
    identity = torch.eye(_BLOCK, dtype=matrix.dtype, device="cpu")
    for start in range(0, len(matrix), _BLOCK):
        end = min(start + _BLOCK, len(matrix))
        block, width = slice(start, end), end - start
        # The columns are held transposed, because BLAS is faster on wide products than on tall ones.
        panel = matrix[start:, block].T.clone(memory_format=torch.contiguous_format)
        panel.addmm_(matrix[block, :start], matrix[start:, :start].T, alpha=-1)
        corner, failure = torch.linalg.cholesky_ex(panel[:, :width].T)
        if failure:
            return math.inf
        log_det += 2 * np.log(corner.numpy().diagonal()).sum()
        corner_inverse = torch.linalg.solve_triangular(corner, identity[:width, :width], upper=False)
        below = corner_inverse @ panel[:, width:]
        matrix[end:, block] = below.T
        if wants_root:
            matrix[block] = 0.0
            matrix[block, block] = corner_inverse.T
            matrix[:start, block] = matrix[:start, block] @ corner_inverse.T
            matrix[:end, end:].addmm_(matrix[:end, block], below, alpha=-1)
    return log_det
