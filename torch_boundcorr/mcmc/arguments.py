"""Refuse the arguments of `MCMC` that no sampler could run with, before any work is done."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from torch import Tensor

from ..support.messages import abridged
from .target import Site

__all__ = ["require_known_sites", "require_starts", "require_tensors_by_chain"]


def require_known_sites(argument: str, names: Iterable[str], sites: Sequence[Site]) -> None:
    known = [site.name for site in sites]
    for name in names:
        if name not in known:
            raise ValueError(f"{argument} names {name!r}, which is not one of the latent sites {abridged(known)}")


def require_tensors_by_chain(initial_params: Mapping[str, Any], num_chains: int) -> None:
    for name, value in initial_params.items():
        if not isinstance(value, Tensor):
            raise ValueError(f"initial_params[{name!r}] must be a tensor, but is {abridged(value)}")
        if num_chains > 1 and value.shape[:1] != (num_chains,):
            raise ValueError(
                "The leading dimension of tensors in `initial_params` must match the number of chains. "  # as in Pyro
                f"There are {num_chains}, but initial_params[{name!r}] has the shape {tuple(value.shape)}"
            )


def require_starts(starts: Sequence[Mapping[str, Tensor]], sites: Sequence[Site]) -> None:
    for start in starts:
        for site in sites:
            if site.name not in start:
                raise ValueError(f"initial_params lacks the site {site.name!r}. It must give every latent site")
            if start[site.name].shape != site.shape:
                raise ValueError(
                    f"initial_params[{site.name!r}] must have the shape {tuple(site.shape)} for each chain, but has "
                    f"{tuple(start[site.name].shape)}. It holds the site's unconstrained coordinates, not its value"
                )
