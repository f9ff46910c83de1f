"""Linear coordinates u in which a posterior is nearly a standard normal: point = origin + metric(u)."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..sampler import Density
from ..structure import Structure
from ..support.dtypes import Array
from ..transforms import CorrCholeskyMap, GuardedCorrCholeskyTransform

__all__ = ["AxisMetric", "FactorMetric", "Whitening", "axis_metric", "factor_metric"]

# An axis whose curvature is within this factor of the usual is not worth its cost.
_ORDINARY = 1.5
# The axes stay in the cache, and cost less than the gradient.
_MAX_AXIS_CELLS = 2**17
_DIFFERENCE = 1e-7


class AxisMetric(NamedTuple):
    """scale·(u + axesᵀ·(gains·(axes·u))). It suits any density, but finding it takes a dense Hessian."""

    scale: Array
    #: Orthonormal rows in float32, in a multiple of four.
    axes: Array
    gains: Array

    def apply(self, u: Tensor) -> Tensor:
        axes = torch.from_numpy(self.axes).double()
        return torch.from_numpy(self.scale) * (u + (u @ axes.T * torch.from_numpy(self.gains)) @ axes)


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
    """It leaves the latents as they are, and ``origin`` lacks them."""

    origin: Array
    metric: AxisMetric | FactorMetric

    @classmethod
    def about(cls, point: Array) -> "Whitening":
        """A shift alone."""
        return cls(point.copy(), AxisMetric(np.ones(len(point)), np.zeros((0, len(point)), np.float32), np.zeros(0)))

    def __call__(self, u: Array) -> Array:
        return self.origin + self.metric.apply(torch.from_numpy(u)).numpy()

    def log_det(self) -> float:
        return self.metric.apply(torch.eye(len(self.origin), dtype=torch.float64)).slogdet().logabsdet.item()


def axis_metric(density: Density, point: Array) -> AxisMetric:
    """From the Hessian at a point, by differences of the gradient."""
    size = len(point)
    _, slope = density(point)
    hessian = np.empty((size, size))
    for k in range(size):
        moved = point.copy()
        moved[k] += _DIFFERENCE
        _, moved_slope = density(moved)
        hessian[k] = (slope - moved_slope) / _DIFFERENCE
    hessian = (hessian + hessian.T) / 2
    scale = abs(hessian.diagonal()).clip(min=1e-4) ** -0.5
    curvatures, axes = np.linalg.eigh(hessian * np.outer(scale, scale))
    # A mode on a kink, or one that was not reached, has axes that curve the wrong way.
    logs = np.log(abs(curvatures).clip(min=1e-10))
    budget = max(_MAX_AXIS_CELLS // size, 4)
    usual = _usual(logs, size - budget)
    oddness = abs(logs - usual)
    kept = np.argsort(-oddness)[: min(budget, int((oddness > np.log(_ORDINARY)).sum()))]
    padding = -len(kept) % 4
    return AxisMetric(
        scale=scale * np.exp(-usual / 2),
        axes=np.pad(axes.T[kept], ((0, padding), (0, 0))).astype(np.float32, order="C"),
        gains=np.pad(np.expm1((usual - logs[kept]) / 2), (0, padding)),
    )


def _usual(logs: Array, count: int) -> float:
    """The middle of the narrowest run of ``count`` log curvatures, whose axes can then be left alone."""
    if count <= 0:
        return float(np.median(logs))
    ordered = np.sort(logs)
    spans = ordered[count - 1 :] - ordered[: len(ordered) - count + 1]
    return float(ordered[spans.argmin()] + spans.min() / 2)


def factor_metric(
    transform: CorrCholeskyMap, factor: Array, continuous: list[int], scale: Array, num_vectors: int
) -> FactorMetric:
    """For the sequential or the guarded map. ``continuous`` lists the variables that have log scales."""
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
        # Its bounds are ignored, as its slope vanishes at them.
        by_share = 1 / (transform._plan.gain.numpy() * np.maximum(shrink, 1 - transform._plan.knee**2))
    else:
        by_share = _sequential_slopes(structure, factor, share, reach=rest * factor[j, j])
    weights, ratios = np.zeros((2, *factor.shape))
    weights[i, j] = by_share * shrink / rest
    ratios[i, j] = factor[i, j] / later_squares
    return FactorMetric(scale, np.ascontiguousarray(factor), places, weights, ratios, num_vectors)


def _sequential_slopes(structure: Structure, factor: Array, share: Array, reach: Array) -> Array:
    """The slope of x = logit((share − low)/(high − low)), where the bounds and ±1 set low and high."""
    correlations = (factor @ factor.T)[structure.deciding_entries]
    below = np.minimum(1 + share, (correlations - structure.lower) / reach)
    above = np.minimum(1 - share, (structure.upper - correlations) / reach)
    return 1 / below.clip(min=1e-12) + 1 / above.clip(min=1e-12)
