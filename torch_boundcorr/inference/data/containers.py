"""Take data, with a row for each case, out of its container as columns."""

import os
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch

from ...support.dtypes import Array
from ...support.messages import abridged, warn
from ...support.warning_classes import DataWarning
from ...tables.cells import is_empty
from ...tables.files import DATA_LIMITS, padded, read_file, require_small, snapshot
from ...tables.sources import is_sequence, library_of, require_split
from ...tables.variables import Variables
from .columns import Labelled, cells_of, label_of
from .numerals import as_number, decimal_mark, is_number
from .sheets import find_table, is_header, numeric_columns
from .typed_files import arrow_columns, read_typed_file

__all__ = ["Contents", "unpack"]


class Contents(NamedTuple):
    #: Each column's cells, in whatever type the container has.
    columns: list[Any]
    labels: list[Any] | None = None
    #: The first labels of a frame's rows.
    row_labels: Sequence[Any] = ()
    #: For a text file or a spreadsheet: the rows of its header, each case's row in it, and its decimal mark.
    header: Sequence[Array] = ()
    lines: Array | None = None
    mark: str | None = None

    @property
    def height(self) -> int:
        first = self.columns[0] if self.columns else ()
        return len(first.codes if isinstance(first, Labelled) else first)


def unpack(data: Any, wanted: Sequence[str]) -> Contents:
    """Take data out of its container. The names that are ``wanted`` serve only to tell a text file's encoding."""
    library = library_of(data)
    if isinstance(data, (str, os.PathLike)):
        return _from_file(os.fspath(data), wanted)
    if library == "pyarrow" and (hasattr(data, "schema") or hasattr(data, "to_table")):
        return _from_mapping(arrow_columns(_arrow_table(data)))
    if library == "xarray" and getattr(data, "ndim", 2) == 2:
        return unpack(data.to_dataframe() if hasattr(data, "data_vars") else data.to_pandas(), wanted)
    if library == "pandas" and hasattr(data, "columns"):
        require_split("data", list(data.columns), [], data.shape[1])
        return _from_frame([column for _, column in data.items()], list(data.columns), list(data.index[:600]))
    if library == "polars" and hasattr(data, "lazy"):
        data = data.lazy().collect()
        require_split("data", data.columns, [], data.width)
        return _from_frame(list(data), data.columns, [])
    if isinstance(data, np.ndarray) and data.dtype.names:
        return _from_mapping({name: data[name] for name in data.dtype.names})
    if isinstance(data, list) and data and all(isinstance(row, Mapping) for row in data):
        labels = dict.fromkeys(label for row in data for label in row)
        return _from_mapping({label: [row.get(label) for row in data] for label in labels})
    return _from_mapping(data) if isinstance(data, Mapping) else _from_rows(data)


def _arrow_table(data: Any) -> Any:
    """Read a dataset or a stream of batches into memory. A table stays as it is."""
    if hasattr(data, "to_table"):
        require_small("data", data.count_rows(), DATA_LIMITS.rows, "rows")
        return data.to_table()
    return data.read_all() if hasattr(data, "read_all") else data


def _from_file(path: str, wanted: Sequence[str]) -> Contents:
    file = snapshot("data", path, DATA_LIMITS)
    if isinstance(file, str):
        raise ValueError(f"data must be a table or the path of a file, but is {path!r}")
    if (columns := read_typed_file(file)) is not None:
        return Contents(list(columns.values()), list(columns))
    sheet = find_table(read_file("data", file, Variables(None, tuple(wanted)), DATA_LIMITS).cells, file.path)
    return Contents(
        columns=list(sheet.cases.T),
        labels=_labels_in(sheet.header) if sheet.header else None,
        header=sheet.header,
        lines=sheet.lines,
        mark=decimal_mark(sheet.cases[:1000].ravel()),
    )


def _labels_in(header: list[Array]) -> list[str]:
    """Return the labels from the first row that tells all the columns apart, or else from the first two together."""
    rows = [["" if is_empty(cell) else cell if isinstance(cell, str) else label_of(cell) for cell in r] for r in header]
    for row in rows:
        if all(row[1:]) and len(set(row)) == len(row):
            corner = row[0] or (rows[0][0] if row is not rows[0] else "")
            return [corner, *row[1:]]
    if len(rows) == 1:
        return rows[0]
    upper, lower = rows[:2]
    counts, labels, heading = Counter(lower), [], ""
    for j, (own, below) in enumerate(zip(upper, lower, strict=True)):
        heading = own or heading  # a merged cell spans the empty cells after it
        is_spanned = not own or (j + 1 < len(upper) and not upper[j + 1]) or upper.count(own) > 1
        if below and is_spanned:
            labels.append(below if counts[below] == 1 else f"{heading}: {below}")
        else:
            labels.append(own)
    return labels


def _from_frame(columns: list[Any], labels: list[Any], row_labels: list[Any]) -> Contents:
    if _look_like_case(labels, columns):
        warn(
            f"the labels of data, {abridged(labels)}, look like a row of data. If the file has no header, pass its "
            "path, or read it with header=None",
            DataWarning,
        )
    return Contents(columns, labels, row_labels)


def _look_like_case(labels: list[Any], columns: list[Any]) -> bool:
    """Return whether a frame's labels look like a row of data.

    Numbers that rise, such as bond tenors, are real labels.
    """
    if not all(isinstance(label, str) for label in labels) or not any(map(is_number, labels)) or len(columns[0]) < 2:
        return False
    values = np.array([as_number(label, ".") for label in labels], dtype=float)
    if len(values) > 2 and (np.diff(values) > 0).all():
        return False
    # pandas adds .1 to a label that it has seen, and calls an empty one Unnamed.
    row = np.array([re.sub(r"^Unnamed: \d+$|(\.\d+)\.\d+$", r"\1", label) for label in labels], dtype=object)
    cases = padded([cells_of(column[:50]) for column in columns]).T
    return not is_header(row, cases, numeric_columns(cases))


def _from_mapping(data: Mapping[Any, Any]) -> Contents:
    lengths = {label: len(cells) if is_sequence(cells) else None for label, cells in data.items()}
    if len(set(lengths.values())) > 1 or None in lengths.values():
        raise ValueError(f"data must have columns of one length, but their lengths are {lengths}")
    return Contents(list(data.values()), list(data))


def _from_rows(data: Any) -> Contents:
    if isinstance(data, torch.Tensor):
        data = (data.float() if data.dtype == torch.bfloat16 else data).numpy(force=True)
    if isinstance(data, (list, tuple)) and all(map(is_sequence, data)):
        if len(set(map(len, data))) > 1:
            raise ValueError("data has rows of different lengths. If it is a table of correlations, pass n= too")
        data = padded([cells_of(row) for row in data])
    if np.ndim(data) != 2:
        raise ValueError(
            f"data must have a row for each case and a column for each variable, but has shape {np.shape(data)}"
        )
    return Contents(list((data if np.ma.isMaskedArray(data) else np.asarray(data)).T))
