"""Read one cell of a table, however it was typed or printed."""

import math
import numbers
import re
import unicodedata
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from decimal import Decimal
from functools import lru_cache
from typing import Any

import numpy as np
import torch

from ..support.dtypes import Array
from .arrays import to_array

__all__ = [
    "BLANK",
    "BOUND_ABOVE",
    "BOUND_BELOW",
    "CORRELATION",
    "EDGE",
    "EMPTY",
    "SIGN",
    "VALUE",
    "WORD",
    "CellError",
    "Kind",
    "is_blank",
    "is_empty",
    "is_note",
    "number",
    "tidy",
    "tie_kind",
]

#: A cell is empty, holds a mark for a blank, holds a value, or holds other text.
EMPTY, BLANK, VALUE, WORD = range(4)

_BLANKS = re.compile(r"[-—._·]*|\?|n[/.]?a\.?|nan|none|null|#n/a|<na>", re.IGNORECASE)
_DASHES = dict.fromkeys(map(ord, "−‐‑‒–"), "-")
_INVISIBLE = dict.fromkeys(map(ord, "\u200b\u200c\u200d\u200e\u200f\u2060\ufeff\u00ad"))
# Significance stars and footnote marks. They go first, because NFKC would turn a raised 2 into a digit.
_MARKS = re.compile(r"[\s*∗⁎†‡§¹²³⁰⁴-⁹ᵃᵇᶜᵈᵉ]+$")
_NUMBER = re.compile(r"'?([+-]?) ?(\d+[.,·]?\d*|[.,·]\d+)(e[+-]?\d+)? ?(%?)", re.IGNORECASE)
_INFINITY = re.compile(r"([+-]?)(inf|infinity|∞)", re.IGNORECASE)
_BRACKETED = re.compile(r"[(\[][^a-zA-Z]*\d[^a-zA-Z]*[)\]]")
_NOTE = re.compile(r"[#*†]|(table|notes?|source)\b[\s.:]|(\S+ ){5}", re.IGNORECASE)
_SIGNS = {"+": 1.0, "pos": 1.0, "positive": 1.0, "-": -1.0, "neg": -1.0, "negative": -1.0, "+/-": 0.0, "±": 0.0}


@lru_cache(maxsize=4096)
def tidy(text: str) -> str:
    """Strip text of outer or doubled spaces, invisible characters and typographic variants."""
    return " ".join(unicodedata.normalize("NFKC", text.translate(_INVISIBLE)).translate(_DASHES).split())


def is_empty(cell: Any) -> bool:
    """Return whether nothing was typed.

    Labels are tested by this and not by `is_blank`, as a variable may be called NA.
    """
    if isinstance(cell, str):
        return not tidy(cell)
    if isinstance(cell, (float, np.floating)):
        return math.isnan(cell)
    return cell is None or cell is np.ma.masked or type(cell).__name__ in ("NAType", "NaTType")


def is_blank(cell: Any) -> bool:
    return bool(_BLANKS.fullmatch(tidy(cell))) if isinstance(cell, str) else is_empty(cell)


def is_note(cell: Any) -> bool:
    """Return whether a cell begins a title or a footnote."""
    return isinstance(cell, str) and bool(_NOTE.match(tidy(cell)))


class CellError(ValueError):
    """An error that says what is wrong with a cell. The code that catches it adds where the cell is."""


def number(cell: Any) -> float:
    """Return a cell's number, or NaN for a blank."""
    if type(cell) is float:
        return cell
    if is_blank(cell):
        return math.nan
    if isinstance(cell, str):
        return _from_text(cell)
    if isinstance(cell, (torch.Tensor, np.ndarray, np.generic)):
        try:
            array = to_array("it", cell)
        except ValueError as error:
            raise CellError(str(error).removeprefix("it ")) from None
        if array.shape == () and array.dtype != object:
            return float(array)
    elif isinstance(cell, (numbers.Real, Decimal)):
        return float(cell)
    raise CellError(f"must be one real number, but is {cell!r}")


