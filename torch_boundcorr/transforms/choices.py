"""The choice of a map for each use: ``biject_to``, ``transform_to``, a network, `MCMC` and `fit`."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..constraints import StructuredConstraint
from ..structure import Structure, centre_eigenvalue
from ..support.memo import memoise

__all__ = [
    "METHODS",
    "distance_to_wall",
    "has_dead_ends",
    "is_entropic_affordable",
    "method_for_bijection",
    "methods_for_fit",
    "with_careful_method",
    "with_quick_method",
]

# The guarded map stiffens once the least eigenvalue is down to this share of the centre's.
_NEAR_WALL = 0.1


class Uses(NamedTuple):
    """The maps that a constraint's method stands for. Stored files depend on these."""

    bijection: str
    #: Pyro makes its default start with this map. At a large dim, the radial map's start would be all but singular.
    parameter: str
    #: A network cannot have a map with dead ends.
    network: str | None


METHODS = {
    "auto": Uses("entropic", "radial", None),
    "sequential": Uses("sequential", "radial", None),
    "entropic": Uses("entropic", "radial", "entropic"),
    "guarded": Uses("guarded", "guarded", "guarded"),
    "radial": Uses("radial", "radial", "radial"),
}


@memoise
def has_dead_ends(structure: Structure) -> bool:
    """Say whether some input of the sequential map may give no valid matrix.

    It has none if only the first column is restricted, or if known zeros part the variables into unrestricted blocks.
    """
    is_linked = ~structure.known | (structure.base != 0)
    are_blocks = ((is_linked.astype(float) @ is_linked > 0) == is_linked).all()
    are_free_blocks = are_blocks and not structure.restricted[is_linked].any()
    return not (are_free_blocks or _restricts_only_first_column(structure) or not structure.num_free)


@memoise
def _restricts_only_first_column(structure: Structure) -> bool:
    return not structure.restricted[1:, 1:].any()


def is_entropic_affordable(structure: Structure) -> bool:
    """Say whether a sampler could run under the entropic map in less than many minutes."""
    return structure.num_free <= 130 and structure.dim <= 30


def method_for_bijection(constraint: StructuredConstraint) -> str:
    """Choose the map of ``biject_to``. Stored guides depend on this choice, so it must not change.

    That is why the sequential map is not chosen for every structure on which it has no dead end.
    """
    is_sequential = constraint.method == "auto" and _restricts_only_first_column(constraint._structure)
    return "sequential" if is_sequential else METHODS[constraint.method].bijection


def _with(constraint: StructuredConstraint, method: str) -> Any:
    """Set a constraint's method if the user has left it open. The posterior is the same under each map."""
    is_open = constraint.method == "auto" and not _restricts_only_first_column(constraint._structure)
    return type(constraint)(constraint._structure, method) if is_open else constraint


def with_quick_method(constraint: StructuredConstraint) -> StructuredConstraint:
    """Choose the first map of `MCMC`.

    The guarded map is far cheaper than the entropic one, and as good off its wall.
    """
    return _with(constraint, "guarded")


def with_careful_method(constraint: StructuredConstraint) -> StructuredConstraint:
    """Choose the second map of `MCMC`: the entropic one if it is affordable, as it has no wall at singular matrices."""
    return _with(constraint, "entropic" if is_entropic_affordable(constraint._structure) else "guarded")


def distance_to_wall(values: Tensor, constraint: StructuredConstraint) -> Tensor:
    """Return each value's least eigenvalue, over the one below which a trajectory may hit the guarded map's wall."""
    least = torch.linalg.eigvalsh(constraint._correlations(values))[..., 0]
    return least / (_NEAR_WALL * centre_eigenvalue(constraint._structure))


def methods_for_fit(structure: Structure, reaches_singular: bool, is_collinear: bool) -> list[str]:
    """List the maps that `fit` tries in turn, for as long as its chains diverge."""
    if not has_dead_ends(structure):
        return ["sequential"]
    careful = ["entropic"] if is_entropic_affordable(structure) else []
    if careful and reaches_singular:
        return careful
    return ["sequential", "guarded", *careful] if is_collinear else ["guarded", *careful]
