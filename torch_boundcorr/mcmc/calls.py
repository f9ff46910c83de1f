"""The kernels that a recorded graph calls, as functions that autograd can go through. They need Numba."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..distributions import _RestrictedLKJ
from ..inference.ordinal import walk
from ..structure import Structure
from ..support.dtypes import narrowed
from ..support.internals import version_of
from ..transforms import CorrCholeskyMap, CorrMatrixTransform
from .step_operator import run_step

__all__ = ["Calls", "in_plain_torch"]

# Up to this dim, a kernel is quicker than the way to LAPACK.
_MAX_SMALL = 40
# So is SciPy's BLAS for a product with this many terms. A smaller one is written out: see `inductor`.
_PRODUCT_TERMS = range(5000, 10**7)


def _run(step: Any, inputs: list[Tensor], count: int, shapes: list[tuple[int, ...]]) -> list[Tensor]:
    link = torch.tensor(step.link, dtype=torch.int64, device="cpu")
    sizes = [torch.Size(shape).numel() for shape in shapes]
    outputs = run_step(link, [tensor.contiguous() for tensor in inputs], count, sizes).split(sizes)
    return [output.view(shape) for output, shape in zip(outputs, shapes, strict=True)]


class _Steps(torch.autograd.Function):
    """A step to some outputs and a tape, and another from the inputs, the tape and their gradients back."""

    @staticmethod
    def forward(ctx: Any, steps: Any, count: int, shapes: list[tuple[int, ...]], *inputs: Tensor) -> Any:
        *outputs, tape = _run(steps.forward, list(inputs), count, [*shapes, (steps.tape_size,)])
        ctx.steps, ctx.count = steps, count
        ctx.save_for_backward(*inputs, tape)
        # The model may write into one, and they share the tape's memory.
        return tuple(output.clone() for output in outputs)

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> Any:
        *inputs, tape = ctx.saved_tensors
        shapes = [tensor.shape for tensor in inputs]
        return None, None, None, *_run(ctx.steps.backward, [*inputs, tape, *grads], ctx.count, shapes)


def in_plain_torch(transform: Any, x: Tensor, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
    """A map's value and log-det, without its kernels."""
    value = transform(x)
    return value.to(dtype), transform.log_abs_det_jacobian(x, value)


