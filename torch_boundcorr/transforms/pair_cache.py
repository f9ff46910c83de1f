"""Hand something from ``t(x)`` on to the ``t.log_abs_det_jacobian(x, y)`` that usually follows it.

Pyro makes the two calls with no cache, so without this some work would be done twice.
"""

from typing import Any

import torch
from torch import Tensor
from torch.utils.weak import WeakIdKeyDictionary

from ..support.internals import is_transformed, version_of

__all__ = ["PairCache"]


class PairCache:
    """A cache whose entries live no longer than their y. Each is given out once, and only while it is still valid."""

    def __init__(self) -> None:
        self._entries = WeakIdKeyDictionary()

    def keep(self, x: Tensor, y: Tensor, result: Tensor) -> None:
        if not is_transformed():
            self._entries[y] = x, _conditions(x, y), result

    def take(self, x: Tensor, y: Tensor) -> Tensor | None:
        if is_transformed():
            return None
        source, conditions, result = self._entries.pop(y, (None, None, None))
        return result if source is x and conditions == _conditions(x, y) else None


def _conditions(x: Tensor, y: Tensor) -> Any:
    # Both counts only grow, so their sum shows any edit. An unknown count makes a new NaN, which matches nothing.
    return version_of(x) + version_of(y), x.requires_grad and torch.is_grad_enabled(), torch.jit.is_tracing()
