"""Which map to sample under. The posterior is the same under each, so ``method="auto"`` leaves the choice open."""

from typing import Any

from ..constraints import StructuredConstraint
from ..transforms.registry import is_entropic_affordable, is_free_of_dead_ends

__all__ = ["with_careful_method", "with_method"]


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
