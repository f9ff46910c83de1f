"""Which map and settings suit a model, and what to try next if its chains diverge."""

from typing import NamedTuple

import numpy as np

from ..structure import Structure
from ..transforms.registry import is_entropic_affordable, is_free_of_dead_ends
from .model import Model

__all__ = ["Attempt", "attempts_for"]

# Acceptance rates. The higher, the smaller the steps.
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
    if _has_no_dead_end(structure):
        return [Attempt("sequential", first_steps), Attempt("sequential", _SHORT_STEPS)]
    if is_entropic_affordable(structure) and _reaches_singular(model):
        attempts = [Attempt("entropic", _USUAL_STEPS), Attempt("entropic", _SHORT_STEPS)]
        if structure.num_free <= _CHEAP:
            attempts.append(Attempt("entropic", _TINY_STEPS))
        return attempts
    attempts = [Attempt("sequential", _USUAL_STEPS)] if _is_collinear(model) else []
    attempts.append(Attempt("guarded", first_steps))
    if is_entropic_affordable(structure):
        return [*attempts, Attempt("entropic", _SHORTER_STEPS)]
    return [*attempts, Attempt("guarded", _SHORT_STEPS)]


def _has_no_dead_end(structure: Structure) -> bool:
    """For the sequential map. Known zeros that part the variables into free blocks make none either."""
    is_linked = ~structure.known | (structure.base != 0)
    are_blocks = ((is_linked.astype(float) @ is_linked > 0) == is_linked).all()
    are_free_blocks = are_blocks and not structure.restricted[is_linked].any()
    return bool(are_free_blocks or is_free_of_dead_ends(structure) or not structure.num_free)


def _reaches_singular(model: Model) -> bool:
    """With few rows a posterior does, and the guarded map has a wall there. An ordinal row says less."""
    enough = 15 + 3 * model.data.dim
    return model.rows < (3 * enough if model.data.categories else enough)


def _is_collinear(model: Model) -> bool:
    """The guarded map is linear past a partial correlation of 0.95, where the sequential one stays logarithmic."""
    structure, data = model.structure, model.data
    if structure.known.any() or structure.tied.any() or data.categories or model.rows <= 2 * data.dim:
        return False
    return bool(0 < np.linalg.eigvalsh(data.correlations)[0] < 1e-3)
