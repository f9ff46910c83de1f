"""NUTS on any density: nutpie's or Pyro's, with progress, and the warnings about chains."""

from .chains import Chains, Density, NativeDensity, Settings
from .health import warn_of_divergences, warn_of_mixing
from .nuts import has_nutpie, run_nuts

__all__ = [
    "Chains",
    "Density",
    "NativeDensity",
    "Settings",
    "has_nutpie",
    "run_nuts",
    "warn_of_divergences",
    "warn_of_mixing",
]
