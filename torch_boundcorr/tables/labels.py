"""Take the header, and the column of labels, out of a grid's own cells.

Words are labels. Cells that could be values are labels only if they differ from each other, and are the names,
count the lines, or stand on the other side too.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from .cells import BLANK, EMPTY, VALUE, WORD, Kind, is_blank, is_empty, is_note
from .forms import Grid
from .variables import Variables, key, ordinal, split_prefix

__all__ = ["with_labels"]

_ROWS_TRIED = 50


def with_labels(grid: Grid, has_index: bool, kind: Kind, variables: Variables) -> Grid:
    """Return the grid with its labels taken out of its cells.

    If ``has_index``, the first column is known to hold them.
    """
    if grid.columns is None and (row := _header_row(grid, kind, variables)) is not None:
        header, grid = list(grid.cells[row]), grid.with_rows(range(row + 1, len(grid.cells)))
        grid = replace(grid, columns=[None, *header[:-1]] if _lacks_corner(header, grid, variables) else header)
    grid = grid if kind.words is not None else _first_layer(grid)
    column = 0 if has_index else _label_column(grid, kind, variables)
    if column is None:
        return grid
    labels = list(grid.cells[:, column])
    # pandas reads a row's label NA, as for negative affect, as a missing value.
    known = {label for label in (*(grid.columns or ()), *(variables.names or ())) if isinstance(label, str)}
    lost = [label for label in known if is_blank(label) and not is_empty(label) and label not in map(str, labels)]
    if len(lost) == 1 == sum(map(is_empty, labels)):
        labels = [lost[0] if is_empty(label) else label for label in labels]
    kept = [j for j in range(grid.cells.shape[1]) if j > column or (j < column and grid.columns)]
    return replace(grid.with_columns(kept), rows=labels)


def _keys(labels: Any) -> set[str]:
    """Return the lookup keys of the labels, and of their parts."""
    return {key(text) for label in labels for text in (label, *split_prefix(label)) if not is_empty(text)}


def _mostly(truths: Any) -> bool:
    return len(truths) > 0 and np.mean(truths) >= 0.5


def _header_row(grid: Grid, kind: Kind, variables: Variables) -> int | None:
    """Find the header: the row above the values whose words best match the names, or the labels below it."""
    grid = grid.with_columns(np.flatnonzero((grid.classes > EMPTY).any(0)))
    best, best_score = None, (0, 0)
    for row in np.flatnonzero((grid.classes[:, 1:] > BLANK).any(1))[:_ROWS_TRIED].tolist():
        cells, classes = grid.cells[row, 1:], grid.classes[row, 1:]
        words, below = cells[classes == WORD], _keys(grid.cells[row + 1 :, :2].flat)
        matches = len({key(word) for word in words if word in variables or key(word) in below})
        could_be_values = (classes == VALUE).any() or kind.words is not None
        if could_be_values and not best_score[0] and _is_header(grid, row, kind, variables):
            return row
        if (classes == VALUE).sum() >= len(words) or (kind.words is not None and not is_note(grid.cells[row, 0])):
            break
        score = (matches, 0 if is_note(grid.cells[row, 0]) else len(words))
        if score > best_score and not (best_score[0] and matches == best_score[0]):
            best, best_score = row, score
    return best


def _is_header(grid: Grid, row: int, kind: Kind, variables: Variables) -> bool:
    """Return whether a row is the header, although its cells could be values."""
    corner, has_corner = grid.cells[row, 0], grid.classes[row, 0] != VALUE
    is_label = (grid.classes[row] == VALUE) | ((grid.classes[row] == WORD) & (kind.words is not None))
    labels, side = grid.cells[row, int(has_corner) :][is_label[int(has_corner) :]], _keys(grid.cells[row + 1 :, 0])
    keys, counts = set(map(key, labels)), [ordinal(label) for label in labels]
    height = len(np.trim_zeros([not is_note(cell) for cell in grid.cells[row + 1 :, 0]], "b"))
    if len(keys) < len(labels) or not keys or split_prefix(corner)[0] is not None:
        return False
    if _mostly([label in variables for label in labels]) and (len(keys) > 1 or is_empty(corner)):
        return True
    if kind.words is not None:  # any cell may be a tie's label, so only the size and the names can tell
        dim, is_above_names = variables.dim or 0, corner not in variables and any(name in variables for name in side)
        return height + is_above_names >= dim <= len(keys) + 1 and (grid.classes[row, 1:] > EMPTY).sum() > len(keys) - 2
    is_beyond = (abs(grid.values[row]) > 1).any()
    if not has_corner:
        return None not in counts and is_beyond and height >= len(labels) == (grid.classes[row:] > BLANK).any(0).sum()
    is_run = counts[0] in (0, 1, 2) and counts == list(range(counts[0] or 0, (counts[0] or 0) + len(counts)))
    # A matrix with a blank diagonal also has its first row down its side.
    first = grid.classes[row:][(grid.classes[row:] > EMPTY).any(1)][:2, :2]
    is_unlike = is_beyond or counts == [0, 1] or WORD in first[:, 0] or (first[1:, 1] > first[0, 0]).any()
    may_be_row = corner in variables or (not is_beyond and not is_empty(corner) and not keys & side)
    return (is_run or len(keys - side) <= 1 < len(keys)) and is_unlike and not may_be_row


def _lacks_corner(header: list[Any], body: Grid, variables: Variables) -> bool:
    """Return whether the header stands one column too far left, as when R omits the cell above the rows' labels."""
    first, side = header[0], _keys(body.cells[:, 0])
    is_variable = first in variables or key(first) in side or ordinal(first) == 1
    is_odd = is_empty(header[-1]) and not is_empty(first) and key(first) not in map(key, header[1:])
    return is_odd and is_variable and ((body.classes[:, -1] > EMPTY).any() or _mostly(body.classes[:, 0] == WORD))


