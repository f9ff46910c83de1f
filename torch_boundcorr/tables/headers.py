"""Find the header, and the column of labels, among a grid's own cells.

``classes`` says of each cell whether it is blank, a value or a word.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from ..support.dtypes import Array
from .cells import BLANK, VALUE, WORD, Kind, is_blank, is_empty, is_note
from .files import padded
from .forms import Grid
from .placing import numbers_in
from .variables import Variables, key, ordinal, split_prefix

__all__ = ["first_layer", "header_row", "label_column", "labels_first", "with_corner", "with_lost_label"]

_ROWS_TRIED = 50


def header_row(cells: Array, classes: Array, kind: Kind, variables: Variables) -> int | None:
    """Of the rows above the values, the one whose labels best match the names or the labels below it."""
    used = np.flatnonzero((classes != BLANK).any(0))
    best, best_score = None, (0, 1)
    for row in np.flatnonzero((classes[:, used[1:]] != BLANK).any(1))[:_ROWS_TRIED].tolist():
        words, values = (cells[row, used[1:]][classes[row, used[1:]] == wanted] for wanted in (WORD, VALUE))
        below = {key(text) for label in cells[row + 1 :, used[:2]].flat for text in (label, split_prefix(label)[1])}
        is_headed = (classes[row + 1 : row + 2, used[1]] == VALUE).any()
        if len(values) and _is_numbering(cells[row, used[0]], values, below, is_headed, kind, variables):
            return row if best_score[0] == 0 else best
        if len(values) >= len(words):
            break
        matches = len({key(word) for word in words if word in variables or key(word) in below})
        score = (matches, 2 * len(words) if not is_note(cells[row, used[0]]) else 0)
        if score > best_score and not (best_score[0] and matches == best_score[0]):
            best, best_score = row, score
    return best


def _is_numbering(
    corner: Any, values: Array, below: set[str], is_headed: bool, kind: Kind, variables: Variables
) -> bool:
    """Whether a row's numbers are labels, such as 1, 2, 3 or years."""
    counts: list[Any] = [ordinal(value) for value in values]
    if None in counts and np.isnan(numbers_in(padded([[corner]])[0])[0]) and corner not in variables:
        # Fractions are labels if they stand again below a corner that is no label.
        return len(set(map(key, values)) & below) == len(values) > 1 and (not is_empty(corner) or is_headed)
    if None in counts or len(set(counts)) < len(counts) or split_prefix(corner)[0] is not None:
        return False
    if all(value in variables for value in values):
        return True
    if corner in variables or (ordinal(corner) is not None and kind.words is not None):
        return False
    is_run = counts == list(range(counts[0], counts[0] + len(counts))) and counts[0] <= 2
    is_no_correlation = max(counts) > 1 or is_empty(corner)
    return is_no_correlation and (is_run or len({str(count) for count in counts} - below) <= 1 < len(counts))


def with_corner(grid: Grid, classes: Array, kind: Kind, variables: Variables) -> tuple[Grid, Array]:
    """R leaves out the cell above the rows' labels, so its header stands one column too far left."""
    header = grid.columns or []
    first, labels = header[0], grid.cells[:, 0][classes[:, 0] != BLANK]
    is_variable = first in variables or key(first) in map(key, labels) or ordinal(first) == 1
    if is_empty(first) or not is_variable or key(first) in map(key, header[1:]):
        return grid, classes
    overhangs = is_empty(header[-1]) and (classes[:, -1] != BLANK).any()
    if not overhangs and (kind.words is not None or not _mostly(classes[:, 0][(classes == VALUE).any(1)] == WORD)):
        return grid, classes
    cells = np.hstack([grid.cells, np.full((len(classes), 1), None)])
    return replace(grid, cells=cells, columns=[None, *header]), np.pad(classes, ((0, 0), (0, 1)))


def first_layer(grid: Grid, classes: Array) -> tuple[Grid, Array]:
    """SPSS gives each variable a row of correlations, and then rows of other figures. A column says which."""
    for j in range(1, min(3, classes.shape[1] - 1)):
        rows = np.flatnonzero((classes[:, j] == WORD) & (classes[:, j - 1] == WORD))
        if 1 < len(rows) < (classes[:, j] == WORD).sum() and len(set(map(key, grid.cells[rows, j]))) == 1:
            columns = [j - 1, *range(j + 1, classes.shape[1])]
            return grid.with_rows(rows).with_columns(columns), classes[rows][:, columns]
    return grid, classes


def _mostly(truths: Any) -> bool:
    return len(truths) > 0 and np.mean(truths) > 0.5


def labels_first(grid: Grid, classes: Array, variables: Variables) -> list[int] | None:
    """An order of the columns that brings the rows' labels to the front, if they stand further right."""
    header = grid.columns or []
    headings = {key(label) for label in header if not is_empty(label)}
    for j, heading in enumerate(header):
        labels = [key(label) for label in grid.cells[classes[:, j] == WORD, j]]
        is_own = heading in variables or key(heading) in labels
        if not is_own and len(set(labels)) == len(labels) > 1 and _mostly([label in headings for label in labels]):
            is_behind = any(key(label) in labels for label in header[:j])
            return [j, *range(j), *range(j + 1, len(header))] if is_behind else None
    return None


def label_column(grid: Grid, classes: Array, kind: Kind, variables: Variables) -> int | None:
    """The first column if it holds names or numbers the rows, or the second if the first numbers its names."""
    header = grid.columns or [None] * classes.shape[1]
    used = [j for j in range(len(header)) if (classes[:, j] != BLANK).any() or not is_empty(header[j])]
    filled = (classes != BLANK).sum(1) > 1
    filled = filled if filled.any() else (classes != BLANK).any(1)
    headings = {key(label) for label in header if not is_empty(label)}

    def holds_names(j: int) -> bool:
        if kind.words is None:
            return _mostly(classes[filled, j] == WORD)
        labels = [split_prefix(label)[1] for label in grid.cells[filled, j]]
        is_corner = header[j] not in variables and (variables.names or len(used) > (classes != BLANK).any(1).sum())
        if is_corner and _mostly([label in variables or key(label) in headings for label in labels]):
            return True
        is_numbered = all(ordinal(header[k]) is not None for k in used if k > j)
        return (is_numbered or is_empty(header[j])) and grid.columns is not None and _mostly(classes[filled, j] == WORD)

    if not used or holds_names(used[0]):
        return used[0] if used else None
    counts = [ordinal(label) for label in grid.cells[filled, used[0]]]
    if None in counts and {key(label) for label in grid.cells[filled, used[0]]} == headings - {key(header[used[0]])}:
        return used[0]
    if None in counts or len(set(counts)) < len(counts) or header[used[0]] in variables:
        return None
    if len(used) > 1 and holds_names(used[1]):
        return used[1]
    has_corner = is_empty(header[used[0]]) or (
        ordinal(header[used[0]]) is None and _mostly([str(c) in headings for c in counts])
    )
    return used[0] if grid.columns and has_corner else None


def with_lost_label(grid: Grid, variables: Variables) -> Grid:
    """pandas reads a row's label NA, as for negative affect, as a missing value."""
    rows = grid.rows or []
    candidates = {label for label in (*(grid.columns or ()), *(variables.names or ())) if isinstance(label, str)}
    lost = [label for label in candidates if is_blank(label) and not is_empty(label) and label not in map(str, rows)]
    if len(lost) == 1 == sum(map(is_empty, rows)):
        return replace(grid, rows=[lost[0] if is_empty(label) else label for label in rows])
    return grid
