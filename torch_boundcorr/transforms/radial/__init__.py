"""The radial map: into the bounds, then toward the centre as far as positive definiteness needs."""

import math
from typing import Any

import torch
from torch import Tensor

from ... import kernels
from ..base import CorrCholeskyMap, log_sigmoid_slope
from .plan import RadialPlan

__all__ = ["RadialCorrCholeskyTransform"]


class RadialCorrCholeskyTransform(CorrCholeskyMap):
    """c = c0 + u·(φ(g)/g)·min(κ, 1)/φ(κ), where u = a + (b − a)·σ(x + offset) − c0.

    Here (a, b) are the bounds and c0 is the structure's centre, to which the offset sends x = 0. Along the ray
    from c0 through c0 + u, g is 1 where the matrix turns singular and h is 1 at the bounds, and κ = g/h.
    φ(t) is t up to ½, and 1 − 1/(4t) beyond.

    Every input gives a valid factor, with no loop and no branch on the data. The map has kinks, one of them at
    x = 0, so it suits optimisers and networks better than samplers. From about |x| = 25 it may stop just short
    of a singular matrix, and the log-det is −inf there.

    Args:
        constraint: A constraint from `bounded_corr_cholesky`.
        cache_size: 1 to remember the latest input and output, or 0.

    Example:
        >>> import torch_boundcorr as bc
        >>> constraint = bc.bounded_corr_cholesky(3, upper=0.0)
        >>> constraint.check(RadialCorrCholeskyTransform(constraint)(torch.full((3,), -1e30)))
        tensor(True)
    """

    _plan_kind, _max_kernel_dim = RadialPlan, kernels.MAX_SPECTRAL_DIM

    def _kernel(self) -> Any:
        from . import kernel

        return kernel.factor

    def _factor(self, x: Tensor) -> Tensor:
        return torch.linalg.cholesky_ex(self._matrix(x)).L

    def _matrix(self, x: Tensor, solver: Any = None) -> Tensor:
        """Return the correlation matrix. ``solver`` is as for `Gauges.cone_gauge`."""
        tensors = self._tensors.on(x.device)
        u = self._into_box(x)
        g, stretch = self._gauge_and_stretch(u, solver)
        pull = (_squash_ratio(g) * stretch).minimum(self._plan.max_gauge / g.clamp(min=0.25))
        return tensors.matrix(tensors.centre + pull[..., None] * u)

    def _coordinates(self, factor: Tensor, resolution: float) -> Tensor:
        plan, tensors = self._plan.on(factor.device), self._tensors.on(factor.device)
        pulled = tensors.mean(factor @ factor.mT) - tensors.centre
        pulled_g, stretch = self._gauge_and_stretch(pulled)
        squashed = (pulled_g / stretch).clamp(0.5, 1 - 1e-16)
        u = pulled / (4 * squashed * (1 - squashed) * stretch)[..., None]
        # Rounding may leave u outside the box. Clamping it there would turn it, so it is shortened first.
        u = u / plan.box_gauge(u).clamp(min=1)[..., None]
        below, above = 1 + u / plan.room_below, 1 - u / plan.room_above
        return below.clamp(min=resolution).log() - above.clamp(min=resolution).log()

    def _log_det(self, x: Tensor, factor: Tensor) -> Tensor:
        plan, tensors = self._plan.on(x.device), self._tensors.on(x.device)
        g, stretch = self._gauge_and_stretch(self._into_box(x))
        pull = _squash_ratio(g) * stretch
        box = (tensors.width.log() + log_sigmoid_slope(x + (plan.room_below / plan.room_above).log())).sum(-1)
        along_ray = stretch / (2 * g.clamp(min=0.5)).square()
        log_det = box + (tensors.num_free - 1) * pull.log() + along_ray.log() - tensors.log_stretch(factor)
        return log_det.masked_fill(pull * g > plan.max_gauge, -math.inf)

    def _into_box(self, x: Tensor) -> Tensor:
        """Return u, in a form that is exactly 0 at x = 0."""
        plan = self._plan.on(x.device)
        x = x.clamp(-plan.max_input, plan.max_input)
        return x.expm1() / (x.exp() / plan.room_above + 1 / plan.room_below)

    def _gauge_and_stretch(self, u: Tensor, solver: Any = None) -> tuple[Tensor, Tensor]:
        """Return g, and min(κ, 1)/φ(κ), which is constant along a ray and taken to be 1 at the centre."""
        plan = self._plan.on(u.device)
        g, h = plan.cone_gauge(u, solver), plan.box_gauge(u)
        kappa = (g / h.clamp(min=plan.min_gauge)).masked_fill(h < plan.min_gauge, 0.0)
        return g, 1 / (_squash_ratio(kappa) * kappa.clamp(min=1))


def _squash_ratio(t: Tensor) -> Tensor:
    """Return φ(t)/t."""
    t = t.clamp(min=0.5)
    return (1 - 0.25 / t) / t
