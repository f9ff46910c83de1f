"""Let `engine.tracing` put a call of a kernel in the place of a function, while it records a model's operations."""

import functools
import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, TypeVar, cast

import torch

__all__ = ["replaceable", "standing_in"]

_Function = TypeVar("_Function", bound=Callable[..., Any])
_this_thread = threading.local()


def replaceable(function: _Function) -> _Function:
    """Let a stand-in replace this function. It takes the same arguments, and may return NotImplemented to pass."""

    @functools.wraps(function)
    def wrapper(*arguments: Any, **options: Any) -> Any:
        if not torch.compiler.is_compiling() and wrapper in getattr(_this_thread, "stand_ins", ()):
            result = _this_thread.stand_ins[wrapper](*arguments, **options)
            if result is not NotImplemented:
                return result
        return function(*arguments, **options)

    return cast(_Function, wrapper)


@contextmanager
def standing_in(stand_ins: Mapping[Callable[..., Any], Callable[..., Any]]) -> Iterator[None]:
    _this_thread.stand_ins = stand_ins
    try:
        yield
    finally:
        del _this_thread.stand_ins
