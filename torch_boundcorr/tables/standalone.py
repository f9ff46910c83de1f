"""Read a table that comes without a dim or names, so that it must show its own."""

from typing import Any

from ..support.sizes import read_dim
from .cells import WORD, Kind
from .entries import EntryReader
from .forms import Grid, Matrix, Pairs, Table
from .layout import read_table
from .names import names_in
from .sources import is_sequence, load
from .variables import Variables, key, ordinal

__all__ = ["read_standalone"]


def read_standalone(argument: str, given: Any, kind: Kind) -> tuple[EntryReader, Table]:
    """Return a reader for the table's variables, and the table."""
    unknown = Variables(None, None)
    grid = load(argument, given, unknown)
    is_ragged = isinstance(given, (list, tuple)) and isinstance(grid, Grid) and len(set(map(len, given))) > 1
    if isinstance(grid, Grid) and is_ragged and not (kind.classify(grid.cells)[0] == WORD).any():
        # Rows of growing length may or may not end on the diagonal, whose cells would all be alike.
        ends = {key(cell) for cell in grid.cells.diagonal() if grid.cells.shape[0] == grid.cells.shape[1]}
        unknown.dim = len(grid.cells) + (len(ends) > 1 and not any(text.startswith("(") for text in ends))
    table = read_table(argument, grid, kind, unknown)
    if isinstance(table, Pairs):
        dim, names = _mentioned(argument, table, kind, unknown)
    elif isinstance(table, Matrix):
        dim, names = len(table.labels), names_in(table)
    else:
        raise ValueError(f"{argument} must be a square matrix, but has shape {table.shape}")
    return EntryReader(read_dim(dim), names, unknown.warnings), table


def _mentioned(argument: str, table: Pairs, kind: Kind, variables: Variables) -> tuple[int, tuple[str, ...] | None]:
    """Return the dim and the names that some pairs imply.

    Whole numbers are indices, but in a file those with gaps are names.
    """
    for pair, _ in table.items:
        if not is_sequence(pair):
            raise ValueError(f"{argument}: expected a pair (i, j), but found {pair!r}")
    labels = list({repr(label): label for pair, _ in table.items for label in pair}.values())
    counts: set[Any] = set(map(ordinal, labels))
    if None not in counts and not (table.origin == "array" and any(isinstance(label, str) for label in labels)):
        dim = max(counts, default=0) + (0 in counts or table.origin in ("array", "series"))
        if len(counts) == dim or not kind.is_measure:
            return dim, None
        if table.origin in ("array", "series"):
            variables.caution(argument, "indices", f"counts from 0, so it has {dim} variables, but uses {len(counts)}")
            return dim, None
    names = {key(label): str(label).strip() for label in reversed(labels)}
    return len(names), tuple(names[label] for label in dict.fromkeys(map(key, labels)))
