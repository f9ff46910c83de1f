"""The constants of the radial map."""

from ..gauges import Gauges

__all__ = ["RadialPlan"]


class RadialPlan(Gauges):
    """The radial map's constants. The symbols are those of `RadialCorrCholeskyTransform`."""

    #: Beyond this, σ(x + offset) is 0 or 1 in float64.
    max_input = 80.0
    #: A point with h below this is the centre.
    min_gauge = 1e-30