def _first_layer(grid: Grid) -> Grid:
    """Keep only the rows of correlations.

    SPSS follows each with rows of other figures, and a column says which is which.
    """
    is_word = grid.classes == WORD
    for j in range(1, min(3, is_word.shape[1] - 1)):
        rows = np.flatnonzero(is_word[:, j] & is_word[:, j - 1])
        if 1 < len(rows) < is_word[:, j].sum() and len(set(map(key, grid.cells[rows, j]))) == 1:
            return grid.with_rows(rows).with_columns([j - 1, *range(j + 1, is_word.shape[1])])
    return grid


def _label_column(grid: Grid, kind: Kind, variables: Variables) -> int | None:
    """Find the labels' column: the first whose words are the names or stand in the header, or else the very first."""
    is_typed, headings = grid.classes > EMPTY, _keys(grid.columns or ())
    header = grid.columns or [None] * is_typed.shape[1]
    used = [j for j, heading in enumerate(header) if is_typed[:, j].any() or not is_empty(heading)]
    rows = is_typed.sum(1) >= min(2, is_typed.sum(1).max(initial=0))
    worded = [j for j in used if _mostly(grid.classes[rows, j] == WORD)]

    def could_label(j: int, or_if: bool = False) -> bool:
        labels = grid.cells[rows & is_typed[:, j], j]
        is_own = header[j] in variables or (key(header[j]) in _keys(labels) and len(headings) == len(header))
        is_known = _mostly([label in variables or not headings.isdisjoint(_keys([label])) for label in labels])
        return len(set(map(key, labels))) == len(labels) and not is_own and (is_known or or_if)

    if known := [j for j in worded if could_label(j)]:
        return known[0]
    if not used or (used[0] in worded and kind.words is None):
        return used[0] if used else None
    is_whole = used[0] in worded or _mostly([ordinal(label) is not None for label in grid.cells[rows, used[0]]])
    is_wide = len(used) > max(variables.dim or 0, rows.sum()) and (grid.classes[rows, used[0]] > BLANK).all()
    is_marked = grid.columns is not None and (is_empty(header[used[0]]) or used[0] in worded)
    if is_whole and used[1:2] == worded[:1] != [] and kind.words is None:  # the first numbers the second
        return used[1]
    is_spare = is_marked or (is_wide and not grid.columns)
    return used[0] if could_label(used[0], is_whole and is_spare) and (grid.columns or is_wide) else None
