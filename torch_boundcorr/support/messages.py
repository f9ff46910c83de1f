"""Name an entry, and warn at the line of the user's code that is the cause."""

import reprlib
import sys
import warnings

__all__ = ["abridged", "entry_name", "warn"]

_short = reprlib.Repr()
_short.maxdict, _short.maxlist, _short.maxstring = 10, 10, 80
#: ``repr``, cut short.
abridged = _short.repr


def warn(message: str) -> None:
    """This is the one place that reads the call stack."""
    frame = sys._getframe(1)
    while frame.f_back and frame.f_globals.get("__name__", "").startswith(("torch_boundcorr.", "torch.", "pyro.")):
        frame = frame.f_back
    place = frame.f_code.co_filename, frame.f_lineno, frame.f_globals.get("__name__") or "<string>"
    warnings.warn_explicit(message, UserWarning, *place, frame.f_globals.setdefault("__warningregistry__", {}))


def entry_name(i: int, j: int, names: tuple[str, ...] | None) -> str:
    """How messages refer to an entry: ``(2, 0)``, or ``('CAC', 'DAX')`` when the variables have names."""
    return f"({i}, {j})" if names is None else f"({names[i]!r}, {names[j]!r})"
