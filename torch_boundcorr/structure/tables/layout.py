"""Find the labels in a grid, and leave out the titles, notes and empty lines around its matrix."""

import numbers
from dataclasses import replace
from typing import Any

import numpy as np

from ..core import Array
from .cells import BLANK, VALUE, WORD, Kind, is_blank, is_empty, is_note
from .files import padded
from .forms import Grid, Pairs, Table
from .long_form import as_long_form
from .sources import load
from .variables import Variables, key, ordinal, split_prefix

__all__ = ["read_table"]

_ROWS_TRIED = 50
# What papers print beside a correlation matrix.
_STATISTICS = {
    "m",
    "mean",
    "means",
    "sd",
    "s.d.",
    "std",
    "std. dev.",
    "standard deviation",
    "n",
    "α",
    "alpha",
    "min",
    "max",
}


_REMARKS = {"remark", "remarks", "note", "notes", "comment", "comments", "source", "description"}


def read_table(argument: str, given: Any, kind: Kind, variables: Variables) -> Table:
    """A `Grid` that comes out of this holds a matrix and nothing else."""
    grid = load(argument, given, variables)
    if not isinstance(grid, Grid):
        return grid
    if _is_whole(grid, variables):
        return _as_three_triples(argument, grid, kind, variables) or grid
    if grid.columns and all(map(is_empty, grid.columns[grid.rows is None :])) and grid.cells.shape[1] > 1:
        grid = replace(grid, columns=None)  # it was a title
    has_index = grid.rows is not None and not all(isinstance(label, numbers.Integral) for label in grid.rows)
    if has_index:
        cells = np.hstack([padded([grid.rows]).T, grid.cells])
        grid = Grid(cells, None, grid.columns and [None, *grid.columns], grid.origin)
    classes = kind.classify(grid.cells)
    for name in filter(is_blank, variables.names or ()):  # a variable may be called NA
        classes[
            np.reshape([isinstance(cell, str) and key(cell) == key(name) for cell in grid.cells.flat], classes.shape)
        ] = WORD
    is_bare = not has_index and grid.columns is None and _is_bare(grid, classes, kind, variables)
    may_be_long = (
        not is_bare or (grid.cells.shape[1] == 3 and not (classes == WORD).any()) or _lists_pairs(grid, variables)
    )
    if may_be_long and (pairs := as_long_form(argument, grid, classes, kind, variables)) is not None:
        return pairs
    if is_bare:
        return grid

    if grid.columns is None and (row := _header_row(grid.cells, classes, kind, variables)) is not None:
        header = list(grid.cells[row])
        grid, classes = replace(grid.with_rows(range(row + 1, len(classes))), columns=header), classes[row + 1 :]
        grid, classes = _with_corner(grid, classes, kind, variables)
    if not has_index and grid.columns and (order := _labels_first(grid, classes, variables)):
        grid, classes = grid.transposed().with_rows(order).transposed(), classes[:, order]
    column = 0 if has_index else _label_column(grid, classes, kind, variables)
    if column is not None:
        header = grid.columns and grid.columns[column + 1 :]  # type: ignore[assignment]
        grid = Grid(grid.cells[:, column + 1 :], list(grid.cells[:, column]), header, grid.origin)
        classes = classes[:, column + 1 :]
    rows = _kept_rows(grid, classes, kind, variables)
    grid = _with_lost_label(grid.with_rows(rows), variables).transposed()
    grid = grid.with_rows(_kept_rows(grid, classes[rows].T, kind, variables) if grid.rows else range(len(grid.cells)))
    if not grid.cells.size and grid.origin == "file":
        raise ValueError(f"{argument}: the file has labels or a title, but no table")
    return grid.transposed()


def _is_whole(grid: Grid, variables: Variables) -> bool:
    """Whether an array or frame is a square of numbers of the full size. Its labels are then taken as they stand."""
    size = len(grid.cells)
    if grid.origin == "file" or grid.cells.shape != (size, size) or variables.dim not in (size, None):
        return False
    if any(map(is_empty, (*(grid.rows or ()), *(grid.columns or ())))):
        return False
    if grid.cells.dtype == object and any(isinstance(cell, str) for cell in grid.cells.flat):
        return False
    may_have_border = variables.dim is None and grid.origin == "frame" and size > 3 and is_empty(grid.cells[0, 0])
    return not (may_have_border and len({ordinal(cell) for cell in grid.cells[0, 1:]} - {None}) == size - 1)


def _as_three_triples(argument: str, grid: Grid, kind: Kind, variables: Variables) -> Pairs | None:
    is_labelled = any(isinstance(label, str) for label in grid.rows or ())
    if len(grid.cells) != 3 or is_labelled or any(label in variables for label in grid.columns or ()):
        return None
    if any(map(is_empty, grid.cells[:, :2].flat)):
        return None
    nameless = Variables(variables.dim, None)
    nameless.doubts = variables.doubts
    return as_long_form(argument, grid, kind.classify(grid.cells), kind, nameless)


def _is_bare(grid: Grid, classes: Array, kind: Kind, variables: Variables) -> bool:
    """Whether the cells are plainly a matrix with no labels among them."""
    has_words, has_its_size = (classes == WORD).any(), grid.cells.shape == (variables.dim, variables.dim)
    if not has_words:
        return has_its_size or grid.origin == "array"
    if kind.words is None:
        # Text may stand on the diagonal, or be a slip in one cell.
        return has_its_size and (classes[0, 1:] == WORD).sum() + (classes[1:, 0] == WORD).sum() <= 1
    is_headed = all(label in variables for label in grid.cells[0, 1:])
    if grid.origin == "array":
        return has_its_size or not (is_headed or len(classes) > (variables.dim or 0))
    return has_its_size and not is_headed


