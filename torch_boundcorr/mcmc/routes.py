"""The routes by which a target's density can be computed, from the fastest down, each checked against Pyro's own."""

import math
import warnings
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import islice
from typing import NamedTuple

import numpy as np
import torch

from .. import kernels
from ..engine.sampler import Density
from ..engine.tracing.recorded import Recorded
from ..engine.tracing.recording import cause_of
from ..support.dtypes import Array
from ..support.progress import progress
from .coordinates import Coordinates
from .densities import GraphDensity, record_density
from .recentring import RecentringError
from .target import Target

__all__ = ["KEEP_IN_TORCH", "Route", "checks_at", "routes"]

KEEP_IN_TORCH = "Keep latents in torch, and branch by torch.where"
# A graph is checked this far from the start, as the draws from a wrong density cannot show where it is wrong.
_SPREADS = (0.5, 2.0, 6.0)
# It is checked farther out as long as the log density stays this close to the start's, as it does under wide priors.
_WIDER_SPREADS, _MAX_FALL = (20.0, 60.0, 200.0), 1000.0
# A point that Pyro puts this far below the draws is one that the chains would have turned back from anyway.
_NEGLIGIBLE = 50.0


class Check(NamedTuple):
    """Pyro's log density and gradient at a point, which a faster route must reproduce."""

    point: Array
    value: float
    slope: Array


def checks_at(target: Target, points: Sequence[Array]) -> list[Check]:
    return [Check(point, *target.pyro_density(point)) for point in points]


def _checks_around(target: Target, start: Check) -> list[Check]:
    rng = np.random.default_rng(0)
    checks = [check for spread in _SPREADS for check in _checks_on_both_sides(target, start.point, spread, rng)]
    for spread in _WIDER_SPREADS:
        wider = _checks_on_both_sides(target, start.point, spread, rng)
        plausible = [check for check in wider if check.value > start.value - _MAX_FALL]
        if not plausible:
            break
        checks += plausible
    return checks


def _checks_on_both_sides(target: Target, start: Array, spread: float, rng: np.random.Generator) -> list[Check]:
    """Run Pyro on both sides of the start. A point at which it has no density, or raises an error, is left out."""
    move = spread * rng.choice([-1, 1], len(start)) * rng.uniform(0.5, 1.5, len(start))
    checks = []
    for point in (start + move, start - move):
        with suppress(Exception):
            checks += checks_at(target, [point])
    return [check for check in checks if check.value > -math.inf]


def _agrees(recorded: Recorded, density: Density, reference: Density, check: Check) -> bool:
    """Say whether a density that runs a graph gives the result of a check that ``reference`` made."""
    value, slope = density(check.point)
    if value == check.value == -math.inf:
        return True
    if -math.inf in (value, check.value):
        return max(value, check.value) < -1 / recorded.graph.epsilon  # one may overflow before the other
    inputs, expected = [torch.from_numpy(check.point)], [check.value, check.slope]
    return recorded.agrees(inputs, [value, slope], expected, lambda moved: reference(moved[0].numpy()))


@dataclass
class Route:
    """One way to compute a target's density, and its `Target.pyro_extras`."""

    target: Target
    density: Density
    extras: Callable[[Array], Array]
    #: The recorded graph that the density runs, in torch or compiled. It is None for Pyro's own density.
    graph: GraphDensity | None = None
    #: What kept the model from a faster route, in sentences.
    obstacles: list[str] = field(default_factory=list)

    @classmethod
    def in_python(cls, target: Target, obstacles: list[str]) -> "Route":
        return cls(target, target.pyro_density, target.pyro_extras, obstacles=obstacles)

    @property
    def coordinates(self) -> Coordinates:
        return Coordinates(self.target, self.extras)

    @property
    def broken_guards(self) -> Counter[str]:
        """For each line that branches on a latent, how many points took the unrecorded branch in Python."""
        return Counter() if self.graph is None else self.graph.broken_guards

    def agrees(self, checks: Sequence[Check]) -> bool:
        """Say whether this route has Pyro's density and gradient, to within rounding."""
        graph, pyros = self.graph, self.target.pyro_density
        return graph is None or all(_agrees(graph.recorded, self.density, pyros, check) for check in checks)

    def rejects_only_what_pyro_rejects(self, rejected: Array, draws: Sequence[Array]) -> bool:
        """Run Pyro at the points where this route gave no density. That also lets the model warn, or raise an error."""
        floor = min(self.density(draw)[0] for draw in draws) - _NEGLIGIBLE
        return all(self.target.pyro_density(point)[0] < floor for point in rejected if np.isfinite(point).all())


