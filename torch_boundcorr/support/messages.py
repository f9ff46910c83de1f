"""Name an entry, list things briefly, and warn at the line of the user's code that is the cause."""

import re
import reprlib
import sys
import warnings
from collections.abc import Iterable
from types import FrameType

__all__ = ["BARE_NAME", "abridged", "entry_name", "listing", "pair_name", "shortened", "user_line", "warn"]

_LIBRARIES = ("torch_boundcorr.", "torch.", "pyro.", "contextlib")
_short = reprlib.Repr()
_short.maxdict, _short.maxlist, _short.maxstring = 10, 10, 80
#: This is ``repr`` with long values cut short.
abridged = _short.repr
#: A name that needs no backticks in a hypothesis.
BARE_NAME = r"[^\s`\[\]<>=≤≥~&(),;!]+"


def _user_frame() -> FrameType:
    """Return the innermost frame outside this package, torch and Pyro. Only messages read the call stack."""
    frame = sys._getframe(1)
    while frame.f_back and frame.f_globals.get("__name__", "").startswith(_LIBRARIES):
        frame = frame.f_back
    return frame


def user_line() -> str:
    """Return the file and line of the user's code that is running."""
    frame = _user_frame()
    return f"{frame.f_code.co_filename}:{frame.f_lineno}"


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    frame = _user_frame()
    place = frame.f_code.co_filename, frame.f_lineno, frame.f_globals.get("__name__") or "<string>"
    warnings.warn_explicit(message, category, *place, frame.f_globals.setdefault("__warningregistry__", {}))


def entry_name(i: int, j: int, names: tuple[str, ...] | None) -> str:
    """Return how a message about an argument refers to its entry: ``(2, 0)``, or ``('CAC', 'DAX')`` with names."""
    return f"({i}, {j})" if names is None else f"({names[i]!r}, {names[j]!r})"


def pair_name(i: int, j: int, names: tuple[str, ...] | None, width: int | None = None) -> str:
    """Return how results refer to a correlation, as a hypothesis would: ``DAX~CAC``. Names are cut to ``width``."""
    parts = []
    for index in sorted((i, j)):
        name = str(index) if names is None else names[index]
        name = name if width is None else shortened(name, width)
        is_bare = re.fullmatch(BARE_NAME, name) and not name.startswith(("-", "−"))
        parts.append(name if is_bare else f"`{name}`")
    return "~".join(parts)


def shortened(name: str, width: int) -> str:
    """Shorten a name by cutting its middle, because the items of one scale often differ only at the end."""
    return name if len(name) <= width else f"{name[: width // 2]}…{name[len(name) - (width - 1) // 2 :]}"


def listing(items: Iterable[str], separator: str = "; ", limit: int = 5) -> str:
    """Join the first few items, and say how many more there are."""
    shown = list(items)
    return separator.join(shown if len(shown) <= limit else [*shown[:limit], f"and {len(shown) - limit:,} more"])
