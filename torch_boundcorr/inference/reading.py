"""Read what a user passes as data, and refuse what cannot be fitted."""

from typing import Any

import numpy as np

from ..convex.targets import read_matrix
from ..support.dtypes import Array
from ..support.messages import entry_name, warn
from ..support.sizes import read_dim, read_integer
from ..tables.cells import is_blank, number
from ..tables.names import read_names
from ..tables.sources import is_sequence
from ..tables.variables import Variables, key
from .columns import Column, is_number, texts_of
from .data import Data, from_matrix, from_rows
from .records import Records

__all__ = ["PrintedTable", "as_categories", "choose", "listed_names", "open_records", "read_data", "read_rows"]

_MIN_ROWS, _MAX_CATEGORIES = 3, 30
# The share of a column's variance that rounding to float32 can leave unexplained.
_DETERMINED = 1e-12


def listed_names(names: Any) -> list[str] | None:
    if names is None:
        return None
    listed = list(names) if is_sequence(names) and not isinstance(names, (set, frozenset)) else names
    return list(read_names(len(listed) if isinstance(listed, list) else 0, listed, {}) or ())


def read_data(data: Any, names: Any, n: Any, ordinal: Any) -> Data:
    names = listed_names(names)
    if n is not None:
        return PrintedTable(data, names, n, ordinal).data(names)
    records = open_records(data, names)
    places = records.variables() if names is None else [records.find("names", name) for name in names]
    return read_rows(
        choose(records, places, ordinal), names or (records.labels and [records.labels[j] for j in places])
    )


def open_records(data: Any, names: list[str] | None) -> Records:
    records = Records(data, names)
    if _is_matrix(records) or _is_long_form(records):
        raise ValueError(
            "data is a table of correlations or covariances, not of cases. Pass n=, the number of cases behind it"
        )
    if names is not None and records.labels is None:
        records.name(names)
    return records


def _is_matrix(records: Records) -> bool:
    """Whether the rows are labelled as the columns are, or a square of the numbers is symmetric or a triangle."""
    height, width = len(records.cells[0]), len(records.cells)
    if height > min(width + 10, 600):
        return False
    columns, across = [texts_of(cells) for cells in records.cells], set(map(key, records.labels or ()))
    for labels in (records.rows, columns[0]):
        if sum(isinstance(label, str) and not is_number(label) and key(label) in across for label in labels) > 1:
            return True
    if not 1 < height <= width <= height + 3:
        return False
    cells = np.array([[number(c) if is_blank(c) or _is_plain(c) else np.nan for c in cs] for cs in columns[-height:]]).T
    below, above = cells[np.tril_indices(height, -1)], cells.T[np.tril_indices(height, -1)]
    is_triangle = any(not np.nan_to_num(side).any() for side in (below, above))
    is_fractional = (np.nan_to_num(cells) % 1 != 0).any() or (cells.diagonal() > 0).all()
    return bool(is_fractional and (is_triangle or np.allclose(below, above, rtol=1e-3, atol=0, equal_nan=True)))


def _is_long_form(records: Records) -> bool:
    """Whether the rows are (i, j, r), and hold every pair of some variables."""
    if records.width != 3 or len(records.cells[0]) > 10_000:
        return False
    first, second, values = map(texts_of, records.cells)
    if not all(_is_plain(value) and abs(number(value)) <= 1 for value in values):
        return False
    pairs = [(key(i), key(j)) for i, j in zip(first, second, strict=True)]
    count, distinct = len({label for pair in pairs for label in pair}), {frozenset(pair) for pair in pairs}
    return len(set(pairs)) == len(pairs) and sum(len(pair) == 2 for pair in distinct) == count * (count - 1) // 2 > 1


def _is_plain(cell: Any) -> bool:
    try:
        return np.isfinite(number(cell))
    except ValueError:
        return False


