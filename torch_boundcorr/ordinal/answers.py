"""Ordinal answers as normal scores that are cut at cutpoints."""

import math
from contextlib import ExitStack
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.special import log_ndtr

from ..support.dtypes import narrowed, widened
from ..support.internals import is_readable
from ..support.stand_ins import replaceable

__all__ = ["observe_ordinal", "ghk"]

_LOG_ROOT_2PI = math.log(2 * math.pi) / 2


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


def observe_ordinal(name: str, answers: Any, scale_tril: Tensor, cutpoints: Any, loc: Tensor | float = 0.0) -> Tensor:
    """Inside a Pyro model, observe answers that are multivariate normal scores, cut at increasing cutpoints.

    Answer k means a score between cutpoints k − 1 and k. This adds a factor ``name``, and a site ``name + "_latent"``
    with a standard normal for each answer. Both stand in a plate of the rows, which is opened unless you have.

    Args:
        name: The name of the factor.
        answers: Categories counted from 0, of shape (rows, dim), with NaN where one is missing.
        scale_tril: The Cholesky factor of the scores' covariance, as for ``MultivariateNormal``.
        cutpoints: A number for binary answers, a vector that all columns share, a tensor of shape (..., dim, count),
            or a list with a vector for each column.
        loc: The scores' means, which broadcast against ``answers``.

    Returns:
        The scores.

    Example:
        >>> import pyro
        >>> import torch_boundcorr as bc
        >>> def model(answers):
        ...     factor = pyro.sample("L", bc.BoundedLKJCholesky(2, lower=0.0))
        ...     return bc.observe_ordinal("y", answers, factor, cutpoints=0.0)
        >>> model(torch.tensor([[0.0, 1.0], [1.0, torch.nan]])).shape
        torch.Size([2, 2])
    """
    import pyro
    from pyro.poutine.runtime import get_plates

    if not isinstance(answers, Tensor):
        is_frame = hasattr(answers, "isna")
        answers = torch.tensor(answers.to_numpy(float, na_value=np.nan) if is_frame else np.array(answers, dtype=float))
    root, dim = widened(scale_tril), scale_tril.shape[-1]
    if not torch.jit.is_tracing() and answers.shape[-1:] != (dim,):
        raise ValueError(f"answers must have shape (rows, {dim}), as scale_tril has, but has {tuple(answers.shape)}")
    low, high = _ends(answers.to(root), cutpoints)
    loc, taken = torch.as_tensor(loc, dtype=root.dtype, device=root.device), {plate.dim for plate in get_plates()}
    with ExitStack() as plates:
        for axis in range(-1, -answers.dim(), -1):
            if axis not in taken:
                plates.enter_context(
                    pyro.plate(f"{name}_rows{'' if axis == -1 else axis}", answers.shape[axis - 1], dim=axis)
                )
        normal = pyro.distributions.Normal(scale_tril.new_zeros(answers.shape), 1.0).to_event(1)
        log_weight, scores = ghk(low - loc, high - loc, widened(pyro.sample(f"{name}_latent", normal)), root)
        pyro.factor(name, narrowed(log_weight, scale_tril))
    return narrowed(scores + loc, scale_tril)


def _ends(answers: Tensor, cutpoints: Any) -> tuple[Tensor, Tensor]:
    """Return the cutpoints below and above each answer."""
    dim = answers.shape[-1]
    options: Any = {"dtype": answers.dtype, "device": answers.device}
    if isinstance(cutpoints, (list, tuple)) and not all(isinstance(cut, (int, float)) for cut in cutpoints):
        columns = [torch.atleast_1d(torch.as_tensor(column, **options)) for column in cutpoints]
    else:
        shared = torch.atleast_2d(torch.as_tensor(cutpoints, **options))
        columns = list(shared.unbind(-2)) * (dim if shared.shape[-2] == 1 else 1)
    if len(columns) != dim:
        raise ValueError(f"cutpoints must have a vector for each of the {dim} columns, but has {len(columns)}")
    lows, highs = [], []
    for j, (codes, cuts) in enumerate(zip(answers.unbind(-1), columns, strict=True)):
        if is_readable(cuts):
            _require_valid(j, codes, cuts)
        numbers, infinity = torch.arange(cuts.shape[-1], **options), cuts.new_tensor(math.inf)
        lows.append(torch.where(numbers < codes[..., None], cuts, -infinity).amax(-1))
        highs.append(torch.where(numbers >= codes[..., None], cuts, infinity).amin(-1))
    low, high = (torch.stack(torch.broadcast_tensors(*ends), -1) for ends in (lows, highs))
    return low, high


def _require_valid(column: int, codes: Tensor, cuts: Tensor) -> None:
    is_bad = ~codes.isnan() & ((codes != codes.round()) | (codes < 0) | (codes > cuts.shape[-1]))
    if is_bad.any():
        place = (*is_bad.nonzero()[0].tolist(), column)
        raise ValueError(
            f"answers{list(place)} is {codes[is_bad][0]:g}, but with {cuts.shape[-1]} cutpoints it must be a whole "
            f"number from 0 to {cuts.shape[-1]}, or NaN if it is missing"
        )
    if (cuts.diff() < 0).any():
        raise ValueError(f"the cutpoints of column {column} must increase, but are {cuts.detach()}")
