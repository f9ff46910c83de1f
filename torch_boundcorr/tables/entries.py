"""Turn a table into one value for each entry below the diagonal."""

from typing import Any

import numpy as np

from ..support.dtypes import Array
from ..support.messages import abridged, entry_name
from .cells import CORRELATION, SIGN, CellError, Kind, is_blank, is_empty, number, tidy
from .forms import Matrix, Pairs, Table
from .names import are_indices
from .triangles import entries_below, fold
from .variables import Variables, ordinal

__all__ = ["EntryReader"]


class EntryReader(Variables):
    """A reader of tables for a matrix of one size. An entry is its position in the strict lower triangle, by rows."""

    dim: int
    #: The latest table's numbers as they stand, with its diagonal, and NaN for the rest.
    written: Array

    def __init__(self, dim: int, names: tuple[str, ...] | None, warnings: dict[str, str] | None = None) -> None:
        super().__init__(dim, names, warnings)
        self.rows, self.columns = entries_below(dim)
        self.size = len(self.rows)

    def name(self, entry: int) -> str:
        return entry_name(self.rows[entry], self.columns[entry], self.names)

    def entry(self, argument: str, pair: Any) -> int:
        """Return the entry that a pair of indices or names refers to, in either triangle."""
        j, i = sorted(self.pair(argument, pair))
        if i == j:
            raise ValueError(f"{argument}: entry {pair!r} is on the diagonal, which is always 1")
        return i * (i - 1) // 2 + j

    def symmetric(self, values: Array, diagonal: float = 1.0) -> Array:
        matrix = np.full((self.dim, self.dim), diagonal)
        matrix[self.rows, self.columns] = matrix[self.columns, self.rows] = values
        return matrix

    def values(self, argument: str, table: Table, kind: Kind, *, forms: str = "") -> Array:
        """Return one value for each entry, with NaN where the table says nothing.

        Args:
            forms: For an error, what else the argument may be.
        """
        self.written = np.full((self.dim, self.dim), np.nan)
        if isinstance(table, Pairs):
            return self._from_pairs(argument, table, kind)
        if isinstance(table, Matrix) and (len(table.labels) == self.dim or set(table.labels) != {None}):
            order = self._indices(argument, table.labels)
            rows, columns = order[table.rows], order[table.columns]
            i, j = rows.repeat(len(columns)), np.tile(columns, len(rows))
            return self._folded(argument, table.cells.ravel(), i, j, kind, [rows, columns, np.arange(self.dim)])
        cells = table.cells if isinstance(table, Matrix) else table
        if cells.shape == (self.size,) and kind.is_measure:
            return self._parsed(argument, cells, self.rows, self.columns, kind)
        if cells.shape == (0,) and abs(kind.neutral) != 1:
            return np.full(self.size, np.nan)
        vector = f"a vector of length {self.size}, " if kind.is_measure else ""
        raise ValueError(
            f"{argument} has shape {cells.shape}, but must be a matrix of shape ({self.dim}, {self.dim}), {vector}"
            f"a labelled table, {forms}or a dict {{(i, j): value}}"
        )

    def _parsed(self, argument: str, cells: Array, rows: Array, columns: Array, kind: Kind) -> Array:
        if cells.dtype != object and kind.parse is number:
            return cells
        values = np.empty(len(cells))
        for position, cell in enumerate(cells.tolist()):
            try:
                values[position] = kind.parse(cell)
            except CellError as error:
                name = entry_name(rows[position], columns[position], self.names)
                raise ValueError(f"{argument}: entry {name} {error}") from None
        if kind is SIGN:
            texts = [tidy(cell) if isinstance(cell, str) else "" for cell in cells]
            if "-" in texts and (CORRELATION.classify(cells)[1] == -1).any():
                name = entry_name(rows[texts.index("-")], columns[texts.index("-")], self.names)
                raise ValueError(f"{argument}: entry {name} is '-' in a table that has -1 too, so it may be a blank")
        return values

    def _indices(self, argument: str, labels: list[Any]) -> Array:
        """Return the variable that each of a matrix's labels means.

        One that is missing means the variable that is left.
        """
        given = [label for label in labels if label is not None]
        is_index = are_indices(labels) and not (isinstance(labels[0], str) and labels[0] in self)
        first = 0 if is_index else self._first_number(given)
        found: dict[Any, Any] = {}
        for place, label in enumerate(labels):
            index = self.find(label) if first is None else place if label is None else (ordinal(label) or 0) - first
            if label is None and first is None:
                left = set(range(self.dim)) - set(map(self.find, given))
                index = left.pop() if len(left) == 1 else None
            if is_empty(label) and (label is not None or index is None):
                raise ValueError(f"{argument} has values in a row or column with no label, at position {place + 1}")
            if index is None or not 0 <= index < self.dim:
                advice = self.advice(label)
                raise ValueError(f"{argument} is labelled {abridged(given)}, and {label!r} is unknown; {advice}")
            if index in found:
                raise ValueError(f"{argument} has two rows or columns for one variable: {found[index]!r} and {label!r}")
            found[index] = label
        return np.array(list(found), dtype=np.int64)

    def _first_number(self, labels: list[Any]) -> int | None:
        """Return 0 or 1 if whole numbers show that they count the variables from there, and otherwise None."""
        counts = set(map(ordinal, labels))
        if all(label in self for label in labels) or None in counts:
            return None
        return 0 if 0 in counts else 1 if self.dim in counts else None

    def _folded(self, argument: str, cells: Array, i: Array, j: Array, kind: Kind, orders: list[Array]) -> Array:
        matrix, is_given = self.written, np.zeros(self.written.shape, dtype=bool)
        matrix[i[i == j], j[i == j]] = CORRELATION.classify(cells[i == j])[1]
        below_first = np.concatenate([np.flatnonzero(i > j), np.flatnonzero(i < j)])
        cells, i, j = cells[below_first], i[below_first], j[below_first]
        values = self._parsed(argument, cells, i, j, kind)
        is_given[i, j] = True
        values, i, j = (array[~np.isnan(values)] for array in (values, i, j))
        matrix[i, j] = values
        if (clashes := np.flatnonzero(matrix[i, j] != values)).size:
            k = clashes[0]
            shown = f"{kind.show(values[k])} and {kind.show(matrix[i[k], j[k]])}"
            raise ValueError(f"{argument} gives two values for entry {entry_name(i[k], j[k], self.names)}: {shown}")
        return fold(argument, matrix, is_given, orders, kind, self)

    def _from_pairs(self, argument: str, table: Pairs, kind: Kind) -> Array:
        pairs, cells = self._relabelled(argument, table), np.fromiter((cell for _, cell in table.items), object)
        i, j = np.array([self.pair(argument, pair) for pair in pairs], dtype=np.int64).reshape(-1, 2).T
        mentioned = np.array(list(dict.fromkeys([*i.tolist(), *j.tolist()])), dtype=np.int64)
        is_stacked = len(set(i[i == j])) == len(mentioned) > 1
        for position in () if is_stacked else np.flatnonzero(i == j).tolist():
            is_one = table.origin != "array" and CORRELATION.classify(cells[[position]])[1] == 1
            if not (is_one or is_blank(cells[position])):
                self.entry(argument, pairs[position])
        orders = [mentioned, np.arange(self.dim)] if len(i) == len(mentioned) ** 2 and is_stacked else []
        return self._folded(argument, cells, i, j, kind, orders)

    def _relabelled(self, argument: str, table: Pairs) -> list[Any]:
        """Return the pairs' labels as variables.

        In a dict or list an integer counts from 0, but in a file it may be a name.
        """
        pairs = [pair for pair, _ in table.items]
        if table.origin == "array" or not all(isinstance(pair, tuple) and len(pair) == 2 for pair in pairs):
            return pairs
        labels = list({label for pair in pairs for label in pair})
        counts: dict[Any, Any] = {label: ordinal(label) for label in labels}
        if table.origin == "series" and all(isinstance(k, (int, np.integer)) and k < self.dim for k in labels):
            return pairs
        if None in counts.values() or all(label in self for label in labels):
            return [(str(first), str(second)) for first, second in pairs]
        start = self._first_number(labels)
        if start is None and table.origin == "file":
            message = f"numbers its variables without a 0 or a {self.dim}. They are taken to count from 0: use names"
            self.caution(argument, "indices", message)
        return [(counts[first] - (start or 0), counts[second] - (start or 0)) for first, second in pairs]
