"""A Pyro model's posterior, as a density on one flat vector."""

import copy
import math
import re
import warnings
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import torch
from pyro import poutine
from pyro.distributions import ImproperUniform
from pyro.infer.autoguide import init_to_uniform
from pyro.infer.autoguide.initialization import InitMessenger
from pyro.infer.mcmc.util import initialize_model
from pyro.ops.integrator import potential_grad
from torch import Tensor
from torch.distributions import Transform, biject_to
from torch.distributions.transforms import identity_transform

from ..constraints import StructuredConstraint, structured_part
from ..distributions import _RestrictedLKJ
from ..support.dtypes import Array
from ..support.stand_ins import standing_in
from ..transforms.choices import with_quick_method
from .recentring import Effects, Recentring, effects_in

__all__ = ["Problem", "Site", "Target", "is_unobserved_part", "latent_values", "start_inside"]

# Each chain's start is sought this often, as in Pyro.
_MAX_STARTS = 100
_MAX_HALVINGS, _CLIFF = 3, 100.0
_OUT_OF_RANGE = re.compile(r"index.* out of (range|bounds)")


class Site(NamedTuple):
    name: str
    #: The site's place in the vector, and the shape and dtype of its coordinates.
    place: slice
    shape: torch.Size
    dtype: torch.dtype
    #: The map from the site's coordinates to its value.
    transform: Transform
    #: The site's constraint with the method that is in use, or None if the constraint is not from this package.
    constraint: StructuredConstraint | None
    #: The same constraint as the user wrote it, or None if the site must keep Pyro's map.
    support: StructuredConstraint | None

    def coordinates(self, vector: Tensor) -> Tensor:
        """Return this site's part of a vector, or of a batch of vectors, in float64."""
        return vector[..., self.place].reshape(vector.shape[:-1] + self.shape)


class Initialized(NamedTuple):
    """The results of Pyro's ``initialize_model``."""

    potential: Any
    #: The map from each latent site's value to its coordinates.
    transforms: dict[str, Transform]
    trace: Any


@dataclass(frozen=True)
class Problem:
    """A model with its arguments and the kernel's settings, or else a potential."""

    model: Callable[..., Any] | None
    arguments: tuple[Any, ...]
    options: dict[str, Any]
    potential: Callable[..., Tensor] | None
    init_strategy: Callable[..., Any]
    max_plate_nesting: int | None
    #: The maps from the sites' values to their coordinates, if the kernel was given them.
    transforms: Mapping[str, Transform] | None
    #: The coordinates at which each chain starts, if they were given.
    starts: list[dict[str, Tensor]] | None

    def initialize(self, transforms: Mapping[str, Transform] | None) -> Initialized:
        _, potential, found, trace = initialize_model(
            self.model,
            self.arguments,
            self.options,
            transforms=transforms,
            max_plate_nesting=self._plate_nesting,
            init_strategy=self._start_of,
            initial_params={},
        )
        return Initialized(potential, found, trace)

    @cached_property
    def _plate_nesting(self) -> int:
        """Count the model's nested plates. Pyro's own count would draw from this package's priors, which is slow."""
        if self.max_plate_nesting is not None:
            return self.max_plate_nesting
        model = InitMessenger(lambda site: start_inside(site["fn"]))(self.model)  # type: ignore[arg-type]
        trace = poutine.trace(model).get_trace(*self.arguments, **self.options)
        sites = [site for site in trace.nodes.values() if site["type"] == "sample"]
        axes = [frame.dim for site in sites for frame in site["cond_indep_stack"]]
        return -min((axis for axis in axes if axis is not None), default=0)

    def _start_of(self, site: dict[str, Any]) -> Any:
        """Start a site by the kernel's strategy. This package's priors give a point near the centre, not a draw."""
        if self.init_strategy is init_to_uniform and (value := start_inside(site["fn"])) is not None:
            return value
        with standing_in({_RestrictedLKJ.sample: start_inside}):
            return self.init_strategy(site)


