"""Spend the start of a warm-up on finding coordinates in which the density is nearly a standard normal.

NUTS learns a scale for each coordinate, but not how they move together. That takes many more draws to learn than a
warm-up has, where a Hessian takes one gradient for each coordinate.
"""

from collections.abc import Callable, Sequence

import numpy as np
import torch

from .. import kernels
from ..support.dtypes import Array
from .chains import Chains, Density, NativeDensity, Settings
from .metrics import AxisMetric, axis_metric, hessian_of

__all__ = ["is_worth_whitening", "run_whitened"]

# The pilot run has these steps of warm-up and these draws. At least as many steps again must be left.
_PILOT_WARMUP, _PILOT_DRAWS = 70, 30
# The Hessian is averaged over this many draws and their mirror images.
_PAIRS = 2
_MAX_SIZE, _MAX_AXIS_CELLS = 1000, 2**15


def is_worth_whitening(starts: Sequence[Array], settings: Settings) -> bool:
    """Its Hessians must take no more gradients than about a step for each transition."""
    size, num_transitions = len(starts[0]), len(starts) * (settings.warmup + settings.draws)
    has_time = settings.warmup >= 2 * (_PILOT_WARMUP + _PILOT_DRAWS) and 2 * _PAIRS * size <= 2 * num_transitions
    return settings.may_whiten and has_time and 1 < size <= _MAX_SIZE


def run_whitened(
    run: Callable[[Density, Sequence[Array], Settings], Chains],
    density: Density,
    starts: Sequence[Array],
    settings: Settings,
) -> Chains:
    """Each chain goes on from the end of its pilot run. If no metric helps, it does so in the same coordinates."""
    everything = np.arange(len(starts[0]))
    pilot = run(
        density,
        starts,
        settings._replace(warmup=_PILOT_WARMUP, draws=_PILOT_DRAWS, kept=everything, has_low_rank=False),
    )
    ends, rest = pilot.points[:, -1], settings._replace(warmup=settings.warmup - _PILOT_WARMUP - _PILOT_DRAWS)
    metric = _metric_from(density, pilot.points)
    if metric is None:
        return run(density, list(ends), rest)
    matrix = _matrix_of(metric)
    whitened_ends = np.linalg.solve(matrix.T, ends.T).T.copy()
    chains = run(_whitened(density, metric), list(whitened_ends), rest._replace(kept=everything, has_low_rank=False))
    return chains._replace(points=chains.points @ matrix[:, settings.kept], whole_draws=chains.whole_draws @ matrix)


def _matrix_of(metric: AxisMetric) -> Array:
    """point = u @ matrix."""
    return metric.apply(torch.eye(len(metric.scale), dtype=torch.float64, device="cpu")).numpy()


def _metric_from(density: Density, draws: Array) -> AxisMetric | None:
    """A draw's mirror image cancels what a hierarchy's Hessian has only by the chance of that draw."""
    means = draws.mean(1, keepdims=True)
    deviations = (draws - means).reshape(-1, draws.shape[-1])
    if not deviations.std(0).all():
        return None
    points = []
    for pair in range(_PAIRS):
        chain, draw = pair % len(draws), -1 - pair * _PILOT_DRAWS // _PAIRS
        points += [draws[chain, draw], 2 * means[chain, 0] - draws[chain, draw]]
    steps = 0.01 * deviations.std(0)
    hessians = [hessian_of(density, point, steps) for point in points if np.isfinite(density(point)[0])]
    metric = axis_metric(np.mean(hessians, axis=0), _MAX_AXIS_CELLS)

    matrix, slopes = _matrix_of(metric), np.array([density(draw)[1] for draw in draws.reshape(deviations.shape)])
    after = _misfit(np.linalg.solve(matrix.T, deviations.T).T, slopes @ matrix.T)
    return metric if after < _misfit(deviations, slopes) else None


def _misfit(deviations: Array, slopes: Array) -> float:
    """What nutpie's own scales minimise. It is 1 for independent normals, and more for anything else."""
    return float((deviations.std(0) * slopes.std(0)).mean())


def _whitened(density: Density, metric: AxisMetric) -> Density:
    if isinstance(density, NativeDensity) and kernels.can_serve():
        from .axis_kernels import whitened_density

        return whitened_density(density, metric)
    matrix = _matrix_of(metric)

    def whitened(u: Array) -> tuple[float, Array]:
        value, slope = density(u @ matrix)
        return value, matrix @ slope

    return whitened
