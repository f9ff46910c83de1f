"""Heads that push a linear layer through a map, once for each example."""

import torch
from torch import Tensor

from ..constraints import BoundedCorrCholesky
from ..support.dtypes import result_dtype
from .base import MappedModule, positive_scale

__all__ = ["CorrelationHead", "CovarianceHead"]


class _Head(MappedModule):
    _has_scales = False

    def __init__(self, in_features: int, constraint: BoundedCorrCholesky, *, method: str | None = None) -> None:
        super().__init__(constraint, method)
        self._num_free = self.constraint.num_free
        self.linear = torch.nn.Linear(in_features, self._num_free + self._has_scales * self.constraint.dim)
        self.reset_parameters()

    def reset_parameters(self) -> None:
        """Start near the centre. The weights are small, not zero, so that earlier layers learn from the start."""
        self.linear.reset_parameters()
        with torch.no_grad():
            self.linear.weight.mul_(0.01)
            self.linear.bias.zero_()

    def _coordinates(self, features: Tensor) -> Tensor:
        # Left unclamped, huge features could sum to inf − inf.
        limit = min(1e30, torch.finfo(features.dtype).max)
        coordinates = self.linear(features.clamp(-limit, limit))
        return coordinates.to(result_dtype(coordinates))


class CorrelationHead(_Head):
    """L = map(W·features + b): the Cholesky factor of a correlation matrix that meets ``constraint``.

    Args:
        in_features: The size of the features' last axis.
        constraint: A constraint from `bounded_corr_cholesky`.
        method: The map: "radial", which is the default whatever the constraint's own, "entropic" or "guarded".

    Example:
        >>> import torch_boundcorr as bc
        >>> CorrelationHead(16, bc.bounded_corr_cholesky(3, lower=0.0))(torch.ones(5, 16)).shape
        torch.Size([5, 3, 3])
    """

    def forward(self, features: Tensor) -> Tensor:
        return self.transform(self._coordinates(features))


class CovarianceHead(_Head):
    """scale_tril = diag(scale)·L, where L is as in `CorrelationHead` and scale is learned, positive, and near 1.

    scale = softplus(W'·features + b')/log 2 + 1e-6, up to 1e15 so that its square is finite in float32.

    Args:
        in_features: The size of the features' last axis.
        constraint: A constraint from `bounded_corr_cholesky`.
        method: The map: "radial", which is the default whatever the constraint's own, "entropic" or "guarded".

    Example:
        >>> import torch_boundcorr as bc
        >>> head = CovarianceHead(16, bc.bounded_corr_cholesky(3, lower=0.0))
        >>> torch.distributions.MultivariateNormal(torch.zeros(3), scale_tril=head(torch.ones(5, 16))).batch_shape
        torch.Size([5])
    """

    _has_scales = True

    def forward(self, features: Tensor) -> Tensor:
        coordinates = self._coordinates(features)
        scale = positive_scale(coordinates[..., self._num_free :])
        return scale[..., None] * self.transform(coordinates[..., : self._num_free])
