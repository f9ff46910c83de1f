"""Cholesky factors of correlation matrices whose correlations are bounded, known or tied equal."""

import importlib
from typing import TYPE_CHECKING, Any

from . import nn, patterns
from .constraints import bounded_corr_cholesky, bounded_corr_matrix, free_correlations
from .convex import complete, feasible_range, nearest
from .inference.fitting import fit
from .inference.hypotheses.comparing import compare
from .inference.posterior import Posterior
from .ordinal.answers import observe_ordinal
from .priors.diffuse import diffuse_log_prob
from .priors.normalizer import log_normalizer
from .priors.start import init_to_centre
from .results.summary import summary
from .structure import InfeasibleStructureError
from .support.warning_classes import ChainWarning, DataWarning, GuideWarning, ModelWarning, SpeedWarning
from .transforms import (
    EntropicCorrCholeskyTransform,
    GuardedCorrCholeskyTransform,
    RadialCorrCholeskyTransform,
    SequentialCorrCholeskyTransform,
)

if TYPE_CHECKING:
    from . import plot as plot
    from .distributions import BoundedLKJ, BoundedLKJCholesky
    from .mcmc.api import MCMC
    from .results.predictive import Predictive
    from .svi.api import SVI
    from .svi.recentred.guide import AutoRecentred

__version__ = "0.6.0"

__all__ = [
    "AutoRecentred",
    "BoundedLKJ",
    "BoundedLKJCholesky",
    "ChainWarning",
    "DataWarning",
    "EntropicCorrCholeskyTransform",
    "GuardedCorrCholeskyTransform",
    "GuideWarning",
    "InfeasibleStructureError",
    "MCMC",
    "ModelWarning",
    "Posterior",
    "Predictive",
    "RadialCorrCholeskyTransform",
    "SVI",
    "SequentialCorrCholeskyTransform",
    "SpeedWarning",
    "bounded_corr_cholesky",
    "bounded_corr_matrix",
    "compare",
    "complete",
    "diffuse_log_prob",
    "feasible_range",
    "fit",
    "free_correlations",
    "init_to_centre",
    "log_normalizer",
    "nearest",
    "nn",
    "observe_ordinal",
    "patterns",
    "summary",
]

# Importing Pyro patches torch, so it waits until one of these is asked for.
_NEEDING_PYRO = {
    "AutoRecentred": ".svi.recentred.guide",
    "BoundedLKJ": ".distributions",
    "BoundedLKJCholesky": ".distributions",
    "MCMC": ".mcmc.api",
    "Predictive": ".results.predictive",
    "SVI": ".svi.api",
}


def __getattr__(name: str) -> Any:
    if name in _NEEDING_PYRO:
        globals()[name] = getattr(importlib.import_module(_NEEDING_PYRO[name], __name__), name)
        return globals()[name]
    if name == "plot":
        return importlib.import_module(".plot", __name__)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
