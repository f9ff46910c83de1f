"""The entropic map's log|det ∂c/∂x|, from x and C, with no solve.

With G_kl = n_k·mean_k(Dlog_C[spread(e_l)]) and M = diag(n/s) + √d·G·√d, it is

    Σ log d_k + Σ log(n_k/s_k) − log det M
"""

import math
from functools import partial

import torch
from torch import Tensor

from ...support.fast_path import Pullback, with_fast_path
from ..base import log_sigmoid_slope
from .plan import EntropicPlan
from .spectral import log_curvature, log_determinant, matrix_log

__all__ = ["log_volume"]

# The most numbers in one temporary (32 MB), apart from the m × m matrices of a single batch element.
_CHUNK_CELLS = 2**22


def log_volume(plan: EntropicPlan, x: Tensor, matrix: Tensor) -> Tensor:
    """Return log|det ∂c/∂x|. It is −inf where C is below the eigenvalue floor, or is not the image of x."""
    return with_fast_path(partial(_in_chunks, plan), partial(_log_volume, plan), x, matrix)


def _log_volume(plan: EntropicPlan, x: Tensor, matrix: Tensor) -> Tensor:
    tensors = plan.tensors
    valid = torch.linalg.eigvalsh(matrix.detach())[..., 0] >= tensors.floor
    matrix = torch.where(valid[..., None, None], matrix, tensors.matrix(tensors.centre))
    box_logit = plan.box_logit(x + plan.offset, matrix_log(matrix, plan.least_eigenvalue))
    mismatch = (plan.correlations(box_logit) - tensors.mean(matrix)).abs()
    valid = valid & (mismatch <= plan.max_mismatch * tensors.width + 1e-6).all(-1)

    ridge, log_slope = tensors.counts / plan.scale, tensors.width.log() + log_sigmoid_slope(box_logit)
    log_det = log_determinant(log_curvature(tensors, matrix), (log_slope / 2).exp(), ridge)
    return ((log_slope + ridge.log()).sum(-1) - log_det).masked_fill(~valid | log_det.isinf(), -math.inf)


def _in_chunks(plan: EntropicPlan, x: Tensor, matrix: Tensor) -> tuple[Tensor, Pullback]:
    """Take the gradient at once, a chunk of the batch at a time, so that no m × m matrix outlives its chunk."""
    dim, num_free = plan.tensors.dim, plan.tensors.num_free
    size = max(1, _CHUNK_CELLS // (max(num_free, dim) * dim**2))
    wants_gradient = x.requires_grad or matrix.requires_grad
    results = []
    for chunk in zip(x.reshape(-1, num_free).split(size), matrix.reshape(-1, dim, dim).split(size), strict=True):
        inputs = [tensor.detach().requires_grad_(wants_gradient) for tensor in chunk]
        # The inner graph keeps its tensors itself: activation checkpointing must not try to recompute them.
        with torch.enable_grad(), torch.autograd.graph.saved_tensors_hooks(Tensor.detach, lambda saved: saved):
            value = _log_volume(plan, *inputs)
            results.append((value.detach(), *(torch.autograd.grad(value.sum(), inputs) if value.requires_grad else ())))
    value, *gradients = (torch.cat(parts) for parts in zip(*results, strict=True))

    def pullback(grad: Tensor) -> tuple[Tensor, Tensor]:
        x_grad, matrix_grad = gradients
        return x_grad.reshape(x.shape) * grad[..., None], matrix_grad.reshape(matrix.shape) * grad[..., None, None]

    return value.reshape(x.shape[:-1]).clone(), pullback