def _lists_pairs(grid: Grid, variables: Variables) -> bool:
    if grid.cells.shape[1] != 3:
        return False
    pairs = [frozenset(map(variables.find, row)) - {None} for row in grid.cells[:_ROWS_TRIED, :2]]
    return all(len(pair) == 2 for pair in pairs) and len(set(pairs)) == len(pairs)


def _header_row(cells: Array, classes: Array, kind: Kind, variables: Variables) -> int | None:
    """Of the rows above the values, the one whose labels best match the names or the labels below it."""
    used = np.flatnonzero((classes != BLANK).any(0))
    best, best_score = None, (0, 1)
    for row in np.flatnonzero((classes[:, used[1:]] != BLANK).any(1))[:_ROWS_TRIED].tolist():
        words, values = (cells[row, used[1:]][classes[row, used[1:]] == wanted] for wanted in (WORD, VALUE))
        below = {key(text) for label in cells[row + 1 :, used[:2]].flat for text in (label, split_prefix(label)[1])}
        if len(values) and _is_numbering(cells[row, used[0]], values, below, kind, variables):
            return row if best_score[0] == 0 else best
        if len(values) >= len(words):
            break
        matches = len({key(word) for word in words if word in variables or key(word) in below})
        score = (matches, 2 * len(words) if not is_note(cells[row, used[0]]) else 0)
        if score > best_score and not (best_score[0] and matches == best_score[0]):
            best, best_score = row, score
    return best


def _is_numbering(corner: Any, values: Array, below: set[str], kind: Kind, variables: Variables) -> bool:
    """Whether a row's numbers are labels, such as 1, 2, 3 or years."""
    counts: list[Any] = [ordinal(value) for value in values]
    if None in counts or len(set(counts)) < len(counts) or split_prefix(corner)[0] is not None:
        return False
    if all(value in variables for value in values):
        return True
    if corner in variables or (ordinal(corner) is not None and kind.words is not None):
        return False
    is_run = counts == list(range(counts[0], counts[0] + len(counts))) and counts[0] <= 2
    is_no_correlation = max(counts) > 1 or is_empty(corner)
    return is_no_correlation and (is_run or len({str(count) for count in counts} - below) <= 1 < len(counts))


def _with_corner(grid: Grid, classes: Array, kind: Kind, variables: Variables) -> tuple[Grid, Array]:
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


def _mostly(truths: Any) -> bool:
    return len(truths) > 0 and np.mean(truths) > 0.5


def _labels_first(grid: Grid, classes: Array, variables: Variables) -> list[int] | None:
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


def _label_column(grid: Grid, classes: Array, kind: Kind, variables: Variables) -> int | None:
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
    if None in counts or len(set(counts)) < len(counts) or header[used[0]] in variables:
        return None
    if len(used) > 1 and holds_names(used[1]):
        return used[1]
    has_corner = is_empty(header[used[0]]) or (
        ordinal(header[used[0]]) is None and _mostly([str(c) in headings for c in counts])
    )
    return used[0] if grid.columns and has_corner else None


def _kept_rows(grid: Grid, classes: Array, kind: Kind, variables: Variables) -> list[int]:
    """The rows that belong to the matrix. Only a summary statistic or a remark is ever dropped with values in it."""
    is_filled = (classes != BLANK).any(1)
    has_values = (classes == VALUE).any(1)
    if grid.rows is None:
        is_alone = (classes[:, 0] == WORD) & (classes[:, 1:] == BLANK).all(1) & (kind.words is None)
        is_title = is_alone & (grid.columns is None)
        return [i for i, row in enumerate(grid.cells) if has_values[i] or not (is_note(row[0]) or is_title[i])]
    across = {key(label) for label in grid.columns or () if not is_empty(label)}
    named = sum(ordinal(label) is None for label in across)
    are_all_named = variables.names is not None or named >= (variables.dim or len(grid.rows) - 1)

    count = sum(label in variables or key(label) in across for label in grid.rows)

    def is_kept(i: int, label: Any) -> bool:
        if is_empty(label):
            return bool(is_filled[i])
        if label in variables or key(label) in across or ordinal(label) is not None:
            return True
        if key(label) in _STATISTICS | _REMARKS or (
            is_note(label) and not has_values[i] and not split_prefix(label)[0]
        ):
            return False
        is_prose = kind.words is None and not has_values[i] and count == variables.dim
        return bool(is_filled[i] and not is_prose) or not are_all_named

    return [i for i, label in enumerate(grid.rows) if is_kept(i, label)]


def _with_lost_label(grid: Grid, variables: Variables) -> Grid:
    """pandas reads a row's label NA, as for negative affect, as a missing value."""
    rows = grid.rows or []
    candidates = {label for label in (*(grid.columns or ()), *(variables.names or ())) if isinstance(label, str)}
    lost = [label for label in candidates if is_blank(label) and not is_empty(label) and label not in map(str, rows)]
    if len(lost) == 1 == sum(map(is_empty, rows)):
        return replace(grid, rows=[lost[0] if is_empty(label) else label for label in rows])
    return grid
