"""The constants of the guarded map. They fix what its coordinates mean, so they are part of the stored format."""

import math

import numpy as np
import torch

from ...structure import Constants, Structure, find_centre
from ...support.dtypes import Array
from ...support.internals import making_constants
from ..gauges import Gauges
from .walk import from_box, into_box, shadow_of

__all__ = ["Column", "GuardedPlan"]

# A bound of ±1 is left to the second stage. This stands for infinity, which would make gradients NaN.
_UNBOUNDED = 1e30
# Pyro starts uniformly on (−2, 2). The probes have 2.6 times that spread.
_PROBE_SIZE = 3.0
_MAX_HALVINGS = 60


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
        #: Where the shadow is zero whatever the input.
        self.is_zero, self.has_zeros = self.tensor(is_zero), bool(is_zero.any())
        self.new_ties = self.tensor(np.flatnonzero(structure.counts[decided] > 1))


class GuardedPlan(Gauges):
    """Symbols follow `GuardedCorrCholeskyTransform`.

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

    def __init__(self, structure: Structure) -> None:
        super().__init__(structure, _UNBOUNDED)
        #: ε. A thin structure needs a thicker shell, to stay clear of ``max_gauge``.
        self.shell = max(1e-6, 100 * (1 - self.max_gauge))
        #: τ. Soft bounds suit priors, and hard ones suit the informed posteriors of a large dim.
        self.softness = min(0.2, max(0.05, 1.5 / structure.dim))
        self._order_the_walk()
        if structure.num_free:
            with making_constants():
                self._fit_to_centre()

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

    def _fit_to_centre(self) -> None:
        structure, tensors = self.structure, self.tensors
        reach = shadow_of(tensors.centre, self)[1]
        #: ρ is never below this, so that x stays moderate where the shadow's reach collapses.
        self.least_radius = 1e-3 * reach
        self.offset = from_box(tensors.centre, self, resolution=0.0)
        # The share of its range that a unit of x crosses. Optimisers like it large, and a large matrix's start small.
        stride = min(0.25, max(0.05, 1 / structure.dim))
        narrow = (stride * tensors.width / reach).clamp(min=self.softness / 4)
        self.gain = narrow.clamp(max=0.5 / structure.dim**0.5) / tensors.counts.sqrt()
        probes, inner = self.tensor(_probes(structure.num_free)), self.shell * structure.matrix(find_centre(structure))
        for _ in range(_MAX_HALVINGS):
            matrices = tensors.matrix(into_box(self.offset + self.gain * probes, self)[0])
            if not torch.linalg.cholesky_ex(matrices - self.tensor(inner)).info.any():
                break
            self.gain = self.gain / 2


def _probes(size: int) -> Array:
    """Eight patterns of signs and their opposites. They come from a hash (SplitMix64), which no upgrade can change."""
    bits = np.arange(1, size + 1, dtype=np.uint64) * np.uint64(0x9E3779B97F4A7C15)
    for shift, multiplier in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        bits = (bits ^ (bits >> np.uint64(shift))) * np.uint64(multiplier)
    signs = 2.0 * ((bits >> np.arange(56, 64, dtype=np.uint64)[:, None]) & np.uint64(1)) - 1
    return _PROBE_SIZE * np.concatenate([signs, -signs])
