"""Memoise by value: by a structure, or by arguments that may be lists, dicts, arrays, tensors or frames."""

import functools
import io
import pickle
from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar

import torch

from .internals import outside_graphs, to_numpy

__all__ = ["memoise", "memoise_by_value"]

_Result = TypeVar("_Result")
_MAX_SIZE = 128


class _KeyWriter(pickle.Pickler):
    """A pickler that writes cache keys, which tell 1 from 1.0 and True and show edits in place.

    They are never loaded.
    """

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
    slot_for: Callable[[bytes], list[_Result]] = functools.lru_cache(_MAX_SIZE)(lambda _: [])

    @functools.wraps(function)
    def memoised(*arguments: Any) -> _Result:
        buffer, slot = io.BytesIO(), []
        with suppress(pickle.PicklingError, TypeError, AttributeError):
            _KeyWriter(buffer).dump(arguments)
            slot = slot_for(buffer.getvalue())
        if not slot:
            slot.append(function(*arguments))
        return slot[0]

    return outside_graphs(memoised)
