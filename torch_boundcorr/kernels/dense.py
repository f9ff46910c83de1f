"""Small pieces of dense algebra for the kernels, none of which allocates.

Results go into arrays that the caller supplies. Inner loops run along rows, so that they vectorise. Loops count
from 0 or use unsigned indices, because Numba's test for a negative index stops vectorisation.
"""

import math

import numpy as np

from ..support.dtypes import Array
from .blas import factorise
from .compiler import helper

__all__ = [
    "cholesky",
    "cholesky_adjoint",
    "collect",
    "congruence",
    "copy",
    "fill",
    "has_nan",
    "inner",
    "matmul",
    "spread",
    "transpose",
]

# From this dim, LAPACK's Cholesky factor is quicker than a loop's.
_LAPACK_DIM = 40


@helper
def has_nan(vector: Array) -> bool:
    found = False
    for k in range(len(vector)):
        found |= math.isnan(vector[k])
    return found


@helper
def fill(out: Array, value: float) -> None:
    for i in range(out.shape[0]):
        for j in range(out.shape[1]):
            out[i, j] = value


@helper
def copy(matrix: Array, out: Array) -> None:
    for i in range(out.shape[0]):
        for j in range(out.shape[1]):
            out[i, j] = matrix[i, j]


@helper
def transpose(matrix: Array, out: Array) -> None:
    for i in range(out.shape[0]):
        for j in range(out.shape[1]):
            out[i, j] = matrix[j, i]


@helper
def inner(first: Array, second: Array) -> float:
    total = 0.0
    for i in range(first.shape[0]):
        for j in range(first.shape[1]):
            total += first[i, j] * second[i, j]
    return total


@helper
def spread(values: Array, slot: Array, base: Array, base_weight: float, out: Array) -> None:
    """Set out = base_weight·F + spread(values)."""
    for i in range(len(out)):
        for j in range(len(out)):
            k = slot[i, j]
            out[i, j] = values[k] if k < len(values) else base_weight * base[i, j]


@helper
def collect(matrix: Array, slot: Array, out: Array) -> None:
    """Set out[k] to the sum of ``matrix`` over the entries of correlation k below the diagonal."""
    for k in range(len(out)):
        out[k] = 0.0
    for i in range(len(matrix)):
        for j in range(i):
            if slot[i, j] < len(out):
                out[slot[i, j]] += matrix[i, j]


@helper
def matmul(left: Array, right: Array, out: Array) -> None:
    """Set out = left @ rightᵀ, by BLAS. ``out`` must be neither of them."""
    np.dot(left, right.T, out)


@helper
def congruence(basis: Array, matrix: Array, scratch: Array, out: Array) -> None:
    """Set out = basis @ matrix @ basisᵀ, exactly symmetric, for a symmetric matrix. ``out`` may be ``matrix``."""
    matmul(basis, matrix, scratch)
    matmul(scratch, basis, out)
    for i in range(len(out)):
        for j in range(i):
            out[j, i] = out[i, j]


@helper
def cholesky(matrix: Array, shift: float, out: Array) -> bool:
    """Factorise ``matrix`` − shift·I, and say whether it is positive definite. ``out`` may be ``matrix``."""
    if len(matrix) >= _LAPACK_DIM:
        for i in range(len(matrix)):
            for j in range(len(matrix)):
                out[i, j] = matrix[i, j] if j <= i else 0.0
            out[i, i] -= shift
        return factorise(out) and out[-1, -1] > 0.0  # LAPACK lets NaN through
    for j in range(len(matrix)):
        pivot = 0.0
        for i in range(len(matrix)):
            if i < j:
                out[i, j] = 0.0
                continue
            value = matrix[i, j]
            for k in range(j):
                value -= out[i, k] * out[j, k]
            if i > j:
                out[i, j] = value / pivot
            elif value > shift:
                out[j, j] = pivot = math.sqrt(value - shift)
            else:
                return False
    return True


@helper
def cholesky_adjoint(factor: Array, grad: Array) -> None:
    """Turn the gradient of a factor into that of its matrix's strict lower triangle, in place."""
    dim = len(factor)
    for step in range(dim):
        j = dim - 1 - step
        for i in range(np.uint64(j + 1), np.uint64(dim)):
            grad[i, j] = weight = grad[i, j] / factor[j, j]
            grad[j, j] -= weight * factor[i, j]
            for k in range(j):
                grad[i, k] -= weight * factor[j, k]
            for k in range(j):
                grad[j, k] -= weight * factor[i, k]
        weight = grad[j, j] / factor[j, j]
        for k in range(j):
            grad[j, k] -= weight * factor[j, k]
