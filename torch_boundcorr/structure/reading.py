"""Combine bounds, known values and ties into one structure."""

from collections.abc import Iterable
from typing import Any, TypeAlias

import numpy as np

from .core import Array, Structure
from .entries import EntryReader, read_dim
from .values import read_names

__all__ = ["Entries", "Groups", "Names", "read_structure"]

#: A scalar, a matrix, a vector over the strict lower triangle, or ``{(i, j): value}``.
Entries: TypeAlias = Any
#: Lists of pairs, or a matrix of integer labels.
Groups: TypeAlias = Any
Names: TypeAlias = Iterable[str] | None

# Bounds this close differ by rounding alone, as 0.1 + 0.2 and 0.3 do.
_ROUNDING = 1e-14


def read_structure(
    dim: int,
    lower: Entries = -1.0,
    upper: Entries = 1.0,
    fixed: Entries = None,
    groups: Groups = None,
    names: Names = None,
) -> Structure:
    """The structure that the arguments describe. Whether any matrix fits it is decided by `find_centre`."""
    dim = read_dim(dim)
    arguments = {"lower": lower, "upper": upper, "fixed": fixed, "groups": groups}
    reader = EntryReader(dim, read_names(dim, names, arguments))
    low, high = _entry_intervals(reader, lower, upper, fixed)
    leader = _merge(reader.size, reader.groups(groups))
    low, high = _share_intervals(reader, leader, low, high)

    known = high - low <= _ROUNDING
    if (entry := _first(known & (abs(low) >= 1 - _ROUNDING))) is not None:
        raise ValueError(
            f"entry {reader.name(entry)} is known to be {low[entry]}, which makes the matrix singular; "
            "drop one of the two variables"
        )
    free = np.unique(leader[~known])
    slot = np.full((dim, dim), len(free), dtype=np.int64)
    base = np.eye(dim)
    for cells in ((reader.rows, reader.columns), (reader.columns, reader.rows)):
        slot[cells] = np.where(known, len(free), np.searchsorted(free, leader))
        base[cells] = np.where(known, low, 0.0)
    # Adding zero turns -0.0 into 0.0, so that equal structures have equal bytes.
    return Structure(slot, base + 0.0, low[free] + 0.0, high[free] + 0.0, reader.names)


def _first(mask: Array) -> int | None:
    return int(mask.argmax()) if mask.any() else None


def _entry_intervals(reader: EntryReader, lower: Entries, upper: Entries, fixed: Entries) -> tuple[Array, Array]:
    """Each entry's own interval. That of a known entry is a single point."""

    def read(argument: str, given: Entries, default: float) -> Array:
        if isinstance(given, bool) or "bool" in str(getattr(given, "dtype", "")):
            raise ValueError(
                f"{argument} is {given!r}, but a bool is no correlation. If you meant validate_args, pass it by name"
            )
        values = reader.values(argument, given, allow_scalar=argument != "fixed")
        if (entry := _first(abs(values) > 1)) is not None:
            raise ValueError(f"{argument}: entry {reader.name(entry)} is {values[entry]}, outside [-1, 1]")
        return np.where(np.isnan(values), default, values)

    low, high, value = read("lower", lower, -1), read("upper", upper, 1), read("fixed", fixed, np.nan)
    if (entry := _first(low > high + _ROUNDING)) is not None:
        raise ValueError(
            f"the bounds of entry {reader.name(entry)} cross: lower is {low[entry]} and upper is {high[entry]}"
        )
    if (entry := _first((value < low - _ROUNDING) | (value > high + _ROUNDING))) is not None:
        raise ValueError(
            f"fixed: entry {reader.name(entry)} is {value[entry]}, outside its bounds [{low[entry]}, {high[entry]}]"
        )
    return np.where(np.isnan(value), low, value), np.where(np.isnan(value), high, value)


def _merge(size: int, groups: list[Array]) -> Array:
    """For each entry, the first entry of its tie, once overlapping groups are merged."""
    parent = list(range(size))

    def root(entry: int) -> int:
        while parent[entry] != entry:
            parent[entry] = parent[parent[entry]]
            entry = parent[entry]
        return entry

    for group in groups:
        roots = {root(entry) for entry in group.tolist()}
        first = min(roots, default=0)
        for entry in roots:
            parent[entry] = first
    return np.array([root(entry) for entry in range(size)], dtype=np.int64)


def _share_intervals(reader: EntryReader, leader: Array, low: Array, high: Array) -> tuple[Array, Array]:
    """Give each entry the intersection of the intervals in its tie."""
    shared_low, shared_high = low.copy(), high.copy()
    np.maximum.at(shared_low, leader, low)
    np.minimum.at(shared_high, leader, high)
    if (tie := _first(shared_low > shared_high + _ROUNDING)) is not None:
        members = np.flatnonzero(leader == tie)
        first, second = (
            f"{reader.name(e)} is " + (f"{low[e]}" if low[e] == high[e] else f"in [{low[e]}, {high[e]}]")
            for e in sorted((members[low[members].argmax()], members[high[members].argmin()]))
        )
        raise ValueError(f"groups ties entries that cannot be equal: {first}, but {second}")
    return shared_low[leader], shared_high[leader]
