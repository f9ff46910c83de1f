"""Notice when a tensor or an array is edited in place."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..support.internals import version_of

__all__ = ["Snapshot"]

# Each check compares this many bytes, and the next check goes on from there.
_WINDOW = 2**16


class Snapshot:
    """The values that a tensor or an array had once.

    torch counts a tensor's edits, but not those made through NumPy or ``.data``. So the bytes are compared as well.
    """

    def __init__(self, source: Any) -> None:
        self.source = source
        self._stamp = self._stamp_now()
        self._bytes = _bytes_of(source)
        self._saved = self._bytes.tobytes()
        self._start = 0

    def _stamp_now(self) -> Any:
        source = self.source
        if isinstance(source, Tensor):
            return (0 if source.is_inference() else version_of(source)), source.data_ptr(), source.shape
        return source.shape

    def has_changed(self, is_thorough: bool = False) -> bool:
        if self._stamp_now() != self._stamp:
            return True
        if is_thorough or len(self._saved) <= _WINDOW:
            return self._bytes.tobytes() != self._saved
        window = slice(self._start, self._start + _WINDOW)
        self._start = window.stop if window.stop < len(self._saved) else 0
        return self._bytes[window].tobytes() != self._saved[window]


def _bytes_of(source: Any) -> Any:
    """Return a flat view of the memory from the first entry to the last, or an empty one if it cannot be read."""
    if isinstance(source, np.ndarray):
        if source.dtype.hasobject or min(source.strides, default=0) < 0 or not source.size:
            return np.empty(0, np.uint8)
        span = sum((size - 1) * stride for size, stride in zip(source.shape, source.strides, strict=True))
        first = source[(None, *[slice(1)] * source.ndim)].ravel().view(np.uint8)
        return np.lib.stride_tricks.as_strided(first, (span + source.itemsize,), (1,))
    if not source.is_cpu or source.layout != torch.strided or source.is_conj() or not source.numel():
        return np.empty(0, np.uint8)
    span = sum((size - 1) * stride for size, stride in zip(source.shape, source.stride(), strict=True))
    return source.detach().as_strided((span + 1,), (1,)).view(torch.uint8).numpy()
