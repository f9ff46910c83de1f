"""Sample a model, and sample it again more carefully if transitions diverged."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..engine.sampler import Chains, Settings, least_divergent
from ..support.dtypes import Array
from ..transforms.choices import distance_to_wall, with_careful_method
from .routes import Route
from .sampling import Sampler
from .target import Site, Target

__all__ = ["Run", "sample_with_retries"]

# With recentred effects, this acceptance rate is about as quick as Pyro's 0.8, and far fewer runs need a retry.
_STEPS_FOR_EFFECTS = 0.9
_SMALL_STEPS = 0.95
# Chains that go on from their own draws need only to adapt.
_WARMUP_OF_RETRY = 400
# The guarded map is blamed if this share of the divergent trajectories end nearer to its wall than nearly all draws do.
_SHARE_AT_WALL, _NEAREST_DRAWS = 0.25, 0.002
# Fewer such trajectories than this are too little evidence for a run that takes many times as long.
_MIN_AT_WALL = 3


class Run(NamedTuple):
    target: Target
    chains: Chains
    #: The positions in the target's vector of the coordinates that ``chains.points`` holds.
    kept: Array
    #: The route that the chains took, whose own target may have recentred effects.
    route: Route

    @property
    def num_divergences(self) -> int:
        return int(self.chains.diverging.sum())

    def coordinates(self, site: Site) -> Tensor:
        """Return a site's coordinates by (chain, draw). Only a few draws remain of a site that was not kept."""
        start, stop = np.searchsorted(self.kept, [site.place.start, site.place.stop])
        if stop - start < site.shape.numel():
            return site.coordinates(torch.from_numpy(self.chains.whole_draws))
        return site._replace(place=slice(start, stop)).coordinates(torch.from_numpy(self.chains.points))


def sample_with_retries(
    target: Target,
    sampler_for: Callable[[Target, Array], Sampler],
    starts_for: Callable[[Target], list[Array]],
    settings: Settings,
    may_shorten_steps: bool,
) -> Run:
    """Take smaller steps if transitions diverge, and the entropic map if they do so at the guarded map's wall."""

    def run(own: Target, sampler: Sampler, starts: list[Array], settings: Settings, task: str) -> Run:
        chains = sampler.run(starts, settings, task)
        return Run(own, chains, settings.kept, sampler.route)

    starts = starts_for(target)
    sampler = sampler_for(target, starts[0])
    if may_shorten_steps and sampler.route.target.effects:
        settings = settings._replace(acceptance=_STEPS_FOR_EFFECTS)
    runs = [run(target, sampler, starts, settings, "sampling")]
    if may_shorten_steps and runs[-1].num_divergences:
        settings = settings._replace(acceptance=_SMALL_STEPS)
        shorter = settings._replace(warmup=min(settings.warmup, _WARMUP_OF_RETRY))
        ends = list(runs[-1].chains.whole_draws[:, -1])
        runs.append(run(target, sampler, ends, shorter, "sampling again, with smaller steps"))
    if runs[-1].num_divergences and _diverges_at_wall(runs):
        careful = Target(target.problem, with_careful_method)
        starts = starts_for(careful)
        sampler = sampler_for(careful, starts[0])
        runs.append(run(careful, sampler, starts, settings, "sampling again, under the entropic map"))
    return least_divergent(runs, lambda run: run.chains)


def _diverges_at_wall(runs: list[Run]) -> bool:
    """Say whether the runs' divergent trajectories broke off at the wall of a map that could be changed."""
    is_at_wall = np.concatenate([_ends_at_wall(run) for run in runs])
    return is_at_wall.sum() >= max(_MIN_AT_WALL, _SHARE_AT_WALL * len(is_at_wall))


def _ends_at_wall(run: Run) -> Array:
    """Say of each of a run's latest divergent trajectories whether it broke off at such a wall."""
    # A trajectory breaks off where its energy grows too much, or at a point that has no density.
    ends = torch.from_numpy(np.concatenate([run.chains.divergence_ends, run.chains.rejected])).flatten(0, 1)
    ends = ends[ends.isfinite().all(1)]
    is_at_wall = np.zeros(len(ends), bool)
    if not len(ends):
        return is_at_wall
    for site in run.target.sites:
        if site.support is not None and with_careful_method(site.support) != site.constraint:
            nearest = np.quantile(_distances(site, run.coordinates(site).flatten(0, 1)), _NEAREST_DRAWS)
            is_at_wall |= _distances(site, site.coordinates(ends)) < min(nearest, 1.0)
    return is_at_wall


def _distances(site: Site, coordinates: Tensor) -> Array:
    """Return, for each point, the least distance to the wall of any of the site's matrices."""
    assert site.support is not None
    distances = distance_to_wall(site.transform(coordinates), site.support)
    return distances.reshape(len(coordinates), -1).amin(1).numpy()
