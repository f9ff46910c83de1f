"""The two costly steps of a `MultivariateHead`, each with a hand-written gradient.

Each has three forms. Ordinary autograd gets the quick form through `with_fast_path`. ``torch.compile`` gets the same
form as an operator of its own. Higher derivatives, ``torch.func`` and ``torch.export`` get plain torch.
"""

from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .. import kernels
from ..support.fast_path import with_fast_path
from ..support.internals import is_only_compiled, is_readable
from ..transforms import gauges

__all__ = ["least_eigenvalue", "packed", "quadratic_and_log_det", "unpacked"]


def packed(matrices: Tensor) -> Tensor:
    """Return the entries below the diagonal, row by row."""
    dim = matrices.shape[-1]
    rows, columns = torch.tril_indices(dim, dim, -1, device=matrices.device)
    cells = (rows * dim + columns).expand(*matrices.shape[:-2], -1)
    return matrices.flatten(-2).gather(-1, cells)


def unpacked(entries: Tensor, dim: int) -> Tensor:
    """Return the correlation matrices that have these entries below the diagonal."""
    index = torch.arange(dim, device=entries.device)
    later, earlier = index.maximum(index[:, None]), index.minimum(index[:, None])
    positions = torch.where(later > earlier, 1 + later * (later - 1) // 2 + earlier, 0).ravel()
    padded = torch.nn.functional.pad(entries, (1, 0), value=1.0)
    return padded.gather(-1, positions.expand(*entries.shape[:-1], -1)).unflatten(-1, (dim, dim))


def least_eigenvalue(matrices: Tensor) -> Tensor:
    if is_only_compiled():
        return _rayleigh_quotient(matrices, _least_eigenvector_operator(matrices.detach()))
    return with_fast_path(_fast_least_eigenvalue, gauges.least_eigenvalue, matrices)


def _rayleigh_quotient(matrices: Tensor, vectors: Tensor) -> Tensor:
    """Return vᵀ·M·v. At an eigenvector v, that has the eigenvalue's value and first derivative."""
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


def quadratic_and_log_det(entries: Tensor, scores: Tensor, is_seen: Tensor) -> tuple[Tensor, Tensor]:
    """Return zᵀ·C⁻¹·z and log det C for each row z, over the scores that are seen. The others must be 0.

    ``entries`` holds a `packed` correlation matrix C for each row, or one without a batch axis that all rows share.
    """
    if is_only_compiled():
        quadratic, log_det, *_ = _terms_operator(entries, scores, is_seen)
        return quadratic, log_det
    return with_fast_path(partial(_fast_terms, is_seen), partial(_plain_terms, is_seen), entries, scores)


class _Solution(NamedTuple):
    log_det: Tensor
    #: C⁻¹·z.
    solved: Tensor
    #: C⁻¹, `packed`, for each matrix.
    precisions: Tensor
    #: Each row's outer product of ``solved``, `packed`. It is empty if the rows share a matrix.
    products: Tensor


def _factors(entries: Tensor, is_seen: Tensor) -> Tensor:
    """Factorise each row's matrix. A missing score is made independent of the others, so it adds to neither term."""
    dim = is_seen.shape[-1]
    if not (is_readable(is_seen) and is_seen.all()):
        entries = entries * packed(is_seen[:, :, None] & is_seen[:, None, :])
    return torch.linalg.cholesky_ex(unpacked(entries, dim).expand(len(is_seen), dim, dim)).L


def _log_det_of(factor: Tensor) -> Tensor:
    return 2 * factor.diagonal(dim1=-2, dim2=-1).log().sum(-1)


def _plain_terms(is_seen: Tensor, entries: Tensor, scores: Tensor) -> tuple[Tensor, Tensor]:
    factors = _factors(entries, is_seen)
    whitened = torch.linalg.solve_triangular(factors, scores[..., None], upper=False)
    return whitened.square().sum((-2, -1)), _log_det_of(factors)


def _fast_terms(is_seen: Tensor, entries: Tensor, scores: Tensor) -> tuple[Any, ...]:
    quadratic, log_det, *saved = _terms(entries, scores, is_seen)
    return quadratic, log_det, partial(_pull_back, _summed_precision, entries, is_seen, *saved)


def _terms(entries: Tensor, scores: Tensor, is_seen: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor, Tensor]:
    """Return zᵀ·C⁻¹·z, and then the fields of a `_Solution`."""
    solution = (_solve_rows if entries.dim() == 2 else _solve_shared)(entries, scores, is_seen)
    return (scores * solution.solved).sum(-1), *solution


def _solve_rows(entries: Tensor, scores: Tensor, is_seen: Tensor) -> _Solution:
    if kernels.can_serve(entries):
        from .kernels import solve_rows

        return _Solution(*solve_rows(entries, scores, is_seen))
    factors = _factors(entries, is_seen)
    identity = torch.eye(scores.shape[-1], dtype=factors.dtype, device=factors.device)
    inverse = torch.linalg.solve_triangular(factors, identity, upper=False)
    precisions = inverse.mT @ inverse
    solved = (scores[:, None, :] @ precisions)[:, 0]
    return _Solution(_log_det_of(factors), solved, packed(precisions), packed(solved[:, :, None] * solved[:, None, :]))


def _rows_with_gaps(is_seen: Tensor) -> Tensor:
    if is_seen.is_meta:
        return is_seen.new_empty(0, dtype=torch.long)
    return (~is_seen.all(-1)).nonzero()[:, 0]


def _solve_shared(entries: Tensor, scores: Tensor, is_seen: Tensor) -> _Solution:
    """Factorise a shared matrix once for all the complete rows, and once for each of the others."""
    factor = torch.linalg.cholesky_ex(unpacked(entries, scores.shape[-1])).L
    precision = torch.cholesky_inverse(factor)
    log_det, solved = _log_det_of(factor).expand(len(scores)).clone(), scores @ precision
    rows = _rows_with_gaps(is_seen)
    if len(rows):
        with_gaps = _solve_rows(entries.expand(len(rows), -1), scores[rows], is_seen[rows])
        log_det[rows], solved[rows] = with_gaps.log_det, with_gaps.solved
    return _Solution(log_det, solved, packed(precision), scores.new_empty(0))


def _summed_precision(entries: Tensor, is_seen: Tensor, precision: Tensor, weights: Tensor) -> Tensor:
    """Return the weighted sum over the rows of the `packed` inverse of a shared matrix's seen part."""
    rows = _rows_with_gaps(is_seen)
    if not len(rows):
        return weights.sum() * precision
    unused_scores = entries.new_zeros(len(rows), is_seen.shape[-1])
    with_gaps = _solve_rows(entries.expand(len(rows), -1), unused_scores, is_seen[rows])
    return weights.index_fill(0, rows, 0).sum() * precision + weights[rows] @ with_gaps.precisions


def _pull_back(
    summed_precision: Any,
    entries: Tensor,
    is_seen: Tensor,
    solved: Tensor,
    precisions: Tensor,
    products: Tensor,
    quadratic_grad: Tensor,
    log_det_grad: Tensor,
) -> tuple[Tensor, Tensor]:
    """Return the gradients of the entries and the scores. Each entry stands twice in its matrix."""
    quadratic_grad, log_det_grad = 2 * quadratic_grad[:, None], 2 * log_det_grad
    scores_grad = quadratic_grad * solved
    if entries.dim() == 1:
        return summed_precision(entries, is_seen, precisions, log_det_grad) - packed(
            scores_grad.T @ solved
        ), scores_grad
    return (log_det_grad[:, None] * precisions).addcmul_(quadratic_grad, products, value=-1), scores_grad


def _operator(name: str, function: Any, shapes: Any) -> Any:
    """Register a function as an operator. ``shapes`` gives empty tensors like its results."""
    operator = torch.library.custom_op(f"torch_boundcorr::{name}", function, mutates_args=())
    operator.register_fake(shapes)
    return operator


def _shapes_of_terms(entries: Tensor, scores: Tensor, _: Tensor) -> tuple[Tensor, ...]:
    rows, products = scores.shape[:1], entries.shape if entries.dim() == 2 else 0
    return tuple(scores.new_empty(shape) for shape in (rows, rows, scores.shape, entries.shape, products))


def _save_for_pull_back(ctx: Any, inputs: Any, output: Any) -> None:
    (entries, _, is_seen), (_, _, *saved) = inputs, output
    ctx.mark_non_differentiable(*saved)
    ctx.save_for_backward(entries, is_seen, *saved)


def _compiled_pull_back(ctx: Any, quadratic_grad: Tensor, log_det_grad: Tensor, *_: Tensor) -> tuple[Any, ...]:
    arguments = (*ctx.saved_tensors, quadratic_grad, log_det_grad)
    return *_pull_back(_summed_precision_operator, *arguments), None


_least_eigenvector_operator = _operator(
    "least_eigenvector", _least_eigenvector, lambda own: own.new_empty(own.shape[:-1])
)
_summed_precision_operator = _operator("summed_precision", _summed_precision, lambda own, *_: own.new_empty(own.shape))
_terms_operator = _operator("quadratic_and_log_det", _terms, _shapes_of_terms)
_terms_operator.register_autograd(_compiled_pull_back, setup_context=_save_for_pull_back)
