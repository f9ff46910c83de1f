"""The constants of the radial map."""

from ...structure import Structure
from ...support.memo import memoise
from ..gauges import Gauges

__all__ = ["RadialPlan", "radial_plan"]


class RadialPlan(Gauges):
    """Symbols follow `RadialCorrCholeskyTransform`."""

    #: Beyond this, σ(x + offset) is 0 or 1 in float64.
    max_input = 80.0
    #: A point with h below this is the centre.
    min_gauge = 1e-30


@memoise
def radial_plan(structure: Structure) -> RadialPlan:
    return RadialPlan(structure, structure.lower, structure.upper)
