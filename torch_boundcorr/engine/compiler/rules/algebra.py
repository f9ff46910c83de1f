"""Rules for products, solves and factorisations, and for the calls of the caller's own routines."""

import itertools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from ....kernels.native import Link
from .. import matrix_routines
from ..formulas import FORMULAS, log
from ..values import MAX_UNROLLED, Call, computed, constant, contiguous, copying, filled, mapped, reduced, summed
from ..views import Shape, View, laid_out, row_major
from .elementwise import added, scaled

__all__ = ["RULES"]

# A product with fewer terms than these is quicker as a loop than through BLAS, which gains less on a thin one.
_MIN_BLAS_TERMS, _MIN_THIN_BLAS_TERMS = 2000, 100_000
_THIN = 5


def _stored_matrices(x: View) -> tuple[View, bool]:
    """Return matrices as a kernel can read them, and whether they are then transposed. That may spare a copy."""
    is_transposed = x.transpose().is_row_major and not x.is_row_major
    return contiguous(x.transpose() if is_transposed else x), is_transposed


def _product(left: View, right: View) -> View:
    """Multiply two matrices, or two batches of the same length."""
    *batch, height, inner = left.shape
    shape = (*batch, height, right.shape[-1])
    is_thin = inner <= MAX_UNROLLED or min(shape[-2:]) <= _THIN
    min_blas_terms = _MIN_THIN_BLAS_TERMS if is_thin else _MIN_BLAS_TERMS
    if min(inner, *shape[-2:]) < 2 or inner * height * shape[-1] < min_blas_terms:
        terms = mapped(operator.mul, left.unsqueeze(-1), right.unsqueeze(-3))
        return summed(terms, [terms.rank - 2]).with_unit_axes(shape)
    if not laid_out(shape[-2:]).is_row_major:
        return _product(right.transpose(), left.transpose()).transpose()
    left, is_left_transposed = _stored_matrices(left)
    right, is_right_transposed = _stored_matrices(right)
    routine = matrix_routines.product(left.shape[-2:], is_left_transposed, right.shape[-2:], is_right_transposed)
    return computed(row_major(shape), Call(routine, (left, right), batch=math.prod(batch)))


def _mv(matrix: View, vector: View) -> View:
    return _product(matrix, vector.unsqueeze(-1)).select(-1, 0)


def _plus_product(product: Callable[[View, View], View]) -> Callable[..., View]:
    def rule(term: View, left: View, right: View, beta: Any = 1, alpha: Any = 1) -> View:
        result = scaled(product(left, right), alpha)
        return result if beta == 0 else added(result, term, beta)

    return rule


def _batch_of(*matrices: View) -> Shape:
    return np.broadcast_shapes(*(own.shape[:-2] for own in matrices))


def _over(batch: Shape, matrices: View) -> View:
    return matrices.expand((*batch, *matrices.shape[-2:]))


def _identity_like(matrices: View) -> View:
    return constant(np.eye(matrices.shape[-1])).expand(matrices.shape)


def _called(
    routine: Any, inputs: Sequence[View], shapes: Sequence[Shape], batch: int, num_zeroed: int = 0
) -> list[View]:
    """Call a routine whose results have these shapes. They lie end to end in one value."""
    *offsets, size = itertools.accumulate(map(math.prod, shapes), initial=0)
    zeroing = filled(row_major(((*offsets, size)[num_zeroed],)), 0)
    call = Call(routine, tuple(map(contiguous, inputs)), tuple(offsets), batch)
    value = computed(row_major((size,)), zeroing, call).value
    return [row_major(shape)._replace(value=value, offset=at) for shape, at in zip(shapes, offsets, strict=True)]


def _solve_triangular(triangle: View, right: View, upper: bool, left: bool = True, unitriangular: bool = False) -> View:
    if not left:
        return _solve_triangular(triangle.transpose(), right.transpose(), not upper, True, unitriangular).transpose()
    batch = _batch_of(triangle, right)
    triangle, is_transposed = _stored_matrices(_over(batch, triangle))
    layout = row_major(_over(batch, right).shape)
    routine = matrix_routines.solve_triangular(*layout.shape[-2:], upper, is_transposed, unitriangular)
    return computed(layout, copying(right, layout), Call(routine, (triangle,), batch=math.prod(batch)))


def _cholesky(matrices: View, upper: bool = False, check_errors: bool = False) -> tuple[View, View]:
    batch, routine = _batch_of(matrices), matrix_routines.cholesky(matrices.shape[-1])
    lower = matrices.transpose() if upper else matrices
    factor, info = _called(routine, [lower], [matrices.shape, batch], math.prod(batch))
    return NotImplemented if check_errors else (factor.transpose() if upper else factor, info)


def _cholesky_solve(right: View, factor: View, upper: bool = False) -> View:
    lower = factor.transpose() if upper else factor
    return _solve_triangular(lower.transpose(), _solve_triangular(lower, right, upper=False), upper=True)


