"""Take a table out of its container: lists, dicts, arrays, tensors, frames or a file."""

import numbers
import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch

from ..support.dtypes import Array
from .arrays import to_array
from .files import File, padded, read_file, snapshot
from .forms import Grid, Matrix, Pairs, Table
from .variables import Variables

__all__ = ["is_sequence", "library_of", "load", "require_split"]


def library_of(value: object) -> str | None:
    """Return the name of the library whose table this is, without importing any."""
    if isinstance(value, tuple):  # pandas makes named tuples
        return None
    roots = (kind.__module__.partition(".")[0] for kind in type(value).__mro__)
    return next((root for root in roots if root in ("pandas", "polars", "xarray", "pyarrow", "scipy")), None)


def is_sequence(value: object) -> bool:
    return np.iterable(value) and not isinstance(value, (str, bytes, Mapping))


def load(argument: str, given: Any, variables: Variables) -> Grid | Table:
    if isinstance(given, (Grid, Matrix, Pairs)):
        return given
    given, library = snapshot(argument, given), library_of(given)
    if isinstance(given, File):
        return read_file(argument, given, variables)
    if library == "xarray" and getattr(given, "ndim", 3) <= 2:
        return load(argument, given.to_pandas(), variables)
    if library == "scipy" and hasattr(given, "toarray"):
        return load(argument, given.toarray(), variables)
    if library == "pandas" and hasattr(given, "columns"):
        return _from_frame(argument, given)
    if library == "pandas" and hasattr(given, "index"):
        return _from_series(argument, given, variables)
    if library == "polars" and hasattr(given, "lazy"):
        return _from_columns(argument, {column.name: column for column in given.lazy().collect()})
    if library == "pyarrow" and hasattr(given, "column_names"):
        return _from_columns(argument, dict(zip(given.column_names, given.columns, strict=True)))
    if isinstance(given, Mapping):
        return _from_dict(argument, given)
    if isinstance(given, np.ndarray) and given.dtype.names and given.ndim == 1:
        return _from_columns(argument, {name: given[name] for name in given.dtype.names})
    if isinstance(given, torch.Tensor) or hasattr(given, "__array__"):
        array = to_array(argument, given)
        if array.dtype == object and array.ndim == 1:
            return _from_items(argument, list(array))
        return Grid(array) if array.ndim == 2 else array
    if is_sequence(given):
        items = list(given)
        if isinstance(given, (set, frozenset)) and not all(isinstance(row, tuple) and len(row) == 3 for row in items):
            raise ValueError(f"{argument} is a set, which has no order")
        return _from_items(argument, items)
    return padded([[given]]).reshape(())


def _cells_of(argument: str, line: Any) -> list[Any]:
    """Return one row or column, with float32 read as it was typed."""
    if library_of(line) == "pandas":
        cells = np.full(len(line), None, dtype=object)
        present = np.asarray(line.notna())
        cells[present] = to_array(argument, line[present].to_numpy())
        return list(cells)
    return to_array(argument, line).tolist() if hasattr(line, "__array__") else list(line)


def _labels(axis: Any) -> list[Any] | None:
    labels = [None if re.fullmatch(r"Unnamed: \d+|_duplicated_\d+", str(label)) else label for label in axis]
    count = range(len(labels))
    is_counted = all(isinstance(label, numbers.Integral) for label in labels) and labels == list(count)
    defaults = ([f"column_{j}" for j in count], [f"column_{j + 1}" for j in count])
    return None if is_counted or list(map(str, labels)) in defaults else labels


def _from_columns(argument: str, columns: Mapping[Any, Any]) -> Grid:
    cells = [_cells_of(argument, column) for column in columns.values()]
    if len(set(map(len, cells))) > 1:
        lengths = dict(zip(columns, map(len, cells), strict=True))
        raise ValueError(f"{argument} has columns of different lengths: {lengths}")
    require_split(argument, list(columns), [], len(cells))
    return Grid(padded(cells).T, None, _labels(columns), "frame")


def require_split(argument: str, header: list[Any], first_labels: list[Any], width: int) -> None:
    """Refuse a frame that was read with the wrong separator."""
    texts = [label for label in (*header, *first_labels) if isinstance(label, str)]
    for mark in ";\t|,":
        if width <= 1 and (found := next((text for text in texts if text.count(mark) > 1 - (not width)), None)):
            raise ValueError(
                f"{argument} has {width} columns, and its label {found!r} looks like a whole line: the separator is "
                f"wrong. Read the file with sep={mark!r}, or pass its path"
            )