class Calls:
    """It must outlive the graphs that were recorded with it, as it keeps their kernels' constants."""

    def __init__(self) -> None:
        self._held: list[Any] = []
        #: The values that the sites' maps gave, each with its structure and its version then.
        self._members: list[tuple[Tensor, Structure, float]] = []

    def stand_ins(self) -> dict[Callable[..., Any], Callable[..., Any]]:
        """For `support.stand_ins`."""
        return {
            CorrCholeskyMap._call: self._factor,
            CorrCholeskyMap.log_abs_det_jacobian: self._log_det,
            _RestrictedLKJ._plainly_holds: self._is_member,
            walk: self._walk,
        }

    def _apply(self, steps: Any, count: int, shapes: list[tuple[int, ...]], *inputs: Tensor) -> list[Tensor]:
        self._held.append(steps)
        outputs = _Steps.apply(steps, count, shapes, *(tensor.double().contiguous() for tensor in inputs))
        return list(outputs)

    def _map(self, transform: CorrCholeskyMap, x: Tensor, has_log_det: bool) -> list[Tensor] | None:
        """The factor and the log-det in float64, if the map has kernels."""
        transform._require_shape(x.shape)
        steps = transform._steps(has_log_det) if x.numel() else None
        if steps is None:
            return None
        dim, batch = transform.codomain.dim, x.shape[:-1]
        # This is room for any map's tape. With one size, a graph that was compiled for one map serves the others.
        tape_size = max(steps.tape_size, 4 * dim**2 + dim + 7 * x.shape[-1] + 9)
        steps = steps._replace(tape_size=batch.numel() * tape_size)
        return self._apply(steps, batch.numel(), [(*batch, dim, dim), tuple(batch)], x)

    def _factor(self, transform: CorrCholeskyMap, x: Tensor) -> Any:
        found = self._map(transform, x, has_log_det=False)
        return NotImplemented if found is None else narrowed(found[0], x)

    def _log_det(self, transform: CorrCholeskyMap, x: Tensor, y: Tensor) -> Any:
        found = self._map(transform, x, has_log_det=True)
        if found is None:
            return NotImplemented
        _, log_det = found
        return narrowed(log_det, x).expand(torch.broadcast_shapes(log_det.shape, y.shape[:-2]))

    def value_and_log_det(self, transform: Any, x: Tensor, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
        """For any of our maps, in one pass where it has kernels. A prior need not check that value."""
        value, log_det = self._value_and_log_det(transform, x, dtype)
        self._members.append((value, transform.codomain._structure, version_of(value)))
        return value, log_det

    def _is_member(self, prior: Any, value: Tensor) -> bool:
        own = prior.support._structure, version_of(value)
        return any(member is value and (structure, version) == own for member, structure, version in self._members)

    def _value_and_log_det(self, transform: Any, x: Tensor, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
        is_matrix = isinstance(transform, CorrMatrixTransform)
        found = self._map(transform._to_factor if is_matrix else transform, x, has_log_det=True)
        if found is None:
            return in_plain_torch(transform, x, dtype)
        factor, log_det = found
        if not is_matrix:
            return factor.to(dtype), log_det
        tensors = transform._tensors
        matrix = tensors.matrix(tensors.mean(factor @ factor.mT))
        return matrix.to(dtype), log_det + tensors.log_stretch(factor)

    def _walk(self, low: Tensor, high: Tensor, latents: Tensor, root: Tensor, continuous: int = 0) -> Any:
        from .kernels.walk import walk_steps

        if continuous or root.shape[:-2].numel() != 1:
            return NotImplemented
        dim = root.shape[-1]
        batch = torch.broadcast_shapes(low.shape[:-1], high.shape[:-1], latents.shape[:-1], root.shape[:-2])
        count, root = batch.numel(), root.reshape(dim, dim)
        by_column = [cells.expand(*batch, dim).reshape(count, dim).T for cells in (low, high, latents)]
        log_weights, errors = self._apply(walk_steps(dim, count), count, [tuple(batch), (dim, count)], *by_column, root)
        return log_weights, (root @ errors).T.reshape(*batch, dim)

    def product(self, left: Tensor, right: Tensor) -> Any:
        """For a `Recorder`, in the place of ``mm``. On some processors torch's own BLAS takes three times as long."""
        from .kernels.algebra import product_step

        if not left.is_floating_point() or left.numel() * right.shape[1] not in _PRODUCT_TERMS:
            return NotImplemented
        shape = left.shape[0], right.shape[1]
        turns_left, turns_right = left.T.is_contiguous(), right.T.is_contiguous()
        operands = [(left.T if turns_left else left).double(), (right.T if turns_right else right).double()]
        left_shape, right_shape = ((len(operand), operand.shape[1]) for operand in operands)
        step = product_step(left_shape, turns_left, right_shape, turns_right)
        self._held.append(step)
        (result,) = _run(step, operands, 1, [shape])
        return result.to(left.dtype)

    @staticmethod
    def is_small(matrices: Tensor) -> bool:
        return matrices.is_floating_point() and matrices.numel() > 0 and matrices.shape[-1] <= _MAX_SMALL

    def inverse(self, triangles: Tensor) -> Tensor:
        """Of the lower triangles."""
        from .kernels.algebra import inverse_steps

        return self._on_matrices(inverse_steps, triangles)

    def cholesky(self, matrices: Tensor) -> Tensor:
        """It is NaN for a matrix that has none."""
        from .kernels.algebra import cholesky_steps

        return self._on_matrices(cholesky_steps, matrices)

    def _on_matrices(self, make_steps: Callable[[int, int], Any], matrices: Tensor) -> Tensor:
        count = matrices.shape[:-2].numel()
        (result,) = self._apply(make_steps(matrices.shape[-1], count), count, [tuple(matrices.shape)], matrices)
        return result.to(matrices.dtype)
