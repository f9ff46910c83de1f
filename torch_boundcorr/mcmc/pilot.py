"""A short run of NUTS, which finds a model's recentred coordinates and a normal that fits its posterior in them."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from pyro.infer.autoguide import init_to_uniform

from ..engine.sampler import Settings
from ..engine.sampler.health import APART, gaps_between
from ..engine.sampler.metrics import AxisMetric
from ..support.dtypes import Array
from ..transforms.choices import with_quick_method
from .retries import sample_with_retries
from .sampling import Sampler, warn_of_obstacles
from .supports import warn_of_moving_supports
from .target import Problem, Target
from .validation import warn_of_invalid_data

__all__ = ["Pilot", "run_pilot"]

_CHAINS, _DRAWS, _WARMUP = 2, 40, 50


class Pilot(NamedTuple):
    """The result of a pilot. A point is origin + metric(y), where each entry of y has about these sds."""

    target: Target
    origin: Array
    metric: AxisMetric
    sds: Array


def run_pilot(model: Callable[[], Any]) -> Pilot:
    problem = Problem(model, (), {}, None, init_to_uniform, None, None, None)
    target = Target(problem, with_quick_method)
    if not target.size or not target.is_on_cpu:
        raise ValueError("AutoRecentred needs a model on the CPU that has a continuous latent site")
    warn_of_moving_supports(problem)
    warn_of_invalid_data(problem)
    settings = Settings(_DRAWS, _WARMUP, int(torch.randint(2**62, (), device="cpu")), np.arange(target.size))
    sampler_for = partial(Sampler, report=partial(warn_of_obstacles, set()), is_quiet=False, recentre=True)
    starts_for = partial(Target.starts, count=_CHAINS)
    run = sample_with_retries(target, sampler_for, starts_for, settings, may_shorten_steps=False)
    route, draws = run.route, run.chains.points
    if gaps_between(draws).max() > APART:  # a normal can cover only one mode
        draws = draws[[np.argmax([run.target.pyro_density(chain[-1])[0] for chain in draws])]]
    points = route.coordinates.fit_to_written(route.density, draws)
    metric = route.coordinates.whitening(route.density, points)
    origin = points.mean((0, 1))
    return Pilot(route.target, origin, metric, metric.shrink(points - origin).std((0, 1)).clip(0.1, 3.0))
