"""Which map serves ``biject_to`` and ``transform_to``."""

from torch.distributions import biject_to, transform_to

from .constraints import BoundedCorrCholesky, BoundedCorrMatrix
from .structure import Structure, memoise
from .transforms import (
    CorrCholeskyMap,
    CorrMatrixTransform,
    EntropicCorrCholeskyTransform,
    GuardedCorrCholeskyTransform,
    RadialCorrCholeskyTransform,
    SequentialCorrCholeskyTransform,
)

__all__: list[str] = []


@memoise
def _is_free_of_dead_ends(structure: Structure) -> bool:
    """The first column can take any values in (−1, 1), and an unrestricted entry always has room."""
    return not structure.restricted[1:, 1:].any()


@biject_to.register(BoundedCorrCholesky)
def _biject_to_factor(constraint: BoundedCorrCholesky) -> CorrCholeskyMap:
    # Stored guides depend on this choice, so it is part of the stored format.
    method = constraint.method
    if method == "guarded":
        return GuardedCorrCholeskyTransform(constraint)
    if method == "sequential" or (method == "auto" and _is_free_of_dead_ends(constraint._structure)):
        return SequentialCorrCholeskyTransform(constraint)
    transform = EntropicCorrCholeskyTransform(constraint)
    transform._is_default = method == "auto"
    return transform


@transform_to.register(BoundedCorrCholesky)
def _transform_to_factor(constraint: BoundedCorrCholesky) -> CorrCholeskyMap:
    # Pyro draws its default start through this map. At a large dim the radial map's would be all but singular.
    if constraint.method == "guarded":
        return GuardedCorrCholeskyTransform(constraint)
    return RadialCorrCholeskyTransform(constraint)


def _factors(constraint: BoundedCorrMatrix) -> BoundedCorrCholesky:
    return BoundedCorrCholesky(constraint._structure, constraint.method)


@biject_to.register(BoundedCorrMatrix)
def _biject_to_matrix(constraint: BoundedCorrMatrix) -> CorrMatrixTransform:
    return CorrMatrixTransform(constraint, _biject_to_factor(_factors(constraint)))


@transform_to.register(BoundedCorrMatrix)
def _transform_to_matrix(constraint: BoundedCorrMatrix) -> CorrMatrixTransform:
    return CorrMatrixTransform(constraint, _transform_to_factor(_factors(constraint)))
