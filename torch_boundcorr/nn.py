"""Network layers whose outputs meet a structure."""

import json
import math
from contextlib import suppress
from functools import cache
from typing import Any

import torch
from torch import Tensor

from .constraints import BoundedCorrCholesky
from .structure import read_structure
from .support.dtypes import result_dtype
from .support.formats import FORMAT, require_known_format
from .support.internals import before_loading
from .support.messages import warn
from .transforms import MAPS
from .transforms.choices import METHODS

__all__ = ["CorrCholeskyParametrization", "CorrelationHead", "CovarianceHead"]

_MAPS = {method: MAPS[uses.network] for method, uses in METHODS.items() if uses.network is not None}
_MIN_SCALE = 1e-6


class _MappedModule(torch.nn.Module):
    """Holds a map, and makes a state dict say which map and structure its parameters belong to.

    The map's constants are not buffers, so ``.to(dtype)`` cannot round them.
    """

    def __init__(self, constraint: BoundedCorrCholesky, method: str | None) -> None:
        super().__init__()
        if method is not None and method not in _MAPS:
            raise ValueError(f"method must be one of {tuple(_MAPS)}, but is {method!r}")
        self.transform = _MAPS[method or "radial"](constraint)
        self.constraint, self.method = self.transform.codomain, method or "radial"
        if method is None and self.constraint.method not in ("auto", "radial"):
            # Following the constraint would change what stored weights mean.
            warn(
                f"this constraint has method={self.constraint.method!r}, but a network uses the radial map unless it "
                f"is given a method of its own. Pass it one of {tuple(_MAPS)}"
            )

    def extra_repr(self) -> str:
        return f"{self.constraint}, method={self.method!r}"

    def get_extra_state(self) -> Tensor:
        """JSON as a tensor of bytes, which ``weights_only=True`` and tensor-only file formats accept."""
        structure: dict[str, Any] = {"dim": self.constraint.dim, "names": self.constraint.names}
        for name, value in self.constraint._structure.arguments().items():
            structure[name] = list(value.items()) if isinstance(value, dict) else value
        text = json.dumps({"format": FORMAT, "map": self.method, "structure": structure})
        return torch.tensor(list(text.encode()), dtype=torch.uint8, device="cpu")

    def set_extra_state(self, state: Tensor) -> None:
        """torch calls this before it loads the submodules, so a refusal leaves their weights as they were."""
        saved = _read_label(state)
        require_known_format(saved)
        arguments: dict[str, Any] = saved["structure"]
        for name in ("lower", "upper", "fixed"):
            if isinstance(arguments.get(name), list):
                arguments[name] = {tuple(pair): value for pair, value in arguments[name]}
        structure, names = read_structure(**arguments), self.constraint.names
        is_reordered = names and structure.names and names != structure.names and set(names) == set(structure.names)
        if structure != self.constraint._structure or is_reordered:
            raise ValueError(
                f"this state dict was saved for another structure, {BoundedCorrCholesky(structure, 'auto')}, "
                f"and its weights would mean something else under {self.constraint}"
            )
        if saved["map"] != self.method:
            raise ValueError(
                f"this state dict was saved for another map, method={saved['map']!r}, "
                f"and its weights would mean something else under method={self.method!r}"
            )


def _read_label(state: Tensor) -> dict[str, Any]:
    """An average of checkpoints leaves the bytes as floats, or spoils them if it sums them as bytes."""
    with suppress(ValueError):
        saved = json.loads(bytes(state.double().round().long().tolist()))
        if isinstance(saved, dict):
            return saved
    raise ValueError(
        "this state dict's '_extra_state' cannot be read. It is text that says which structure and map the weights "
        "belong to, and arithmetic spoils it. To average checkpoints, copy that entry from one of them"
    )