def routes(target: Target, start: Array, is_quiet: bool = False, recentre: bool = False) -> Iterator[Route]:
    """Yield each route that passes its checks. The caller asks for the next if its draws show one to be wrong.

    With ``recentre``, the first route is in the recentred coordinates of the target's effects, if it has any.
    """
    recentred = target.recentred() if recentre else target
    if recentred is not target:
        with suppress(RecentringError):
            recentred_start = Coordinates(recentred, recentred.pyro_extras).recentred(start)
            yield from islice(_checked_routes(recentred, recentred_start, is_quiet), 1)
    obstacles = ["Its effects are sampled as they are written, as recentring them failed"] * (recentred is not target)
    for route in _checked_routes(target, start, is_quiet):
        route.obstacles += obstacles
        yield route
    obstacle = (
        "The model runs in Python, as its traced density differs from Pyro's own. Keep latents in torch, and let the "
        "model depend on nothing that changes from call to call"
    )
    yield Route.in_python(target, [obstacle, *obstacles])


def _checked_routes(target: Target, start: Array, is_quiet: bool) -> Iterator[Route]:
    """Yield the compiled route and the graph in torch, if they pass. A model that has no graph gets Pyro's own."""
    if target.effects and not kernels.can_serve():  # without the kernel, a graph would hold on to the first fit
        yield Route.in_python(target, [])
        return
    with progress("compiling the model", is_quiet=is_quiet) as tick:
        (near,) = checks_at(target, [start])  # the model's own errors and warnings come first
        try:
            graph = GraphDensity(record_density(target, start, tick), target)
        except Exception as error:
            graph, cause = None, cause_of(error)
        if graph is not None:
            uncompiled = Route(target, graph, target.pyro_extras, graph)
            compiled = _compiled(uncompiled, tick)
            is_general = _holds_around(target, compiled or uncompiled, near)
    if graph is None:
        yield Route.in_python(target, [f"The model runs in Python, as {cause}. {KEEP_IN_TORCH}"])
        return
    if is_general and compiled is not None:
        if compiled.agrees([near]):
            yield compiled
        uncompiled.obstacles.append("The model runs uncompiled, as its compiled density differs from Pyro's own")
    if is_general and uncompiled.agrees([near]):
        yield uncompiled


def _holds_around(target: Target, route: Route, start: Check) -> bool:
    """Check a route far from the start. The chains may never go there, so the model's warnings are ignored."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return all(_holds_at(target, route, check) for check in _checks_around(target, start))


def _holds_at(target: Target, route: Route, check: Check) -> bool:
    """Say whether a route's graph still stands for the model at a point far from where it was recorded.

    Matrices may be nearly singular there, and rounding alone can then part the route from Pyro. So a graph that differs
    from Pyro is held to a new recording at that point, which does the same arithmetic unless a value was frozen.
    """
    graph, point = route.graph, check.point
    assert graph is not None
    with suppress(Exception):
        # A point that the route rejects is checked only if the chains meet it, and so matters.
        if route.density(point)[0] == -math.inf or route.agrees([check]):
            return True
    try:
        fresh = GraphDensity(record_density(target, point), target)
    except Exception:
        return False
    return _agrees(graph.recorded, graph, fresh, Check(point, *fresh(point)))


def _compiled(uncompiled: Route, tick: object) -> Route | None:
    """Compile a route's graph. If that fails, the reason joins the obstacles of the uncompiled route."""
    if not kernels.can_serve():
        return None
    from .compiled_density import compile_density

    try:
        density, extras = compile_density(uncompiled.density, tick)  # type: ignore[arg-type]
    except Exception as error:
        uncompiled.obstacles.append(f"The model runs uncompiled, as {cause_of(error)}")
    else:
        return Route(uncompiled.target, density, extras, uncompiled.graph)
    return None
