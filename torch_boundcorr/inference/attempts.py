"""The runs that `fit` tries in turn, each a map and a step size, for as long as its chains diverge."""

from typing import NamedTuple

import numpy as np

from ..transforms.choices import methods_for_fit
from .model import Model

__all__ = ["Attempt", "attempts_for"]

# These numbers are target acceptance rates. The higher the rate, the smaller the leapfrog steps.
_LONG_STEPS, _USUAL_STEPS, _SHORTER_STEPS, _SHORT_STEPS, _TINY_STEPS = 0.65, 0.8, 0.9, 0.95, 0.99
# With no more free correlations than this, an attempt with tiny steps takes seconds.
_CHEAP = 10


class Attempt(NamedTuple):
    method: str
    acceptance: float


def attempts_for(model: Model) -> list[Attempt]:
    structure = model.structure
    # A large, well informed posterior is nearly normal, and longer steps save it a doubling of its trajectories.
    is_nearly_normal = structure.dim > 30 and model.is_well_informed
    first_steps = _LONG_STEPS if is_nearly_normal else _USUAL_STEPS
    methods = methods_for_fit(structure, _reaches_singular(model), _is_collinear(model))
    if methods == ["entropic"]:
        rates = [_USUAL_STEPS, _SHORT_STEPS] + [_TINY_STEPS] * (structure.num_free <= _CHEAP)
        return [Attempt("entropic", rate) for rate in rates]
    if methods == ["sequential"]:
        return [Attempt("sequential", first_steps), Attempt("sequential", _SHORT_STEPS)]
    rate_of = {"sequential": _USUAL_STEPS, "guarded": first_steps, "entropic": _SHORTER_STEPS}
    attempts = [Attempt(method, rate_of[method]) for method in methods]
    return attempts if "entropic" in methods else [*attempts, Attempt("guarded", _SHORT_STEPS)]


def _reaches_singular(model: Model) -> bool:
    """Return whether the rows are so few that the posterior reaches singular matrices.

    An ordinal row counts for less.
    """
    enough = 15 + 3 * model.data.dim
    return model.rows < (3 * enough if model.data.categories else enough)


def _is_collinear(model: Model) -> bool:
    """Return whether the data are so collinear that the sequential map, being logarithmic, beats the guarded one."""
    structure, data = model.structure, model.data
    if structure.known.any() or structure.tied.any() or data.categories or model.rows <= 2 * data.dim:
        return False
    return bool(0 < np.linalg.eigvalsh(data.correlations)[0] < 1e-3)
