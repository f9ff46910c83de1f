"""Turn a table into one value for each entry below the diagonal."""

from typing import Any

import numpy as np

from ..support.dtypes import Array
from ..support.messages import entry_name
from .cells import SIGN, CellError, Kind, is_blank, number, tidy
from .forms import Grid, Pairs, Table
from .placing import ShapeError, count_from, numbers_in, place
from .triangles import check_diagonal, entries_below, fold
from .variables import Variables, ordinal

__all__ = ["EntryReader"]


class EntryReader(Variables):
    """Reads tables for a matrix of one size. An entry is its position in the strict lower triangle, by rows."""

    dim: int
    #: That of the latest table, with NaN where it holds no number.
    diagonal: Array

    def __init__(self, dim: int, names: tuple[str, ...] | None) -> None:
        super().__init__(dim, names)
        self.rows, self.columns = entries_below(dim)
        self.size = len(self.rows)

    def name(self, entry: int) -> str:
        return entry_name(self.rows[entry], self.columns[entry], self.names)

    def entry(self, argument: str, pair: Any) -> int:
        """The entry that a pair of indices or names refers to, in either triangle."""
        j, i = sorted(self.pair(argument, pair))
        if i == j:
            raise ValueError(f"{argument}: entry {pair!r} is on the diagonal, which is always 1")
        return i * (i - 1) // 2 + j

    def symmetric(self, values: Array, diagonal: float = 1.0) -> Array:
        matrix = np.full((self.dim, self.dim), diagonal)
        matrix[self.rows, self.columns] = matrix[self.columns, self.rows] = values
        return matrix

    def values(self, argument: str, table: Table, kind: Kind, *, forms: str = "") -> Array:
        """One value for each entry, with NaN where the table says nothing.

        Args:
            forms: For an error, what else the argument may be.
        """
        self.diagonal = np.full(self.dim, np.nan)
        if isinstance(table, Pairs):
            return self._from_pairs(argument, table, kind)
        if isinstance(table, Grid):
            try:
                return self._from_grid(argument, table, kind)
            except ShapeError:
                shape = table.cells.shape
        else:
            shape = table.shape
            if shape == (self.size,) and kind.is_measure:
                return self._parsed(argument, table, self.rows, self.columns, kind)
            if shape == (0,) and abs(kind.neutral) != 1:
                return np.full(self.size, np.nan)
        vector = f"a vector of length {self.size}, " if kind.is_measure else ""
        raise ValueError(
            f"{argument} has shape {shape}, but must be a matrix of shape ({self.dim}, {self.dim}), {vector}"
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
            if "-" in texts and (numbers_in(cells) == -1).any():
                name = entry_name(rows[texts.index("-")], columns[texts.index("-")], self.names)
                raise ValueError(f"{argument}: entry {name} is '-' in a table that has -1 too, so it may be a blank")
        return values

    def _from_grid(self, argument: str, grid: Grid, kind: Kind) -> Array:
        cells, rows, columns = place(argument, grid, kind, self)
        i, j = rows.repeat(len(columns)), np.tile(columns, len(rows))
        return self._folded(argument, cells.ravel(), i, j, kind, [rows, columns, np.arange(self.dim)])

    def _folded(self, argument: str, cells: Array, i: Array, j: Array, kind: Kind, orders: list[Array]) -> Array:
        matrix, diagonal = np.full((self.dim, self.dim), np.nan), self.diagonal
        is_given = np.zeros(matrix.shape, dtype=bool)
        diagonal[i[i == j]] = numbers_in(cells[i == j])
        below_first = np.concatenate([np.flatnonzero(i > j), np.flatnonzero(i < j)])
        cells, i, j = cells[below_first], i[below_first], j[below_first]
        values = self._parsed(argument, cells, i, j, kind)
        is_given[i, j] = True
        values, i, j = (array[~np.isnan(values)] for array in (values, i, j))
        matrix[i, j] = values
        if (clashes := np.flatnonzero(matrix[i, j] != values)).size:
            k = clashes[0]
            name, first, second = entry_name(i[k], j[k], self.names), values[k], matrix[i[k], j[k]]
            raise ValueError(
                f"{argument} gives two values for entry {name}: {kind.show(first)} and {kind.show(second)}"
            )
        if kind.is_measure:
            check_diagonal(argument, matrix, diagonal, kind, self)
        return fold(argument, matrix, is_given, orders, kind, self)

    def _from_pairs(self, argument: str, table: Pairs, kind: Kind) -> Array:
        pairs, cells = self._relabelled(argument, table), np.empty(len(table.items), dtype=object)
        for position, (_, cell) in enumerate(table.items):
            cells[position] = cell
        i, j = np.array([self.pair(argument, pair) for pair in pairs], dtype=np.int64).reshape(-1, 2).T
        mentioned = np.array(list(dict.fromkeys([*i.tolist(), *j.tolist()])), dtype=np.int64)
        is_stacked = len(set(i[i == j])) == len(mentioned) > 1
        for position in () if is_stacked else np.flatnonzero(i == j).tolist():
            if not is_blank(cells[position]) and not (table.origin != "array" and numbers_in(cells[[position]]) == 1):
                self.entry(argument, pairs[position])
        orders = [mentioned, np.arange(self.dim)] if len(i) == len(mentioned) ** 2 and is_stacked else []
        return self._folded(argument, cells, i, j, kind, orders)

    def _relabelled(self, argument: str, table: Pairs) -> list[Any]:
        """In a dict or list, an integer counts from 0. In a frame or file it may be a name, or count from 1."""
        pairs = [pair for pair, _ in table.items]
        if table.origin == "array" or not all(isinstance(pair, tuple) and len(pair) == 2 for pair in pairs):
            return pairs
        labels = list({label for pair in pairs for label in pair})
        counts: dict[Any, Any] = {label: ordinal(label) for label in labels}
        if table.origin == "series" and all(
            isinstance(label, (int, np.integer)) and label < self.dim for label in labels
        ):
            return pairs
        if None in counts.values() or all(label in self for label in labels):
            return [(str(first), str(second)) for first, second in pairs]
        start = count_from(labels, self)
        if start is None and table.origin == "file":
            message = f"numbers its variables without a 0 or a {self.dim}. They are taken to count from 0: use names"
            self.caution(argument, "indices", message)
        return [(counts[first] - (start or 0), counts[second] - (start or 0)) for first, second in pairs]
