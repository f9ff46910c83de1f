"""Warn of chains that cannot be trusted, by the name of the site."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from torch import Tensor

from ..constraints import StructuredConstraint, free_correlations, structured_part
from ..engine.sampler import warn_of_divergences, warn_of_mixing
from ..engine.sampler.diagnostics import Diagnostics, diagnostics
from ..support.dtypes import Array
from ..support.messages import pair_name

__all__ = ["Entries", "check_chains"]


class Entries:
    """The numbers of a site that vary from draw to draw. For one of our priors, they are the free correlations."""

    def __init__(self, name: str, draws: Tensor, constraint: StructuredConstraint | None) -> None:
        self.name, self.constraint = name, constraint
        values = self._numbers(draws)
        self.shape = values.shape[2:]
        varies = (values != values[:1, :1]).any((0, 1)).ravel()
        # Some entries of a factor or a triangle are constant. If all are, the chains are stuck.
        self.places = np.flatnonzero(varies if varies.any() else ~varies)
        self.values = self.pick(draws)

    def _numbers(self, draws: Tensor) -> Array:
        draws = draws.detach().cpu()
        return (draws if self.constraint is None else free_correlations(draws, self.constraint)).double().numpy()

    def pick(self, draws: Tensor) -> Array:
        """Return these entries of the site's draws, by (chain, draw, entry)."""
        return self._numbers(draws).reshape(*draws.shape[:2], math.prod(self.shape))[..., self.places]

    def _pair_and_index(self, column: int) -> tuple[str, list[int]]:
        index = [int(axis) for axis in np.unravel_index(self.places[column], self.shape)]
        if self.constraint is None:
            return "", index
        return pair_name(*self.constraint.free_pairs[index[-1]], self.constraint.names, 40), index[:-1]

    def label(self, column: int) -> str:
        pair, index = self._pair_and_index(column)
        return f"{pair and f'{pair} in '}the site {self.name!r}{f' at {index}' if index else ''}"

    def short_label(self, column: int) -> str:
        pair, index = self._pair_and_index(column)
        return f"{pair} {index or ''}".strip()


def check_chains(samples: Mapping[str, Tensor], transforms: Mapping[str, Any], diverging: Array) -> None:
    """Warn of each site that mixes badly. The first two axes of its draws, and of ``diverging``, are (chain, draw)."""
    sites = [
        Entries(name, draws, structured_part(transforms[name].domain) if name in transforms else None)
        for name, draws in samples.items()
    ]
    sites = [site for site in sites if len(site.places)]
    if not sites:
        return
    if diverging.any():
        site = max(sites, key=lambda own: _oddness(own.values, diverging))
        warn_of_divergences(
            diverging,
            f"They stand out most in the site {site.name!r}. Raise target_accept_prob, as to 0.95, or "
            "reparameterise: a scale near 0 wants non-centred effects",
        )
    columns = [(site, column) for site in sites for column in range(len(site.places))]
    found = Diagnostics(*np.hstack([diagnostics(site.values) for site in sites]))

    def label_of(place: int) -> str:
        site, column = columns[place]
        return site.label(column)

    warn_of_mixing(found, label_of, diverging.shape, "num_samples")


def _oddness(values: Array, diverging: Array) -> float:
    """Measure how far the divergent draws lie to one side in some entry, allowing for the number of entries."""
    draws, divergent = values.reshape(-1, values.shape[-1]), values[diverging]
    shares = (draws < np.median(divergent, axis=0)).mean(0).clip(1 / len(draws), 1 - 1 / len(draws))
    return float(-len(divergent) * np.log(4 * shares * (1 - shares)).min() / 2 - np.log(values.shape[-1]))
