"""The private names of Pyro and torch that `SVI` uses. If one has gone, every step is Pyro's own."""

import inspect
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import pyro
import torch
from pyro.poutine import runtime
from torch import Tensor

from ..support.internals import can_record

__all__ = [
    "MODULE_REGISTRIES",
    "all_rows",
    "are_available",
    "clip_arguments",
    "has_hooks",
    "has_step_hooks",
    "modes",
    "num_handlers",
    "stored_parameters",
]

#: A module keeps its submodules, tensors, priors and hooks in these attributes.
MODULE_REGISTRIES = {"_modules", "_buffers", "_parameters", "_pyro_samples"}
MODULE_REGISTRIES |= {"_forward_hooks", "_forward_pre_hooks", "_backward_hooks", "_backward_pre_hooks"}
_optimizers: Any = sys.modules["torch.optim.optimizer"]


def are_available() -> bool:
    names = [
        (runtime, "_PYRO_STACK"),
        (pyro.get_param_store(), "_params"),
        (Tensor, "_backward_hooks"),
        (Tensor, "_post_accumulate_grad_hooks"),
        (_optimizers, "_global_optimizer_pre_hooks"),
        (_optimizers, "_global_optimizer_post_hooks"),
    ]
    return can_record() and all(hasattr(owner, name) for owner, name in names)


def num_handlers() -> int:
    return len(runtime._PYRO_STACK)


def stored_parameters() -> dict[str, Tensor]:
    """Return the parameter store's unconstrained tensors, by name."""
    return pyro.get_param_store()._params


def has_hooks(parameter: Tensor) -> bool:
    return bool(parameter._backward_hooks or parameter._post_accumulate_grad_hooks)


def has_step_hooks(optimizer: torch.optim.Optimizer) -> bool:
    """Say whether an optimiser's ``step`` runs code of the user's. If that cannot be told, the answer is yes."""
    own = vars(optimizer)
    has_own = "step" in own or own.get("_optimizer_step_pre_hooks", True) or own.get("_optimizer_step_post_hooks", True)
    return bool(has_own or _optimizers._global_optimizer_pre_hooks or _optimizers._global_optimizer_post_hooks)


def clip_arguments(clip: Any) -> dict[str, Any] | None:
    """Return the very dict by which one of a ``PyroOptim``'s functions clips, or None if the function is not Pyro's."""
    if clip is None:
        return {}
    is_pyros = inspect.isfunction(clip) and clip.__module__ == "pyro.optim.optim"
    return inspect.getclosurevars(clip).nonlocals.get("grad_clip_args") if is_pyros else None


def modes() -> tuple[Any, ...]:
    """Return the settings of the process that change what a step computes or checks."""
    return (
        torch.get_default_dtype(),
        torch.is_grad_enabled(),
        torch.is_autocast_enabled("cpu"),
        pyro.infer.is_validation_enabled(),
        getattr(torch.distributions.Distribution, "_validate_args", None),
    )


@contextmanager
def all_rows() -> Iterator[None]:
    """Make each plate ignore its ``subsample_size``. No handler can, as a plate checks the size that it was given."""
    subsample_of = getattr(pyro.plate, "_subsample", None)
    if subsample_of is None or "_subsample" in vars(pyro.plate):
        yield
        return

    def whole(name: str, size: Any = None, subsample_size: Any = None, subsample: Any = None, *rest: Any) -> Any:
        return subsample_of(name, size, None if subsample is None else subsample_size, subsample, *rest)

    pyro.plate._subsample = staticmethod(whole)  # type: ignore[method-assign, assignment]
    try:
        yield
    finally:
        del pyro.plate._subsample
