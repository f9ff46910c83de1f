"""Name an entry, and warn at the line of the user's code that is the cause."""

import sys
import warnings

__all__ = ["entry_name", "warn"]


def warn(message: str) -> None:
    """This is the one place that reads the call stack."""
    frame = sys._getframe(1)
    while frame.f_back and frame.f_globals.get("__name__", "").startswith(("torch_boundcorr.", "torch.", "pyro.")):
        frame = frame.f_back
    module, registry = frame.f_globals.get("__name__"), frame.f_globals.setdefault("__warningregistry__", {})
    warnings.warn_explicit(
        message, UserWarning, frame.f_code.co_filename, frame.f_lineno, module or "<string>", registry
    )


def entry_name(i: int, j: int, names: tuple[str, ...] | None) -> str:
    """How messages refer to an entry: ``(2, 0)``, or ``('CAC', 'DAX')`` when the variables have names."""
    return f"({i}, {j})" if names is None else f"({names[i]!r}, {names[j]!r})"
