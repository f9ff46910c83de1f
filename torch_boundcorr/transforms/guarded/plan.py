"""The guarded map's offset and gain. They fix what its coordinates mean, so they are part of the stored format."""

import numpy as np
import torch

from ...structure import Structure, find_centre
from ...support.dtypes import Array
from ...support.internals import making_constants
from .order import WalkPlan
from .walk import from_box, into_box, shadow_of

__all__ = ["GuardedPlan"]

# Pyro starts uniformly on (−2, 2). The probes have 2.6 times that spread.
_PROBE_SIZE = 3.0
_MAX_HALVINGS = 60


class GuardedPlan(WalkPlan):
    """The constants of both stages. The symbols are those of `GuardedCorrCholeskyTransform`."""

    def __init__(self, structure: Structure) -> None:
        super().__init__(structure)
        if structure.num_free:
            with making_constants():
                self._fit_to_centre()

    def _fit_to_centre(self) -> None:
        structure, tensors = self.structure, self.tensors
        reach = shadow_of(tensors.centre, self)[1]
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
    """Return eight patterns of signs and their opposites.

    They come from a hash (SplitMix64), which no upgrade can change.
    """
    bits = np.arange(1, size + 1, dtype=np.uint64) * np.uint64(0x9E3779B97F4A7C15)
    for shift, multiplier in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        bits = (bits ^ (bits >> np.uint64(shift))) * np.uint64(multiplier)
    signs = 2.0 * ((bits >> np.arange(56, 64, dtype=np.uint64)[:, None]) & np.uint64(1)) - 1
    return _PROBE_SIZE * np.concatenate([signs, -signs])
