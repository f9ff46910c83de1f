"""The order and the constants of the guarded map's walk. They are part of the stored format, as `plan`'s are."""

import math

import numpy as np
from torch import Tensor

from ...structure import Constants, Structure
from ...support.dtypes import Array
from ..gauges import Gauges

__all__ = ["Column", "WalkPlan"]

# A bound of ±1 is left to the second stage. This stands for infinity, which would make gradients NaN.
_UNBOUNDED = 1e30


class Column(Constants):
    """The entries below the diagonal in one column, and the free correlations that are decided there."""

    def __init__(self, structure: Structure, j: int, rows: Array, decided: Array, place: Array, is_zero: Array) -> None:
        slot = structure.slot[j + 1 :, j]
        self.size, self.num_decided = len(slot), len(decided)
        self.is_plain = self.num_decided == self.size
        #: The deciding rows, counted from below the diagonal.
        self.rows = self.tensor(rows - j - 1)
        self.known = self.tensor(structure.base[j + 1 :, j])
        #: Each entry's place in a list of a zero, the ties decided so far, and what this column decides.
        self.source = self.tensor(place[slot])
        #: A mask of the entries at which the shadow is zero, whatever the input.
        self.is_zero, self.has_zeros = self.tensor(is_zero), bool(is_zero.any())
        self.new_ties = self.tensor(np.flatnonzero(structure.counts[decided] > 1))


class WalkPlan(Gauges):
    """The constants of the guarded map's first stage. The symbols are those of `GuardedCorrCholeskyTransform`.

    The walk meets the entries column by column, and decides a free correlation at the first of its entries.
    """

    #: Where bend leaves tanh: its value there, and its input.
    knee = 0.95
    knee_input = math.atanh(knee)
    #: The least that rounding may leave of β − α, in units of τ.
    min_width = 1e-16
    #: What is added to the reach of a shadow whose rows have run out of length.
    min_reach = 1e-9
    max_share = 1 - 1e-6
    min_length = 1e-30
    #: Beyond this z, the map saturates.
    max_input = 1e12
    #: The range of K. Below it β is flat, and above it the map saturates.
    min_span, max_span = 1e-3, 1e12
    #: ρ is never below this, so that x stays moderate where the shadow's reach collapses. `GuardedPlan` finds it.
    least_radius: Tensor

    def __init__(self, structure: Structure) -> None:
        super().__init__(structure, _UNBOUNDED)
        #: The shell's thickness ε. A thin structure needs a thicker shell, to stay clear of ``max_gauge``.
        self.shell = max(1e-6, 100 * (1 - self.max_gauge))
        #: The bounds' softness τ. Soft bounds suit priors, and hard ones suit the informed posteriors of a large dim.
        self.softness = min(0.2, max(0.05, 1.5 / structure.dim))
        self._order_the_walk()

    def _order_the_walk(self) -> None:
        structure = self.structure
        rows, columns = structure.deciding_entries
        order = np.lexsort((rows, columns))
        #: Where each free correlation is decided, in the flattened matrix.
        self.cells = self.tensor(rows * structure.dim + columns)
        self.order, self.unorder = self.tensor(order), self.tensor(np.argsort(order))
        self.columns, place, num_ties = [], np.zeros(structure.num_free + 1, dtype=np.int64), 0
        is_filled = structure.matrix(np.ones(structure.num_free)) != 0
        for j, decided in enumerate(np.split(order, np.searchsorted(columns[order], range(1, structure.dim - 1)))):
            place[decided] = 1 + num_ties + np.arange(len(decided))
            is_filled[j + 1 :, j] |= is_filled[j + 1 :, :j][:, is_filled[j, :j]].any(1)
            self.columns.append(Column(structure, j, rows[decided], decided, place, ~is_filled[j + 1 :, j]))
            ties = decided[structure.counts[decided] > 1]
            place[ties] = 1 + num_ties + np.arange(len(ties))
            num_ties += len(ties)
