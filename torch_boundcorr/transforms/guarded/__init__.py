"""The guarded map: the sequential map with its dead ends opened, and a guard that pulls strays back into the set."""

import math
from typing import Any

import torch
from torch import Tensor

from ..base import CorrCholeskyMap
from .plan import GuardedPlan
from .walk import from_box, into_box

__all__ = ["GuardedCorrCholeskyTransform"]


class GuardedCorrCholeskyTransform(CorrCholeskyMap):
    """A bijection from R^m onto any structure, in closed form, whose log-det costs O(dim³).

    The first stage walks the columns, as the sequential map does, with a shadow factor S that always has unit rows.
    With rest_i the length that row i has left, and (a, b) the bounds, entry (i, j) is

        implied = S[i,:j]·S[j,:j]            ρ ≈ rest_i·rest_j            z = offset + gain·x
        low = bend⁻¹((a − implied)/ρ)        high = bend⁻¹((b − implied)/ρ)
        w = z + τ·[softplus((low − z)/τ) − softplus((z − high)/τ)]        c = implied + ρ·bend(w)

    bend is tanh, continued as a straight line from ±0.95. So c meets its bounds, but the matrix may not be positive
    definite. The second stage measures u = c − c0 by the g and h of the radial map. It does nothing while
    g ≤ θ = 1 − ε. In the outer shell, beyond that, it shortens u until g is

        g′ = θ + ε·ψ/(1 + β·ψ)               ψ = log(1 + (g − θ)/ε)
        β = 1/min(K, 1) − 1/log(1 + K)       K = (g/h − θ)/ε

    Args:
        constraint: A constraint from `bounded_corr_cholesky`.
        cache_size: 1 to remember the latest input and output, or 0.

    Example:
        >>> import torch_boundcorr as bc
        >>> constraint = bc.bounded_corr_cholesky(50, upper=0.0)
        >>> constraint.check(GuardedCorrCholeskyTransform(constraint)(1e6 * torch.randn(constraint.num_free)))
        tensor(True)
    """

    _plan_kind, _is_one_pass = GuardedPlan, True

    def _kernel(self) -> Any:
        from . import kernel

        return kernel.factor_and_log_det

    def _routines(self, has_log_det: bool = True) -> Any:
        from .routines import map_routines

        return map_routines(self._plan)

    def _factor(self, x: Tensor) -> Tensor:
        plan = self._plan.on(x.device)
        return torch.linalg.cholesky_ex(plan.tensors.matrix(_correlations(x, plan)[0])).L

    def _log_det(self, x: Tensor, factor: Tensor) -> Tensor:
        plan = self._plan.on(x.device)
        log_det = _correlations(x, plan)[1]
        return (log_det - plan.tensors.log_stretch(factor)).masked_fill(log_det.isinf(), -math.inf)

    def _coordinates(self, factor: Tensor, resolution: float) -> Tensor:
        plan = self._plan.on(factor.device)
        centre, inner = plan.tensors.centre, 1 - plan.shell
        c = plan.tensors.mean(factor @ factor.mT)
        pulled = plan.cone_gauge(c - centre).clamp(min=inner)
        share = (pulled.clamp(max=2 * plan.max_gauge - 1) - inner) / plan.shell
        depth = share / (1 - _stiffness(pulled, plan.box_gauge(c - centre), plan) * share)
        g = inner + plan.shell * depth.expm1()
        u = (c - centre) * (g / pulled)[..., None]
        # Rounding may leave u outside the box. Clamping it there would turn it, so it is shortened first.
        outer = centre + u / plan.box_gauge(u).clamp(min=1)[..., None]
        z = from_box(torch.where((depth > 0)[..., None], outer, c), plan, resolution)
        return (z - plan.offset) / plan.gain


def _correlations(x: Tensor, plan: GuardedPlan) -> tuple[Tensor, Tensor]:
    """Return the free correlations after both stages, and their log-det."""
    centre, inner = plan.tensors.centre, 1 - plan.shell
    z = plan.offset + plan.gain * x
    c, log_det = into_box(z.clamp(-plan.max_input, plan.max_input), plan)
    u = c - centre
    g = plan.cone_gauge(u).clamp(min=inner)
    depth = ((g - inner) / plan.shell).log1p()
    slowing = 1 + _stiffness(g, plan.box_gauge(u), plan) * depth
    pulled = inner + plan.shell * depth / slowing
    pull = pulled.clamp(max=plan.max_gauge) / g
    log_det = log_det + plan.gain.log().sum() + (plan.structure.num_free - 1) * pull.log() - 2 * slowing.log() - depth
    saturated = (pulled > plan.max_gauge) | (z.abs() > plan.max_input).any(-1)
    c = torch.where((g > inner)[..., None], centre + pull[..., None] * u, c)
    return c, log_det.masked_fill(saturated, -math.inf)


def _stiffness(g: Tensor, h: Tensor, plan: GuardedPlan) -> Tensor:
    """Return β, which is constant along a ray, and takes the ray's part of the box onto its part of the set."""
    span = ((g / h.clamp(min=1e-20) - (1 - plan.shell)) / plan.shell).clamp(plan.min_span, plan.max_span)
    return 1 / span.clamp(max=1) - 1 / span.log1p()
