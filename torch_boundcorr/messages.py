"""Warn at the line of the user's code that is the cause."""

import sys
import warnings
from types import FrameType

__all__ = ["caller", "warn"]

_WRAPPERS = ("torch_boundcorr.", "torch.distributions.", "pyro.distributions.")


def caller(skipping: tuple[str, ...] = _WRAPPERS) -> FrameType:
    """The nearest frame outside this package and the distributions that wrap ours."""
    frame = sys._getframe(1)
    while frame.f_back is not None and frame.f_globals.get("__name__", "").startswith(skipping):
        frame = frame.f_back
    return frame


def warn(message: str) -> None:
    frame = caller(skipping=("torch_boundcorr.", "torch.", "pyro."))
    module, registry = frame.f_globals.get("__name__"), frame.f_globals.setdefault("__warningregistry__", {})
    warnings.warn_explicit(
        message, UserWarning, frame.f_code.co_filename, frame.f_lineno, module or "<string>", registry
    )
