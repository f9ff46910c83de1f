"""Run a Pyro model at each posterior draw, to find its deterministic sites and its observations' log likelihoods."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import torch
from pyro import poutine
from pyro.distributions import MaskedDistribution, Unit
from pyro.distributions.util import scale_and_mask
from torch import Tensor

from ..engine.tracing.repeating import Repeated, isolated
from ..support.threads import one_thread

__all__ = ["SiteDraws", "is_observation", "run_at_draws", "without_mask"]


class SiteDraws(NamedTuple):
    """What a model gives at its draws. Each dict is by the name of a site."""

    deterministic: dict[str, Tensor]
    log_likelihoods: dict[str, Tensor]
    observed: dict[str, Tensor]
    #: The first latent site that has no draws, as an enumerated one has not. The sites after it are left out.
    missing: str | None


def run_at_draws(
    model: Callable[[], Any],
    draws: Mapping[str, Tensor],
    with_likelihoods: bool = False,
) -> SiteDraws:
    """Run the model at each draw. Draws lie along the first axis of the latents, and of the sites that are returned."""

    def sites_at(values: Mapping[str, Tensor]) -> tuple[list[Any], str | None]:
        trace = poutine.trace(poutine.condition(model, data=dict(values))).get_trace()
        sites: list[Any] = []
        for name, site in poutine.util.prune_subsample_sites(trace).nodes.items():
            if site["type"] == "sample" and name not in values:
                if not site["is_observed"]:
                    return sites, name
                sites.append(site)
        return sites, None

    def evaluate(values: Mapping[str, Tensor]) -> dict[tuple[str, str], Tensor]:
        results = {}
        for site in sites_at(values)[0]:
            if site["infer"].get("_deterministic"):
                results["deterministic", site["name"]] = site["value"]
            elif with_likelihoods and is_observation(site):
                log_prob = site["fn"].log_prob(site["value"])
                results["likelihood", site["name"]] = scale_and_mask(log_prob, site["scale"], site["mask"])
        return results

    with isolated(), one_thread(), torch.no_grad(), torch.random.fork_rng(devices=[]):
        sites, missing = sites_at({name: values[0] for name, values in draws.items()})
        results = Repeated(evaluate)(draws, len(next(iter(draws.values()))), "running the model at each draw")
    return SiteDraws(
        deterministic={name: values for (kind, name), values in results.items() if kind == "deterministic"},
        log_likelihoods={name: values for (kind, name), values in results.items() if kind == "likelihood"},
        observed={site["name"]: site["value"] for site in sites if is_observation(site)},
        missing=missing,
    )


def is_observation(site: Any) -> bool:
    """Return whether a site holds data. Pyro also marks factors and deterministic sites as observed."""
    if site["type"] != "sample" or not site["is_observed"] or not isinstance(site["value"], Tensor):
        return False
    return not site["infer"].get("_deterministic") and not isinstance(site["fn"], Unit) and site["value"].numel() > 0


def without_mask(law: Any, mask: Any) -> tuple[Any, Tensor]:
    """Take the masks off a distribution, and join them to its site's mask. The result is true for what counts."""
    mask = torch.as_tensor(True if mask is None else mask)
    while isinstance(law, MaskedDistribution):
        law, mask = law.base_dist, mask & law._mask
    return law, mask