class _Head(_MappedModule):
    _has_scales = False

    def __init__(self, in_features: int, constraint: BoundedCorrCholesky, *, method: str | None = None) -> None:
        super().__init__(constraint, method)
        self._num_free = self.constraint.num_free
        self.linear = torch.nn.Linear(in_features, self._num_free + self._has_scales * self.constraint.dim)
        self.reset_parameters()

    def reset_parameters(self) -> None:
        """Start near the centre. The weights are small, not zero, so that earlier layers learn from the start."""
        self.linear.reset_parameters()
        with torch.no_grad():
            self.linear.weight.mul_(0.01)
            self.linear.bias.zero_()

    def _coordinates(self, features: Tensor) -> Tensor:
        # Left unclamped, huge features could sum to inf − inf.
        limit = min(1e30, torch.finfo(features.dtype).max)
        coordinates = self.linear(features.clamp(-limit, limit))
        return coordinates.to(result_dtype(coordinates))


class CorrelationHead(_Head):
    """L = map(W·features + b): the Cholesky factor of a correlation matrix that meets ``constraint``.

    Args:
        in_features: The size of the features' last axis.
        constraint: A constraint from `bounded_corr_cholesky`.
        method: The map: "radial", which is the default whatever the constraint's own, "entropic" or "guarded".
    """

    def forward(self, features: Tensor) -> Tensor:
        return self.transform(self._coordinates(features))


class CovarianceHead(_Head):
    """scale_tril = diag(scale)·L, where L is as in `CorrelationHead` and scale is learned, positive, and near 1.

    scale = softplus(W'·features + b')/log 2 + 1e-6, up to 1e15 so that its square is finite in float32.

    Args:
        in_features: The size of the features' last axis.
        constraint: A constraint from `bounded_corr_cholesky`.
        method: The map: "radial", which is the default whatever the constraint's own, "entropic" or "guarded".

    Example:
        >>> import torch_boundcorr as bc
        >>> head = CovarianceHead(16, bc.bounded_corr_cholesky(3, lower=0.0))
        >>> torch.distributions.MultivariateNormal(torch.zeros(3), scale_tril=head(torch.ones(5, 16))).batch_shape
        torch.Size([5])
    """

    _has_scales = True

    def forward(self, features: Tensor) -> Tensor:
        coordinates = self._coordinates(features)
        scale = torch.nn.functional.softplus(coordinates[..., self._num_free :]) / math.log(2) + _MIN_SCALE
        return scale.clamp(max=1e15)[..., None] * self.transform(coordinates[..., : self._num_free])


class CorrCholeskyParametrization(_MappedModule):
    """For ``torch.nn.utils.parametrize``: keeps a parameter a Cholesky factor that meets ``constraint``.

    The parameter must meet the constraint when it is registered, and so must any value assigned later.
    One on the boundary is moved a little inside, with a warning, so that it can train.

    Args:
        constraint: A constraint from `bounded_corr_cholesky`.
        method: The map: "radial", which is the default whatever the constraint's own, "entropic" or "guarded".
    """

    def __init__(self, constraint: BoundedCorrCholesky, *, method: str | None = None) -> None:
        super().__init__(constraint, method)
        _watch_registrations()

    def forward(self, x: Tensor) -> Tensor:
        return self.transform(x)

    def right_inverse(self, factor: Tensor) -> Tensor:
        if not self.constraint.check(factor).all():
            raise ValueError(
                f"the value does not meet {self.constraint}: {self.constraint._violation(factor)}. "
                "For the centre, use transform_to(constraint)(torch.zeros(constraint.num_free))"
            )
        return self.transform.inv(factor)


@cache
def _watch_registrations() -> None:
    """torch tells a parametrization nothing of its owner, whose parameters it loads first. So listen for the owner.

    ``register_parametrization`` puts the parametrization in a list, and next gives the owner its dict of lists.
    """
    is_next = False

    def on_registration(parent: torch.nn.Module, name: str, child: Any) -> None:
        nonlocal is_next
        is_ours = isinstance(child, CorrCholeskyParametrization)
        if is_ours or (is_next and name == "parametrizations"):
            before_loading(parent, _refuse_foreign_state)
        is_next = is_ours

    torch.nn.modules.module.register_module_module_registration_hook(on_registration)


def _refuse_foreign_state(owner: torch.nn.Module, state: dict[str, Any], prefix: str, *_: Any) -> None:
    """A module that is pickled after its parametrization was removed still names this function."""
    for name, module in owner.named_modules(prefix=prefix.removesuffix(".")):
        if isinstance(module, CorrCholeskyParametrization) and f"{name}._extra_state" in state:
            module.set_extra_state(state[f"{name}._extra_state"])