def choose(records: Records, places: list[int], ordinal: Any) -> list[Column]:
    """These columns. Those that are to be ordinal have categories, and the others have none."""
    if len(set(places)) < len(places):
        raise ValueError("names holds two spellings of one column")
    read_dim(len(places))
    is_flag = ordinal is None or isinstance(ordinal, (bool, np.bool_))
    listed = [] if is_flag else list(ordinal) if is_sequence(ordinal) else [ordinal]
    asked = places if is_flag and ordinal else [records.find("ordinal", name) for name in listed]
    columns = []
    for place in places:
        name, values, categories = records.column(place)
        if np.isinf(values).any():
            row = int(np.isinf(values).argmax())
            raise ValueError(f"the column {name!r} holds {values[row]} in row {row}, counting from 0")
        if is_flag and ordinal is not None and not ordinal:
            if categories is not None and all(is_number(label) for label in categories):  # their own numbers
                values = np.append([number(c) for c in categories], np.nan)[np.nan_to_num(values, nan=-1).astype(int)]
            categories = None
        elif categories is not None or place in asked or _count_up_to_three(values) == 2:
            _, values, categories = as_categories(Column(name, values, categories))
        columns.append(Column(name, values, categories))
    return columns


def as_categories(column: Column) -> Column:
    """With the values that occur numbered from 0."""
    name, values, categories = column
    levels = np.unique(values[~np.isnan(values)])
    if len(levels) > _MAX_CATEGORIES:
        raise ValueError(
            f"the ordinal column {name!r} has {len(levels)} categories, above the limit of {_MAX_CATEGORIES}. "
            "Merge some, or fit it as continuous"
        )
    shown = [int(level) if level.is_integer() else level for level in levels.tolist()]
    labels = tuple(shown if categories is None else (categories[code] for code in shown))
    return Column(name, np.where(np.isnan(values), np.nan, levels.searchsorted(values)), labels)


def _count_up_to_three(values: Array) -> int:
    """How many distinct values there are. The first few rows nearly always tell."""
    for part in (values[:64], values):
        if (count := len(np.unique(part[~np.isnan(part)]))) >= 3:
            break
    return min(count, 3)


def read_rows(columns: list[Column], names: Any) -> Data:
    if len(columns) < 2:
        raise ValueError(f"a correlation needs two columns, but data has only {[column.name for column in columns]}")
    values = np.stack([column.values for column in columns])
    is_used = ~np.isnan(values).all(0)
    values = values if is_used.all() else values[:, is_used]
    if values.shape[1] < _MIN_ROWS:
        raise ValueError(f"data must have at least {_MIN_ROWS} rows with values, but has {values.shape[1]}")
    for column, own in zip(columns, values, strict=True):
        if (count := _count_up_to_three(own)) < 2:
            what = f"is constant at {_only_value(column)!r}" if count else "has no values"
            raise ValueError(f"the column {column.name!r} {what}, so it has no correlations. Leave it out with names=")
    categories = {j: column.categories for j, column in enumerate(columns) if column.categories is not None}
    continuous = [j for j in range(len(columns)) if j not in categories]
    data = from_rows(names and tuple(names), values, categories)
    if data.summary is not None and not data.missing:
        _require_independent(data, data.correlations, data.count, continuous)
    else:
        cells = (
            data.values.T if categories else np.where(np.isnan([c.values[is_used] for c in columns]), np.nan, values)
        )
        _require_independent_where_seen(data, cells, continuous)
    return data


def _only_value(column: Column) -> Any:
    value = float(np.nanmax(column.values))
    return column.categories[int(value)] if column.categories else value


def _determined(correlations: Array, count: int) -> list[int]:
    """A column that earlier ones determine, after those that it needs. With few rows, only a pair can show that."""
    rest = correlations.copy()
    for j in range(len(rest) if count > len(rest) else 0):
        if rest[j, j] < _DETERMINED:
            return [*np.flatnonzero(abs(np.linalg.solve(correlations[:j, :j], correlations[:j, j])) > 1e-5), j]
        rest[j + 1 :, j + 1 :] -= np.outer(rest[j + 1 :, j], rest[j + 1 :, j]) / rest[j, j]
    return np.argwhere(np.triu(1 - correlations**2 < _DETERMINED, 1))[:1].ravel().tolist()


