"""Fit the pseudo-observations by finite differences of s, the slope in b of all the density but b's own prior.

For a normal pseudo-observation s = h − H·b. The sites are fitted from the last to the first. The later ones then keep
their recentred coordinates, which integrates them out.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from itertools import chain

import numpy as np
import torch

from ...engine.sampler import Density
from ...support.dtypes import Array
from .effects import Effects, RecentringError
from .pseudo import Pseudo, max_couplings

__all__ = ["fit_effects", "given"]

_NUM_POINTS = 8
# A finite difference is this share of an sd.
_WIDTH = 0.01
# Groups that are coupled are moved in up to this many turns for H. C follows up to this many sources.
_MAX_TURNS, _MAX_SOURCES = 500, 2000
# The differences are averaged over as many points as keep a site's fit within this many gradients.
_GRADIENTS_TO_AVERAGE = 1200
# Groups count as coupled if the curvatures from moving them together and apart differ by this share.
_COUPLED = 0.1
# A source scales the pseudo-observations if its effect on s is this nearly a multiple of s, in squared correlation.
_PROPORTIONAL, _MAX_SCALING_SITE = 0.9, 10
# An entry of C is dropped if its source's sd moves u by less than this. A row with this share of entries is dense.
_NEGLIGIBLE, _DENSE = 1e-3, 0.25


@contextmanager
def given(effects: Sequence[Effects]) -> Iterator[None]:
    """Take these sites' coordinates to be their values."""
    try:
        for own in effects:
            own.set_given(True)
        yield
    finally:
        for own in effects:
            own.set_given(False)


def fit_effects(
    effects: Sequence[Effects],
    places: Mapping[str, slice],
    density: Density,
    recentred: Callable[[Array], Array],
    draws: Array,
) -> None:
    """Give each site new pseudo-observations.

    Args:
        effects: The sites of effects, in the model's order.
        places: The place in the vector of each latent site.
        density: The density in the current coordinates, whatever those are.
        recentred: The function that takes rows of written coordinates to the current ones.
        draws: Rows of written coordinates, from the posterior or from near it.
    """
    sds = np.where(draws.std(0) > 0, draws.std(0), 0.1 * (1 + abs(draws[0])))
    written = draws[np.linspace(0, len(draws) - 1, _NUM_POINTS, dtype=int)]
    names = [own.name for own in effects]
    ordinary = [place for name, place in places.items() if name not in names]
    for position in reversed(range(len(effects))):
        points = recentred(written)
        for name in names[: position + 1]:
            points[:, places[name]] = written[:, places[name]]
        sources = ordinary + [places[name] for name in names[:position]]
        with given(effects[: position + 1]), np.errstate(all="ignore"):
            fitter = _Fitter(effects[position], places[names[position]], sources, density, points, sds)
            pseudo = fitter.fit()
        if not all(tensor.isfinite().all() for tensor in pseudo):
            raise RecentringError(f"the density has no finite curvature in the site {names[position]!r}")
        effects[position].set_pseudo(pseudo)
        effects[position].are_coupled = fitter.are_coupled


