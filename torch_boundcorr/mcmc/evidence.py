"""A model's evidence, by bridge sampling from a run's draws. Recentred, even a large posterior is nearly normal."""

import hashlib
import math
from collections import Counter
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from pyro import poutine
from pyro.distributions import ImproperUniform, MaskedDistribution
from torch import Tensor

from ..distributions import _RestrictedLKJ
from ..priors.normalizer import normalizer_of
from ..results.sites import without_mask
from ..support.bridge import Proposal, log_ratios, solve_bridge
from ..support.dtypes import Array
from ..support.progress import progress
from ..transforms.choices import with_quick_method
from .recentring import RecentringError
from .routes import Route, checks_at, routes
from .target import Problem, Target, is_unobserved_part

__all__ = ["log_evidence"]

_MIN_DRAWS = 200
# Neighbouring draws are alike, so the error comes from the spread between so many stretches, or between longer ones.
_STRETCHES, _MIN_STRETCH = 40, 12
_CHECKED_DRAWS = 3


def log_evidence(
    problem: Problem, samples: Mapping[str, Tensor], report: Callable[[list[str]], None], is_quiet: bool
) -> tuple[float, float]:
    """Return the log evidence and its standard error. The first two axes of the samples are (chain, draw)."""
    if problem.model is None:
        raise ValueError("log_evidence needs a model, but the kernel has only a potential_fn. Pass NUTS the model")
    problem = replace(problem, transforms=None, starts=None)
    target = Target(problem, with_quick_method)
    _require_draws(target, samples)
    trace = _trace_at(problem, {name: values[0, -1] for name, values in samples.items()})
    _require_proper_priors(trace, {site.name for site in target.sites})
    correction, correction_error = _constants_of_our_priors(trace)
    correction -= len(target.unused) * math.log(2 * math.pi) / 2  # the normal density of these lacks its constant
    written = _coordinates_of(target, samples)
    for route in routes(target, written[0, -1], is_quiet, recentre=True):
        report(route.obstacles)
        with suppress(RecentringError):
            points = route.coordinates.fit_to_written(route.density, written)
            if route.agrees(checks_at(route.target, list(points[-1, -_CHECKED_DRAWS:]))):
                break
    value, error = _bridge(route, points, is_quiet)
    return value + correction, math.hypot(error, correction_error)


def _require_draws(target: Target, samples: Mapping[str, Tensor]) -> None:
    if not target.size or not target.is_on_cpu:
        raise ValueError("log_evidence needs a model on the CPU that has a continuous latent site")
    for site in target.sites:
        if site.name not in samples:
            raise ValueError(
                f"log_evidence needs the draws of each latent site, but save_params left out {site.name!r}. Run "
                "again without save_params"
            )
    num_chains, num_draws = samples[target.sites[0].name].shape[:2]
    if num_chains * num_draws < _MIN_DRAWS or num_draws < 2:
        raise ValueError(
            f"log_evidence needs at least {_MIN_DRAWS} draws, but the run has {num_chains * num_draws}. Run again "
            "with num_samples=2000"
        )


def _trace_at(problem: Problem, values: dict[str, Tensor]) -> Any:
    model = poutine.condition(problem.model, data=values)  # type: ignore[arg-type]
    return poutine.util.prune_subsample_sites(poutine.trace(model).get_trace(*problem.arguments, **problem.options))


def _parts_of(law: Any) -> list[Any]:
    """List a distribution and those that it wraps."""
    inner = getattr(law, "base_dist", getattr(law, "component_distribution", None))
    return [law, *(_parts_of(inner) if inner is not None else [])]


