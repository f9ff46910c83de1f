"""Take data, with a row for each case, out of its container as named columns."""

import os
import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch

from ..support.dtypes import Array
from ..support.messages import warn
from ..tables.cells import is_blank, is_empty, is_note
from ..tables.files import DATA_LIMITS, padded, read_file, snapshot
from ..tables.names import read_names
from ..tables.sources import is_sequence, library_of, require_split
from ..tables.variables import Variables, key
from .columns import Column, decimal_mark, is_number, read_column

__all__ = ["Records"]

# What pandas, polars, R and readr call the row labels that they save.
_INDEX = re.compile(r"|unnamed: \d+(\.\d+)?|index|level_0|row[ ._]?(names?|nr|id)?|_duplicated_0|\.\.\.1|__index.*")
_TOTALS = re.compile(r"((grand|sub) ?)?totals?:?|sum|means?|average|sd|median")
_ROWS_TRIED = 50


class Records:
    """The columns of some data. Each is read only when it is asked for.

    Attributes:
        labels: The columns' names, or None if they have none.
    """

    def __init__(self, data: Any, wanted: Any = None) -> None:
        self.rows: list[Any] = []
        self.mark: str | None = None
        labels, self.cells = self._load(data, [name for name in wanted or () if isinstance(name, str)])
        if not self.cells or not len(self.cells[0]):
            raise ValueError("data is empty")
        self.width = len(self.cells)
        is_counted = labels is None or [key(label) for label in labels] == list(map(str, range(len(labels))))
        is_named = labels is not None and (not is_counted or set(wanted or [None]) <= set(map(str, labels)))
        self.labels = ["" if is_empty(label) else str(label).strip() for label in labels] if is_named else None

    def _load(self, data: Any, wanted: list[str]) -> tuple[Any, list[Any]]:
        library = library_of(data)
        if isinstance(data, (str, os.PathLike)):
            file = snapshot("data", os.fspath(data), DATA_LIMITS)
            variables = Variables(None, tuple(wanted))
            return self._from_cells(read_file("data", file, variables, DATA_LIMITS).cells, variables)
        if library in ("xarray", "pyarrow") and getattr(data, "ndim", 2) == 2:
            return self._load(data.to_dataframe() if hasattr(data, "data_vars") else data.to_pandas(), wanted)
        if library == "pandas" and hasattr(data, "columns"):
            require_split("data", list(data.columns), [], data.shape[1])
            self.rows = list(data.index[:600])
            return list(data.columns), [column for _, column in data.items()]
        if library == "polars" and hasattr(data, "lazy"):
            data = data.lazy().collect()
            require_split("data", data.columns, [], data.width)
            is_default = all(re.fullmatch(r"column_\d+", label) for label in data.columns[: not wanted or None])
            return None if is_default and not set(wanted) & set(data.columns) else data.columns, list(data)
        if isinstance(data, np.ndarray) and data.dtype.names:
            data = {name: data[name] for name in data.dtype.names}
        if isinstance(data, list) and data and all(isinstance(row, Mapping) for row in data):
            data = {label: [row.get(label) for row in data] for label in {k: 0 for row in data for k in row}}
        if isinstance(data, Mapping):
            lengths = {label: len(cells) if is_sequence(cells) else None for label, cells in data.items()}
            if len(set(lengths.values())) > 1 or None in lengths.values():
                raise ValueError(f"data must have columns of one length, but their lengths are {lengths}")
            return list(data), list(data.values())
        if isinstance(data, torch.Tensor):
            data = data.numpy(force=True) if data.dtype != torch.bfloat16 else data.float().numpy(force=True)
        if isinstance(data, (list, tuple)) and all(map(is_sequence, data)):
            if len(set(map(len, data))) > 1:
                raise ValueError("data has rows of different lengths. If it is a table of correlations, pass n= too")
            data = padded([row.tolist() if hasattr(row, "tolist") else row for row in data])
        if np.ndim(data) != 2:
            raise ValueError(
                f"data must have a row for each case and a column for each variable, but has shape {np.shape(data)}"
            )
        return None, list((data if np.ma.isMaskedArray(data) else np.asarray(data)).T)

    def _from_cells(self, cells: Array, variables: Variables) -> tuple[Any, list[Any]]:
        """The table is the rows from the first that fills most columns, without empty rows and closing notes."""
        is_filled = (cells != "") & (cells != np.array(None))
        is_filled[is_filled.sum(1) < 2] &= ~np.vectorize(is_empty, otypes=[bool])(cells[is_filled.sum(1) < 2])
        kept = np.ix_(is_filled.any(1), is_filled.any(0))
        cells, is_filled = cells[kept], is_filled[kept]
        widths = is_filled.sum(1)
        start, end = _first_row(cells, widths), len(cells)
        while end > start + 1 and _is_footer(cells[end - 1][is_filled[end - 1]], cells[start + 1 : start + 50, 0]):
            end -= 1
        cells, is_filled = cells[start:end], is_filled[start:end]
        cells, header = cells[:, is_filled.any(0)], None
        if _is_header(cells[0], cells[1:], variables):
            header, cells = list(cells[0]), cells[1:]
            cells = cells[(cells != np.array(header, dtype=object)).any(1)]  # each page may repeat it
            if len(cells) > 1 and not any(map(is_number, cells[0])) and _heads_numbers(cells[0], cells[1:]):
                cells = cells[1:]  # units, or the questions' wording
            if is_empty(header[-1]) and not is_empty(header[0]) and _are_distinct(cells[:, 0], len(cells)):
                is_short = not any(map(is_empty, cells[:_ROWS_TRIED, -1]))  # R writes no cell above its row names
                header = [None, *header[:-1]] if is_short else header
        self.mark = decimal_mark(cells[:1000].ravel())
        return header, list(cells.T)

    def find(self, argument: str, name: Any) -> int:
        """The place of the column that has this name."""
        labels = self.labels or [str(j) for j in range(len(self.cells))]
        place = Variables(len(labels), tuple(labels)).require(name, f"{argument}: ")
        if labels.count(labels[place]) > 1:
            raise ValueError(f"data has {labels.count(labels[place])} columns named {labels[place]!r}")
        return place

    def name(self, names: Any) -> None:
        """Give unnamed columns these names."""
        self.labels = list(read_names(len(self.cells), names, {}) or ())

    def column(self, place: int) -> Column:
        return read_column(self.labels[place] if self.labels else place, self.cells[place], self.mark)

    def variables(self) -> list[int]:
        """The places of all columns but saved row labels."""
        start, count = 0, len(self.cells[0])
        if self.labels is None:
            return list(range(len(self.cells)))
        while start < len(self.cells) - 1 and _INDEX.fullmatch(key(self.labels[start])):
            cells, is_unnamed = np.asarray(self.cells[start]), not re.match("[a-z]", key(self.labels[start]))
            is_unnamed |= key(self.labels[start]).startswith("unnamed")
            is_whole = not any(is_number(cell) and not re.fullmatch(r"\d+", key(cell)) for cell in cells[:200].tolist())
            if not (is_unnamed or (is_whole and _are_distinct(cells, count))):
                break
            start += 1
        first = np.asarray(self.cells[start])
        if count >= 20 and [key(cell) for cell in first[:20].tolist()] in _COUNTS and _are_distinct(first, count):
            if key(self.labels[start]) in ("id", "x"):
                warn(f"the column {self.labels[start]!r} only counts the rows, and is left out. names= keeps it")
                start += 1
            else:
                warn(f"the column {self.labels[start]!r} counts the rows. If it is no variable, pass names= without it")
        places = range(start, len(self.cells))
        for place in places:
            if self.labels.count(self.labels[place]) > 1 and self.labels[place]:
                self.find("names", self.labels[place])
        is_void = [_INDEX.fullmatch(key(self.labels[j])) and all(map(is_empty, self.cells[j])) for j in places]
        return [place for place, void in zip(places, is_void, strict=True) if not void]


