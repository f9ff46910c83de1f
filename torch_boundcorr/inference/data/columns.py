"""Read one column of data as numbers, as ordered categories, or as something that cannot be a variable."""

import datetime
import enum
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from ...support.dtypes import Array
from ...support.messages import listing, warn
from ...support.warning_classes import DataWarning
from ...tables.cells import is_blank, is_empty, tidy
from ...tables.sources import library_of
from ...tables.variables import key, ordinal
from .numerals import as_number, decimal_mark, is_number, plain_numbers
from .suspicions import likely_slips
from .words import carried_numbers, guessed_order, is_non_answer, known_order

__all__ = ["MAX_CATEGORIES", "Column", "Kind", "Labelled", "cells_of", "label_of", "read_column", "read_levels"]

MAX_CATEGORIES = 30
_DATE = re.compile(r"\d{1,4}([-/.])\w{1,3}\1\d{1,4}([ T].*)?|\d{1,2}:\d\d(:\d\d.*)?|\d{4}-\d\d")


class Kind(enum.Enum):
    NUMBERS = "numbers"
    CATEGORIES = "categories"
    TEXT = "text"
    DATES = "dates"


class Labelled(NamedTuple):
    """A column of numbers from SPSS or Stata, with what the file says of them."""

    codes: Array
    #: The labels of any of the codes.
    labels: dict[float, str]
    #: "nominal", "ordinal", "scale" or "date", if the file says which.
    measure: str | None

    def levels(self) -> list[float]:
        return np.unique(self.codes[~np.isnan(self.codes)]).tolist()

    def is_all_labelled(self) -> bool:
        return self.measure not in ("scale", "date") and bool(self.labels) and set(self.levels()) <= set(self.labels)


@dataclass(frozen=True)
class Column:
    name: str | int
    kind: Kind
    #: The values, with NaN where a cell is missing. Categories are numbered in their order, and text in any order.
    values: Array
    #: The label that each value stands for, unless the column holds numbers.
    labels: dict[float, Any] = field(default_factory=dict)
    is_order_guessed: bool = False
    #: The cells that could not be read, each with its first row. They count as missing.
    strays: dict[Any, int] = field(default_factory=dict)
    #: A cell whose comma may be decimal or may group thousands.
    unclear: str | None = None
    #: Whether its source calls it categorical, although it holds numbers.
    is_coded: bool = False
    #: The labels that say that no answer was given, each with what ``missing=`` would call it.
    non_answers: dict[str, Any] = field(default_factory=dict)

    @property
    def has_levels(self) -> bool:
        """Whether, as a control, it gets a level for each value in place of one slope."""
        return self.is_coded or self.kind is not Kind.NUMBERS

    def occurring(self) -> list[Any]:
        """Return the labels of the values that occur, or else those values, in order."""
        levels = np.unique(self.values[~np.isnan(self.values)]).tolist()
        return [self.labels.get(level, int(level) if level.is_integer() else level) for level in levels]


def cells_of(cells: Any) -> list[Any]:
    """Return a column's cells as Python objects."""
    if isinstance(cells, Labelled):
        codes = cells.codes.tolist()
        return [cells.labels.get(code) for code in codes] if cells.is_all_labelled() else codes
    if isinstance(cells, np.ndarray) and cells.dtype.kind in "mM":
        return list(cells)  # as objects, some would be whole numbers
    for method in ("to_list", "tolist", "to_pylist"):
        if hasattr(cells, method):
            return getattr(cells, method)()
    return list(cells)


def label_of(cell: Any) -> str:
    """Return a cell's label.

    Spaces, typography and the spelling of a whole number make no difference, but case does.
    """
    return tidy(str(cell)) if ordinal(cell) is None else key(cell)


def read_column(
    name: str | int,
    cells: Any,
    mark: str | None = None,
    codes: Sequence[Any] = (),
    order: Sequence[Any] | None = None,
    is_ordinal: bool = False,
) -> Column:
    """Read any column, and decide its kind from its cells and from what its source says of it.

    Args:
        mark: The decimal mark that the rest of the table shows, if any.
        codes: The numbers and words that stand for a missing cell.
        order: Its categories from low to high, if they were given.
        is_ordinal: Whether it is known to be ordinal.
    """
    column = _read_cells(name, cells, mark, codes, order, is_ordinal)
    if not column.non_answers and order is None and column.kind is Kind.CATEGORIES:
        column = replace(column, non_answers={word: word for word in column.occurring() if is_non_answer(word)})
    return replace(column, is_coded=True) if _is_categorical(cells) else column


