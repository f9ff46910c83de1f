"""The entropic map's log|det ∂c/∂x|, from x and C, with no solve.

With G_kl = n_k·mean_k(Dlog_C[spread(e_l)]) and M = diag(n/s) + √d·G·√d, it is

    Σ log d_k + Σ log(n_k/s_k) − log det M
"""

import math
from functools import partial

import torch
from torch import Tensor

from .base import log_sigmoid_slope
from .entropic_plan import EntropicPlan
from .shortcut import Pullback, with_shortcut
from .spectral import (
    QUADRATURE,
    exp_differences,
    from_spectrum,
    log_from_resolvents,
    resolvents,
    scale_in_basis,
)

__all__ = ["log_volume"]

# The most numbers in one temporary (32 MB), apart from the m × m matrices of a single batch element.
_CHUNK_CELLS = 2**22


def log_volume(plan: EntropicPlan, x: Tensor, matrix: Tensor) -> Tensor:
    """It is −inf where C is below the eigenvalue floor, or is not the image of x."""
    return with_shortcut(partial(_by_spectrum, plan), partial(_by_quadrature, plan), x, matrix)


def _is_image(plan: EntropicPlan, box_logit: Tensor, matrix: Tensor) -> Tensor:
    mismatch = (plan.correlations(box_logit) - plan.tensors.mean(matrix)).abs()
    return (mismatch <= plan.max_mismatch * plan.tensors.width + 1e-6).all(-1)


