"""The one table of which map serves what."""

from functools import partial
from typing import Any

from torch.distributions import biject_to, transform_to

from ..constraints import BoundedCorrCholesky, BoundedCorrMatrix
from ..structure import Structure
from ..support.memo import memoise
from .base import CorrCholeskyMap
from .entropic import EntropicCorrCholeskyTransform as Entropic
from .guarded import GuardedCorrCholeskyTransform as Guarded
from .matrix import CorrMatrixTransform
from .radial import RadialCorrCholeskyTransform as Radial
from .sequential import SequentialCorrCholeskyTransform as Sequential

__all__ = ["METHODS", "is_entropic_affordable", "is_free_of_dead_ends"]

_Map = type[CorrCholeskyMap]
#: For each method, the map of ``biject_to``, that of ``transform_to``, and a network's, if it may have one.
#: Stored files depend on these. Pyro makes its default start with the second, and at a large dim the radial map's
#: start would be all but singular.
METHODS: dict[str, tuple[_Map, _Map, _Map | None]] = {
    "auto": (Entropic, Radial, None),  # but Sequential first, where that has no dead end
    "sequential": (Sequential, Radial, None),
    "entropic": (Entropic, Radial, Entropic),
    "guarded": (Guarded, Guarded, Guarded),
    "radial": (Radial, Radial, Radial),
}


@memoise
def is_free_of_dead_ends(structure: Structure) -> bool:
    """The first column can take any values in (−1, 1), and an unrestricted entry always has room."""
    return not structure.restricted[1:, 1:].any()


def is_entropic_affordable(structure: Structure) -> bool:
    """For a sampler. Beyond this size, a run under the entropic map would take many minutes."""
    return structure.num_free <= 130 and structure.dim <= 30


@biject_to.register(BoundedCorrCholesky)
def _biject_to_factor(constraint: BoundedCorrCholesky) -> CorrCholeskyMap:
    if constraint.method != "auto":
        return METHODS[constraint.method][0](constraint)
    if is_free_of_dead_ends(constraint._structure):
        return Sequential(constraint)
    transform = Entropic(constraint)
    transform._is_default = True
    return transform


def _onto_matrices(registry: Any, constraint: BoundedCorrMatrix) -> CorrMatrixTransform:
    return CorrMatrixTransform(constraint, registry(BoundedCorrCholesky(constraint._structure, constraint.method)))


transform_to.register(BoundedCorrCholesky, lambda constraint: METHODS[constraint.method][1](constraint))
transform_to.register(BoundedCorrMatrix, partial(_onto_matrices, transform_to))
biject_to.register(BoundedCorrMatrix, partial(_onto_matrices, biject_to))
