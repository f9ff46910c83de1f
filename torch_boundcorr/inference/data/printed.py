"""Read a table of correlations or covariances that is given in the place of the rows."""

from typing import Any

import numpy as np

from ...convex.targets import read_matrix
from ...support.messages import pair_name, warn
from ...support.warning_classes import DataWarning
from ...tables.cells import is_blank, number
from ...tables.variables import key
from .columns import cells_of
from .dependence import describe, determined
from .forms import Data
from .numerals import is_number
from .records import Labels, Records
from .request import Request
from .summing import from_matrix

__all__ = ["PrintedTable", "is_printed_table"]


class PrintedTable(Labels):
    """The table, and the number of cases behind it."""

    def __init__(self, table: Any, request: Request) -> None:
        self.count = request.n
        labels, self.matrix, self.spread = read_matrix("data", table)
        names = request.names
        is_renamed = labels and names and all(map(str.isdigit, labels)) and not set(map(str, names)) <= set(labels)
        super().__init__(None if is_renamed else labels, len(self.matrix))
        self.take_as_labels(names, are_numbered=False)

    def data(self, places: list[int], names: tuple[str, ...] | None) -> Data:
        """Return the data of the variables at these positions."""
        matrix = self.matrix[np.ix_(places, places)]
        if len(places) < 2:
            raise ValueError(f"a correlation needs two variables, but data has {len(places)}")
        for i, j in np.argwhere(np.tril(~(abs(matrix) <= 1 + 1e-6)))[:1]:
            found = "blank" if np.isnan(matrix[i, j]) else f"a correlation of {matrix[i, j]:.6g}"
            raise ValueError(f"data: entry {pair_name(i, j, names)} is {found}. bc.nearest repairs such a table")
        self._require_possible(np.linalg.eigvalsh(matrix))
        data = from_matrix(names, self.count, matrix, self.spread[places])
        if dependent := determined(matrix, self.count):
            causes = [describe(data.label(j), list(map(data.label, needs))) for j, needs in dependent.items()]
            kept = [names[j] if names else place for j, place in enumerate(places) if j not in dependent]
            raise ValueError(f"{'; '.join(causes)}. Leave some out, as with names={kept}")
        if ((self.spread > 0.7) & (self.spread < 0.995)).all():
            warn(
                "data is read as covariances, by its diagonal. If that holds reliabilities, put ones or blanks there",
                DataWarning,
            )
        return data

    def _require_possible(self, eigenvalues: np.ndarray) -> None:
        num_zeros = max(0, len(eigenvalues) - int(np.ceil(self.count)) + 1)  # n rows have a rank of n − 1 at most
        # Rounding to two decimals moves an eigenvalue by up to about this.
        rounding = 0.006 * np.sqrt(len(eigenvalues))
        if eigenvalues[0] < -(rounding if num_zeros else 1e-7):
            raise ValueError(
                f"no data could give this table: it has the eigenvalue {eigenvalues[0]:.3g}. "
                "bc.nearest(table, min_eigenvalue=0.01) gives a valid one near it"
            )
        if num_zeros and eigenvalues[num_zeros - 1] > rounding:
            raise ValueError(
                f"no data of n={self.count} rows could give this table, whose rank is above n - 1. Check n. "
                "bc.nearest repairs a table, but not its rank"
            )


def is_printed_table(records: Records) -> bool:
    """Return whether what was passed as rows is really a table of correlations or covariances."""
    return _is_matrix(records) or _is_long_form(records)


def _is_matrix(records: Records) -> bool:
    """Return whether the rows are labelled as the columns are, or the numbers are symmetric or a triangle."""
    height, width = records.contents.height, records.width
    if height > min(width + 10, 600):
        return False
    columns, across = [cells_of(cells) for cells in records.contents.columns], set(map(key, records.labels or ()))
    for labels in (records.contents.row_labels, columns[0]):
        if sum(isinstance(label, str) and not is_number(label) and key(label) in across for label in labels) > 1:
            return True
    if not 1 < height <= width <= height + 3:  # a matrix may have a few columns of labels or means
        return False
    cells = np.array([[number(c) if is_blank(c) or _is_plain(c) else np.nan for c in cs] for cs in columns[-height:]]).T
    below, above = cells[np.tril_indices(height, -1)], cells.T[np.tril_indices(height, -1)]
    is_triangle = any(not np.nan_to_num(side).any() for side in (below, above))
    is_fractional = (np.nan_to_num(cells) % 1 != 0).any() or (cells.diagonal() > 0).all()
    return bool(is_fractional and (is_triangle or np.allclose(below, above, rtol=1e-3, atol=0, equal_nan=True)))


def _is_long_form(records: Records) -> bool:
    """Return whether the rows are (i, j, r), and hold every pair of some variables."""
    if records.width != 3 or records.contents.height > 10_000:
        return False
    first, second, values = map(cells_of, records.contents.columns)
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
