"""Products, and the Cholesky factors and triangular inverses of small matrices. Each tape is a copy of the result."""

import math
from typing import Any

from numba import carray

from ...kernels.blas import lower_times, product, times_lower
from ...kernels.dense import cholesky, cholesky_adjoint, copy, fill
from ...kernels.native import Step, Steps, unpack
from ...kernels.triangles import invert_lower

__all__ = ["cholesky_steps", "inverse_steps", "product_step"]


def cholesky_steps(dim: int, count: int) -> Steps:
    return Steps(Step(_cholesky, dim), Step(_cholesky_back, dim), tape_size=count * dim**2)


def inverse_steps(dim: int, count: int) -> Steps:
    return Steps(Step(_inverse, dim), Step(_inverse_back, dim), tape_size=count * dim**2)


def product_step(left: tuple[int, int], turns_left: bool, right: tuple[int, int], turns_right: bool) -> Step:
    """For two matrices of these shapes, each of which may be transposed first."""
    shape = left[1 if turns_left else 0], right[0 if turns_right else 1]
    return Step(_product, (left, turns_left, right, turns_right, shape))


def _product(constants: Any, arrays: Any, _: int) -> None:
    left, turns_left, right, turns_right, shape = unpack(constants)
    product(carray(arrays[0], left), turns_left, carray(arrays[1], right), turns_right, carray(arrays[2], shape))


def _cholesky(constants: Any, arrays: Any, count: int) -> None:
    shape = count, unpack(constants), unpack(constants)
    matrix, factor, tape = carray(arrays[0], shape), carray(arrays[1], shape), carray(arrays[2], shape)
    for b in range(count):
        if not cholesky(matrix[b], 0.0, factor[b]):
            fill(factor[b], math.nan)
        copy(factor[b], tape[b])


def _cholesky_back(constants: Any, arrays: Any, count: int) -> None:
    """The gradient is symmetric, as torch's is."""
    dim = unpack(constants)
    shape = count, dim, dim
    factor, factor_grad, grad = carray(arrays[1], shape), carray(arrays[2], shape), carray(arrays[3], shape)
    for b in range(count):
        copy(factor_grad[b], grad[b])
        cholesky_adjoint(factor[b], grad[b])
        for i in range(dim):
            grad[b, i, i] /= 2.0 * factor[b, i, i]
            for j in range(i):
                grad[b, i, j] = grad[b, j, i] = grad[b, i, j] / 2.0


def _inverse(constants: Any, arrays: Any, count: int) -> None:
    shape = count, unpack(constants), unpack(constants)
    triangle, inverse, tape = carray(arrays[0], shape), carray(arrays[1], shape), carray(arrays[2], shape)
    for b in range(count):
        invert_lower(triangle[b], inverse[b])
        copy(inverse[b], tape[b])


def _inverse_back(constants: Any, arrays: Any, count: int) -> None:
    """With X the inverse and G its gradient, that of the triangle is the lower part of −Xᵀ·G·Xᵀ."""
    dim = unpack(constants)
    shape = count, dim, dim
    inverse, inverse_grad, grad = carray(arrays[1], shape), carray(arrays[2], shape), carray(arrays[3], shape)
    for b in range(count):
        copy(inverse_grad[b], grad[b])
        lower_times(inverse[b], grad[b], True)
        times_lower(grad[b], inverse[b], True)
        for i in range(dim):
            for j in range(dim):
                grad[b, i, j] = -grad[b, i, j] if j <= i else 0.0
