"""The matrix logarithm and the derivatives of exp and log, all of them sound where eigenvalues repeat.

Differentiating through eigenvectors gives NaN there. So first derivatives come from divided differences in the
eigenbasis, and higher ones from the integral log C = ∫ (C − I)(C + t)⁻¹ / (1 + t) dt over t > 0.
"""

from functools import partial

import numpy as np
import torch
from torch import Tensor

from ...structure import Constants, StructureTensors
from ...support.fast_path import Pullback, with_fast_path

__all__ = ["exp_differences", "from_spectrum", "log_curvature", "log_determinant", "matrix_log"]

# The most numbers in the directions that are followed at a time (32 MB), for each batch element.
_CHUNK_CELLS = 2**22


class _Quadrature(Constants):
    """The trapezoid rule in log t, with both tails compressed. Good to 1e-11 for eigenvalues in (1e-14, 500)."""

    def __init__(self) -> None:
        spacing = 0.55
        grid = np.arange(-37.0, 12.0, spacing)
        left, right = np.exp(-33.5 - grid), np.exp(grid - 8.0)
        nodes = np.exp(grid - left + right)
        self.nodes = self.tensor(nodes)
        self.weights = self.tensor(spacing * nodes * (1 + left + right))


_QUADRATURE = _Quadrature()


def from_spectrum(values: Tensor, vectors: Tensor) -> Tensor:
    """Return V diag(values) Vᵀ."""
    return (vectors * values[..., None, :]) @ vectors.mT


def _scale_in_basis(matrix: Tensor, weights: Tensor, vectors: Tensor) -> Tensor:
    """Return V ((Vᵀ M V) ∘ weights) Vᵀ, a matrix function's derivative along M, given its divided differences."""
    return vectors @ ((vectors.mT @ matrix @ vectors) * weights) @ vectors.mT


def exp_differences(values: Tensor) -> Tensor:
    """Return (e^a − e^b)/(a − b) for each pair of values. Their reciprocals are the divided differences of log."""
    a, b = values[..., :, None], values[..., None, :]
    gap = (a - b).abs().clamp(min=1e-100)
    return a.maximum(b).exp() * -torch.expm1(-gap) / gap


def _resolvents(matrix: Tensor) -> Tensor:
    """Return (C + t)⁻¹ at each node t, along a new third axis from the end."""
    identity = torch.eye(matrix.size(-1), dtype=matrix.dtype, device=matrix.device)
    nodes = _QUADRATURE.on(matrix.device).nodes
    return torch.linalg.inv_ex(matrix[..., None, :, :] + nodes[:, None, None] * identity).inverse


def matrix_log(matrix: Tensor, floor: float) -> Tensor:
    """Return log C for symmetric C. If an eigenvalue is below ``floor``, all are raised until it is not."""
    return with_fast_path(partial(_log_by_spectrum, floor), partial(_log_by_quadrature, floor), matrix)


def _log_by_spectrum(floor: float, matrix: Tensor) -> tuple[Tensor, Pullback]:
    eigenvalues, vectors = torch.linalg.eigh(matrix)
    logs = (eigenvalues + (floor - eigenvalues[..., :1]).clamp(min=0)).log()

    def pullback(grad: Tensor) -> tuple[Tensor]:
        return (_scale_in_basis((grad + grad.mT) / 2, 1 / exp_differences(logs), vectors),)

    return from_spectrum(logs, vectors), pullback


def _log_by_quadrature(floor: float, matrix: Tensor) -> Tensor:
    lift = (floor - torch.linalg.eigvalsh(matrix.detach())[..., :1]).clamp(min=0)
    matrix = matrix + torch.diag_embed(lift.expand_as(matrix[..., 0]))
    rule = _QUADRATURE.on(matrix.device)
    integral = (_resolvents(matrix) * (rule.weights / (1 + rule.nodes))[:, None, None]).sum(-3)
    logarithm = matrix @ integral - integral
    return (logarithm + logarithm.mT) / 2


def log_curvature(tensors: StructureTensors, matrix: Tensor) -> Tensor:
    """Return the derivative of log at C, between the free correlations: G_kl = n_k·mean_k(Dlog_C[spread(e_l)])."""
    return with_fast_path(partial(_curvature_by_spectrum, tensors), partial(_curvature_by_quadrature, tensors), matrix)


def _directions(tensors: StructureTensors, start: int, count: int) -> Tensor:
    """Return spread(e_k) for ``count`` values of k."""
    which = torch.arange(start, min(start + count, tensors.num_free), device=tensors.slot.device)
    return (tensors.slot.view(tensors.dim, tensors.dim) == which[:, None, None]).to(torch.float64)


