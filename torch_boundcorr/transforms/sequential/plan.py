"""The constants of the sequential map: what happens in which column."""

import numpy as np

from ...structure import Constants, Structure
from ...support.dtypes import Array

__all__ = ["SequentialPlan"]

# A bound of ±1 never binds. Moved out of reach, it cannot put a kink where it touches the other limit.
_UNBOUNDED = 3.0


class _Column(Constants):
    """The entries below the diagonal in one column. Ties are numbered from 0; one extra number means none."""

    def __init__(self, num_ties: int, lower: Array, upper: Array, tie: Array, opens: Array) -> None:
        self.size = len(tie)
        self.bounds = self.tensor(np.stack([lower, upper]))
        self.has_ties = bool((tie < num_ties).any())
        if self.has_ties:
            self.tie = self.tensor(tie)
            self.is_tied = self.tensor(tie < num_ties)
            self.opened_tie = self.tensor(np.where(opens, tie, num_ties))
            self.decides = self.tensor(np.isin(np.arange(num_ties + 1), tie[opens]))


class SequentialPlan(Constants):
    """The sequential map's constants.

    A free correlation is decided at ``cells``, which is its topmost entry in the first column that it touches. Its
    other entries in that column are its partners.

    Its other entries in that column are its partners.
    """

    #: The shortest that the rest of a row may get. Its square is still a normal float32.
    min_length = 2.0**-60
    #: Beyond this, σ(x) is 0 or 1 to far more digits than matter.
    max_input = 200.0

    def __init__(self, structure: Structure) -> None:
        dim, m, slot = structure.dim, structure.num_free, structure.slot
        (lower, upper), (rows, columns) = structure.bounds(_UNBOUNDED), structure.deciding_entries
        opens = np.tril(slot < m) & (structure.spread(columns) == np.arange(dim))
        partners = np.setdiff1d(np.flatnonzero(opens), rows * dim + columns)

        self.structure = structure
        self.lower, self.upper = self.tensor(lower), self.tensor(upper)
        self.cells = self.tensor(rows * dim + columns)
        self.deciding_row, self.deciding_column = self.tensor(rows), self.tensor(columns)
        self.has_partners = bool(len(partners))
        self.partner_cells, self.partner_of = self.tensor(partners), self.tensor(slot.take(partners))

        ties = np.flatnonzero(structure.counts > 1)
        self.tie_parameters = self.tensor(np.append(ties, 0))
        self.tie_bounds = self.tensor(np.stack([np.append(lower[ties], -1.0), np.append(upper[ties], 1.0)]))
        tie = np.where(structure.tied, np.searchsorted(ties, slot), len(ties))
        per_cell = (structure.matrix(lower), structure.matrix(upper), tie, opens)
        restricted = np.flatnonzero(np.tril(structure.restricted).any(0))
        self.columns = [
            _Column(len(ties), *(array[j + 1 :, j] for array in per_cell))
            for j in range(restricted.max(initial=-1) + 1)
        ]
        self.num_columns = len(self.columns)
        self.num_walked = sum(column.size for column in self.columns)

        # The entries below the diagonal, listed column by column, and each cell's place in that list.
        by_column = np.triu_indices(dim, 1)[::-1]
        position = np.full((dim, dim), len(by_column[0]))
        position[by_column] = np.arange(len(by_column[0]))
        self.slot_by_column, self.position = self.tensor(slot[by_column]), self.tensor(position)
        self.signs = self.tensor(np.array([[-1.0], [1.0]]))
        #: These coefficients take p to 1 − p, 1 + p and p.
        self.intercepts = self.tensor(np.array([1.0, 1.0, 0.0])[:, None, None])
        self.slopes = self.tensor(np.array([-1.0, 1.0, 1.0])[:, None, None])
