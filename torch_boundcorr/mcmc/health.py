"""Warn of chains that cannot be trusted, by the name of the site."""

import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.distributions.transforms import identity_transform

from ..constraints import StructuredConstraint, free_correlations, structured_part
from ..engine.sampler import warn_of_divergences, warn_of_mixing, warn_of_modes
from ..support.dtypes import Array
from ..support.messages import pair_name, warn
from ..support.warning_classes import ModelWarning

__all__ = ["Entries", "check_chains"]

# No map is flat nearer to 0 than this. A smaller share of clipped draws than this changes no summary.
_FAR_OUT, _FEW_CLIPPED = 8.0, 0.002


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


def check_chains(
    samples: Mapping[str, Tensor], transforms: Mapping[str, Any], diverging: Array, recentred: Sequence[str]
) -> bool:
    """Warn of each site that mixes badly, and say whether the chains are healthy. Draws are by (chain, draw)."""
    sites = [
        Entries(name, draws, structured_part(transforms[name].domain) if name in transforms else None)
        for name, draws in samples.items()
    ]
    sites = [site for site in sites if len(site.places)]
    if not sites:
        return True
    values = np.concatenate([site.values for site in sites], axis=2)
    ends = np.cumsum([len(site.places) for site in sites])

    def label_of(column: int) -> str:
        position = int(np.searchsorted(ends, column, "right"))
        return sites[position].label(column - ends[position])

    are_in_modes = warn_of_modes(values, label_of)
    if diverging.any():
        site = max(sites, key=lambda own: _oddness(own.values, diverging))
        remedy = (
            "give the scales priors that say more. The normal effects are already recentred"
            if recentred
            else "reparameterise: a scale near 0 wants non-centred effects"
        )
        advice = f"They stand out most in the site {site.name!r}. Raise target_accept_prob, as to 0.95, or {remedy}"
        warn_of_divergences(diverging, advice)
    are_unmixed = are_in_modes or warn_of_mixing(values, label_of, "num_samples")
    for name, draws in samples.items():
        if name in transforms and structured_part(transforms[name].domain) is None:
            _warn_of_clipping(name, draws, transforms[name])
    return not are_unmixed and not diverging.any()


def _warn_of_clipping(name: str, draws: Tensor, to_coordinates: Any) -> None:
    """Warn if many draws lie where torch's map is flat, so that a coordinate further out would give the same value."""
    if to_coordinates == identity_transform or not draws.is_floating_point():
        return
    with suppress(NotImplementedError, RuntimeError, ValueError):  # not every map can be inverted on such a batch
        coordinates = to_coordinates(draws)
        further = to_coordinates(to_coordinates.inv(1.25 * coordinates))
        is_clipped = (coordinates.abs() > _FAR_OUT) & (further.abs() <= coordinates.abs())
        count = int(is_clipped.sum((0, 1)).max())
        if count > max(1, _FEW_CLIPPED * draws.shape[:2].numel()):
            remedy = "Use float64, or give it" if draws.dtype != torch.float64 else "Give it"
            warn(
                f"{count} of the {draws.shape[:2].numel()} draws of the site {name!r} are piled up at the edge of its "
                f"support, where {draws.dtype} has no more digits. The mass beyond is lost, so the posterior is "
                f"biased. {remedy} a prior with less mass at the edge, or sample it on an unbounded scale",
                ModelWarning,
            )


def _oddness(values: Array, diverging: Array) -> float:
    """Measure how far the divergent draws lie to one side in some entry, allowing for the number of entries."""
    draws, divergent = values.reshape(-1, values.shape[-1]), values[diverging]
    shares = (draws < np.median(divergent, axis=0)).mean(0).clip(1 / len(draws), 1 - 1 / len(draws))
    return float(-len(divergent) * np.log(4 * shares * (1 - shares)).min() / 2 - np.log(values.shape[-1]))
