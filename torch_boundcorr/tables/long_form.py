"""Recognise a table whose rows are (variable, variable, value)."""

import re
from itertools import combinations
from typing import Any

import numpy as np

from ..support.dtypes import Array
from .cells import BLANK, BOUND_ABOVE, BOUND_BELOW, CORRELATION, VALUE, WORD, Kind, is_empty, is_note
from .forms import Grid, Pairs
from .variables import Variables, key, ordinal

__all__ = ["as_long_form"]

_ANY_VALUE = ("value", "values", "r", "rho", "cor", "corr", "correlation", "estimate", "bound", "weight")
# The variables are looked for in this many columns, and judged on this many rows.
_COLUMNS_TRIED, _ROWS_TRIED = 8, 200


def as_long_form(argument: str, grid: Grid, kind: Kind, variables: Variables) -> Pairs | None:
    """Read a grid as rows of (variable, variable, value), or return None if it is laid out some other way."""
    classes = grid.classes
    is_row = ((classes > BLANK).sum(1) > 1) | (classes == VALUE).any(1)
    for row in np.flatnonzero(is_row & ~(classes == VALUE).any(1)):
        is_row[row] = grid.cells[row, 0] in variables or not is_note(grid.cells[row, 0])
    cells, classes, header = grid.cells[is_row], classes[is_row], grid.columns
    if not len(cells) or cells.shape[1] < 3:
        return None
    if header is None:
        count = _count_headings(cells, classes, kind, variables)
        header, cells, classes = list(cells[count - 1]) if count else None, cells[count:], classes[count:]
    if not len(cells) or (header and _heads_variables(header, cells, kind, variables)):
        return None
    used = [j for j in range(cells.shape[1]) if (classes[:, j] > BLANK).any() or (header and not is_empty(header[j]))]
    if header and len(used) > 3 and is_empty(header[used[0]]) and None not in map(ordinal, cells[:, used[0]]):
        used = used[1:]  # the row numbers that pandas and R write
    pair = _named_columns(cells, classes, used, kind, variables)
    if pair is None and _is_numbered(argument, cells, used, header, kind, variables):
        pair = used[:2]
    if pair is None:
        return None
    others = [j for j in used if j not in pair]
    column = _value_column(argument, header, others, classes == VALUE, kind, variables) if others else None
    pairs = [tuple(row) for row in cells[:, pair]]
    if grid.origin == "array":  # it holds its indices as floats
        pairs = [tuple(int(k) if isinstance(k, float) and k.is_integer() else k for k in own) for own in pairs]
    return Pairs([(pair, cells[k, column] if others else None) for k, pair in enumerate(pairs)], grid.origin)


def _heads_variables(header: list[Any], cells: Array, kind: Kind, variables: Variables) -> bool:
    """Return whether the header is that of a matrix."""
    at_edges = {key(label) for label in cells[:_ROWS_TRIED, [0, -1]].flat if isinstance(label, str)}
    repeated = sum(key(label) in at_edges for label in header if not is_empty(label))
    names_some = repeated > 1 or any(label in variables for label in header[1:])
    return names_some and not _heads_values(header, kind, variables)


def _heads_values(row: Any, kind: Kind, variables: Variables) -> bool:
    return any(key(label) in kind.headings + _ANY_VALUE and label not in variables for label in row)


def _count_headings(cells: Array, classes: Array, kind: Kind, variables: Variables) -> int:
    """Count the rows before the first that holds a value, or that begins with a pair of variables."""
    for count, (row, row_classes) in enumerate(zip(cells, classes, strict=True)):
        if (row_classes == WORD).sum() > 2 and not (row_classes == VALUE).any() and _heads_values(row, kind, variables):
            return count + 1
        if key(row[-1]) == "0" and all(is_empty(cell) or str(cell).startswith("level_") for cell in row[:-1]):
            return count + 1  # how pandas heads a stacked matrix
        is_pair = sum(label in variables for label in row) == 2 and row[0] in variables
        if is_pair or (row_classes == VALUE).any() or (count and (row_classes > BLANK).sum() == 2):
            return count
        if kind.words is not None and (row_classes > BLANK).sum() > 2:
            return int(row[0] not in variables) + count
    return 1


