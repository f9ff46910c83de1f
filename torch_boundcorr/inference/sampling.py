"""Draw from a model: whiten it, start the chains, and try again if they diverge."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..engine.sampler import Chains, Density, Settings, least_divergent, run_nuts
from ..engine.sampler.metrics import axis_metric, hessian_of
from ..support.ascent import ascend
from ..support.dtypes import Array
from .attempts import attempts_for
from .model import Model, Parts
from .modes import Survey, Surveyor, warn_of_modes
from .whitening import Whitening

__all__ = ["Run", "sample"]

_CHUNK_CELLS = 2**19
# A dense Hessian pays up to the first size under ties, and otherwise up to the second.
_MAX_DENSE, _MAX_SMALL_DENSE = 2600, 600
# The metric's axes are limited so that they stay in the cache, and cost less than the gradient.
_MAX_AXIS_CELLS = 2**17
_WARMUP, _WHITENED_WARMUP = 300, 150
# From this size, a whitened posterior's trajectories are cut short.
_LARGE = 3000


class Run(NamedTuple):
    """A model's chains, whose points are whitened and lack the latents."""

    model: Model
    whitening: Whitening
    chains: Chains

    def points(self) -> Array:
        return self.whitening(self.chains.points)

    def chunks(self) -> Iterator[tuple[Parts, Tensor]]:
        """Yield the points of all the draws and their factors, some at a time."""
        whitened = self.chains.points.reshape(-1, self.model.size)
        size = max(1, _CHUNK_CELLS // self.model.data.dim**2)
        for start in range(0, len(whitened), size):
            parts = self.model.split(torch.from_numpy(self.whitening(whitened[start : start + size])))
            yield parts, self.model.transform(parts.x)

    def free_of(self, factors: Tensor) -> Array:
        return self.model.transform._tensors.mean(factors @ factors.mT).numpy()

    def by_chain(self, chunks: list[Array]) -> Array:
        """Join what was made of each chunk, with (chain, draw) as the first two axes."""
        joined = np.concatenate(chunks)
        return joined.reshape(*self.chains.diverging.shape, *joined.shape[1:])

    def correlations(self) -> Array:
        """Return the draws of the free correlations."""
        return self.by_chain([self.free_of(factors) for _, factors in self.chunks()])


def sample(model: Model, draws: int, chains: int, rng: np.random.Generator, task: str = "sampling") -> Run:
    """Sample a model, and try again for as long as its chains diverge."""
    attempts: list[tuple[Run, Survey]] = []
    for attempt in attempts_for(model):
        mapped = replace(model, method=attempt.method)
        surveyor = Surveyor(mapped, rng.standard_normal(model.sizes.latents), rng)
        start = mapped.start()
        survey = surveyor.survey(start)
        whitening = _whitening(surveyor, survey, start)
        density = mapped.density(whitening)
        starts = _starts(density, whitening, surveyor, survey, chains)
        settings = _settings(mapped, draws, attempt.acceptance, rng)
        run = Run(mapped, whitening, run_nuts(density, starts, settings, task))
        attempts.append((run, survey))
        if not run.chains.diverging.any() or _would_only_take_longer(run):
            break
        task = "sampling again, after divergences"
    run, survey = least_divergent(attempts, lambda attempt: attempt[0].chains)
    warn_of_modes(run.model, survey, run.points)
    return run


def _would_only_take_longer(run: Run) -> bool:
    """Return whether another attempt is futile. Smaller steps do not help if there are fewer rows than variables."""
    return bool(0 < run.model.rows <= run.model.data.dim and run.chains.leapfrogs.mean() > 50)


def _settings(model: Model, draws: int, acceptance: float, rng: np.random.Generator) -> Settings:
    is_whitened = model.method != "entropic" and model.is_well_informed
    return Settings(
        draws=draws,
        warmup=_WHITENED_WARMUP if is_whitened else _WARMUP,
        seed=int(rng.integers(2**62)),
        kept=np.arange(model.size),
        acceptance=acceptance,
        depth=_depth(model, is_whitened and acceptance <= 0.8),
        is_whitened=True,
    )


def _depth(model: Model, is_nearly_standard: bool) -> int:
    """Return the most doublings of a trajectory."""
    if is_nearly_standard and model.size > _LARGE:
        # About 1.7·size^¼ leapfrog steps cross most of a standard normal. A further doubling costs as much as it gains.
        return math.ceil(math.log2(1.7 * model.size**0.25))
    is_thin = 0 < model.rows <= model.data.dim and model.data.dim > 12  # its trajectories would run to any limit
    return 8 if is_thin else 10


def _wants_hessian(model: Model) -> bool:
    """Return whether a dense Hessian would pay.

    The normal model's metric ignores ties, known values, bounds and gaps.
    """
    structure, data = model.structure, model.data
    if structure.tied.any() or model.method == "entropic" or not data.count:
        return model.size <= _MAX_DENSE
    is_narrow = (structure.upper - structure.lower < 0.5).any()
    is_odd = is_narrow or structure.known.any() or data.categories or data.missing > 0.1 * data.count * data.dim
    return bool(is_odd) and model.size <= _MAX_SMALL_DENSE


def _whitening(surveyor: Surveyor, survey: Survey, start: Array) -> Whitening:
    """Whiten about the highest mode, or about the start if no mode was found."""
    model = surveyor.model
    if not survey.peaks:
        return model.whitening_about(start)
    mode = survey.peaks[0].point
    if not _wants_hessian(model):
        return model.whitening_about(mode)
    hessian = hessian_of(surveyor.density(Whitening.about(0 * mode)), mode, np.full(len(mode), 1e-7))
    whitening = Whitening(mode, axis_metric(hessian, _MAX_AXIS_CELLS))
    end = ascend(surveyor.density(whitening), 0 * mode, 1e-3, 100)
    # If the climb now goes on a long way, the mode was only a ledge on the way into a funnel.
    is_mode = max(end.point @ end.point, end.slope @ end.slope) < 4 + model.size / 10
    return whitening._replace(origin=whitening(end.point)) if is_mode else model.whitening_about(start)


def _starts(density: Density, whitening: Whitening, surveyor: Surveyor, survey: Survey, count: int) -> list[Array]:
    """Draw the chains' starts from the normal that the whitening stands for. One of far lower density is pulled in."""
    size = len(whitening.origin)

    def height(u: Array) -> float:
        return density(np.concatenate([u, surveyor.latents]))[0]

    floor, starts = height(np.zeros(size)) - 3 * size - 10, []
    for u in surveyor.rng.standard_normal((count, size)):
        pulled = (u / 2**halvings for halvings in range(40))
        starts.append(next((point for point in pulled if height(point) > floor), 0 * u))
    return [np.concatenate([u, surveyor.latents]) for u in starts]
