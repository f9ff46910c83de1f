"""Carry a map onto Cholesky factors over to the correlation matrices themselves."""

from typing import Any

import torch
from torch import Tensor

from ..constraints import BoundedCorrMatrix, StructuredConstraint
from ..site_checks import note_origin
from ..structure import centre_eigenvalue, pull_inside
from ..support.dtypes import narrowed, result_dtype, widened
from ..support.internals import is_readable
from ..support.stand_ins import replaceable
from .base import CorrCholeskyMap, StructuredTransform
from .boundary import off_the_boundary
from .pair_cache import PairCache

__all__ = ["CorrMatrixTransform", "factorise", "to_matrix"]


@replaceable
def to_matrix(factor: Tensor, constraint: StructuredConstraint, dtype: torch.dtype) -> Tensor:
    """Return L Lᵀ in float64, with its diagonal, known values and ties exact.

    A matrix that rounding to ``dtype`` could make singular is moved toward the centre, just far enough.
    """
    tensors = constraint._tensors.on(factor.device)
    product = factor @ factor.mT
    exact = tensors.matrix(tensors.mean(product))
    # Only rounding is mended: a dead end of the sequential map must stay outside the set.
    matrix = torch.where((exact - product).abs() < 1e-12, exact, product)
    margin = tensors.dim * torch.finfo(dtype).eps
    unsafe = torch.linalg.cholesky_ex(matrix.detach() - margin * tensors.identity).info != 0
    if is_readable(matrix) and not unsafe.any():
        return matrix
    floor = min(2 * margin, 0.999 * centre_eigenvalue(constraint._structure))
    return torch.where(unsafe[..., None, None], pull_inside(matrix, tensors.matrix(tensors.centre), floor), matrix)


def factorise(matrix: Tensor) -> Tensor:
    """Return the Cholesky factor in float64, or NaN where there is none."""
    factor, failure = torch.linalg.cholesky_ex(widened(matrix))
    return factor.masked_fill(failure[..., None, None] != 0, torch.nan)


class CorrMatrixTransform(StructuredTransform):
    """C = L Lᵀ, with L = ``to_factor(x)``. The log-det is log|det ∂c/∂x|, for the free correlations c.

    Pickles name this class and its module, so both names are part of the stored format.
    """

    codomain: BoundedCorrMatrix

    def __init__(self, constraint: BoundedCorrMatrix, to_factor: CorrCholeskyMap, cache_size: int = 0) -> None:
        super().__init__(constraint, cache_size)
        self._to_factor = to_factor
        # A rounded C has lost its small eigenvalues, so the log-det needs L. Keeping it saves a second solve.
        self._factors = PairCache()

    def _arguments(self) -> tuple[Any, ...]:
        return self.codomain, self._to_factor

    def _call(self, x: Tensor) -> Tensor:
        factor = self._to_factor(widened(x))
        matrix = narrowed(to_matrix(factor, self.codomain, result_dtype(x)), x)
        self._factors.keep(x, matrix, factor)
        note_origin(x, matrix, self.codomain)
        return matrix

    def _inverse(self, y: Tensor) -> Tensor:
        y = off_the_boundary(y, self.codomain)
        return self._spoil_outside(self._to_factor._unchecked_inverse(factorise(y), like=y), y)

    def log_abs_det_jacobian(self, x: Tensor, y: Tensor) -> Tensor:
        self.codomain._require_shape(y.shape)
        wide = widened(x)
        factor = self._factors.take(x, y)
        if factor is None:
            factor = self._to_factor(wide)
        log_det = self._to_factor.log_abs_det_jacobian(wide, factor)
        return narrowed(log_det + self._tensors.on(wide.device).log_stretch(factor), x)
