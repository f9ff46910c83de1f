"""Keep Ctrl-C from being lost where Python cannot raise it, as in a callback from torch or from machine code."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

__all__ = ["deferring_interrupts"]


@contextmanager
def deferring_interrupts() -> Iterator[Callable[[], None]]:
    """Put off a Ctrl-C until the context ends. A second one acts at once.

    The context gives a function that acts on a waiting Ctrl-C, for long work to call from time to time.
    """
    handler: Any = signal.getsignal(signal.SIGINT)
    waiting: list[tuple[int, Any]] = []

    def act() -> None:
        if waiting:
            handler(*waiting[0])  # if this raises, the interrupt goes on waiting, as the error may yet be swallowed
            waiting.clear()

    def put_off(number: int, frame: Any) -> None:
        act()
        waiting.append((number, frame))

    if threading.current_thread() is not threading.main_thread() or not callable(handler):
        yield act
        return
    signal.signal(signal.SIGINT, put_off)
    try:
        yield act
    finally:
        signal.signal(signal.SIGINT, handler)
        act()
