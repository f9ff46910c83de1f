"""Routines for batches of products, solves and factorisations. Matrices are row-major unless stated."""

import math
from functools import lru_cache
from typing import Any

import numpy as np
from numba import carray

from ...kernels import blas, dense
from ...kernels.native import Routine, unpack
from .views import Shape

__all__ = ["cholesky", "eigh", "lu_factor", "lu_solve", "product", "solve_triangular"]

# From this dim, BLAS solves a triangular system more quickly than a loop does.
_BLAS_DIM = 16
# Equal calls are merged only if they have the same routine.
_shared = lru_cache(maxsize=256)


@_shared
def product(left: Shape, is_left_transposed: bool, right: Shape, is_right_transposed: bool) -> Routine:
    """The routine takes two matrices of these shapes, transposes those that are flagged, and multiplies them."""
    shape = left[1 if is_left_transposed else 0], right[0 if is_right_transposed else 1]
    return Routine(_product, (left, is_left_transposed, right, is_right_transposed, shape))


def _product(constants: Any, arrays: Any, count: int) -> None:
    left_shape, is_left_transposed, right_shape, is_right_transposed, shape = unpack(constants)
    left = carray(arrays[0], (count, *left_shape))
    right = carray(arrays[1], (count, *right_shape))
    result = carray(arrays[2], (count, *shape))
    for b in range(count):
        blas.product(left[b], is_left_transposed, right[b], is_right_transposed, result[b])


@_shared
def cholesky(dim: int) -> Routine:
    """The routine takes matrices to their lower factors, and to a flag that is 1 where a factor is NaN."""
    return Routine(_cholesky, dim)


def _cholesky(constants: Any, arrays: Any, count: int) -> None:
    dim = unpack(constants)
    matrix = carray(arrays[0], (count, dim, dim))
    factor = carray(arrays[1], (count, dim, dim))
    has_failed = carray(arrays[2], count)
    for b in range(count):
        has_failed[b] = not dense.cholesky(matrix[b], 0.0, factor[b])
        if has_failed[b]:
            dense.fill(factor[b], math.nan)


@_shared
def solve_triangular(dim: int, width: int, is_upper: bool, is_transposed: bool, has_unit_diagonal: bool) -> Routine:
    """The routine takes triangles, which may be stored transposed, and overwrites right-hand sides with solutions."""
    return Routine(_solve_triangular, (dim, width, is_upper, is_transposed, has_unit_diagonal))


def _solve_triangular(constants: Any, arrays: Any, count: int) -> None:
    dim, width, is_upper, is_transposed, has_unit_diagonal = unpack(constants)
    triangles = carray(arrays[0], (count, dim, dim))
    solutions = carray(arrays[1], (count, dim, width))
    for b in range(count):
        triangle, solution = triangles[b], solutions[b]
        if dim >= _BLAS_DIM:
            blas.solve_triangular(triangle, is_upper != is_transposed, is_transposed, has_unit_diagonal, solution)
            continue
        for num_solved in range(dim):
            i = dim - 1 - num_solved if is_upper else num_solved
            row = solution[i]
            for earlier in range(num_solved):
                j = dim - 1 - earlier if is_upper else earlier
                weight, solved = triangle[j, i] if is_transposed else triangle[i, j], solution[j]
                for k in range(width):
                    row[k] -= weight * solved[k]
            inverse = 1.0 if has_unit_diagonal else 1.0 / triangle[i, i]
            for k in range(width):
                row[k] *= inverse


@_shared
def lu_factor(dim: int) -> Routine:
    """The routine takes column-major matrices to LAPACK's factors, pivots and error codes."""
    return Routine(_lu_factor, dim)


def _lu_factor(constants: Any, arrays: Any, count: int) -> None:
    dim = unpack(constants)
    matrix = carray(arrays[0], (count, dim, dim))
    triangles = carray(arrays[1], (count, dim, dim))
    pivots = carray(arrays[2], (count, dim))
    info = carray(arrays[3], count)
    whole_pivots = np.empty(dim, np.int32)
    for b in range(count):
        dense.copy(matrix[b], triangles[b])
        info[b] = blas.lu_factor(triangles[b], whole_pivots)
        for i in range(dim):
            pivots[b, i] = whole_pivots[i]


@_shared
def lu_solve(dim: int, width: int, is_transposed: bool) -> Routine:
    """The routine takes LAPACK's factors and pivots, and column-major right-hand sides, to the solutions."""
    return Routine(_lu_solve, (dim, width, is_transposed))


def _lu_solve(constants: Any, arrays: Any, count: int) -> None:
    dim, width, is_transposed = unpack(constants)
    triangles = carray(arrays[0], (count, dim, dim))
    pivots = carray(arrays[1], (count, dim))
    right = carray(arrays[2], (count, width, dim))
    solution = carray(arrays[3], (count, width, dim))
    whole_pivots = np.empty(dim, np.int32)
    for b in range(count):
        for i in range(dim):  # LAPACK would follow a bad pivot out of the matrix
            whole_pivots[i] = pivots[b, i] if 1 <= pivots[b, i] <= dim else i + 1
        dense.copy(right[b], solution[b])
        blas.lu_solve(triangles[b], whole_pivots, is_transposed, solution[b])


@_shared
def eigh(dim: int) -> Routine:
    """The routine takes lower triangles to eigenvalues, and to eigenvectors as rows. Both are NaN if LAPACK fails."""
    return Routine(_eigh, dim)


def _eigh(constants: Any, arrays: Any, count: int) -> None:
    dim = unpack(constants)
    matrix = carray(arrays[0], (count, dim, dim))
    eigenvalues = carray(arrays[1], (count, dim))
    vectors = carray(arrays[2], (count, dim, dim))
    for b in range(count):
        dense.copy(matrix[b], vectors[b])
        if not blas.diagonalise(vectors[b], eigenvalues[b]):
            dense.fill(vectors[b], math.nan)
            dense.fill(eigenvalues[b : b + 1], math.nan)