def _require_proper_priors(trace: Any, continuous: set[str]) -> None:
    for name, site in trace.nodes.items():
        if site["type"] != "sample" or (site["is_observed"] and name not in continuous):
            continue
        parts = _parts_of(site["fn"])
        masks = [without_mask(part, None)[1] for part in parts if isinstance(part, MaskedDistribution)]
        if not is_unobserved_part(name, trace):
            masks.append(without_mask(site["fn"], site["mask"])[1])
        faults = {
            "is improper": any(isinstance(part, ImproperUniform) for part in parts),
            "is masked": not all(mask.all() for mask in masks),
            "is scaled": bool((torch.as_tensor(site["scale"]) != 1).any()),
        }
        for fault in (fault for fault, is_so in faults.items() if is_so):
            raise ValueError(
                f"log_evidence needs priors that integrate to 1, but that of the site {name!r} {fault}. Give the site "
                "a proper prior, outside any mask or scale. If other terms are its real prior, take this one back out "
                "with a pyro.factor"
            )


def _constants_of_our_priors(trace: Any) -> tuple[float, float]:
    """Return what gives each of our priors its own normalising constant, and the error of all those constants."""
    correction = 0.0
    #: How often each constant counts. One that counts twice has twice the error.
    counts: Counter[tuple[Any, float]] = Counter()
    for name, site in trace.nodes.items():
        parts = _parts_of(site["fn"]) if site["type"] == "sample" else [None]
        prior = parts[-1]
        if not isinstance(prior, _RestrictedLKJ) or not prior.support._structure.is_restricted:
            continue
        if not prior.normalized and any(hasattr(part, "component_distribution") for part in parts):
            raise ValueError(f"log_evidence needs normalized=True in the priors that the site {name!r} mixes")
        batch = torch.broadcast_shapes(prior.batch_shape, site["value"].shape[:-2])
        for concentration, count in Counter(_concentrations(prior, batch)).items():
            counts[prior.support._structure, concentration] += count
            correction += count * prior._lacking_constant(concentration)
    errors = [count * normalizer_of(structure).at(own)[1] for (structure, own), count in counts.items()]
    return correction, math.hypot(*errors)


def _concentrations(prior: _RestrictedLKJ, batch: torch.Size) -> list[float]:
    if prior._number is not None:
        return [prior._number] * batch.numel()
    return prior.concentration.expand(batch).flatten().tolist()


def _coordinates_of(target: Target, samples: Mapping[str, Tensor]) -> Array:
    """Return the draws' coordinates by (chain, draw)."""
    parts = []
    for site in target.sites:
        values = samples[site.name].detach()
        # Our maps allow for rounding in the values' own dtype.
        coordinates = site.transform.inv(values if site.constraint else values.double()).double()
        parts.append(coordinates.reshape(*values.shape[:2], -1))
    points = torch.cat(parts, -1).numpy()
    # A value that was rounded onto the edge of its support has no coordinates. The draw before it takes its place.
    for chain in points:
        is_finite = np.isfinite(chain).all(1)
        if is_finite.mean() < 0.99:
            raise ValueError("log_evidence cannot use draws that lie on the edge of their support. Sample in float64")
        chain[:] = chain[np.maximum.accumulate(np.where(is_finite, np.arange(len(chain)), is_finite.argmax()))]
    return points


def _bridge(route: Route, points: Array, is_quiet: bool) -> tuple[float, float]:
    """Fit a normal to the first half of each chain, and bridge it to the second half."""
    fitted, draws = np.array_split(points, 2, axis=1)
    if not fitted.std((0, 1)).all():
        raise ValueError("log_evidence cannot use chains that have not moved. Mend what their warnings name")
    draws = draws.reshape(-1, points.shape[-1])
    num_stretches = min(_STRETCHES, len(draws) // _MIN_STRETCH)
    draws = draws[len(draws) % num_stretches :]
    metric = route.coordinates.whitening(route.density, fitted)
    proposal = Proposal.fitted_to(metric.shrink(fitted), route.coordinates.leading())
    # The seed comes from the draws, so an estimate is repeatable, and those of two runs are independent.
    rng = np.random.default_rng(list(hashlib.sha256(draws[-1].tobytes()).digest()))
    with progress("weighing the evidence", 2 * len(draws), is_quiet) as tick:
        ratios = log_ratios(lambda y: route.density(metric.stretch(y)), proposal, metric.shrink(draws), rng, tick)
    value, error = solve_bridge(*(np.reshape(own, (num_stretches, -1)).T for own in ratios))
    return float(value) + metric.log_volume, float(error)