def _is_categorical(cells: Any) -> bool:
    """Say whether pandas, polars or Arrow keeps a column as categories."""
    kind = getattr(cells, "dtype", None) if hasattr(cells, "dtype") else getattr(cells, "type", "")
    return str(kind).lower().startswith(("categor", "dictionary", "enum"))


def _read_labelled(name: str | int, cells: Labelled, codes: Sequence[Any], is_ordinal: bool) -> Column:
    """Read a column from SPSS or Stata.

    It holds categories if each value has a label, unless the file calls it a scale.
    """
    cells = cells._replace(codes=_without(Column(name, Kind.NUMBERS, cells.codes, cells.labels), codes).values)
    levels = cells.levels()
    if cells.measure == "date":
        return Column(name, Kind.DATES, cells.codes, {level: f"date {level:.12g}" for level in levels})
    labels = {level: cells.labels[level] for level in levels if level in cells.labels}
    non_answers = {
        word: int(code) if code.is_integer() else code for code, word in labels.items() if is_non_answer(word)
    }
    if not cells.is_all_labelled():
        is_nominal = cells.measure == "nominal" and all(level.is_integer() for level in levels)
        is_coded = is_nominal or (cells.measure != "scale" and 2 * (len(labels) - len(non_answers)) > len(levels))
        return Column(name, Kind.NUMBERS, cells.codes, is_coded=is_coded, non_answers=non_answers)
    answers = [word for word in labels.values() if word not in non_answers]
    is_scale = known_order(answers) is not None or carried_numbers(answers, is_ordinal=True) is not None
    has_order = cells.measure == "ordinal" or (cells.measure != "nominal" and (is_scale or is_ordinal))
    return Column(
        name, Kind.CATEGORIES, cells.codes, labels, len(answers) > 2 and not has_order, non_answers=non_answers
    )


def _read_cells(
    name: str | int, cells: Any, mark: str | None, codes: Sequence[Any], order: Sequence[Any] | None, is_ordinal: bool
) -> Column:
    is_labelled = isinstance(cells, Labelled)
    column = _read_labelled(name, cells, codes, is_ordinal) if is_labelled else _read_typed(name, cells, mark)
    if column is not None:
        column = column if is_labelled else _without(column, codes)
        if order is None:
            return column
        cells = [None if math.isnan(value) else column.labels.get(value, value) for value in column.values.tolist()]
    distinct, places = _distinct(cells)
    is_coded = _matcher(codes, mark)
    kept = [None if is_coded(cell) else cell for cell in distinct]
    own = _in_order(name, kept, order, mark) if order is not None else _read_distinct(name, kept, mark, is_ordinal)
    strays = {cell: int((places == place).argmax()) for cell, place in list(own.strays.items())[:100]}
    return replace(own, values=own.values[places], strays=strays)


def read_levels(name: str | int, cells: Any, mark: str | None, codes: Sequence[Any], is_typed_by_hand: bool) -> Array:
    """Return each cell's number, which it shares with the cells that have its label, or NaN if it is missing.

    A text file or a spreadsheet marks a gap by a word such as NA. Any other source has gaps of its own, so there all
    text is a level.
    """
    if isinstance(cells, Labelled):
        return _read_labelled(name, cells, codes, is_ordinal=False).values
    column = _read_typed(name, cells, mark) if not _is_of_objects(cells) else None
    if column is not None and not (abs(column.values) > 2**53).any():  # a float would blur longer numbers
        return _without(column, codes).values
    distinct, places = _distinct(cells)
    is_coded = _matcher(codes, mark)
    kept = [None if is_coded(cell) else cell for cell in distinct]
    is_level = _is_answer if is_typed_by_hand else lambda cell: not is_empty(cell)
    column = _as_text(name, kept, is_value=is_level)
    levels = column.values[places]
    _warn_of_slips(name, column.labels, levels)
    return levels