def start_inside(law: Any, sample_shape: Any = ()) -> Tensor | None:
    """Return a random value well inside a law's support, or None if a draw from it is quick and possible."""
    if isinstance(law, ImproperUniform):
        to_support = biject_to(law.support)
        return to_support(torch.empty(to_support.inverse_shape(law.shape(sample_shape))).uniform_(-2, 2))
    support = structured_part(law.support)
    if support is None:
        return None
    prior = law
    while hasattr(prior, "base_dist"):
        prior = prior.base_dist
    like = getattr(prior, "concentration", getattr(prior, "loc", torch.empty(0)))
    x = like.new_empty((*sample_shape, *law.shape()[:-2], support.num_free)).uniform_(-1, 1)
    transform = biject_to(with_quick_method(support))
    value = transform(x if transform.codomain.method == "guarded" else x / math.sqrt(support.dim))
    value._pyro_custom_init = False
    return value.detach()


class Target:
    """The posterior of a `Problem`, as a density on one vector. Pyro's own potential defines that density.

    ``choose`` takes each of our constraints to one with the map to use. With None, every site keeps Pyro's map.
    """

    def __init__(self, problem: Problem, choose: Callable[[StructuredConstraint], StructuredConstraint] | None) -> None:
        self.problem = problem
        #: The maps that Pyro would use, from each site's value to its coordinates.
        self.pyro_transforms: dict[str, Transform] = dict(problem.transforms or {})
        #: Pyro's own potential, in the coordinates of those transforms.
        self.pyro_potential = problem.potential
        self._potential: Any = problem.potential
        self.is_on_cpu = True
        #: The sites whose coordinates are recentred, in the model's order.
        self.effects: list[Effects] = []
        #: The coordinates that ``obs_mask`` leaves without a density. They get a normal one, so that they cannot drift.
        self.unused = np.zeros(0, np.int64)
        if problem.model is None:
            coordinates = (problem.starts or [{}])[0]
            self.sites = _sites_of(coordinates, {}, {}, {})
            self.is_on_cpu = all(value.is_cpu for value in coordinates.values())
            return
        self.pyro_potential, self.pyro_transforms, trace = problem.initialize(problem.transforms)
        maps = {name: transform.inv for name, transform in self.pyro_transforms.items()}
        constraints, supports = {}, {}
        for name in maps if problem.transforms is None else ():
            if (support := structured_part(trace.nodes[name]["fn"].support)) is not None:
                constraints[name] = support if choose is None else choose(support)
                supports[name] = None if choose is None else support
                maps[name] = biject_to(constraints[name])
        values = latent_values(trace)
        coordinates = {name: value.new_empty(maps[name].inverse_shape(value.shape)) for name, value in values.items()}
        self.sites = _sites_of(coordinates, maps, constraints, supports)
        self.unused = np.flatnonzero(np.concatenate([[], *(_is_unused(site, trace) for site in self.sites)]))
        self._potential = self.pyro_potential
        if constraints:
            self._potential = problem.initialize({name: transform.inv for name, transform in maps.items()}).potential
        self.is_on_cpu = all(value.is_cpu for value in values.values())

    @property
    def size(self) -> int:
        return self.sites[-1].place.stop if self.sites else 0

    @property
    def ordinary_places(self) -> Array:
        """The places in the vector of the coordinates that are not recentred."""
        is_ordinary, names = np.ones(self.size, bool), {effects.name for effects in self.effects}
        for site in self.sites:
            is_ordinary[site.place] = site.name not in names
        return np.flatnonzero(is_ordinary)

    def _coordinates_at(self, point: Array) -> dict[str, Tensor]:
        vector = torch.from_numpy(point)
        return {site.name: site.coordinates(vector).to(site.dtype, copy=True) for site in self.sites}

    def recentred(self) -> "Target":
        """Return this target in the recentred coordinates of its effects, or itself if it has none."""
        if self.problem.model is None or self.problem.transforms is not None:
            return self
        points = np.random.default_rng(0).uniform(-1, 1, (2, self.size))
        runs = [partial(self._potential, self._coordinates_at(point)) for point in points]
        twin = copy.copy(self)
        with suppress(Exception), torch.no_grad(), warnings.catch_warnings():  # the model may fail at such a point
            warnings.simplefilter("ignore")
            twin.effects = effects_in(runs, {site.name: site.shape for site in self.sites})
        return twin if twin.effects else self

    def pyro_density(self, point: Array) -> tuple[float, Array]:
        """Return the log density and its gradient. An index that is out of range gives no density."""
        try:
            with torch.enable_grad():
                grads, potential = potential_grad(self._recentred_potential, self._coordinates_at(point))
        except (IndexError, RuntimeError) as error:
            if not _OUT_OF_RANGE.search(str(error)):
                raise
            return -math.inf, np.zeros(len(point))
        slope = -self._flat(grads)
        if not (potential.isfinite() and np.isfinite(slope).all()):
            return -math.inf, np.zeros(len(point))
        unused = point[self.unused]
        slope[self.unused] -= unused
        return -potential.item() - unused @ unused / 2, slope

    def _recentred_potential(self, coordinates: dict[str, Tensor]) -> Tensor:
        """Return Pyro's own potential at the effects that these coordinates stand for, less the log-det."""
        if not self.effects:
            return self._potential(coordinates)
        with Recentring(self.effects, coordinates, replaces_priors=False) as recentring:
            return self._potential(coordinates) - recentring.log_density

    def pyro_extras(self, point: Array) -> Array:
        """Return the log-det of the recentring, and then each site's `recentring.effects.Mapped.converted`."""
        coordinates = self._coordinates_at(point)
        with torch.no_grad(), Recentring(self.effects, coordinates, replaces_priors=True) as recentring:
            self._potential(coordinates)
        return torch.cat([own.flatten() for own in (recentring.log_det, *recentring.converted)]).numpy()

    def _flat(self, coordinates: Mapping[str, Tensor]) -> Array:
        return torch.cat([coordinates[site.name].detach().double().reshape(-1) for site in self.sites]).numpy()

    def log_density_by(self, in_one_pass: Callable[[Transform, Tensor], Any] | None) -> Callable[[Tensor], Any]:
        """Return a function that gives the same density in torch, and then the parts of `pyro_extras` if there are any.

        ``in_one_pass`` may give the value and the log-det of one of our maps.
        """
        potential: Any = self._potential
        if any(site.constraint for site in self.sites):
            transforms = {
                site.name: identity_transform if site.constraint else site.transform.inv for site in self.sites
            }
            potential = self.problem.initialize(transforms).potential

        def log_density(vector: Tensor) -> list[Tensor]:
            parts = vector.split([site.shape.numel() for site in self.sites])
            coordinates = {
                own.name: flat.view(own.shape).to(own.dtype) for own, flat in zip(self.sites, parts, strict=True)
            }
            total, inputs = vector.new_zeros(()), dict(coordinates)
            for site in self.sites:
                if site.constraint is not None:
                    x = coordinates[site.name]
                    found = in_one_pass and in_one_pass(site.transform, x)
                    inputs[site.name], log_det = found or _value_and_log_det(site.transform, x)
                    total = total + log_det.sum()
            if len(self.unused):
                total = total - vector[self.unused].square().sum() / 2
            if not self.effects:
                return [total - potential(inputs)]
            with Recentring(self.effects, coordinates, replaces_priors=True) as recentring:
                total = total - potential(inputs)
            return [total + recentring.log_density, recentring.log_det, *recentring.converted]

        return log_density

    def point_of(self, values: Mapping[str, Tensor]) -> Array:
        """Return the vector of coordinates for the latent sites' values."""
        return self._flat({site.name: site.transform.inv(values[site.name]) for site in self.sites})

    def starts(self, count: int) -> list[Array]:
        """Return a point for each chain, at which the density and its gradient are finite."""
        if self.problem.starts is None:
            return [self._random_start() for _ in range(count)]
        points = [self._flat(start) for start in self.problem.starts]
        for point in points:
            if self.pyro_density(point)[0] == -math.inf:
                raise ValueError(f"no chain can start at initial_params, as {self._fault_at(point)}. Move the start")
        return points

    def _random_start(self) -> Array:
        for _ in range(_MAX_STARTS):
            point = self.point_of(latent_values(self.problem.initialize(self.pyro_transforms).trace))
            height, _ = self.pyro_density(point)
            if height > -math.inf:
                return self._pulled_in(point, height) if self.problem.init_strategy is init_to_uniform else point
        raise ValueError(
            "Model specification seems incorrect - cannot find valid initial params. "  # these are Pyro's words
            f"At the last of {_MAX_STARTS} tries, {self._fault_at(point)}. Check that site's data for NaN and for "
            "values outside its support, or pass NUTS another init_strategy, such as init_to_median or init_to_value"
        )

    def _pulled_in(self, point: Array, height: float) -> Array:
        """Move a random start toward 0 while that raises its log density by a large amount."""
        for _ in range(_MAX_HALVINGS):
            nearer, _ = self.pyro_density(point / 2)
            if nearer - height < max(_CLIFF, abs(nearer)):
                break
            point, height = point / 2, nearer
        return point

    def _fault_at(self, point: Array) -> str:
        """Say in a clause which site has no finite density or gradient at a point."""
        coordinates = self._coordinates_at(point)
        with suppress(Exception):
            values = {site.name: site.transform(coordinates[site.name]) for site in self.sites}
            model = poutine.condition(self.problem.model, data=values)  # type: ignore[arg-type]
            trace = poutine.trace(model).get_trace(*self.problem.arguments, **self.problem.options)
            trace.compute_log_prob()
            for name, node in trace.nodes.items():
                if node["type"] == "sample" and not node["log_prob_sum"].isfinite():
                    return f"the site {name!r} has a log density of {node['log_prob_sum'].item()}"
        with suppress(Exception), torch.enable_grad():
            for name, grad in potential_grad(self._potential, coordinates)[0].items():
                if not grad.isfinite().all():
                    return f"the gradient with respect to the site {name!r} is not finite"
        return "the log density is not finite"


