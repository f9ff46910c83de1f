"""Share the state of Pyro's Adam and ClippedAdam with the compiled loop, which updates it where it lies."""

import math
from collections.abc import Sequence
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import torch
from pyro.optim import PyroOptim
from pyro.optim.clipped_adam import ClippedAdam
from torch import Tensor

from ..engine.compiler.routines import ROUTINE_IN_C
from ..support.dtypes import Array
from .kernels import update_routine
from .private import clip_arguments, has_step_hooks
from .tables import ADAM

__all__ = ["SharedAdam"]

_MOMENTS = {"exp_avg": "first_moments", "exp_avg_sq": "second_moments", "max_exp_avg_sq": "largest_moments"}


class _Link(NamedTuple):
    """One parameter's torch optimiser, with the state and the settings that the compiled update last read from it."""

    parameter: Tensor
    grad: Tensor
    optimizer: Any
    settings: dict[str, Any]
    moments: dict[str, Tensor]
    #: Pyro's function that clips the gradient, the dict of limits that it reads, and a copy of that dict.
    clip: Any
    limits: dict[str, Any]
    limits_before: dict[str, Any]


class SharedAdam:
    """The table by which compiled code updates the ``trained`` parameters. A step also reads the ``idle`` ones."""

    def __init__(self, trained: Sequence[Tensor], idle: Sequence[Tensor]) -> None:
        self.table: Array = np.zeros(len(trained), ADAM)
        self.table["size"] = [parameter.numel() for parameter in trained]
        self.table["gradient_start"] = 1 + self.table["size"].cumsum() - self.table["size"]  # the loss comes first
        #: This is cleared if a check finds that the compiled update is not the optimiser's.
        self.is_trusted = True
        self._steps, self._rates = self.table["step"], self.table["lr"]
        self._trained, self._idle = trained, idle
        self._optim: Any = None
        self._links: list[_Link] = []

    def read(self, optim: Any) -> bool:
        """Copy the optimiser's settings into the table. Return False if compiled code cannot make its update."""
        # An idle parameter that other steps have trained has a gradient of zeros, and goes on by its momentum.
        if not self.is_trusted or any(parameter.grad is not None for parameter in self._idle):
            return False
        if optim is not self._optim or not all(_is_current(link, optim) for link in self._links):
            self._optim = None
            links = [_link_of(optim, parameter) for parameter in self._trained]
            self._links = [link for link in links if link is not None]
            if len(self._links) < len(links):
                return False
            for row, link in zip(self.table, self._links, strict=True):
                _fill(row, link)
            self._optim = optim
        self._steps[:] = [float(link.optimizer.state[link.parameter]["step"]) for link in self._links]
        return True

    def write(self) -> None:
        """Copy the counts of steps and the decayed learning rates from the compiled loop back into the optimiser."""
        for link, step, rate in zip(self._links, self._steps.tolist(), self._rates.tolist(), strict=True):
            state = link.optimizer.state[link.parameter]
            if type(link.optimizer) is ClippedAdam:
                state["step"] = int(step)
                link.optimizer.param_groups[0]["lr"] = link.settings["lr"] = rate
            else:
                state["step"].fill_(step)
            torch.autograd.graph.increment_version(link.parameter)

    def rehearse(self) -> list[Tensor]:
        """Return the values that the compiled update would make of each parameter's ``grad``, and change nothing."""
        table = self.table.copy()
        copies = []
        for row, link in zip(table, self._links, strict=True):
            moments = {name: moment.clone() for name, moment in link.moments.items()}
            values = link.parameter.detach().clone()
            copies.append(link._replace(parameter=values, grad=link.grad.clone(), moments=moments))
            _fill(row, copies[-1])
        update = update_routine(table, np.zeros(1 + table["size"].sum()))
        ROUTINE_IN_C(update.link.function)(update.link.constants, None, 1)
        return [link.parameter for link in copies]


def _is_current(link: _Link, optim: Any) -> bool:
    parameter, optimizer = link.parameter, link.optimizer
    if optim.optim_objs.get(parameter) is not optimizer or optimizer.param_groups != [link.settings]:
        return False
    if parameter.grad is not link.grad or has_step_hooks(optimizer):
        return False
    if optim.grad_clip.get(parameter) is not link.clip or link.limits != link.limits_before:
        return False
    state = optimizer.state[parameter]
    return all(state.get(name) is moment for name, moment in link.moments.items())


def _link_of(optim: Any, parameter: Tensor) -> _Link | None:
    """Read a parameter's optimiser, or return None unless compiled code is known to make the same update."""
    optimizer, clip = optim.optim_objs.get(parameter), optim.grad_clip.get(parameter)
    if type(optim) is not PyroOptim or type(optimizer) not in (torch.optim.Adam, ClippedAdam):
        return None
    group, state, limits = optimizer.param_groups[0], optimizer.state.get(parameter, {}), clip_arguments(clip)
    is_alone = len(optimizer.param_groups) == len(group["params"]) == 1
    if not is_alone or has_step_hooks(optimizer) or limits is None or group.get("differentiable"):
        return None
    if "step" not in state or not all(isinstance(number, Real) for number in (group["lr"], *group["betas"])):
        return None
    moments = {name: state.get(name) for name in _MOMENTS if name != "max_exp_avg_sq" or group.get("amsgrad")}
    grad: Any = parameter.grad
    for tensor in (grad, *moments.values()):
        if tensor is None or (tensor.dtype, tensor.stride()) != (parameter.dtype, parameter.stride()):
            return None
    return _Link(parameter, grad, optimizer, dict(group), moments, clip, limits, dict(limits))


def _fill(row: Any, link: _Link) -> None:
    row["values"], row["grad"] = link.parameter.data_ptr(), link.grad.data_ptr()
    row["is_double"] = link.parameter.dtype == torch.float64
    for name, field in _MOMENTS.items():
        row[field] = link.moments[name].data_ptr() if name in link.moments else 0
    for field, value in _settings(link.settings, link.limits, type(link.optimizer) is ClippedAdam).items():
        row[field] = value


def _settings(group: dict[str, Any], clipping: dict[str, Any], is_clipped_adam: bool) -> dict[str, Any]:
    limits = {name: math.inf if clipping.get(name) is None else clipping[name] for name in ("clip_norm", "clip_value")}
    is_decoupled = group.get("decoupled_weight_decay", False)
    return {
        "lr": group["lr"],
        "lr_decay": group["lrd"] if is_clipped_adam else 1.0,
        "beta1": group["betas"][0],
        "beta2": group["betas"][1],
        "eps": group["eps"],
        "corrects_eps": not is_clipped_adam,
        "sign": -1.0 if group.get("maximize") else 1.0,
        "weight_decay": 0.0 if is_decoupled else group["weight_decay"],
        "decoupled_decay": group["weight_decay"] if is_decoupled else 0.0,
        "clip_norm": limits["clip_norm"],
        # What ClippedAdam calls clip_norm limits each entry.
        "clip_value": min(limits["clip_value"], group["clip_norm"] if is_clipped_adam else math.inf),
        "centring": float(group.get("centered_variance", False)),
    }
