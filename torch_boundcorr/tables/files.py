"""The cells of a CSV, TSV, xlsx or xls file."""

import codecs
import csv
import io
import os
import random
import re
import zipfile
from collections import Counter
from collections.abc import Iterable
from functools import lru_cache
from itertools import chain, combinations
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..support.extras import require
from ..support.messages import abridged, warn
from ..support.warning_classes import DataWarning
from .cells import CellError, is_empty, number
from .forms import Grid
from .variables import Variables, key

__all__ = ["DATA_LIMITS", "File", "padded", "read_file", "require_small", "require_small_grid", "snapshot"]


class Limits(NamedTuple):
    size: int
    rows: int
    columns: int
    cells: int


# A dim 500 table has 250,000 cells, or as many rows in long form.
TABLE_LIMITS = Limits(32 * 2**20, 300_000, 2_000, 3_000_000)
DATA_LIMITS = Limits(2**30, 5_000_000, 20_000, 50_000_000)
# No matrix has more lines than this, with its labels and notes. A longer table is judged by a sample of its rows.
_MAX_LINES, _SAMPLE = 560, 3000
# A sheet that is not read is looked at only this far.
_FIRST_ROWS = 50
_MARKS = {"utf-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE), "utf-16": (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)}
# Two numbers with spaces between them, which cannot be one with grouped thousands.
_SPACED_NUMBERS = re.compile(r"(^|\t) *[-+]?[\d.]+( {2,}| (?!\d{3}\b))[-+]?[\d.]+(\s|$)")
_CODE_PAGES = ("cp1252", "mac_roman", "cp1250", "cp1251", "cp1253", "cp1254", "cp850", "cp932", "gbk", "cp949", "big5")


class File(NamedTuple):
    path: str
    content: bytes


class _Sheet(NamedTuple):
    """The sheet of a workbook that was read, and the titles of the other visible sheets that begin with a table."""

    title: str
    cells: Any
    other_tables: list[str]


class _MissingFileError(FileNotFoundError, ValueError):
    """The error for a missing file. It is also a ValueError, as all errors about bad input are."""


def snapshot(argument: str, given: Any, limits: Limits = TABLE_LIMITS) -> Any:
    """Return the `File` at a path, so that a cache sees when it has changed. Anything else is returned as it is."""
    if not isinstance(given, (str, os.PathLike)):
        return given
    try:
        number(given)
    except CellError:
        path = Path(given).expanduser()
    else:
        return given
    if not os.path.isfile(path):
        raise _MissingFileError(f"{argument} is {os.fspath(given)!r}, which is neither a number nor the path of a file")
    require_small(f"{argument}: {path}", path.stat().st_size, limits.size, "bytes")
    return File(str(path), path.read_bytes())


def require_small(where: str, count: int, limit: int, unit: str) -> None:
    if count > limit:
        raise ValueError(f"{where} is too large: it has {count:,} {unit}, and the limit is {limit:,}")


def require_small_grid(where: str, height: int, width: int, limits: Limits) -> None:
    require_small(where, height, limits.rows, "rows")
    require_small(where, width, limits.columns, "columns")
    require_small(where, height * width, limits.cells, "cells")


def _require_matrix(where: str, rows: list[Any], count: int) -> None:
    """Refuse a long table unless it is in layers or in long form, where two columns pair up a few labels."""
    width = int(np.median([len(row) for row in rows] or 0))
    is_tall, columns = count > _MAX_LINES, list(zip(*([*row[:8], *[""] * 8][:8] for row in rows), strict=True))[:width]
    is_layered = count < 3 * width + 60 and any(
        1 < len(set(column)) < 8 and not str(max(column, key=str))[:1].isdigit() for column in columns[1:3]
    )
    is_long = False
    for first, second in combinations(columns, 2) if is_tall else ():
        size, repeats = len({*first, *second}), len(rows) - len(set(zip(first, second, strict=True)))
        is_long |= count <= 2 * size**2 and size < _MAX_LINES and (repeats < 3 or count < 20_000)
    if width > _MAX_LINES or (is_tall and not is_layered and not (is_long and width < 50)):
        raise ValueError(
            f"{where} has {count:,} or more rows of about {width:,} cells, which make no matrix of up to 500 variables"
        )


def padded(rows: list[Any]) -> Any:
    """Pad rows of any lengths to a rectangle of objects."""
    cells = np.full((len(rows), max(map(len, rows), default=0)), None, dtype=object)
    for i, row in enumerate(rows):
        cells[i, : len(row)] = np.fromiter(row, object)
    return cells


def read_file(argument: str, file: File, variables: Variables, limits: Limits = TABLE_LIMITS) -> Grid:
    where = f"{argument}: {file.path}"
    if file.content.startswith(b"PK\x03\x04"):
        cells = _cells_of(where, argument, _read_workbook(where, file.content, argument, limits))
    elif file.content.startswith(b"\xd0\xcf\x11\xe0"):
        cells = _cells_of(where, argument, _read_old_workbook(where, file.content, argument, limits))
    else:
        cells = _read_text(where, _decode(where, file.content, variables.names or ()), limits)
    if all(map(is_empty, cells.flat)):
        raise ValueError(f"{where} is empty")
    return Grid(cells, origin="file")


def _cells_of(where: str, argument: str, sheet: _Sheet) -> Any:
    """Return a sheet's cells. Other sheets may hold other arguments, but further cases would be left out unseen."""
    if argument == "data" and sheet.other_tables:
        others = abridged(sheet.other_tables)
        warn(
            f"{where} has tables on several sheets. Only {sheet.title!r} is read, and not {others}. "
            "To choose or to join sheets, read them with pandas.read_excel(path, sheet_name=...)",
            DataWarning,
        )
    return sheet.cells


def _decode(where: str, content: bytes, names: tuple[str, ...]) -> str:
    """Decode a file. If it does not mark its encoding, it gets the code page in which the most names appear."""
    encoding = next((name for name, marks in _MARKS.items() if content.startswith(marks)), "utf-8-sig")
    if encoding == "utf-8-sig" and content.count(0) > len(content) / 4:
        encoding = "utf-16-le" if content[1::2].count(0) > content[::2].count(0) else "utf-16-be"
    try:
        text = content.decode(encoding)
    except UnicodeDecodeError:
        accented = [name.casefold() for name in names if not name.isascii()][:20]
        readings = (content.decode(page, errors="replace") for page in _CODE_PAGES[: None if accented else 1])
        text = max(readings, key=lambda reading: sum(map(reading.casefold().__contains__, accented)))
    if "\0" in text:
        raise ValueError(f"{where} is not a CSV file, nor of another kind that can be read: save it as CSV or xlsx")
    return re.sub(r"\r+\n?", "\n", text).rstrip("\n\x1a")


def _read_text(where: str, text: str, limits: Limits) -> Any:
    require_small(where, text.count("\n"), limits.rows, "rows")
    if declared := re.match(r'"?sep=(.)"?\n', text):  # as Excel writes it
        separator, text = declared[1], text[declared.end() :]
    else:
        separator = _separator(text)
    if not text.strip():
        return padded([])
    text = re.sub(r'(?<![^\n,;\t|])=(?=")', "", text) if '="' in text else text  # Stata wraps each cell in ="..."
    lines = [line.replace("\t", " ").strip() if separator == " " else line for line in text.split("\n")]
    width = 1 + max(len(line.split()) - 1 if separator == " " else line.count(separator) for line in lines)
    require_small_grid(where, len(lines), width, limits)
    if limits is TABLE_LIMITS:
        filled = [line for line in lines if line.strip(separator + " ")]
        sample, mark = random.Random(0).sample(filled, min(len(filled), _SAMPLE)), separator.strip(" ") or None
        _require_matrix(where, [line.rstrip(separator).split(mark) for line in sample], len(filled))
    if separator == " ":
        _require_even(where, lines)
    pandas = require("pandas", extra="tables")
    options = {"dtype": str, "na_filter": False, "skip_blank_lines": False, "skipinitialspace": True}
    try:
        # The first line fixes the width, which quoted line breaks can make larger than any line's count.
        body = io.StringIO("\n".join([separator.join("x" * (width + 1)), *lines]))
        cells = pandas.read_csv(body, sep=separator, index_col=False, **options).to_numpy(dtype=object)
    except pandas.errors.ParserError as error:
        raise ValueError(f"{where} cannot be read as a table: {error}") from None
    return cells if not all(map(is_empty, cells[:, -1])) else cells[:, :-1]


def _require_even(where: str, lines: list[str]) -> None:
    """Refuse rows of uneven length whose cells only spaces separate, as nothing shows which cell a short row lacks."""
    reader = csv.reader(lines, delimiter=" ", skipinitialspace=True)
    rows = [(reader.line_num, fields) for fields in reader if fields][1:]
    growths = set(np.diff([len(fields) for _, fields in rows]))
    if len(growths) <= 1 and min(growths, default=0) >= 0:  # the rows of a triangle grow evenly
        return
    usual = Counter(len(fields) for _, fields in rows).most_common(1)[0][0]
    line, fields = next((line, fields) for line, fields in rows if len(fields) != usual)
    words = [field for field in fields if not any(map(str.isdigit, field))]
    stray = f", with the stray cell {abridged((words or fields)[-1])}" if len(fields) > usual else ""
    raise ValueError(
        f"{where} has rows of uneven length and no commas, semicolons or tabs to mark its blanks: row {line} has "
        f"{len(fields)} cells in place of {usual}{stray}. It reads {abridged(' '.join(fields))}"
    )


def _separator(text: str) -> str:
    """Choose the separator. Commas may be decimal, so they come after any other mark that splits most lines."""
    lines = [re.sub(r'"[^"]*"', "", line) for line in text.split("\n", 200)[:200] if line.strip()]
    counts = {mark: sum(mark in line for line in lines) for mark in "\t;|,"}
    most = max(counts.values())
    if counts["\t"] == most and sum(bool(_SPACED_NUMBERS.search(line)) for line in lines) > len(lines) / 2:
        return " "  # a tab is just more space
    return next(mark for mark, count in counts.items() if count > 0.6 * most) if most > len(lines) / 4 else " "


@lru_cache(maxsize=4)  # without names, each argument is read twice
def _read_workbook(where: str, content: bytes, argument: str, limits: Limits) -> _Sheet:
    """Read the sheet of an xlsx file that is named after the argument, or else the only one that holds a table."""
    openpyxl = require("openpyxl", extra="tables")
    try:
        size = sum(member.file_size for member in zipfile.ZipFile(io.BytesIO(content)).infolist())
        if size <= 3 * limits.size:
            values, formulas = (
                openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=only) for only in (True, False)
            )
    except (zipfile.BadZipFile, KeyError, OSError, ValueError, SyntaxError) as error:
        raise ValueError(f"{where} is not a readable xlsx file: {error}") from None
    require_small(where, size, 3 * limits.size, "bytes unpacked")
    sheets = [sheet for sheet in values.worksheets if key(sheet.title) == argument]
    sheets = sheets or [sheet for sheet in values.worksheets if sheet.sheet_state == "visible"]
    read = {sheet.title: _rows_of(where, sheet, limits) for sheet in sheets}
    title = _sheet_with_table(where, read, argument)
    # A formula that no spreadsheet program has worked out would pass for a blank.
    formulas[title].reset_dimensions()
    for value, cell in zip(*(chain.from_iterable(book[title].rows) for book in (values, formulas)), strict=True):
        if cell.data_type == "f" and value.value is None and value.data_type == "n":
            raise ValueError(f"{where}: the formula in {cell.coordinate} has no value yet. Open the file and save it")
    cells = padded(read[title])
    cells.setflags(write=False)
    others = [sheet for sheet in values.worksheets if sheet.sheet_state == "visible" and sheet.title != title]
    tables = [sheet.title for sheet in others if _has_table(sheet.iter_rows(max_row=_FIRST_ROWS, values_only=True))]
    return _Sheet(title, cells, tables)


