"""Leave out what stands around a matrix: titles, notes, empty lines, and the statistics that papers print beside it."""

import re
from typing import Any

from ..support.dtypes import Array
from .cells import BLANK, VALUE, WORD, Kind, is_empty, is_note
from .forms import Grid
from .placing import numbers_in
from .variables import Variables, key, ordinal, split_prefix

__all__ = ["kept_rows"]

_ASIDE = re.compile(
    r"m|n|means?|s\.?d\.?|std(\. dev\.)?|standard deviation|α|alpha|min|max|"
    r"remarks?|notes?|comments?|source|description"
)


def kept_rows(grid: Grid, classes: Array, kind: Kind, variables: Variables) -> list[int]:
    """The rows that belong to the matrix. Only a summary statistic or a remark is ever dropped with values in it."""
    is_filled, has_values = (classes != BLANK).any(1), (classes == VALUE).any(1)
    if grid.rows is None:
        is_alone = (classes[:, 0] == WORD) & (classes[:, 1:] == BLANK).all(1) & (kind.words is None)
        is_title = is_alone & (grid.columns is None)
        return [i for i, row in enumerate(grid.cells) if has_values[i] or not (is_note(row[0]) or is_title[i])]
    across = {key(label) for label in grid.columns or () if not is_empty(label)}
    named_across = sum(ordinal(label) is None for label in across)
    are_all_named = variables.names is not None or named_across >= (variables.dim or len(grid.rows) - 1)
    are_all_here = sum(label in variables or key(label) in across for label in grid.rows) == variables.dim

    def is_kept(i: int, label: Any) -> bool:
        if is_empty(label):
            return bool(is_filled[i])
        if label in variables or key(label) in across or ordinal(label) is not None:
            return True
        if _ASIDE.fullmatch(key(label)):
            # N may be neuroticism.
            is_initial = len(key(label)) == 1 and key(label).isascii() and variables.names is None and not are_all_here
            return is_initial and not (abs(numbers_in(grid.cells[i])) > 1).any()
        if not has_values[i] and is_note(label) and not split_prefix(label)[0]:
            return False
        is_prose = kind.words is None and not has_values[i] and are_all_here
        return bool(is_filled[i] and not is_prose) or not are_all_named

    return [i for i, label in enumerate(grid.rows) if is_kept(i, label)]
