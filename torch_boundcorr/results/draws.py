"""Posterior draws and their constraint, from a `Posterior`, a tensor, an ``MCMC`` object or an `SVI` object."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..constraints import StructuredConstraint, require_constraint, structured_part
from ..support.dtypes import Array, tolerance
from ..support.messages import abridged, warn
from ..support.warning_classes import DataWarning

__all__ = ["Fitted", "labels_of", "read_draws", "read_one", "supports_of"]

# Few runs have more chains than this, so a longer first axis is more likely to count draws.
_MAX_CHAINS = 32


class Fitted(NamedTuple):
    """The draws of a Pyro model's latent sites, with what is needed to read them."""

    samples: Mapping[str, Tensor]
    #: How many leading axes count draws: two for (chain, draw), and one for a guide.
    num_axes: int
    #: The constraint of each site that has a prior from this package.
    supports: Mapping[str, StructuredConstraint]
    #: The model with its arguments, which gives the deterministic sites.
    model: Callable[[], Any] | None


def labels_of(constraint: StructuredConstraint) -> list[str]:
    return list(constraint.names or map(str, range(constraint.dim)))


def supports_of(transforms: Mapping[str, Any] | None) -> dict[str, StructuredConstraint]:
    """Find our constraints among Pyro's maps from the sites' values to their coordinates."""
    return {name: found for name, own in (transforms or {}).items() if (found := structured_part(own.domain))}


def read_draws(
    draws: Any, constraint: Any, site: Any = None, chains: bool | None = None
) -> tuple[Array, StructuredConstraint, int]:
    """Return the draws as correlation matrices, their constraint, and how many of their leading axes count draws.

    Those axes are (chain, draw), or all that come before the prior's own batch. With ``chains=False`` it is the first
    alone. Any other axes belong to a plate.
    """
    if isinstance(constraint, str):
        constraint, site = site, constraint
    if hasattr(draws, "correlations") and hasattr(draws, "constraint"):  # the draws are a Posterior
        return draws.correlations.numpy(), draws.constraint, 2
    if hasattr(draws, "get_samples") or hasattr(draws, "_fitted"):
        fitted = draws._fitted() if hasattr(draws, "_fitted") else _fitted_by_mcmc(draws)
        draws, constraint = _site_of(fitted, constraint, site)
        chains = fitted.num_axes == 2
    elif site is not None:
        if not isinstance(draws, dict) or site not in draws:
            raise ValueError(f"the site {site!r} needs an MCMC or SVI object, or a dict of draws that holds it")
        draws = draws[site]
    batch = tuple(getattr(constraint, "batch_shape", ())) + tuple(getattr(constraint, "event_shape", ()))[:-2]
    constraint = require_constraint(constraint, StructuredConstraint)
    draws = constraint._as_tensor(draws).detach().cpu()
    constraint._require_shape(draws.shape)
    if not draws.numel():
        raise ValueError(f"there are no draws: the shape is {tuple(draws.shape)}")
    constraint._require_kind(draws)
    # Draws made in float32 may have been widened since.
    slack = tolerance(torch.float32 if draws.dtype == torch.float64 else draws.dtype, constraint.dim)
    if not constraint._contains(draws.double(), slack).all():
        raise ValueError(f"a draw does not meet {constraint}: {constraint._violation(draws)}")
    num_prior_axes = len(batch) if draws.shape[-2 - len(batch) : -2] == batch else 0
    count = min(1 if chains is False else 2, draws.dim() - 2 - num_prior_axes)
    if chains is None and count == 2 and draws.shape[1] > 1 and len(draws) > min(_MAX_CHAINS, max(draws.shape[1], 8)):
        warn(
            f"the draws have shape {tuple(draws.shape)}, which is read as {len(draws)} chains of {draws.shape[1]} "
            "draws. If the first axis counts draws and the second is a plate, as from Predictive, pass chains=False. "
            "If they are chains, pass chains=True",
            DataWarning,
        )
    plate = [size for size in draws.shape[count:-2] if size > 1]
    draws = draws.reshape(*draws.shape[:count], *plate, *draws.shape[-2:])
    return constraint._correlations(draws.double()).numpy(), constraint, count


def read_one(draws: Any, constraint: Any, site: Any, chains: bool | None) -> tuple[Array, StructuredConstraint]:
    """Read draws for a plot, which shows those of one matrix."""
    matrices, constraint, count = read_draws(draws, constraint, site, chains)
    if matrices.ndim > count + 2:
        raise ValueError(
            f"these draws hold a plate of shape {matrices.shape[count:-2]}. Pick one matrix, as in "
            + ("mcmc.get_samples(group_by_chain=True)[site][:, :, 0]" if count == 2 else "draws[:, 0]")
        )
    return matrices, constraint


def _fitted_by_mcmc(mcmc: Any) -> Fitted:
    samples = mcmc.get_samples(group_by_chain=True)
    if samples is None:
        raise ValueError("this MCMC object has no draws yet: call its run() first")
    model = getattr(mcmc.kernel, "model", None)
    with_arguments = model and partial(model, *getattr(mcmc, "_args", ()), **getattr(mcmc, "_kwargs", {}))
    return Fitted(samples, 2, supports_of(mcmc.transforms), with_arguments)


def _site_of(fitted: Fitted, constraint: Any, site: str | None) -> tuple[Tensor, Any]:
    samples = fitted.samples
    if site is None and len(fitted.supports) == 1:
        (site,) = fitted.supports
    if site is not None and site not in samples and fitted.model is not None:
        samples = {**samples, **_deterministic_sites(fitted.model, samples, fitted.num_axes)}
    if site is None or site not in samples:
        raise ValueError(f"site must be the name of one of the sites {abridged(list(samples))}, but is {site!r}")
    if constraint is None and site not in fitted.supports:
        raise ValueError(f"the site {site!r} has no prior from this package: pass a constraint as well")
    return samples[site], fitted.supports[site] if constraint is None else constraint


def _deterministic_sites(model: Callable[[], Any], samples: Mapping[str, Tensor], num_axes: int) -> dict[str, Tensor]:
    from .sites import Sites  # it imports Pyro

    if not samples:
        return {}
    shape = next(iter(samples.values())).shape[:num_axes]
    sites = Sites(model, {name: values.flatten(0, num_axes - 1) for name, values in samples.items()})
    return {name: values.unflatten(0, shape) for name, values in sites.at_each_draw().items()}
