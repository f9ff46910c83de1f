"""Warn of a latent site whose support depends on another latent, which Pyro's samplers and autoguides get wrong.

They map each site to unconstrained coordinates once, by the support that it has in the first run of the model.
"""

from contextlib import suppress
from dataclasses import replace
from numbers import Real
from typing import Any

import torch
from pyro import poutine
from pyro.infer.autoguide import init_to_uniform
from torch import Tensor
from torch.distributions.constraints import Constraint

from ..constraints import structured_part
from ..engine.compiler import Recorder
from ..support.internals import can_record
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
    if problem.model is None or problem.transforms is not None:
        return []
    scattered = replace(problem, init_strategy=init_to_uniform)
    traces = []
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(0)
        for _ in range(_NUM_RUNS):
            with suppress(Exception):  # the sampler itself reports a model that fails where it starts
                traces.append(scattered.initialize(None).trace)
        if not traces:
            return []
        names = list(latent_values(traces[0]))
        computed = _computed_from_latents(problem, traces[0], names[1:])  # the first site follows no latent
    return [name for name in names if name in computed or _differs_between(traces, name)]


def _limits_of(trace: Any, name: str) -> list[Any]:
    """Return the numbers and tensors that describe a site's support, such as the ends of an interval."""

    def limits_in(part: Any) -> list[Any]:
        if isinstance(part, Constraint):
            is_ours = structured_part(part) is not None  # `site_checks` watches the priors of this package
            return [] if is_ours else limits_in(list(vars(part).values()))
        if isinstance(part, (list, tuple)):
            return [limit for item in part for limit in limits_in(item)]
        return [part] if isinstance(part, (Tensor, Real)) else []

    return limits_in(trace.nodes[name]["fn"].support) if name in trace.nodes else []


def _computed_from_latents(problem: Problem, trace: Any, names: list[str]) -> set[str]:
    """Record one run of the model, to see which supports are computed from latents, even if they seldom change."""
    names = [name for name in names if any(isinstance(limit, Tensor) for limit in _limits_of(trace, name))]
    if not names or not can_record():
        return set()
    values = {name: value.clone() for name, value in latent_values(trace).items()}
    recorder = Recorder(list(values.values()), "a latent")
    model = poutine.condition(problem.model, data=values)  # type: ignore[arg-type]
    with suppress(Exception), recorder.recording():
        recorded = poutine.trace(model).get_trace(*problem.arguments, **problem.options)
        return {name for name in names if recorder.is_live(_limits_of(recorded, name))}
    return set()


def _differs_between(traces: list[Any], name: str) -> bool:
    """Compare a support between runs at random points, which also sees a latent that was read as a Python number."""
    first, *others = (_limits_of(trace, name) for trace in traces)
    pairs = [pair for other in others for pair in zip(first, other, strict=False)]
    return any(not torch.equal(torch.as_tensor(one), torch.as_tensor(other)) for one, other in pairs)