class _Fitter:
    """The fit of one site. ``sources`` has the places in the vector of the sites that make up θ."""

    def __init__(
        self, effects: Effects, place: slice, sources: list[slice], density: Density, points: Array, sds: Array
    ) -> None:
        self._shape, self._place, self._density = (effects.num_groups, effects.dim), place, density
        self._points, self._sds, self._rng = points, sds, np.random.default_rng(0)
        #: The position in the vector of each source.
        self._sources = np.concatenate([np.arange(own.start, own.stop) for own in sources])
        ends = np.cumsum([own.stop - own.start for own in sources])
        sites = sorted(np.split(np.arange(ends[-1]), ends[:-1]), key=len)
        #: The positions in θ of each site that h follows, from the smallest site to the largest.
        self._sites = sites[: np.searchsorted(np.cumsum([len(site) for site in sites]), _MAX_SOURCES, side="right")]
        self._origin = points[:, self._sources].mean(0)
        self._rates = np.zeros(len(self._sources))
        self._slopes = np.array([self._slope_at(point) for point in points])
        everyone = np.arange(effects.num_groups)
        together = self._column(everyone, 0, np.ones(len(everyone)), num_points=1)
        apart = self._column(everyone, 0, self._rng.permutation((-1.0) ** everyone), num_points=1)
        self.are_coupled = bool(np.linalg.norm(together - apart) > _COUPLED * np.linalg.norm(apart))
        self._num_turns = min(effects.num_groups, _MAX_TURNS // effects.dim) if self.are_coupled else 1
        # All the differences use the same points, so that two which cancel in the model also cancel in the fit.
        num_differences = self._num_turns * effects.dim + sum(map(len, self._sites))
        self._num_points = min(max(_GRADIENTS_TO_AVERAGE // num_differences, 1), _NUM_POINTS)

    def fit(self) -> Pseudo:
        if not self.are_coupled:  # coupled groups can shift far as one, and a weight would bend that ridge
            self._rates = self._fit_rates()
            self._slopes = np.array([self._slope_at(point) for point in self._points])
        curvatures = self._fit_curvatures()
        values = self._points[:, self._place].mean(0).reshape(self._shape)
        pulls = self._slopes.mean(0).reshape(self._shape) + np.einsum("gij,gj->gi", curvatures, values)
        return Pseudo(*map(torch.from_numpy, (curvatures, pulls, self._origin, self._rates, *self._fit_couplings())))

    def _slope_at(self, point: Array) -> Array:
        """Return s/w, or NaN where there is no density."""
        value, slope = self._density(point)
        weight = np.exp(self._rates @ (point[self._sources] - self._origin))
        return slope[self._place] / (weight if np.isfinite(value) else np.nan)

    def _changes(self, positions: Array, steps: Array, num_points: int) -> Array:
        """Return how s/w changes at the last few points, when the coordinates at these positions take these steps."""
        changes = []
        for point, slope in zip(self._points[-num_points:], self._slopes[-num_points:], strict=True):
            moved = point.copy()
            moved[positions] += steps
            changes.append(self._slope_at(moved) - slope)
        return np.array(changes)

    def _derivatives(self, source: int, num_points: int) -> Array:
        position = self._sources[source]
        step = _WIDTH * self._sds[position]
        return self._changes(position, step, num_points) / step

    def _fit_rates(self) -> Array:
        """Find the sources that scale all of s alike, as the log of a noise's sd does."""
        rates, slopes = np.zeros(len(self._sources)), (self._slopes[-2:] * self._sds[self._place]).ravel()
        for source in (source for site in self._sites if len(site) <= _MAX_SCALING_SITE for source in site):
            derivatives = (self._derivatives(source, num_points=2) * self._sds[self._place]).ravel()
            rate = derivatives @ slopes / (slopes @ slopes)
            if rate * (derivatives @ slopes) > _PROPORTIONAL * (derivatives @ derivatives):
                rates[source] = rate
        return rates

    def _fit_curvatures(self) -> Array:
        """Return each group's H₀, with its negative eigenvalues raised to 0."""
        num_groups, dim = self._shape
        everyone = np.arange(num_groups)
        curvatures = np.empty((num_groups, dim, dim))
        for turn in range(self._num_turns):
            for effect in range(dim):
                groups = everyone[turn :: self._num_turns]
                signs = self._rng.choice([-1, 1], len(groups))  # couplings then tend to cancel
                curvatures[groups, effect] = self._column(groups, effect, signs, self._num_points)
        units = self._sds[self._place].reshape(self._shape).mean(0)
        scaled = np.nan_to_num(curvatures, nan=0, posinf=0, neginf=0) * np.outer(units, units)
        eigenvalues, axes = np.linalg.eigh((scaled + scaled.transpose(0, 2, 1)) / 2)
        return (axes * eigenvalues.clip(min=0)[:, None]) @ axes.transpose(0, 2, 1) / np.outer(units, units)

    def _column(self, groups: Array, effect: int, signs: Array, num_points: int) -> Array:
        """Return one column of these groups' H₀, from moving them all at once in these directions."""
        positions = self._place.start + self._shape[1] * groups + effect
        steps = _WIDTH * self._sds[positions] * signs
        changes = self._changes(positions, steps, num_points).mean(0)
        return -changes.reshape(self._shape)[groups] / steps[:, None]

    def _fit_couplings(self) -> tuple[Array, ...]:
        """Return C as `Pseudo` holds it. The smallest sites come first, for as long as there is room."""
        size, sds = self._slopes.shape[1], self._sds[self._place]
        room = max_couplings(size)
        dense: dict[int, Array] = {}
        sparse = [(np.zeros(0, np.int64), np.zeros(0, np.int64), np.zeros(0))]
        for source in chain.from_iterable(self._sites):
            row = self._derivatives(source, self._num_points).mean(0)
            places = np.flatnonzero(abs(row) * sds * self._sds[self._sources[source]] > _NEGLIGIBLE)
            if len(places) > _DENSE * size and size <= room:
                dense[source] = np.nan_to_num(row)
                room -= size
            elif len(places) <= room:
                sparse.append((np.full(len(places), source), places, row[places]))
                room -= len(places)
        rows = np.reshape(list(dense.values()), (len(dense), size))
        return np.array(list(dense), np.int64), rows, *map(np.concatenate, zip(*sparse, strict=True))
