"""Tell whether a run of a model had all the rows of its plates."""

from typing import Any

from torch import Tensor

__all__ = ["describe_minibatch"]


def describe_minibatch(trace: Any) -> str | None:
    """Say in a clause which site has only some of a plate's rows, or return None if each has all."""
    for name, site in trace.nodes.items():
        for frame in site.get("cond_indep_stack", ()):
            is_subsampled = frame.vectorized and frame.size != frame.full_size
            num_rows = _num_rows(site, frame) if frame.vectorized else None
            if is_subsampled or num_rows not in (None, 1, frame.size):
                return f"the site {name!r} has {num_rows} of the {frame.full_size} in the plate {frame.name!r}"
    return None


def _num_rows(site: Any, frame: Any) -> int | None:
    """Return the size of a sample site's value along a plate's axis."""
    if site["type"] != "sample" or not hasattr(site["fn"], "event_dim") or not isinstance(site["value"], Tensor):
        return None
    axis = frame.dim - site["fn"].event_dim
    return int(site["value"].shape[axis]) if -axis <= site["value"].dim() else 1
