"""What the maps share: shapes, dtypes, NaN inputs, equality, caching and pickling."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch.distributions import constraints
from torch.distributions.transforms import ExpTransform, Transform

from .. import kernels
from ..constraints import BoundedCorrCholesky, StructuredConstraint, require_constraint
from ..site_checks import check_jacobian, note_origin
from ..structure import Structure
from ..support.dtypes import narrowed, result_dtype, tolerance, widened
from ..support.fast_path import with_fast_path
from ..support.internals import is_readable
from ..support.memo import memoise
from ..support.messages import warn
from ..support.stand_ins import replaceable
from ..support.warning_classes import ModelWarning
from .boundary import off_the_boundary
from .pair_cache import PairCache

__all__ = ["CorrCholeskyMap", "StructuredTransform", "log_sigmoid_slope"]

_Self = TypeVar("_Self", bound="StructuredTransform")


def log_sigmoid_slope(z: Tensor) -> Tensor:
    """Return log σ'(z) = log σ(z) + log σ(−z), accurate in both tails."""
    return torch.nn.functional.logsigmoid(z) + torch.nn.functional.logsigmoid(-z)


@memoise
def _plan_of(kind: type, structure: Structure) -> Any:
    return kind(structure)


class _Inverse(type(ExpTransform().inv)):  # type: ignore[misc]
    """An inverse that can be pickled. torch's own forgets its transform, unless Pyro has patched it."""

    def __reduce__(self) -> tuple[Any, ...]:
        return getattr, (self.inv, "inv")

    def __hash__(self) -> int:
        return ~hash(self.inv)

    def log_abs_det_jacobian(self, y: Tensor, x: Tensor) -> Tensor:
        check_jacobian(y)
        return super().log_abs_det_jacobian(y, x)


class StructuredTransform(Transform):
    """A bijection from R^m onto a constraint's set."""

    bijective = True
    domain = constraints.real_vector
    codomain: StructuredConstraint

    def __init__(self, constraint: StructuredConstraint, cache_size: int = 0) -> None:
        super().__init__(cache_size=cache_size)
        self.codomain = constraint
        self._tensors = constraint._tensors

    def _arguments(self) -> tuple[Any, ...]:
        """Return the constructor's arguments, without ``cache_size``."""
        return (self.codomain,)

    @property
    def inv(self) -> Transform:
        if self._inv is None:
            self._inv = _Inverse(self)
        return self._inv

    def with_cache(self: _Self, cache_size: int = 1) -> _Self:
        if cache_size == self._cache_size:
            return self
        cached = object.__new__(type(self))
        vars(cached).update(vars(self))
        Transform.__init__(cached, cache_size)
        return cached

    def __eq__(self, other: Any) -> bool:
        return type(other) is type(self) and other._arguments() == self._arguments()

    def __hash__(self) -> int:
        return hash((type(self), self._arguments()))

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (*self._arguments(), self._cache_size)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(map(repr, self._arguments()))})"

    def _require_shape(self, shape: tuple[int, ...]) -> None:
        if not torch.jit.is_tracing() and (not shape or shape[-1] != self._tensors.num_free):
            raise ValueError(
                f"expected shape (..., {self._tensors.num_free}), with one coordinate for each free correlation, "
                f"but got {tuple(shape)}"
            )

    def forward_shape(self, shape: tuple[int, ...]) -> torch.Size:
        self._require_shape(shape)
        return torch.Size((*shape[:-1], self._tensors.dim, self._tensors.dim))

    def inverse_shape(self, shape: tuple[int, ...]) -> torch.Size:
        self.codomain._require_shape(shape)
        return torch.Size((*shape[:-2], self._tensors.num_free))

    def _spoil_outside(self, x: Tensor, y: Tensor) -> Tensor:
        """Set x to NaN, with a warning, where y is too far outside the set for rounding to be the cause."""
        slack = 10 * tolerance(torch.float32 if y.dtype == torch.float64 else y.dtype, self._tensors.dim)
        inside = self.codomain._contains(widened(y.detach()), slack).to(y.device)
        if y.is_cpu and is_readable(y):
            outside = y[~inside & y.isfinite().all(-1).all(-1)]
            if len(outside):
                warn(
                    f"the inverse is NaN for a value outside the constraint: {self.codomain._violation(outside)}",
                    ModelWarning,
                )
        return torch.where(inside[..., None], x, torch.nan)


