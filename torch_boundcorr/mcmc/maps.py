"""Which map to sample under. The posterior is the same under each, so ``method="auto"`` leaves the choice open."""

from typing import Any

import torch
from torch import Tensor

from ..constraints import StructuredConstraint
from ..structure import centre_eigenvalue
from ..transforms.registry import is_entropic_affordable, is_free_of_dead_ends

__all__ = ["is_near_wall", "with_careful_method", "with_method"]

# The guarded map stiffens once the least eigenvalue is down to this share of the centre's.
_NEAR_WALL = 0.1


def _with(constraint: StructuredConstraint, method: str) -> Any:
    return type(constraint)(constraint._structure, method)


def _is_open(constraint: StructuredConstraint) -> bool:
    return constraint.method == "auto" and not is_free_of_dead_ends(constraint._structure)


def with_method(constraint: StructuredConstraint) -> StructuredConstraint:
    """The guarded map, which is far cheaper than the entropic one, and as good wherever the data keep it inside."""
    return _with(constraint, "guarded") if _is_open(constraint) else constraint


def with_careful_method(constraint: StructuredConstraint) -> StructuredConstraint:
    """The entropic map, which has no wall at the singular matrices, if it is affordable."""
    if _is_open(constraint) and is_entropic_affordable(constraint._structure):
        return _with(constraint, "entropic")
    return with_method(constraint)


def is_near_wall(values: Tensor, constraint: StructuredConstraint) -> bool:
    """Whether any of these values is so nearly singular that the guarded map may be why a chain diverged."""
    least = torch.linalg.eigvalsh(constraint._correlations(values))[..., 0].min()
    return bool(least < _NEAR_WALL * centre_eigenvalue(constraint._structure))
