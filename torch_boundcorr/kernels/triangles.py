"""Products and inverses of triangular matrices.

BLAS multiplies a triangle only by a full matrix, which is three times the work, and it first copies both. Here the
result is worked out in tiles that stay in the vector registers, and each tile skips the terms that are zero. A tile
that would cross the edge is moved back, over its neighbour. The matrices are square, ``right`` and ``out`` are
contiguous, and ``out`` is neither of the others.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from ..support.dtypes import Array
from .compiler import helper

__all__ = ["LOWER", "UPPER", "add_lower_gram", "invert_lower", "multiply"]

#: Which triangle of a matrix is filled. The other must hold zeros.
LOWER, UPPER = True, False
# Such a tile takes half of AVX2's registers.
_HEIGHT, _WIDTH = 4, 8


def _write_tile(_: Any, left: Any, right: Any, out: Any, top: Any, column: Any, first: Any, last: Any) -> Any:
    """Write the product of one tile in LLVM, because Numba has no type for a vector register."""
    signature = types.none(left, right, out, types.intp, types.intp, types.intp, types.intp)
    return signature, _write_sums


def _write_sums(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
    left, right, out = zip(signature.args[:3], arguments[:3], strict=True)
    top, column, first, last = arguments[3:]
    rows = [builder.add(top, top.type(offset)) for offset in range(_HEIGHT)]
    line = ir.VectorType(ir.DoubleType(), _WIDTH)

    def cell(matrix: Any, *place: Any) -> Any:
        kind, value = matrix
        return cgutils.get_item_pointer(
            context, builder, kind, context.make_array(kind)(context, builder, value), place
        )

    def line_in(matrix: Any, row: Any) -> Any:
        return builder.bitcast(cell(matrix, row, column), line.as_pointer())

    def repeated(number: Any) -> Any:
        vector = builder.insert_element(line(None), number, ir.IntType(32)(0))
        return builder.shuffle_vector(vector, vector, ir.VectorType(ir.IntType(32), _WIDTH)(None))

    sums = [cgutils.alloca_once_value(builder, line(None)) for _ in rows]  # line(None) is all zeros
    with cgutils.for_range(builder, last, start=first) as loop:
        terms = builder.load(line_in(right, loop.index), align=8)
        for row, total in zip(rows, sums, strict=True):
            weight = repeated(builder.load(cell(left, row, loop.index)))
            product = builder.fmul(weight, terms, flags=["contract"])
            builder.store(builder.fadd(builder.load(total), product, flags=["contract"]), total)
    for row, total in zip(rows, sums, strict=True):
        builder.store(builder.load(total), line_in(out, row), align=8)


#: This intrinsic fills the tile of ``out`` at (top, column) with that of left[:, first:last] @ right[first:last].
_tile: Any = intrinsic(_write_tile)


@helper
def multiply(left: Array, left_is_lower: bool, right: Array, right_is_lower: bool, out: Array) -> None:
    """Fill the lower triangle of ``out`` with that of left @ right. Some cells above it get their values too."""
    dim = len(out)
    if dim < _WIDTH:
        for i in range(dim):
            for j in range(i + 1):
                total = 0.0
                for k in range(dim):
                    total += left[i, k] * right[k, j]
                out[i, j] = total
        return
    for start in range(0, dim, _WIDTH):
        column = min(start, dim - _WIDTH)
        for row in range(start, dim, _HEIGHT):
            top = min(row, dim - _HEIGHT)
            first = max(0 if left_is_lower else top, column if right_is_lower else 0)
            last = min(top + _HEIGHT if left_is_lower else dim, dim if right_is_lower else column + _WIDTH)
            _tile(left, right, out, top, column, first, last)


@helper
def add_lower_gram(lower: Array, out: Array) -> None:
    """Add lower @ lowerᵀ to the lower triangle of ``out``."""
    dim = len(out)
    upper, gram = np.zeros((dim, dim)), np.empty((dim, dim))
    for i in range(dim):
        for j in range(i + 1):
            upper[j, i] = lower[i, j]
    multiply(lower, LOWER, upper, UPPER, gram)
    for i in range(dim):
        for j in range(i + 1):
            out[i, j] += gram[i, j]


@helper
def invert_lower(factor: Array, out: Array) -> None:
    """Invert a lower triangle into ``out``. Row i of the inverse is −Σ factor[i,k]·out[k]/factor[i,i] over k < i.

    Each tile sums over the rows above its own.
    """
    dim = len(factor)
    height = _HEIGHT if dim >= _WIDTH else max(dim, 1)
    for row in range(0, dim, height):
        top = min(row, dim - height)
        for i in range(top, top + height):
            for j in range(dim):
                out[i, j] = 0.0
        for start in range(0, top, _WIDTH):
            column = min(start, dim - _WIDTH)
            _tile(factor, out, out, top, column, column, top)
        for i in range(top, top + height):
            own, inverse = out[i], 1.0 / factor[i, i]
            for k in range(top, i):
                weight, earlier = factor[i, k], out[k]
                for j in range(k + 1):
                    own[j] += weight * earlier[j]
            for j in range(i):
                own[j] *= -inverse
            own[i] = inverse
