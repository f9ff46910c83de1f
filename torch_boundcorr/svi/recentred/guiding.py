"""Run a model as its own guide, with each latent site's value worked out from the guide's coordinates."""

import math
from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple

import pyro
import torch
from pyro.distributions import TorchDistribution
from pyro.distributions.util import sum_rightmost
from pyro.poutine.messenger import Messenger
from pyro.poutine.util import site_is_subsample
from torch import Tensor
from torch.distributions import biject_to, constraints

from ...constraints import structured_part
from ...mcmc.recentring import Effects, blocks_of
from .frame import Frame, OtherModelError, SiteLayout, describe_support

__all__ = ["Guiding"]


class _Finished(BaseException):
    """The model has sampled all its latent sites, so the guide need not run the rest of it."""


class _Point(TorchDistribution):
    """A value with a given log density. Under ``TraceMeanField_ELBO``, Pyro's ``Delta`` would lose that density."""

    arg_constraints: dict[str, Any] = {}
    has_rsample = True

    def __init__(self, value: Tensor, log_density: Tensor, event_dim: int) -> None:
        self._value, self._log_density = value, log_density
        split = value.dim() - event_dim
        super().__init__(value.shape[:split], value.shape[split:], validate_args=False)

    @property
    def support(self) -> Any:
        return constraints.independent(constraints.real, len(self.event_shape))

    def expand(self, batch_shape: Any, _instance: Any = None) -> "_Point":
        value = self._value.expand(*batch_shape, *self.event_shape) if batch_shape != self.batch_shape else self._value
        return _Point(value, self._log_density, len(self.event_shape))

    def rsample(self, sample_shape: Any = ()) -> Tensor:
        return self._value.expand(*sample_shape, *self._value.shape) if sample_shape else self._value

    def log_prob(self, value: Tensor) -> Tensor:
        return self._log_density.expand(self.batch_shape)


class _Earlier(NamedTuple):
    """A site of effects that has been sampled, with its values by (particle, group, effect)."""

    values: Tensor
    #: The groups of a minibatch, or None for all, and the plates that chose them.
    groups: Tensor | None
    plates: set[str]


