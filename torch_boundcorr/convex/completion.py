"""The allowed matrix of largest determinant."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..constraints import StructuredConstraint, require_constraint
from ..support.progress import progress
from .problem import Problem
from .results import as_value, dtype_for, least_floor
from .solver import inner_point, report, solve, step_inside

__all__ = ["complete"]


def complete(constraint: Any) -> Tensor:
    """Return the allowed matrix of largest determinant, which assumes the least beyond the structure.

    Where no bound holds it back, each free, untied pair gets a partial correlation of zero.

    Args:
        constraint: A constraint or a prior.

    Returns:
        What the constraint describes, a factor or a matrix, in torch's default dtype. It may lie on a bound.

    Example:
        >>> import torch_boundcorr as bc
        >>> complete(bc.bounded_corr_matrix(3, fixed={(1, 0): 0.8, (2, 1): 0.9}))[2, 0]
        tensor(0.7200)
    """
    constraint, dtype = require_constraint(constraint, StructuredConstraint), dtype_for()
    structure = constraint._structure
    if constraint._contains(torch.eye(structure.dim, dtype=torch.float64, device="cpu"), 0.0):
        return as_value(np.eye(structure.dim), constraint, dtype)
    inner, floor = inner_point(structure, least_floor(constraint, dtype))
    nothing = np.zeros(structure.num_free)
    with progress("complete") as tick:
        solution = solve(Problem(structure, nothing, nothing, floor, volume=1.0), inner, tick)
    report("complete", solution.residual)
    return as_value(step_inside(solution.box, inner, floor), constraint, dtype)
