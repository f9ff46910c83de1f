"""The mass that a prior or a posterior has in a region, and the error of its estimate.

A region's mass is that of a looser model, times the share of its draws that lie in the region. The looser model has
the equalities alone. If the share is too small to count, it gets the bounds too, and then ever stiffer penalties
outside the orders.
"""

import math
from collections import defaultdict
from collections.abc import Callable
from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np
import torch

from ...engine.sampler.diagnostics import MAX_R_HAT, diagnostics
from ...priors.normalizer import normalizer_of
from ...priors.sampling import sample_factors
from ...structure import Structure
from ...support.dtypes import Array
from ...support.messages import warn
from ...support.warning_classes import ChainWarning
from ..data.forms import Data
from ..model import Model
from ..sampling import sample
from .evidence import log_evidence
from .regions import Region

__all__ = ["Law", "Terms", "added", "combined", "known", "total"]

#: A log, as a sum of independent estimates with coefficients. Each estimate is a function that gives its value and
#: error, so that one which cancels is never made.
Terms = dict[Callable[[], tuple[float, float]], float]

_CHAINS = 4
# A share is counted if its log has an error below this, or if it is at least this large.
_MAX_ERROR, _MIN_SHARE = 0.025, 0.15
_MAX_STIFFENINGS = 6


def known(value: float, error: float) -> Terms:
    return {lambda: (value, error): 1}


def combined(*parts: tuple[float, Terms]) -> Terms:
    terms: Terms = defaultdict(float)
    for weight, part in parts:
        for estimate, coefficient in part.items():
            terms[estimate] += weight * coefficient
    return {estimate: coefficient for estimate, coefficient in terms.items() if coefficient}


def total(terms: Terms) -> tuple[float, float]:
    values = [np.multiply(estimate(), coefficient) for estimate, coefficient in terms.items()]
    return math.fsum(value for value, _ in values), math.hypot(*(error for _, error in values))


def added(parts: list[Terms]) -> Terms:
    """Return the log of the sum of the masses, to first order in their errors."""
    logs = np.array([value for value, _ in map(total, parts)])
    value = float(np.logaddexp.reduce(logs))
    weights = np.exp(logs - value)
    return combined(*zip(weights, parts, strict=True), (1, known(value - weights @ logs, 0.0)))


class Drawn(NamedTuple):
    #: The free correlations, by (chain, draw).
    free: Array
    #: The log of their model's mass.
    mass: Terms


class Law:
    """LKJ(η) on a structure, times the likelihood of some data, which may be none."""

    def __init__(self, data: Data, whole: Structure, concentration: float, rng: np.random.Generator) -> None:
        self.data, self.whole, self.concentration, self.rng = data, whole, concentration, rng
        self._drawn: dict[Structure, Drawn] = {}

    def draws(self, structure: Structure) -> Drawn:
        if structure not in self._drawn:
            if self.data.count:
                self._drawn[structure] = self._sampled(Model(self.data, structure, self.concentration))
            else:
                self._drawn[structure] = Drawn(self._prior_draws(structure), self._prior_mass(structure))
        return self._drawn[structure]

    def _prior_mass(self, structure: Structure) -> Terms:
        return {cache(lambda: normalizer_of(structure).at(self.concentration)): 1}

    def _prior_draws(self, structure: Structure) -> Array:
        """Draw from the prior. Under a restricted structure, each draw may need a Markov chain of its own."""
        count = 6000 if structure.is_restricted else min(100_000, 10**7 // structure.dim**2)
        factors = sample_factors(structure, torch.full((count,), self.concentration, dtype=torch.float64), self.rng)
        return (factors @ factors.mT).numpy()[(..., *structure.first_entries)][None]

    def _sampled(self, model: Model) -> Drawn:
        run = sample(model, 1500, _CHAINS, self.rng, "comparing hypotheses")
        free = run.correlations()
        if run.chains.diverging.mean() > 0.002 or (diagnostics(free).r_hat > MAX_R_HAT).any():
            warn(
                "some chains behind these Bayes factors diverged or disagree, so their errors may be larger than is "
                "stated. Try fewer variables, or a larger concentration",
                ChainWarning,
            )
        return Drawn(free, {cache(lambda: log_evidence(run, self.rng)): 1})

    def counted(self, holds: Array) -> tuple[float, float]:
        """Return the log of the share of the draws that meet a condition, and its standard error."""
        share = holds.mean()
        if share in (0, 1):
            return (0.0, 1 / holds.size) if share else (-math.inf, math.inf)
        effective = holds.size if len(holds) == 1 else min(holds.size, diagnostics(holds[..., None]).effective[0])
        return math.log(share), math.sqrt((1 - share) / share / effective)

    def share(self, region: Region) -> Terms:
        """Return the log of the region's mass over that of the whole."""
        whole = self.draws(self.whole).mass
        for structure in dict.fromkeys((region.equalities, region.bounded)):
            if structure == region.bounded and not region.orders:
                needs_no_draws = not self.data.count and structure not in self._drawn
                own = self._prior_mass(structure) if needs_no_draws else self.draws(structure).mass
                return combined((1, own), (-1, whole))
            free, mass = self.draws(structure)
            value, error = self.counted(region.holds(structure, free))
            if error < _MAX_ERROR or value > math.log(_MIN_SHARE):
                return combined((1, mass), (1, known(value, error)), (-1, whole))
        return combined((1, self._mass_by_walls(region, structure, free)), (-1, whole))

    def _mass_by_walls(self, region: Region, structure: Structure, free: Array) -> Terms:
        """Estimate the mass of orders that too few draws meet, by new draws that a penalty pushes toward them."""
        i, j, k, n = np.transpose(region.orders)
        gaps = (free[..., structure.slot[i, j]] - free[..., structure.slot[k, n]]).reshape(-1, len(i))
        # A wall must hold back the pull of the data, and each wall loses a part of the share.
        steepness = 2 + 1.5 * max(0, (-gaps.mean(0) / gaps.std(0)).max()) + 2 * ((gaps < 0).mean(0) > 0.05).sum()
        model = Model(self.data, structure, self.concentration, orders=region.orders)
        for stiffening in range(_MAX_STIFFENINGS):
            free, mass = self._sampled(replace(model, stiffness=(2**stiffening * steepness / gaps.std(0)) ** 2))
            value, error = self.counted(region.holds(structure, free))
            if value > math.log(_MIN_SHARE / 2):
                break
        if value == -math.inf:
            raise ValueError("its inequalities leave too thin a set for its mass to be estimated")
        return combined((1, mass), (1, known(value, error)))
