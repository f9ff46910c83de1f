"""Combine bounds, known values and ties into one structure."""

from collections.abc import Iterable, Iterator
from typing import Any, TypeAlias

import numpy as np

from ..support.dtypes import Array
from ..support.sizes import read_dim
from ..support.solvers import connected_components
from ..tables.cells import BOUND_ABOVE, BOUND_BELOW, CORRELATION, CellError, number, tie_kind
from ..tables.entries import EntryReader
from ..tables.forms import Matrix
from ..tables.layout import read_table
from ..tables.names import names_in, read_names
from ..tables.triangles import check_diagonal
from ..tables.variables import Variables
from .core import Structure
from .ties import listed_ties, read_ties

__all__ = ["Entries", "Groups", "Names", "read_structure"]

#: A scalar, a vector over the strict lower triangle, ``{(i, j): value}``, any table, or the path of one.
Entries: TypeAlias = Any
#: Lists of pairs, or a table of labels.
Groups: TypeAlias = Any
Names: TypeAlias = Iterable[str] | None

# Bounds this close differ by rounding alone, as 0.1 + 0.2 and 0.3 do.
_ROUNDING = 1e-14
# A bound may overshoot ±1, as an estimate plus a margin does. In this range it is more likely a percentage.
_PERCENTAGES = (10, 100)
_KINDS = {"lower": BOUND_BELOW, "upper": BOUND_ABOVE, "fixed": CORRELATION}


def read_structure(
    dim: int,
    lower: Entries = -1.0,
    upper: Entries = 1.0,
    fixed: Entries = None,
    groups: Groups = None,
    names: Names = None,
    warnings: list[str] | None = None,
) -> Structure:
    """Return the structure that the arguments describe. Whether any matrix fits it is decided by `find_centre`.

    ``warnings`` is extended by a message for each argument that may have meant something else.
    """
    dim = read_dim(dim)
    # Without names, each table is read twice: first for its labels.
    stated = {"lower": lower, "upper": upper, "fixed": fixed}
    stated = {name: list(given) if isinstance(given, Iterator) else given for name, given in stated.items()}
    groups, is_listed = listed_ties(groups)
    tables = {}
    if names is None:
        arguments, kinds = stated if is_listed else stated | {"groups": groups}, _KINDS | {"groups": tie_kind()}
        tables = {name: read_table(name, given, kinds[name], Variables(dim, None)) for name, given in arguments.items()}
    reader = EntryReader(dim, read_names(dim, names, tables))
    # A matrix that has shown the names keeps the shape that it showed.
    shown = {name: table for name, table in tables.items() if len(names_in(table) or ()) == dim}
    low, high = _entry_intervals(reader, stated | shown)
    leader = connected_components(reader.size, *read_ties(reader, groups))  # overlapping groups merge
    if warnings is not None:
        warnings += reader.warnings.values()
    low, high = _share_intervals(reader, leader, low, high)

    known = high - low <= _ROUNDING
    if (entry := _first(known & (abs(low) >= 1 - _ROUNDING))) is not None:
        raise ValueError(
            f"entry {reader.name(entry)} is known to be {low[entry]}, which makes the matrix singular; "
            "drop one of the two variables"
        )
    free = np.unique(leader[~known])
    slot = reader.symmetric(np.where(known, len(free), np.searchsorted(free, leader)), len(free)).astype(np.int64)
    base = reader.symmetric(np.where(known, low, 0.0))
    # Adding zero turns -0.0 into 0.0, so that equal structures have equal bytes.
    return Structure(slot, base + 0.0, low[free] + 0.0, high[free] + 0.0, reader.names)


def _first(mask: Array) -> int | None:
    return int(mask.argmax()) if mask.any() else None


def _read_values(reader: EntryReader, argument: str, given: Entries) -> Array:
    """Return a value for each entry. Where the argument says nothing, a bound is ±1 and a known value is NaN."""
    kind = _KINDS[argument]
    if given is None:
        return np.full(reader.size, kind.neutral)
    if isinstance(given, bool) or "bool" in str(getattr(given, "dtype", "")):
        raise ValueError(
            f"{argument} is {given!r}, but must be a number from -1 to 1, not a bool. "
            "If you meant validate_args, pass it by name"
        )
    table = read_table(argument, given, kind, reader)
    is_scalar = isinstance(table, np.ndarray) and table.shape == () and argument != "fixed"
    if is_scalar:
        try:
            values = np.array([number(table.item())])  # type: ignore[union-attr]
        except CellError as error:
            raise ValueError(f"{argument} {error}") from None
    else:
        values = reader.values(argument, table, kind, forms="" if argument == "fixed" else "a scalar, ")
        check_diagonal(argument, reader.written, kind, reader)
    outward = values * kind.neutral
    is_harmless = (outward > 1) & ~((_PERCENTAGES[0] <= outward) & (outward <= _PERCENTAGES[1]))
    if (entry := _first(((abs(values) > 1) & ~is_harmless) | (is_scalar & np.isnan(values)))) is not None:
        if is_scalar:
            raise ValueError(f"{argument} is {values[0]:.10g} for every entry, outside [-1, 1]")
        raise ValueError(f"{argument}: entry {reader.name(entry)} is {values[entry]}, outside [-1, 1]")
    if argument == "fixed" and isinstance(table, Matrix) and reader.size and not np.isnan(values).any():
        zero = _first(values == 0)
        reader.caution(
            argument,
            "full",
            "gives every correlation a known value, so nothing is free. "
            + ("" if zero is None else f"A 0, as at entry {reader.name(zero)}, means known to be zero. ")
            + "Leave the free entries blank, or NaN",
        )
    return np.broadcast_to(np.where(np.isnan(values) | is_harmless, kind.neutral, values), reader.size)


def _entry_intervals(reader: EntryReader, stated: dict[str, Entries]) -> tuple[Array, Array]:
    """Return each entry's own interval. A known entry's interval is a single point."""
    low, high, value = (_read_values(reader, argument, stated[argument]) for argument in _KINDS)
    if (entry := _first(low > high + _ROUNDING)) is not None:
        raise ValueError(
            f"the bounds of entry {reader.name(entry)} cross: lower is {low[entry]} and upper is {high[entry]}"
        )
    if (entry := _first((value < low - _ROUNDING) | (value > high + _ROUNDING))) is not None:
        raise ValueError(
            f"fixed: entry {reader.name(entry)} is {value[entry]}, outside its bounds [{low[entry]}, {high[entry]}]"
        )
    return np.where(np.isnan(value), low, value), np.where(np.isnan(value), high, value)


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