def _assemble(plan: EntropicPlan, box_logit: Tensor, curvature: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The log-det, the Cholesky factor of M, and whether that exists, given G."""
    ridge = plan.tensors.counts / plan.scale
    log_slope = plan.tensors.width.log() + log_sigmoid_slope(box_logit)
    root = (log_slope / 2).exp()
    curvature = curvature * root[..., :, None] * root[..., None, :]
    factor, failure = torch.linalg.cholesky_ex(curvature + torch.diag_embed(ridge))
    value = (log_slope + ridge.log() - 2 * factor.diagonal(dim1=-2, dim2=-1).log()).sum(-1)
    return value, factor, failure == 0


def _by_quadrature(plan: EntropicPlan, x: Tensor, matrix: Tensor) -> Tensor:
    """The form that autograd can differentiate any number of times: Dlog_C[E] = ∫ (C + t)⁻¹ E (C + t)⁻¹ dt."""
    tensors = plan.tensors
    dim, num_free = tensors.dim, tensors.num_free
    valid = torch.linalg.eigvalsh(matrix.detach())[..., 0] >= tensors.floor
    matrix = torch.where(valid[..., None, None], matrix, tensors.matrix(tensors.centre))
    inverses = resolvents(matrix)
    box_logit = plan.box_logit(x + plan.offset, log_from_resolvents(matrix, inverses))
    weighted = inverses * QUADRATURE.on(x.device).weights[:, None, None]
    if num_free * inverses.size(-3) < dim**2:  # few directions: follow each through the integral
        images = (weighted[..., None, :, :, :] @ _directions(plan, 0, num_free)[:, None]) @ inverses[..., None, :, :, :]
        images = images.sum(-3)
    else:  # many: integrate the operator itself
        operator = torch.einsum("...tik,...tjl->...ijkl", weighted, inverses)
        images = (tensors.mean(operator + operator.mT) * tensors.counts).movedim(-1, -3)
    value, _, factorised = _assemble(plan, box_logit, tensors.counts * tensors.mean(images))
    return value.masked_fill(~(valid & factorised & _is_image(plan, box_logit, matrix)), -math.inf)


def _directions(plan: EntropicPlan, start: int, count: int) -> Tensor:
    """spread(e_k) for ``count`` values of k."""
    tensors = plan.tensors
    which = torch.arange(start, min(start + count, tensors.num_free), device=tensors.slot.device)
    return (tensors.slot.view(tensors.dim, tensors.dim) == which[:, None, None]).to(torch.float64)


def _by_spectrum(plan: EntropicPlan, x: Tensor, matrix: Tensor) -> tuple[Tensor, Pullback]:
    """The gradient is taken at once, a chunk at a time, so that no m × m matrix outlives its chunk."""
    dim, num_free = plan.tensors.dim, plan.tensors.num_free
    size = max(1, _CHUNK_CELLS // (max(num_free, dim) * dim**2))
    wants_gradient = x.requires_grad or matrix.requires_grad
    chunks = zip(x.reshape(-1, num_free).split(size), matrix.reshape(-1, dim, dim).split(size), strict=True)
    results = [_value_and_gradient(plan, *chunk, wants_gradient) for chunk in chunks]
    value, *gradients = (torch.cat(parts) for parts in zip(*results, strict=True))

    def pullback(grad: Tensor) -> tuple[Tensor, Tensor]:
        x_grad, matrix_grad = gradients
        return x_grad.reshape(x.shape) * grad[..., None], matrix_grad.reshape(matrix.shape) * grad[..., None, None]

    return value.reshape(x.shape[:-1]).clone(), pullback


def _value_and_gradient(plan: EntropicPlan, x: Tensor, matrix: Tensor, wants_gradient: bool) -> tuple[Tensor, ...]:
    tensors = plan.tensors
    eigenvalues, vectors = torch.linalg.eigh(matrix)
    valid = eigenvalues[:, 0] >= tensors.floor
    eigenvalues = eigenvalues.clamp(min=tensors.floor)
    differences = 1 / exp_differences(eigenvalues.log())
    box_logit = plan.box_logit(x + plan.offset, from_spectrum(eigenvalues.log(), vectors))

    value, factor, factorised = _assemble(plan, box_logit, _curvature(plan, differences, vectors))
    valid = valid & factorised & _is_image(plan, box_logit, matrix)
    value = value.masked_fill(~valid, -math.inf)
    if not wants_gradient:
        return (value,)

    factor.diagonal(dim1=-2, dim2=-1).masked_fill_(~valid[:, None], 1.0)
    inverse = torch.cholesky_inverse(factor)
    del factor
    x_grad = -tensors.counts / plan.scale * inverse.diagonal(dim1=-2, dim2=-1) * (box_logit / 2).tanh()
    log_grad = tensors.spread(-plan.scale * x_grad / (2 * tensors.counts))
    root = plan.slope(box_logit).sqrt()
    weights = inverse.mul_(root[:, :, None]).mul_(root[:, None, :])
    matrix_grad = scale_in_basis(log_grad, differences, vectors)
    matrix_grad -= _curvature_gradient(plan, weights, eigenvalues, vectors)
    return value, x_grad.masked_fill(~valid[:, None], 0.0), matrix_grad.masked_fill(~valid[:, None, None], 0.0)


def _curvature(plan: EntropicPlan, differences: Tensor, vectors: Tensor) -> Tensor:
    """G."""
    tensors = plan.tensors
    size = max(1, _CHUNK_CELLS // tensors.dim**2)
    rows = [
        tensors.mean(scale_in_basis(_directions(plan, start, size), differences[:, None], vectors[:, None]))
        for start in range(0, tensors.num_free, size)
    ]
    return torch.cat(rows, 1).mul_(tensors.counts)


def _curvature_gradient(plan: EntropicPlan, weights: Tensor, eigenvalues: Tensor, vectors: Tensor) -> Tensor:
    """The gradient in C of Σ_kl A_kl·G_kl, for A = ``weights``.

    In the eigenbasis it is Σ_q log[λp, λq, λr]·Σ_k spread(e_k)_pq·spread(A_k)_qr. The second divided difference
    of log is −∫ dt/((λp + t)(λq + t)(λr + t)), which needs no care where eigenvalues repeat.
    """
    tensors, rule = plan.tensors, QUADRATURE.on(weights.device)
    size = max(1, _CHUNK_CELLS // tensors.dim**2)
    poles = 1 / (eigenvalues[:, :, None] + rule.nodes)
    rotated = torch.zeros_like(vectors)
    for middle, middle_poles in zip(vectors.split(size, -1), poles.split(size, 1), strict=True):
        products = sum(
            torch.einsum(
                "bkiq,bkjq->bqij",
                _directions(plan, start, size) @ middle[:, None],
                tensors.spread(weights[:, start : start + size]) @ middle[:, None],
            )
            for start in range(0, tensors.num_free, size)
        )
        second_differences = -((middle_poles * rule.weights)[:, :, None] * poles[:, None]) @ poles[:, None].mT
        rotated += (second_differences * (vectors[:, None].mT @ products @ vectors[:, None])).sum(1)
    return vectors @ rotated @ vectors.mT
