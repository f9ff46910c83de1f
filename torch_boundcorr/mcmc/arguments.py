"""Refuse the arguments of `MCMC` that no sampler could run with, before any work is done."""

from collections.abc import Mapping, Sequence
from typing import Any

from torch import Tensor

from ..support.messages import abridged
from ..tracing.target import Site

__all__ = ["require_saved_sites", "require_starts"]


def require_saved_sites(names: Sequence[str], sites: Sequence[Site]) -> None:
    known = [site.name for site in sites]
    for name in names:
        if name not in known:
            raise ValueError(f"save_params names {name!r}, which is not one of the latent sites {abridged(known)}")


def require_starts(starts: Sequence[Mapping[str, Any]], sites: Sequence[Site]) -> None:
    for start in starts:
        for site in sites:
            if site.name not in start:
                raise ValueError(f"initial_params lacks the site {site.name!r}. It must give every latent site")
            value = start[site.name]
            if not isinstance(value, Tensor):
                raise ValueError(f"initial_params[{site.name!r}] must be a tensor, but is {abridged(value)}")
            if value.shape != site.shape:
                raise ValueError(
                    f"initial_params[{site.name!r}] must have the shape {tuple(site.shape)} for each chain, but has "
                    f"{tuple(value.shape)}. It holds the site's unconstrained coordinates, not its value"
                )
