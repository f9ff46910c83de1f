"""Sample a target with NUTS, by the fastest route whose density proves to be Pyro's."""

from collections.abc import Callable, Sequence
from contextlib import suppress

import numpy as np

from .. import kernels
from ..engine.sampler import Chains, Settings, has_nutpie, run_nuts
from ..support.dtypes import Array
from ..support.extras import INSTALL_FAST
from ..support.messages import warn
from ..support.warning_classes import SpeedWarning
from .recentring import RecentringError
from .routes import KEEP_IN_TORCH, Route, checks_at, routes
from .target import Target

__all__ = ["Sampler", "warn_of_obstacles"]

# The points that Pyro works out take most of the time if they are more than this share.
_FEW_BROKEN_GUARDS = 0.01
_CHECKED_DRAWS = 6


class Sampler:
    """A sampler that compiles its target once, for any number of runs. It tells ``report`` what slows a run down.

    Its starts and its draws are in the target's own coordinates, even if it is asked to ``recentre`` the effects.
    """

    def __init__(
        self, target: Target, start: Array, report: Callable[[list[str]], None], is_quiet: bool, recentre: bool
    ) -> None:
        self._report = report
        self._is_quiet = is_quiet
        self._missing = _what_is_not_installed()
        self._routes = routes(target, start, is_quiet, recentre)
        #: The fastest route that has not been found wrong.
        self.route = next(self._routes)

    def run(self, starts: Sequence[Array], settings: Settings, task: str = "sampling") -> Chains:
        while True:
            self._report(self._missing + self.route.obstacles)
            with suppress(RecentringError):
                chains = self._run_on(self.route, starts, settings, task)
                if self.route.graph is None or _holds(self.route, chains):
                    return _as_written(self.route, chains, settings.kept)
            self.route = next(self._routes)

    def _run_on(self, route: Route, starts: Sequence[Array], settings: Settings, task: str) -> Chains:
        refitting = None
        if route.target.effects:
            refitting = route.coordinates.refitting(route.density)
            starts = list(route.coordinates.recentred(np.array(starts)))
            if _keeps_effects(route.target, settings.kept):
                settings = settings._replace(kept=np.arange(route.target.size))
        route.broken_guards.clear()
        try:
            chains = run_nuts(route.density, starts, settings, task, self._is_quiet, refitting)
        except Exception:
            self._report_guards(route, num_points=0)
            raise
        num_transitions = len(starts) * (settings.warmup + settings.draws)
        self._report_guards(route, num_points=num_transitions * chains.leapfrogs.mean())
        return chains

    def _report_guards(self, route: Route, num_points: float) -> None:
        if route.broken_guards.total() > _FEW_BROKEN_GUARDS * num_points:
            ((line, _),) = route.broken_guards.most_common(1)
            self._report(
                [f"The model runs in Python at many points, as it branches on a latent at {line}. {KEEP_IN_TORCH}"]
            )


def _holds(route: Route, chains: Chains) -> bool:
    """Say whether a route has Pyro's density at some of its draws, and where it gave none."""
    size = route.target.size
    draws = list(chains.whole_draws.reshape(-1, size))
    checks = checks_at(route.target, draws[:: -(-len(draws) // _CHECKED_DRAWS)])
    return route.agrees(checks) and route.rejects_only_what_pyro_rejects(chains.rejected.reshape(-1, size), draws)


def _keeps_effects(target: Target, kept: Array) -> bool:
    """Say whether the values of some effects are to be kept. To find them takes all the coordinates of a draw."""
    return not np.isin(kept, target.ordinary_places).all()


def _as_written(route: Route, chains: Chains, kept: Array) -> Chains:
    """Take chains from the route's coordinates to those of the model as it is written.

    The points at which trajectories broke off keep their recentred effects, as only their other sites are read.
    """
    if not route.target.effects:
        return chains
    route.coordinates.convert_in_place(chains.whole_draws)
    if not _keeps_effects(route.target, kept):
        return chains._replace(log_densities=np.full_like(chains.log_densities, np.nan))
    log_dets = route.coordinates.convert_in_place(chains.points)
    points = chains.points if len(kept) == route.target.size else chains.points[..., kept]
    return chains._replace(points=points, log_densities=chains.log_densities - log_dets)


def warn_of_obstacles(said: set[str], obstacles: list[str]) -> None:
    """Warn once of each reason that makes a run slow. ``said`` collects the reasons that have been given."""
    if unsaid := [obstacle for obstacle in obstacles if obstacle not in said]:
        said.update(unsaid)
        warn("this run is slower than it could be. " + ". ".join(unsaid), SpeedWarning)


def _what_is_not_installed() -> list[str]:
    obstacles = []
    if not has_nutpie():
        obstacles.append(f"Without nutpie, Pyro's NUTS runs the chains one after another. {INSTALL_FAST}")
    if not kernels.can_serve():
        obstacles.append(f"Without Numba, the model runs uncompiled, in plain torch. {INSTALL_FAST}")
    return obstacles
