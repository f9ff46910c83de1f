"""Find a density's mode, and linear coordinates in which it is nearly a standard normal."""

from collections import deque
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..support.dtypes import Array

__all__ = ["MAX_SIZE", "Density", "Whitening", "ascend", "find_whitening"]

#: Takes a point to its log density, which may be −inf, and the gradient.
Density = Callable[[Array], tuple[float, Array]]

#: Beyond this many coordinates, the Hessian's eigenvectors cost more than they save.
MAX_SIZE = 2600
# An axis whose curvature is within this factor of the usual is not worth its cost.
_ORDINARY = 1.5

# The axes stay in the cache, and cost less than the gradient.
_MAX_AXIS_CELLS = 2**17
# A mode that is no further below the highest than this has a share of the mass that matters.
_RIVAL = 4.0


class Whitening(NamedTuple):
    """x = mode + scale·(u + axesᵀ·(gains·(axes·u))). Any coordinates past those of the mode are left as they are."""

    mode: Array
    scale: Array
    #: Orthonormal rows in float32, in a multiple of four.
    axes: Array
    gains: Array

    @classmethod
    def about(cls, point: Array) -> "Whitening":
        return cls(point.copy(), np.ones(len(point)), np.zeros((0, len(point)), np.float32), np.zeros(0))

    def stretch(self, u: Array) -> Array:
        return u + (u @ self.axes.T * self.gains) @ self.axes

    def __call__(self, u: Array) -> Array:
        return self.mode + self.scale * self.stretch(u)

    def log_det(self) -> float:
        axes = self.axes.astype(np.float64)
        return (
            np.log(self.scale).sum() + np.linalg.slogdet(np.eye(len(axes)) + self.gains[:, None] * (axes @ axes.T))[1]
        )


def ascend(density: Density, point: Array, tolerance: float, limit: int = 400) -> tuple[Array, float]:
    """L-BFGS, until a step promises less than ``tolerance``. Unlike SciPy's, it steps back from −inf."""
    history: deque[tuple[Array, Array, float]] = deque(maxlen=12)
    value, slope = density(point)
    for _ in range(limit):
        step, weights = slope.copy(), []
        for move, change, curvature in reversed(history):
            weights.append(move @ step / curvature)
            step -= weights[-1] * change
        step *= history[-1][2] / (history[-1][1] @ history[-1][1]) if history else 1 / max(1, (slope @ slope) ** 0.5)
        for (move, change, curvature), weight in zip(history, reversed(weights), strict=True):
            step += (weight - change @ step / curvature) * move
        if step @ slope < tolerance:
            break
        for _ in range(40):
            new_value, new_slope = density(point + step)
            if new_value >= value + 1e-4 * (step @ slope):
                break
            step /= 3
        else:
            break
        if (curvature := step @ (slope - new_slope)) > 0:
            history.append((step, slope - new_slope, curvature))
        point, value, slope = point + step, new_value, new_slope
    return point, value


def find_whitening(
    density_in: Callable[[Whitening], Density], starts: list[Array]
) -> tuple[Whitening | None, list[Array]]:
    """At the highest mode that is reached from the starts. Also gives the other modes that are nearly as high.

    It is None if the climb does not end. With few rows it can run into a funnel of singular matrices that has no mass.
    """
    origin = 0 * starts[0]
    plain = density_in(Whitening.about(origin))
    found = sorted(
        (ascend(plain, start, 1e-4, 100 if len(starts) == 1 else 400) for start in starts), key=lambda end: -end[1]
    )
    mode = found[0][0]
    for _ in range(3):  # in whitened coordinates the climb goes on where it had stalled
        whitening = _whiten(plain, mode)
        u, value = ascend(density_in(whitening), origin, 1e-4, 100)
        mode = whitening(u)
        slope = density_in(whitening)(u)[1]
        if max(u @ u, slope @ slope) < 4 + len(u) / 10:
            break
    else:
        return None, []
    # Between two modes there is a valley.
    rivals = [point for point, own in found[1:] if own > value - _RIVAL and plain((point + mode) / 2)[0] < own - 1]
    return whitening._replace(mode=mode), rivals


def _whiten(density: Density, mode: Array) -> Whitening:
    """From the Hessian, by differences of the gradient."""
    size = len(mode)
    slope, hessian = density(mode)[1], np.empty((size, size))
    for k in range(size):
        moved = mode.copy()
        moved[k] += 1e-7
        hessian[k] = (slope - density(moved)[1]) / 1e-7
    hessian += hessian.T
    curvatures = abs(hessian.diagonal()) / 2
    scale = curvatures.clip(min=1e-4) ** -0.5
    hessian *= np.outer(scale, scale / 2)
    curvatures, axes = np.linalg.eigh(hessian)
    # A mode on a kink, or one that was not reached, has axes that curve the wrong way.
    curvatures = abs(curvatures).clip(min=1e-10)
    count = min(size, max(_MAX_AXIS_CELLS // size, 4))
    logs = np.log(curvatures)
    # The axes that are left alone are those of the narrowest run of curvatures.
    ordered = np.sort(logs)
    spans = ordered[size - count - 1 :] - ordered[: count + 1] if count < size else None
    usual = np.median(logs) if spans is None else ordered[spans.argmin()] + spans.min() / 2
    kept = np.argsort(-abs(logs - usual))[: min(count, int((abs(logs - usual) > np.log(_ORDINARY)).sum()))]
    padding = -len(kept) % 4
    axes = np.pad(axes.T[kept], ((0, padding), (0, 0))).astype(np.float32, order="C")
    return Whitening(mode, scale * np.exp(-usual / 2), axes, np.pad(np.expm1((usual - logs[kept]) / 2), (0, padding)))
