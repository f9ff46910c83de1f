"""The variables' names: those that are given, or those that the tables' labels show."""

from collections import Counter
from collections.abc import Mapping
from typing import Any

from .cells import is_empty
from .forms import Matrix, Table
from .variables import key, ordinal

__all__ = ["are_indices", "names_in", "read_names"]


def are_indices(labels: list[Any]) -> bool:
    """Return whether labels merely count from 0: as integers in any order, or as text in order.

    A missing one may be any.
    """
    counts = [place if label is None else ordinal(label) for place, label in enumerate(labels)]
    is_text = any(isinstance(label, str) for label in labels)
    return None not in counts and (counts if is_text else sorted(counts)) == list(range(len(labels)))  # type: ignore[type-var]


def names_in(table: Table) -> tuple[str, ...] | None:
    """Return the variables that a matrix names."""
    if not isinstance(table, Matrix) or any(map(is_empty, table.labels)):
        return None
    if are_indices(table.labels) and not (table.origin == "frame" and isinstance(table.labels[0], str)):
        return None
    stripped = tuple(str(label).strip() for label in table.labels)
    return stripped if len(set(stripped)) == len(stripped) else tuple(map(str, table.labels))


def read_names(dim: int, names: Any, tables: Mapping[str, Table]) -> tuple[str, ...] | None:
    """Return the given names, or else the shared labels of the tables that name all the variables in an order."""
    if names is None:
        ordered = {argument: table for argument, table in tables.items() if getattr(table, "is_ordered", False)}
        found = {argument: shown for argument in ordered if len(shown := names_in(ordered[argument]) or ()) == dim}
        found = {argument: shown for argument, shown in found.items() if None in map(ordinal, shown)} or found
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
