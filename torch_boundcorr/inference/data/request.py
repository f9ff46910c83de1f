"""The arguments of `fit` and `compare` that say how to read the data."""

import math
import numbers
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...tables.sources import is_sequence

__all__ = ["MIN_ROWS", "Request", "is_position", "listed"]

MIN_ROWS = 3


def is_position(name: Any) -> bool:
    return isinstance(name, numbers.Integral) and not isinstance(name, bool)


def listed(given: Any) -> list[Any]:
    """Turn None, one item or several into a list of plain Python values."""
    if given is None:
        return []
    items = list(given) if is_sequence(given) or isinstance(given, (set, frozenset, Mapping)) else [given]
    return [item.item() if getattr(item, "shape", None) == () else item for item in items]


@dataclass(frozen=True, kw_only=True)
class Request:
    """The arguments that say how to read the data. The constructor checks all that can be checked without the data."""

    names: Any = None
    n: Any = None
    ordinal: Any = None
    controls: Any = None
    within: Any = None
    ranks: Any = False
    missing: Any = None

    def __post_init__(self) -> None:
        if self.names is not None:
            object.__setattr__(self, "names", _read_names(self.names))
        if isinstance(self.ordinal, np.bool_):
            object.__setattr__(self, "ordinal", bool(self.ordinal))
        object.__setattr__(self, "controls", listed(self.controls))
        if len(within := listed(self.within)) > 1:
            raise ValueError(f"within must name one column, but is {self.within!r}. Join them, or use controls= too")
        object.__setattr__(self, "within", within[0] if within else None)
        if not isinstance(self.ranks, (bool, np.bool_)):
            raise ValueError(f"ranks must be True or False, but is {self.ranks!r}")
        for codes in self.missing.values() if isinstance(self.missing, Mapping) else [self.missing]:
            if not all(isinstance(code, (str, numbers.Real)) for code in listed(codes)):
                raise ValueError(f"missing must hold numbers or words, but holds {codes!r}")
        if self.n is not None:
            object.__setattr__(self, "n", _read_count(self.n))
            self._require_no_rows_needed()

    def given(self) -> dict[str, Any]:
        """Return the arguments that are not at their defaults."""
        arguments = {name: value for name, value in vars(self).items() if value is not None}
        if not self.controls:
            del arguments["controls"]
        if not self.ranks:
            del arguments["ranks"]
        return arguments

    def _require_no_rows_needed(self) -> None:
        needy = [
            f"{name}=" for name, value in self.given().items() if name not in ("names", "n") and value is not False
        ]
        if needy:
            raise ValueError(
                f"{' and '.join(needy)} would need the rows themselves, but n= says that data is a table of "
                "correlations"
            )


def _read_names(given: Any) -> list[str | int]:
    if isinstance(given, (str, set, frozenset)) or not hasattr(given, "__iter__"):
        raise ValueError(f"names must be an ordered sequence of strings or positions, but is {given!r}")
    names, seen = listed(list(given)), set()
    for name in names:
        if not (isinstance(name, str) or is_position(name)):
            raise ValueError(f"names must be strings or positions, but holds {name!r}")
        if name in seen:
            raise ValueError(f"names must be distinct, but {name!r} is repeated")
        seen.add(name)
    return names


def _read_count(given: Any) -> float:
    count = given.item() if getattr(given, "shape", None) == () else given
    if isinstance(count, bool) or not isinstance(count, numbers.Real) or not MIN_ROWS <= float(count) < math.inf:
        raise ValueError(f"n must be a number of at least {MIN_ROWS}, but is {given!r}")
    return int(float(count)) if float(count).is_integer() else float(count)
