"""Draw from a model: choose its map, whiten it, start the chains, and try again if they diverge."""

from collections.abc import Iterator
from contextlib import nullcontext
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch

from .. import kernels
from ..support.dtypes import Array
from ..support.progress import progress
from ..transforms.registry import is_free_of_dead_ends
from .engines import Settings, run_nuts
from .model import Model
from .whitening import Density, Whitening, ascend, whiten

__all__ = ["Run", "one_blas_thread", "sample"]

_CHUNK_CELLS = 2**21


class Run(NamedTuple):
    """The draws' first two axes are (chain, draw). They leave out the latents."""

    model: Model
    whitening: Whitening
    whitened: Array
    diverging: Array
    steps: Array

    def points(self) -> Array:
        return self.whitening(self.whitened)

    def factors(self, points: Array) -> Iterator[torch.Tensor]:
        """Those of all the draws, some at a time."""
        x = torch.from_numpy(points[..., : self.model.sizes[0]]).flatten(0, 1)
        return map(self.model.transform, x.split(max(1, _CHUNK_CELLS // self.model.data.dim**2)))

    def correlations(self) -> Array:
        """The free ones."""
        mean = self.model.transform._tensors.mean
        free = torch.cat([mean(factor @ factor.mT) for factor in self.factors(self.points())])
        return free.numpy().reshape(*self.diverging.shape, self.model.sizes[0])


def one_blas_thread() -> Any:
    """The chains have the cores, and a result must not depend on their number."""
    if not kernels.can_serve():
        return nullcontext()
    from ..kernels.compiler import blas_threads

    return blas_threads(2**62, 1)


def _attempts(model: Model) -> list[tuple[str, float]]:
    """The maps to try, each with its acceptance rate."""
    structure, data = model.structure, model.data
    if is_free_of_dead_ends(structure):
        return [("sequential", 0.8), ("sequential", 0.95)]
    if structure.num_free > 130 or structure.dim > 30:  # the entropic map would take many minutes
        return [("guarded", 0.8), ("guarded", 0.95)]
    # With few rows, or with categories, a posterior reaches the singular matrices, where the guarded map has a wall.
    is_weak = data.count < 15 + 3 * data.dim or bool(data.categories)
    return [("guarded", 0.8)] * (not is_weak) + [("entropic", 0.8), ("entropic", 0.95)]


def sample(model: Model, draws: int, chains: int, rng: np.random.Generator, task: str = "sampling") -> Run:
    """The first attempt that does not diverge, or else the last."""
    import os
    attempts = eval(os.environ["ATT"]) if "ATT" in os.environ else _attempts(model)
    for method, acceptance in attempts:
        with one_blas_thread():
            run = _attempt(model.using(method), draws, chains, acceptance, rng, task)
        if "V" in os.environ: print("   ", method, acceptance, "div", run.diverging.sum(), "steps", run.steps.mean(), "axes", run.whitening.axes.shape)
        if not run.diverging.any():
            break
        task = "sampling again, after divergences"
    return run


def _attempt(model: Model, draws: int, chains: int, acceptance: float, rng: np.random.Generator, task: str) -> Run:
    import os
    start, latents = model.start(), rng.standard_normal(model.num_latents)
    warmup = int(os.environ.get("WARM", 150 if model.data.count > 3 * model.data.dim and not len(latents) else 300))
    with progress(task, chains * (warmup + draws)) as tick:

        def density_in(whitening: Whitening) -> Density:
            """With the latents held."""
            density = model.density(whitening)

            def held(u: Array) -> tuple[float, Array]:
                tick(0)
                value, slope = density(np.append(u, latents))
                return value, slope[: len(u)]

            return held

        whitening, plain = Whitening.about(start), density_in(Whitening.about(0 * start))
        for _ in range(4):
            u, value = ascend(density_in(whitening), 0 * start, tolerance=1e-4, limit=100)
            whitening = whiten(plain, whitening(u), 1e-7 * np.ones(len(start)), tick)
            density = density_in(whitening)
            slope = density(0 * start)[1]
            if "V" in os.environ: print("      mode", value, slope @ slope)
            if slope @ slope < 1 or len(start) > 1500:
                break
        starts = np.empty((chains, len(start) + len(latents)))
        for chain in range(chains):
            u = rng.standard_normal(len(start))
            for _ in range(30):
                if density(u)[0] > value - 3 * len(u) - 10:
                    break
                u /= 2
            starts[chain] = np.append(u, latents)
        settings = Settings(draws, warmup, acceptance, int(rng.integers(2**62)), len(start))
        return Run(model, whitening, *run_nuts(partial(model.density, whitening), starts, settings, tick))
