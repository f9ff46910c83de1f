"""Memoise by value: by a structure, or by arguments that may be lists, dicts, arrays, tensors or frames."""

import functools
import io
import pickle
import threading
from collections.abc import Callable
from typing import Any, TypeVar

import torch

from .internals import outside_graphs, to_numpy

__all__ = ["memoise", "memoise_by_value"]

_Result = TypeVar("_Result")
_MAX_SIZE = 128


class _KeyWriter(pickle.Pickler):
    """Pickling tells 1 from 1.0 and True, and sees a change made in place. Keys are never unpickled."""

    def reducer_override(self, value: Any) -> Any:
        if not isinstance(value, torch.Tensor):
            return NotImplemented
        array = None if value.is_complex() else to_numpy(value)
        if array is None:
            raise pickle.PicklingError
        return tuple, (str(value.dtype), array.shape, array.tobytes())


def memoise(function: Callable[..., _Result]) -> Callable[..., _Result]:
    """Keep the most recently used results of a function of hashable arguments."""
    return outside_graphs(functools.lru_cache(_MAX_SIZE)(function))


def memoise_by_value(function: Callable[..., _Result]) -> Callable[..., _Result]:
    """Keep the most recently used results. Arguments that cannot be pickled are passed straight through."""
    results: dict[bytes, _Result] = {}
    lock = threading.Lock()

    @functools.wraps(function)
    def memoised(*arguments: Any) -> _Result:
        buffer = io.BytesIO()
        try:
            _KeyWriter(buffer).dump(arguments)
        except (pickle.PicklingError, TypeError, AttributeError):
            key = None
        else:
            key = buffer.getvalue()
        if key is None:
            return function(*arguments)
        result = results.get(key)
        if result is None:
            result = function(*arguments)
        with lock:
            results.pop(key, None)
            results[key] = result
            if len(results) > _MAX_SIZE:
                del results[next(iter(results))]
        return result

    return outside_graphs(memoised)
