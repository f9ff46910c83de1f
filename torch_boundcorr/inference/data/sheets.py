"""Find the table among the cells of a text file or a spreadsheet, by the cells alone."""

import re
from typing import Any, NamedTuple

import numpy as np

from ...support.dtypes import Array
from ...support.messages import abridged, warn
from ...support.warning_classes import DataWarning
from ...tables.cells import is_empty, is_note
from ...tables.variables import key
from .numerals import as_number, is_number, is_word, plain_numbers
from .words import known_order

__all__ = ["Sheet", "find_table", "is_header", "numeric_columns"]

_TOTALS = re.compile(r"((grand|sub) ?)?totals?:?|sum|means?|average|sd|median")
# This many rows are enough to show what a table is like.
_SAMPLE = 50


class Sheet(NamedTuple):
    #: The header's rows, of which there may be none.
    header: list[Array]
    cases: Array
    #: Each case's row in the file, counted from 1.
    lines: Array


class _Rows:
    """The rows of a file that are not empty."""

    def __init__(self, cells: Array) -> None:
        is_filled = (cells != "") & (cells != np.array(None))
        is_sparse = is_filled.sum(1) < 2
        is_filled[is_sparse] &= ~np.vectorize(is_empty, otypes=[bool])(cells[is_sparse])
        kept = np.ix_(is_filled.any(1), is_filled.any(0))
        self.cells, self.is_filled = cells[kept], is_filled[kept]
        self.widths = self.is_filled.sum(1)
        self.lines = 1 + np.flatnonzero(is_filled.any(1))
        spacings = np.diff(self.lines, prepend=self.lines[0])
        #: Whether an empty line comes before each. In a file that is double-spaced, it takes more than one.
        self.follows_gap = spacings > (spacings[1:].min() if len(spacings) > 1 else 1)

    def filled(self, row: int) -> list[Any]:
        return self.cells[row, self.is_filled[row]].tolist()

    def is_text(self, row: int) -> bool:
        return all(map(is_word, self.filled(row)))


def find_table(cells: Array, path: str) -> Sheet:
    """Find the table.

    Titles above it and notes below it are passed over, and a second table is left out with a warning.
    """
    rows = _Rows(cells)
    top, width = _first_wide_row(rows)
    is_numeric = numeric_columns(rows.cells[top + 1 : _end_of_sample(rows, top)])
    first = _first_case(rows, top, is_numeric)
    start = _start_of_header(rows, top, first, width, path)
    header = list(rows.cells[start:first])
    is_repeat = np.zeros(len(rows.cells), bool)  # each page may have the header again
    for line in header:
        is_repeat[first:] |= (rows.cells[first:] == line).all(1)

    end = _end_of_table(rows, first, is_numeric, is_repeat, path)
    while end > first + 1 and _is_footer(rows, end - 1, first):
        end -= 1
    cases = first + np.flatnonzero(~is_repeat[first:end])
    is_used = rows.is_filled[start:end].any(0)
    header, body = [line[is_used] for line in header], rows.cells[np.ix_(cases, is_used)]
    if len(header) == 1 and _lacks_corner(header[0], body):
        header = [np.roll(header[0], 1)]
    return Sheet(header, body, rows.lines[cases])


def _end_of_sample(rows: _Rows, start: int) -> int:
    """Return the end of the rows that show what a table is like. They stop at a gap, as another table may follow."""
    count = 0
    for row in range(start, min(start + _SAMPLE, len(rows.cells))):
        if rows.follows_gap[row] and count >= 3:
            return row
        count += sum(map(is_number, rows.cells[row, :_SAMPLE])) >= 2
    return start + _SAMPLE


def _first_wide_row(rows: _Rows) -> tuple[int, int]:
    """Return the first row that lacks at most one cell, and the table's width."""
    width = int(rows.widths[: _end_of_sample(rows, 0)].max())
    top = int((rows.widths >= max(width - 1, min(width, 2))).argmax())
    if top + 1 < len(rows.cells) and rows.widths[top + 1] > rows.widths[top] and rows.is_text(top + 1):
        return top + 1, width  # a title nearly as wide as the header
    while top and not any(map(is_word, rows.cells[top - 1 : top + 1].flat)):  # cases with gaps, and no header
        top -= 1
    return top, width


def numeric_columns(cases: Array) -> Array:
    """Return a mask of the columns that hold more numbers than words."""
    return np.array([sum(map(is_number, column)) > sum(map(is_word, column)) for column in cases.T], dtype=bool)


