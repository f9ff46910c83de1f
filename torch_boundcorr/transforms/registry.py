"""Register our maps with torch's ``biject_to`` and ``transform_to``."""

from functools import partial
from typing import Any

from torch.distributions import biject_to, transform_to

from ..constraints import BoundedCorrCholesky, BoundedCorrMatrix
from .base import CorrCholeskyMap
from .choices import METHODS, method_for_bijection
from .entropic import EntropicCorrCholeskyTransform
from .guarded import GuardedCorrCholeskyTransform
from .matrix import CorrMatrixTransform
from .radial import RadialCorrCholeskyTransform
from .sequential import SequentialCorrCholeskyTransform

__all__ = ["MAPS"]

MAPS: dict[str, type[CorrCholeskyMap]] = {
    "sequential": SequentialCorrCholeskyTransform,
    "entropic": EntropicCorrCholeskyTransform,
    "guarded": GuardedCorrCholeskyTransform,
    "radial": RadialCorrCholeskyTransform,
}


@biject_to.register(BoundedCorrCholesky)
def _biject_to_factor(constraint: BoundedCorrCholesky) -> CorrCholeskyMap:
    transform = MAPS[method_for_bijection(constraint)](constraint)
    if constraint.method == "auto" and isinstance(transform, EntropicCorrCholeskyTransform):
        transform._is_default = True
    return transform


@transform_to.register(BoundedCorrCholesky)
def _transform_to_factor(constraint: BoundedCorrCholesky) -> CorrCholeskyMap:
    return MAPS[METHODS[constraint.method].parameter](constraint)


def _onto_matrices(registry: Any, constraint: BoundedCorrMatrix) -> CorrMatrixTransform:
    return CorrMatrixTransform(constraint, registry(BoundedCorrCholesky(constraint._structure, constraint.method)))


transform_to.register(BoundedCorrMatrix, partial(_onto_matrices, transform_to))
biject_to.register(BoundedCorrMatrix, partial(_onto_matrices, biject_to))
