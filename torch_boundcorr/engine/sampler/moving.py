"""The density as one chain of a user's model sees it: in coordinates of its own, and with no gradient of exactly 0.

nutpie refuses a gradient that has a zero in it, and takes its first scales from the gradient at the start. The
leapfrog steps are reversible and keep volume under any force that depends on the position alone, and the acceptance
uses only the density. So the changes to the gradient here leave the posterior as it is.
"""

from typing import NamedTuple

import numpy as np

from ...support.dtypes import Array
from .chains import Density
from .metrics import AxisMetric

__all__ = ["LEAST_SLOPE", "Frame"]

#: This number takes the place of a gradient's entry that is exactly 0.
LEAST_SLOPE = 1e-100


class Frame(NamedTuple):
    """One chain's own coordinates u, in which its point is origin + metric(u). The chain starts at u = 0."""

    origin: Array
    metric: AxisMetric

    def point_at(self, u: Array) -> Array:
        return self.origin + self.metric.stretch(u)

    def density_at(self, density: Density, u: Array) -> tuple[float, Array]:
        value, slope = density(self.point_at(u))
        slope = self.metric.pull_back(slope)
        least = LEAST_SLOPE if u.any() else 1.0  # a slope near 0 at the start would be taken for a vast scale
        return value, np.where(abs(slope) < least, np.copysign(least, slope), slope)
