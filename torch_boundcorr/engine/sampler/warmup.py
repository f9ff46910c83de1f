"""The first part of a warm-up: short pilot runs, until the chains have arrived and a metric has been chosen.

NUTS learns a scale for each coordinate, but not how the coordinates move together. That takes many more draws to
learn than a warm-up has, where a Hessian takes one gradient for each coordinate. A Hessian is only of use if it is
taken where the posterior is, and its axes add to the cost of each step. So the pilot runs in rounds until
the chains stop climbing. A last round then tries the Hessian's metric, which is kept only if it pays.

Work is counted and never timed, so that a seed repeats a run.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ...support.dtypes import Array
from .chains import Chains, Density, Settings
from .metrics import AxisMetric, axis_metric, hessian_of, krylov_metric

__all__ = ["Refitting", "can_refit", "run_with_pilot", "whitening_about"]

#: A run takes a metric and the chains' starts, and gives draws in the density's own coordinates.
Run = Callable[[AxisMetric, Sequence[Array], Settings], Chains]

_ROUND_WARMUP, _ROUND_DRAWS = 45, 25
_ROUND = _ROUND_WARMUP + _ROUND_DRAWS
_MAX_ROUNDS = 12
# A shorter warm-up than this has no pilot, and the pilot always leaves this many steps for the rest.
_MIN_WARMUP, _MIN_REST = 200, 100
# Coordinates that can be refitted are worth a pilot even in a shorter warm-up. Until the first fit they may be poor.
_MIN_WARMUP_TO_REFIT, _DEPTH_BEFORE_FIT = 50, 5
# In fitted and whitened coordinates, little but the step size is left to learn.
_REST_AFTER_REFIT = 200
# The Hessian is averaged over this many draws and their mirror images.
_PAIRS, _PAIRS_AFTER_REFIT = 2, 4
_MAX_SIZE, _MAX_AXIS_CELLS = 1000, 2**15
# The sampler's own work in a leapfrog step has these parts, in the units of `NativeDensity.cost`.
_STEP_COST, _COST_PER_COORDINATE, _COST_PER_AXIS_CELL = 10_000, 100, 4
# A whitening that suits the draws also makes each transition worth more. So it is kept unless it adds this much work.
_MAX_EXTRA_WORK = 0.3


class Refitting(NamedTuple):
    """The means by which a density fits most of its own coordinates to the posterior."""

    #: This function changes those coordinates to suit some draws, and gives the same draws in the new coordinates.
    refit: Callable[[Array], Array]
    #: The places of the coordinates that are left to be whitened.
    leading: Array
    #: This function gives the places of each set of fitted coordinates that may still move as one.
    herds: Callable[[], list[Array]]


class _Round(NamedTuple):
    """One pilot run of all the chains."""

    metric: AxisMetric
    #: The draws and the density's gradients at them, by (chain, draw, coordinate).
    points: Array
    slopes: Array
    #: The mean log density of each chain.
    heights: Array
    leapfrogs: float

    @property
    def deviations(self) -> Array:
        return (self.points - self.points.mean(1, keepdims=True)).reshape(-1, self.points.shape[-1])


def can_refit(settings: Settings) -> bool:
    """Say whether a warm-up is long enough for a pilot that fits the density's own coordinates."""
    return settings.warmup >= _MIN_WARMUP_TO_REFIT and settings.adapts_step_size


def run_with_pilot(
    run: Run, density: Density, starts: Sequence[Array], settings: Settings, refitting: Refitting | None = None
) -> Chains:
    if refitting is not None:
        return _run_with_refits(run, density, starts, settings, refitting)
    if settings.warmup < _MIN_WARMUP or not settings.adapts_step_size:
        return run(AxisMetric.scaling(np.ones(len(starts[0]))), starts, settings)
    rounds = _rounds_until_arrival(run, density, starts, settings, settings, lambda last: last)
    plain = rounds[-1]
    metric = _scales(plain)
    whitening = _whitening(density, plain, settings)
    if whitening is not None:
        rounds.append(_run_round(run, density, whitening, _ends(plain), settings))
        if _work(rounds[-1], density) < (1 + _MAX_EXTRA_WORK) * _work(plain, density):
            metric = whitening
    return run(metric, _ends(rounds[-1]), _rest(settings, rounds, is_whitened=metric is whitening))


def _run_with_refits(
    run: Run, density: Density, starts: Sequence[Array], settings: Settings, refitting: Refitting
) -> Chains:
    """Fit the density's coordinates after each round. Those that it leaves are few, so whitening them always pays."""

    def refitted(last: _Round) -> _Round:
        return _measured(density, refitting.refit(last.points), last.metric, last.leapfrogs)

    first = settings._replace(depth=min(settings.depth, _DEPTH_BEFORE_FIT))
    rounds = _rounds_until_arrival(run, density, starts, first, settings, refitted)
    metric = whitening_about(density, rounds[-1].points, refitting)
    rest = _rest(settings, rounds, is_whitened=bool(len(metric.gains)))
    if settings.may_shorten_warmup:
        rest = rest._replace(warmup=min(rest.warmup, _REST_AFTER_REFIT))
    return run(metric, _ends(rounds[-1]), rest)


