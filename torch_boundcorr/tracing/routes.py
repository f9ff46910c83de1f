"""The ways to work out a target's density, from the fastest down, each held to Pyro's own."""

import math
import warnings
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from .. import kernels
from ..sampler import Density
from ..support.dtypes import Array
from ..support.progress import progress
from .densities import GraphDensity, record_density
from .recording import cause_of
from .target import Target

__all__ = ["KEEP_IN_TORCH", "Route", "checks_at", "routes"]

KEEP_IN_TORCH = "Keep latents in torch, and branch by torch.where"
# A graph is checked this far from the start, as the draws from a wrong density cannot show where it is wrong.
_SPREADS = (0.5, 2.0, 6.0)
# A point that Pyro puts this far below the draws is one that the chains would have turned back from anyway.
_NEGLIGIBLE = 50.0


class Check(NamedTuple):
    """Pyro's own log density and gradient at a point."""

    point: Array
    value: float
    slope: Array


def checks_at(target: Target, points: Sequence[Array]) -> list[Check]:
    return [Check(point, *target.pyro_density(point)) for point in points]


def _checks_around(target: Target, start: Array) -> list[Check]:
    """Check on both sides of the start. The chains may never go there, so the model's complaints are ignored."""
    rng, checks = np.random.default_rng(0), []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for spread in _SPREADS:
            move = spread * rng.choice([-1, 1], len(start)) * rng.uniform(0.5, 1.5, len(start))
            for point in (start + move, start - move):
                with suppress(Exception):
                    checks += checks_at(target, [point])
    return [check for check in checks if check.value > -math.inf]


@dataclass
class Route:
    density: Density
    #: The rounding error of the model's narrowest dtype. It is 0 for Pyro's own density, which needs no check.
    epsilon: float = 0.0
    #: What kept the model from a faster route, in sentences.
    obstacles: list[str] = field(default_factory=list)
    #: How many points Pyro has worked out, because they broke the guard at each of these lines.
    broken_guards: Counter[str] = field(default_factory=Counter)

    @property
    def is_pyros_own(self) -> bool:
        return not self.epsilon

    def agrees(self, target: Target, checks: Sequence[Check]) -> bool:
        """Say whether this route has Pyro's density and gradient, to within rounding."""
        return all(self._agrees_at(target, check) for check in checks)

    def _agrees_at(self, target: Target, check: Check) -> bool:
        point, expected, expected_slope = check
        value, slope = self.density(point)
        if -math.inf in (value, expected):
            return value == expected or max(value, expected) < -1 / self.epsilon  # one may overflow first
        gap, slope_gap = abs(value - expected), abs(slope - expected_slope).max()
        allowed = max(30 * self.epsilon, 1e-9) * (1 + abs(expected))
        slope_allowed = max(30 * self.epsilon**0.5, 1e-5) * (1 + abs(expected_slope).max())
        if gap <= allowed and slope_gap <= slope_allowed:
            return True
        # Large terms may cancel. How Pyro's own results jitter over a tiny move shows how many digits they have.
        for move in np.random.default_rng(0).standard_normal((4, len(point))) * 8 * self.epsilon * (1 + abs(point)):
            moved, moved_slope = target.pyro_density(point + move)
            allowed = max(allowed, 10 * abs(moved - expected - move @ expected_slope))
            slope_allowed = max(slope_allowed, 10 * abs(moved_slope - expected_slope).max())
        return bool(gap <= allowed and slope_gap <= slope_allowed)

    def rejects_only_what_pyro_rejects(self, target: Target, rejected: Array, draws: Sequence[Array]) -> bool:
        """Run Pyro at the points where this route gave no density. That also lets the model warn, or raise an error."""
        floor = min(self.density(draw)[0] for draw in draws) - _NEGLIGIBLE
        return all(target.pyro_density(point)[0] < floor for point in rejected if np.isfinite(point).all())


def routes(target: Target, start: Array, is_quiet: bool = False) -> Iterator[Route]:
    """Yield each route that passes its checks. The caller asks for the next if its draws show one to be wrong."""
    with progress("compiling the model", is_quiet=is_quiet) as tick:
        near = checks_at(target, [start])  # the model's own errors and warnings come first
        try:
            graph = record_density(target, start, tick)
        except Exception as error:
            graph, cause = None, cause_of(error)
        if graph is not None:
            density = GraphDensity(graph, target.pyro_density)
            # A point that the graph rejects is checked only if the chains meet it, and so matters.
            far = [check for check in _checks_around(target, start) if density(check.point)[0] > -math.inf]
            uncompiled = Route(density, graph.epsilon, broken_guards=density.broken_guards)
            compiled = _compiled(uncompiled, tick)
    if graph is None:
        yield Route(target.pyro_density, obstacles=[f"The model runs in Python, as {cause}. {KEEP_IN_TORCH}"])
        return
    if compiled is not None:
        # Far out, Pyro may lose digits in float32 that compiled code keeps. There the graph in torch may stand for it.
        differing = [check for check in far if not compiled.agrees(target, [check])]
        if compiled.agrees(target, near) and uncompiled.agrees(target, differing):
            yield compiled
        uncompiled.obstacles.append("The model runs uncompiled, as its compiled density differs from Pyro's own")
    if uncompiled.agrees(target, near + far):
        yield uncompiled
    obstacle = (
        "The model runs in Python, as its traced density differs from Pyro's own. Keep latents in torch, and let the "
        "model depend on nothing that changes from call to call"
    )
    yield Route(target.pyro_density, obstacles=[obstacle])


def _compiled(uncompiled: Route, tick: object) -> Route | None:
    """Compile a route's graph. If that fails, the reason joins the obstacles of the uncompiled route."""
    if not kernels.can_serve():
        return None
    from ..compiler.program import TooLargeError
    from .compiled_density import compile_density

    try:
        density = compile_density(uncompiled.density, tick)  # type: ignore[arg-type]
    except TooLargeError as error:
        uncompiled.obstacles.append(f"The model runs uncompiled, as {error}. Replace its Python loops by plates")
    except Exception as error:
        uncompiled.obstacles.append(f"The model runs uncompiled, as the compiler failed ({error!r})")
    else:
        return Route(density, uncompiled.epsilon, broken_guards=uncompiled.broken_guards)
    return None
