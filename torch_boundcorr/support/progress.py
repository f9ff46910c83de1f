"""Show progress on a terminal or in a notebook, once a call has taken more than a moment."""

import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

__all__ = ["progress"]

_DELAY_SECONDS = 2.0


@cache
def _bar() -> Any:
    try:
        from tqdm import tqdm  # it comes with Pyro
    except ImportError:
        return None
    # tqdm's own lock is shared between processes, so making it would fix multiprocessing's start method.
    return type("Bar", (tqdm,), {"_lock": threading.RLock(), "monitor_interval": 0})


@contextmanager
def progress(task: str, total: float | None = None) -> Iterator[Callable[..., Any]]:
    """Gives a function to call with each amount of work done, which is 1 by default."""
    stream = sys.stderr
    is_watched = type(stream).__module__.startswith("ipykernel") or getattr(stream, "isatty", bool)()
    if not is_watched or _bar() is None:
        yield lambda amount=1: None
        return
    layout = None if total is None else "{l_bar}{bar}| {elapsed}<{remaining}"
    with _bar()(desc=task, total=total, bar_format=layout, delay=_DELAY_SECONDS, leave=False, miniters=0) as bar:
        yield lambda amount=1: bar.update(amount if total is None else min(amount, total - bar.n))
