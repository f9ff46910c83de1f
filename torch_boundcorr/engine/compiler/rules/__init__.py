"""The rule for each of torch's operations, by its name.

A rule takes the operation's arguments, with a `View` for each tensor. It returns a view for each result, or
NotImplemented to leave the call to torch. A result may have more or fewer axes of length 1 than torch's has.
"""

from collections.abc import Callable
from typing import Any

from . import algebra, elementwise, moving, reductions

__all__ = ["RULES"]

RULES: dict[str, Callable[..., Any]] = elementwise.RULES | reductions.RULES | moving.RULES | algebra.RULES
