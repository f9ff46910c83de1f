"""Effective sample sizes and R-hat.

The estimators are Pyro's, but Pyro's code takes memory in the square of the draws.
"""

from typing import NamedTuple

import numpy as np

from ...support.dtypes import Array

__all__ = ["MIN_LENGTH", "Diagnostics", "diagnostics"]

MIN_LENGTH = 4
_CHUNK_CELLS = 2**18


class Diagnostics(NamedTuple):
    """The effective sample size and split R-hat of each column."""

    effective: Array
    r_hat: Array


def diagnostics(chains: Array) -> Diagnostics:
    """Return the diagnostics of each column of some draws, whose first two axes are (chain, draw)."""
    results = np.full((2, chains.shape[2]), np.nan)
    width = max(1, _CHUNK_CELLS // (chains.shape[0] * chains.shape[1]))
    with np.errstate(divide="ignore", invalid="ignore"):
        for start in range(0, chains.shape[2] * (chains.shape[1] >= MIN_LENGTH), width):
            part = np.ascontiguousarray(chains[..., start : start + width].transpose(2, 0, 1), dtype=np.float64)
            results[:, start : start + width] = _effective_size(part), _r_hat(part)
    return Diagnostics(*results)


def _r_hat(chains: Array) -> Array:
    half = chains.shape[2] // 2
    halves = np.concatenate([chains[..., :half], chains[..., -half:]], 1)
    return np.sqrt((half - 1) / half + halves.mean(2).var(1, ddof=1) / halves.var(2, ddof=1).mean(1))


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
