"""The two costly steps of a `MultivariateHead`, each with a hand-written gradient.

Each has three forms. Ordinary autograd gets the quick form through `with_fast_path`. ``torch.compile`` gets the same
form as an operator of its own. Higher derivatives, ``torch.func`` and ``torch.export`` get plain torch.
"""

from functools import partial
from typing import Any

import torch
from torch import Tensor

from .. import kernels
from ..support.fast_path import with_fast_path
from ..support.internals import is_only_compiled
from ..transforms import gauges

__all__ = ["least_eigenvalue", "quadratic_and_log_det"]


def least_eigenvalue(matrices: Tensor) -> Tensor:
    if is_only_compiled():
        return _rayleigh_quotient(matrices, _least_eigenvector_operator(matrices.detach()))
    return with_fast_path(_fast_least_eigenvalue, gauges.least_eigenvalue, matrices)


def _rayleigh_quotient(matrices: Tensor, vectors: Tensor) -> Tensor:
    """At an eigenvector, this has the eigenvalue's value and first derivative."""
    return (vectors[..., None] * matrices * vectors[..., None, :]).sum((-2, -1))


def _fast_least_eigenvalue(matrices: Tensor) -> tuple[Any, ...]:
    vectors = _least_eigenvector(matrices)
    return _rayleigh_quotient(matrices, vectors), lambda grad: (_weighted_outer(grad, vectors),)


def _weighted_outer(weights: Tensor, vectors: Tensor) -> Tensor:
    return (weights[:, None] * vectors)[:, :, None] * vectors[:, None, :]


def _least_eigenvector(matrices: Tensor) -> Tensor:
    if matrices.shape[-1] <= kernels.MAX_SPECTRAL_DIM and kernels.can_serve(matrices):
        from .kernels import least_eigenvectors

        return least_eigenvectors(matrices)
    return torch.linalg.eigh(matrices.nan_to_num()).eigenvectors[..., 0].contiguous()


def quadratic_and_log_det(matrices: Tensor, scores: Tensor, is_seen: Tensor) -> tuple[Tensor, Tensor]:
    """Return zᵀ·C⁻¹·z and log det C for each row z, over the entries that are seen. The others must be 0.

    There is a correlation matrix C for each row, or one without a batch axis that all share. The gradient with
    respect to its diagonal, which is constant, is arbitrary.
    """
    if is_only_compiled():
        quadratic, log_det, _, _ = _solve_operator(matrices, scores, is_seen)
        return quadratic, log_det
    return with_fast_path(partial(_fast_terms, is_seen), partial(_plain_terms, is_seen), matrices, scores)


def _without_gaps(matrices: Tensor, is_seen: Tensor) -> Tensor:
    """Cut each missing entry loose from the others, so that it adds nothing to either term."""
    identity = torch.eye(is_seen.shape[-1], dtype=matrices.dtype, device=matrices.device)
    return torch.where(is_seen[:, :, None] & is_seen[:, None, :], matrices, identity)


def _log_det_of(factor: Tensor) -> Tensor:
    return 2 * factor.diagonal(dim1=-2, dim2=-1).log().sum(-1)


def _plain_terms(is_seen: Tensor, matrices: Tensor, scores: Tensor) -> tuple[Tensor, Tensor]:
    factor = torch.linalg.cholesky_ex(_without_gaps(matrices, is_seen)).L
    whitened = torch.linalg.solve_triangular(factor, scores[..., None], upper=False)
    return whitened.square().sum((-2, -1)), _log_det_of(factor)


def _fast_terms(is_seen: Tensor, matrices: Tensor, scores: Tensor) -> tuple[Any, ...]:
    quadratic, log_det, solved, precisions = _solve(matrices, scores, is_seen)
    return quadratic, log_det, partial(_pull_back, _summed_precision, matrices, is_seen, solved, precisions)


def _invert(matrices: Tensor, is_seen: Tensor) -> tuple[Tensor, Tensor]:
    """Return the inverse and the log-det of each row's matrix."""
    if kernels.can_serve(matrices):
        from .kernels import invert_with_gaps

        return invert_with_gaps(matrices, is_seen)
    factor = torch.linalg.cholesky_ex(_without_gaps(matrices, is_seen)).L
    identity = torch.eye(factor.shape[-1], dtype=factor.dtype, device=factor.device)
    inverse = torch.linalg.solve_triangular(factor, identity, upper=False)
    return inverse.mT @ inverse, _log_det_of(factor)


