"""Pinkney's sequential map (arXiv:2405.07286, Algorithm 1), with per-entry bounds, known values and ties."""

import math

import torch
from torch import Tensor

from .. import kernels
from ..constraints import BoundedCorrCholesky
from .base import CorrCholeskyMap, log_sigmoid_slope
from .byproducts import Byproducts
from .sequential_plan import SequentialPlan, sequential_plan
from .shortcut import with_shortcut

__all__ = ["SequentialCorrCholeskyTransform"]


class SequentialCorrCholeskyTransform(CorrCholeskyMap):
    """C[i,j] = low + (high − low)·σ(x[k]), one column at a time.

    Given the earlier columns, positive definiteness keeps C[i,j] within ``reach`` = L[j,j]·‖L[i,j:]‖ of
    ``implied`` = L[i,:j]·L[j,:j], and (low, high) is what its bounds leave of that range. A tie is decided in
    the first column that it touches, within the range that all its members there share.

    The map has dead ends: a range can be empty, or miss a known or tied value. That batch element then gets a
    fixed factor that fails ``check``, a zero gradient and a log-det of −inf. A diagonal entry never falls below
    2⁻⁶⁰, and the log-det is −inf where it would. With no restriction this is torch's ``CorrCholeskyTransform``
    at x/2.

    Args:
        constraint: A constraint from `bounded_corr_cholesky`.
        cache_size: 1 to remember the latest input and output, or 0.

    Example:
        >>> import torch_boundcorr as bc
        >>> transform = SequentialCorrCholeskyTransform(bc.bounded_corr_cholesky(3, upper=0.0))
        >>> x = torch.tensor([[0.0, 0.0, 0.0], [-1.0, -1.0, 0.0]])  # the second is a dead end
        >>> transform.log_abs_det_jacobian(x, transform(x))
        tensor([-4.7082,    -inf])
    """

    def __init__(self, constraint: BoundedCorrCholesky, cache_size: int = 0) -> None:
        super().__init__(constraint, cache_size)
        self._plan = sequential_plan(constraint._structure)
        self._log_dets = Byproducts()

    def _fast_call(self, x: Tensor) -> Tensor:
        # The kernel gets the log-det almost free, and one node in the graph costs much less than two.
        kernel = kernels.find("sequential_factor_and_log_det", self._plan, x)
        if kernel is None:
            return self._plain_call(x)
        factor, log_det = with_shortcut(kernel, self._plain_call_and_log_det, x)
        self._log_dets.keep(x, factor, log_det)
        return factor

    def _plain_call_and_log_det(self, x: Tensor) -> tuple[Tensor, Tensor]:
        factor = self._plain_call(x)
        return factor, self._plain_log_det(x, factor)

    def _fast_log_det(self, x: Tensor, y: Tensor) -> Tensor:
        log_det = self._log_dets.take(x, y)
        return self._plain_log_det(x, y) if log_det is None else log_det

    def _factor(self, x: Tensor) -> Tensor:
        plan, tensors = self._plan.on(x.device), self._tensors.on(x.device)
        x = x.clamp(-plan.max_input, plan.max_input)
        cells = tensors.spread(x).tril(-1)
        # Each entry takes a share, its partial correlation, of what is left of its row's length.
        tail = cells[..., len(plan.columns) :] / 2
        shares, log_shrinks, dead = _restricted_columns(x, cells, plan)
        share = torch.cat([*shares, tail.tanh()], -1) + tensors.identity
        log_shrink = torch.cat([*log_shrinks, -tail.cosh().log()], -1)
        log_length = torch.nn.functional.pad(log_shrink[..., :-1], (1, 0)).cumsum(-1)
        factor = share * log_length.exp().clamp(min=plan.min_length)
        return torch.where(dead[..., None, None], plan.dead_end, factor)

    def _coordinates(self, factor: Tensor, resolution: float) -> Tensor:
        plan = self._plan.on(factor.device)
        squares = _remaining_squares(factor, plan)
        low, high, reach = _ranges(factor, squares, plan)
        entry, before, after = (
            matrix.flatten(-2)[..., cells]
            for matrix, cells in ((factor, plan.cells), (squares, plan.cells), (squares, plan.cells + 1))
        )
        share, low, high = entry / before.sqrt(), low / reach, high / reach
        # The smaller of 1 ± share would cancel, so it comes from their product, 1 − share².
        plus, minus = 1 + share, 1 - share
        plus, minus = (
            torch.where(share < -0.5, after / before / minus.clamp(min=1), plus),
            torch.where(share > 0.5, after / before / plus.clamp(min=1), minus),
        )
        least = (resolution * (high - low)).detach().clamp(min=plan.min_length**2)
        below = torch.where(low > -1, (share - low).maximum(least), plus)
        above = torch.where(high < 1, (high - share).maximum(least), minus)
        return below.log() - above.log()

    def _log_det(self, x: Tensor, factor: Tensor) -> Tensor:
        plan, tensors = self._plan.on(x.device), self._tensors.on(x.device)
        # Compared in float32, the marker is recognised whichever dtype it has been through.
        dead = (factor.float() == plan.dead_end.float()).all(-1).all(-1)
        dead = dead | (factor.diagonal(dim1=-2, dim2=-1) <= plan.min_length).any(-1)
        factor = torch.where(dead[..., None, None], tensors.centre_factor, factor)
        low, high, _ = _ranges(factor, _remaining_squares(factor, plan), plan)
        empty = high <= low
        log_slopes = (high - low).masked_fill(empty, 1.0).log() + log_sigmoid_slope(x)
        return (log_slopes.sum(-1) - tensors.log_stretch(factor)).masked_fill(dead | empty.any(-1), -math.inf)


