"""A head that gives a whole distribution, whose correlation matrix is a weighted mean of a few allowed ones."""

import copy
import math
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import torch
from torch import Tensor

from .. import kernels
from ..constraints import BoundedCorrCholesky
from ..structure import centre_eigenvalue
from ..support.dtypes import result_dtype, widened
from ..support.fast_path import with_fast_path
from ..support.messages import warn
from ..support.sizes import read_integer
from ..support.warning_classes import DataWarning
from ..transforms import RadialCorrCholeskyTransform
from .base import MappedModule, positive_scale
from .operators import least_eigenvalue, packed, unpacked
from .starts import Start, read_start

if TYPE_CHECKING:
    from .law import HeadDistribution

__all__ = ["MultivariateHead"]

_TAILS = ("normal", "student")
# Adam moves each parameter by about its learning rate. These factors give all the parts a like pace.
_GATE_GAIN, _COORDINATE_GAIN, _DEGREES_GAIN = 3.0, 15.0, 5.0
_FIRST_DEGREES = 8.0
# The degrees of freedom stay above 2, so that the covariance is finite. The log of their excess stays in this range.
_LOG_EXCESS_RANGE = (-4.0, 9.0)
_MAX_OUTPUT = 1e15


class _Outputs(NamedTuple):
    mean: Tensor
    scale: Tensor
    #: The weight of each component, or None if there is only one.
    gate: Tensor | None


class MultivariateHead(MappedModule):
    """Takes features to a normal or Student distribution whose correlations meet ``constraint``.

    The allowed matrices form a convex set, so any weighted mean of them is allowed. The head owns K matrices, and the
    features choose the mean, the scales and the weights:

        C(features) = Σ_k softmax(3·W·features)_k·C_k            C_k = radial(15·x_k)

    Call `start_from` before training, so that the head learns in the targets' standard units.

    Args:
        in_features: The size of the features' last axis.
        constraint: A constraint from `bounded_corr_cholesky`.
        components: K. With 1, all examples share one matrix, and only their means and scales vary.
        tails: "normal", or "student" to learn degrees of freedom, which all examples share.

    Example:
        >>> import torch_boundcorr as bc
        >>> head = MultivariateHead(16, bc.bounded_corr_cholesky(3, lower=0.0))
        >>> law = head(torch.ones(5, 16))
        >>> law.log_prob(torch.tensor([0.5, torch.nan, -1.0])).shape, law.correlation.shape
        (torch.Size([5]), torch.Size([5, 3, 3]))
    """

    constraint: BoundedCorrCholesky
    transform: RadialCorrCholeskyTransform
    target_mean: Tensor
    target_scale: Tensor

    def __init__(
        self, in_features: int, constraint: BoundedCorrCholesky, components: int = 24, tails: str = "normal"
    ) -> None:
        if tails not in _TAILS:
            raise ValueError(f"tails must be one of {_TAILS}, but is {tails!r}")
        super().__init__(constraint, "radial")
        self.components, self.tails = read_integer("components", components, least=1), tails
        dim, structure = self.constraint.dim, self.constraint._structure
        # This much of the centre in each matrix keeps its least eigenvalue above what float32 can resolve.
        self._share_of_centre = min(2 * dim * torch.finfo(torch.float32).eps / centre_eigenvalue(structure), 0.5)
        self._num_free = self.constraint.num_free
        num_gates = self.components if self.components > 1 else 0
        self.linear = torch.nn.Linear(in_features, 2 * dim + num_gates)
        self.coordinates = torch.nn.Parameter(torch.empty(self.components, self._num_free))
        self.degrees = torch.nn.Parameter(torch.empty(())) if tails == "student" else None
        self.register_buffer("target_mean", torch.empty(dim))
        self.register_buffer("target_scale", torch.empty(dim))
        self.reset_parameters()
        from . import law  # noqa: F401 (it imports Pyro, which torch.compile could not do in `forward`)

    def extra_repr(self) -> str:
        return f"{self.constraint}, components={self.components}, tails={self.tails!r}"

    def reset_parameters(self) -> None:
        """Start at the centre, with means near 0 and sds near 1. The gate's random weights part the components."""
        self.linear.reset_parameters()
        num_moments = 2 * self.constraint.dim
        with torch.no_grad():
            self.linear.weight[:num_moments] *= 0.01
            self.linear.bias[:num_moments] = 0
            self.coordinates.zero_()
            self.target_mean.zero_()
            self.target_scale.fill_(1)
            if self.degrees is not None:
                self.degrees.zero_()

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any) -> None:
        """Check the state dict's structure first. torch would check it only after copying this module's tensors."""
        if prefix + "_extra_state" in state_dict:
            self.set_extra_state(state_dict[prefix + "_extra_state"])
        super()._load_from_state_dict(state_dict, prefix, *args)

    def start_from(self, targets: Any) -> "MultivariateHead":
        """Start at the targets' means and sds, and near their correlations. Return the head.

        Args:
            targets: A tensor, array or frame of shape (rows, dim), with NaN in its gaps.
        """
        start = read_start(targets, self.constraint)
        self._warn_of_rounding(start)
        coordinates = self.transform.inv(torch.linalg.cholesky(start.correlations)) / _COORDINATE_GAIN
        with torch.no_grad():
            self.target_mean.copy_(start.means)
            self.target_scale.copy_(start.sds)
            self.coordinates.copy_(coordinates)
        return self

    def _warn_of_rounding(self, start: Start) -> None:
        dtype = self.target_mean.dtype
        is_blurred = torch.finfo(dtype).eps * start.means.abs() > start.sds
        is_lost = is_blurred | (start.sds > _MAX_OUTPUT) | (start.sds < torch.finfo(dtype).tiny)
        if is_lost.any():
            column = int(is_lost.int().argmax())
            label = self.constraint.names[column] if self.constraint.names else column
            warn(
                f"a head in {dtype} cannot resolve column {label!r} of targets, which has the mean "
                f"{start.means[column]:g} and the sd {start.sds[column]:g}. Standardise that column",
                DataWarning,
            )

    def forward(self, features: Tensor) -> "HeadDistribution":
        from .law import HeadDistribution

        mean, scale, gate = _outputs(self, features)
        degrees = self._degrees()
        if degrees is not None:
            scale = scale * math.sqrt(1 - 2 / _FIRST_DEGREES)  # the sds then start at the targets' own
        weights = None if gate is None else widened(gate).softmax(-1)
        return HeadDistribution(mean, scale, weights, self._entries(), degrees)

    def _entries(self) -> Tensor:
        """Return the K correlation matrices, `packed` and in float64."""
        x, radial = _COORDINATE_GAIN * widened(self.coordinates), self.transform
        tensors = radial._tensors.on(x.device)
        centre = tensors.matrix(tensors.centre)
        if not self._num_free:
            return packed(centre) + x.sum(-1, keepdim=True)
        if tensors.dim <= kernels.MAX_SPECTRAL_DIM and kernels.can_serve(x):
            from ..transforms.radial import kernel

            matrices = with_fast_path(partial(kernel.matrix, radial._plan), radial._matrix, x)
        else:
            matrices = radial._matrix(x, least_eigenvalue)
        return packed(torch.lerp(matrices, centre, self._share_of_centre))

    def _degrees(self) -> Tensor | None:
        if self.degrees is None:
            return None
        log_excess = math.log(_FIRST_DEGREES - 2) + _DEGREES_GAIN * self.degrees.to(result_dtype(self.degrees))
        return 2 + log_excess.clamp(*_LOG_EXCESS_RANGE).exp()

    def for_export(self) -> torch.nn.Module:
        """Return a plain module from features to (mean, covariance), which exports to ONNX.

        It has a copy of the weights as they are now, with the K matrices as constants.
        """
        with torch.no_grad():
            matrices, degrees = unpacked(self._entries(), self.constraint.dim), self._degrees()
            if degrees is not None:
                matrices = matrices * (1 - 2 / _FIRST_DEGREES) * degrees / (degrees - 2)
        return _FrozenHead(self, matrices.to(result_dtype(self.coordinates))).eval()


