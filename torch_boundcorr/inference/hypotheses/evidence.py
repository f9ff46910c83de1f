"""The integral of a model's density, from its draws."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch

from ... import kernels
from ...ordinal.ghk import shifted_sobol
from ...support.bridge import Proposal, log_ratios, solve_bridge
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


def _bridge(run: Run, rng: np.random.Generator) -> tuple[float, float]:
    """Estimate by bridge sampling. Each half of the draws is bridged to a normal that was fitted to the other half."""
    density, halves = run.model.density(run.whitening), np.split(run.chains.points, 2)
    own: list[float] = []
    proposed: list[float] = []
    with progress("weighing the evidence", 2 * run.chains.diverging.size) as tick:
        for fitted, draws in (halves, halves[::-1]):
            ratios = log_ratios(density, Proposal.fitted_to(fitted), draws, rng, tick)
            own += ratios[0]
            proposed += ratios[1]
    return solve_bridge(*(np.reshape(weights, (_STRETCHES, -1)).T for weights in (own, proposed)))


def _importance(run: Run, rng: np.random.Generator) -> tuple[float, float]:
    """Estimate by importance sampling from a Student's t.

    Each weight has its own unbiased estimate of the likelihood.
    """
    model, normal = run.model, Proposal.fitted_to(run.chains.points)
    prior = replace(model, data=model.data.with_copies(0)).density(run.whitening)
    copies, size, middle = 4, len(normal.mean), run.whitening(normal.mean)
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
            weight = prior(u := normal.point_at(white))[0] + (_DEGREES + size) / 2 * math.log1p(
                white @ white / _DEGREES
            )
            weights.append(weight + likelihood(run.whitening(u)) if weight > -math.inf else weight)
            tick()
            if count % 500 == 0 or count == limit:
                scaled = np.exp(np.nan_to_num(np.array(weights) - np.nanmax(weights), nan=-np.inf))
                if (error := scaled.std() / scaled.mean() / math.sqrt(count)) < _GOAL:
                    break
    return math.log(scaled.mean()) + np.nanmax(weights) + constant + normal.log_volume, error


def _likelihood(model: Model, copies: int, rng: np.random.Generator) -> Callable[[Array], float]:
    """Return a function that integrates out the latents, by the GHK method on randomly shifted Sobol points."""
    data = model.data
    repeated = replace(model, data=data.with_copies(copies))
    has_latent = torch.from_numpy(repeated.data.cells.latent >= 0)

    def likelihood(point: Array) -> float:
        latents = shifted_sobol(data.dim, len(data.values), copies, rng).flatten(1)[has_latent]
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
