"""Warn of what makes a posterior untrustworthy, and say what to try."""

import math
from statistics import NormalDist

import numpy as np

from ..structure import Structure
from ..support.dtypes import Array
from ..support.messages import entry_name, warn
from .data import Data

__all__ = ["check_chains", "check_data"]

_MAX_R_HAT, _MIN_EFFECTIVE_IN_A_CHAIN = 1.02, 100
# The chance of a warning when all the restrictions hold.
_FALSE_ALARM = 0.003
_SHOWN = 5
_TERMS = 80


def check_chains(labels: list[str], effective: Array, r_hat: Array, diverging: Array) -> None:
    chains, draws = diverging.shape
    if diverging.any():
        warn(
            f"{diverging.sum()} of {diverging.size} transitions diverged, so the posterior may be biased. It reaches "
            "matrices that are all but singular. Try fewer variables, looser restrictions, or a larger concentration"
        )
    if (r_hat > _MAX_R_HAT).any():
        k = int(np.nanargmax(r_hat))
        warn(
            f"the chains disagree: R-hat is {r_hat[k]:.3f} for {labels[k]}, and should be below {_MAX_R_HAT}. "
            f"Try draws={4 * max(draws, 250)}. If that does not help, the posterior may have several modes"
        )
    effective = np.nan_to_num(effective)
    if len(effective) and effective.min() < _MIN_EFFECTIVE_IN_A_CHAIN * chains:
        k = int(effective.argmin())
        warn(
            f"there are too few effective draws: {effective[k]:.0f} for {labels[k]}, where "
            f"{_MIN_EFFECTIVE_IN_A_CHAIN * chains} are needed for its interval. Try draws={4 * max(draws, 250)}"
        )


def _listed(items: list[str]) -> str:
    return "; ".join(items[:_SHOWN]) + (f"; and {len(items) - _SHOWN} more" if len(items) > _SHOWN else "")


def check_data(data: Data, structure: Structure) -> None:
    """Name the pairs that are never seen together, and those whose sample correlation is far from any allowed one."""
    if unseen := np.argwhere(np.tril((data.overlaps == 0) & ~structure.known)).tolist():
        warn(
            f"no row has both values of {_listed([entry_name(i, j, structure.names) for i, j in unseen])}. "
            "Such a correlation is known only through the prior, the restrictions and the other correlations"
        )
    i, j = np.nonzero(np.tril(structure.restricted & (data.overlaps > 3)))
    if not len(i):
        return
    # A tie is held to the middle of its members.
    target, slots = data.correlations[i, j], structure.slot[i, j]
    series = _hermite_series(data)
    latent = _latent(target, series[i] * series[j]) if data.categories else target
    allowed = latent.copy()
    for slot in np.unique(slots[structure.tied[i, j]]):
        allowed[slots == slot] = np.median(latent[slots == slot])
    allowed = allowed.clip(*(end[i, j] for end in structure.limits))
    expected = _observed(allowed, series[i] * series[j]) if data.categories else allowed
    gaps = np.arctanh(target.clip(-0.999999, 0.999999)) - np.arctanh(expected.clip(-0.999999, 0.999999))
    scores = abs(gaps) * (allowed != latent) * np.sqrt(data.overlaps[i, j] - 3)
    limit = -NormalDist().inv_cdf(_FALSE_ALARM / 2 / len(i))
    worst = [k for k in np.argsort(-scores) if scores[k] > limit]
    if data.categories:
        worst = [k for k in worst[:200] if abs(target[k] - expected[k]) > limit * _error(data, i[k], j[k])]
    if worst:
        found = [
            f"{entry_name(i[k], j[k], structure.names)} is {latent[k]:.2f} in the sample, but must be "
            + structure.restriction(i[k], j[k])
            for k in worst
        ]
        warn(
            f"the data contradict a restriction: {_listed(found)}. The posterior obeys it, which bends the other "
            "correlations too. Loosen it, or look for a reverse-keyed item and turn it round"
        )


def _hermite_series(data: Data) -> Array:
    """By Mehler's formula, two columns whose scores correlate at ρ correlate at Σ a[k]·b[k]·ρ^(k + 1)."""
    series = np.eye(1, _TERMS).repeat(data.dim, 0)
    for j, labels in data.categories.items():
        shares = (data.values[:, j, None] < np.arange(1, len(labels))).sum(0) / data.overlaps[j, j]
        cuts = np.array([NormalDist().inv_cdf(share) for share in shares.clip(1e-12, 1 - 1e-12)])
        earlier, term = 0 * cuts, np.exp(-(cuts**2) / 2) / math.sqrt(2 * math.pi) / np.nanstd(data.values[:, j])
        for k in range(_TERMS):
            series[j, k] = term.sum() / math.sqrt(k + 1)
            earlier, term = term, (cuts * term - math.sqrt(k) * earlier) / math.sqrt(k + 1)
    return series


def _observed(latent: Array, products: Array) -> Array:
    return latent * np.polynomial.polynomial.polyval(latent, products.T, tensor=False)


def _latent(observed: Array, products: Array) -> Array:
    latent = np.zeros_like(observed)
    for step in 0.5 ** np.arange(1, 14):
        latent += step * np.sign(observed - _observed(latent, products))
    return latent


def _error(data: Data, i: int, j: int) -> float:
    """The standard error of a sample correlation. Rare categories make it larger than Fisher's."""
    pair = data.values[:, [i, j]]
    pair = pair[~np.isnan(pair).any(1)]
    x, y = ((pair - pair.mean(0)) / pair.std(0).clip(min=1e-12)).T
    return float((x * y - data.correlations[i, j] * (x**2 + y**2) / 2).std() / math.sqrt(len(pair)))
