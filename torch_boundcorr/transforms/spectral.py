"""The matrix logarithm and the derivatives of exp and log, all of them sound where eigenvalues repeat.

Differentiating through eigenvectors gives NaN there. So first derivatives come from divided differences in the
eigenbasis, and higher ones from the integral log C = ∫ (C − I)(C + t)⁻¹ / (1 + t) dt over t > 0.
"""

from functools import partial

import numpy as np
import torch
from torch import Tensor

from ..structure import Constants
from .shortcut import Pullback, with_shortcut

__all__ = [
    "QUADRATURE",
    "exp_differences",
    "from_spectrum",
    "log_from_resolvents",
    "matrix_log",
    "resolvents",
    "scale_in_basis",
]


class _Quadrature(Constants):
    """The trapezoid rule in log t, with both tails compressed. Good to 1e-11 for eigenvalues in (1e-14, 500)."""

    def __init__(self) -> None:
        super().__init__()
        spacing = 0.55
        grid = np.arange(-37.0, 12.0, spacing)
        left, right = np.exp(-33.5 - grid), np.exp(grid - 8.0)
        nodes = np.exp(grid - left + right)
        self.nodes = self.tensor(nodes)
        self.weights = self.tensor(spacing * nodes * (1 + left + right))


QUADRATURE = _Quadrature()


def from_spectrum(values: Tensor, vectors: Tensor) -> Tensor:
    """V diag(values) Vᵀ."""
    return (vectors * values[..., None, :]) @ vectors.mT


def scale_in_basis(matrix: Tensor, weights: Tensor, vectors: Tensor) -> Tensor:
    """V ((Vᵀ M V) ∘ weights) Vᵀ: a matrix function's derivative along M, given its divided differences."""
    return vectors @ ((vectors.mT @ matrix @ vectors) * weights) @ vectors.mT


def exp_differences(values: Tensor) -> Tensor:
    """(e^a − e^b)/(a − b) for each pair of values. The reciprocals are those of log, at e^a and e^b."""
    a, b = values[..., :, None], values[..., None, :]
    gap = (a - b).abs().clamp(min=1e-100)
    return a.maximum(b).exp() * -torch.expm1(-gap) / gap


def resolvents(matrix: Tensor) -> Tensor:
    """(C + t)⁻¹ at each node t, along a new third axis from the end."""
    identity = torch.eye(matrix.size(-1), dtype=matrix.dtype, device=matrix.device)
    nodes = QUADRATURE.on(matrix.device).nodes
    return torch.linalg.inv_ex(matrix[..., None, :, :] + nodes[:, None, None] * identity).inverse


def log_from_resolvents(matrix: Tensor, inverses: Tensor) -> Tensor:
    """log C, given `resolvents` of C."""
    rule = QUADRATURE.on(matrix.device)
    weighted = inverses * (rule.weights / (1 + rule.nodes))[:, None, None]
    integral = weighted.sum(-3)
    logarithm = matrix @ integral - integral
    return (logarithm + logarithm.mT) / 2


def matrix_log(matrix: Tensor, floor: float) -> Tensor:
    """log C for symmetric C. If an eigenvalue is below ``floor``, all are raised until it is not."""
    return with_shortcut(partial(_log_by_spectrum, floor), partial(_log_by_quadrature, floor), matrix)


def _log_by_spectrum(floor: float, matrix: Tensor) -> tuple[Tensor, Pullback]:
    eigenvalues, vectors = torch.linalg.eigh(matrix)
    logs = (eigenvalues + (floor - eigenvalues[..., :1]).clamp(min=0)).log()

    def pullback(grad: Tensor) -> tuple[Tensor]:
        return (scale_in_basis((grad + grad.mT) / 2, 1 / exp_differences(logs), vectors),)

    return from_spectrum(logs, vectors), pullback


def _log_by_quadrature(floor: float, matrix: Tensor) -> Tensor:
    lift = (floor - torch.linalg.eigvalsh(matrix.detach())[..., :1]).clamp(min=0)
    matrix = matrix + torch.diag_embed(lift.expand_as(matrix[..., 0]))
    return log_from_resolvents(matrix, resolvents(matrix))
