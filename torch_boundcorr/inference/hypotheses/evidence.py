"""The integral of a model's density, from its draws."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch

from ... import kernels
from ...priors.normalizer.bridge import solve_bridge
from ...support.dtypes import Array
from ...support.progress import progress
from ..model import Model
from ..sampling import Run

__all__ = ["log_evidence"]

# Neighbouring draws are alike, so the error comes from the spread between this many stretches of them.
_STRETCHES = 40
_GOAL = 0.03
_DEGREES = 12
# These numbers limit the ordinal cells that are simulated, for one estimate of the likelihood and for all of them.
_MAX_CELLS, _BUDGET = 3e6, 6e8


def log_evidence(run: Run, rng: np.random.Generator) -> tuple[float, float]:
    """Return the log evidence and its standard error."""
    value, error = (_importance if run.model.data.categories else _bridge)(run, rng)
    return value + run.whitening.log_det(), error


def _normal(draws: Array) -> tuple[Array, Array]:
    """Return a mean and a Cholesky factor. Correlations are shrunk by the share of their size that is noise."""
    draws = draws.reshape(-1, draws.shape[-1])
    (count, size), covariance = draws.shape, np.cov(draws.T)
    spread = np.sqrt(covariance.diagonal())
    off = covariance / np.outer(spread, spread) - np.eye(size)
    kept = max(0.0, 1 - 1.5 * size * (size - 1) / count / (off**2).sum())
    return draws.mean(0), spread[:, None] * np.linalg.cholesky(np.eye(size) + kept * off)


def _bridge(run: Run, rng: np.random.Generator) -> tuple[float, float]:
    """Estimate by bridge sampling. Each half of the draws is bridged to a normal that was fitted to the other half."""
    density, halves = run.model.density(run.whitening), np.split(run.chains.points, 2)
    own: list[float] = []
    proposed: list[float] = []
    with progress("weighing the evidence", 2 * run.chains.diverging.size) as tick:
        for fitted, draws in (halves, halves[::-1]):
            (mean, root), draws = _normal(fitted), draws.reshape(-1, draws.shape[-1])
            constant = np.log(root.diagonal()).sum() + len(mean) * math.log(2 * math.pi) / 2
            for weights, white in (
                (own, np.linalg.solve(root, (draws - mean).T).T),
                (proposed, rng.standard_normal(draws.shape)),
            ):
                for point, square in zip(mean + white @ root.T, (white**2).sum(1), strict=True):
                    weights.append(density(point)[0] + square / 2 + constant)
                    tick()
    return solve_bridge(*(np.reshape(weights, (_STRETCHES, -1)).T for weights in (own, proposed)))


def _importance(run: Run, rng: np.random.Generator) -> tuple[float, float]:
    """Estimate by importance sampling from a Student's t.

    Each weight has its own unbiased estimate of the likelihood.
    """
    model, (mean, root) = run.model, _normal(run.chains.points)
    prior = replace(model, data=model.data.with_copies(0)).density(run.whitening)
    copies, size, middle = 4, len(mean), run.whitening(mean)
    while True:
        likelihood, cells = _likelihood(model, copies, rng), copies * model.data.values.size
        if np.std([likelihood(middle) for _ in range(10)]) < 0.3 or 2 * cells > _MAX_CELLS:
            break
        copies *= 2
    constant = math.lgamma(_DEGREES / 2) - math.lgamma((_DEGREES + size) / 2) + size / 2 * math.log(_DEGREES * math.pi)
    weights, limit = [], max(300, min(20_000, int(_BUDGET / cells)))
    with progress("weighing the evidence", limit) as tick:
        for count in range(1, limit + 1):
            white = rng.standard_normal(size) / math.sqrt(rng.chisquare(_DEGREES) / _DEGREES)
            weight = prior(u := mean + root @ white)[0] + (_DEGREES + size) / 2 * math.log1p(white @ white / _DEGREES)
            weights.append(weight + likelihood(run.whitening(u)) if weight > -math.inf else weight)
            tick()
            if count % 500 == 0 or count == limit:
                scaled = np.exp(np.nan_to_num(np.array(weights) - np.nanmax(weights), nan=-np.inf))
                if (error := scaled.std() / scaled.mean() / math.sqrt(count)) < _GOAL:
                    break
    return math.log(scaled.mean()) + np.nanmax(weights) + constant + np.log(root.diagonal()).sum(), error


def _likelihood(model: Model, copies: int, rng: np.random.Generator) -> Callable[[Array], float]:
    """Return a function that integrates out the latents, by the GHK method on randomly shifted Sobol points."""
    data = model.data
    repeated = replace(model, data=data.with_copies(copies))
    has_latent = torch.from_numpy(repeated.data.cells.latent >= 0)
    sobol = torch.quasirandom.SobolEngine(data.dim).draw(copies, dtype=torch.float64).T[:, None]

    def likelihood(point: Array) -> float:
        shifts = torch.from_numpy(rng.random((data.dim, len(data.values), 1)))
        # Folding the unit interval in two makes the integrand periodic.
        uniforms = (sobol + shifts).frac_().mul_(2).sub_(1).abs_()
        latents = torch.special.ndtri(uniforms.clamp_(1e-15, 1 - 1e-15)).flatten(1)[has_latent]
        factor = model.factor_at(point)
        if kernels.can_serve():
            from ..kernels.ghk import row_weights

            margins = point[model.sizes.x :]
            weights = torch.from_numpy(row_weights(repeated.data.cells, factor, margins, latents.numpy()))
        else:
            parts = repeated.split(torch.cat([torch.from_numpy(point), latents]))
            weights = repeated.row_weights(torch.from_numpy(factor), parts)
        return (weights.view(-1, copies).logsumexp(1) - math.log(copies)).sum().item()

    return likelihood
