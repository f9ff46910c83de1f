"""The entropic map: a smooth bijection from all of R^m onto any feasible structure."""

from functools import partial
from typing import Any

import torch
from torch import Tensor

from ... import kernels
from ...structure import Structure
from ...support.fast_path import with_fast_path
from ...support.internals import outside_graphs
from ...support.memo import memoise
from ...support.messages import warn
from ...support.warning_classes import SpeedWarning
from ..base import CorrCholeskyMap
from .implicit import solve_correlations
from .plan import EntropicPlan
from .spectral import matrix_log
from .volume import log_volume

__all__ = ["EntropicCorrCholeskyTransform"]

#: The most free correlations for which the log-det is computed. Its m × m matrices then take 200 MB each.
MAX_FREE = 5000
_SLOW_FREE = 300


@memoise
def _advise(structure: Structure) -> None:
    """Warn that the entropic map is slow at this size. The call is memoised, so each structure warns once."""
    warn(
        f'method="auto" picked the entropic map, whose log-det is slow with {structure.num_free} free correlations. '
        'Pass method="guarded", which is about as fast as having no bounds, or method="entropic" to keep this map',
        SpeedWarning,
    )


class EntropicCorrCholeskyTransform(CorrCholeskyMap):
    """The inverse of x = T(c) − T(c0), where T_k(c) = logit((c_k − a_k)/w_k) + s_k·mean_k(log C(c)).

    Free correlation c_k has the bounds (a_k, a_k + w_k) and n_k entries below the diagonal, over which mean_k
    averages. s_k = √(dim·n_k)/2, and c0 is the structure's centre. Up to a scaling, T is the gradient of a
    strictly convex function that is infinitely steep at the boundary, and so a bijection onto R^m. The forward
    direction is a Newton solve.

    The least eigenvalue of C falls roughly like exp(−3·|x|). Below 1e-13·dim, float64 cannot hold the matrix.
    The map then returns a valid factor near the boundary, with a finite gradient and a log-det of −inf.
    The log-det costs O(m³), and is refused above 5,000 free correlations: see `GuardedCorrCholeskyTransform`.

    Args:
        constraint: A constraint from `bounded_corr_cholesky`.
        cache_size: 1 to remember the latest input and output, or 0.

    Example:
        >>> import torch_boundcorr as bc
        >>> transform = EntropicCorrCholeskyTransform(bc.bounded_corr_cholesky(3, upper=0.0))
        >>> transform.inv(transform(torch.tensor([-1.0, -1.0, 0.5])))
        tensor([-1.0000, -1.0000,  0.5000])
    """

    #: Whether ``method="auto"`` picked this map for the user.
    _is_default = False
    _plain_call = outside_graphs(CorrCholeskyMap._plain_call)  # the solver's loops depend on the data
    _plan_kind, _max_kernel_dim = EntropicPlan, kernels.MAX_SPECTRAL_DIM

    def _kernel(self) -> Any:
        from . import kernel

        return kernel.factor

    def _routines(self, has_log_det: bool = True) -> Any:
        from .routines import map_routines

        return map_routines(self._plan, has_log_det)

    def _fast_log_det(self, x: Tensor, y: Tensor) -> Tensor:
        if self._tensors.num_free > MAX_FREE:
            raise ValueError(
                f"the entropic log-det takes O(m³) time and is limited to {MAX_FREE} free correlations, but this "
                f'structure has {self._tensors.num_free}. Pass method="guarded", whose log-det takes O(dim³)'
            )
        if self._is_default and self._tensors.num_free > _SLOW_FREE:
            _advise(self._tensors.structure)
        dim, num_free = self._tensors.dim, self._tensors.num_free
        # The kernel takes O(dim⁵) time, and plain torch O(m·dim³).
        kernel_is_faster = dim <= 16 or (dim <= 100 and 12 * num_free >= dim**2)
        if not (kernel_is_faster and num_free and kernels.can_serve(x, y)):
            return self._plain_log_det(x, y)
        from . import volume_kernel

        return with_fast_path(partial(volume_kernel.log_det, self._plan), self._plain_log_det, x, y)

    def _factor(self, x: Tensor) -> Tensor:
        plan = self._plan.on(x.device)
        return torch.linalg.cholesky_ex(plan.tensors.matrix(solve_correlations(plan, plan.target(x)))).L

    def _coordinates(self, factor: Tensor, resolution: float) -> Tensor:
        plan = self._plan.on(factor.device)
        tensors = plan.tensors
        matrix = factor @ factor.mT
        free, least = tensors.mean(matrix), resolution * tensors.width
        box_logit = (free - tensors.lower).maximum(least).log() - (tensors.upper - free).maximum(least).log()
        return box_logit + plan.scale * tensors.mean(matrix_log(matrix, plan.least_eigenvalue)) - plan.offset

    def _log_det(self, x: Tensor, factor: Tensor) -> Tensor:
        plan = self._plan.on(x.device)
        volume = log_volume(plan, x, factor @ factor.mT)
        return (volume - plan.tensors.log_stretch(factor)).masked_fill(volume.isinf(), -torch.inf)