def _warn_of_slips(name: str | int, labels: dict[float, Any], levels: Array) -> None:
    values, counts = np.unique(levels[~np.isnan(levels)], return_counts=True)
    slips = likely_slips({str(labels[value]): count for value, count in zip(values, counts, strict=True)})
    if slips:
        pairs = listing([f"{common!r} and {rare!r}" for rare, common in slips.items()], "; ")
        warn(
            f"the column {name!r} has the levels {pairs}, which are taken to differ. If they are one, spell them alike",
            DataWarning,
        )


def _is_of_objects(cells: Any) -> bool:
    return isinstance(cells, np.ndarray) and cells.dtype == object


def _read_typed(name: str | int, cells: Any, mark: str | None) -> Column | None:
    """Read a column whose dtype says what it holds, or return None for any other."""
    library = library_of(cells)
    dtype: Any = getattr(cells, "dtype", None)
    if library == "pandas" and getattr(getattr(dtype, "pyarrow_dtype", None), "ordered", False):
        cells, library = cells.array.__arrow_array__(), "pyarrow"
    if library == "pyarrow" and getattr(cells.type, "ordered", False):
        return _read_typed(name, cells.to_pandas(), mark)
    if library == "pandas" and getattr(dtype, "ordered", False):
        return _ordered(name, np.asarray(getattr(cells, "cat", cells).codes), list(dtype.categories))
    if library == "polars" and type(dtype).__name__ == "Enum":
        return _ordered(name, cells.to_physical().cast(int).fill_null(-1).to_numpy(), cells_of(dtype.categories))
    if library == "pandas" and getattr(dtype, "kind", "O") in "iuf":
        cells = cells.to_numpy(np.float64, na_value=np.nan)
    elif library == "polars" and (dtype.is_integer() or dtype.is_float()):
        cells = cells.cast(float).to_numpy() if "128" in str(dtype) else cells.to_numpy()  # NumPy has no wider integers
    elif _is_of_objects(cells) and mark != ",":
        cells = plain_numbers(cells)
    if isinstance(cells, np.ndarray) and cells.dtype.kind in "iuf":
        return Column(name, Kind.NUMBERS, np.ma.filled(cells.astype(np.float64, copy=False), np.nan))
    return None


def _ordered(name: str | int, codes: Array, categories: list[Any]) -> Column:
    return Column(name, Kind.CATEGORIES, np.where(codes < 0, np.nan, codes), dict(enumerate(categories)))


def _matcher(codes: Sequence[Any], mark: str | None) -> Any:
    """Return a function that says whether a cell is one of these numbers or words, however it is spelled."""

    def plain(cell: Any) -> Any:
        return as_number(cell, mark) if is_number(cell) else key(cell)

    plain_codes = set(map(plain, codes))
    return lambda cell: bool(codes) and plain(cell) in plain_codes


def _without(column: Column, codes: Sequence[Any]) -> Column:
    """Return the column with these codes as missing.

    A code may be a category's label, or its number in SPSS or Stata.
    """
    if not codes:
        return column
    is_coded = _matcher(codes, None)
    targets = [value for value, label in column.labels.items() if is_coded(label)]
    # The values of other columns only count their categories.
    if not any(isinstance(value, int) for value in column.labels):
        targets += [as_number(code, None) or 0.0 for code in codes if is_number(code)]
    targets += [float(np.float32(target)) for target in targets if target % 1]  # as 99.9 is in a float32 column
    return replace(column, values=np.where(np.isin(column.values, targets), np.nan, column.values))


def _distinct(cells: Any) -> tuple[list[Any], Array]:
    """Return the distinct cells, and the place of each cell among them."""
    listed = cells_of(cells)
    places: dict[Any, int] = {}
    try:
        found = [places.setdefault(cell, len(places)) for cell in listed]
    except TypeError:  # some cells cannot be hashed, such as lists
        return _distinct([cell if is_empty(cell) else repr(cell) for cell in listed])
    return list(places), np.array(found)


