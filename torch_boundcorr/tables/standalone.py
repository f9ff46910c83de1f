"""Read a table that comes without a dim or names, so that it must show its own."""

from typing import Any

from ..support.sizes import read_dim
from .cells import BLANK, Kind
from .entries import EntryReader
from .forms import Grid, Pairs, Table
from .layout import read_table
from .names import is_numbering, names_in
from .sources import is_sequence
from .variables import Variables, key, ordinal

__all__ = ["read_standalone"]


def read_standalone(argument: str, given: Any, kind: Kind) -> tuple[EntryReader, Table, bool]:
    """A reader for the table's variables, the table, and whether it shows their order."""
    unknown = Variables(None, None)
    table = read_table(argument, given, kind, unknown)
    names, is_ordered = names_in(table), isinstance(table, Grid)
    if names is not None:
        dim = len(names)
    elif isinstance(table, Pairs):
        dim, names = _mentioned(
            argument, [label for pair, _ in table.items for label in _as_pair(argument, pair)], table
        )
    elif isinstance(table, Grid) and not (is_numbering(table.rows) and is_numbering(table.columns)):
        (dim, names), is_ordered = _mentioned(argument, [*(table.columns or ()), *(table.rows or ())], table), False
    else:
        dim = _size_of(argument, given, table, kind)
    reader = EntryReader(read_dim(dim), names)
    reader.warnings = unknown.warnings
    return reader, table, is_ordered


def _as_pair(argument: str, pair: Any) -> Any:
    if not is_sequence(pair):
        raise ValueError(f"{argument}: expected a pair (i, j), but found {pair!r}")
    return pair


def _mentioned(argument: str, labels: list[Any], table: Grid | Pairs) -> tuple[int, tuple[str, ...] | None]:
    counts: list[Any] = [ordinal(label) for label in labels]
    if None in counts or (table.origin == "array" and any(isinstance(label, str) for label in labels)):
        names = {key(label): str(label).strip() for label in reversed(labels)}
        return len(names), tuple(names[label] for label in dict.fromkeys(map(key, labels)))
    return max(counts, default=0) + (0 in counts or table.origin in ("array", "series")), None


def _size_of(argument: str, given: Any, table: Table, kind: Kind) -> int:
    cells = table.cells if isinstance(table, Grid) else table
    assert not isinstance(cells, Pairs)
    if isinstance(table, Grid) and table.origin != "array" and cells.shape[0] != cells.shape[1]:
        is_filled = kind.classify(cells) != BLANK
        if is_filled.any(0).sum() == is_filled.any(1).sum() > 0:
            return int(is_filled.any(0).sum())
    is_ragged = isinstance(given, (list, tuple)) and cells.ndim == 2 and len(set(map(len, given))) > 1
    if cells.ndim != 2 or (cells.shape[0] != cells.shape[1] and not is_ragged):
        raise ValueError(f"{argument} must be a square matrix, but has shape {cells.shape}")
    if not is_ragged or cells.shape[0] != cells.shape[1]:
        return len(cells)
    # Rows of growing length may or may not end on the diagonal, whose cells would all be alike.
    diagonal = {key(cell) for cell in cells.diagonal()}
    return len(cells) + (len(diagonal) > 1 and not any(text.startswith("(") for text in diagonal))
