"""Convex problems over a structure's set: the nearest matrix, the completion, and each correlation's range."""

from .completion import complete
from .ranges import feasible_range
from .repair import nearest

__all__ = ["complete", "feasible_range", "nearest"]
