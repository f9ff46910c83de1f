"""Which correlation matrices are allowed: reading the user's arguments, the set itself, and its centre."""

from .centre import InfeasibleStructureError, centre_eigenvalue, find_centre
from .core import Structure
from .reading import Entries, Groups, Names, read_structure
from .tensors import Constants, StructureTensors, pull_inside, tensors_of

__all__ = [
    "Constants",
    "Entries",
    "Groups",
    "InfeasibleStructureError",
    "Names",
    "Structure",
    "StructureTensors",
    "centre_eigenvalue",
    "find_centre",
    "pull_inside",
    "read_structure",
    "tensors_of",
]
