"""A target's log density and gradient as a graph, which either torch or machine code then runs."""

import math
from collections import Counter
from collections.abc import Callable
from typing import Any

import numpy as np
import torch

from ..engine.compiler import Graph
from ..engine.tracing.recorded import Recorded
from ..engine.tracing.recording import ProgramRecorder
from ..support.dtypes import Array
from ..support.progress import no_progress
from .target import Target

__all__ = ["GraphDensity", "record_density"]


def record_density(target: Target, start: Array, tick: Callable[[], Any] = no_progress) -> Graph:
    """Record the graph from the vector of coordinates to the log density, its gradient and `Target.pyro_extras`."""
    vector = torch.tensor(start, requires_grad=True)
    recorder = ProgramRecorder([vector], "a latent", tick=tick)
    log_density = target.log_density_by(recorder.calls.value_and_log_det if recorder.calls else None)
    with torch.enable_grad(), recorder.recording():
        total, *extras = log_density(vector)
        (gradient,) = torch.autograd.grad(total, vector) if total.requires_grad else (torch.zeros_like(vector),)
    return recorder.finish([total, gradient, *extras])


class GraphDensity:
    """A density that runs a recorded graph in torch, which spares it the model's code, Pyro's handlers and autograd.

    Pyro works out the target's density at a point that breaks a guard.
    """

    def __init__(self, graph: Graph, target: Target) -> None:
        self.recorded = Recorded(graph, has_total=True)
        self.target = target
        #: How many points broke the guard at each line of the model.
        self.broken_guards: Counter[str] = Counter()

    def __call__(self, point: Array) -> tuple[float, Array]:
        with torch.no_grad():
            outcome = self.recorded.in_torch([torch.from_numpy(point)])
        if outcome.broken_guard is not None:
            return self.by_pyro(point, outcome.broken_guard)
        if not outcome.has_failed:
            value, gradient, *_ = outcome.outputs
            if value.isfinite() and gradient.isfinite().all():
                return value.item(), gradient.numpy()
        return -math.inf, np.zeros(len(point))

    def by_pyro(self, point: Array, guard: int) -> tuple[float, Array]:
        self.broken_guards[self.recorded.graph.guard_lines[guard]] += 1
        return self.target.pyro_density(point)