class Guiding(Messenger):
    """A handler under which a model samples the guide's values, and all its other sample sites are hidden.

    The ``point`` has the guide's coordinates along its last axis. Any other axes are those of particles.
    """

    def __init__(self, frame: Frame, point: Tensor, is_strict: bool = False) -> None:
        super().__init__()
        self._frame, self._particles = frame, point.shape[:-1]
        self._coordinates = frame.split(point)
        self._ordinary = point[..., : frame.num_ordinary].reshape(self._particles.numel(), -1)
        #: If this is true, the whole model runs, and its sites are held to those of the frame.
        self._is_strict = is_strict
        self._earlier: dict[str, _Earlier] = {}
        self._values: dict[str, Tensor] = {}

    def run(self, model: Callable[..., Any], args: Any, kwargs: Any) -> dict[str, Tensor]:
        """Return the value of each latent site."""
        with suppress(_Finished), self:
            model(*args, **kwargs)
        for name in self._frame.sites.keys() - self._values.keys() if self._is_strict else ():
            raise OtherModelError(f"the model has no latent site {name!r}")
        return self._values

    def _pyro_sample(self, msg: Any) -> None:
        name, law = msg["name"], msg["fn"]
        if site_is_subsample(msg):
            return
        layout = self._frame.sites.get(name)
        if layout is None or msg["is_observed"]:
            self._hide(msg)
            return
        if self._is_strict and describe_support(law.support) != layout.support:
            raise OtherModelError(f"the site {name!r} has another support, {law.support}")
        transform = biject_to(_with_method(law.support, layout.method))
        x = self._own_coordinates(layout, law, transform)
        if layout.block is None:
            x = x.to(getattr(torch, layout.dtype))
            value = transform(x)
            log_det = transform.log_abs_det_jacobian(x, value)
            log_det = sum_rightmost(log_det, log_det.dim() - value.dim() + len(law.event_shape))
        else:
            value, log_det = self._effects_at(x, layout, msg)
        msg["fn"], self._values[name] = _Point(value, -log_det, len(law.event_shape)), value

    def _pyro_post_sample(self, msg: Any) -> None:
        if len(self._values) == len(self._frame.sites) and not self._is_strict:
            raise _Finished

    def _hide(self, msg: Any) -> None:
        msg["stop"] = True
        if msg["is_observed"]:
            return
        if self._is_strict and msg["name"] not in self._frame.others:
            raise OtherModelError(f"the guide has no site {msg['name']!r}")
        if msg["fn"].has_enumerate_support:  # the loss sums over this site, and no value of the guide's depends on it
            msg["value"] = msg["fn"].enumerate_support()[0]

    def _own_coordinates(self, layout: SiteLayout, law: Any, transform: Any) -> Tensor:
        """Return a site's coordinates for the rows of its plates' minibatches, with the particles' axes in front."""
        event_shape = transform.inverse_shape(law.event_shape)
        num_batch_axes = len(layout.shape) - len(event_shape)
        leading = self._particles[: max(len(self._particles) - num_batch_axes, 0)]
        x = self._coordinates[layout.name].reshape((*leading, *layout.shape))
        wanted = tuple(law.batch_shape + event_shape)
        with suppress(ValueError):  # the plate's own complaint about the shape would be less clear
            x = pyro.subsample(x, event_dim=len(event_shape))
        own = tuple(x.shape[len(leading) :])
        if num_batch_axes < 0 or wanted[len(wanted) - len(own) :] != own or (len(wanted) > len(own) and not leading):
            raise OtherModelError(f"the site {layout.name!r} has coordinates of shape {wanted}, not {own}")
        return x

    def _effects_at(self, u: Tensor, layout: SiteLayout, msg: Any) -> tuple[Tensor, Tensor]:
        """Return a site's effects, and the log-det of each entry of its batch."""
        effects, event_dim = self._frame.effects[layout.name], len(msg["fn"].event_shape)
        batch_shape = u.shape[: u.dim() - event_dim]
        blocks = blocks_of(msg["fn"].expand(batch_shape), effects.dim)
        if blocks is None or blocks.means.shape[1] != effects.dim:
            raise OtherModelError(f"the site {layout.name!r} does not have normal effects in blocks of {effects.dim}")
        plates = {own.name for own in msg["cond_indep_stack"] if own.vectorized and own.size < (own.full_size or 0)}
        groups = None
        if plates:
            places = torch.arange(math.prod(layout.shape), device=u.device).view(layout.shape)
            groups = pyro.subsample(places, event_dim=event_dim).reshape(-1, effects.dim)[:, 0] // effects.dim
        count = self._particles.numel()
        by_particle = zip(
            u.reshape(count, -1, effects.dim),
            blocks.means.chunk(count),
            blocks.roots.chunk(count) if len(blocks.roots) > 1 else [blocks.roots] * count,
            self._sources(effects, plates),
            strict=True,
        )
        mapped = [effects.map(*inputs, groups) for inputs in by_particle]
        values = torch.stack([own.values for own in mapped])
        self._earlier[layout.name] = _Earlier(values, groups, plates)
        log_dets = blocks.log_volumes() + torch.cat([own.log_shrinkage for own in mapped])
        return values.view(u.shape).to(getattr(torch, layout.dtype)), log_dets.view(*batch_shape, -1).sum(-1)

    def _sources(self, effects: Effects, plates: set[str]) -> Tensor:
        """Return θ for each particle. Groups outside the minibatch count as they were on average in the pilot."""
        parts, start = [self._ordinary], self._frame.num_ordinary
        for other in self._frame.effects.values():
            if other is effects:
                break
            place = slice(start, start + other.num_groups * other.dim)
            usual = effects.pseudo.origin[place].view(-1, other.dim).expand(len(self._ordinary), -1, -1)
            earlier = self._earlier.get(other.name)
            if earlier is None or not earlier.plates <= plates:
                effects.stop_following(place)  # or else its law would depend on which groups were picked
                parts.append(usual)
            elif earlier.groups is None:
                parts.append(earlier.values)
            else:
                parts.append(usual.index_copy(1, earlier.groups, earlier.values))
            start = place.stop
        return torch.cat([part.flatten(1) for part in parts], 1)


def _with_method(support: Any, method: str | None) -> Any:
    ours = structured_part(support)
    return support if ours is None or method is None else type(ours)(ours._structure, method)