def _first_case(rows: _Rows, top: int, is_numeric: Array) -> int:
    cells = rows.cells
    if top + 1 == len(cells):
        return top + 1 if rows.is_text(top) else top
    if not is_header(cells[top], cells[top + 1 : top + 1000], is_numeric):
        return top
    if not any(map(is_word, cells[top])) and not _is_surely_header(cells[top], cells[top + 1 : top + 1000]):
        shown = ", ".join(map(key, rows.filled(top)[:5]))
        warn(f"the first row of data, {shown}, is taken for a header. If it is a case, add a header", DataWarning)
    first = top + 1
    while first + 1 < len(cells) and _is_subheader(cells[first], cells[first + 1 : first + 1000]):
        if not is_numeric.any():
            warn(
                f"row {rows.lines[first]} of data, {abridged(rows.filled(first))}, is taken for part of the header",
                DataWarning,
            )
        first += 1
    return first


def is_header(row: Array, cases: Array, is_numeric: Array) -> bool:
    """Return whether a row is a header: it has a word above numbers, numbers that are labels, or words that never
    recur.
    """
    above_numbers = row[is_numeric]
    cases = cases[(cases != row).any(1)]  # a header may come again on each page
    if any(is_word(cell) and not _recurs(cell, cases[:, j]) for j, cell in enumerate(row) if is_numeric[j]):
        return True
    if any(map(is_number, above_numbers)):
        labels = np.flatnonzero(is_numeric & np.array([is_number(cell) for cell in row]))
        lacks_only_corner = is_numeric[1:].sum() == (labels > 0).sum()
        return bool(lacks_only_corner) and _are_labels(row[labels], cases[:, labels])
    words = [(cell, cases[:, j]) for j, cell in enumerate(row) if is_word(cell)]
    return 2 * sum(not _recurs(*word) for word in words) > len(words)


def _recurs(word: str, column: Array) -> bool:
    return key(word) in map(key, column)


def _are_labels(numbers: Array, cases: Array) -> bool:
    """Return whether numbers count the columns, or rise as years or doses do and are unlike the numbers below them."""
    values = np.array([as_number(cell, ".") for cell in numbers], dtype=float)
    if len(values) < 2:
        return False
    if values[0] in (0, 1) and (np.diff(values) == 1).all():
        return True
    is_whole = not (values % 1).any()
    are_years = is_whole and len(set(values)) == len(values) and ((values > 1800) & (values < 2200)).all()
    is_series = (np.diff(values) > 0).all() and (len(values) >= 8 or is_whole)
    return bool((are_years or is_series) and _are_unlike(values, cases))


def _are_unlike(values: Array, cases: Array) -> bool:
    """Return whether values are whole where the cases hardly ever are, or nearly all lie far outside their columns."""
    below = np.array([[as_number(cell, None) for cell in case] for case in cases[:_SAMPLE]], dtype=float)
    if np.isnan(below).all(0).any():
        return False
    whole_shares = (below % 1 == 0).sum(0) / (~np.isnan(below)).sum(0)
    if not (values % 1).any() and ((1 + len(below) * whole_shares) / (1 + len(below))).prod() < 1e-3:
        return True
    low, high = np.nanmin(below, axis=0), np.nanmax(below, axis=0)
    return bool(((values < 2 * low - high) | (values > 2 * high - low)).mean() > 0.75)


def _is_surely_header(row: Array, cases: Array) -> bool:
    """Return whether a row of numbers must be a header: its corner is empty, or it counts and is unlike the cases."""
    if is_empty(row[0]):
        return True
    is_label = np.array([is_number(cell) for cell in row])
    values = np.array([as_number(cell, ".") for cell in row[is_label]], dtype=float)
    return bool((abs(np.diff(values)) == 1).all() and _are_unlike(values, cases[:, is_label]))


def _is_subheader(row: Array, below: Array) -> bool:
    """Return whether a row under the header has text alone, such as units or the wording of questions."""
    if any(map(is_number, row)):
        return False
    is_numeric = numeric_columns(below[:_SAMPLE])
    if any(map(is_word, row[is_numeric])):
        return True
    # Above a column of words, a header's word never comes again, where each of the answers does.
    words = {j: cell for j, cell in enumerate(row) if is_word(cell)}
    answers = {key(cell) for cell in below[:, list(words)].flat}
    are_few = any(2 * len(set(below[:, j])) <= len(below) for j in words)
    return are_few and not any(key(word) in answers or known_order([word]) for word in words.values())