def _curvature_by_spectrum(tensors: StructureTensors, matrix: Tensor) -> tuple[Tensor, Pullback]:
    eigenvalues, vectors = torch.linalg.eigh(matrix.reshape(-1, tensors.dim, tensors.dim))
    eigenvalues = eigenvalues.clamp(min=tensors.floor)
    differences = 1 / exp_differences(eigenvalues.log())
    size = max(1, _CHUNK_CELLS // tensors.dim**2)
    rows = [
        tensors.mean(_scale_in_basis(_directions(tensors, start, size), differences[:, None], vectors[:, None]))
        for start in range(0, tensors.num_free, size)
    ]
    shape = (tensors.num_free, tensors.num_free)

    def pullback(grad: Tensor) -> tuple[Tensor]:
        return (_curvature_gradient(tensors, grad.reshape(-1, *shape), eigenvalues, vectors).reshape(matrix.shape),)

    return torch.cat(rows, 1).reshape(matrix.shape[:-2] + shape) * tensors.counts, pullback


def _curvature_gradient(tensors: StructureTensors, weights: Tensor, eigenvalues: Tensor, vectors: Tensor) -> Tensor:
    """Return the gradient in C of Σ_kl A_kl·G_kl, for the symmetric A = ``weights``.

    In the eigenbasis it is Σ_q log[λp, λq, λr]·Σ_k spread(e_k)_pq·spread(A_k)_qr. The second divided difference
    of log is −∫ dt/((λp + t)(λq + t)(λr + t)), which needs no care where eigenvalues repeat.
    """
    rule = _QUADRATURE.on(weights.device)
    size = max(1, _CHUNK_CELLS // tensors.dim**2)
    poles = 1 / (eigenvalues[:, :, None] + rule.nodes)
    rotated = torch.zeros_like(vectors)
    for middle, middle_poles in zip(vectors.split(size, -1), poles.split(size, 1), strict=True):
        products = sum(
            torch.einsum(
                "bkiq,bkjq->bqij",
                _directions(tensors, start, size) @ middle[:, None],
                tensors.spread(weights[:, start : start + size]) @ middle[:, None],
            )
            for start in range(0, tensors.num_free, size)
        )
        second_differences = -((middle_poles * rule.weights)[:, :, None] * poles[:, None]) @ poles[:, None].mT
        rotated += (second_differences * (vectors[:, None].mT @ products @ vectors[:, None])).sum(1)
    return vectors @ rotated @ vectors.mT


def _curvature_by_quadrature(tensors: StructureTensors, matrix: Tensor) -> Tensor:
    """Compute `log_curvature` by quadrature of Dlog_C[E] = ∫ (C + t)⁻¹ E (C + t)⁻¹ dt."""
    inverses = _resolvents(matrix)
    weighted = inverses * _QUADRATURE.on(matrix.device).weights[:, None, None]
    if tensors.num_free * inverses.size(-3) < tensors.dim**2:  # with few directions, follow each through the integral
        directions = _directions(tensors, 0, tensors.num_free)[:, None]
        images = (weighted[..., None, :, :, :] @ directions @ inverses[..., None, :, :, :]).sum(-3)
    else:  # with many directions, integrate the operator itself
        operator = torch.einsum("...tik,...tjl->...ijkl", weighted, inverses)
        images = (tensors.mean(operator + operator.mT) * tensors.counts).movedim(-1, -3)
    return tensors.counts * tensors.mean(images)


def log_determinant(matrix: Tensor, scale: Tensor, ridge: Tensor) -> Tensor:
    """Return log det(diag(ridge) + diag(scale)·matrix·diag(scale)), or +inf where that is not positive definite."""

    def factorise(matrix: Tensor, scale: Tensor) -> tuple[Tensor, Tensor]:
        factor, failure = torch.linalg.cholesky_ex(matrix * scale[..., None] * scale[..., None, :] + ridge.diag())
        return 2 * factor.diagonal(dim1=-2, dim2=-1).log().sum(-1).masked_fill(failure != 0, torch.inf), factor

    def with_pullback(matrix: Tensor, scale: Tensor) -> tuple[Tensor, Pullback]:
        """Return the log-determinant and its pullback, which by an inverse costs a fraction of autograd's."""
        value, factor = factorise(matrix, scale)

        def pullback(grad: Tensor) -> tuple[Tensor, Tensor]:
            factor[value.isinf()] = ridge.diag()
            half = torch.cholesky_inverse(factor).mT.mul_((grad[..., None] * scale)[..., None, :])
            scale_grad = 2 * torch.linalg.vecdot(half, matrix)
            return half.mul_(scale[..., None]), scale_grad

        return value, pullback

    return with_fast_path(with_pullback, lambda *inputs: factorise(*inputs)[0], matrix, scale)