_COUNTS = [list(map(str, range(first, first + 20))) for first in (0, 1)]


def _are_distinct(cells: Any, count: int) -> bool:
    return len(set(cells.tolist())) == count


def _is_word(cell: Any) -> bool:
    return isinstance(cell, str) and not (is_blank(cell) or is_number(cell))


def _first_row(cells: Array, widths: Array) -> int:
    """The first that lacks no more than a corner, unless the next is a wider row of words."""
    most = widths[:_ROWS_TRIED].max()
    start = int((widths >= max(most - 1, min(most, 2))).argmax())
    if start + 1 < len(cells) and widths[start + 1] > widths[start] and all(map(_is_word, cells[start + 1, :most])):
        return start + (
            not all(_is_word(cell) or is_empty(cell) for cell in cells[start]) or is_empty(cells[start, -1])
        )
    while start and not any(map(_is_word, (*cells[start - 1], *cells[start]))):  # cases with gaps, and no header
        start -= 1
    return start


def _is_footer(filled: Array, above: Array) -> bool:
    """Whether the cells of a last row are a note, or sum the rows up."""
    if not _is_word(filled[0]) or filled[0] in above[:-1].tolist():
        return False
    if _TOTALS.fullmatch(key(filled[0])):
        warn(f"the last row of data, {filled[0]!r}, sums the others up, so it is left out")
        return True
    return len(filled) == 1 or (is_note(filled[0]) and all(map(_is_word, filled)))


def _is_header(row: Array, body: Array, variables: Variables) -> bool:
    """A header has a word that does not recur below it, or distinct whole numbers that are unlike the data."""
    if any(_is_word(cell) and key(cell) not in map(key, body[:1000, j]) for j, cell in enumerate(row)):
        return sum(map(_is_word, row)) > 1 or not _is_word(row[0]) or not any(map(_is_word, body[:1, 0]))
    keys = [key(cell) for cell in row[is_empty(row[0]) :]]
    if not all(map(str.isdigit, keys)) or len(set(keys)) < len(keys):
        return sum(cell in variables for cell in row) > 1 or (len(body) > 0 and _heads_numbers(row, body))
    first = int(keys[0])
    is_run = first <= 1 and keys == [str(first + j) for j in range(len(keys))]
    sample = [key(cell) for cell in body[:1000, len(row) - len(keys) :].flat if is_number(cell)]
    is_unlike = not all(text.lstrip("-").isdigit() for text in sample) or not set(keys) & set(sample)
    if is_run or all(cell in variables for cell in keys) or (is_unlike and all(1800 < int(k) < 2200 for k in keys)):
        if not (is_unlike or is_empty(row[0])):
            warn(f"the first row of data, {', '.join(keys[:5])}, is taken for a header. If it is a case, add a header")
        return True
    return False


def _heads_numbers(row: Array, body: Array) -> bool:
    """Whether a row has a word above a number."""
    return any(_is_word(cell) and is_number(below) for cell, below in zip(row, body[0], strict=True))
