"""Maps from R^m onto a structure."""

from .base import CorrCholeskyMap
from .entropic import EntropicCorrCholeskyTransform
from .guarded import GuardedCorrCholeskyTransform
from .matrix import CorrMatrixTransform
from .radial import RadialCorrCholeskyTransform
from .registry import MAPS
from .sequential import SequentialCorrCholeskyTransform

__all__ = [
    "MAPS",
    "CorrCholeskyMap",
    "CorrMatrixTransform",
    "EntropicCorrCholeskyTransform",
    "GuardedCorrCholeskyTransform",
    "RadialCorrCholeskyTransform",
    "SequentialCorrCholeskyTransform",
]
