"""Show progress on a terminal or in a notebook, once a call has taken more than a moment, and give notices."""

import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import cache
from itertools import pairwise
from typing import Any

__all__ = ["no_progress", "notice", "progress"]

# Work is forecast from its best pace in a few stretches, as a warm-up has slow spells. Only a long forecast is shown.
_STRETCHES, _PACE_SECONDS, _LONG_SECONDS = 3, 3.0, 60.0
_DELAY_SECONDS = 2.0


@cache
def _bar() -> Any:
    try:
        from tqdm import tqdm  # tqdm is installed with Pyro
    except ImportError:
        return None
    # tqdm's own lock is shared between processes, so making it would fix multiprocessing's start method.
    return type("Bar", (tqdm,), {"_lock": threading.RLock(), "monitor_interval": 0})


def notice(text: str) -> None:
    """Print a notice on standard error. Unlike a warning, it reports no fault."""
    if sys.stderr is not None:
        print(f"torch_boundcorr: {text}", file=sys.stderr, flush=True)


def no_progress(amount: float = 1) -> None:
    """Stand in for the function that `progress` gives, where no progress is shown."""


class _Forecast:
    def __init__(self, task: str, total: float) -> None:
        self.task, self.left = task, total
        self.start = time.monotonic()
        #: When each stretch of work ended, and how much was left then.
        self.marks: list[tuple[float, float]] = [(0.0, total)]
        self.has_spoken = False

    def update(self, amount: float) -> None:
        self.left -= amount
        elapsed, (then, left_then) = time.monotonic() - self.start, self.marks[-1]
        if self.has_spoken or elapsed < then + _PACE_SECONDS or self.left == left_then:
            return
        self.marks.append((elapsed, self.left))
        if len(self.marks) > _STRETCHES:
            stretches = pairwise(self.marks[-_STRETCHES - 1 :])
            pace = max((before - after) / (end - start) for (start, before), (end, after) in stretches)
            if (seconds := elapsed + self.left / pace) > _LONG_SECONDS:
                self.has_spoken = True
                notice(f"{self.task} will take about {seconds / 60:.1f} minutes at this pace")


@contextmanager
def progress(
    task: str, total: float | None = None, is_quiet: bool = False, forecasts: bool = False
) -> Iterator[Callable[..., Any]]:
    """Show a progress bar.

    The context gives a function to call with each amount of work done, which is 1 by default.
    """
    stream = sys.stderr
    is_watched = type(stream).__module__.startswith("ipykernel") or getattr(stream, "isatty", bool)()
    forecast = _Forecast(task, total) if forecasts and total and not is_quiet else None
    with ExitStack() as stack:
        bar = None
        if is_watched and not is_quiet and _bar() is not None:
            layout = None if total is None else "{l_bar}{bar}| {elapsed}<{remaining}"
            bar = _bar()(desc=task, total=total, bar_format=layout, delay=_DELAY_SECONDS, leave=False, miniters=0)
            stack.enter_context(bar)

        def tick(amount: float = 1) -> None:
            if forecast is not None:
                forecast.update(amount)
            if bar is not None:
                bar.update(amount if total is None else min(amount, total - bar.n))

        yield tick