def _restricted_columns(
    x: Tensor, cells: Tensor, plan: SequentialPlan
) -> tuple[list[Tensor], list[Tensor], Tensor]:
    """Walk the columns up to the last restricted one.

    Returns each column's shares p and log √(1 − p²), and which batch elements met a dead end.
    """
    shares, log_shrinks = [], []
    dead = torch.zeros_like(x[..., 0], dtype=torch.bool)
    if not plan.columns:
        return [], [], dead
    rises, falls = cells.sigmoid().unbind(-1), (-cells).sigmoid().unbind(-1)
    length, gram = torch.ones_like(rises[0]), torch.zeros_like(cells)
    tie_rise = x[..., plan.tie_parameters].sigmoid()
    tie_lower, tie_upper = plan.tie_lower.expand_as(tie_rise), plan.tie_upper.expand_as(tie_rise)

    for j, column in enumerate(plan.columns):
        implied, reach = gram[..., 1:, 0], length[..., 1:] * length[..., :1]
        lower, upper = column.lower, column.upper
        if column.has_ties:
            opened = column.opened_tie.expand_as(implied)
            tie_lower = tie_lower.scatter_reduce(-1, opened, implied - reach, "amax")
            tie_upper = tie_upper.scatter_reduce(-1, opened, implied + reach, "amin")
            lower = torch.where(column.is_tied, tie_lower[..., column.tie], lower)
            upper = torch.where(column.is_tied, tie_upper[..., column.tie], upper)
            value = torch.lerp(tie_lower, tie_upper, tie_rise)
            tie_lower = torch.where(column.decides, value, tie_lower)
            tie_upper = torch.where(column.decides, value, tie_upper)

        low, high = ((lower - implied) / reach).clamp(min=-1), ((upper - implied) / reach).clamp(max=1)
        blocked = (low >= 1) | (high <= -1) | (low > high)
        dead = dead | blocked.any(-1)
        low, high = low.masked_fill(blocked, 0.0), high.masked_fill(blocked, 0.0)
        below, above = (high - low) * rises[j][..., j + 1 :], (high - low) * falls[j][..., j + 1 :]
        share = low + below
        shrink = ((1 + low + below) * (1 - high + above)).sqrt()

        entries = share * length[..., 1:]
        gram = torch.addcmul(gram[..., 1:, 1:], entries[..., :, None], entries[..., None, :])
        length = (length[..., 1:] * shrink).clamp(min=plan.min_length)
        shares.append(torch.nn.functional.pad(share, (j + 1, 0))[..., None])
        log_shrinks.append(torch.nn.functional.pad(shrink.log(), (j + 1, 0))[..., None])
    return shares, log_shrinks, dead


def _remaining_squares(factor: Tensor, plan: SequentialPlan) -> Tensor:
    """‖L[i,j:]‖², summed from the right: 1 − cumsum would cancel to nothing in a long row."""
    return factor.square().flip(-1).cumsum(-1).flip(-1).clamp(min=plan.min_length**2)


def _ranges(factor: Tensor, squares: Tensor, plan: SequentialPlan) -> tuple[Tensor, Tensor, Tensor]:
    """Each free correlation's (low, high), measured from ``implied``, and ``reach``, where it is decided."""
    strict = factor.tril(-1)
    implied = (strict @ strict.mT).flatten(-2)
    lengths = squares.sqrt()
    reach = (lengths * lengths.diagonal(dim1=-2, dim2=-1)[..., None, :]).flatten(-2)
    own_implied, own_reach = implied[..., plan.cells], reach[..., plan.cells]
    low, high = (plan.lower - own_implied).maximum(-own_reach), (plan.upper - own_implied).minimum(own_reach)
    if plan.has_partners:
        offset = implied[..., plan.partner_cells] - own_implied[..., plan.partner_of]
        index = plan.partner_of.expand_as(offset)
        low = low.scatter_reduce(-1, index, offset - reach[..., plan.partner_cells], "amax")
        high = high.scatter_reduce(-1, index, offset + reach[..., plan.partner_cells], "amin")
    return low, high, own_reach
