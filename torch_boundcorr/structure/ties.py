"""Read ``groups``: lists of pairs, or a table of labels."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..support.dtypes import Array
from ..tables.cells import tie_kind
from ..tables.entries import EntryReader
from ..tables.files import File
from ..tables.layout import read_table
from ..tables.sources import is_sequence, library_of
from ..tables.variables import warn_of_case

__all__ = ["listed_ties", "read_ties"]

_FORMS = "a list of groups, each a list of pairs such as [[(1, 0), (2, 1)]], "


def listed_ties(given: Any) -> tuple[Any, bool]:
    """Return ``given`` with any iterators in it read out, and whether it holds lists of pairs."""
    if given is None:
        return [], True
    if isinstance(given, Mapping):
        groups = list(given.values())
        are_lists = all(is_sequence(group) and all(map(is_sequence, group)) for group in groups)
        return (groups, True) if are_lists else (given, False)
    if isinstance(given, File) or library_of(given) or not is_sequence(given) or getattr(given, "ndim", 3) != 3:
        return given, False
    given = [list(group) if is_sequence(group) and not isinstance(group, tuple) else group for group in given]
    return given, all(is_sequence(group) and all(map(is_sequence, group)) for group in given)


def read_ties(reader: EntryReader, given: Any) -> Array:
    """Return the ties as two rows of entries. The two entries in each column are tied equal."""
    given, is_listed = listed_ties(given)
    if is_listed:
        groups = [[reader.entry("groups", pair) for pair in group] for group in given]
        return np.array([(group[0], entry) for group in groups for entry in group], dtype=np.int64).reshape(-1, 2).T
    are_pairs = isinstance(given, list) and all(isinstance(row, (list, tuple)) and len(row) == 2 for row in given)
    if are_pairs and reader.dim > 2 and not any(isinstance(row[0], tuple) or None in row for row in given):
        raise ValueError(f"groups has shape ({len(given)}, 2), but must be {_FORMS}or a table of labels")
    kind = tie_kind()
    labels = reader.values("groups", read_table("groups", given, kind, reader), kind, forms=_FORMS)
    if np.isnan(labels).any() and (labels == 0).sum() > 1:
        name = reader.name(int((labels == 0).argmax()))
        message = f": entry {name} has the label 0 among blanks. 0 means no tie: to tie such entries, use another label"
        reader.caution("groups", "zero", message)
    warn_of_case("groups", list(kind.words or ()), reader)
    labelled = np.flatnonzero(np.nan_to_num(labels))
    _, first, tie = np.unique(labels[labelled], return_index=True, return_inverse=True)
    return np.stack([labelled[first[tie]], labelled])
