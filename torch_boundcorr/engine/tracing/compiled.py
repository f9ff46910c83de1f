"""A recorded function in machine code, with its memory and its noise. This needs Numba."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..compiler.fallback import tensor_on
from ..compiler.program import Workspace
from .noise import Noise
from .recorded import Recorded, Results

__all__ = ["Compiled"]


class Compiled:
    def __init__(self, recorded: Recorded, tick: Callable[..., Any]) -> None:
        self._recorded, graph = recorded, recorded.graph
        self.workspace = Workspace(recorded.compile(tick))
        self.noise = Noise(graph, self.workspace)
        arrays = zip(self.workspace.inputs, graph.inputs, strict=True)
        #: The flat values of each input, and then of each draw, where they lie in the workspace.
        self.inputs = [tensor_on(torch.from_numpy(array), buffer) for array, buffer in arrays]
        self._output_ends = np.cumsum([torch.Size(place.shape).numel() for place in graph.outputs])

    def run(self) -> bool:
        """Draw the noise and run. Return False if the run broke a guard or failed, so that it has no results."""
        self.noise.draw()
        self.workspace.run()
        return not np.count_nonzero(self.workspace.guards) and not np.count_nonzero(self.workspace.failures)

    def agrees(self, expected: Results, generator_state: Tensor) -> bool:
        """Say whether the last run gave the function's results. Both began with torch's generator in this state."""
        found = np.split(self.workspace.outputs, self._output_ends[:-1])
        with torch.random.fork_rng(devices=[]):
            torch.set_rng_state(generator_state)
            self.noise.draw()  # any draws that the graph makes itself come after these
            return self._recorded.agrees(self.inputs, found, expected)
