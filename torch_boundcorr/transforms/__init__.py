"""Maps from R^m onto a structure, in plain torch."""

from .base import CorrCholeskyMap
from .entropic import EntropicCorrCholeskyTransform
from .matrix import CorrMatrixTransform
from .radial import RadialCorrCholeskyTransform
from .sequential import SequentialCorrCholeskyTransform

__all__ = [
    "CorrCholeskyMap",
    "CorrMatrixTransform",
    "EntropicCorrCholeskyTransform",
    "RadialCorrCholeskyTransform",
    "SequentialCorrCholeskyTransform",
]
