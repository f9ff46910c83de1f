"""Go between the coordinates of a model as it is written, and those in which its effects are recentred."""

from collections.abc import Callable
from functools import partial

import numpy as np

from ..engine.sampler import Density, Refitting
from ..engine.sampler.metrics import AxisMetric
from ..engine.sampler.warmup import whitening_about
from ..support.dtypes import Array
from .recentring import fit_effects, given
from .target import Target

__all__ = ["Coordinates"]

_MAX_WHITENED, _DRAWS_TO_WHITEN = 500, 100


class Coordinates:
    """The two kinds of coordinates of a target. ``extras`` is its `Target.pyro_extras`, or a faster form of that.

    Points lie along the last axis. One that is not finite stays as it is.
    """

    def __init__(self, target: Target, extras: Callable[[Array], Array]) -> None:
        self._effects, self._extras = target.effects, extras
        self._places = {site.name: site.place for site in target.sites}

    def recentred(self, written: Array) -> Array:
        points = np.array(written, order="C")
        with given(self._effects):
            self.convert_in_place(points)
        return points

    def convert_in_place(self, points: Array) -> Array:
        """Take recentred points to written ones, and return the log-det of that change at each."""
        log_dets = np.zeros(points.shape[:-1])
        for index in np.ndindex(points.shape[:-1]) if self._effects else ():
            point = points[index]
            if np.isfinite(point).all():
                extras, start = self._extras(point), 1
                log_dets[index] = extras[0]
                for effects in self._effects:
                    stop = start + effects.num_groups * effects.dim
                    point[self._places[effects.name]] = extras[start:stop]
                    start = stop
        return log_dets

    def fit_to_written(self, density: Density, written: Array) -> Array:
        """Fit the coordinates to some written draws, and return those draws in the new coordinates."""
        if self._effects:
            fit_effects(self._effects, self._places, density, self.recentred, written.reshape(-1, written.shape[-1]))
        return self.recentred(written)

    def refit(self, density: Density, recentred: Array) -> Array:
        """Fit the coordinates to some draws in the old ones, and return those draws in the new ones."""
        written = recentred.copy()
        self.convert_in_place(written)
        return self.fit_to_written(density, written)

    def refitting(self, density: Density) -> Refitting:
        return Refitting(partial(self.refit, density), self.leading(), self._herds)

    def leading(self) -> Array:
        """Return the places of the smallest ordinary sites, as many as can be whitened together."""
        names = {effects.name for effects in self._effects}
        sites = sorted((_range(place) for name, place in self._places.items() if name not in names), key=len)
        count = np.searchsorted(np.cumsum([len(site) for site in sites]), _MAX_WHITENED, side="right")
        return np.sort(np.concatenate([np.zeros(0, int), *sites[:count]]))

    def _herds(self) -> list[Array]:
        """Return the places of each effect whose groups are coupled, as in a crossed design. They can shift as one."""
        coupled = [effects for effects in self._effects if effects.are_coupled]
        return [_range(self._places[own.name])[effect :: own.dim] for own in coupled for effect in range(own.dim)]

    def whitening(self, density: Density, points: Array) -> AxisMetric:
        """Return the metric that whitens what the fit leaves, from the last few recentred draws of each chain."""
        return whitening_about(density, points[:, -_DRAWS_TO_WHITEN:], self.refitting(density))


def _range(place: slice) -> Array:
    return np.arange(place.start, place.stop)
