"""The integral of a density, from its draws, by bridge sampling (Meng and Wong, 1996)."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .dtypes import Array

__all__ = ["Proposal", "log_ratios", "solve_bridge"]


class Proposal(NamedTuple):
    """A normal distribution whose coordinates are independent, except for those at the places ``joint``."""

    mean: Array
    sds: Array
    joint: Array
    #: The Cholesky factor of those coordinates' correlations.
    root: Array

    @classmethod
    def fitted_to(cls, draws: Array, joint: Array | None = None) -> "Proposal":
        """Fit to draws along the last axis. Correlations are shrunk by the share of their size that is noise."""
        draws = draws.reshape(-1, draws.shape[-1])
        joint = np.arange(draws.shape[1]) if joint is None else joint
        identity = root = np.eye(len(joint))
        if len(joint) > 1:
            off = np.corrcoef(draws[:, joint].T) - identity
            kept = max(0.0, 1 - 1.5 * len(joint) * (len(joint) - 1) / len(draws) / (off**2).sum())
            root = np.linalg.cholesky(identity + kept * off)
        return cls(draws.mean(0), draws.std(0, ddof=1), joint, root)

    @property
    def log_volume(self) -> float:
        return float(np.log(self.sds).sum() + np.log(self.root.diagonal()).sum())

    def point_at(self, white: Array) -> Array:
        """Take standard normal coordinates, along the last axis, to a point."""
        scores = white.copy()
        scores[..., self.joint] = white[..., self.joint] @ self.root.T
        return self.mean + self.sds * scores

    def whitened(self, points: Array) -> Array:
        white = (points - self.mean) / self.sds
        white[:, self.joint] = np.linalg.solve(self.root, white[:, self.joint].T).T
        return white


def log_ratios(
    density: Callable[[Array], Any], proposal: Proposal, draws: Array, rng: np.random.Generator, tick: Callable[[], Any]
) -> tuple[list[float], list[float]]:
    """Return log(density/proposal) at the density's own draws, and at as many draws from the proposal."""
    draws = draws.reshape(-1, draws.shape[-1])
    constant = proposal.log_volume + draws.shape[1] * math.log(2 * math.pi) / 2

    def ratios_at(white: Array) -> list[float]:
        ratios = []
        for point, square in zip(proposal.point_at(white), (white**2).sum(1), strict=True):
            ratios.append(density(point)[0] + square / 2 + constant)
            tick()
        return ratios

    return ratios_at(proposal.whitened(draws)), ratios_at(rng.standard_normal(draws.shape))


def _share(excess: Array) -> Array:
    """Return σ(excess)."""
    return np.exp(-np.logaddexp(0, -excess))


def solve_bridge(own: Array, proposed: Array) -> tuple[float, float]:
    """Return log Z and its error, from log(target/normal) at draws from each. The columns of ``own`` are independent.

    With equal counts, the best bridge has mean σ(log Z − own) = mean σ(proposed − log Z).
    """
    value = float(np.median(own))
    for _ in range(200):
        from_law, from_normal = _share(value - own), _share(proposed - value)
        change = math.log(max(from_normal.mean(), 1e-300) / from_law.mean())
        value += change
        if abs(change) < 1e-9:
            break
    variance = from_law.mean(0).var(ddof=1) / own.shape[1] + from_normal.var() / from_normal.size
    return value, math.sqrt(variance) / from_law.mean()
