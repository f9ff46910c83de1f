"""Keep a module's parameter inside a structure, through ``torch.nn.utils.parametrize``."""

import threading
from functools import cache
from typing import Any

import torch
from torch import Tensor

from ..constraints import BoundedCorrCholesky
from ..support.internals import before_loading
from .base import MappedModule

__all__ = ["CorrCholeskyParametrization"]

_this_thread = threading.local()


class CorrCholeskyParametrization(MappedModule):
    """A parametrization that keeps a module's parameter a Cholesky factor that meets ``constraint``.

    The parameter must meet the constraint when it is registered, and so must any value assigned later.
    One on the boundary is moved a little inside, with a warning, so that it can train.

    Args:
        constraint: A constraint from `bounded_corr_cholesky`.
        method: The map: "radial", which is the default whatever the constraint's own, "entropic" or "guarded".

    Example:
        >>> import torch_boundcorr as bc
        >>> layer = torch.nn.Module()
        >>> layer.factor = torch.nn.Parameter(torch.eye(3))
        >>> bounded = CorrCholeskyParametrization(bc.bounded_corr_cholesky(3, lower=-0.5))
        >>> _ = torch.nn.utils.parametrize.register_parametrization(layer, "factor", bounded)
        >>> layer.parametrizations.factor.original.shape
        torch.Size([3])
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
    """Listen for the module that comes to own a parametrization, so that it can refuse a foreign state dict.

    torch loads the owner's parameters before it reaches the parametrization, and tells the parametrization nothing of
    its owner. So only torch's hook on all modules can find it. The hook leaves every other module as it is.
    """
    torch.nn.modules.module.register_module_module_registration_hook(_on_registration)


def _on_registration(parent: torch.nn.Module, name: str, child: Any) -> None:
    """Give the owner of a parametrization its check. torch puts the latter in a list, and then gives that an owner."""
    is_ours = isinstance(child, CorrCholeskyParametrization)
    is_owner = name == "parametrizations" and getattr(_this_thread, "follows_ours", False)
    if is_ours or is_owner:
        before_loading(parent, _refuse_foreign_state)
    _this_thread.follows_ours = is_ours


def _refuse_foreign_state(owner: torch.nn.Module, state: dict[str, Any], prefix: str, *_: Any) -> None:
    """Check a state dict before the owner loads it.

    Pickles name this function, even after the parametrization is removed.
    """
    for name, module in owner.named_modules(prefix=prefix.removesuffix(".")):
        if isinstance(module, CorrCholeskyParametrization) and f"{name}._extra_state" in state:
            module.set_extra_state(state[f"{name}._extra_state"])
