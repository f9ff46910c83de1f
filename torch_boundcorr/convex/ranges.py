"""How far each correlation can go, given all the rest of the structure."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..constraints import StructuredConstraint, require_constraint
from ..structure import Structure, find_centre
from ..support.dtypes import Array
from ..support.progress import progress
from ..tables.variables import Variables
from .problem import Problem
from .results import dtype_for
from .solver import TOLERANCE, report, solve

__all__ = ["feasible_range"]


def feasible_range(constraint: Any, pairs: Any = None) -> tuple[Tensor, Tensor]:
    """Return the least and the greatest value that each correlation takes, or comes as near as one likes to.

    The ends hold one correlation at a time: a matrix of all the lower ends need not be allowed.

    Args:
        constraint: A constraint or a prior.
        pairs: The entries wanted, by index or name. Each end costs a solve, so choose a few at a large dim.

    Returns:
        ``(low, high)`` in torch's default dtype: dim × dim matrices, or vectors in the order of ``pairs``.

    Example:
        >>> import torch_boundcorr as bc
        >>> feasible_range(bc.bounded_corr_matrix(3, fixed={(1, 0): 0.8, (2, 1): 0.9}), [(2, 0)])
        (tensor([0.4585]), tensor([0.9815]))
    """
    structure = require_constraint(constraint, StructuredConstraint)._structure
    cells: Any = ...
    if pairs is not None:
        variables = Variables(structure.dim, structure.names)
        listed = [variables.pair("pairs", pair) for pair in pairs]
        cells = tuple(np.array(listed, dtype=np.int64).reshape(-1, 2).T)
    wanted = np.setdiff1d(structure.slot[cells], structure.num_free)
    low, high = (torch.from_numpy(structure.matrix(end)[cells]).to(dtype_for()) for end in _ends(structure, wanted))
    return low, high


def _ends(structure: Structure, wanted: Array) -> Array:
    ends = np.stack([structure.lower, structure.upper])
    if not structure.is_restricted:
        return ends
    is_settled, gap = np.zeros(ends.shape, dtype=bool), 0.0
    centre, nothing = structure.matrix(find_centre(structure)), np.zeros(structure.num_free)
    with progress("feasible_range", total=2 * len(wanted)) as tick:
        for k in wanted:
            for side, sign in enumerate((-1, 1)):
                if not is_settled[side, k]:
                    pull = np.where(np.arange(len(nothing)) == k, sign / np.sqrt(structure.counts), 0.0)
                    solution = solve(Problem(structure, nothing, pull), centre, lambda: tick(0))
                    reached = structure.mean(solution.box)
                    # A small step outside the cone moves the end by that times its multiplier.
                    error = solution.residual * max(1, abs(solution.multiplier).max())
                    if error < 10 * TOLERANCE:  # other correlations may have reached their bounds on the way
                        is_settled |= abs(reached - ends) < 1e-15
                    ends[side, k], is_settled[side, k], gap = reached[k], True, max(gap, error)
                tick()
    report("feasible_range", gap)
    return ends
