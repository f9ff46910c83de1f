"""Effective sample sizes and R-hat.

R-hat and the tails' effective sample size are those of Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021). The
other effective sample size is Pyro's, whose own code takes memory in the square of the draws.
"""

from collections.abc import Callable
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import torch

from ...support.dtypes import Array

__all__ = ["MAX_R_HAT", "MIN_LENGTH", "Diagnostics", "diagnostics", "effective_sizes", "plain_r_hats", "tail_sizes"]

#: Chains have not mixed if an R-hat is above this. Among thousands of entries, sound chains would often pass 1.01.
MAX_R_HAT = 1.02
MIN_LENGTH = 4
_CHUNK_CELLS = 2**17
_TAIL = 0.05


class Diagnostics(NamedTuple):
    """The effective sample size and the rank-normalised, folded, split R-hat of each column."""

    effective: Array
    r_hat: Array


def diagnostics(chains: Array) -> Diagnostics:
    """Return the diagnostics of each column of some draws, whose first two axes are (chain, draw)."""
    return Diagnostics(effective_sizes(chains), _by_column(_r_hat, chains))


def effective_sizes(chains: Array) -> Array:
    return _by_column(_effective_size, chains)


def tail_sizes(chains: Array) -> Array:
    """Return for each column the lesser of the effective sample sizes of its 5% and 95% quantiles."""
    return _by_column(_tail_size, chains)


def plain_r_hats(chains: Array) -> Array:
    """Return the split R-hats of the draws as they are, which miss chains that differ only in spread."""
    return _by_column(lambda part: _variance_ratio(_halves(part)), chains)


def _by_column(statistic: Callable[[Array], Array], chains: Array) -> Array:
    """Apply a statistic to a few columns at a time, which it gets by (column, chain, draw)."""
    results = np.full(chains.shape[2], np.nan)
    width = max(1, _CHUNK_CELLS // (chains.shape[0] * chains.shape[1]))
    with np.errstate(divide="ignore", invalid="ignore"):
        for start in range(0, chains.shape[2] * (chains.shape[1] >= MIN_LENGTH), width):
            part = np.ascontiguousarray(chains[..., start : start + width].transpose(2, 0, 1), dtype=np.float64)
            results[start : start + width] = statistic(part)
    return results


def _r_hat(chains: Array) -> Array:
    """Return the larger of the R-hats of the draws' ranks, and of the ranks of their distances from the median."""
    halves = _halves(chains)
    distances = abs(halves - np.median(halves, axis=(1, 2), keepdims=True))
    return np.fmax(_variance_ratio(_normal_scores(halves)), _variance_ratio(_normal_scores(distances)))


def _halves(chains: Array) -> Array:
    half = chains.shape[2] // 2
    return np.concatenate([chains[..., :half], chains[..., -half:]], 1)


def _variance_ratio(halves: Array) -> Array:
    length = halves.shape[2]
    return np.sqrt((length - 1) / length + halves.mean(2).var(1, ddof=1) / halves.var(2, ddof=1).mean(1))


def _normal_scores(chains: Array) -> Array:
    """Replace each draw by the normal quantile of its rank in its column. Equal draws share their mean rank."""
    draws = chains.reshape(len(chains), -1)
    order = draws.argsort(1) + draws.shape[1] * np.arange(len(draws))[:, None]
    ordered = draws.take(order)
    is_new = np.ones(draws.shape, bool)
    is_new[:, 1:] = ordered[:, 1:] != ordered[:, :-1]
    firsts = np.flatnonzero(is_new)
    counts = np.diff(firsts, append=draws.size)
    doubled_ranks = 2 * (firsts % draws.shape[1]) + counts - 1
    scores = np.empty(draws.size)
    scores[order.ravel()] = _quantiles_of_half_ranks(draws.shape[1])[doubled_ranks].repeat(counts)
    return scores.reshape(chains.shape)


@lru_cache(maxsize=4)
def _quantiles_of_half_ranks(count: int) -> Any:
    """Return Blom's normal scores of the ranks 1, 1.5, 2 and so on."""
    ranks = 1 + np.arange(2 * count - 1) / 2
    return torch.special.ndtri(torch.from_numpy((ranks - 3 / 8) / (count + 1 / 4))).numpy()


def _tail_size(chains: Array) -> Array:
    low, high = np.quantile(chains, [_TAIL, 1 - _TAIL], axis=(1, 2), keepdims=True)
    return np.fmin(_effective_size((chains <= low).astype(float)), _effective_size((chains >= high).astype(float)))


def _effective_size(chains: Array) -> Array:
    """Return the effective sample size, by Geyer's initial monotone sequence."""
    (_, count, length), means = chains.shape, chains.mean(2)
    spectrum = np.fft.rfft(chains - means[..., None], 2 * length)
    covariances = np.fft.irfft((spectrum.real**2 + spectrum.imag**2).mean(1))[:, :length] / np.arange(length, 0, -1)
    total = covariances[:, :1] + (means.var(1, ddof=1, keepdims=True) if count > 1 else 0)
    correlations = 1 - (covariances[:, :1] * length / (length - 1) - covariances) / total
    correlations[:, 0] = 1
    sums = correlations[:, : length // 2 * 2].reshape(len(chains), -1, 2).sum(2)
    time = 2 * (sums[:, 0] + np.minimum.accumulate(sums[:, 1:].clip(min=0), axis=1).sum(1)) - 1
    # On a short chain the time can come out tiny or negative. This floor is Stan's.
    return count * length / time.clip(min=1 / max(1, np.log10(count * length)))
