"""The probability that correlated normal scores lie in a box, by simulation."""

import math

import numpy as np
import torch
from torch import Tensor
from torch.special import log_ndtr

from ..support.stand_ins import replaceable

__all__ = ["box_log_probs", "ghk", "shifted_sobol"]

# A box's probability is averaged over this many points, for about this many cells at a time.
_NUM_POINTS, _CHUNK_CELLS = 128, 2**17


def _tail_quantile(log_tail: Tensor) -> Tensor:
    """Return the x ≤ 0 with log Φ(x) = ``log_tail``. Newton's steps refine a start, and carry the derivatives."""
    given = log_tail.detach()
    squares = -2 * given - (-4 * math.pi * given.clamp(max=-1)).log()
    x = torch.where(given > -600, torch.special.ndtri(given.clamp(min=-600).exp()), -squares.abs().sqrt())
    for _ in range(2):
        x = x - (log_ndtr(x) - log_tail) * math.sqrt(math.pi / 2) * torch.special.erfcx(-x / math.sqrt(2))
    return x


def _truncate(low: Tensor, high: Tensor, latent: Tensor) -> tuple[Tensor, Tensor]:
    """Return Φ⁻¹(Φ(α) + Φ(v)·(Φ(β) − Φ(α))) and log(Φ(β) − Φ(α)), worked out in the nearer tail."""
    is_turned = high + low > 0
    sign = 1 - 2 * is_turned.to(low.dtype)
    a, b, v = torch.where(is_turned, -high, low), torch.where(is_turned, -low, high), sign * latent
    # Past this an end makes no difference, and its gradient would lose its digits.
    a, b = a.maximum(b.detach().clamp(max=0) - 40), b.clamp(max=40)
    log_a, log_b = log_ndtr(a), log_ndtr(b)
    log_mass = log_b + (-(log_a - log_b).expm1()).clamp(min=1e-300).log()
    under, over = log_a.logaddexp(log_ndtr(v) + log_mass), log_ndtr(-b).logaddexp(log_ndtr(-v) + log_mass)
    is_over = over < under
    quantile = _tail_quantile(torch.where(is_over, over, under))
    return sign * torch.where(is_over, -quantile, quantile), log_mass


@replaceable
def ghk(low: Tensor, high: Tensor, latents: Tensor, root: Tensor, continuous: int = 0) -> tuple[Tensor, Tensor]:
    """Return each row's log weight and its scores z = root·e, by the Geweke–Hajivassiliou–Keane (GHK) method.

    The scores lie between ``low`` and ``high``.

    The cells are taken in turn, each given the earlier ones. Under standard normal latents, a row's weight averages
    to its probability. In the first ``continuous`` columns, ``low`` is the value, or infinite if that is missing.
    """
    total, scores = latents.new_zeros(()), latents.new_zeros(latents.shape[-1])
    for k in range(latents.shape[-1]):
        mean, sd, latent = scores[..., k], root[..., k, k], latents[..., k]
        # Infinite ends would make gradients NaN.
        alpha, beta = ((end[..., k].clamp(-1e100, 1e100) - mean) / sd for end in (low, high))
        if k < continuous:
            is_seen = low[..., k].isfinite()
            e = torch.where(is_seen, alpha, latent)
            log_weight = torch.where(is_seen, -e.square() / 2 - sd.log(), 0.0)
        else:
            e, log_weight = _truncate(alpha, beta, latent)
        total, scores = total + log_weight, scores + e[..., None] * root[..., k]
    return total, scores


def shifted_sobol(dim: int, num_rows: int, count: int, rng: np.random.Generator) -> Tensor:
    """Return standard normal latents by (column, row, point). Each row has Sobol's points, with a random shift."""
    sobol = torch.quasirandom.SobolEngine(dim).draw(count, dtype=torch.float64).T[:, None]
    shifts = torch.from_numpy(rng.random((dim, num_rows, 1)))
    # Folding the unit interval in two makes the integrand periodic.
    uniforms = (sobol + shifts).frac_().mul_(2).sub_(1).abs_()
    return torch.special.ndtri(uniforms.clamp_(1e-15, 1 - 1e-15))


def box_log_probs(low: Tensor, high: Tensor, root: Tensor) -> Tensor:
    """Return the log probability that each row's scores root·e lie between ``low`` and ``high``."""
    dim, batch = root.shape[-1], torch.broadcast_shapes(low.shape[:-1], high.shape[:-1], root.shape[:-2])
    low, high = (ends.expand(*batch, dim).reshape(-1, 1, dim) for ends in (low, high))
    is_shared = root.shape[:-2].numel() == 1
    roots = (root if is_shared else root.expand(*batch, dim, dim)).reshape(-1, 1, dim, dim)
    count = _NUM_POINTS if dim > 1 else 1
    length = max(1, min(len(low), _CHUNK_CELLS // (count * dim)))
    latents = shifted_sobol(dim, length, count, np.random.default_rng(0)).permute(1, 2, 0).to(root.device)
    parts = []
    for start in range(0, len(low), length):
        rows = slice(start, start + length)
        log_weights, _ = ghk(low[rows], high[rows], latents[: len(low[rows])], roots if is_shared else roots[rows])
        parts.append(log_weights.expand(-1, count).logsumexp(1) - math.log(count))
    return torch.cat(parts).view(batch)
