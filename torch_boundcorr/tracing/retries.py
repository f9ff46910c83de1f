"""Sample a model, and sample it again more carefully if transitions diverged."""

import math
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
# The guarded map is blamed if more divergent draws are among this share of the draws, those nearest its wall, than
# chance would put there, by this many standard errors.
_NEAREST, _EVIDENCE = 0.1, 3.0


class Run(NamedTuple):
    target: Target
    chains: Chains
    #: The coordinates of the target that ``chains.points`` holds.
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
    """Say whether the divergent draws of a site whose map could be changed lie at that map's wall."""
    diverging = run.chains.diverging.ravel()
    if not diverging.any():
        return False
    for site in run.target.sites:
        if site.support is None or with_careful_method(site.support) == site.constraint:
            continue
        values = site.transform(run.coordinates(site).flatten(0, 1))
        distances = distance_to_wall(values, site.support).reshape(len(values), -1).amin(1).numpy()
        is_near = distances <= np.quantile(distances, _NEAREST)
        standard_error = math.sqrt(_NEAREST * (1 - _NEAREST) / diverging.sum())
        if distances.min() < 1 and is_near[diverging].mean() > _NEAREST + _EVIDENCE * standard_error:
            return True
    return False