def _patterns(is_seen: Tensor) -> tuple[Tensor, Tensor]:
    """Return a pattern with no gap and then each row's that has one, and the position of each row's among those."""
    if is_seen.is_meta:
        return is_seen, torch.arange(len(is_seen), device=is_seen.device)
    has_gap = ~is_seen.all(-1)
    return torch.cat([is_seen.new_ones(1, is_seen.shape[-1]), is_seen[has_gap]]), has_gap.cumsum(0) * has_gap


def _solve(matrices: Tensor, scores: Tensor, is_seen: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Return the two terms, C⁻¹·z, and each row's C⁻¹. A shared matrix has an empty tensor for the last."""
    if matrices.dim() == 3:
        precisions, log_det = _invert(matrices, is_seen)
        solved = (scores[:, None, :] @ precisions)[:, 0]
        return (scores * solved).sum(-1), log_det, solved, precisions
    patterns, positions = _patterns(is_seen)
    precisions, log_dets = _invert(matrices.expand(len(patterns), -1, -1), patterns)
    solved = scores @ precisions[0] if len(patterns) == 1 else (scores[:, None, :] @ precisions[positions])[:, 0]
    return (scores * solved).sum(-1), log_dets[positions], solved, scores.new_empty(0)


def _summed_precision(matrix: Tensor, is_seen: Tensor, weights: Tensor) -> Tensor:
    """Return the weighted sum over the rows of the inverse of a shared matrix's seen part."""
    patterns, positions = _patterns(is_seen)
    precisions, _ = _invert(matrix.expand(len(patterns), -1, -1), patterns)
    totals = weights.new_zeros(len(patterns)).index_add_(0, positions, weights)
    return torch.tensordot(totals, precisions, 1)


def _pull_back(
    summed_precision: Any,
    matrices: Tensor,
    is_seen: Tensor,
    solved: Tensor,
    precisions: Tensor,
    quadratic_grad: Tensor,
    log_det_grad: Tensor,
) -> tuple[Tensor, Tensor]:
    weighted = quadratic_grad[:, None] * solved
    if matrices.dim() == 2:
        return summed_precision(matrices, is_seen, log_det_grad) - weighted.T @ solved, 2 * weighted
    matrices_grad = log_det_grad[:, None, None] * precisions
    return matrices_grad.addcmul_(weighted[:, :, None], solved[:, None, :], value=-1), 2 * weighted


def _operator(name: str, function: Any, shapes: Any) -> Any:
    """Register a function as an operator. ``shapes`` gives empty tensors like its results."""
    operator = torch.library.custom_op(f"torch_boundcorr::{name}", function, mutates_args=())
    operator.register_fake(shapes)
    return operator


def _solve_shapes(matrices: Tensor, scores: Tensor, _: Tensor) -> tuple[Tensor, ...]:
    rows, empty = scores.shape[:1], scores.new_empty
    return empty(rows), empty(rows), empty(scores.shape), empty(matrices.shape if matrices.dim() == 3 else 0)


def _save_for_pull_back(ctx: Any, inputs: Any, output: Any) -> None:
    (matrices, _, is_seen), (_, _, solved, precisions) = inputs, output
    ctx.mark_non_differentiable(solved, precisions)
    ctx.save_for_backward(matrices, is_seen, solved, precisions)


def _compiled_pull_back(ctx: Any, quadratic_grad: Tensor, log_det_grad: Tensor, *_: Tensor) -> tuple[Any, ...]:
    return *_pull_back(_summed_precision_operator, *ctx.saved_tensors, quadratic_grad, log_det_grad), None


_least_eigenvector_operator = _operator("least_eigenvector", _least_eigenvector, lambda own: own.new_empty(own.shape[:-1]))
_summed_precision_operator = _operator("summed_precision", _summed_precision, lambda own, *_: own.new_empty(own.shape))
_solve_operator = _operator("solve_with_gaps", _solve, _solve_shapes)
_solve_operator.register_autograd(_compiled_pull_back, setup_context=_save_for_pull_back)
