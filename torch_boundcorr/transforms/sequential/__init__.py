"""Pinkney's sequential map (arXiv:2405.07286, Algorithm 1), with per-entry bounds, known values and ties."""

import math
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..base import CorrCholeskyMap, log_sigmoid_slope
from ..choices import has_dead_ends
from .plan import SequentialPlan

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

    _plan_kind, _is_one_pass = SequentialPlan, True

    def _kernel(self) -> Any:
        from . import kernel

        return kernel.factor_and_log_det

    @property
    def _has_dead_ends(self) -> bool:  # type: ignore[override]
        return has_dead_ends(self.codomain._structure)

    def _routines(self, has_log_det: bool = True) -> Any:
        from .routines import map_routines

        return map_routines(self._plan)

    def _factor(self, x: Tensor) -> Tensor:
        plan, tensors = self._plan.on(x.device), self._tensors.on(x.device)
        x = x.clamp(-plan.max_input, plan.max_input)
        entries = pad(x, (0, 1))[..., plan.slot_by_column]
        # Each entry takes a share p, its partial correlation, of what is left of its row's length.
        tail = entries[..., plan.num_walked :] / 2
        share, log_shrink = tail.tanh(), -tail.cosh().log()
        if plan.columns:
            shares, shrinks, dead = _walk_columns(x, entries[..., : plan.num_walked], plan)
            share, log_shrink = torch.cat([shares, share], -1), torch.cat([shrinks.log(), log_shrink], -1)
        share, log_shrink = (pad(values, (0, 1))[..., plan.position] for values in (share, log_shrink))
        length = pad(log_shrink[..., :-1], (1, 0)).cumsum(-1).exp().clamp(min=plan.min_length)
        factor = (share + tensors.identity) * length
        return torch.where(dead[..., None, None], tensors.outsider, factor) if plan.columns else factor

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
        dead = (factor.float() == tensors.outsider.float()).all(-1).all(-1)
        dead = dead | (factor.diagonal(dim1=-2, dim2=-1) <= plan.min_length).any(-1)
        factor = torch.where(dead[..., None, None], tensors.centre_factor, factor)
        low, high, _ = _ranges(factor, _remaining_squares(factor, plan), plan)
        empty = high <= low
        log_slopes = (high - low).masked_fill(empty, 1.0).log() + log_sigmoid_slope(x)
        return (log_slopes.sum(-1) - tensors.log_stretch(factor)).masked_fill(dead | empty.any(-1), -math.inf)


def _walk_columns(x: Tensor, entries: Tensor, plan: SequentialPlan) -> tuple[Tensor, Tensor, Tensor]:
    """Walk the columns up to the last restricted one, whose inputs ``entries`` lists column by column.

    Returns their shares p and √(1 − p²), and which batch elements met a dead end. The two ends of a range lie
    along the second axis from the last, which halves the number of operations.
    """
    weights = (entries[..., None, :] * plan.signs).sigmoid().split([column.size for column in plan.columns], -1)
    length = x.new_ones(x.shape[:-1] + (1, plan.structure.dim))
    gram = x.new_zeros(x.shape[:-1] + (plan.structure.dim,) * 2)
    tie_weights = (x[..., None, plan.tie_parameters] * plan.signs).sigmoid()
    tie_ends = plan.tie_bounds.expand_as(tie_weights)
    walked = []

    for column, weight in zip(plan.columns, weights, strict=True):
        pivot, length = length.split([1, column.size], -1)
        implied, reach, bounds = gram[..., :1, 1:], length * pivot, column.bounds
        if column.has_ties:
            # With the lower end negated, one minimum narrows both.
            limits = plan.signs * implied + reach
            opened = column.opened_tie.expand_as(limits)
            tie_ends = plan.signs * (plan.signs * tie_ends).scatter_reduce(-1, opened, limits, "amin")
            bounds = torch.where(column.is_tied, tie_ends[..., column.tie], bounds)
            tie_ends = torch.where(column.decides, (tie_ends * tie_weights).sum(-2, keepdim=True), tie_ends)

        ends = ((bounds - implied) / reach).clamp(-1, 1)
        # 1 − p, 1 + p and p, each averaged over the ends on its own, so that neither of the first two cancels.
        parts = torch.addcmul(plan.intercepts, plan.slopes, ends[..., None, :, :]) * weight[..., None, :, :]
        minus, plus, share = parts.sum(-2).split(1, -2)
        shrink = (plus * minus).clamp(min=1e-200).sqrt()
        entry = share * length
        gram = torch.addcmul(gram[..., 1:, 1:], entry.mT, entry)
        length = (length * shrink).clamp(min=plan.min_length)
        walked.append((share, shrink, ends.detach()))

    shares, shrinks, ends = (torch.cat(pieces, -1) for pieces in zip(*walked, strict=True))
    low, high = ends.unbind(-2)
    return shares[..., 0, :], shrinks[..., 0, :], ((low >= 1) | (high <= -1) | (low > high)).any(-1)


def _remaining_squares(factor: Tensor, plan: SequentialPlan) -> Tensor:
    """Return ‖L[i,j:]‖², summed from the right: 1 − cumsum would cancel to nothing in a long row."""
    return factor.square().flip(-1).cumsum(-1).flip(-1).clamp(min=plan.min_length**2)


def _ranges(factor: Tensor, squares: Tensor, plan: SequentialPlan) -> tuple[Tensor, Tensor, Tensor]:
    """Return each free correlation's (low, high), measured from ``implied``, and ``reach``, where it is decided."""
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
