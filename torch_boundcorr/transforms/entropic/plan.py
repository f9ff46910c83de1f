"""The constants of the entropic map, and the formulas that its parts share."""

import numpy as np
from torch import Tensor

from ...structure import Constants, Structure, find_centre, pull_inside, tensors_of

__all__ = ["EntropicPlan"]


class EntropicPlan(Constants):
    """The entropic map's constants, whose symbols follow `EntropicCorrCholeskyTransform`.

    The limits below hold for the compiled solver too.
    """

    #: The most trial points in one solve.
    max_trials = 120
    #: A solve is given up after this many steps in a row that are this close to a matrix below the floor.
    max_sunken, sunken_residual = 3, 0.1
    #: The most conjugate-gradient steps in one linear solve.
    max_inner_steps = 400
    #: In plain torch, a linear solve that is not done after this many steps gets an exact preconditioner,
    #: if that takes no more than this many numbers.
    patience, max_exact_cells = 60, 2**24
    #: After a Newton step this short, the error is at rounding level.
    final_step = 1e-7
    #: The relative residual at which the backward solve stops.
    adjoint_accuracy = 1e-13
    #: A correlation further than this share of its range from where x puts it is not the image of x.
    max_mismatch = 1e-2

    def __init__(self, structure: Structure) -> None:
        dim, centre = structure.dim, find_centre(structure)
        matrix = structure.matrix(centre)
        eigenvalues, vectors = np.linalg.eigh(matrix)
        logarithm = (vectors * np.log(eigenvalues)) @ vectors.T
        scale = np.sqrt(dim * structure.counts) / 2
        box_logit = np.log((centre - structure.lower) / (structure.upper - centre))

        self.structure, self.tensors = structure, tensors_of(structure)
        self.scale = self.tensor(scale)
        self.centre_log = self.tensor((logarithm + logarithm.T) / 2)
        #: The offset is T(c0).
        self.offset = self.tensor(box_logit + scale * structure.mean(logarithm))
        #: Past this, T names a correlation on its bound or a matrix below the floor, so nothing changes.
        self.max_target = self.tensor(40 + 20 * scale)
        #: The longest Newton step, in the Frobenius norm.
        self.max_step = float(8 + 2 * np.sqrt(dim))
        #: A solve is given up once an eigenvalue of Y is this far down.
        self.hopeless = float(np.log(structure.eigenvalue_floor) - 15)
        #: The least eigenvalue of any matrix that the map returns.
        self.least_eigenvalue = structure.eigenvalue_floor / 4

    def target(self, x: Tensor) -> Tensor:
        """Return T(c) = x + T(c0)."""
        return (x + self.offset).clamp(-self.max_target, self.max_target)

    def box_logit(self, target: Tensor, logarithm: Tensor) -> Tensor:
        """Return z = T − s·mean(Y)."""
        return target - self.scale * self.tensors.mean(logarithm)

    def correlations(self, box_logit: Tensor) -> Tensor:
        """Return c = a + w·σ(z)."""
        return self.tensors.lower + self.tensors.width * box_logit.sigmoid()

    def slope(self, box_logit: Tensor) -> Tensor:
        """Return d = w·σ(z)·σ(−z)."""
        return self.tensors.width * box_logit.sigmoid() * (-box_logit).sigmoid()

    def pull_inside(self, correlations: Tensor) -> Tensor:
        """Move toward the centre, if need be, until the least eigenvalue is ``least_eigenvalue``."""
        tensors = self.tensors
        pulled = pull_inside(tensors.matrix(correlations), tensors.matrix(tensors.centre), self.least_eigenvalue)
        return pulled.flatten(-2)[..., tensors.first_cells]
