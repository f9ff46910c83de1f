"""Read which block each variable is in."""

import os
from collections import Counter
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np

from ..support.dtypes import Array
from .cells import is_empty, is_note, tidy
from .forms import Grid
from .sources import is_sequence, library_of, load
from .variables import Variables, key, warn_of_case

__all__ = ["read_members"]

_HEADINGS = {"variable", "variables", "var", "name", "names", "item", "items"}


def read_members(given: Any, warnings: Variables) -> tuple[list[Any] | None, Array]:
    """Return the variables' names or indices, or None if they are in order, and the number of each one's block."""
    members, labels = _members_and_labels(given, warnings)
    for position, label in enumerate(labels):
        if is_empty(label) and not (isinstance(given, str) and members is None):
            variable = position if members is None else members[position]
            raise ValueError(f"labels: variable {variable!r} has no block: {label!r}")
    for member, count in Counter(members).items():
        if count > 1:
            raise ValueError(f"labels: variable {member!r} is listed {count} times, but can be in one block only")
    labels = [tidy(label) if isinstance(label, str) else label for label in labels]
    warn_of_case("labels", [label for label in labels if isinstance(label, str)], warnings)
    numbers: dict[Any, int] = {}
    return members, np.array([numbers.setdefault(label, len(numbers)) for label in labels], dtype=np.int64)


def _listed(values: Any) -> list[Any]:
    return values.tolist() if hasattr(values, "tolist") else list(values)


def _members_and_labels(given: Any, variables: Variables) -> tuple[list[Any] | None, list[Any]]:
    is_path = isinstance(given, str) and given.lower().endswith((".csv", ".tsv", ".txt", ".xlsx"))
    if is_path or isinstance(given, os.PathLike) or (library_of(given) and len(getattr(given, "shape", ())) == 2):
        return _from_table(load("labels", given, variables))
    if library_of(given) == "pandas" and hasattr(given, "index"):
        return list(given.index), _listed(given)
    if isinstance(given, (set, frozenset)) or not np.iterable(given):
        raise ValueError(f"labels must give each variable's block, or each block's members, but is {given!r}")
    items = list(given.values()) if isinstance(given, Mapping) else _listed(given)
    if items and all(map(is_sequence, items)):
        members = [member for item in items for member in _listed(item)]
        # Tuples that recur, or share a part, are labels.
        if not all(isinstance(item, tuple) for item in items) or len(set(members)) == len(members):
            return members, [block for block, item in enumerate(items) for _ in item]
    elif mixed := [item for item in items if not isinstance(item, Hashable)]:
        raise ValueError(f"labels must hold single labels alone, or lists of members alone, but holds {mixed[0]!r}")
    return list(given) if isinstance(given, Mapping) else None, items


def _from_table(grid: Any) -> tuple[list[Any] | None, list[Any]]:
    """Read a table whose rows are (variable, block)."""
    if not isinstance(grid, Grid):
        raise ValueError("labels is a table with no rows")
    rows = [list(row) for row in grid.cells[:, [not all(map(is_empty, column)) for column in grid.cells.T]]]
    if grid.rows is not None and len(rows[0]) == 1:
        rows = [[label, *row] for label, row in zip(grid.rows, rows, strict=True)]
    rows = [row for row in rows if not all(map(is_empty, row)) and not is_note(row[0])]
    if grid.origin == "file" and rows:
        start = next((i for i, row in enumerate(rows) if not is_empty(row[-1])), 0)
        rows = rows[start + (is_empty(rows[start][0]) or key(rows[start][0]) in _HEADINGS) :]
    if not rows or len(rows[0]) > 2:
        raise ValueError(f"labels must have two columns, the variable and its block, but has shape {grid.cells.shape}")
    return [str(row[0]) for row in rows] if len(rows[0]) == 2 else None, [row[-1] for row in rows]
