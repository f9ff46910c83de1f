"""Linear coordinates u in which a posterior is nearly a standard normal: point = origin + metric(u)."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..engine.sampler.metrics import AxisMetric
from ..structure import Structure
from ..support.dtypes import Array
from ..transforms import CorrCholeskyMap, GuardedCorrCholeskyTransform

__all__ = ["FactorMetric", "Whitening", "factor_metric"]


class FactorMetric(NamedTuple):
    """The normal model's own metric at a factor L, which costs one triangular product.

    If the covariance's factor moves from L to L·(I + T), the entries of the triangle T are nearly independent. So
    scale·u fills T, and that move is taken back to the point. With dL = L·T and s(i,j) = Σ_{k≥j} L[i,k]·dL[i,k],

        dx[i,j] = weights[i,j]·(dL[i,j] − ratios[i,j]·s(i,j + 1))            d log scale[i] = s(i,0)
    """

    scale: Array
    factor: Array
    #: For each cell, the place in the point of its coordinate or log scale, or −1.
    places: Array
    weights: Array
    ratios: Array
    #: How many vectors of means and slopes end the point. Each is multiplied by L.
    num_vectors: int

    def apply(self, u: Tensor) -> Tensor:
        scale, factor, weights, ratios = map(torch.from_numpy, (self.scale, self.factor, self.weights, self.ratios))
        dim, scaled = len(factor), scale * u
        moved = factor @ torch.nn.functional.pad(scaled, (0, 1))[..., self.places]
        products = factor * moved
        whole = products.sum(-1, keepdim=True)
        by_cell = torch.where(torch.eye(dim) > 0, whole, weights * (moved - ratios * (whole - products.cumsum(-1))))
        cells = np.flatnonzero(self.places >= 0)
        head = by_cell.flatten(-2)[..., cells[self.places.take(cells).argsort()]]
        tail = scaled[..., len(cells) :]
        if self.num_vectors:
            tail = (tail.unflatten(-1, (self.num_vectors, dim)) @ factor.T).flatten(-2)
        return torch.cat([head, tail], -1)


class Whitening(NamedTuple):
    """An origin and a metric. Neither covers the latents, which are left as they are."""

    origin: Array
    metric: AxisMetric | FactorMetric

    @classmethod
    def about(cls, point: Array) -> "Whitening":
        """Return the whitening that only shifts the origin to this point."""
        return cls(point.copy(), AxisMetric.scaling(np.ones(len(point))))

    def __call__(self, u: Array) -> Array:
        return self.origin + self.metric.apply(torch.from_numpy(u)).numpy()

    def log_det(self) -> float:
        return self.metric.apply(torch.eye(len(self.origin), dtype=torch.float64)).slogdet().logabsdet.item()


def factor_metric(
    transform: CorrCholeskyMap, factor: Array, continuous: list[int], scale: Array, num_vectors: int
) -> FactorMetric:
    """Build the metric for the sequential or the guarded map.

    ``continuous`` lists the variables that have log scales.
    """
    structure = transform.codomain._structure
    places = np.full(factor.shape, -1)
    places[structure.deciding_entries] = np.arange(structure.num_free)
    places[continuous, continuous] = structure.num_free + np.arange(len(continuous))

    # rest(i,j) is the length of row i from column j on, and an entry's share of that is its partial correlation.
    squares = np.cumsum(factor[:, ::-1] ** 2, axis=1)[:, ::-1]
    i, j = structure.deciding_entries
    rest, later_squares = np.sqrt(squares[i, j]), squares[i, j + 1]
    share, shrink = factor[i, j] / rest, later_squares / squares[i, j]
    if isinstance(transform, GuardedCorrCholeskyTransform):
        # The guarded map's bounds are ignored, as its slope vanishes at them.
        by_share = 1 / (transform._plan.gain.numpy() * np.maximum(shrink, 1 - transform._plan.knee**2))
    else:
        by_share = _sequential_slopes(structure, factor, share, reach=rest * factor[j, j])
    weights, ratios = np.zeros((2, *factor.shape))
    weights[i, j] = by_share * shrink / rest
    ratios[i, j] = factor[i, j] / later_squares
    return FactorMetric(scale, np.ascontiguousarray(factor), places, weights, ratios, num_vectors)


def _sequential_slopes(structure: Structure, factor: Array, share: Array, reach: Array) -> Array:
    """Return the slope of x = logit((share − low)/(high − low)), where the bounds and ±1 set low and high."""
    correlations = (factor @ factor.T)[structure.deciding_entries]
    below = np.minimum(1 + share, (correlations - structure.lower) / reach)
    above = np.minimum(1 - share, (structure.upper - correlations) / reach)
    return 1 / below.clip(min=1e-12) + 1 / above.clip(min=1e-12)
