"""Stand-ins that call this package's kernels from a recorded graph, and support autograd. They need Numba."""

from collections.abc import Callable
from functools import lru_cache
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...constraints import StructuredConstraint
from ...distributions import _RestrictedLKJ
from ...ordinal.ghk import ghk
from ...support.dtypes import narrowed
from ...support.internals import root_of, version_of
from ...support.stand_ins import replaceable
from ...transforms import CorrCholeskyMap, CorrMatrixTransform, EntropicCorrCholeskyTransform
from ...transforms.matrix import to_matrix
from ..compiler.routines import run_routine

__all__ = ["Calls", "by_routines"]


@replaceable
def by_routines(routines_of: Callable[[], Any], shapes: list[Any], *inputs: Tensor) -> list[Tensor] | None:
    """While a program is recorded, call a `kernels.native.RoutinePair` for outputs of these shapes.

    At other times this returns None, and plain torch must serve.
    """
    return None


class _ThroughRoutines(torch.autograd.Function):
    """An autograd function whose forward and backward passes each call a routine. A tape carries work between them."""

    @staticmethod
    def forward(ctx: Any, routines: Any, count: int, shapes: list[tuple[int, ...]], *inputs: Tensor) -> Any:
        sizes = [torch.Size(shape).numel() for shape in shapes]
        *outputs, tape = run_routine(routines.forward.link, inputs, count, [*sizes, routines.tape_size], len(sizes))
        ctx.routines, ctx.count = routines, count
        ctx.save_for_backward(*inputs, tape)
        # The model may write into an output, which autograd forbids for a view that was made here.
        return tuple(output.view(shape).clone() for output, shape in zip(outputs, shapes, strict=True))

    @staticmethod
    def backward(ctx: Any, *output_grads: Tensor) -> Any:
        *inputs, tape = ctx.saved_tensors
        sizes = [tensor.numel() for tensor in inputs]
        grads = run_routine(ctx.routines.backward.link, [*inputs, tape, *output_grads], ctx.count, sizes, len(sizes))
        return None, None, None, *(grad.view(tensor.shape) for grad, tensor in zip(grads, inputs, strict=True))


@lru_cache(maxsize=256)
def _routines_of(transform: CorrCholeskyMap, has_log_det: bool) -> Any:
    """Bind a map's routines once, so that two recordings of one program call the same addresses."""
    return transform._routines(has_log_det)


class _Mapped(NamedTuple):
    """The factor and the log-det that one pass of a map's kernel gave, in float64."""

    factor: Tensor
    log_det: Tensor


