"""Run a Pyro model at each posterior draw, to find its deterministic sites and its observations' log likelihoods."""

from collections.abc import Callable, Collection, Mapping
from copy import copy
from functools import partial
from typing import Any

import torch
from pyro import poutine
from pyro.distributions import Delta, MaskedDistribution, Unit
from torch import Tensor
from torch.distributions import Independent

from ..engine.tracing.repeating import Repeated, isolated
from ..ordinal.answers import ORDINAL, ORDINAL_LATENT
from ..support.threads import one_thread

__all__ = ["Sites", "counted", "is_deterministic", "is_factor", "is_observation", "observed_value", "without_mask"]


class Sites:
    """A model's sites that have no draws of their own. The draws of the latents lie along their first axis."""

    def __init__(self, model: Callable[[], Any], draws: Mapping[str, Tensor]) -> None:
        self._model, self._draws = model, draws
        with isolated(), torch.no_grad(), torch.random.fork_rng(devices=[]):
            first = self._sites_at({name: values[0] for name, values in draws.items()})
        #: Pyro's record of each site at the first draw, and the first latent that has no draws, as an enumerated one
        #: has not. The sites after that latent are left out.
        self.first, self.missing = first

    def at_each_draw(self, likelihoods: Collection[str] = ()) -> dict[str, Tensor]:
        """Return the values of the deterministic sites, and the log likelihoods of the sites that are named."""
        count = len(next(iter(self._draws.values())))
        with isolated(), one_thread(), torch.random.fork_rng(devices=[]):
            return Repeated(partial(self._results_at, likelihoods))(
                self._draws, count, "running the model at each draw"
            )

    def _results_at(self, likelihoods: Collection[str], values: Mapping[str, Tensor]) -> dict[str, Tensor]:
        results = {}
        for name, site in self._sites_at(values)[0].items():
            if is_deterministic(site):
                results[name] = site["value"]
            elif name in likelihoods:
                results[name] = _log_likelihood(site)
        return results

    def _sites_at(self, values: Mapping[str, Tensor]) -> tuple[dict[str, Any], str | None]:
        trace = poutine.trace(poutine.condition(self._model, data=dict(values))).get_trace()
        nodes: dict[str, Any] = poutine.util.prune_subsample_sites(trace).nodes
        sites: dict[str, Any] = {}
        missing = None
        for name, site in nodes.items():
            if site["type"] != "sample" or name in values:
                continue
            if not site["is_observed"] and ORDINAL_LATENT not in site["infer"]:
                return sites, missing or name
            if not site["is_observed"]:  # the answers' own likelihood does not need these latents
                missing = missing or name
            elif missing in (None, f"{name}_latent"):
                sites[name] = site
            else:
                return sites, missing
        return sites, None


def _log_likelihood(site: Any) -> Tensor:
    """Return a site's log likelihood, with 0 where it is masked. As in ArviZ, ``poutine.scale`` has no effect."""
    if ORDINAL in site["infer"]:
        log_prob = site["infer"][ORDINAL].log_probs().to(site["value"].dtype)
    else:
        log_prob = site["fn"].log_prob(site["value"])
    mask = counted(site)
    return log_prob if mask.numel() == 1 and mask.all() else torch.where(mask, log_prob, 0)


def is_deterministic(site: Any) -> bool:
    """Say whether a site only records a value, as ``pyro.deterministic`` and ``poutine.reparam`` make one do."""
    law = site["fn"]
    while isinstance(law, (MaskedDistribution, Independent)):
        law = law.base_dist
    return bool(site["infer"].get("_deterministic") or (site["is_observed"] and isinstance(law, Delta)))


def is_factor(site: Any) -> bool:
    return isinstance(site["fn"], Unit) and ORDINAL not in site["infer"]


def is_observation(site: Any) -> bool:
    """Say whether a site holds data. Pyro also marks factors and deterministic sites as observed."""
    if site["type"] != "sample" or not site["is_observed"] or is_deterministic(site):
        return False
    return isinstance(site["value"], Tensor) and observed_value(site).numel() > 0


def observed_value(site: Any) -> Tensor:
    return site["infer"][ORDINAL].answers if ORDINAL in site["infer"] else site["value"]


def without_mask(law: Any, mask: Any) -> tuple[Any, Tensor]:
    """Take the masks off a distribution, and join them to its site's mask. The result is true for what counts."""
    mask = torch.as_tensor(True if mask is None else mask)
    while isinstance(law, MaskedDistribution):
        law, mask = law.base_dist, mask & _mask_of(law)
    return law, mask


def _mask_of(law: MaskedDistribution) -> Tensor:
    """Read a distribution's mask, which Pyro keeps private, from what it does to a log density of 1."""
    probe, zero = copy(law), torch.zeros(())
    probe.base_dist = Delta(zero, log_density=1.0)
    return probe.log_prob(zero) != 0


def counted(site: Any) -> Tensor:
    """Mark the entries of a site's log likelihood that have an observation which no mask leaves out."""
    law, mask = without_mask(site["fn"], site["mask"])
    if ORDINAL in site["infer"]:
        return mask & ~observed_value(site).isnan().all(-1)
    if isinstance(law, Independent) and isinstance(law.base_dist, MaskedDistribution):
        cells = without_mask(law.base_dist, None)[1].expand(law.base_dist.batch_shape)
        return mask & cells.reshape(*law.batch_shape, -1).any(-1)
    return mask
