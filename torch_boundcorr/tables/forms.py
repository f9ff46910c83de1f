"""The forms that a table has once it is out of its container.

A table's ``origin`` is "array", "series", "frame" or "file".
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from ..support.dtypes import Array

__all__ = ["Grid", "Matrix", "Pairs", "Table"]


@dataclass(frozen=True)
class Grid:
    """A rectangle of cells, as float64 or as objects. An axis that is merely counted 0, 1, ... has no labels."""

    cells: Array
    rows: list[Any] | None = None
    columns: list[Any] | None = None
    origin: str = "array"
    #: What `Kind.classify` makes of the cells, once it has been asked.
    classes: Any = None
    values: Any = None

    def transposed(self) -> "Grid":
        return Grid(self.cells.T, self.columns, self.rows, self.origin, self.classes.T, self.values.T)

    def with_rows(self, kept: Any) -> "Grid":
        """Return the grid with only the rows at these positions."""
        kept = np.array(kept, dtype=np.int64)
        arrays = {name: getattr(self, name)[kept] for name in ("cells", "classes", "values")}
        return replace(self, rows=self.rows and [self.rows[i] for i in kept], **arrays)

    def with_columns(self, kept: Any) -> "Grid":
        return self.transposed().with_rows(kept).transposed()


class Matrix(NamedTuple):
    """Cells, and for each row and column the place of its variable in ``labels``. A missing label is None."""

    cells: Array
    rows: Array
    columns: Array
    labels: list[Any]
    origin: str
    #: Whether the table shows the order of its variables.
    is_ordered: bool = True


class Pairs(NamedTuple):
    """Cells that each name their two variables."""

    items: list[tuple[Any, Any]]
    origin: str = "array"


#: A bare array is a scalar, a vector, or cells that make no matrix.
Table: TypeAlias = Matrix | Pairs | Array
