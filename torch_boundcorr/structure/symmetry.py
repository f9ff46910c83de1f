"""Which correlations a structure lets change sign.

Turning some variables round multiplies C[i,j] by d_i·d_j, with each d = ±1, and keeps det C. Over the integers
modulo 2, the turns that also keep the structure are the solutions of a linear system.
"""

import numpy as np

from ..support.dtypes import Array
from ..support.memo import memoise
from .core import Structure

__all__ = ["is_symmetric"]


@memoise
def is_symmetric(structure: Structure) -> Array:
    """Return whether each free correlation is negated by some change of the variables' signs that keeps the set."""
    # Each variable's d as a sum of the unknowns that are still open, one bit for each.
    turns = [1 << variable for variable in range(structure.dim)]

    def require_even(*variables: int) -> None:
        total = 0
        for variable in variables:
            total ^= turns[variable]
        if total:
            turns[:] = [turn ^ total if turn & total & -total else turn for turn in turns]

    lopsided = structure.limits[0] != -structure.limits[1]
    for i, j in np.argwhere(np.tril(lopsided, -1)).tolist():
        require_even(i, j)
    pairs = np.transpose(structure.first_entries).tolist()
    for i, j in np.argwhere(np.tril(structure.tied)).tolist():
        require_even(i, j, *pairs[structure.slot[i, j]])
    return np.array([turns[i] != turns[j] for i, j in pairs], dtype=bool)
