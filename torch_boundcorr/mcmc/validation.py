"""Run a model once with validation on, and warn of the data that Pyro's samplers would take without a word."""

import warnings
from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import Any

import pyro
import torch
from pyro import poutine
from torch import Tensor
from torch.distributions import Independent

from ..results.sites import is_observation, without_mask
from ..support.internals import keeping_validation
from ..support.messages import abridged, warn
from ..support.warning_classes import ModelWarning
from .target import Problem, latent_values

__all__ = ["warn_of_invalid_data"]


def warn_of_invalid_data(problem: Problem) -> None:
    if problem.model is None:
        return
    faults = []
    # The sampler's own runs give the model's warnings and errors.
    with torch.random.fork_rng(devices=[]), warnings.catch_warnings(), suppress(Exception):
        warnings.simplefilter("ignore")
        faults = list(_faults_of(problem, latent_values(problem.initialize(problem.transforms).trace)))
    for name, fault in faults:
        warn(f"the posterior is probably wrong, as the site {name!r} {fault}", ModelWarning)


def _faults_of(problem: Problem, latents: Mapping[str, Tensor]) -> Iterator[tuple[str, str]]:
    """Yield the name of each site that fails, with a clause that says how."""
    model = poutine.condition(problem.model, data=dict(latents))  # type: ignore[arg-type]
    checked, failure = poutine.trace(model), ""
    with keeping_validation(), pyro.validation_enabled(False):
        unchecked: Any = poutine.trace(model).get_trace(*problem.arguments, **problem.options)
    with keeping_validation(), pyro.validation_enabled(True):
        try:
            checked(*problem.arguments, **problem.options)
        except ValueError as error:
            failure = _first_line(error)
        for name, site in unchecked.nodes.items():
            if name not in checked.msngr.trace.nodes:
                if site["type"] == "sample" and _counts_in_full(site):
                    yield name, f"has an invalid parameter ({failure})"
                return
            if name not in latents and is_observation(site) and site["value"].numel():
                fault = _repeated_observations(site) or _validation_error(checked.msngr.trace.nodes[name])
                if fault is not None:
                    yield name, fault


def _counts_in_full(site: Any) -> bool:
    """Say whether a site has no mask and a finite density. Otherwise its invalid parameters may do no harm."""
    law, mask = without_mask(site["fn"], site["mask"])
    return bool(mask.all() and law.log_prob(site["value"]).isfinite().all())


def _repeated_observations(site: Any) -> str | None:
    """Describe data that broadcasting makes count several times each. One value may well stand for many."""
    law, value = site["fn"], site["value"]
    law_shape = law.batch_shape + law.event_shape
    count = torch.broadcast_shapes(value.shape, law_shape).numel() // value.numel()
    if count == 1 or value.numel() == 1 or value.shape == law.event_shape or _is_broadcast_by_mask(site):
        return None
    return (
        f"has data of shape {tuple(value.shape)} and a distribution of shape {tuple(law_shape)}, so each value counts "
        f"{count} times. Give the two the same shape, as by squeeze(-1)"
    )


def _is_broadcast_by_mask(site: Any) -> bool:
    """Say whether a mask picks among the copies of each value, as it may pick the component of a mixture."""
    law, mask = without_mask(site["fn"], site["mask"])
    batch = site["value"].shape[: site["value"].dim() - law.event_dim]
    return mask.numel() > batch.numel() or not mask.any()


def _validation_error(site: Any) -> str | None:
    """Describe what torch's or Pyro's own validation finds in the values that no mask leaves out."""
    law, mask = without_mask(site["fn"], site["mask"])
    while isinstance(law, Independent):
        law, mask = without_mask(law.base_dist, mask[(..., *[None] * law.reinterpreted_batch_ndims)])
    try:
        law.log_prob(site["value"])
    except ValueError as error:
        if mask.all():
            return _value_outside_support(law, site["value"], mask) or f"fails validation ({_first_line(error)})"
        return _value_outside_support(law, site["value"], mask)
    return None


def _value_outside_support(law: Any, value: Tensor, mask: Tensor) -> str | None:
    is_outside = ~law.support.check(value) & mask
    if not is_outside.any():
        return None
    place = tuple(is_outside.nonzero()[0].tolist())
    shown = value.expand(is_outside.shape + law.event_shape)[place].tolist()
    return (
        f"has the value {abridged(shown)}{f' at {list(place)}' if place else ''}, which is outside its support "
        f"{law.support}. Recode or mask such values, or choose another distribution"
    )


def _first_line(error: Exception) -> str:
    return str(error).partition("\n")[0].removesuffix(", but found invalid values:")
