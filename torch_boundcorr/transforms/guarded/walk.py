"""The guarded map's first stage, in plain torch: a bijection from z onto the box of bounds."""

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid, pad

from .order import Column, WalkPlan

__all__ = ["from_box", "into_box", "shadow_of"]


class _Shadow:
    """The rows of S that are not finished yet: what is left of their lengths, and their inner products so far."""

    def __init__(self, like: Tensor, plan: WalkPlan) -> None:
        self.plan = plan
        self.rest = like.new_ones(like.shape[:-1] + (plan.structure.dim,))
        self.rows = like.new_zeros(like.shape[:-1] + (plan.structure.dim, 0))

    def open_column(self) -> tuple[Tensor, Tensor]:
        """Return ``implied`` and ``reach`` for the entries below the next diagonal cell."""
        self.reach = self.rest[..., 1:] * self.rest[..., :1] + self.plan.min_reach
        self.implied = (self.rows[..., 1:, :] @ self.rows[..., :1, :].mT)[..., 0]
        return self.implied, self.reach

    def close_column(self, correlations: Tensor, column: Column) -> None:
        plan, rest = self.plan, self.rest[..., 1:]
        share = ((correlations - self.implied) / self.reach).clamp(-plan.max_share, plan.max_share)
        if column.has_zeros:  # this changes no value, but a gradient along a run of zeros could overflow
            share = share.masked_fill(column.is_zero, 0.0)
        self.rows = torch.cat([self.rows[..., 1:, :], (rest * share)[..., None]], -1)
        self.rest = (rest * (1 - share.square()).sqrt()).clamp(min=plan.min_length)


def into_box(z: Tensor, plan: WalkPlan) -> tuple[Tensor, Tensor]:
    """Return c, and log|det ∂c/∂z|."""
    sizes = [column.num_decided for column in plan.columns]
    inputs = (z, plan.lower, plan.upper, plan.least_radius)
    by_column = zip(plan.columns, *(values[..., plan.order].split(sizes, -1) for values in inputs), strict=True)
    shadow, ties, walked = _Shadow(z, plan), pad(z[..., :0], (0, 1)), []
    for column, step, lower, upper, least_radius in by_column:
        implied, reach = shadow.open_column()
        if not column.is_plain:
            implied, reach = implied[..., column.rows], reach[..., column.rows]
        radius = reach.hypot(least_radius)
        low, high = _unbend(torch.stack([lower - implied, upper - implied]) / radius, plan).unbind()
        bend, slope = _bend(_clip(step, low, high, plan.softness), plan)
        entries = decided = implied + radius * bend
        if not column.is_plain:
            entries = torch.cat([ties, decided], -1)[..., column.source] + column.known
        if plan.tensors.has_ties:
            ties = torch.cat([ties, decided[..., column.new_ties]], -1)
        shadow.close_column(entries, column)
        walked.append((decided, low, high, radius * slope))
    c, low, high, slope = (torch.cat(pieces, -1)[..., plan.unorder] for pieces in zip(*walked, strict=True))
    clip_slope = logsigmoid((z - low) / plan.softness) + logsigmoid((high - z) / plan.softness)
    rise = _rise(((high - low) / plan.softness).clamp(min=plan.min_width))
    # Only rounding can leave the bounds, so the derivative is left alone.
    return c + (c.clamp(plan.lower, plan.upper) - c).detach(), (clip_slope + (slope * rise).log()).sum(-1)


def shadow_of(c: Tensor, plan: WalkPlan) -> tuple[Tensor, Tensor]:
    """Return ``implied`` and ``reach`` where each free correlation is decided. They depend on c alone."""
    matrix, shadow, walked = plan.tensors.matrix(c), _Shadow(c, plan), []
    for j, column in enumerate(plan.columns):
        walked.append([values[..., column.rows] for values in shadow.open_column()])
        shadow.close_column(matrix[..., j + 1 :, j], column)
    implied, reach = (torch.cat(pieces, -1)[..., plan.unorder] for pieces in zip(*walked, strict=True))
    return implied, reach


def from_box(c: Tensor, plan: WalkPlan, resolution: float) -> Tensor:
    """Invert `into_box`.

    A correlation within ``resolution`` of a bound, as a share of its range, is kept that far away.
    """
    implied, reach = shadow_of(c, plan)
    radius = reach.hypot(plan.least_radius)
    low, w, high = (_unbend((value - implied) / radius, plan) for value in (plan.lower, c, plan.upper))
    least = (resolution * plan.tensors.width / radius).detach()
    below, above = (w - low).maximum(least), (high - w).maximum(least)
    return w + plan.softness * (_rise(below / plan.softness).log() - _rise(above / plan.softness).log())


def _rise(u: Tensor) -> Tensor:
    """Return 1 − exp(−u)."""
    return -(-u).expm1()


def _clip(z: Tensor, low: Tensor, high: Tensor, softness: float) -> Tensor:
    """Return w, which is z softly clipped to [low, high].

    It is measured from that range, so a large z does not cancel.
    """
    is_low, is_high = z < low, z > high
    nearest = torch.where(is_low, low, torch.where(is_high, high, z))
    to_low, to_high = torch.where(is_low, low - z, z - low), torch.where(is_high, z - high, high - z)
    return nearest + softness * (logsigmoid(to_high / softness) - logsigmoid(to_low / softness))


def _bend(w: Tensor, plan: WalkPlan) -> tuple[Tensor, Tensor]:
    """Return bend(w) and its slope: tanh up to the knee, and its tangent beyond."""
    inner = w.clamp(-plan.knee_input, plan.knee_input)
    squashed = inner.tanh()
    slope = 1 - squashed.square()
    return squashed + slope * (w - inner), slope


def _unbend(share: Tensor, plan: WalkPlan) -> Tensor:
    inner = share.clamp(-plan.knee, plan.knee)
    return inner.atanh() + (share - inner) / (1 - plan.knee**2)
