"""Move a starting value off the boundary, where a map's gradient all but vanishes."""

import torch
from torch import Tensor

from ..constraints import BoundedCorrCholesky, StructuredConstraint
from ..internals import is_transformed
from ..messages import warn
from ..precision import narrowed, tolerance, widened
from ..structure import Structure, memoise
from ..structure.core import entry_name
from .gauges import Gauges

__all__ = ["moved_inside"]

# Rounding must not take a move past 1e-3.
_MAX_MOVE = 0.99e-3
# A value is on the boundary when it has gone all but this share of the way there from the centre.
_MARGIN = 1e-4


@memoise
def _gauges(structure: Structure) -> Gauges:
    return Gauges(structure, structure.lower, structure.upper)


def moved_inside(value: Tensor, constraint: StructuredConstraint) -> Tensor:
    """``value``, with each matrix that is on the boundary moved toward the centre. The others are not touched."""
    if not constraint.num_free or value.is_meta or is_transformed() or torch.jit.is_tracing():
        return value
    wide = widened(value.detach())
    is_factor = isinstance(constraint, BoundedCorrCholesky)
    gauges, tensors = _gauges(constraint._structure).on(wide.device), constraint._tensors.on(wide.device)
    matrix = constraint._correlations(wide.tril() if is_factor else wide).nan_to_num(2.0, 2.0, 2.0)
    is_allowed = tensors.within(matrix, 10 * tolerance(torch.float32, constraint.dim)).flatten(-2).all(-1)
    u = tensors.mean(matrix).clamp(tensors.lower, tensors.upper) - tensors.centre
    g, h = gauges.cone_gauge(u), gauges.box_gauge(u)
    is_moved = is_allowed & ((g.maximum(h) - 1).abs() < _MARGIN)
    if not is_moved.any():
        return value
    share = (_MAX_MOVE / u.abs().amax(-1, keepdim=True)).clamp(max=0.1)
    moved = tensors.matrix(tensors.centre + (1 - share) * u * is_moved[..., None])
    first = u[is_moved][0]
    k = int((first / gauges.room_above).maximum(-first / gauges.room_below).argmax())
    name = entry_name(*constraint.free_pairs[k], constraint.names)
    cause = f"correlation {name} is on its bound" if h[is_moved][0] >= g[is_moved][0] else "it is all but singular"
    warn(
        f"this starting value lies on the boundary of its constraint, where it could not train: {cause}. "
        "It was moved a little inside, by at most 0.001 in each correlation"
    )
    moved = narrowed(torch.linalg.cholesky(moved) if is_factor else moved, value)
    return torch.where(is_moved.to(value.device)[..., None, None], moved, value)