class _FrozenHead(torch.nn.Module):
    matrices: Tensor

    def __init__(self, head: MultivariateHead, matrices: Tensor) -> None:
        super().__init__()
        self.linear = copy.deepcopy(head.linear)
        self.register_buffer("target_mean", head.target_mean.clone())
        self.register_buffer("target_scale", head.target_scale.clone())
        self.register_buffer("matrices", matrices.to(head.target_mean.device))

    def forward(self, features: Tensor) -> tuple[Tensor, Tensor]:
        mean, scale, gate = _outputs(self, features)
        matrix = self.matrices[0]
        if gate is not None:
            mixed = gate.softmax(-1) @ self.matrices.flatten(1)
            matrix = mixed.reshape(*mixed.shape[:-1], *matrix.shape)
        return mean, scale[..., None] * scale[..., None, :] * matrix


def _outputs(head: Any, features: Tensor) -> _Outputs:
    """Apply the linear layer. A sum that overflows is made finite, but NaN features give NaN."""
    outputs = head.linear(features)
    outputs = outputs.to(result_dtype(outputs))
    is_overflow = outputs.isnan() & ~features.isnan().any(-1, keepdim=True)
    outputs = outputs.masked_fill(is_overflow, 0.0).clamp(-_MAX_OUTPUT, _MAX_OUTPUT)
    dim = len(head.target_mean)
    shift, spread, gate = outputs.split([dim, dim, outputs.shape[-1] - 2 * dim], -1)
    return _Outputs(
        mean=head.target_mean + head.target_scale * shift,
        scale=(head.target_scale * positive_scale(spread)).clamp(max=_MAX_OUTPUT),
        gate=_GATE_GAIN * gate if gate.shape[-1] else None,
    )
