"""The variables' names: those that are given, or those that the tables' labels show."""

import numbers
from collections import Counter
from collections.abc import Mapping
from typing import Any

from .cells import is_empty
from .forms import Grid, Table
from .variables import key, ordinal, split_prefix

__all__ = ["are_indices", "is_numbering", "names_in", "read_names"]


def are_indices(labels: list[Any]) -> bool:
    """Whether labels are the integers 0, 1, ... in some order."""
    return all(isinstance(label, numbers.Integral) for label in labels) and sorted(labels) == list(range(len(labels)))


def is_numbering(labels: list[Any] | None) -> bool:
    return labels is None or all(ordinal(label) is not None for label in labels)


def names_in(table: Table) -> tuple[str, ...] | None:
    """The variables that a matrix names, if it also shows their order."""
    if not isinstance(table, Grid):
        return None
    rows, columns = (None if not axis or are_indices(axis) else axis for axis in (table.rows, table.columns))
    if is_numbering(columns) and not is_numbering(rows):
        labels = _by_prefix(rows or [], is_numbered=columns is not None)
    elif columns is None or rows is None or (is_numbering(rows) and not is_numbering(columns)):
        labels = columns or rows or []
    else:
        down, across = ([key(split_prefix(label)[1]) for label in axis] for axis in (rows, columns))
        if set(down) <= set(across) and (len(down) == len(across) or across[1:] == down or across[:-1] == down):
            labels = columns
        elif across == down[:-1] or across == down[1:]:
            labels = rows
        elif down[:-1] == across[1:] or down[1:] == across[:-1]:  # a triangle without its empty row and column
            labels = [*columns, rows[-1]] if down[:-1] == across[1:] else [*rows, columns[-1]]
        else:
            labels = columns if len(down) == len(across) and len(set(down) ^ set(across)) == 2 < len(down) else []
    is_default = table.origin == "file" and [ordinal(label) for label in labels] == list(range(len(labels)))
    if not labels or any(map(is_empty, labels)) or is_default:
        return None
    stripped = tuple(str(label).strip() for label in labels)
    return stripped if len(set(stripped)) == len(stripped) else tuple(map(str, labels))


def _by_prefix(labels: list[Any], is_numbered: bool) -> list[Any]:
    """Rows such as "2. Anxiety" beside numbered columns lose their numbers."""
    parts = [split_prefix(label) for label in labels]
    return [name for _, name in parts] if is_numbered and all(count is not None for count, _ in parts) else labels


def read_names(dim: int, names: Any, tables: Mapping[str, Table]) -> tuple[str, ...] | None:
    """Those given, or else the labels that are shared by the tables that name all the variables."""
    if names is None:
        found = {argument: shown for argument, table in tables.items() if len(shown := names_in(table) or ()) == dim}
        worded = {argument: shown for argument, shown in found.items() if not is_numbering(list(shown))}
        found = worded or found
        if len({tuple(map(key, shown)) for shown in found.values()}) > 1:
            listed = "; ".join(f"{argument} has {list(shown)}" for argument, shown in found.items())
            raise ValueError(f"the tables' labels differ ({listed}): pass names= to say which order is meant")
        if not found:
            return None
        names = next(iter(found.values()))
    if isinstance(names, (str, set, frozenset)) or not hasattr(names, "__iter__"):
        raise ValueError(f"names must be an ordered sequence of strings, but is {names!r}")
    names = list(names)
    if len(names) != dim:
        raise ValueError(f"names must have one name for each of the {dim} variables, but has {len(names)}")
    for name in names:
        if not isinstance(name, str):
            raise ValueError(f"names must be strings, so that none is taken for an index, but holds {name!r}")
    for name, count in Counter(names).items():
        if count > 1:
            raise ValueError(f"names must be distinct, but {name!r} is repeated")
    return tuple(map(str, names))
