"""The entropic solve as a function of its target, with derivatives of every order by implicit differentiation.

Y(T) solves ∇g = 0, so each derivative is a solve with ∇²g. That solve is differentiable in turn, through ∇³g.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ...support.fast_path import Opaque
from ...support.internals import is_recorded, opaque
from .newton import minimise, solve_hessian
from .plan import EntropicPlan

__all__ = ["solve_correlations"]

# A solve holds some twenty matrices for each batch element, so this many cells at a time take about 350 MB.
_CHUNK_CELLS = 2**21


def solve_correlations(plan: EntropicPlan, target: Tensor) -> Tensor:
    """Return the free correlations c with T(c) = ``target``.

    Where float64 cannot hold that matrix, c is a valid point near the boundary, and its gradient is zero.
    """
    logarithm, solved, fallback = _Minimiser.apply(plan, target)
    return torch.where(solved[..., None], plan.correlations(plan.box_logit(target, logarithm)), fallback)


def _in_chunks(function: Callable[..., Any], plan: EntropicPlan, target: Tensor, *matrices: Tensor) -> tuple[Any, ...]:
    """Apply a solver that takes one batch axis."""
    if is_recorded():  # torch does not always notice, and would keep the steps that this input took
        raise RuntimeError("make_fx and torch.export cannot record the entropic map's solver: use another method")
    batch_shape = target.shape[:-1]
    flat = [tensor.reshape(-1, *tensor.shape[len(batch_shape) :]) for tensor in (target, *matrices)]
    size = max(1, _CHUNK_CELLS // plan.tensors.dim**2)
    chunks = [function(plan, *chunk) for chunk in zip(*(tensor.split(size) for tensor in flat), strict=True)]
    joined = [parts[0] if len(parts) == 1 else torch.cat(parts) for parts in zip(*chunks, strict=True)]
    return tuple(tensor.reshape(batch_shape + tensor.shape[1:]).clone() for tensor in joined)


def _solve(plan: EntropicPlan, target: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    logarithm, converged = minimise(plan, target)
    fallback = plan.correlations(plan.box_logit(target, logarithm))
    lowered = plan.tensors.matrix(fallback) - plan.least_eigenvalue * plan.tensors.identity
    solved = converged & (torch.linalg.cholesky_ex(lowered).info == 0)
    if not target.is_meta and not solved.all():
        fallback[~solved] = plan.pull_inside(fallback[~solved])
        logarithm[~solved] = plan.centre_log  # unused, but it keeps the backward solve well posed
    return logarithm, solved, fallback


class _Batched(Opaque):
    """A Function that takes any batch shape, so that ``vmap`` can treat its mapped axis as one more batch axis."""

    @classmethod
    def vmap(cls, info: Any, in_dims: tuple[int | None, ...], plan: EntropicPlan, *tensors: Tensor) -> tuple[Any, int]:
        batched = [
            tensor.expand(info.batch_size, *tensor.shape) if axis is None else tensor.movedim(axis, 0)
            for tensor, axis in zip(tensors, in_dims[1:], strict=True)
        ]
        return cls.apply(plan, *batched), 0


class _Minimiser(_Batched):
    """The Function from T to Y. It also returns whether the solve converged, and the correlations to use if not."""

    @staticmethod
    def forward(plan: EntropicPlan, target: Tensor) -> tuple[Tensor, ...]:
        return opaque(_in_chunks, _solve, plan, target)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[EntropicPlan, Tensor], output: tuple[Tensor, ...]) -> None:
        ctx.plan, target = inputs
        ctx.mark_non_differentiable(*output[1:])
        ctx.save_for_backward(target, output[0])
        ctx.save_for_forward(target, output[0])

    @staticmethod
    def backward(ctx: Any, grad: Tensor, *_: Tensor) -> tuple[None, Tensor]:
        plan, (target, point) = ctx.plan, ctx.saved_tensors
        adjoint = _InverseHessian.apply(plan, target, point, (grad + grad.mT) / 2)
        slope = plan.slope(plan.box_logit(target, point))
        return None, 2 * plan.tensors.counts * slope * plan.tensors.mean(adjoint)

    @staticmethod
    def jvp(ctx: Any, _: None, tangent: Tensor) -> tuple[Tensor, None, None]:
        plan, (target, point) = ctx.plan, ctx.saved_tensors
        push = plan.tensors.spread(plan.slope(plan.box_logit(target, point)) * tangent)
        return _InverseHessian.apply(plan, target, point, push), None, None


class _InverseHessian(_Batched):
    """The Function from (T, Y, B) to the U with ∇²g[U] = B, for a symmetric B."""

    @staticmethod
    def forward(plan: EntropicPlan, target: Tensor, point: Tensor, right_side: Tensor) -> Tensor:
        def solve(plan: EntropicPlan, target: Tensor, point: Tensor, side: Tensor) -> tuple[Tensor]:
            spectrum, box_logit = torch.linalg.eigh(point), plan.box_logit(target, point)
            return (solve_hessian(plan, spectrum, box_logit, side, plan.adjoint_accuracy),)

        return _in_chunks(solve, plan, target, point, right_side)[0]

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.plan, target, point, _ = inputs
        ctx.save_for_backward(target, point, output)
        ctx.save_for_forward(target, point, output)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        plan, (target, point, solution) = ctx.plan, ctx.saved_tensors
        tensors = plan.tensors
        adjoint = _InverseHessian.apply(plan, target, point, (grad + grad.mT) / 2)
        bend = _box_bend(plan, target, point, solution) * tensors.mean(adjoint)
        point_grad = tensors.spread(plan.scale * bend) - _exp_bend(point, solution, adjoint)
        return None, -2 * tensors.counts * bend, point_grad, adjoint

    @staticmethod
    def jvp(ctx: Any, _: None, target_tangent: Tensor, point_tangent: Tensor, side_tangent: Tensor) -> Tensor:
        plan, (target, point, solution) = ctx.plan, ctx.saved_tensors
        bend = _box_bend(plan, target, point, solution) * plan.box_logit(target_tangent, point_tangent)
        push = side_tangent - plan.tensors.spread(bend) - _exp_bend(point, solution, point_tangent)
        return _InverseHessian.apply(plan, target, point, push)


def _box_bend(plan: EntropicPlan, target: Tensor, point: Tensor, direction: Tensor) -> Tensor:
    """Return the derivative in z of d·s·mean(U)."""
    box_logit = plan.box_logit(target, point)
    return -plan.slope(box_logit) * (box_logit / 2).tanh() * plan.scale * plan.tensors.mean(direction)


def _exp_bend(point: Tensor, first: Tensor, second: Tensor) -> Tensor:
    """Return the second derivative of exp at Y along two directions, from a block matrix's exponential."""
    # Long directions would force needless squarings on the diagonal blocks.
    first_size, second_size = (
        (matrix * matrix).sum((-2, -1), keepdim=True).sqrt().detach().clamp(min=1.0) for matrix in (first, second)
    )
    zero = torch.zeros_like(point)
    rows = ((point, first / first_size, zero), (zero, point, second / second_size), (zero, zero, point))
    blocks = torch.cat([torch.cat(row, -1) for row in rows], -2)
    dim = point.size(-1)
    corner = torch.linalg.matrix_exp(blocks)[..., :dim, 2 * dim :]
    return (corner + corner.mT) * first_size * second_size
