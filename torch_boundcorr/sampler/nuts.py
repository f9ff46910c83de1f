"""Run NUTS on a density: nutpie's where it is installed, and otherwise Pyro's."""

from collections.abc import Sequence

import numpy as np

from ..support.dtypes import Array
from ..support.progress import progress
from . import by_nutpie, by_pyro
from .chains import Chains, Density, Settings
from .whitening import is_worth_whitening, run_whitened

__all__ = ["has_nutpie", "run_nuts"]


def has_nutpie() -> bool:
    return by_nutpie.core() is not None


def run_nuts(
    density: Density, starts: Sequence[Array], settings: Settings, task: str = "sampling", is_quiet: bool = False
) -> Chains:
    """A chain from each start. An error that the density raises stops them all, and is raised here."""
    rng, engine = np.random.default_rng(settings.seed), by_nutpie if has_nutpie() else by_pyro
    with progress(task, len(starts) * (settings.warmup + settings.draws), is_quiet, forecasts=True) as tick:

        def run(density: Density, starts: Sequence[Array], settings: Settings) -> Chains:
            seeds = rng.integers(2**62, size=len(starts)).tolist()
            chains = engine.run_chains(density, list(zip(starts, seeds, strict=True)), settings, tick)
            return Chains(*map(np.stack, zip(*chains, strict=True)))

        if is_worth_whitening(starts, settings):
            return run_whitened(run, density, starts, settings)
        return run(density, starts, settings)
