"""Sample a target with NUTS, by the fastest route whose density proves to be Pyro's."""

from collections.abc import Callable, Sequence

from .. import kernels
from ..engine.sampler import Chains, Settings, has_nutpie, run_nuts
from ..support.dtypes import Array
from ..support.extras import INSTALL_FAST
from ..support.messages import warn
from ..support.warning_classes import SpeedWarning
from .routes import KEEP_IN_TORCH, Route, checks_at, routes
from .target import Target

__all__ = ["Sampler", "warn_of_obstacles"]

# The points that Pyro works out take most of the time if they are more than this share.
_FEW_BROKEN_GUARDS = 0.01
_CHECKED_DRAWS = 6


class Sampler:
    """A sampler that compiles its target once, for any number of runs. It tells ``report`` what slows a run down."""

    def __init__(self, target: Target, start: Array, report: Callable[[list[str]], None], is_quiet: bool) -> None:
        self.target = target
        self._report = report
        self._is_quiet = is_quiet
        self._missing = _what_is_not_installed()
        self._routes = routes(target, start, is_quiet)
        self._route = next(self._routes)

    def run(self, starts: Sequence[Array], settings: Settings, task: str = "sampling") -> Chains:
        while True:
            route = self._route
            self._report(self._missing + route.obstacles)
            route.broken_guards.clear()
            try:
                chains = run_nuts(route.density, starts, settings, task, self._is_quiet)
            except Exception:
                self._report_guards(route, num_points=0)
                raise
            num_transitions = len(starts) * (settings.warmup + settings.draws)
            self._report_guards(route, num_points=num_transitions * chains.leapfrogs.mean())
            if route.recorded is None or self._holds(route, chains):
                return chains
            self._route = next(self._routes)

    def _holds(self, route: Route, chains: Chains) -> bool:
        draws = list(chains.whole_draws.reshape(-1, self.target.size))
        checks = checks_at(self.target, draws[:: -(-len(draws) // _CHECKED_DRAWS)])
        rejected = chains.rejected.reshape(-1, self.target.size)
        return route.agrees(checks) and route.rejects_only_what_pyro_rejects(self.target, rejected, draws)

    def _report_guards(self, route: Route, num_points: float) -> None:
        if route.broken_guards.total() > _FEW_BROKEN_GUARDS * num_points:
            ((line, _),) = route.broken_guards.most_common(1)
            self._report(
                [f"The model runs in Python at many points, as it branches on a latent at {line}. {KEEP_IN_TORCH}"]
            )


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
