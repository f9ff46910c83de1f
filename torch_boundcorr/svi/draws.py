"""Draw the latent sites from a guide, compiled where that is possible."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any

import pyro
import torch
from pyro import poutine
from torch import Tensor

from .. import kernels
from ..engine.compiler.graph import storage_values
from ..engine.tracing.recording import ProgramRecorder
from ..support.internals import keeping_validation
from ..support.progress import progress
from ..support.threads import pyro_turn

__all__ = ["GuideDraws", "isolated"]

# A guide with many latents gives fewer draws, so that they hold no more numbers than this, but never fewer than a few.
_MAX_ENTRIES, _MIN_DRAWS = 2 * 10**7, 50


@contextmanager
def isolated() -> Iterator[None]:
    """Run Pyro programs out of the sight of the caller's handlers, and without validation."""
    with pyro_turn(), keeping_validation(), pyro.validation_enabled(False), poutine.block():
        yield


class GuideDraws:
    """A source of draws from a guide, at the current values of ``parameters``. Other parameters must not change."""

    def __init__(self, guide: Callable[[], Any], parameters: Sequence[Tensor] = ()) -> None:
        self._guide = guide
        self._storages = list({own.data_ptr(): own for own in map(storage_values, parameters)}.values())
        with isolated(), torch.no_grad(), torch.random.fork_rng(devices=[]):
            self._first = self._by_pyro()
            self._draw = self._by_pyro
            if self._first and kernels.can_serve():
                with suppress(Exception):  # Pyro's draws are as good, only slower
                    self._draw = self._compiled()

    def __call__(self, count: int, seed: int) -> dict[str, Tensor]:
        """Return each site's draws along a new first axis. The same seed gives the same noise."""
        size = sum(value.numel() for value in self._first.values())
        count = min(count, max(_MIN_DRAWS, _MAX_ENTRIES // max(size, 1)))
        draws = {name: value.new_empty(count, *value.shape) for name, value in self._first.items()}
        with isolated(), torch.no_grad(), torch.random.fork_rng(devices=[]), progress("drawing", count) as tick:
            torch.default_generator.manual_seed(seed)
            for index in range(count if draws else 0):
                for name, value in self._draw().items():
                    draws[name][index] = value
                tick()
        return draws

    def _by_pyro(self) -> dict[str, Tensor]:
        trace = poutine.util.prune_subsample_sites(poutine.trace(self._guide).get_trace())
        sites: dict[str, Any] = dict(trace.iter_stochastic_nodes())
        return {name: site["value"].detach() for name, site in sites.items() if not site["infer"].get("is_auxiliary")}

    def _compiled(self) -> Callable[[], dict[str, Tensor]]:
        from ..engine.compiler.program import Program, Workspace
        from ..engine.tracing.noise import Noise

        recorder = ProgramRecorder(self._storages, "a draw", allows_draws=True)
        with recorder.recording():
            recorded = self._by_pyro()
        graph = recorder.finish(list(recorded.values()))
        workspace = Workspace(Program(graph))
        noise = Noise(graph, workspace)
        parts = torch.from_numpy(workspace.outputs).split([value.numel() for value in recorded.values()])
        values = {name: part.view(recorded[name].shape) for name, part in zip(recorded, parts, strict=True)}
        inputs = [torch.from_numpy(array) for array in workspace.inputs]

        def draw() -> dict[str, Tensor]:
            state = torch.get_rng_state()
            for target, storage in zip(inputs, self._storages, strict=False):
                target.copy_(storage)
            noise.draw()
            workspace.run()
            if not workspace.guards.any() and not workspace.failures.any():
                return values
            torch.set_rng_state(state)
            return self._by_pyro()

        # A guide that draws from another generator, or that changes from call to call, fails this check.
        state, tolerance = torch.get_rng_state(), graph.epsilon**0.5
        found = draw()
        torch.set_rng_state(state)
        for name, expected in self._by_pyro().items():
            if not torch.allclose(found[name].double(), expected.double(), tolerance, tolerance):
                return self._by_pyro
        return draw