def _start_of_header(rows: _Rows, top: int, first: int, width: int, path: str) -> int:
    """Return the header's first row.

    Rows of text next to the first wide row belong to it, unless they are a one-cell title.
    """
    start = top
    while start and not rows.follows_gap[start] and rows.widths[start - 1] > 1 and rows.is_text(start - 1):
        start -= 1
    if start < top == first and not any(map(is_note, rows.filled(top - 1))):
        if rows.is_filled[top - 1, rows.widths[top - 1] :].any():  # it has gaps, so each name is in its place
            return start
        raise ValueError(
            f"data: {rows.widths[top - 1]} names stand above {width} fields, in row {rows.lines[top - 1]} of {path}. "
            "If the commas are decimal, save the file with semicolons. If names are lacking, add them, or call "
            f"bc.fit(pandas.read_csv({path!r}, header=None, skiprows={rows.lines[top - 1]}))"
        )
    return start if top < first else top


def _end_of_table(rows: _Rows, first: int, is_numeric: Array, is_repeat: Array, path: str) -> int:
    """Return the row at which a second table starts, or else the end."""
    is_candidate = rows.follows_gap.copy()
    if is_numeric.any():
        column = rows.cells[first:, np.flatnonzero(is_numeric)[-1]]
        words = () if plain_numbers(column) is not None else set(filter(is_word, set(column.tolist())))
        is_candidate[first:] |= np.fromiter((cell in words for cell in column), bool)
    for row in (first + 1 + np.flatnonzero(is_candidate[first + 1 : -1])).tolist():
        if _starts_table(rows, row, is_numeric, is_repeat):
            while rows.widths[row - 1] == 1 and rows.is_text(row - 1) and not rows.follows_gap[row]:
                row -= 1  # the second table starts at its title
            num_cases = sum(sum(map(is_number, cells)) > 1 for cells in rows.cells[row : row + 20 * _SAMPLE])
            if is_numeric.any() and num_cases < 2:  # with no numbers to fit, it is a block of notes
                return row
            warn(
                f"data holds a second table from row {rows.lines[row]}, {abridged(rows.filled(row))}, which is left "
                f"out. To fit that one, pass pandas.read_csv({path!r}, skiprows=...) or save it on its own",
                DataWarning,
            )
            return row
    return len(rows.cells)


def _starts_table(rows: _Rows, row: int, is_numeric: Array, is_repeat: Array) -> bool:
    """Return whether a row starts a second table: a title after a gap does, and so does a header that is no mere
    repeat.
    """
    has_cases_below = (rows.widths[row + 1 : row + _SAMPLE] > 1).sum() >= 2
    if not has_cases_below:
        return False
    has_title = rows.widths[row - 1] == 1 and rows.is_text(row - 1)
    if is_repeat[row]:
        return bool(rows.follows_gap[row] or has_title)
    if not rows.is_text(row):
        return False
    words = rows.filled(row)
    stands_among_numbers = any(map(is_word, rows.cells[row, is_numeric]))
    if len(words) == 1:
        is_header_next = rows.widths[row + 1] > 1 and rows.is_text(row + 1) and (is_numeric.any() or is_repeat[row + 1])
        return bool(rows.follows_gap[row] and (stands_among_numbers or is_header_next))
    return stands_among_numbers and bool(rows.follows_gap[row] or has_title or len(set(words)) == len(words))


def _is_footer(rows: _Rows, row: int, first: int) -> bool:
    """Return whether a last row is a note, or sums the rows up."""
    cells = rows.filled(row)
    if not is_word(cells[0]) or cells[0] in rows.cells[first : min(row, first + _SAMPLE)].ravel().tolist():
        return False
    if _TOTALS.fullmatch(key(cells[0])):
        warn(f"the last row of data, {cells[0]!r}, sums the others up, so it is left out", DataWarning)
        return True
    return len(cells) == 1 or (is_note(cells[0]) and rows.is_text(row))


def _lacks_corner(header: Array, cases: Array) -> bool:
    """Return whether the header ends one cell short, as when R writes no cell above its row names."""
    if is_empty(header[0]) or not is_empty(header[-1]):
        return False
    are_row_names = len(set(cases[:, 0].tolist())) == len(cases)
    return are_row_names and not all(map(is_empty, cases[:_SAMPLE, -1]))
