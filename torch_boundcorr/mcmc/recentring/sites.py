"""Find a model's sites of effects, and give them their values from recentred coordinates as the model runs."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import pyro.distributions
import torch
from pyro.poutine.messenger import Messenger
from torch import Tensor

from .effects import Effects, RecentringError

__all__ = ["Blocks", "Recentring", "blocks_of", "effects_in"]

# A site whose blocks are larger than this is sampled as it is written. The work grows with the cube of the size.
_MAX_BLOCK = 10
# Each site adds to the cost of each gradient. If there are more than this, only the sites with several groups count.
_MAX_SITES = 12
_NORMALS = (pyro.distributions.Normal, torch.distributions.Normal)
_MULTIVARIATE_NORMALS = (pyro.distributions.MultivariateNormal, torch.distributions.MultivariateNormal)
_INDEPENDENTS = (pyro.distributions.Independent, torch.distributions.Independent)


class Blocks(NamedTuple):
    """A normal distribution as independent blocks, in float64."""

    #: These are m by (group, effect), and S by (group, effect, effect). Groups that share S have it once.
    means: Tensor
    roots: Tensor

    def log_volumes(self) -> Tensor:
        """Return log det S for each group."""
        return self.roots.diagonal(0, -2, -1).log().sum(-1).expand(len(self.means))


def blocks_of(law: Any, dim: int | None = None) -> Blocks | None:
    """Read a normal distribution as blocks, or return None for any other.

    A ``Normal`` has blocks of one, unless its last axis is a short event and there are several such events. Pass
    ``dim`` if the size of its blocks is already known.
    """
    shape, has_events = law.batch_shape + law.event_shape, bool(law.event_shape)
    while type(law) in _INDEPENDENTS:
        law = law.base_dist
    if type(law) in _MULTIVARIATE_NORMALS:
        dim, groups, roots = shape[-1], shape[:-1], law.scale_tril
    elif type(law) in _NORMALS and has_events and len(shape) > 1 and shape[-1] <= _MAX_BLOCK and dim != 1:
        dim, groups, roots = shape[-1], shape[:-1], _without_repeats(law.scale, 1).diag_embed()
    elif type(law) in _NORMALS:
        dim, groups, roots = 1, shape, law.scale[..., None, None]
    else:
        return None
    if not shape.numel() or dim > _MAX_BLOCK:
        return None
    roots = _without_repeats(roots, 2)
    if roots.numel() > dim * dim:
        roots = roots.expand(*groups, dim, dim)
    return Blocks(law.loc.double().reshape(-1, dim), roots.double().reshape(-1, dim, dim))


def _without_repeats(tensor: Tensor, num_kept: int) -> Tensor:
    """Shorten to length 1 each axis along which a tensor was expanded, except for its last ``num_kept`` axes."""
    strides = tensor.stride()[: tensor.dim() - num_kept]
    return tensor[tuple(slice(None if stride else 1) for stride in strides)]


class _Watcher(Messenger):
    """A handler that notes the blocks of each latent site that could be recentred."""

    def __init__(self, shapes: Mapping[str, torch.Size]) -> None:
        super().__init__()
        self._shapes = shapes
        self.blocks: dict[str, Blocks] = {}

    def _pyro_sample(self, msg: Any) -> None:
        law, scale = msg["fn"], msg["scale"]
        is_plain = msg["mask"] is None and not isinstance(scale, Tensor) and scale == 1
        # A site that depends on an enumerated latent has more axes than its value.
        if is_plain and msg["name"] in self._shapes and law.batch_shape + law.event_shape == self._shapes[msg["name"]]:
            blocks = blocks_of(law)
            if blocks is not None:
                self.blocks[msg["name"]] = blocks


def effects_in(runs: Sequence[Callable[[], Any]], shapes: Mapping[str, torch.Size]) -> list[Effects]:
    """Find the normal sites whose scale differs between runs of a model at different latents, in the model's order."""
    watchers = []
    for run in runs:
        with _Watcher(shapes) as watcher:
            run()
        watchers.append(watcher)
    first, *others = (watcher.blocks for watcher in watchers)
    found = {
        name: blocks.means.shape
        for name, blocks in first.items()
        if all(name in other for other in others) and not all(_have_same_scale(blocks, own[name]) for own in others)
    }
    if len(found) > _MAX_SITES:
        found = {name: shape for name, shape in found.items() if shape[0] > 1}
    if len(found) > _MAX_SITES:
        return []
    effects = []
    num_sources = sum(shape.numel() for name, shape in shapes.items() if name not in found)
    for name, (num_groups, dim) in found.items():
        effects.append(Effects(name, num_groups, dim, num_sources))
        num_sources += num_groups * dim
    return effects


def _have_same_scale(first: Blocks, second: Blocks) -> bool:
    return torch.equal(first.roots, second.roots)


class Recentring(Messenger):
    """A handler that gives each site of effects its value, from the recentred ``coordinates`` of all the sites.

    If ``replaces_priors``, the sites' own densities are left out, and `log_density` has them in a form that never
    inverts S. Otherwise Pyro works them out, and `log_density` has only the log-det.
    """

    def __init__(self, effects: Sequence[Effects], coordinates: Mapping[str, Tensor], replaces_priors: bool) -> None:
        super().__init__()
        self._effects = {own.name: own for own in effects}
        self._coordinates = coordinates
        self._replaces_priors = replaces_priors
        self._sources = [own.double().flatten() for name, own in coordinates.items() if name not in self._effects]
        #: What to add to the model's log density, and the log-det of the change of coordinates.
        self.log_density = self.log_det = torch.zeros((), dtype=torch.float64, device="cpu")
        #: The `Mapped.converted` of each site.
        self.converted: list[Tensor] = []

    def _pyro_sample(self, msg: Any) -> None:
        effects = self._effects.get(msg["name"])
        if effects is None:
            return
        blocks, given = blocks_of(msg["fn"]), self._coordinates[effects.name]
        if blocks is None:
            raise RecentringError(f"the site {effects.name!r} is not normal at every point")
        mapped = effects.map(given.double().reshape(blocks.means.shape), *blocks, torch.cat(self._sources))
        msg["value"] = mapped.values.to(given.dtype).view(given.shape)
        self._sources.append(mapped.values.flatten())
        self.converted.append(mapped.converted)
        log_volume = blocks.log_volumes().sum()
        log_det = log_volume + mapped.log_shrinkage.sum()
        self.log_det = self.log_det + log_det.detach()
        self.log_density = self.log_density + log_det
        if self._replaces_priors or effects.is_given:
            msg["fn"] = pyro.distributions.MaskedDistribution(msg["fn"], False)
            log_prior = -(mapped.squares.sum() + given.numel() * math.log(2 * math.pi)) / 2 - log_volume
            self.log_density = self.log_density + log_prior
