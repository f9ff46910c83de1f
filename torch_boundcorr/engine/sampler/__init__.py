"""NUTS on any density: nutpie's or Pyro's, with progress, and the warnings about chains."""

from .chains import Chains, Density, NativeDensity, Settings, least_divergent
from .health import warn_of_divergences, warn_of_mixing, warn_of_modes
from .nuts import has_nutpie, run_nuts
from .warmup import Refitting, can_refit

__all__ = [
    "Chains",
    "Density",
    "NativeDensity",
    "Refitting",
    "Settings",
    "can_refit",
    "has_nutpie",
    "least_divergent",
    "run_nuts",
    "warn_of_divergences",
    "warn_of_mixing",
    "warn_of_modes",
]
