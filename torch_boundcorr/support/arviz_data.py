"""Hand groups of arrays to ArviZ, whose ``from_dict`` differs between its releases 0.x and 1.x."""

from typing import Any

from .extras import require

__all__ = ["arviz_from_groups"]


def arviz_from_groups(groups: dict[str, dict[str, Any]], coords: dict[str, Any], dims: dict[str, list[str]]) -> Any:
    """Return an ``InferenceData`` under ArviZ 0.x, and a ``DataTree`` under 1.x. Empty groups are left out."""
    arviz = require("arviz", extra="arviz")
    groups = {name: group for name, group in groups.items() if group}
    if arviz.__version__.startswith("0."):
        return arviz.from_dict(**groups, coords=coords, dims=dims)
    return arviz.from_dict(groups, coords=coords, dims=dims)
