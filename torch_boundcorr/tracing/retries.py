"""Sample a model, and sample it again more carefully if transitions diverged."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..sampler import Chains, Settings
from ..support.dtypes import Array
from ..transforms.choices import distance_to_wall, with_careful_method
from .sampling import Sampler
from .target import Site, Target

__all__ = ["Run", "sample_with_retries"]

_SMALL_STEPS = 0.95
# Chains that go on from their own draws need only to adapt.
_WARMUP_OF_RETRY = 400
# The guarded map is blamed if this share of the divergent trajectories end nearer to its wall than nearly all draws do.
_SHARE_AT_WALL, _NEAREST_DRAWS = 0.25, 0.002
# Fewer divergences than this are too little evidence for a run that takes many times as long.
_MIN_DIVERGENCES = 3


class Run(NamedTuple):
    target: Target
    chains: Chains
    #: The positions in the target's vector of the coordinates that ``chains.points`` holds.
    kept: Array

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
    """Take smaller steps if transitions diverge, and the entropic map if they still do so at the guarded map's wall."""
    starts = starts_for(target)
    sampler = sampler_for(target, starts[0])
    run = Run(target, sampler.run(starts, settings), settings.kept)
    if may_shorten_steps and run.chains.diverging.any():
        settings = settings._replace(acceptance=_SMALL_STEPS)
        shorter = settings._replace(warmup=min(settings.warmup, _WARMUP_OF_RETRY))
        ends = list(run.chains.whole_draws[:, -1])
        run = run._replace(chains=sampler.run(ends, shorter, "sampling again, with smaller steps"))
    if _diverges_at_wall(run):
        careful = Target(target.problem, with_careful_method)
        starts = starts_for(careful)
        chains = sampler_for(careful, starts[0]).run(starts, settings, "sampling again, under the entropic map")
        run = Run(careful, chains, settings.kept)
    return run


def _diverges_at_wall(run: Run) -> bool:
    """Say whether divergent trajectories break off at the wall of a map that could be changed."""
    ends = torch.from_numpy(run.chains.divergence_ends).flatten(0, 1)
    ends = ends[ends.isfinite().all(1)]
    if len(ends) < _MIN_DIVERGENCES:
        return False
    is_at_wall = np.zeros(len(ends), bool)
    for site in run.target.sites:
        if site.support is not None and with_careful_method(site.support) != site.constraint:
            nearest = np.quantile(_distances(site, run.coordinates(site).flatten(0, 1)), _NEAREST_DRAWS)
            is_at_wall |= _distances(site, site.coordinates(ends)) < min(nearest, 1.0)
    return bool(is_at_wall.mean() >= _SHARE_AT_WALL)


def _distances(site: Site, coordinates: Tensor) -> Array:
    """Return, for each point, the least distance to the wall of any of the site's matrices."""
    assert site.support is not None
    distances = distance_to_wall(site.transform(coordinates), site.support)
    return distances.reshape(len(coordinates), -1).amin(1).numpy()