def _named_columns(cells: Array, classes: Array, used: list[int], kind: Kind, variables: Variables) -> list[int] | None:
    tried = used[:_COLUMNS_TRIED]
    known = [j for j in tried if np.mean([label in variables for label in cells[:_ROWS_TRIED, j]]) > 0.5]
    words = [j for j in tried if (classes[:_ROWS_TRIED, j] == WORD).mean() >= 0.5]
    if len(known) > 1 and (len({*used} - {*words}) <= 3 or set(known[:2]) <= set(words)):
        return known[:2]
    # With one column of variables and many others, it is a matrix that has some text in it.
    if len(words) < 2 or kind.words is not None or (known and len(used) > 4):
        return None
    # The variables' columns share labels, stand together, and vary, as one that names a method does not.
    keys = {j: {key(cell) for cell in cells[:_ROWS_TRIED, j] if not is_empty(cell)} for j in words}
    ranks = {(j, k): (bool(keys[j] & keys[k]), k == j + 1, len(keys[j] | keys[k])) for j, k in combinations(words, 2)}
    best = max(ranks, key=ranks.__getitem__)
    return list(best) if ranks[best][0] or not len(used) - len(words) >= len(keys[words[0]]) == len(cells) > 2 else None


def _is_numbered(argument: str, cells: Array, used: list[int], header: Any, kind: Kind, variables: Variables) -> bool:
    """Return whether the rows are (index, index, value). Three of them may just as well be a matrix."""
    if len(used) < 3 or (len(used) > 3 and not (header and _headed(header, used[2:], kind.headings + _ANY_VALUE))):
        return False
    if header and any(is_empty(header[j]) or ordinal(header[j]) is not None for j in used[:2]):
        return False
    pairs = [frozenset(map(ordinal, row)) for row in cells[:, used[:2]]]
    if any(None in pair for pair in pairs):
        return False
    is_tidy = len(set(pairs)) == len(pairs) and min(map(len, pairs)) == 2
    if len(pairs) != len(used):
        # Untidy rows are a long table with a fault, or a stacked one, unless they may be a matrix of the wrong shape.
        return is_tidy or header is not None or (len(pairs) > 3 and variables.dim is not None)
    if not is_tidy:
        return False
    square = np.vectorize(lambda cell: "0" if is_empty(cell) else key(cell), otypes=[object])(cells[:, used])
    below, above = square[np.tril_indices(len(used), -1)], square.T[np.tril_indices(len(used), -1)]
    is_matrix = (below == above).all() or (below == "0").all() or (above == "0").all()
    if (below == above).all() and variables.dim in (None, len(used)):
        return False
    is_in_range = variables.dim and max(max(pair) for pair in pairs) < variables.dim  # type: ignore[type-var,operator]
    if is_matrix and "0" not in square.diagonal() and variables.dim in (None, len(used)) and not is_in_range:
        return False
    if not (is_matrix and kind.words is not None and variables.dim == len(used)):
        return True
    variables.caution(argument, "layout", "is read as a matrix. If its rows are (i, j, label), pass a dict")
    return False


def _headed(header: list[Any], columns: list[int], headings: tuple[str, ...]) -> list[int]:
    return [j for j in columns if set(re.split(r"[\W_]+", key(header[j]))) & set(headings)]


def _value_column(argument: str, header: Any, columns: list[int], is_value: Array, kind: Kind, found: Variables) -> int:
    """Return the column that is headed for this argument, or else the only one that holds values."""
    if header:
        own = _headed(header, columns, kind.headings)
        if len(own) == 1:
            return own[0]
        foreign = _headed(header, columns, BOUND_BELOW.headings + BOUND_ABOVE.headings + CORRELATION.headings)
        general = [j for j in columns if key(header[j]) in _ANY_VALUE]
        if len(general) == 1 and not (foreign and kind in (BOUND_BELOW, BOUND_ABOVE)):
            return general[0]
    filled = [j for j in columns if is_value[:, j].any()] or columns
    if len(filled) > 1:
        listed = [header[j] for j in filled] if header else f"{len(filled)} of them"
        raise ValueError(f"{argument} has several columns of values ({listed}): head one {argument!r}, or keep one")
    if header and filled[0] in foreign:
        found.caution(argument, "column", f"is read from the column {header[filled[0]]!r}, its only one with values")
    return filled[0]
