"""Run NUTS on a density: nutpie's where it is installed, and otherwise Pyro's."""

from collections.abc import Sequence

import numpy as np

from ...support.dtypes import Array
from ...support.progress import progress
from . import by_nutpie, by_pyro
from .chains import Chains, Density, Settings
from .metrics import AxisMetric
from .moving import Frame
from .warmup import Refitting, run_with_pilot

__all__ = ["has_nutpie", "run_nuts"]

_CHUNK_CELLS = 2**17


def has_nutpie() -> bool:
    return by_nutpie.core() is not None


def run_nuts(
    density: Density,
    starts: Sequence[Array],
    settings: Settings,
    task: str = "sampling",
    is_quiet: bool = False,
    refitting: Refitting | None = None,
) -> Chains:
    """Run a chain from each start. An error that the density raises after the warm-up stops them all."""
    rng, engine = np.random.default_rng(settings.seed), by_nutpie if has_nutpie() else by_pyro
    with progress(task, len(starts) * (settings.warmup + settings.draws), is_quiet, forecasts=True) as tick:

        def run(starts: Sequence[Array | Frame], settings: Settings) -> Chains:
            seeds = rng.integers(2**62, size=len(starts)).tolist()
            chains = engine.run_chains(density, list(zip(starts, seeds, strict=True)), settings, tick)
            return Chains(*map(np.stack, zip(*chains, strict=True)))

        def run_in(metric: AxisMetric, starts: Sequence[Array], settings: Settings) -> Chains:
            frames = [Frame(start, metric) for start in starts]
            stored = np.union1d(settings.kept, metric.spanned())  # each other coordinate needs only its own u
            chains = _in_points(run(frames, settings._replace(kept=stored)), frames, stored)
            if len(stored) == len(settings.kept):
                return chains
            return chains._replace(points=chains.points[..., np.searchsorted(stored, settings.kept)])

        if settings.is_whitened:
            return run(starts, settings)
        return run_with_pilot(run_in, density, starts, settings, refitting)


def _in_points(chains: Chains, frames: Sequence[Frame], kept: Array) -> Chains:
    """Take the draws from each chain's own coordinates to those of the density."""
    for chain, frame in enumerate(frames):
        own = Frame(frame.origin[kept], frame.metric.on(kept))
        for part in np.array_split(chains.points[chain], 1 + chains.points[chain].size // _CHUNK_CELLS):
            part[:] = own.point_at(part)
        chains.whole_draws[chain] = frame.point_at(chains.whole_draws[chain])
        chains.divergence_ends[chain] = frame.point_at(chains.divergence_ends[chain])
    return chains
