"""Numbers as data files have them: with a decimal comma, grouped thousands or a currency."""

import math
import re
from collections.abc import Iterable
from typing import Any

import numpy as np

from ...support.dtypes import Array
from ...tables.cells import CellError, is_blank, number, tidy

__all__ = ["as_number", "decimal_mark", "is_number", "is_word", "plain_numbers"]

_GROUPED = {
    mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}([{other}'’ ]\d{{3}})+(\{mark}\d*)?") for mark, other in (".,", ",.")
}
_CURRENCY = re.compile(r"^([+-]?)[$€£¥] ?| ?[$€£¥]$")


def _number(cell: Any, mark: str | None) -> float:
    """Parse a number whose decimal mark is ``mark``. The other mark may group thousands."""
    if isinstance(cell, str):
        cell = _CURRENCY.sub(r"\1", tidy(cell))
        if mark and _GROUPED[mark].fullmatch(cell):
            cell = re.sub(rf"[^-\d{mark}]", "", cell)
    return number(cell)


def as_number(cell: Any, mark: str | None) -> float | None:
    """Return a cell's number, NaN for a blank, or None if the cell is not a number."""
    try:
        return _number(cell, mark)
    except CellError:
        return None


def is_number(cell: Any) -> bool:
    return not is_blank(cell) and any(as_number(cell, mark) is not None for mark in ".,")


def is_word(cell: Any) -> bool:
    return isinstance(cell, str) and not (is_blank(cell) or is_number(cell))


def decimal_mark(cells: Iterable[Any]) -> str | None:
    """Return the one mark that some cell shows to be decimal. 1,234 and 1.234 show nothing."""
    shown = set()
    for cell in {cell for cell in cells if isinstance(cell, str) and ("," in cell or "." in cell)}:
        readings = {mark: as_number(cell, mark) for mark in ".,"}
        if None in readings.values():
            shown |= {mark for mark, value in readings.items() if value is not None}
        elif readings["."] == readings[","] and not math.isnan(readings["."] or 0):
            shown |= set(cell) & set(".,")
    return shown.pop() if len(shown) == 1 else None


def plain_numbers(cells: Array) -> Array | None:
    """Read a file's column quickly if it holds only gaps and numbers as Python writes them, or else return None."""
    texts = cells.tolist()
    try:
        if "_" in "".join(texts):  # Python would read 1_2 as 12
            return None
        return np.array([float(text or "nan") for text in texts])
    except (TypeError, ValueError):
        return None
