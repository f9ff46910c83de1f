"""Warn of a latent site whose support depends on another latent, which Pyro's samplers and autoguides get wrong.

They map each site to unconstrained coordinates once, by the support that it has in the first run of the model.
"""

from dataclasses import replace

import torch
from pyro.infer.autoguide import init_to_uniform

from ..constraints import structured_part
from ..support.messages import listing, warn
from ..support.warning_classes import ModelWarning
from .target import Problem, latent_values

__all__ = ["warn_of_moving_supports"]

_NUM_RUNS = 3


def warn_of_moving_supports(problem: Problem) -> None:
    if names := _sites_with_moving_support(problem):
        warn(
            f"the support of the site {listing(map(repr, names), ' and ')} depends on a latent, so the posterior will "
            "be wrong, as it is under Pyro's own MCMC. Sample on a fixed support and rescale. In place of x = "
            "pyro.sample('x', Uniform(0, s)), write x = pyro.deterministic('x', s * pyro.sample('u', Uniform(0, 1)))",
            ModelWarning,
        )


def _sites_with_moving_support(problem: Problem) -> list[str]:
    """Run the model at a few random points, and compare the maps that Pyro chooses for each site."""
    if problem.model is None or problem.transforms is not None:
        return []
    scattered, runs = replace(problem, init_strategy=init_to_uniform), []
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(0)
        for _ in range(_NUM_RUNS):
            try:
                runs.append(scattered.initialize(None))
            except Exception:  # the sampler itself reports a model that fails where it starts
                continue
    if not runs:
        return []
    names = []
    for name, value in latent_values(runs[0].trace).items():
        maps = [run.transforms[name].inv for run in runs if name in run.transforms]
        if structured_part(maps[0].codomain) is not None:  # `site_checks` watches our own priors
            continue
        point = value.new_full(maps[0].inverse_shape(value.shape), 0.5)
        first, *others = (to_value(point) for to_value in maps)
        if any(other.shape == first.shape and not other.allclose(first, equal_nan=True) for other in others):
            names.append(name)
    return names