def whitening_about(density: Density, points: Array, refitting: Refitting) -> AxisMetric:
    """Return a metric for a density whose coordinates have been fitted, from its draws by (chain, draw)."""
    last = _measured(density, points, AxisMetric.scaling(np.ones(points.shape[-1])), leapfrogs=math.nan)
    plain = _scales(last)
    herds = refitting.herds()
    if not len(refitting.leading):
        return plain
    mirrored = _mirrored(density, last, _PAIRS_AFTER_REFIT)
    metric = krylov_metric(density, mirrored, plain.scale, refitting.leading, herds)
    return _if_it_suits(last, metric, metric.places) or plain


def _rounds_until_arrival(
    run: Run,
    density: Density,
    starts: Sequence[Array],
    first: Settings,
    later: Settings,
    after_round: Callable[[_Round], _Round],
) -> list[_Round]:
    """Run the pilot, with these settings for its first round and its later ones."""
    rounds = [after_round(_run_round(run, density, AxisMetric.scaling(np.ones(len(starts[0]))), starts, first))]
    while True:
        last = _run_round(run, density, _scales(rounds[-1]), _ends(rounds[-1]), later)
        has_arrived = _has_arrived(rounds[-1], last)
        rounds.append(after_round(last))
        if has_arrived or len(rounds) == _MAX_ROUNDS:
            return rounds


def _rest(settings: Settings, rounds: Sequence[_Round], is_whitened: bool) -> Settings:
    """Return the settings for what is left of a run after its pilot."""
    warmup = max(settings.warmup - _ROUND * len(rounds), min(_MIN_REST, settings.warmup))
    return settings._replace(warmup=warmup, has_low_rank=settings.has_low_rank and not is_whitened)


def _run_round(run: Run, density: Density, metric: AxisMetric, starts: Sequence[Array], settings: Settings) -> _Round:
    everything = np.arange(len(metric.scale))
    short = settings._replace(warmup=_ROUND_WARMUP, draws=_ROUND_DRAWS, kept=everything, has_low_rank=False)
    chains = run(metric, starts, short)
    return _measured(density, chains.points, metric, float(chains.leapfrogs.mean()))


def _measured(density: Density, points: Array, metric: AxisMetric, leapfrogs: float) -> _Round:
    values, slopes = zip(*map(density, points.reshape(-1, points.shape[-1])), strict=True)
    heights = np.reshape(values, points.shape[:2]).mean(1)
    return _Round(metric, points, np.reshape(slopes, points.shape), heights, leapfrogs)


def _ends(last: _Round) -> list[Array]:
    return list(last.points[:, -1])


def _has_arrived(before: _Round, last: _Round) -> bool:
    """Say whether no chain has climbed since the round before, by more than a normal's log density varies."""
    spread = math.sqrt(last.points.shape[-1] / 2)
    return bool((last.heights - before.heights < 3 + 3 * spread).all())


def _scales(last: _Round) -> AxisMetric:
    """Scale each coordinate as nutpie does, by the root of the ratio of its sd to that of its gradient."""
    with np.errstate(all="ignore"):
        scale = np.sqrt(last.deviations.std(0) / last.slopes.std(1).mean(0))
    return AxisMetric.scaling(np.where(np.isfinite(scale) & (scale > 0), scale, 1.0))


def _whitening(density: Density, last: _Round, settings: Settings) -> AxisMetric | None:
    """Return the metric from the Hessian, or None if it would cost too much to find or would not suit the draws."""
    num_chains, _, size = last.points.shape
    num_steps = num_chains * (settings.warmup + settings.draws) * last.leapfrogs
    widths = 0.01 * last.deviations.std(0)
    if not 1 < size <= _MAX_SIZE or 2 * _PAIRS * size > num_steps / 10 or not widths.all():
        return None
    hessians = [hessian_of(density, point, widths) for point in _mirrored(density, last, _PAIRS)]
    return _if_it_suits(last, axis_metric(np.mean(hessians, axis=0), _MAX_AXIS_CELLS), np.arange(size))


def _mirrored(density: Density, last: _Round, num_pairs: int) -> list[Array]:
    """Return some draws and their mirror images, which cancel what a Hessian has only by the chance of a draw."""
    points = []
    for pair in range(num_pairs):
        chain = last.points[pair % len(last.points)]
        draw = chain[-1 - pair * len(chain) // num_pairs]
        points += [draw, 2 * chain.mean(0) - draw]
    return [point for point in points if np.isfinite(density(point)[0])]


def _if_it_suits(last: _Round, metric: AxisMetric, places: Array) -> AxisMetric | None:
    """Return a metric if it fits the coordinates at some places better than scales alone do."""
    return metric if _misfit(last, metric)[places].mean() < _misfit(last, _scales(last))[places].mean() else None


def _misfit(last: _Round, metric: AxisMetric) -> Array:
    """Return for each coordinate what nutpie's own scales minimise. It is 1 for independent normals, or else more."""
    slopes = metric.pull_back(last.slopes.reshape(last.deviations.shape))
    return metric.shrink(last.deviations).std(0) * slopes.std(0)


def _work(last: _Round, density: Density) -> float:
    """Return the cost of a transition. A density in Python costs so much that only the number of steps counts."""
    gradient_cost = getattr(density, "cost", math.inf)
    if gradient_cost == math.inf:
        return last.leapfrogs
    own_cost = _STEP_COST + _COST_PER_COORDINATE * len(last.metric.scale) + _COST_PER_AXIS_CELL * last.metric.axes.size
    return last.leapfrogs * (gradient_cost + own_cost)
