"""Move a value on the boundary a little inside, because its inverse would have no gradient to train by."""

import torch
from torch import Tensor

from ..constraints import BoundedCorrCholesky, StructuredConstraint
from ..structure import centre_eigenvalue, pull_inside
from ..support.dtypes import REPAIR_FLOOR, narrowed, result_dtype, tolerance, widened
from ..support.internals import is_readable
from ..support.messages import pair_name, warn
from ..support.warning_classes import ModelWarning

__all__ = ["off_the_boundary"]

# A move is a little less than 1e-3, so that it is still no more than that after rounding.
_MAX_MOVE = 0.99e-3
# `nearest` stops at this least eigenvalue, which makes it the boundary of the set that it repairs onto.
_REPAIRED = (0.995 * REPAIR_FLOOR, 1.02 * REPAIR_FLOOR)
# A diagonal entry of a factor below this is lost when the factor is squared.
_ZERO = 1e-7
# However thin the set, the boundary takes no more than this share of the way from the centre.
_MAX_SHARE = 1e-4


def off_the_boundary(value: Tensor, constraint: StructuredConstraint) -> Tensor:
    """Return ``value``, with each matrix that is on a bound or singular, up to rounding, moved toward the centre."""
    constraint._require_shape(value.shape)
    if not constraint.num_free:
        return value
    wide, is_factor = widened(value.detach()), isinstance(constraint, BoundedCorrCholesky)
    tensors, rounding = constraint._tensors.on(wide.device), 4 * torch.finfo(result_dtype(value)).eps
    matrix = constraint._correlations(wide.tril() if is_factor else wide).nan_to_num(2.0, 2.0, 2.0)
    free, centre = tensors.mean(matrix), tensors.centre
    # A bound of ±1 is met only by a singular matrix.
    below, above = (_MAX_SHARE * (centre - torch.stack([tensors.lower, tensors.upper])).abs()).clamp(max=rounding)
    is_low = (tensors.lower > -1) & (free - tensors.lower <= below)
    is_on_bound = is_low | ((tensors.upper < 1) & (tensors.upper - free <= above))

    def is_below(eigenvalue: float) -> Tensor:
        return torch.linalg.cholesky_ex(matrix - eigenvalue * tensors.identity).info != 0

    thin = _MAX_SHARE * centre_eigenvalue(constraint._structure)
    noise = min(tensors.dim * rounding / 3, thin)
    is_singular = (wide.diagonal(0, -2, -1) < _ZERO).any(-1) if is_factor else is_below(noise)
    is_moved = is_on_bound.any(-1) | is_singular | (is_below(min(_REPAIRED[1], thin)) & ~is_below(_REPAIRED[0]))
    if is_readable(value) and not is_moved.any():
        return value
    slack = 10 * tolerance(torch.float32, tensors.dim)
    is_moved = is_moved & tensors.within(matrix, slack).flatten(-2).all(-1) & ~is_below(-slack)
    if is_readable(value) and is_moved.any():
        pairs = [constraint.free_pairs[k] for k in is_on_bound[is_moved][0].nonzero()[:1, 0]]
        causes = [f"correlation {pair_name(i, j, constraint.names)} is on its bound" for i, j in pairs]
        warn(
            f"this value lies on the boundary of its constraint, where it could not train: "
            f"{''.join(causes) or 'it is all but singular'}. "
            "It was moved a little inside, by at most 0.001 in each correlation, and will be slow to leave. For a "
            "better start, use the centre: torch.distributions.transform_to(constraint)(torch.zeros("
            f"{constraint.num_free}))",
            ModelWarning,
        )
    free = free.clamp(tensors.lower, tensors.upper)
    share = (_MAX_MOVE / (free - centre).abs().amax(-1)).clamp(max=0.1)[..., None, None]
    moved = pull_inside(tensors.matrix(free), tensors.matrix(centre), tensors.floor, share)
    moved = narrowed(torch.linalg.cholesky_ex(moved).L if is_factor else moved, value)
    return torch.where(is_moved.to(value.device)[..., None, None], moved + (value - value.detach()), value)
