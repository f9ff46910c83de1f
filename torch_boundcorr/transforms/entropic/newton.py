"""Solve for Y = log C by Newton's method with conjugate gradients. Nothing here is differentiated.

Y minimises the smooth convex function

    g(Y)   = tr exp(Y) − ⟨F, Y⟩ − 2·Σ_k n_k·[a_k·mean_k(Y) − (w_k/s_k)·softplus(z_k)]
    ∇g     = exp(Y) − C(a + w·σ(z))
    ∇²g[D] = V((VᵀDV) ∘ K)Vᵀ + spread(d·s·mean(D))

where Y = VΛVᵀ and K holds the divided differences of exp over Λ. Tensors have one batch axis, and each element
takes its own steps, whatever the others do.
"""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ...support.internals import is_batched
from ...support.solvers import conjugate_gradients
from .plan import EntropicPlan
from .spectral import exp_differences, from_spectrum

__all__ = ["minimise", "solve_hessian"]

_EPSILON = torch.finfo(torch.float64).eps


def _inner(first: Tensor, second: Tensor) -> Tensor:
    return (first * second).sum((-2, -1), keepdim=True)


def minimise(plan: EntropicPlan, target: Tensor) -> tuple[Tensor, Tensor]:
    """Return Y for each target T, and whether it converged. If not, Y is the best point found."""
    result = plan.centre_log.repeat(len(target), 1, 1)
    converged = torch.zeros(len(target), dtype=torch.bool, device=target.device)
    if target.is_meta:
        return result, converged
    pending = torch.arange(len(target), device=target.device)
    point, step = result.clone(), torch.zeros_like(result)
    value, fall = torch.full_like(result[:, :1, :1], torch.inf), torch.zeros_like(result[:, :1, :1])
    sunken = torch.zeros_like(pending)

    for _ in range(plan.max_trials):
        trial = point + step
        logs, vectors = torch.linalg.eigh(trial)
        box_logit = plan.box_logit(target, trial)
        trial_value, value_noise = _objective(plan, trial, logs, box_logit)
        accepted = trial_value <= value - 1e-4 * fall + value_noise

        exponential = from_spectrum(logs.exp(), vectors)
        descent = (plan.tensors.matrix(plan.correlations(box_logit)) - exponential).masked_fill(~accepted, 0.0)
        residual = _inner(descent, descent).sqrt()
        newton = solve_hessian(plan, (logs, vectors), box_logit, descent, residual.clamp(1e-7, 0.05))
        length = _inner(newton, newton).sqrt()
        newton = newton * (plan.max_step / length).clamp(max=1)
        noise = 2 * _EPSILON * (1 + logs.abs().amax(-1)[:, None, None]) * _inner(exponential, exponential).sqrt()

        point, value = torch.where(accepted, trial, point), torch.where(accepted, trial_value, value)
        step = torch.where(accepted, newton, step / 2)
        fall = torch.where(accepted, _inner(descent, newton), fall / 2)
        is_close = accepted & (length <= plan.final_step)
        solved = (is_close | (accepted & (residual <= noise))).flatten()
        result[pending] = torch.where(is_close, point + step, point)
        converged[pending] = solved
        is_sunken = (logs[:, 0] < math.log(plan.tensors.floor)) & (residual.flatten() < plan.sunken_residual)
        sunken = torch.where(accepted.flatten(), (sunken + 1) * is_sunken, sunken)
        going = ~solved & ~(accepted.flatten() & (logs[:, 0] < plan.hopeless)) & (sunken < plan.max_sunken)
        if not going.all():
            pending, target, point, step, value, fall, sunken = (
                tensor[going] for tensor in (pending, target, point, step, value, fall, sunken)
            )
        if not len(pending):
            break
    return result, converged


def _objective(plan: EntropicPlan, point: Tensor, logs: Tensor, box_logit: Tensor) -> tuple[Tensor, Tensor]:
    """Return g, and how much of its value may be rounding error."""
    tensors = plan.tensors
    softplus = -torch.nn.functional.logsigmoid(-box_logit)
    convex = logs.exp().sum(-1) + 2 * (tensors.counts * tensors.width / plan.scale * softplus).sum(-1)
    linear = tensors.least * point
    value = convex[:, None, None] - linear.sum((-2, -1), keepdim=True)
    return value, 1e-13 * (convex[:, None, None] + linear.abs().sum((-2, -1), keepdim=True))


def solve_hessian(plan: EntropicPlan, spectrum: Any, box_logit: Tensor, right_side: Tensor, accuracy: Any) -> Tensor:
    """Return the D with ∇²g[D] = ``right_side``.

    It works in the eigenbasis of Y, where the first term of ∇²g is diagonal.
    """
    tensors, (logs, vectors) = plan.tensors, spectrum
    differences = exp_differences(logs)
    stiffness = plan.slope(box_logit) * plan.scale
    # The second term has the eigenvalues d·s and zero. The preconditioner takes it as a multiple of I.
    diagonal = differences + stiffness.sum(-1)[:, None, None] / (tensors.dim * (tensors.dim - 1))
    residual = vectors.mT @ right_side @ vectors
    residual = (residual + residual.mT) / 2

    def apply(direction: Tensor) -> Tensor:
        unrotated = vectors @ direction @ vectors.mT
        # The antisymmetric part is rounding error, which the nearly flat first term would not damp.
        spread = tensors.spread(stiffness * tensors.mean(unrotated + unrotated.mT) / 2)
        image = differences * direction + vectors.mT @ spread @ vectors
        return (image + image.mT) / 2

    def solve(precondition: Callable[[Tensor], Tensor], left: Tensor, limit: int) -> tuple[Tensor, bool]:
        goal = accuracy**2 * _inner(residual, precondition(residual))
        return conjugate_gradients(apply, precondition, left, lambda _, size, gain: size > goal, limit, _inner)

    can_be_exact = 0 < tensors.num_free * residual.numel() <= plan.max_exact_cells and not is_batched(residual)
    limit = 0 if right_side.is_meta else plan.patience if can_be_exact else plan.max_inner_steps
    solution, converged = solve(diagonal.reciprocal().mul, residual, limit)
    if limit == plan.patience and not converged:
        exact = _exact_inverse(plan, vectors, differences, stiffness)
        solution = solution + solve(exact, residual - apply(solution), plan.max_inner_steps - limit)[0]
    solution = vectors @ solution @ vectors.mT
    return (solution + solution.mT) / 2


def _exact_inverse(plan: EntropicPlan, vectors: Tensor, differences: Tensor, stiffness: Tensor) -> Callable[..., Any]:
    """Invert ∇²g by Woodbury's formula, as its second term has rank m.

    This suits few correlations in a large matrix.
    """
    tensors = plan.tensors
    # Below the floor the formula would lose all its digits, and a preconditioner need not be exact.
    root = differences.clamp(min=tensors.floor).sqrt()
    cells = tensors.spread(torch.diag_embed((stiffness / (2 * tensors.counts)).sqrt()))
    rows = (vectors.mT[:, None] @ cells @ vectors[:, None]).div_(root[:, None]).flatten(-2)
    capacitance = torch.linalg.cholesky_ex(rows @ rows.mT + torch.diag_embed(torch.ones_like(stiffness))).L

    def inverse(residual: Tensor) -> Tensor:
        scaled = (residual / root).flatten(-2)[..., None]
        solved = (scaled - rows.mT @ torch.cholesky_solve(rows @ scaled, capacitance)).view_as(residual) / root
        return (solved + solved.mT) / 2

    return inverse