def _require_independent(data: Data, correlations: Array, count: int, columns: list[int]) -> None:
    if found := [data.label(columns[j]) for j in _determined(correlations, count)]:
        raise ValueError(
            f"the column {found[-1]!r} is determined exactly by {', '.join(map(repr, found[:-1]))}, so the "
            "correlation matrix is singular. Leave one of them out with names="
        )


def _require_independent_where_seen(data: Data, cells: Array, columns: list[int]) -> None:
    """A relation counts if it holds on all the rows that have its columns. Complete rows and pairs suggest them."""

    def among(chosen: list[int]) -> tuple[Array, int]:
        rows = cells[chosen][:, ~np.isnan(cells[chosen]).any(0)]
        if len(chosen) < 2 or rows.shape[1] <= max(len(chosen), 3) or not np.ptp(rows, axis=1).all():
            return np.eye(len(chosen)), 0
        return np.corrcoef(rows), rows.shape[1]

    pairs = np.argwhere(np.triu(abs(data.correlations[np.ix_(columns, columns)]) > 1 - 1e-9, 1)).tolist()
    for suspects in (_determined(*among(columns)), *pairs):
        chosen = [columns[j] for j in suspects]
        _require_independent(data, *among(chosen), chosen)


class PrintedTable:
    """A table of correlations or covariances, and the number of cases behind it."""

    def __init__(self, table: Any, names: list[str] | None, n: Any, ordinal: Any) -> None:
        self.count = read_integer("n", int(n) if isinstance(n, float) and n.is_integer() else n, _MIN_ROWS)
        if ordinal is not None and ordinal is not False:
            raise ValueError(
                "ordinal columns need the rows themselves, but n= says that data is a table of correlations"
            )
        self.labels, self.matrix, self.spread = read_matrix("data", table)
        self.width = len(self.matrix)
        if names is not None and (self.labels is None or all(map(str.isdigit, self.labels))):
            is_picked = self.labels is not None and set(names) <= set(self.labels)
            self.labels = self.labels if is_picked else read_names(len(self.matrix), names, {})

    def find(self, argument: str, name: Any) -> int:
        return Variables(self.width, self.labels or tuple(map(str, range(self.width)))).require(name, f"{argument}: ")

    def data(self, names: list[str] | None) -> Data:
        places = list(range(len(self.matrix))) if names is None else [self.find("names", name) for name in names]
        matrix, labels = self.matrix[np.ix_(places, places)], self.labels if names is None else tuple(names)
        if len(places) < 2:
            raise ValueError(f"a correlation needs two variables, but data has {len(places)}")
        for i, j in np.argwhere(np.tril(~(abs(matrix) <= 1 + 1e-6)))[:1]:
            found = "blank" if np.isnan(matrix[i, j]) else f"a correlation of {matrix[i, j]:.6g}"
            raise ValueError(f"data: entry {entry_name(i, j, labels)} is {found}. bc.nearest repairs such a table")
        eigenvalues, surplus = np.linalg.eigvalsh(matrix), max(0, len(places) - self.count + 1)
        # Rounding to two decimals moves an eigenvalue by up to about this.
        rounding = 0.006 * np.sqrt(len(places))
        if eigenvalues[0] < -(rounding if surplus else 1e-7):
            raise ValueError(
                f"no data could give this table: it has the eigenvalue {eigenvalues[0]:.3g}. "
                "bc.nearest(table, min_eigenvalue=0.01) gives a valid one near it"
            )
        if surplus and eigenvalues[surplus - 1] > rounding:
            raise ValueError(
                f"no data of n={self.count} rows could give this table, whose rank is above n - 1. Check n. "
                "bc.nearest repairs a table, but not its rank"
            )
        data = from_matrix(labels, self.count, matrix, self.spread[places])
        _require_independent(data, matrix, self.count, list(range(len(places))))
        if ((self.spread > 0.7) & (self.spread < 0.995)).all():
            warn("data is read as covariances, by its diagonal. If that holds reliabilities, put ones or blanks there")
        return data