def _in_order(name: str | int, cells: list[Any], order: Sequence[Any], mark: str | None) -> Column:
    exact = {label_of(word): place for place, word in enumerate(order)}
    loose = {as_number(word, None) if is_number(word) else key(word): place for place, word in enumerate(order)}
    places = [
        exact.get(label_of(cell), loose.get(as_number(cell, mark) if is_number(cell) else key(cell), math.nan))
        for cell in cells
    ]
    places = [math.nan if is_empty(cell) else place for cell, place in zip(cells, places, strict=True)]
    strays = {cell: k for k, cell in enumerate(cells) if math.isnan(places[k]) and not is_blank(cell)}
    return Column(name, Kind.CATEGORIES, np.array(places, dtype=float), dict(enumerate(order)), strays=strays)


def _read_distinct(name: str | int, cells: list[Any], mark: str | None, is_ordinal: bool) -> Column:
    """Read a column from its distinct cells."""
    filled = [cell for cell in cells if not is_blank(cell)]
    if filled and all(isinstance(cell, (bool, np.bool_)) for cell in filled):
        values = np.array([math.nan if is_blank(cell) else float(cell) for cell in cells])
        return Column(name, Kind.CATEGORIES, values, {0.0: False, 1.0: True})
    mark = decimal_mark(cells[:1000]) or mark
    numbers = [None if _is_date(cell) else as_number(cell, mark) for cell in cells]
    strays = {cell: place for place, cell in enumerate(cells) if numbers[place] is None}
    if strays:
        column = _as_words(name, cells, is_ordinal)
        is_mostly_words = 2 * len(strays) > len(filled)
        if column.kind is Kind.CATEGORIES or is_mostly_words:
            return column
    values = np.array([math.nan if value is None else value for value in numbers])
    return Column(name, Kind.NUMBERS, values, strays=strays, unclear=None if mark else _unclear_comma(filled))


def _unclear_comma(cells: list[Any]) -> str | None:
    """Return a cell whose comma is ambiguous, or None. Among whole numbers, 1,200 may be 1200 or 1.2."""
    texts = [cell for cell in cells if isinstance(cell, str) and is_number(cell)]
    with_commas = [text for text in texts if "," in text]
    return with_commas[0] if 0 < len(with_commas) < len(texts) else None


def _is_date(cell: Any) -> bool:
    return isinstance(cell, (datetime.date, datetime.time, datetime.timedelta, np.datetime64, np.timedelta64))


def _is_answer(cell: Any) -> bool:
    """Return whether a cell that looks blank is an answer, as "none" is among other words."""
    return not is_blank(cell) or (isinstance(cell, str) and key(cell) == "none")


def _as_text(name: str | int, cells: list[Any], spelling: Any = label_of, is_value: Any = _is_answer) -> Column:
    """Read a column as text, where cells of one spelling share a value."""
    found: dict[str, tuple[float, str]] = {}
    values = np.full(len(cells), np.nan)
    for place, cell in enumerate(cells):
        if is_value(cell):
            values[place], _ = found.setdefault(spelling(cell), (float(len(found)), label_of(cell)))
    return Column(name, Kind.TEXT, values, dict(found.values()))


def _as_words(name: str | int, cells: list[Any], is_ordinal: bool) -> Column:
    """Read words as categories if they have an order or are only two, and otherwise as text."""
    answers = [cell for cell in cells[:1000] if _is_answer(cell)]
    if 2 * sum(_is_date(cell) or bool(_DATE.fullmatch(tidy(str(cell)))) for cell in answers) > len(answers):
        return replace(_as_text(name, cells), kind=Kind.DATES)
    column = _as_text(name, cells, key)
    words = list(column.labels.values())
    if len(words) > MAX_CATEGORIES:
        return column
    numbers, is_guessed = carried_numbers(words, is_ordinal), False
    if numbers is None:
        order = known_order(words)
        if order is None and len(words) <= 2 and not any(map(is_number, words)):
            order, is_guessed = guessed_order(words), True
        if order is None:
            return column
        numbers = [float(order.index(word)) for word in words]
    values = np.array([*numbers, np.nan])[np.nan_to_num(column.values, nan=-1).astype(int)]
    return Column(name, Kind.CATEGORIES, values, dict(zip(numbers, words, strict=True)), is_guessed)