def is_unobserved_part(name: str, trace: Any) -> bool:
    """Say whether a site is the latent part of one with ``obs_mask``.

    Pyro splits such a site ``y`` into ``y_observed``, which has the mask, and ``y_unobserved``, which has all entries.
    """
    whole = name.removesuffix("_unobserved")
    is_split = whole != name and whole in trace.nodes and f"{whole}_observed" in trace.nodes
    return is_split and bool(trace.nodes[whole]["infer"].get("_deterministic"))


def _is_unused(site: Site, trace: Any) -> Array:
    """Mark the coordinates of a site that nothing depends on, because ``obs_mask`` puts observations in their place."""
    observed = trace.nodes.get(site.name.removesuffix("unobserved") + "observed")
    if not is_unobserved_part(site.name, trace) or not isinstance(observed["mask"], Tensor):
        return np.zeros(site.shape.numel(), bool)
    batch = trace.nodes[site.name]["fn"].batch_shape
    num_uses = (~observed["mask"]).expand(torch.broadcast_shapes(observed["mask"].shape, batch)).sum_to_size(batch)
    return np.repeat(num_uses.flatten().cpu().numpy() == 0, site.shape.numel() // max(batch.numel(), 1))


def _value_and_log_det(transform: Transform, x: Tensor) -> tuple[Tensor, Tensor]:
    value = transform(x)
    return value, transform.log_abs_det_jacobian(x, value)


def latent_values(trace: Any) -> dict[str, Tensor]:
    """Return the values of the latent sites that are sampled, and not enumerated."""
    sites: dict[str, Any] = dict(poutine.util.prune_subsample_sites(trace).iter_stochastic_nodes())
    return {name: site["value"].detach() for name, site in sites.items() if not site["fn"].has_enumerate_support}


def _sites_of(
    coordinates: Mapping[str, Tensor],
    maps: Mapping[str, Transform],
    constraints: Mapping[str, StructuredConstraint],
    supports: Mapping[str, StructuredConstraint | None],
) -> list[Site]:
    sites, start = [], 0
    for name, own in sorted(coordinates.items()):
        place = slice(start, start + own.numel())
        transform = maps.get(name, identity_transform)
        sites.append(Site(name, place, own.shape, own.dtype, transform, constraints.get(name), supports.get(name)))
        start = place.stop
    return sites