class CorrCholeskyMap(StructuredTransform):
    """A map onto Cholesky factors. Subclasses give the three formulas, for float64 inputs with no NaN.

    With c the free correlations, the log-det is log|det ∂c/∂x| − Σ_{i>j} log L[j,j]. The sum covers known and
    tied entries too, so that a density on factors restricts to its conditional law.
    """

    #: The class of the map's constants, and the largest dim at which its kernel serves.
    _plan_kind: type
    _max_kernel_dim = math.inf
    #: Whether the kernel gets the log-det almost free. One node in the graph then costs much less than two.
    _is_one_pass = False
    #: Whether some inputs may give a value outside the constraint.
    _has_dead_ends = False

    def __init__(self, constraint: BoundedCorrCholesky, cache_size: int = 0) -> None:
        super().__init__(require_constraint(constraint, BoundedCorrCholesky), cache_size)
        self._plan = _plan_of(self._plan_kind, self.codomain._structure)
        self._log_dets = PairCache()

    def _factor(self, x: Tensor) -> Tensor:
        raise NotImplementedError

    def _coordinates(self, factor: Tensor, resolution: float) -> Tensor:
        """Invert the map.

        A correlation within ``resolution`` of a bound, as a share of its range, is kept that far away.
        """
        raise NotImplementedError

    def _log_det(self, x: Tensor, factor: Tensor) -> Tensor:
        raise NotImplementedError

    def _kernel(self) -> Callable[..., Any]:
        """Import the kernel, which takes the plan and x to the factor, perhaps the log-det, and their pullback."""
        raise NotImplementedError

    def _routines(self, has_log_det: bool = True) -> Any:
        """Return the kernel as a `kernels.native.RoutinePair`, or None if there is none.

        It may skip an unwanted log-det.
        """
        return None

    @replaceable
    def _call(self, x: Tensor) -> Tensor:
        self._require_shape(x.shape)
        if not (self._tensors.num_free and self._tensors.dim <= self._max_kernel_dim and kernels.can_serve(x)):
            factor = self._plain_call(x)
        elif self._is_one_pass:
            factor, log_det = with_fast_path(partial(self._kernel(), self._plan), self._plain_call_and_log_det, x)
            self._log_dets.keep(x, factor, log_det)
        else:
            factor = with_fast_path(partial(self._kernel(), self._plan), self._plain_call, x)
        note_origin(x, factor, self.codomain)
        return factor

    def _plain_call_and_log_det(self, x: Tensor) -> tuple[Tensor, Tensor]:
        factor = self._plain_call(x)
        return factor, self._plain_log_det(x, factor)

    def _fast_log_det(self, x: Tensor, y: Tensor) -> Tensor:
        log_det = self._log_dets.take(x, y)
        return self._plain_log_det(x, y) if log_det is None else log_det

    def _plain_call(self, x: Tensor) -> Tensor:
        wide = widened(x)
        spoiled = wide.isnan().any(-1, keepdim=True)
        if self._tensors.num_free:
            factor = self._factor(wide.masked_fill(spoiled, 0.0))
        else:
            factor = self._tensors.on(wide.device).centre_factor + wide.sum(-1)[..., None, None]
        return narrowed(factor.masked_fill(spoiled[..., None], torch.nan), x)

    def _inverse(self, y: Tensor) -> Tensor:
        y = off_the_boundary(y, self.codomain)
        # The upper triangle is ignored, and a diagonal entry that rounding took to zero is let through.
        lifted = y.detach().tril() + 1e-30 * torch.eye(self._tensors.dim, dtype=y.dtype, device=y.device)
        return self._spoil_outside(self._unchecked_inverse(widened(y), like=y), lifted)

    def _unchecked_inverse(self, factor: Tensor, like: Tensor) -> Tensor:
        factor, _ = self._finite(factor)
        if not self._tensors.num_free:
            return narrowed(factor[..., 0, :0], like)
        return narrowed(self._coordinates(factor, resolution=torch.finfo(result_dtype(like)).eps), like)

    @replaceable
    def log_abs_det_jacobian(self, x: Tensor, y: Tensor) -> Tensor:
        """Return the log-det at x, where y is its image. It is −inf where the map has no valid image to give."""
        self._require_shape(x.shape)
        self.codomain._require_shape(y.shape)
        if not torch.jit.is_tracing() and x.shape[:-1] != y.shape[:-2]:
            batch_shape = torch.broadcast_shapes(x.shape[:-1], y.shape[:-2])
            x, y = x.expand(*batch_shape, -1), y.expand(*batch_shape, -1, -1)
        return self._fast_log_det(x, y)

    def _plain_log_det(self, x: Tensor, y: Tensor) -> Tensor:
        wide = widened(x)
        factor, spoiled = self._finite(widened(y))
        spoiled = spoiled | wide.isnan().any(-1)
        if self._tensors.num_free:
            log_det = self._log_det(wide.masked_fill(spoiled[..., None], 0.0), factor)
        else:
            log_det = wide.sum(-1) - self._tensors.on(wide.device).log_stretch(factor)
        return narrowed(log_det.masked_fill(spoiled, torch.nan), x)

    def _finite(self, factor: Tensor) -> tuple[Tensor, Tensor]:
        """Put the centre in place of each factor that is not finite, and say which those were."""
        spoiled = ~factor.isfinite().all(-1).all(-1)
        centre = self._tensors.on(factor.device).centre_factor
        return torch.where(spoiled[..., None, None], centre, factor.tril()), spoiled
