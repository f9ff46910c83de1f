"""The ways to work out a target's density, from the fastest down, each held to Pyro's own."""

import math
from collections.abc import Iterator, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import torch

from .. import kernels
from ..sampler import Density
from ..support.dtypes import Array
from ..support.internals import can_record
from ..support.stand_ins import standing_in
from .bridge import native_density
from .calls import Calls, in_plain_torch
from .compiling import CompilerError
from .recorder import Recorder, Recording, UntraceableError
from .rewriting import Rewriter
from .target import Target

__all__ = ["Route", "checks_at", "record", "routes"]

# How many of the latest points without a density are kept.
_OUTSIDE = 32
# A point that Pyro puts this far below the draws is one that the chains would have turned back from anyway.
_NEGLIGIBLE = 50.0


class Check(NamedTuple):
    """Pyro's own log density and gradient at a point."""

    point: Array
    value: float
    slope: Array


def checks_at(target: Target, points: Sequence[Array]) -> list[Check]:
    return [Check(point, *target.pyro_density(point)) for point in points]


@dataclass
class Route:
    density: Density
    #: The rounding of its narrowest dtype. It is 0 for Pyro's own density, which needs no check.
    epsilon: float = 0.0
    #: The latest points at which it gave no density. Rows that are not yet used are NaN.
    outside: Array = field(default_factory=lambda: np.empty((0, 0)))
    #: Whatever its kernels need to stay alive.
    calls: Calls | None = None

    @property
    def is_pyros_own(self) -> bool:
        return not self.epsilon

    def agrees(self, target: Target, checks: Sequence[Check]) -> bool:
        """Whether it has Pyro's density and gradient, to within rounding."""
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

    def has_no_holes(self, target: Target, draws: Sequence[Array]) -> bool:
        """Whether Pyro too turns back where it did. Running Pyro there also lets the model warn, or raise its error."""
        floor = min(self.density(draw)[0] for draw in draws) - _NEGLIGIBLE
        return all(target.pyro_density(point)[0] < floor for point in self.outside if np.isfinite(point).all())


def routes(target: Target, starts: Sequence[Array], obstacles: list[str]) -> Iterator[Route]:
    """Each has passed its check at scattered points. What stands in the way of a faster one joins ``obstacles``."""
    rng = np.random.default_rng(0)
    points = [start + spread * rng.standard_normal(len(start)) for start in starts[:2] for spread in (0, 0.1, 0.5)]
    checks = checks_at(target, points)  # the model's own errors and warnings come first
    calls = Calls() if kernels.can_serve() else None
    try:
        recording = record(target, starts[0], calls)
    except Exception as error:
        cause = str(error).partition("\n")[0]  # Pyro adds a table of shapes
        if not isinstance(error, UntraceableError):
            cause = f"tracing it failed ({type(error).__name__}: {cause})"
        obstacles.append(f"The model runs in Python, as {cause}. Keep latents in torch, and branch by torch.where")
        yield Route(target.pyro_density)
        return
    outside = np.full((_OUTSIDE, target.size), np.nan)
    uncompiled = Route(_GraphDensity(recording, outside), recording.epsilon, outside, calls)
    if uncompiled.agrees(target, checks):
        try:
            compiled = Route(native_density(recording, outside), recording.epsilon, outside, calls)
            if compiled.agrees(target, checks):
                yield compiled
            obstacles.append("The model runs uncompiled, as its compiled density differs from Pyro's own")
        except CompilerError as error:
            obstacles.append(f"The model runs uncompiled, as {error}")
        yield uncompiled
        obstacles.pop()
    obstacles.append(
        "The model runs in Python, as its traced density differs from Pyro's own. Keep latents in torch, and let the "
        "model depend on nothing that changes from call to call"
    )
    yield Route(target.pyro_density)


def record(target: Target, start: Array, calls: Calls | None) -> Recording:
    """A graph from the vector to the gradient, followed by the log density."""
    if not can_record():
        raise UntraceableError("this release of torch lacks a name that tracing needs")
    log_density = target.log_density_by(in_plain_torch if calls is None else calls.value_and_log_det)
    vector = torch.tensor(start, requires_grad=True)
    recorder = Recorder(vector, {} if calls is None else {torch.ops.aten.mm.default: calls.product})
    with torch.enable_grad(), recorder:
        with Rewriter(recorder, calls), standing_in(calls.stand_ins()) if calls else nullcontext():
            total = log_density(vector).reshape(1)
        (gradient,) = torch.autograd.grad(total, vector)
        for failure in recorder.failures:
            total = total.masked_fill(failure.any(), math.nan)
        output = torch.cat([gradient, total.detach()])
    return recorder.finish(output)


class _GraphDensity:
    """The graph, run by Python. It spares the model's own code, Pyro's handlers and autograd."""

    def __init__(self, recording: Recording, outside: Array) -> None:
        self.recording, self.outside, self.num_outside = recording, outside, 0

    def __call__(self, point: Array) -> tuple[float, Array]:
        try:
            with torch.inference_mode():
                (output,) = self.recording.graph.forward(torch.tensor(point), *self.recording.constants)
            results = output.numpy()
        except (RuntimeError, IndexError):  # if it is the model's own, Pyro raises it at this point afterwards
            results = np.full(1, np.nan)
        if np.isfinite(results).all():
            return float(results[-1]), results[:-1]
        self.outside[self.num_outside % len(self.outside)] = point
        self.num_outside += 1
        return -math.inf, np.zeros(len(point))
