"""The diffuse prior, which does not pull many correlations toward zero as LKJ does."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..constraints import BoundedCorrCholesky, StructuredConstraint, require_constraint
from ..structure import Structure
from ..support.dtypes import Array, narrowed, widened
from ..support.memo import memoise
from ..transforms.matrix import factorise

__all__ = ["diffuse_log_prob", "rest_powers"]


@memoise
def rest_powers(structure: Structure) -> Array | None:
    """Return the powers in the prior's second form, Σ power[i,j]·log rest(i,j)², or None if the first form serves."""
    if not (structure.known.any() or structure.tied.any()):
        return None
    is_counted = np.zeros(structure.slot.shape)
    is_counted[structure.deciding_entries] = 1
    earlier = is_counted * (is_counted.cumsum(1) - 1)
    # 1 − p² is rest(i,j + 1)²/rest(i,j)², and L[j,j] is rest(j,j).
    return (np.roll(earlier, 1, axis=1) - earlier - is_counted - np.diag(is_counted.sum(0))) / 2


def diffuse_log_prob(value: Tensor, constraint: Any) -> Tensor:
    """Return the log density of the diffuse prior on the free correlations, up to a constant. It is proper.

    Add it to the flat ``BoundedLKJCholesky(dim, 1.0, ...)`` with ``pyro.factor``. With d variables and bounds alone,
    it is the prior of Barnard, McCulloch and Meng (2000), under which an unrestricted correlation is uniform:

        −(d + 1)·log det C − (d + 1)/2·Σ log C⁻¹[i,i]

    With known values or ties, it takes the free correlations column by column, each on the range that the earlier
    ones leave it. With rest² = Σ L[i,j:]², p = L[i,j]/rest, and k the entries already counted in row i, it is

        Σ (k/2)·log(1 − p²) − log(rest·L[j,j])

    That form depends on the order of the variables. Neither tests whether the value meets the constraint.

    Args:
        value: A batch of what the constraint describes: factors or matrices.
        constraint: A constraint or a prior.

    Example:
        >>> import torch_boundcorr as bc
        >>> matrix = torch.tensor([[1.0, 0.5, 0.5], [0.5, 1.0, 0.5], [0.5, 0.5, 1.0]])
        >>> diffuse_log_prob(matrix, bc.bounded_corr_matrix(3, lower=0.0))
        tensor(0.3398)
    """
    constraint = require_constraint(constraint, StructuredConstraint)
    value, dim = constraint._as_tensor(value), constraint.dim
    constraint._require_shape(value.shape)
    constraint._require_kind(value)
    factor = widened(value).tril() if isinstance(constraint, BoundedCorrCholesky) else factorise(value)
    identity, powers = constraint._tensors.on(factor.device).identity, rest_powers(constraint._structure)
    if powers is None:
        precisions = torch.linalg.solve_triangular(factor, identity, upper=False).square().sum(-2)
        return narrowed(-(dim + 1) * (2 * factor.diagonal(0, -2, -1).log() + precisions.log() / 2).sum(-1), value)
    squares = factor.square().flip(-1).cumsum(-1).flip(-1) + torch.ones_like(identity).triu(1)
    return narrowed((squares.log() * constraint._tensors.tensor(powers).to(factor.device)).sum((-2, -1)), value)
