"""The guide's parameters, its set-up, and what it stores."""

import inspect
import math
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import partial
from typing import Any

import pyro
import pyro.distributions as dist
import torch
from pyro import poutine
from pyro.infer.autoguide import AutoGuide
from pyro.infer.autoguide.initialization import InitMessenger
from pyro.nn import PyroModule, PyroParam
from torch import Tensor

from ...engine.tracing.repeating import isolated
from ...mcmc.pilot import run_pilot
from ...mcmc.target import Target, start_inside
from ...support.threads import one_thread
from ..private import all_rows
from ..rows import describe_minibatch
from .frame import Frame, OtherModelError, tensors_of
from .guiding import Guiding

__all__ = ["AutoRecentred"]

# Past this many ordinary coordinates, their full normal gives way to one of this rank.
_MAX_FULL, _LOW_RANK = 300, 20
# The guide starts narrower than the pilot's draws, so that its first steps meet no wild point.
_FIRST_WIDTH = 0.5
_PARAMETERS = ("loc", "log_scale", "coupling")


class AutoRecentred(AutoGuide):
    """A normal guide for hierarchies, in the coordinates that `MCMC` finds for their effects.

    On its first call it runs a short pilot of NUTS on all the rows. The ordinary sites then get a full normal, and the
    recentred effects independent ones. Its parameters are in units of the pilot's sds, so Adam at a rate of 0.005
    suits data in any units. On a model with no effects, it is a full normal with a good start.

    Save it by ``state_dict`` or by pickle. Pyro's parameter store alone does not hold its coordinates.

    Example:
        >>> import torch_boundcorr as bc
        >>> def model(y):
        ...     spread = pyro.sample("spread", dist.LogNormal(0.0, 1.0))
        ...     with pyro.plate("groups", len(y)):
        ...         pyro.sample("y", dist.Normal(pyro.sample("effect", dist.Normal(0.0, spread)), 1.0), obs=y)
        >>> pyro.clear_param_store()
        >>> guide, y = bc.AutoRecentred(model), torch.linspace(-3, 3, 20)
        >>> losses = bc.SVI(model, guide, pyro.optim.Adam({"lr": 0.005}), pyro.infer.Trace_ELBO()).train(3000, y)
        >>> guide.median(y)["effect"].shape
        torch.Size([20])
    """

    def __init__(self, model: Callable[..., Any]) -> None:
        super().__init__(model)
        self._frame: Frame | None = None
        #: Whether a state was loaded that has not yet been held to the model, or put in the parameter store.
        self._is_newly_loaded = False

    def forward(self, *args: Any, **kwargs: Any) -> dict[str, Tensor]:
        """Sample the model's latent sites, and return their values."""
        frame = self._prepared(args, kwargs)
        auxiliary: Any = {"is_auxiliary": True}
        parts = [pyro.sample(f"_{self._pyro_name}_{kind}", law, infer=auxiliary) for kind, law in self._laws(frame)]
        point = frame.point_at(torch.cat(parts, -1))
        # As a pyro.factor, this term of the guide's density would warn whenever a user calls the guide.
        pyro.sample(
            f"_{self._pyro_name}_whitening", dist.Unit(frame.log_factor(point), has_rsample=True), infer=auxiliary
        )
        return Guiding(frame, point).run(self.model, args, kwargs)

    def median(self, *args: Any, **kwargs: Any) -> dict[str, Tensor]:
        """Return each latent site's value at the centre of the guide, for all the rows."""
        with self._pyro_context, torch.no_grad():
            frame = self._prepared(args, kwargs)
            with poutine.block(), all_rows():
                return Guiding(frame, frame.point_at(self.loc.double())).run(self.model, args, kwargs)

    def _laws(self, frame: Frame) -> list[tuple[str, Any]]:
        """Return the joint law of the first whitened coordinates, and the independent law of the rest, if any."""
        sizes = [len(self.coupling), sum(frame.sizes) - len(self.coupling)]
        loc, effects_loc = self.loc.double().split(sizes)
        scale, effects_scale = self.log_scale.double().exp().split(sizes)
        # Adam moves all the entries of a row at once, so each counts for less in a longer row.
        coupling = scale[:, None] * self.coupling.double() / math.sqrt(max(self.coupling.shape[1] / _LOW_RANK, 1))
        if self.coupling.shape[0] == self.coupling.shape[1]:
            joint: Any = dist.MultivariateNormal(loc, scale_tril=coupling.tril(-1) + scale.diag(), validate_args=False)
        else:
            joint = dist.LowRankMultivariateNormal(loc, coupling / _LOW_RANK**0.5, scale.square(), validate_args=False)
        effects = dist.Normal(effects_loc, effects_scale, validate_args=False).to_event(1)
        return [("joint", joint), ("effects", effects)] if sizes[1] else [("joint", joint)]

    def _prepared(self, args: Any, kwargs: Any) -> Frame:
        """Return the frame, once it is known to suit both the model and the parameter store."""
        stored = self._in_store()
        if self._frame is None:
            if stored:
                self._refuse_store()
            self._set_up(partial(all_rows()(self.model), *args, **kwargs))
        frame: Any = self._frame
        if self._is_newly_loaded:
            try:
                self._require_same_model(frame, args, kwargs)
            except OtherModelError:
                self._take({})
                raise
            for name in self._in_store():
                del pyro.get_param_store()[name]
            self._is_newly_loaded = False
        if not pyro.settings.get("module_local_params"):
            stamp = pyro.get_param_store().setdefault(f"{self._pyro_name}.stamp", lambda: torch.tensor(frame.stamp))
            if stamp.tolist() != frame.stamp:
                self._refuse_store()
        return frame

    def _in_store(self) -> list[str]:
        names = [f"{self._pyro_name}.{name}" for name in (*_PARAMETERS, "stamp")]
        return (
            [] if pyro.settings.get("module_local_params") else [own for own in names if own in pyro.get_param_store()]
        )

    def _refuse_store(self) -> None:
        raise ValueError(
            f"Pyro's parameter store has the parameters of another {self._pyro_name} guide, which mean nothing without "
            "that guide's coordinates. To resume it, load its state_dict or its pickle. To start afresh, call "
            "pyro.clear_param_store()"
        )

    def _set_up(self, model: Callable[[], Any]) -> None:
        with isolated(), one_thread(), torch.enable_grad():
            trace = poutine.trace(InitMessenger(lambda site: start_inside(site["fn"]))(model)).get_trace()
            sites: Any = {name: site for name, site in trace.nodes.items() if site["type"] == "sample"}
            if minibatch := describe_minibatch(trace):
                raise ValueError(
                    f"AutoRecentred sets itself up on all the rows, but {minibatch}. Call the guide once with all the "
                    "rows as its arguments, and then train it on minibatches"
                )
            pilot = run_pilot(model)
            supports = {site.name: sites[site.name]["fn"].support for site in pilot.target.sites}
            tensors = tensors_of(pilot, supports, [name for name in sites if name not in supports])
            dtype = torch.promote_types(pilot.target.sites[0].dtype, torch.float32)
            sds, count = tensors.pop("first_sds"), _num_joint(pilot.target)
            # A factor of zeros would get no gradient.
            coupling = torch.zeros(count, count) if count <= _MAX_FULL else 0.1 * torch.randn(count, _LOW_RANK)
            starts = {"loc": torch.zeros_like(sds), "log_scale": (_FIRST_WIDTH * sds).log(), "coupling": coupling}
            self._take(tensors | {f"{name}_unconstrained": start.to(dtype) for name, start in starts.items()})

    def _take(self, state: Mapping[str, Tensor]) -> None:
        """Take these tensors as the guide's whole state. With none, the guide is as it was before its set-up."""
        tensors = {name: own.detach().clone() for name, own in state.items() if not name.endswith("_unconstrained")}
        frame = Frame(tensors) if state else None
        for name in [name for name, _ in self.named_buffers()]:
            delattr(self, name)
        for name, tensor in frame.tensors.items() if frame else ():
            self.register_buffer(name, tensor)
        parameters = dict(self.named_parameters(recurse=False))
        for name in _PARAMETERS:
            own, given = parameters.get(f"{name}_unconstrained"), state.get(f"{name}_unconstrained")
            if own is not None and given is not None:
                own.detach().copy_(given)  # an optimiser may hold the parameter
            elif given is not None:
                setattr(self, name, PyroParam(given.detach().clone()))
            elif own is not None:
                delattr(self, name)
        self._frame, self._is_newly_loaded = frame, False

    def _require_same_model(self, frame: Frame, args: Any, kwargs: Any) -> None:
        with isolated(), torch.no_grad(), torch.random.fork_rng(devices=[]), all_rows():
            Guiding(frame, frame.tensors["origin"], is_strict=True).run(self.model, args, kwargs)

    def _load_from_state_dict(self, state_dict: Mapping[str, Any], prefix: str, *arguments: Any) -> None:
        """Take a state whole, or not at all. If the model needs arguments, it is held to it at the next call."""
        state = {name.removeprefix(prefix): own for name, own in state_dict.items() if name.startswith(prefix)}
        if not state and self._frame is None:
            return
        try:
            frame = Frame(state)
            shapes = [state[f"{name}_unconstrained"].shape for name in _PARAMETERS]
        except KeyError as error:
            raise ValueError(f"this is not the state of an AutoRecentred guide, as it lacks {error}") from None
        if shapes[:2] != [(sum(frame.sizes),)] * 2:
            raise ValueError(f"the state is damaged: its parameters have the shapes {shapes}")
        if self._frame is not None:
            self._frame.require_same_sites(frame)
        elif _takes_no_arguments(self.model):
            self._require_same_model(frame, (), {})
        self._take(state)
        self._is_newly_loaded = True

    def __getstate__(self) -> dict[str, Any]:
        """Keep the model, which Pyro's autoguides drop, because this guide runs it."""
        return PyroModule.__getstate__(self) | {"master": None, "_is_newly_loaded": self._frame is not None}


def _num_joint(target: Target) -> int:
    """Count the ordinary coordinates, and the effects as far as the last whose groups are coupled, if those fit."""
    count = end = len(target.ordinary_places)
    for effects in target.effects:
        end += effects.num_groups * effects.dim
        if effects.are_coupled and end <= _MAX_FULL:
            count = end
    return count


def _takes_no_arguments(model: Callable[..., Any]) -> bool:
    with suppress(TypeError, ValueError):
        return not inspect.signature(model).parameters
    return False
