"""Show progress on a terminal, once a call has taken more than a moment."""

from typing import Any

from tqdm import tqdm  # Pyro requires it

__all__ = ["progress"]

_DELAY_SECONDS = 2.0


def progress(task: str, total: int | None = None) -> Any:
    """A context manager with ``update()``. It writes nothing unless standard error is a terminal."""
    layout = None if total is None else "{l_bar}{bar}| {elapsed}<{remaining}"
    return tqdm(desc=task, total=total, bar_format=layout, delay=_DELAY_SECONDS, disable=None, leave=False)