def _has_table(rows: Iterable[Any]) -> bool:
    return any(sum(not is_empty(cell) for cell in row) > 1 for row in rows)


def _sheet_with_table(where: str, sheets: dict[str, list[Any]], argument: str) -> str:
    tables = [title for title, rows in sheets.items() if _has_table(rows)]
    if len(tables) > 1:
        raise ValueError(
            f"{where} has tables on the sheets {tables}. Name one of them {argument!r}, "
            f"or pass pandas.read_excel(path, sheet_name={tables[0]!r})"
        )
    return (tables or list(sheets))[0]


def _read_old_workbook(where: str, content: bytes, argument: str, limits: Limits) -> _Sheet:
    """Read an xls file, which is not compressed, by the rule of `_read_workbook`."""
    xlrd = require("xlrd", extra="tables")
    try:
        book = xlrd.open_workbook(file_contents=content, logfile=io.StringIO(), ragged_rows=True)
    except Exception as error:  # a damaged file can raise nearly anything
        raise ValueError(f"{where} is not a readable xls file: {error}") from None

    def value_of(cell: Any) -> Any:
        if cell.ctype == xlrd.XL_CELL_DATE:
            return xlrd.xldate_as_datetime(cell.value, book.datemode)
        if cell.ctype == xlrd.XL_CELL_ERROR:
            return xlrd.error_text_from_code[cell.value]
        return bool(cell.value) if cell.ctype == xlrd.XL_CELL_BOOLEAN else None if cell.value == "" else cell.value

    sheets = [sheet for sheet in book.sheets() if key(sheet.name) == argument]
    sheets = sheets or [sheet for sheet in book.sheets() if not sheet.visibility]
    for sheet in sheets:
        require_small_grid(where, sheet.nrows, sheet.ncols, limits)
    read = {sheet.name: [list(map(value_of, row)) for row in sheet.get_rows()] for sheet in sheets}
    title = _sheet_with_table(where, read, argument)
    others = [sheet for sheet in book.sheets() if not sheet.visibility and sheet.name != title]
    tables = [own.name for own in others if _has_table(map(own.row_values, range(min(own.nrows, _FIRST_ROWS))))]
    return _Sheet(title, padded(read[title]), tables)


def _rows_of(where: str, sheet: Any, limits: Limits) -> list[Any]:
    sheet.reset_dimensions()  # what a file declares is often wrong
    rows: list[Any] = []
    width = 0
    for count, cells in enumerate(sheet.iter_rows(values_only=True)):
        used = max((j + 1 for j, cell in enumerate(cells) if cell is not None), default=0)
        if used:  # formatting alone can stretch a sheet a long way
            width = max(width, used)
            require_small_grid(where, count + 1, width, limits)
            rows += [()] * (count - len(rows)) + [cells[:used]]
            if limits is TABLE_LIMITS and len(rows) in (20, _MAX_LINES + 1, _SAMPLE):
                _require_matrix(where, filled := [row for row in rows if row], len(filled))
    return rows
