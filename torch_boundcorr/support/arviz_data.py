"""Hand groups of arrays to ArviZ, whose ``from_dict`` differs between its releases 0.x and 1.x."""

from typing import Any

from .extras import require

__all__ = ["arviz_from_groups"]


def arviz_from_groups(
    groups: dict[str, dict[str, Any]], coords: dict[str, Any], dims: dict[str, list[str]], log_likelihood: Any = None
) -> Any:
    """Return an ``InferenceData`` under ArviZ 0.x, and a ``DataTree`` under 1.x. Empty groups are left out.

    ``log_likelihood`` is a finished ``xarray.Dataset``.
    """
    arviz = require("arviz", extra="arviz")
    groups = {name: group for name, group in groups.items() if group}
    is_old = arviz.__version__.startswith("0.")
    labels = {"coords": coords, "dims": dims}
    data = arviz.from_dict(**groups, **labels) if is_old else arviz.from_dict(groups, **labels)
    if log_likelihood and is_old:
        data.add_groups(log_likelihood=log_likelihood)
    elif log_likelihood:
        data["log_likelihood"] = log_likelihood
    return data
