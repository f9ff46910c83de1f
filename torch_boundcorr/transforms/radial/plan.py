"""The constants of the radial map."""

import numpy as np

from ...structure import Constants, Structure, find_centre, memoise

__all__ = ["RadialPlan", "radial_plan"]


class RadialPlan(Constants):
    """Symbols follow `RadialCorrCholeskyTransform`."""

    #: Beyond this, σ(x + offset) is 0 or 1 in float64.
    max_input = 80.0
    #: A point with h below this is the centre.
    min_gauge = 1e-30

    def __init__(self, structure: Structure) -> None:
        super().__init__()
        centre = find_centre(structure)
        matrix = structure.matrix(centre)
        self.structure = structure
        self.room_below = self.tensor(centre - structure.lower)
        self.room_above = self.tensor(structure.upper - centre)
        self.whitener = self.tensor(np.linalg.inv(np.linalg.cholesky(matrix)))
        #: C(c) ⪰ (1 − g)·C(c0), so stopping g here keeps the least eigenvalue factorisable.
        self.max_gauge = float(1 - structure.eigenvalue_floor / 4 / np.linalg.eigvalsh(matrix)[0])


@memoise
def radial_plan(structure: Structure) -> RadialPlan:
    return RadialPlan(structure)