def _from_frame(argument: str, frame: Any) -> Grid | Table:
    height, width = frame.shape
    if not height:
        return Pairs([])
    first = frame.index[0]
    require_split(
        argument, [*frame.columns, *frame.index.names], list(first) if isinstance(first, tuple) else [first], width
    )
    if not width:
        raise ValueError(f"{argument} has {height} rows but no columns. Was it read with the wrong separator?")
    header = frame.columns
    while header.nlevels > 1 and header.get_level_values(0).nunique() == 1:  # as pivot leaves it
        header = header.droplevel(0)
    columns = [_cells_of(argument, column) for _, column in frame.items()]
    if frame.index.nlevels == 2 and header.nlevels == 1:
        levels = [list(frame.index.get_level_values(level)) for level in (0, 1)]
        return Grid(padded(levels + columns).T, None, ["first", "second", *header], "frame")
    return Grid(padded(columns).T, _labels(frame.index), _labels(header), "frame")


def _from_series(argument: str, series: Any, variables: Variables) -> Grid | Table:
    cells, labels = _cells_of(argument, series), _labels(series.index)
    if labels is None or labels == list(range(1, len(cells) + 1)):
        return _from_items(argument, cells)
    if any(isinstance(label, tuple) or (isinstance(label, str) and variables.split(label)) for label in labels):
        return Pairs(list(zip(labels, cells, strict=True)), "series")
    if any(isinstance(label, str) and label in variables for label in labels):
        raise ValueError(f"{argument} is labelled by variable, but needs a value for each pair")
    if set(labels) == set(range(len(cells))):
        cells, how = [cells[place] for place in np.argsort(labels)], "in the order of those numbers"
    else:
        how = "by position"
    variables.caution(
        argument,
        "series",
        f"is a Series whose labels, such as {labels[0]!r}, are not pairs of the names. It is read {how}, as the "
        "lower triangle by rows: (1, 0), (2, 0), (2, 1), ... Label it by pairs, and pass names=",
    )
    return _from_items(argument, cells)


def _from_dict(argument: str, given: Mapping[Any, Any]) -> Grid | Table:
    values = list(given.values())
    if not values or any(isinstance(label, (tuple, frozenset)) for label in given):
        return Pairs(list(given.items()))
    if all(isinstance(value, Mapping) or library_of(value) == "pandas" for value in values):
        inner = list(dict.fromkeys(label for value in values for label, _ in value.items()))
        if not all(isinstance(label, str) for label in given):
            return Pairs([((outer, label), cell) for outer, value in given.items() for label, cell in value.items()])
        cells = padded([[value.get(label) for label in inner] for value in values]).T
        return Grid(cells, _labels(inner), list(given), "frame")
    if all(map(is_sequence, values)):
        return _from_columns(argument, given)
    return Pairs(list(given.items()))


def _from_items(argument: str, items: list[Any]) -> Grid | Table:
    if items and all(isinstance(item, Mapping) for item in items):  # records
        header = dict.fromkeys(label for item in items for label in item)
        return _from_columns(argument, {label: [item.get(label) for item in items] for label in header})
    if not any(map(is_sequence, items)):
        return padded([items])[0]
    if not all(map(is_sequence, items)):
        stray = next(item for item in items if not is_sequence(item))
        raise ValueError(f"{argument} has rows of different shapes: {stray!r} is not a row")
    rows = [_cells_of(argument, item) for item in items]
    if all(len(row) == 2 and isinstance(row[0], tuple) for row in rows):  # a dict's items
        return Pairs([(row[0], row[1]) for row in rows])
    if hasattr(items[0], "_fields"):
        return Grid(padded(rows), None, list(items[0]._fields), "frame")
    return Grid(_squared(argument, rows))


def _squared(argument: str, rows: list[list[Any]]) -> Array:
    """Pad rows to a square. Rows that grow are a lower triangle, and rows that shrink an upper one."""
    growth = np.diff([len(row) for row in rows])
    if len(growth) and (growth == -1).all() and len(rows[-1]) <= 1:
        return padded([[None] * i + row for i, row in enumerate(rows)])
    has_labels = any(isinstance(cell, str) and cell.lower() != cell.upper() for row in rows for cell in row[:2])
    is_triangle = (growth == 1).all() and len(rows[0]) <= 1
    if growth.any() and not is_triangle and not (has_labels and (growth[1:] >= 0).all()):
        raise ValueError(
            f"{argument} has rows of different shapes, which make no triangle: their lengths are "
            f"{[len(row) for row in rows]}. Write None in each blank cell"
        )
    return padded(rows)
