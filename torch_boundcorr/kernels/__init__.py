"""Compiled CPU versions of the maps. They are used whenever Numba is installed, and give the same results.

Set the environment variable ``TORCH_BOUNDCORR_KERNELS=0`` to turn them off. It is read on every call.
"""

import importlib
import importlib.util
import os
import warnings
from collections.abc import Callable
from functools import cache, lru_cache, partial
from types import ModuleType
from typing import Any

import torch
from torch import Tensor

from ..tracing import is_transformed

__all__ = ["find"]

_SWITCH = "TORCH_BOUNDCORR_KERNELS"


def find(name: str, plan: Any, *inputs: Tensor) -> Callable[..., Any] | None:
    """The named kernel, as a function from ``inputs`` to a value and its pullback, or None if torch must serve."""
    if is_transformed() or os.environ.get(_SWITCH, "1").lower() in ("0", "false", "off", "no"):
        return None
    for tensor in inputs:
        if not tensor.is_cpu or type(tensor) not in (Tensor, torch.nn.Parameter):
            return None
    return _bound(name, plan)


@lru_cache(maxsize=256)
def _bound(name: str, plan: Any) -> Callable[..., Any] | None:
    adapters = _adapters()
    if adapters is None or not adapters.serves(name, plan.structure):
        return None
    return partial(getattr(adapters, name), plan)


@cache
def _adapters() -> ModuleType | None:
    try:
        if importlib.util.find_spec("numba") is None:
            return None
        importlib.import_module("numba")
    except ImportError as error:  # typically a NumPy that is too new for it
        warnings.warn(f"torch_boundcorr runs in plain torch, because Numba failed to load: {error}", stacklevel=2)
        return None
    return importlib.import_module(".adapters", __name__)
