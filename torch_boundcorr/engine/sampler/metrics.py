"""A linear change of coordinates that whitens any density, from its Hessian."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...support.dtypes import Array
from .chains import Density

__all__ = ["AxisMetric", "axis_metric", "hessian_of"]

# An axis whose curvature is within this factor of the usual is not worth its cost.
_ORDINARY = 1.5


class AxisMetric(NamedTuple):
    """The linear map u ↦ scale·(u + axesᵀ·(gains·(axes·u))).

    Such a map can whiten any density, but it is found from a dense Hessian, which is costly.
    """

    scale: Array
    #: Orthonormal rows in float32, in a multiple of four.
    axes: Array
    gains: Array

    @classmethod
    def scaling(cls, scale: Array) -> "AxisMetric":
        return cls(scale, np.zeros((0, len(scale)), np.float32), np.zeros(0))

    def stretch(self, u: Array) -> Array:
        return self.scale * self._along_axes(u)

    def shrink(self, change: Array) -> Array:
        """Invert `stretch`."""
        inverse = self._replace(gains=1 / (1 + self.gains) - 1)
        return inverse._along_axes(change / self.scale)

    def pull_back(self, slope: Array) -> Array:
        """Take a gradient with respect to the point to the gradient with respect to u."""
        return self._along_axes(self.scale * slope)

    def _along_axes(self, vectors: Array) -> Array:
        return vectors + (vectors @ self.axes.T * self.gains) @ self.axes if len(self.gains) else vectors

    def apply(self, u: Tensor) -> Tensor:
        axes = torch.from_numpy(self.axes).double()
        return torch.from_numpy(self.scale) * (u + (u @ axes.T * torch.from_numpy(self.gains)) @ axes)


def hessian_of(density: Density, point: Array, widths: Array) -> Array:
    """Return the Hessian of minus the log density, by finite differences of the gradient with these widths."""
    _, slope = density(point)
    rows = np.empty((len(point), len(point)))
    for k, width in enumerate(widths):
        moved = point.copy()
        moved[k] += width
        _, moved_slope = density(moved)
        rows[k] = (slope - moved_slope) / width
    return (rows + rows.T) / 2


def axis_metric(hessian: Array, max_cells: int) -> AxisMetric:
    """Build a metric that whitens the axes of most unusual curvature.

    It keeps at most ``max_cells`` numbers of them.
    """
    size = len(hessian)
    scale = abs(hessian.diagonal()).clip(min=1e-4) ** -0.5
    curvatures, axes = np.linalg.eigh(hessian * np.outer(scale, scale))
    # A mode on a kink, or one that was not reached, has axes that curve the wrong way.
    logs = np.log(abs(curvatures).clip(min=1e-10))
    budget = max(max_cells // size, 4)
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
    """Return the middle of the narrowest run of ``count`` log curvatures, whose axes can then be left alone."""
    if count <= 0:
        return float(np.median(logs))
    ordered = np.sort(logs)
    spans = ordered[count - 1 :] - ordered[: len(ordered) - count + 1]
    return float(ordered[spans.argmin()] + spans.min() / 2)
