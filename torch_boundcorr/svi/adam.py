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

from ..support.dtypes import Array
from .private import clip_arguments
from .tables import ADAM

__all__ = ["SharedAdam"]

_MOMENTS = {"first_moments": "exp_avg", "second_moments": "exp_avg_sq", "largest_moments": "max_exp_avg_sq"}


class _Link(NamedTuple):
    """One parameter's optimiser, with its settings and its moments as they were when its row was filled in."""

    parameter: Tensor
    optimizer: Any
    settings: dict[str, Any]
    moments: list[tuple[str, Tensor]]


class SharedAdam:
    def __init__(self, parameters: Sequence[Tensor]) -> None:
        self.table: Array = np.zeros(len(parameters), ADAM)
        self.table["size"] = [parameter.numel() for parameter in parameters]
        self.table["gradient_start"] = 1 + self.table["size"].cumsum() - self.table["size"]  # the loss comes first
        self._steps, self._rates = self.table["step"], self.table["lr"]
        self._parameters = parameters
        self._optim: Any = None
        self._links: list[_Link] = []

    def read(self, optim: Any) -> bool:
        """Bring the table up to date. Return False if the optimiser must make its own update."""
        if optim is not self._optim or not all(_is_current(link, optim) for link in self._links):
            self._optim = None
            links = [_fill(row, optim, own) for row, own in zip(self.table, self._parameters, strict=True)]
            self._links = [link for link in links if link is not None]
            if len(self._links) < len(links):
                return False
            self._optim = optim
        self._steps[:] = [float(link.optimizer.state[link.parameter]["step"]) for link in self._links]
        return True

    def write(self) -> None:
        """Hand back what the loop cannot change where it lies: the counts of steps, and the decayed rates."""
        for link, step, rate in zip(self._links, self._steps.tolist(), self._rates.tolist(), strict=True):
            state = link.optimizer.state[link.parameter]
            if type(link.optimizer) is ClippedAdam:
                state["step"] = int(step)
                link.optimizer.param_groups[0]["lr"] = link.settings["lr"] = rate
            else:
                state["step"].fill_(step)
            torch.autograd.graph.increment_version(link.parameter)


def _is_current(link: _Link, optim: Any) -> bool:
    optimizer = link.optimizer
    if optim.optim_objs.get(link.parameter) is not optimizer or optimizer.param_groups[0] != link.settings:
        return False
    state = optimizer.state[link.parameter]
    return all(state.get(name) is moment for name, moment in link.moments)


def _fill(row: Any, optim: Any, parameter: Tensor) -> _Link | None:
    """Fill in a parameter's row, or return None if the loop cannot stand for its optimiser."""
    optimizer = optim.optim_objs.get(parameter)
    if type(optim) is not PyroOptim or type(optimizer) not in (torch.optim.Adam, ClippedAdam):
        return None
    group, state = optimizer.param_groups[0], optimizer.state.get(parameter, {})
    are_numbers = all(isinstance(number, Real) for number in (group["lr"], *group["betas"]))
    if not are_numbers or group.get("differentiable") or "step" not in state:
        return None
    row["largest_moments"], moments = 0, []
    for field, name in _MOMENTS.items():
        if field != "largest_moments" or group.get("amsgrad"):
            moment = state.get(name)
            if moment is None or (moment.dtype, moment.stride()) != (parameter.dtype, parameter.stride()):
                return None
            row[field] = moment.data_ptr()
            moments.append((name, moment))
    row["values"], row["is_double"] = parameter.data_ptr(), parameter.dtype == torch.float64
    for field, value in _settings(group, clip_arguments(optim, parameter), type(optimizer) is ClippedAdam).items():
        row[field] = value
    return _Link(parameter, optimizer, dict(group), moments)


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
