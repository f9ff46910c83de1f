"""The draws of an `MCMC` run as ArviZ's data, with all that its diagnostics, plots and comparisons need."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..constraints import free_correlations
from ..results.draws import Fitted
from ..results.sites import Sites, is_deterministic, is_observation, observed_value
from ..support.arviz_data import arviz_from_groups
from ..support.dtypes import Array, result_dtype
from ..support.extras import require
from ..support.messages import abridged, pair_name, warn
from ..support.warning_classes import ModelWarning
from .likelihoods import labelled_sums, terms_to_sum

__all__ = ["Additions", "to_arviz"]


class Additions(NamedTuple):
    """The arguments of `MCMC.to_arviz`."""

    posterior_predictive: Mapping[str, Tensor]
    prior: Mapping[str, Tensor]
    coords: Mapping[str, Any]
    dims: Mapping[str, Sequence[str]]
    log_likelihoods: Mapping[str, Sequence[str]] | None


def to_arviz(fitted: Fitted, statistics: Mapping[str, Array], additions: Additions) -> Any:
    """Build ArviZ's data. The first two axes of the samples and of the sampler's statistics are (chain, draw)."""
    require("arviz", extra="arviz")
    chains_and_draws = statistics["diverging"].shape
    coords, dims = dict(additions.coords), {name: list(axes) for name, axes in additions.dims.items()}
    posterior, observed, log_likelihood = dict(fitted.samples), {}, None
    if fitted.model is not None and fitted.samples:
        sites = Sites(fitted.model, {name: values.flatten(0, 1) for name, values in fitted.samples.items()})
        _warn_of_missing(sites.missing)
        sums = terms_to_sum(sites.first, additions.log_likelihoods)
        found = sites.at_each_draw({term for terms in sums.values() for term in terms})
        found = {name: values.unflatten(0, chains_and_draws) for name, values in found.items()}
        posterior |= {name: values for name, values in found.items() if is_deterministic(sites.first[name])}
        observed = {name: observed_value(site) for name, site in sites.first.items() if is_observation(site)}
        log_likelihood = labelled_sums(sums, found, sites.first, coords, dims)
    shapes = {name: values.shape[2:] for name, values in posterior.items()}
    shapes |= {name: values.shape for name, values in observed.items()}
    predictive = _by_chain("posterior_predictive", additions.posterior_predictive, shapes, chains_and_draws)
    prior = _by_chain("prior", additions.prior, shapes, None)
    prior_predictive = {name: prior.pop(name) for name in observed if name in prior}
    for group in (posterior, prior):
        _add_correlations(group, fitted.supports, coords, dims)
    groups = {
        "posterior": posterior,
        "posterior_predictive": predictive,
        "prior": prior,
        "prior_predictive": prior_predictive,
        "observed_data": observed,
    }
    arrays = {kind: {name: _array(values) for name, values in group.items()} for kind, group in groups.items()}
    return arviz_from_groups(arrays | {"sample_stats": dict(statistics)}, coords, dims, log_likelihood)


def _warn_of_missing(name: str | None) -> None:
    if name is not None:
        warn(
            f"the latent site {name!r} has no draws, so the deterministic sites and log likelihoods that follow it "
            "are left out. If save_params left it out, save it. If it is enumerated, sum it out with a mixture "
            "distribution",
            ModelWarning,
        )


def _by_chain(
    argument: str, draws: Mapping[str, Any], shapes: Mapping[str, torch.Size], chains_and_draws: Any
) -> dict[str, Tensor]:
    """Give a `Predictive`'s results an axis of chains, and drop the axes of length 1 that it pads each site with."""
    group = {}
    for name, given in draws.items():
        values = torch.as_tensor(given)
        if not values.dim():
            raise ValueError(f"{argument}[{name!r}] must have an axis of draws, but is {abridged(given)}")
        if not values.numel():  # the site is a factor
            continue
        shape = values.shape[1:]
        while shape[:1] == (1,):
            shape = shape[1:]
        if name in shapes and shapes[name].numel() == shape.numel():
            shape = shapes[name]
        is_whole_run = chains_and_draws is not None and len(values) == chains_and_draws[0] * chains_and_draws[1]
        group[name] = values.reshape(*(chains_and_draws if is_whole_run else (1, len(values))), *shape)
    return group


def _add_correlations(group: dict[str, Tensor], supports: Mapping[str, Any], coords: Any, dims: Any) -> None:
    for name, support in supports.items():
        if name in group and f"{name}_correlation" not in group:
            correlations = group[f"{name}_correlation"] = free_correlations(group[name], support)
            plate = [f"{name}_plate_{axis}" for axis in range(correlations.dim() - 3)]
            plate = dims.get(name, plate)[: len(plate)]
            dims.setdefault(f"{name}_correlation", [*plate, f"{name}_pair"])
            coords.setdefault(f"{name}_pair", [pair_name(i, j, support.names) for i, j in support.free_pairs])


def _array(values: Tensor) -> Array:
    """Convert a tensor for ArviZ. NumPy has no bfloat16, so half precision is widened."""
    return (values.to(result_dtype(values)) if values.is_floating_point() else values).numpy(force=True)
