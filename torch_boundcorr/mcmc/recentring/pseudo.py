"""The normal pseudo-observations that stand for all that the rest of a model says of one site's effects."""

from typing import NamedTuple

import torch
from torch import Tensor

__all__ = ["Pseudo", "max_couplings"]


def max_couplings(size: int) -> int:
    """Return how many entries of C a site of this many effects may have. More would slow each gradient too much."""
    return 2**15 + 32 * size


class Pseudo(NamedTuple):
    """The pseudo-observations of one site's groups. They follow the *sources* θ, which are the coordinates of the
    ordinary sites and then the values of the earlier effects:

        h = w·(h₀ + C·(θ − θ̄))        H = w·H₀        w = exp(aᵀ·(θ − θ̄))

    The weight w lets both scale with the precision of the noise. All the numbers are in float64.
    """

    #: These are H₀ by (group, effect, effect), and h₀ by (group, effect).
    curvatures: Tensor
    pulls: Tensor
    #: These are θ̄ and a.
    origin: Tensor
    rates: Tensor
    #: The sources that move many groups, with a row of Cᵀ for each.
    dense_sources: Tensor
    dense_couplings: Tensor
    #: The other entries of C, each with its source and its position in the flattened h.
    sparse_sources: Tensor
    sparse_places: Tensor
    sparse_couplings: Tensor

    @classmethod
    def none(cls, num_groups: int, dim: int, num_sources: int) -> "Pseudo":
        """Return the pseudo-observations that give the non-centred form."""
        numbers, positions = (torch.zeros(0, dtype=dtype, device="cpu") for dtype in (torch.float64, torch.int64))
        return cls(
            curvatures=numbers.new_zeros(num_groups, dim, dim),
            pulls=numbers.new_zeros(num_groups, dim),
            origin=numbers.new_zeros(num_sources),
            rates=numbers.new_zeros(num_sources),
            dense_sources=positions,
            dense_couplings=numbers.new_zeros(0, num_groups * dim),
            sparse_sources=positions,
            sparse_places=positions,
            sparse_couplings=numbers,
        )

    def at(self, sources: Tensor) -> tuple[Tensor, Tensor]:
        """Return the weight w, and h/w."""
        change = sources - self.origin
        pulls = self.pulls.flatten()
        if len(self.dense_sources):
            pulls = pulls + change[self.dense_sources] @ self.dense_couplings
        if len(self.sparse_sources):
            pulls = pulls.index_add(0, self.sparse_places, self.sparse_couplings * change[self.sparse_sources])
        return (self.rates @ change).exp(), pulls.view(self.pulls.shape)
