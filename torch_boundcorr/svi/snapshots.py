"""Notice when a tensor or an array is edited in place."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..support.internals import version_of
from ..support.messages import warn
from ..support.warning_classes import GuideWarning

__all__ = ["Snapshot"]

# Each check compares this many bytes, and the next check goes on from there.
_WINDOW = 2**18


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
            version = 0 if source.is_inference() else version_of(source)
            return version, source.data_ptr(), source.shape, source.requires_grad
        return source.shape

    def has_changed(self, is_thorough: bool = False) -> bool:
        if self._stamp_now() != self._stamp:
            return True
        if is_thorough or len(self._saved) <= _WINDOW:
            return self._differs(0, len(self._saved))
        start, stop = self._start, self._start + _WINDOW
        self._start = stop if stop < len(self._saved) else 0
        if not self._differs(start, stop):
            return False
        warn(
            f"some steps may have used old values: an array of shape {tuple(self.source.shape)} was edited through "
            f"NumPy or .data, which in so large an array is noticed up to {math.ceil(len(self._saved) / _WINDOW)} "
            "steps late. Edit it as a tensor, with torch's own operations",
            GuideWarning,
        )
        return True

    def _differs(self, start: int, stop: int) -> bool:
        """Compare a range of the bytes. ``startswith`` does that without a copy."""
        return not self._saved.startswith(self._bytes[start:stop].data, start)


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
