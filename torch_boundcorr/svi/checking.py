"""Compare a guide's draws with those of short NUTS chains that start from them."""

import math
from collections.abc import Callable, Mapping
from functools import partial
from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np
import torch
from pyro.infer.autoguide import AutoMultivariateNormal, init_to_uniform
from torch import Tensor

from ..engine.sampler import Settings
from ..engine.sampler.diagnostics import diagnostics, effective_sizes
from ..mcmc.health import Entries
from ..mcmc.retries import Run, sample_with_retries
from ..mcmc.sampling import Sampler, warn_of_obstacles
from ..mcmc.supports import warn_of_moving_supports
from ..mcmc.target import Problem, Site, Target
from ..support.dtypes import Array
from ..support.messages import listing, warn
from ..support.threads import one_thread
from ..support.warning_classes import ChainWarning, GuideWarning
from ..transforms.choices import with_quick_method
from .recentred.guide import AutoRecentred

__all__ = ["compare_with_nuts"]

_CHAINS, _DRAWS, _WARMUP = 2, 500, 350
# A mean that is off by fewer sds than this, or an sd that is off by less than this factor, changes few conclusions.
_MEAN_THAT_MATTERS, _FACTOR_THAT_MATTERS = 0.5, 1.4
# This is the chance that some entry of an exact guide differs by more than the allowance for Monte Carlo error.
_FALSE_ALARMS = 0.01
# These limits are looser than those of `MCMC`, because the chains need only show an error of half an sd, and the
# allowance for their own error grows as they get worse.
_MAX_R_HAT, _MIN_EFFECTIVE, _MAX_DIVERGING = 1.1, 30, 0.01


class _Row(NamedTuple):
    """One site's row of the frame that `SVI.check` returns."""

    mean_error: float
    mean_at: str
    sd_ratio: float
    sd_at: str
    differs: bool
    n_eff: float
    r_hat: float


def compare_with_nuts(model: Callable[[], Any], draws: Mapping[str, Tensor], guide: Any) -> Any:
    from ..whole_frame import WholeFrame

    problem = Problem(model, (), {}, None, init_to_uniform, None, None, None)
    with one_thread():
        target = Target(problem, with_quick_method)
        _require_comparable(target, draws)
        warn_of_moving_supports(problem)
        settings = Settings(_DRAWS, _WARMUP, int(torch.randint(2**62, (), device="cpu")), np.arange(target.size))
        sampler_for = partial(Sampler, report=partial(warn_of_obstacles, set()), is_quiet=False, recentre=True)
        run = sample_with_retries(target, sampler_for, partial(_starts, draws), settings, may_shorten_steps=True)
        rows = {site.name: _compare(run, site, draws[site.name]) for site in run.target.sites if site.shape.numel()}
    _warn(rows, run.chains.diverging, _advice(guide, has_effects=bool(run.route.target.effects)))
    return WholeFrame(list(rows.values()), index=list(rows)).rename_axis("site")


def _require_comparable(target: Target, draws: Mapping[str, Tensor]) -> None:
    if not target.is_on_cpu:
        raise ValueError("check needs a model on the CPU, but a latent site is on another device")
    if not target.size:
        raise ValueError("check compares continuous latent sites, but the model has none")
    for site in target.sites:
        if site.name not in draws:
            raise ValueError(f"the guide does not sample the model's site {site.name!r}, so it cannot be checked")


def _starts(draws: Mapping[str, Tensor], target: Target) -> list[Array]:
    """Start at the guide's first draws. A random start takes the place of one that has no density."""
    points = [target.point_of({name: values[chain] for name, values in draws.items()}) for chain in range(_CHAINS)]
    return [
        point if np.isfinite(point).all() and target.pyro_density(point)[0] > -math.inf else target.starts(1)[0]
        for point in points
    ]


def _compare(run: Run, site: Site, guide_draws: Tensor) -> _Row:
    values = site.transform(run.coordinates(site).to(site.dtype))
    entries = Entries(site.name, values, site.constraint)
    chains = entries.values
    guided = entries.pick(guide_draws.reshape(1, len(guide_draws), *values.shape[2:]))[0]
    mean, sd, found = chains.mean((0, 1)), chains.std((0, 1)), diagnostics(chains)
    with np.errstate(all="ignore"):
        mean_errors, log_ratios = (guided.mean(0) - mean) / sd, np.log(guided.std(0) / sd)
        mean_noise = np.sqrt(1 / found.effective + guided.var(0) / sd**2 / len(guided))
        squares = ((chains - mean) / sd) ** 2
        ratio_noise = np.sqrt(squares.var((0, 1)) / effective_sizes(squares) / 4 + 0.5 / len(guided))
    allowance = NormalDist().inv_cdf(1 - _FALSE_ALARMS / (4 * run.target.size))
    is_off = abs(mean_errors) > np.maximum(_MEAN_THAT_MATTERS, allowance * mean_noise)
    is_off |= abs(log_ratios) > np.maximum(math.log(_FACTOR_THAT_MATTERS), allowance * ratio_noise)
    worst_mean, worst_sd = int(abs(mean_errors).argmax()), int(abs(log_ratios).argmax())
    return _Row(
        mean_error=float(mean_errors[worst_mean]),
        mean_at=entries.short_label(worst_mean),
        sd_ratio=math.exp(log_ratios[worst_sd]),
        sd_at=entries.short_label(worst_sd),
        differs=bool(is_off.any()),
        n_eff=float(found.effective.min()),
        r_hat=float(found.r_hat.max()),
    )


def _advice(guide: Any, has_effects: bool) -> str:
    """Name a guide that may do better than the one in use."""
    if has_effects and not isinstance(guide, AutoRecentred):
        return "use bc.AutoRecentred, which suits hierarchies, or use bc.MCMC"
    if isinstance(guide, (AutoRecentred, AutoMultivariateNormal)):
        return "use bc.MCMC"
    return "use a richer guide, such as AutoMultivariateNormal, or use bc.MCMC"


def _warn(rows: Mapping[str, _Row], diverging: Array, advice: str) -> None:
    unmixed = [name for name, row in rows.items() if not (row.r_hat <= _MAX_R_HAT and row.n_eff >= _MIN_EFFECTIVE)]
    faults = [f"they have not mixed in {listing(map(repr, unmixed), ', ')}"] if unmixed else []
    if diverging.mean() > _MAX_DIVERGING:
        faults.append(f"{diverging.sum()} of {diverging.size} transitions diverged")
    if faults:
        warn(
            f"the check's chains cannot be trusted, as {' and '.join(faults)}. Run bc.MCMC for longer, or "
            "reparameterise the model",
            ChainWarning,
        )
    differing = [
        f"{name!r} (a mean is off by {abs(row.mean_error):.1f} sds, and an sd is {row.sd_ratio:.2f} of the chains')"
        for name, row in rows.items()
        if row.differs
    ]
    if differing:
        warn(
            f"the guide differs from the posterior in {listing(differing, ', ')}. If training has settled, {advice}",
            GuideWarning,
        )
