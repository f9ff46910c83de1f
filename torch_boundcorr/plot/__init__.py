"""Pictures of a structure and of draws from a posterior. Needs the ``plot`` extra.

``draws`` and ``constraint`` are as in `summary`: ``plot.heatmap(mcmc, "L")`` works too.
"""

from .grids import heatmap, structure
from .spreads import intervals, marginals

__all__ = ["heatmap", "intervals", "marginals", "structure"]
