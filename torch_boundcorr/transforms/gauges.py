"""How far a step u from the centre goes toward the edge of the set, for the maps that pull points back along rays.

Along the ray from c0 through c0 + u, g is 1 where the matrix turns singular, and h is 1 at the bounds.
"""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from ..structure import Constants, Structure, centre_eigenvalue, find_centre, tensors_of

__all__ = ["Gauges", "least_eigenvalue"]


class Gauges(Constants):
    """The part of a plan that measures g and h, the latter with ±``far`` in place of a bound of ±1."""

    def __init__(self, structure: Structure, far: float = 1.0) -> None:
        centre, (lower, upper) = find_centre(structure), structure.bounds(far)
        self.structure, self.tensors = structure, tensors_of(structure)
        self.lower, self.upper = self.tensor(lower), self.tensor(upper)
        self.room_below, self.room_above = self.tensor(centre - lower), self.tensor(upper - centre)
        self.whitener = self.tensor(np.linalg.inv(np.linalg.cholesky(structure.matrix(centre))))
        #: C(c) ⪰ (1 − g)·C(c0), so stopping g here keeps the least eigenvalue factorisable.
        self.max_gauge = 1 - structure.eigenvalue_floor / 4 / centre_eigenvalue(structure)

    def cone_gauge(self, u: Tensor, solver: Callable[[Tensor], Tensor] | None = None) -> Tensor:
        """Return g. ``solver`` may stand in for `least_eigenvalue`."""
        return -(solver or least_eigenvalue)(self.whitener @ self.tensors.spread(u) @ self.whitener.mT)

    def box_gauge(self, u: Tensor) -> Tensor:
        """Return h."""
        return (u / self.room_above).maximum(-u / self.room_below).amax(-1)


def least_eigenvalue(matrix: Tensor) -> Tensor:
    """Return λ_min, with derivatives up to the third that stay finite when eigenvalues repeat, as they do under ties.

    It is the Rayleigh quotient of the eigenvector, corrected to first order. The correction is zero in value and
    carries only derivatives. It leaves out the eigenvalues that equal the least.
    """
    eigenvalues, vectors = torch.linalg.eigh(matrix.detach())
    gaps = (eigenvalues - eigenvalues[..., :1])[..., None]
    inverse_gaps = torch.where(gaps > 1e-10 * gaps[..., -1:, :] + 1e-100, 1 / gaps, 0.0)
    vector = vectors[..., :1]
    coupling = vectors.mT @ (matrix @ vector)
    vector = vector - vectors @ (inverse_gaps * (coupling - coupling.detach()))
    return (vector * (matrix @ vector)).sum((-2, -1)) / vector.square().sum((-2, -1))
