"""Draw from a model: choose its map, whiten it, start the chains, and try again if they diverge."""

from collections.abc import Iterator
from contextlib import nullcontext
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch

from .. import kernels
from ..structure import Structure
from ..support.dtypes import Array
from ..support.messages import warn
from ..support.progress import progress
from ..transforms.registry import is_free_of_dead_ends
from .engines import Settings, run_nuts
from .model import Model
from .whitening import MAX_SIZE, Density, Whitening, find_whitening

__all__ = ["Run", "one_blas_thread", "sample"]

_CHUNK_CELLS = 2**21
# With no more free correlations than this, a third attempt with very small steps takes seconds.
_CHEAP = 10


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


def _has_no_dead_end(structure: Structure) -> bool:
    """For the sequential map. Known zeros that part the variables into free blocks make none either."""
    is_linked = ~structure.known | (structure.base != 0)
    are_blocks = ((is_linked.astype(float) @ is_linked > 0) == is_linked).all()
    are_free_blocks = are_blocks and not structure.restricted[is_linked].any()
    return bool(are_free_blocks or is_free_of_dead_ends(structure) or not structure.num_free)


def _attempts(model: Model) -> list[tuple[str, float]]:
    """The maps to try, each with its acceptance rate."""
    structure, data = model.structure, model.data
    # A large, well informed posterior is nearly normal, and longer steps save it a doubling of its trajectories.
    first = 0.7 if data.dim > 30 and model.rows > 3 * data.dim and not data.categories else 0.8
    if _has_no_dead_end(structure):
        return [("sequential", first), ("sequential", 0.95)]
    # Beyond this size the entropic map would take many minutes.
    careful = "entropic" if structure.num_free <= 130 and structure.dim <= 30 else "guarded"
    # With few rows a posterior reaches the singular matrices, where the guarded map has a wall.
    if model.rows < (15 + 3 * data.dim) * (3 if data.categories else 1) and careful == "entropic":
        return [("entropic", rate) for rate in (0.8, 0.95, 0.99)[: 3 if structure.num_free <= _CHEAP else 2]]
    # The guarded map is linear past a partial correlation of 0.95, where the sequential one stays logarithmic.
    is_collinear = model.rows > 2 * data.dim and 0 < np.linalg.eigvalsh(data.correlations)[0] < 1e-3
    is_collinear = is_collinear and not (structure.known.any() or structure.tied.any() or data.categories)
    attempts = [("guarded", first), (careful, 0.95 if careful == "guarded" else 0.9)]
    return [("sequential", 0.8), *attempts] if is_collinear else attempts


def sample(model: Model, draws: int, chains: int, rng: np.random.Generator, task: str = "sampling") -> Run:
    """The first attempt that does not diverge, or else the last."""
    for method, acceptance in _attempts(model):
        with one_blas_thread():
            run = _attempt(replace(model, method=method), draws, chains, acceptance, rng, task)
        # Where the rows are fewer than the variables, smaller steps would only take longer.
        if not run.diverging.any() or (0 < model.rows <= model.data.dim and run.steps.mean() > 50):
            break
        task = "sampling again, after divergences"
    return run


def _attempt(model: Model, draws: int, chains: int, acceptance: float, rng: np.random.Generator, task: str) -> Run:
    start, latents, dim = model.start(), rng.standard_normal(model.num_latents), model.data.dim
    # With fewer rows the mode is an all but singular matrix, far from the draws.
    has_mode = (not model.rows or model.rows > dim + 1) and len(start) <= MAX_SIZE
    with progress("finding the mode") as tick:

        def density_in(whitening: Whitening) -> Density:
            """With the latents held."""
            density = model.density(whitening)

            def held(u: Array) -> tuple[float, Array]:
                tick()
                value, slope = density(np.append(u, latents))
                return value, slope[: len(u)]

            return held

        found = None
        modes: list[Array] = []
        if has_mode:
            # Known values and ties that the data dislike can make several modes.
            may_have_several = model.rows and len(start) < 200 and (model.structure.known | model.structure.tied).any()
            spread = 2 * (np.arange(len(start)) < model.sizes[0])
            others = [start + spread * rng.standard_normal(len(start)) for _ in range(3 if may_have_several else 0)]
            others += [2 * start - other for other in others]
            found, modes = find_whitening(density_in, [start, *others])
    whitening = found or Whitening.about(start)
    density = model.density(whitening)
    floor = density(np.append(0 * start, latents))[0] - 3 * len(start) - 10

    def start_of(seed: int) -> Array:
        """A draw from the normal that fits at the mode, pulled in if it lands far below."""
        u = np.random.default_rng(seed).standard_normal(len(start))
        points = (np.append(u / 2**k, latents) for k in range(40))
        return next((point for point in points if density(point)[0] > floor), np.append(0 * u, latents))

    settings = Settings(
        draws=draws,
        warmup=150 if found and model.rows > 3 * dim and not len(latents) else 300,
        chains=chains,
        acceptance=acceptance,
        depth=8 if 0 < model.rows <= dim and dim > 12 else 10,
        seed=int(rng.integers(2**62)),
        kept=len(start),
        # On a few variables, threads lose more in waiting for Python's lock than they gain.
        is_parallel=dim > 6 or len(latents) > 0 or model.method == "entropic",
    )
    with progress(task, chains * (settings.warmup + draws)) as tick:
        run = Run(model, whitening, *run_nuts(density, start_of, settings, tick))
    for mode in modes:
        way = (mode - whitening.mode) / whitening.scale**2
        if not ((run.points() - whitening.mode) @ way > 0.7 * (mode - whitening.mode) @ way).any():
            warn(
                "the posterior has a second mode that the chains did not reach, so these draws show only a part of it. "
                "Bound a correlation to one sign to pick a mode, or loosen the known values and ties"
            )
            break
    return run
