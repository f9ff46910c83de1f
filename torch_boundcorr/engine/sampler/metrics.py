"""A linear change of coordinates that whitens any density, from its Hessian."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...support.dtypes import Array
from .chains import Density

__all__ = ["AxisMetric", "axis_metric", "hessian_of", "hessian_times", "krylov_metric"]

# An axis whose curvature is within this factor of the usual is not worth its cost.
_ORDINARY = 1.5
# A finite difference is this share of an sd.
_WIDTH = 0.01
# Each step of `krylov_metric` adds up to so many directions, whose coupling to the earlier ones is at least this.
_KRYLOV_STEPS, _MAX_DRAGGED, _DRAGS = 2, 32, 0.03


class AxisMetric(NamedTuple):
    """The linear map u ↦ scale·(u + axesᵀ·(gains·(axes·u))).

    Such a map can whiten any density, but it is found from a dense Hessian, which is costly.
    """

    scale: Array
    #: Orthonormal rows in float32, in a multiple of four.
    axes: Array
    gains: Array
    #: The coordinates that the axes span, or an empty array if they span all.
    places: Array = np.zeros(0, np.int64)

    @classmethod
    def scaling(cls, scale: Array) -> "AxisMetric":
        return cls(scale, np.zeros((0, len(scale)), np.float32), np.zeros(0))

    @property
    def log_volume(self) -> float:
        """The log-det of `stretch`. The axes are orthonormal only to within float32, so their overlaps count."""
        axes = self.axes.astype(float)
        return float(np.log(self.scale).sum() + np.linalg.slogdet(np.eye(len(axes)) + axes @ axes.T * self.gains)[1])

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
        if not len(self.gains):
            return vectors
        spanned: Any = self.places if len(self.places) else slice(None)
        stretched = vectors.copy()
        stretched[..., spanned] += (vectors[..., spanned] @ self.axes.T * self.gains) @ self.axes
        return stretched

    def on(self, kept: Array) -> "AxisMetric":
        """Return the metric of some coordinates alone. They must include all that the axes span."""
        if len(kept) == len(self.scale):
            return self
        return self._replace(scale=self.scale[kept], places=np.searchsorted(kept, self.places))

    def spanned(self) -> Array:
        """Return the coordinates that the axes mix."""
        return np.arange(len(self.scale)) if len(self.gains) and not len(self.places) else self.places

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


def hessian_times(density: Density, points: Sequence[Array], moves: Array) -> Array:
    """Multiply each move, of about an sd, by the mean over some points of the Hessian of minus the log density."""
    products = np.zeros_like(moves)
    for point in points:
        _, slope = density(point)
        for product, move in zip(products, moves, strict=True):
            product += (slope - density(point + _WIDTH * move)[1]) / (_WIDTH * len(points))
    return products


def krylov_metric(
    density: Density, points: Sequence[Array], scale: Array, leading: Array, herds: Sequence[Array]
) -> AxisMetric:
    """Whiten a few ``leading`` coordinates, and the directions in which some ``herds`` of others move together.

    Those directions are the first products of the Hessian, so the work does not grow with the size of the herds.
    ``scale`` has a rough sd of each coordinate.
    """
    places, scale = np.sort(np.concatenate([leading, *herds])), scale.copy()

    def curvature_along(rows: Array) -> Array:
        moves = np.zeros((len(rows), len(scale)))
        moves[:, places] = rows * scale[places]
        return np.nan_to_num(hessian_times(density, points, moves)[:, places] * scale[places])

    basis = (places == leading[:, None]).astype(float)
    products = curvature_along(basis)
    stretch = np.ones(len(places))  # it gives each leading coordinate a curvature of 1
    stretch[basis.argmax(1)] = abs((products * basis).sum(1)).clip(min=1e-4) ** -0.5
    products *= np.outer(basis @ stretch, stretch)
    scale[places] *= stretch
    for herd in herds:
        together = np.isin(places, herd)[None] / len(herd) ** 0.5
        basis, products = np.vstack([basis, together]), np.vstack([products, curvature_along(together)])
    for _ in range(_KRYLOV_STEPS if herds else 0):
        _, sizes, directions = np.linalg.svd(products - products @ basis.T @ basis, full_matrices=False)
        new = directions[sizes > _DRAGS][:_MAX_DRAGGED]
        basis, products = np.vstack([basis, new]), np.vstack([products, curvature_along(new)])
    hessian = products @ basis.T
    curvatures, axes = np.linalg.eigh((hessian + hessian.T) / 2)
    logs = np.log(abs(curvatures).clip(min=1e-10))
    return AxisMetric(scale, *_oddest(axes.T @ basis, logs, max(_MAX_DRAGGED, len(leading))), places)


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
    return AxisMetric(scale * np.exp(-usual / 2), *_oddest(axes.T, logs - usual, budget))


def _oddest(axes: Array, log_curvatures: Array, budget: int) -> tuple[Array, Array]:
    """Return the axes whose curvatures are farthest from 1, and their gains, as an `AxisMetric` holds them."""
    oddness = abs(log_curvatures)
    kept = np.argsort(-oddness)[: min(budget, int((oddness > np.log(_ORDINARY)).sum()))]
    padding = -len(kept) % 4
    gains = np.expm1(-log_curvatures[kept] / 2)
    return np.pad(axes[kept], ((0, padding), (0, 0))).astype(np.float32, order="C"), np.pad(gains, (0, padding))


def _usual(logs: Array, count: int) -> float:
    """Return the middle of the narrowest run of ``count`` log curvatures, whose axes can then be left alone."""
    if count <= 0:
        return float(np.median(logs))
    ordered = np.sort(logs)
    spans = ordered[count - 1 :] - ordered[: len(ordered) - count + 1]
    return float(ordered[spans.argmin()] + spans.min() / 2)
