"""What one column of data says: numbers, or categories in an order."""

import math
import re
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from ..support.dtypes import Array
from ..tables.cells import CellError, is_blank, number, tidy
from ..tables.sources import library_of

__all__ = ["Column", "decimal_mark", "is_number", "read_column", "texts_of"]

_GROUPED = {
    mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}([{other}'’ ]\d{{3}})+(\{mark}\d*)?") for mark, other in (".,", ",.")
}
_CURRENCY = re.compile(r"^([+-]?)[$€£¥] ?| ?[$€£¥]$")
# Of two other words, the later in the alphabet counts as high.
_HIGH = ("high", "agree", "right", "correct", "pass", "good", "present", "positive", "ja", "oui", "wahr", "vrai", "on")


class Column(NamedTuple):
    name: str | int
    #: NaN where a cell is missing.
    values: Array
    #: If it holds categories, what each of the values 0, 1, ... stands for.
    categories: tuple[Any, ...] | None = None


def _number(cell: Any, mark: str | None) -> float:
    """``mark`` is the decimal mark. The other one may group thousands."""
    if isinstance(cell, str):
        cell = _CURRENCY.sub(r"\1", tidy(cell))
        if mark and _GROUPED[mark].fullmatch(cell):
            cell = re.sub(rf"[^-\d{mark}]", "", cell)
    return number(cell)


def _attempt(cell: Any, mark: str | None) -> float | None:
    try:
        return _number(cell, mark)
    except CellError:
        return None


def is_number(cell: Any) -> bool:
    return not is_blank(cell) and any(_attempt(cell, mark) is not None for mark in ".,")


def decimal_mark(cells: Iterable[Any]) -> str | None:
    """The one mark that some cell shows to be decimal. 1,234 and 1.234 show nothing."""
    shown = set()
    for cell in {cell for cell in cells if isinstance(cell, str) and ("," in cell or "." in cell)}:
        readings = {mark: _attempt(cell, mark) for mark in ".,"}
        if None in readings.values():
            shown |= {mark for mark, value in readings.items() if value is not None}
        elif readings["."] == readings[","] and not math.isnan(readings["."] or 0):
            shown |= set(cell) & set(".,")
    return shown.pop() if len(shown) == 1 else None


def texts_of(cells: Any) -> list[Any]:
    return cells.to_list() if hasattr(cells, "to_list") else cells.tolist() if hasattr(cells, "tolist") else list(cells)


def read_column(name: str | int, cells: Any, mark: str | None = None) -> Column:
    """``mark`` is the decimal mark that the rest of the table shows, if any."""
    library = library_of(cells)
    dtype: Any = getattr(cells, "dtype", None)
    if library == "pandas" and getattr(dtype, "ordered", False):
        return _ordered(name, cells.cat.codes.to_numpy(), list(dtype.categories))
    if library == "polars" and type(dtype).__name__ == "Enum":
        return _ordered(name, cells.to_physical().cast(int).fill_null(-1).to_numpy(), texts_of(dtype.categories))
    if library == "pandas" and getattr(dtype, "kind", "O") in "iuf":
        cells = cells.to_numpy(np.float64, na_value=np.nan)
    elif library == "polars" and (dtype.is_integer() or dtype.is_float()):
        cells = cells.to_numpy()
    if isinstance(cells, np.ndarray) and cells.dtype.kind in "iuf":
        return Column(name, np.ma.filled(cells.astype(np.float64, copy=False), np.nan))
    listed = texts_of(cells)
    try:
        distinct = list(dict.fromkeys(listed))
    except TypeError:
        raise ValueError(f"the column {name!r} must hold single numbers, but holds {listed[0]!r}") from None
    values, categories = _read_cells(name, distinct, mark)
    lookup = dict(zip(distinct, values, strict=True))
    return Column(name, np.array([lookup[cell] for cell in listed], dtype=np.float64), categories)


def _ordered(name: str | int, codes: Array, categories: list[Any]) -> Column:
    return Column(name, np.where(codes < 0, np.nan, codes), tuple(categories))


def _read_cells(name: str | int, cells: list[Any], mark: str | None) -> tuple[list[Any], tuple[Any, ...] | None]:
    if all(isinstance(cell, (bool, np.bool_)) or is_blank(cell) for cell in cells):
        return [math.nan if is_blank(cell) else float(cell) for cell in cells], (False, True)
    mark = decimal_mark(cells[:1000]) or mark
    values = [_attempt(cell, mark) for cell in cells]
    if None not in values:
        with_commas = [cell for cell in cells if isinstance(cell, str) and "," in cell] if mark is None else []
        if with_commas and any(isinstance(cell, str) and is_number(cell) and "," not in cell for cell in cells):
            raise ValueError(
                f"the column {name!r} holds {with_commas[0]!r}, whose comma may be decimal or may group thousands. "
                "Save it without grouping, or read it with pandas.read_csv(..., thousands= or decimal=)"
            )
        return values, None
    # Among words, "none" is an answer.
    words = [tidy(cell) if isinstance(cell, str) else cell for cell in cells]
    keys = [
        word.casefold() if isinstance(word, str) and (not is_blank(word) or word.lower() == "none") else None
        for word in words
    ]
    found = sorted({key for key in keys if key is not None}, key=lambda key: (key in _HIGH, key))
    is_all_words = all(
        value is None and isinstance(cell, str) or is_blank(cell) for cell, value in zip(cells, values, strict=True)
    )
    if not is_all_words or len(found) > 2:
        raise ValueError(
            f"the column {name!r} holds {cells[values.index(None)]!r}, which is not a number. Leave it out with "
            "names=, or make it an ordered categorical. If data is a table of correlations, pass n= too"
        )
    return [math.nan if key is None else found.index(key) for key in keys], tuple(words[keys.index(k)] for k in found)
