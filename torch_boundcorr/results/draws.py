"""Posterior draws and their constraint, from a `Posterior`, from a tensor or from Pyro's ``MCMC``."""

from typing import Any

import torch

from ..constraints import StructuredConstraint, require_constraint, structured_part
from ..support.dtypes import Array, tolerance

__all__ = ["labels_of", "read_draws", "read_one"]


def labels_of(constraint: StructuredConstraint) -> list[str]:
    return list(constraint.names or map(str, range(constraint.dim)))


def read_draws(draws: Any, constraint: Any, site: Any = None) -> tuple[Array, StructuredConstraint, int]:
    """The draws as correlation matrices, their constraint, and how many of their leading axes count draws.

    Those are (chain, draw), or all that come before the prior's own batch. Any others belong to a plate.
    """
    if isinstance(constraint, str):
        constraint, site = site, constraint
    if hasattr(draws, "correlations") and hasattr(draws, "constraint"):  # a Posterior
        return draws.correlations.numpy(), draws.constraint, 2
    if hasattr(draws, "get_samples"):
        draws, constraint = _from_mcmc(draws, constraint, site)
    elif site is not None:
        if not isinstance(draws, dict) or site not in draws:
            raise ValueError(f"the site {site!r} needs an MCMC object, or a dict of draws that holds it")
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
    count = min(2, draws.dim() - 2 - len(batch) * (draws.shape[-2 - len(batch) : -2] == batch))
    plate = [size for size in draws.shape[count:-2] if size > 1]
    draws = draws.reshape(*draws.shape[:count], *plate, *draws.shape[-2:])
    return constraint._correlations(draws.double()).numpy(), constraint, count


def read_one(draws: Any, constraint: Any) -> tuple[Array, StructuredConstraint]:
    """The same for a picture, which shows the draws of one matrix."""
    matrices, constraint, count = read_draws(draws, constraint)
    if matrices.ndim > count + 2:
        raise ValueError(
            f"these draws hold a plate of shape {matrices.shape[count:-2]}. Pick one matrix, as in "
            "mcmc.get_samples(group_by_chain=True)[site][:, :, 0]"
        )
    return matrices, constraint


def _from_mcmc(mcmc: Any, constraint: Any, site: str | None) -> tuple[torch.Tensor, Any]:
    samples = mcmc.get_samples(group_by_chain=True)
    if samples is None:
        raise ValueError("this MCMC object has no draws yet: call its run() first")
    supports = {name: found for name, own in (mcmc.transforms or {}).items() if (found := structured_part(own.domain))}
    if site is None and len(supports) == 1:
        (site,) = supports
    if site not in samples:
        raise ValueError(f"site must be the name of one of the sites {list(samples)}, but is {site!r}")
    if constraint is None and site not in supports:
        raise ValueError(f"the site {site!r} has no prior from this package: pass a constraint as well")
    return samples[site], supports[site] if constraint is None else constraint