class _Factors(NamedTuple):
    """An LU factorisation, in LAPACK's form, which is also torch's."""

    triangles: View
    pivots: View
    info: View


def _lu_factor(matrices: View, transposes: bool = False) -> _Factors:
    """Factorise a batch of matrices, or their transposes. LAPACK reads and writes them by columns."""
    matrices = matrices.transpose() if transposes else matrices
    batch, routine = _batch_of(matrices), matrix_routines.lu_factor(matrices.shape[-1])
    shapes = [matrices.shape, matrices.shape[:-1], batch]
    triangles, pivots, info = _called(routine, [matrices.transpose()], shapes, math.prod(batch))
    return _Factors(triangles.transpose(), pivots, info)


def _lu_solve(triangles: View, pivots: View, right: View, left: bool = True, adjoint: bool = False) -> View:
    if not left:
        return _lu_solve(triangles, pivots, right.transpose(), adjoint=not adjoint).transpose()
    batch = _batch_of(triangles, right)
    columns = _over(batch, right).transpose()
    inputs = [_over(batch, triangles).transpose(), pivots.expand((*batch, pivots.shape[-1])), columns]
    routine = matrix_routines.lu_solve(*right.shape[-2:], adjoint)
    (solution,) = _called(routine, inputs, [columns.shape], math.prod(batch))
    return solution.transpose()


def _solve(
    matrices: View, right: View, left: bool = True, check_errors: bool = False, *, transposes: bool
) -> tuple[View, ...]:
    factors = _lu_factor(matrices, transposes)
    is_vector = right.rank == 1 or right.shape == matrices.shape[:-1]
    columns = right.unsqueeze(-1) if is_vector else right
    solution = _lu_solve(factors.triangles, factors.pivots, columns, left, adjoint=transposes)
    return NotImplemented if check_errors else (solution, *factors)


def _inverse(matrices: View, check_errors: bool = False) -> tuple[View, View]:
    triangles, pivots, info = _lu_factor(matrices)
    return NotImplemented if check_errors else (_lu_solve(triangles, pivots, _identity_like(matrices)), info)


def _with_sign_of_swap(entry: Any, pivot: Any, row: Any) -> Any:
    return (pivot == row).choose(entry, -entry)


def _signed_diagonal(factors: _Factors) -> View:
    """Return the numbers whose product is the determinant."""
    rows = constant(np.arange(1.0, 1 + factors.pivots.shape[-1]))
    return mapped(_with_sign_of_swap, factors.triangles.diagonal(), factors.pivots, rows)


def _det(matrices: View, *, transposes: bool) -> tuple[View, ...]:
    factors = _lu_factor(matrices, transposes)
    return reduced(_signed_diagonal(factors), [matrices.rank - 2], operator.mul, 1), factors.triangles, factors.pivots


def _slogdet(matrices: View, *, transposes: bool) -> tuple[View, ...]:
    factors, last = _lu_factor(matrices, transposes), [matrices.rank - 2]
    diagonal = _signed_diagonal(factors)
    sign = reduced(mapped(FORMULAS["sign"], diagonal), last, operator.mul, 1)
    return sign, summed(mapped(log, mapped(abs, diagonal)), last), factors.triangles, factors.pivots


def _eigh(matrices: View, half: str = "L", compute_v: bool = True) -> tuple[View, View]:
    batch, routine = _batch_of(matrices), matrix_routines.eigh(matrices.shape[-1])
    lower = matrices if half == "L" else matrices.transpose()
    eigenvalues, vectors = _called(routine, [lower], [matrices.shape[:-1], matrices.shape], math.prod(batch))
    return eigenvalues, vectors.transpose()


class _GivenRoutine(NamedTuple):
    link: Link


def _run_routine(link: list[int], inputs: list[View], count: int, sizes: list[int], num_zeroed: int) -> list[View]:
    return _called(_GivenRoutine(Link(*link)), inputs, [(size,) for size in sizes], count, num_zeroed)


RULES: dict[str, Callable[..., Any]] = {
    "mm": _product,
    "bmm": _product,
    "mv": _mv,
    "dot": lambda left, right: _mv(left.unsqueeze(0), right),
    "addmm": _plus_product(_product),
    "baddbmm": _plus_product(_product),
    "addmv": _plus_product(_mv),
    "linalg_solve_triangular": _solve_triangular,
    "linalg_cholesky_ex": _cholesky,
    "cholesky_solve": _cholesky_solve,
    "cholesky_inverse": lambda factor, upper=False: _cholesky_solve(_identity_like(factor), factor, upper),
    "linalg_lu_solve": _lu_solve,
    "_linalg_solve_ex": _solve,
    "linalg_inv_ex": _inverse,
    "_linalg_det": _det,
    "_linalg_slogdet": _slogdet,
    "_linalg_eigh": _eigh,
    "run_routine": _run_routine,
}
