"""What a table is, once it is out of its container."""

from dataclasses import dataclass, replace
from typing import Any, TypeAlias

from ..support.dtypes import Array

__all__ = ["Grid", "Pairs", "Table"]


@dataclass(frozen=True)
class Grid:
    """A rectangle of cells, as float64 or as objects. An axis that is merely counted 0, 1, ... has no labels."""

    cells: Array
    rows: list[Any] | None = None
    columns: list[Any] | None = None
    #: "array", "frame" or "file".
    origin: str = "array"

    def transposed(self) -> "Grid":
        return replace(self, cells=self.cells.T, rows=self.columns, columns=self.rows)

    def with_rows(self, kept: Any) -> "Grid":
        """Only the rows at these positions."""
        rows = None if self.rows is None else [self.rows[row] for row in kept]
        return replace(self, cells=self.cells[list(kept)], rows=rows)

    def with_columns(self, kept: Any) -> "Grid":
        return self.transposed().with_rows(kept).transposed()


@dataclass(frozen=True)
class Pairs:
    """Cells that each name their two variables."""

    items: list[tuple[Any, Any]]
    origin: str = "array"


#: A bare array is a scalar or a vector.
Table: TypeAlias = Grid | Pairs | Array
