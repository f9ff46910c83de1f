"""Routines of BLAS and LAPACK that Numba does not offer, for contiguous matrices in row order.

Fortran reads such a matrix as its transpose, so our lower triangles are its upper ones, and our left is its right.
"""

from typing import Any

import numpy as np
from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.extending import get_cython_function_address, intrinsic

from ..support.dtypes import Array
from .compiler import helper

__all__ = [
    "add_gram",
    "diagonalise",
    "factorise",
    "invert_in_place",
    "lower_times",
    "lu_factor",
    "lu_solve",
    "product",
    "solve_triangular",
    "times_lower",
]

_LEFT, _RIGHT, _UPPER, _PLAIN, _TRANSPOSED = map(ord, "LRUNT")
_LOWER, _UNIT_DIAGONAL, _ANY_DIAGONAL, _WITH_VECTORS = map(ord, "LUNV")


def _routine(library: str, name: str) -> Any:
    """Return a call of one of SciPy's routines on a tuple of arguments. Fortran takes each by its address."""
    symbol = f"torch_boundcorr_{name}"
    binding.add_symbol(symbol, get_cython_function_address(f"scipy.linalg.cython_{library}", name))

    def write(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        pointers = []
        for kind, value in zip(signature.args[0], cgutils.unpack_tuple(builder, arguments[0]), strict=True):
            if isinstance(kind, types.Array):
                pointer = context.make_array(kind)(context, builder, value).data
            elif isinstance(kind, types.Integer):
                pointer = cgutils.alloca_once_value(builder, context.cast(builder, value, kind, types.int32))
            else:
                pointer = cgutils.alloca_once_value(builder, value)
            pointers.append(builder.bitcast(pointer, cgutils.voidptr_t))
        prototype = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t] * len(pointers))
        builder.call(cgutils.get_or_insert_function(builder.module, prototype, symbol), pointers)

    return intrinsic(lambda _, arguments: (types.none(arguments), write))


_gemm, _trsm = _routine("blas", "dgemm"), _routine("blas", "dtrsm")
_syevd = _routine("lapack", "dsyevd")
_getrf, _getrs = _routine("lapack", "dgetrf"), _routine("lapack", "dgetrs")
_trmm, _syrk = _routine("blas", "dtrmm"), _routine("blas", "dsyrk")
_potrf, _trtri = _routine("lapack", "dpotrf"), _routine("lapack", "dtrtri")


@helper
def product(left: Array, turns_left: bool, right: Array, turns_right: bool, out: Array) -> None:
    """Set out = left @ right, with each of the two transposed first if its flag says so."""
    (height, width), inner = out.shape, left.shape[0 if turns_left else 1]
    turns = _TRANSPOSED if turns_right else _PLAIN, _TRANSPOSED if turns_left else _PLAIN
    _gemm((*turns, width, height, inner, 1.0, right, right.shape[1], left, left.shape[1], 0.0, out, width))


@helper
def lower_times(lower: Array, matrix: Array, is_transposed: bool) -> None:
    """Set matrix = lower @ matrix, or lowerᵀ @ matrix."""
    height, width = matrix.shape
    turn = _TRANSPOSED if is_transposed else _PLAIN
    _trmm((_RIGHT, _UPPER, turn, _PLAIN, width, height, 1.0, lower, height, matrix, width))


@helper
def times_lower(matrix: Array, lower: Array, is_transposed: bool) -> None:
    """Set matrix = matrix @ lower, or matrix @ lowerᵀ."""
    height, width = matrix.shape
    turn = _TRANSPOSED if is_transposed else _PLAIN
    _trmm((_LEFT, _UPPER, turn, _PLAIN, width, height, 1.0, lower, width, matrix, width))


@helper
def add_gram(matrix: Array, out: Array) -> None:
    """Add matrixᵀ @ matrix to the lower triangle of ``out``."""
    height, width = matrix.shape
    _syrk((_UPPER, _PLAIN, width, height, 1.0, matrix, width, 1.0, out, width))


@helper
def factorise(matrix: Array) -> bool:
    """Turn the lower triangle into its Cholesky factor, and say whether it had one."""
    failure = np.empty(1, np.int32)
    _potrf((_UPPER, len(matrix), matrix, len(matrix), failure))
    return failure[0] == 0


@helper
def invert_in_place(lower: Array) -> None:
    _trtri((_UPPER, _PLAIN, len(lower), lower, len(lower), np.empty(1, np.int32)))


@helper
def solve_triangular(
    triangle: Array, is_upper: bool, is_transposed: bool, has_unit_diagonal: bool, right: Array
) -> None:
    """Set right = triangle⁻¹ @ right, or triangle⁻ᵀ @ right. ``is_upper`` describes the triangle as it is stored."""
    height, width = right.shape
    half = _LOWER if is_upper else _UPPER
    turn = _TRANSPOSED if is_transposed else _PLAIN
    diagonal = _UNIT_DIAGONAL if has_unit_diagonal else _ANY_DIAGONAL
    _trsm((_RIGHT, half, turn, diagonal, width, height, 1.0, triangle, height, right, width))


@helper
def lu_factor(matrix: Array, pivots: Array) -> int:
    """Turn a column-major matrix into its LU factors, and return LAPACK's error code."""
    failure = np.empty(1, np.int32)
    _getrf((len(matrix), len(matrix), matrix, len(matrix), pivots, failure))
    return failure[0]


@helper
def lu_solve(factors: Array, pivots: Array, is_transposed: bool, right: Array) -> None:
    """Overwrite column-major right-hand sides with their solutions, given the results of `lu_factor`."""
    width, dim = right.shape
    turn = _TRANSPOSED if is_transposed else _PLAIN
    _getrs((turn, dim, width, factors, dim, pivots, right, dim, np.empty(1, np.int32)))


@helper
def diagonalise(matrix: Array, eigenvalues: Array) -> bool:
    """Turn a symmetric matrix's lower triangle into its eigenvectors, as rows, and say whether that succeeded."""
    dim = len(matrix)
    for i in range(dim):
        for j in range(i + 1):
            if not np.isfinite(matrix[i, j]):  # LAPACK would print a complaint
                return False
    work, whole_work = np.empty(1 + 6 * dim + 2 * dim * dim), np.empty(3 + 5 * dim, np.int32)
    failure = np.empty(1, np.int32)
    _syevd(
        (_WITH_VECTORS, _UPPER, dim, matrix, dim, eigenvalues, work, len(work), whole_work, len(whole_work), failure)
    )
    return failure[0] == 0
