"""The private names of Pyro and torch that `SVI` uses. If one has gone, every step is Pyro's own."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import pyro
import torch
from pyro.poutine import runtime
from torch import Tensor

from ..support.internals import can_record

__all__ = [
    "all_rows",
    "are_available",
    "clip_arguments",
    "has_hooks",
    "is_in_handler",
    "modes",
    "module_registries",
    "stored_parameters",
]


def are_available() -> bool:
    names = [
        (runtime, "_PYRO_STACK"),
        (pyro.get_param_store(), "_params"),
        (pyro.optim.PyroOptim, "_get_grad_clip_args"),
        (Tensor, "_backward_hooks"),
    ]
    return can_record() and all(hasattr(owner, name) for owner, name in names)


def is_in_handler() -> bool:
    return bool(runtime._PYRO_STACK)


def stored_parameters() -> dict[str, Tensor]:
    """Return the parameter store's unconstrained tensors, by name."""
    return pyro.get_param_store()._params


def has_hooks(parameter: Tensor) -> bool:
    return bool(parameter._backward_hooks)


def module_registries(module: torch.nn.Module) -> list[dict[Any, Any]]:
    """Return the dicts in which a module keeps its submodules, tensors, priors and hooks."""
    names = ["_modules", "_buffers", "_parameters", "_pyro_samples"]
    names += ["_forward_hooks", "_forward_pre_hooks", "_backward_hooks", "_backward_pre_hooks"]
    return [vars(module)[name] for name in names if name in vars(module)]


def clip_arguments(optim: Any, parameter: Tensor) -> dict[str, Any]:
    return dict(optim._get_grad_clip_args(parameter))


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
