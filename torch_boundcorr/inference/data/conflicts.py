"""Warn of pairs about which the data say nothing, or contradict a restriction."""

import math
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from ...structure import Structure
from ...support.dtypes import Array
from ...support.messages import listing, pair_name, warn
from ...support.warning_classes import DataWarning
from .forms import Data

__all__ = ["check_conflicts", "contradictions", "sample_correlations"]

# The chance of a warning when all the restrictions hold.
_FALSE_ALARM = 0.003
_TERMS = 80
# With controls, an ordinal pair's sample correlation is a rough guide, and may be off by this much.
_ROUGH = 0.1


class Contradiction(NamedTuple):
    i: int
    j: int
    #: The sample's correlation. For ordinal columns it is that of their scores.
    value: float


def check_conflicts(data: Data, structure: Structure) -> None:
    names = structure.names
    if unseen := np.argwhere(np.tril((data.overlaps == 0) & ~structure.known)).tolist():
        warn(
            f"no row has both values of {listing(pair_name(i, j, names, 40) for i, j in unseen)}. "
            "Such a correlation is known only through the prior, the restrictions and the other correlations",
            DataWarning,
        )
    found = [
        f"{pair_name(i, j, names, 40)} is {value:.2f} in the sample, but must be {structure.restriction(i, j)}"
        for i, j, value in contradictions(data, structure)
    ]
    if found:
        warn(
            f"the data contradict a restriction: {listing(found)}. The posterior obeys it, which bends the other "
            "correlations too. Loosen it, or look for a reverse-keyed item and turn it round",
            DataWarning,
        )


def contradictions(data: Data, structure: Structure) -> list[Contradiction]:
    """Return the pairs whose sample correlation is further from any allowed one than chance explains, worst first."""
    i, j = np.nonzero(np.tril(structure.restricted & (data.effective > 3)))
    if not len(i):
        return []
    observed = data.correlations[i, j]
    series = _hermite_series(data)
    latent = _latent(observed, series[i] * series[j]) if data.categories else observed
    allowed, slots = latent.copy(), structure.slot[i, j]
    for slot in np.unique(slots[structure.tied[i, j]]):  # a tie is held to the middle of its members
        allowed[slots == slot] = np.median(latent[slots == slot])
    least, most = structure.limits
    allowed = allowed.clip(least[i, j], most[i, j])
    expected = _observed(allowed, series[i] * series[j]) if data.categories else allowed
    gaps = np.arctanh(observed.clip(-0.999999, 0.999999)) - np.arctanh(expected.clip(-0.999999, 0.999999))
    scores = abs(gaps) * (allowed != latent) * np.sqrt(data.effective[i, j] - 3)
    limit = -NormalDist().inv_cdf(_FALSE_ALARM / 2 / len(i))
    worst = np.argsort(-scores)[: (scores > limit).sum()].tolist()
    if data.categories:
        slack = _ROUGH if data.spent else 0.0
        worst = [k for k in worst[:200] if abs(observed[k] - expected[k]) > slack + limit * _error(data, i[k], j[k])]
    return [Contradiction(int(i[k]), int(j[k]), float(latent[k])) for k in worst]


def sample_correlations(data: Data) -> Array:
    """Return each pair's correlation in the sample. For ordinal columns it is that of their scores."""
    if not data.categories:
        return data.correlations
    i, j = np.tril_indices(data.dim, -1)
    series, matrix = _hermite_series(data), np.eye(data.dim)
    matrix[i, j] = matrix[j, i] = _latent(data.correlations[i, j], series[i] * series[j])
    return matrix


def _hermite_series(data: Data) -> Array:
    """Return each column's Hermite coefficients.

    By Mehler's formula, columns whose scores correlate at ρ correlate at Σ a[k]·b[k]·ρ^(k + 1).
    """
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
    """Return the correlation of two ordinal columns, given that of their latent scores."""
    return latent * np.polynomial.polynomial.polyval(latent, products.T, tensor=False)


def _latent(observed: Array, products: Array) -> Array:
    """Invert `_observed`, by bisection."""
    latent = np.zeros_like(observed)
    for step in 0.5 ** np.arange(1, 14):
        latent += step * np.sign(observed - _observed(latent, products))
    return latent


def _error(data: Data, i: int, j: int) -> float:
    """Return the standard error of a sample correlation. Rare categories make it larger than Fisher's."""
    pair = data.values[:, [i, j]]
    pair = pair[~np.isnan(pair).any(1)]
    x, y = ((pair - pair.mean(0)) / pair.std(0).clip(min=1e-12)).T
    return float((x * y - data.correlations[i, j] * (x**2 + y**2) / 2).std() / math.sqrt(len(pair)))
