"""How far the prior has moved the posterior's means from the sample's own correlations."""

import numpy as np

from ..support.dtypes import Array
from .data.conflicts import sample_correlations
from .data.forms import Pull
from .model import Model

__all__ = ["pull_of_prior"]

# A smaller pull than this many sds is not reported.
_LEAST_SDS = 0.45


def pull_of_prior(model: Model, free: Array) -> Pull | None:
    """Return the prior's mean pull on the correlations, weighted by their sizes, or None if it is small.

    ``free`` has the draws of the free correlations, by (chain, draw).

    A correlation whose sample value is near or beyond a bound is left out, as there the bound moves the mean.
    """
    data, structure = model.data, model.structure
    # The prior is worth about this many rows. Beside many more, a gap would come from the rough sample values.
    worth = data.dim + 2 * (model.concentration or 1.0)
    if not structure.num_free or 4 * worth**2 < model.rows or free[..., 0].size < 10:
        return None
    means, sds = free.mean((0, 1)), free.std((0, 1))
    sample = structure.mean(sample_correlations(data))
    lower, upper = structure.bounds(np.inf)
    is_counted = (sample > lower + 1.5 * sds) & (sample < upper - 1.5 * sds) & (sds > 0) & (sample != 0)
    if not is_counted.any():
        return None
    weights, outward = abs(sample[is_counted]), (np.sign(sample) * (means - sample))[is_counted]
    in_sds = float(np.average(outward / sds[is_counted], weights=weights))
    return Pull(float(np.average(outward, weights=weights)), in_sds) if abs(in_sds) > _LEAST_SDS else None
