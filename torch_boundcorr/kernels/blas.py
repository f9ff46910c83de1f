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

__all__ = ["add_gram", "factorise", "invert_in_place", "lower_times", "product", "times_lower"]

_LEFT, _RIGHT, _UPPER, _PLAIN, _TRANSPOSED = map(ord, "LRUNT")


def _routine(library: str, name: str) -> Any:
    """A call of one of SciPy's routines on a tuple of arguments. Fortran takes each by its address."""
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


_gemm = _routine("blas", "dgemm")
_trmm, _syrk = _routine("blas", "dtrmm"), _routine("blas", "dsyrk")
_potrf, _trtri = _routine("lapack", "dpotrf"), _routine("lapack", "dtrtri")


@helper
def product(left: Array, turns_left: bool, right: Array, turns_right: bool, out: Array) -> None:
    """out = left @ right, with each of the two transposed first if it says so."""
    (height, width), inner = out.shape, left.shape[0 if turns_left else 1]
    turns = _TRANSPOSED if turns_right else _PLAIN, _TRANSPOSED if turns_left else _PLAIN
    _gemm((*turns, width, height, inner, 1.0, right, right.shape[1], left, left.shape[1], 0.0, out, width))


@helper
def lower_times(lower: Array, matrix: Array, is_transposed: bool) -> None:
    """matrix = lower @ matrix, or lowerᵀ @ matrix."""
    height, width = matrix.shape
    turn = _TRANSPOSED if is_transposed else _PLAIN
    _trmm((_RIGHT, _UPPER, turn, _PLAIN, width, height, 1.0, lower, height, matrix, width))


@helper
def times_lower(matrix: Array, lower: Array, is_transposed: bool) -> None:
    """matrix = matrix @ lower, or matrix @ lowerᵀ."""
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