class Calls:
    """The stand-ins for one recording. Its graph must keep this object alive, as it holds the kernels' constants."""

    def __init__(self) -> None:
        self._routines: list[Any] = []
        #: Each entropic map that ``method="auto"`` chose and whose log-det was needed, with its input.
        self.entropic_maps: list[tuple[CorrCholeskyMap, Tensor]] = []
        #: Each log-det that came with a factor, by the map and the id of its input, with that input and its version.
        self._log_dets: dict[Any, tuple[Tensor, float, Tensor]] = {}
        #: Each value that one of our maps gave, by its id, with its structure and its version.
        self._members: dict[int, tuple[Tensor, Any, float]] = {}

    def stand_ins(self) -> dict[Callable[..., Any], Callable[..., Any]]:
        """Return the functions that take the place of the package's replaceable ones while a program is recorded."""
        return {
            CorrCholeskyMap._call: self._factor,
            CorrCholeskyMap.log_abs_det_jacobian: self._log_det,
            to_matrix: self._matrix,
            _RestrictedLKJ._plainly_holds: self._is_member,
            ghk: self._ghk,
            by_routines: lambda routines_of, shapes, *inputs: self._apply(routines_of(), 1, shapes, *inputs),
        }

    def forget_tensors(self) -> None:
        """Let go of the recording's tensors, and of the autograd graph behind them."""
        self._log_dets.clear()
        self._members.clear()

    def _apply(self, routines: Any, count: int, shapes: list[tuple[int, ...]], *inputs: Tensor) -> list[Tensor]:
        self._routines.append(routines)
        return list(_ThroughRoutines.apply(routines, count, shapes, *(tensor.double() for tensor in inputs)))

    def _map(self, transform: CorrCholeskyMap, x: Tensor, has_log_det: bool) -> _Mapped | None:
        """Run a map's kernel, or return None if it has none."""
        transform._require_shape(x.shape)
        routines = _routines_of(transform, has_log_det) if x.numel() else None
        if routines is None:
            return None
        if has_log_det and transform.codomain.method == "auto" and isinstance(transform, EntropicCorrCholeskyTransform):
            self.entropic_maps.append((transform, x.detach()))
        dim, batch = transform.codomain.dim, x.shape[:-1]
        routines = routines._replace(tape_size=batch.numel() * routines.tape_size)
        return _Mapped(*self._apply(routines, batch.numel(), [(*batch, dim, dim), tuple(batch)], x))

    def _factor(self, transform: CorrCholeskyMap, x: Tensor) -> Any:
        mapped = self._map(transform, x, has_log_det=transform._is_one_pass)
        if mapped is None:
            return NotImplemented
        if transform._is_one_pass:
            self._log_dets[transform, id(x)] = x, version_of(x), mapped.log_det
        factor = narrowed(mapped.factor, x)
        return factor if transform._has_dead_ends else self._as_member(factor, transform.codomain)

    def _log_det(self, transform: CorrCholeskyMap, x: Tensor, y: Tensor) -> Any:
        _, version, log_det = self._log_dets.get((transform, id(x)), (x, None, x))
        if version != version_of(x):
            mapped = self._map(transform, x, has_log_det=True)
            if mapped is None:
                return NotImplemented
            log_det = mapped.log_det
        return narrowed(log_det, x).expand(torch.broadcast_shapes(log_det.shape, y.shape[:-2]))

    def _matrix(self, factor: Tensor, constraint: StructuredConstraint, dtype: torch.dtype) -> Any:
        """Return L Lᵀ. A compiled graph works in float64, so the matrix needs no guard against a narrower dtype."""
        if not self._is_member_of(constraint, factor):
            return NotImplemented
        return constraint._tensors.matrix(constraint._tensors.mean(factor @ factor.mT))

    def value_and_log_det(self, transform: Any, x: Tensor) -> tuple[Tensor, Tensor] | None:
        """Run one of our maps in one pass, or return None if it has no kernel. A dead end has a log-det of −inf."""
        is_matrix = isinstance(transform, CorrMatrixTransform)
        mapped = self._map(transform._to_factor if is_matrix else transform, x, has_log_det=True)
        if mapped is None:
            return None
        value, log_det = mapped
        if is_matrix:
            log_det = log_det + transform._tensors.log_stretch(value)
            value = self._matrix(self._as_member(value, transform.codomain), transform.codomain, x.dtype)
        return self._as_member(narrowed(value, x), transform.codomain), log_det

    def _as_member(self, value: Tensor, constraint: StructuredConstraint) -> Tensor:
        """Note that a value meets this structure, so that a prior need not check it."""
        self._members[id(value)] = value, constraint._structure, version_of(value)
        return value

    def _is_member_of(self, constraint: StructuredConstraint, value: Tensor) -> bool:
        member, structure, version = self._members.get(id(root_of(value)), (value, None, None))
        is_whole_matrix = value.shape[-2:] == member.shape[-2:] and value.stride()[-2:] == member.stride()[-2:]
        return structure == constraint._structure and version == version_of(value) and is_whole_matrix

    def _is_member(self, prior: Any, value: Tensor) -> bool:
        return self._is_member_of(prior.support, value)

    def _ghk(self, low: Tensor, high: Tensor, latents: Tensor, root: Tensor, continuous: int = 0) -> Any:
        from ...ordinal.routines import ghk_routines

        if continuous or root.shape[:-2].numel() != 1:
            return NotImplemented
        dim = root.shape[-1]
        batch = torch.broadcast_shapes(low.shape[:-1], high.shape[:-1], latents.shape[:-1], root.shape[:-2])
        count, root = batch.numel(), root.reshape(dim, dim)
        by_column = [cells.expand(*batch, dim).reshape(count, dim).T for cells in (low, high, latents)]
        log_weights, errors = self._apply(
            ghk_routines(dim, count), count, [tuple(batch), (dim, count)], *by_column, root
        )
        return log_weights, (root @ errors).T.reshape(*batch, dim)