@lru_cache(maxsize=4096)
def _from_text(cell: str) -> float:
    text = tidy(_MARKS.sub("", cell))
    if match := _NUMBER.fullmatch(text):
        sign, digits, exponent, percent = match.groups("")
        power = int(exponent[1:] or 0) - 2 * bool(percent)
        return float(f"{sign}{re.sub('[,·]', '.', digits)}e{power}")
    if match := _INFINITY.fullmatch(text):
        return float(f"{match[1]}inf")
    advice = ": brackets may mean a minus sign or a standard error" if _BRACKETED.fullmatch(text) else ""
    raise CellError(f"must be a number or a blank, but is {cell!r}{advice}")


def _sign(cell: Any) -> float:
    if isinstance(cell, str):
        text = tidy(cell).lstrip("'").casefold()
        if text in _SIGNS:
            return _SIGNS[text]
        if text in ("—", "--"):
            raise CellError(f"is {cell!r}, which may mean negative or blank: write -1, or leave it empty")
    value = number(cell)
    if value not in (-1, 0, 1) and not math.isnan(value):
        raise CellError(f"is {value}, but must be 1 or +, -1 or -, or else 0 or a blank")
    return value


def _edge(cell: Any) -> float:
    if isinstance(cell, str) and tidy(cell).casefold() in ("true", "false", "x"):
        return float(tidy(cell).casefold() != "false")
    return float(abs(number(cell)) > 0)


@dataclass(frozen=True)
class Kind:
    """How the cells of one argument are read."""

    parse: Callable[[Any], float]
    #: The value that says no more than a blank does.
    neutral: float = math.nan
    #: What a column of such values may be headed, in a long table.
    headings: tuple[str, ...] = ()
    #: Whether the cells are correlations.
    is_measure: bool = False
    #: For ties, the code of each label that is text. Such cells look just like names.
    words: dict[str, float] | None = field(default=None, compare=False)

    def classify(self, cells: Array) -> tuple[Array, Array]:
        """Return each cell's class, and its value or NaN. A word that is a tie's label counts as 1."""
        if cells.dtype != object:
            return np.where(np.isnan(cells), EMPTY, VALUE), cells
        of_text = lru_cache(None)(self._look)
        looks = [(of_text if isinstance(cell, str) else self._look)(cell) for cell in cells.flat]
        classes, values = np.reshape(looks, (-1, 2)).T.reshape(2, *cells.shape)
        return classes.astype(int), values

    def _look(self, cell: Any) -> tuple[int, float]:
        if is_empty(cell):
            return EMPTY, math.nan
        for parse in (number,) if self.words is not None else (number, self.parse):
            with suppress(CellError):
                if abs(value := parse(cell)) > 0 or not is_blank(cell):
                    return VALUE, value
        if is_blank(cell) or not isinstance(cell, str) or _BRACKETED.fullmatch(tidy(cell)):
            return BLANK if is_blank(cell) else VALUE, math.nan
        return WORD, math.nan if self.words is None else 1.0

    def show(self, value: float) -> str:
        return next((repr(word) for word, code in (self.words or {}).items() if code == value), str(value))


BOUND_BELOW = Kind(number, -1.0, ("lower", "low", "lo", "min", "minimum", "lb"), is_measure=True)
BOUND_ABOVE = Kind(number, 1.0, ("upper", "high", "hi", "max", "maximum", "ub"), is_measure=True)
CORRELATION = Kind(number, headings=("fixed", "known"), is_measure=True)
SIGN = Kind(_sign, 0.0, ("sign", "signs", "direction"))
EDGE = Kind(_edge, 0.0, ("edge", "edges"))


def tie_kind() -> Kind:
    """Return how ties' labels are read: whole numbers stand for themselves, and each word gets a negative code."""
    words: dict[str, float] = {}

    def parse(cell: Any) -> float:
        try:
            value = number(cell)
        except CellError:
            if not isinstance(cell, str):
                raise
            value = math.inf
        if isinstance(cell, str) and (math.isinf(value) or _MARKS.search(cell.strip())):
            return words.setdefault(tidy(cell), -1.0 - len(words))
        if not math.isnan(value) and (value < 0 or not value.is_integer()):
            raise CellError(f"has the label {value:.10g}, but labels are words or positive integers, or 0 for no tie")
        return value

    return Kind(parse, 0.0, ("group", "groups", "tie", "ties", "label"), words=words)
