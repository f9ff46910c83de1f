"""Look for a posterior's modes, and warn if the chains have missed one that matters.

Restrictions that the data dislike can make several modes, and so can missing cells. Chains do not cross between
them, and may all agree on one that is negligible. So wherever there are restrictions or gaps, climbs set out from
scattered matrices, until a run of them finds nothing new.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..engine.sampler import Density
from ..support.ascent import ascend
from ..support.dtypes import Array
from ..support.messages import pair_name, warn
from ..support.progress import progress
from ..support.warning_classes import ChainWarning
from .data.conflicts import contradictions
from .model import Model
from .whitening import Whitening

__all__ = ["Survey", "Surveyor", "warn_of_modes"]

# The search ends when so many climbs in a row find no new mode, or many more if there is reason to expect one.
_PATIENCE, _WARY_PATIENCE, _MAX_CLIMBS = 3, 16, 64
_MAX_ROUNDS, _STEPS_IN_A_ROUND = 5, 80
# Chains cross a valley that is no deeper than this.
_SHALLOW = 1.5
# A mode that is no further than this below the highest has a share of the mass that matters.
_RIVAL = 5.0
# A climb that shrinks the least eigenvalue by this much has run into a funnel of singular matrices, which has no mass.
_FUNNEL = 1e-3
# With so few rows, the density has no valley that chains do not cross.
_FEW_ROWS = 20


class Peak(NamedTuple):
    point: Array
    height: float


class Survey(NamedTuple):
    #: The modes, from the highest down. There are none if no climb ended, as with few rows.
    peaks: list[Peak]
    #: Whether there is no reason to expect any others.
    is_complete: bool = True


@dataclass
class Surveyor:
    """A search of a model's density for modes, with its latents held at some values."""

    model: Model
    latents: Array
    rng: np.random.Generator
    tick: Callable[[], object] = int

    def density(self, whitening: Whitening) -> Density:
        whole = self.model.density(whitening)

        def held(u: Array) -> tuple[float, Array]:
            self.tick()
            value, slope = whole(np.concatenate([u, self.latents]))
            return value, slope[: len(u)]

        return held

    @property
    def may_have_several(self) -> bool:
        data = self.model.data
        return bool(data.count and self.model.sizes.x and (self.model.structure.is_restricted or data.missing))

    def survey(self, start: Array) -> Survey:
        model = self.model
        is_wary = self.may_have_several and self._is_suspect()
        survey = Survey([])
        # With fewer rows the mode is an all but singular matrix, far from the draws.
        if not model.data.count or model.rows > model.data.dim + 1:
            with progress("looking for modes") as self.tick:
                first = self._climb(start, start)
                survey = Survey([first] if first else [])
                if is_wary or (first and self.may_have_several):
                    survey = self._search(start, survey.peaks, is_wary)
        return survey if survey.peaks else Survey([], is_complete=not is_wary or model.data.count < _FEW_ROWS)

    def _search(self, start: Array, peaks: list[Peak], is_wary: bool) -> Survey:
        plain = self.density(Whitening.about(0 * start))
        fruitless = 0
        for _, point in zip(range(_MAX_CLIMBS), self._scattered(), strict=False):
            peak = self._climb(point, start)
            fruitless += 1
            if peak is not None and all(_are_parted(plain, peak, other) for other in peaks):
                fruitless = 0
                peaks.append(peak)
            if fruitless >= (_WARY_PATIENCE if (is_wary and peaks) or len(peaks) > 1 else _PATIENCE):
                break
        return Survey(sorted(peaks, key=lambda peak: -peak.height), is_complete=fruitless >= _PATIENCE)

    def _is_suspect(self) -> bool:
        """Return whether the data deny a restriction, or some pair that is free lacks many of its variables' rows."""
        data, structure = self.model.data, self.model.structure
        lacks_many = (data.overlaps < 0.7 * data.overlaps.diagonal()) & ~structure.known
        return bool(lacks_many.any() or contradictions(data, structure))

    def _scattered(self) -> Iterator[Array]:
        """Yield starting points whose correlations are strong, and have all kinds of signs."""
        sample, dim = self.model.data.correlations, self.model.data.dim
        while True:
            signs = self.rng.choice([-1.0, 1.0], (4, dim))
            turned = signs[:2, :, None] * signs[:2, None, :] * sample
            factored = 0.8 * signs[2:, :, None] * signs[2:, None, :]
            yield from self.model.points_near(np.stack([turned[0], factored[0], -turned[1], -factored[1]]))

    def _climb(self, point: Array, start: Array) -> Peak | None:
        """Climb to a mode. Each round is whitened afresh, so that it goes on where the last had stalled."""
        height = -math.inf
        for _ in range(_MAX_ROUNDS):
            whitening = self.model.whitening_about(point)
            end = ascend(self.density(whitening), np.zeros(len(point)), 1e-3, _STEPS_IN_A_ROUND)
            point, gain, height = whitening(end.point), end.value - height, end.value
            if not math.isfinite(height) or self._least_pivot(point) < _FUNNEL * self._least_pivot(start):
                return None
            if gain < 0.2 or end.slope @ end.slope < 0.01:
                return Peak(point, height)
        return None

    def _least_pivot(self, point: Array) -> float:
        return float(self.model.factor_at(point).diagonal().min() ** 2)


def _are_parted(density: Density, first: Peak, second: Peak) -> bool:
    """Return whether a valley lies between two modes."""
    floor = min(first.height, second.height) - _SHALLOW
    return any(density(first.point + share * (second.point - first.point))[0] < floor for share in (0.5, 0.2, 0.8))


def warn_of_modes(model: Model, survey: Survey, points_of: Callable[[], Array]) -> None:
    """Warn if the chains, which set out from the highest mode, missed another.

    ``points_of`` gives draws by (chain, draw).
    """
    if not survey.is_complete:
        cause = f"{len(survey.peaks)} were found" if survey.peaks else "the rows are too few for a search"
        warn(
            f"the posterior may have more modes than the chains reached ({cause}), so these draws may show only a "
            "part of it. Loosen the restrictions that the data contradict, or leave out variables with many gaps",
            ChainWarning,
        )
        return
    if len(survey.peaks) < 2:
        return
    best, *others = survey.peaks
    # The heights were found with the latents held, which adds noise to them.
    reach = _RIVAL + (math.sqrt(model.rows) if model.sizes.latents else 0)
    for rival in others:
        if rival.height > best.height - reach and not _is_visited(points_of(), best, rival):
            here, there = (factor @ factor.T for factor in map(model.factor_at, (best.point, rival.point)))
            i, j = np.unravel_index(abs(here - there).argmax(), here.shape)
            warn(
                "the posterior has a second mode that the chains did not reach in its share, so these draws show only "
                f"a part of it. {pair_name(int(i), int(j), model.data.names, 40)} is {here[i, j]:.2f} at one mode, and "
                f"{there[i, j]:.2f} at the other. Bound it to pick a mode, or loosen the restrictions. If cells are "
                "missing, more complete rows would settle it",
                ChainWarning,
            )
            return


def _is_visited(points: Array, best: Peak, rival: Peak) -> bool:
    """Return whether the chains go to the rival and back often enough to give it its share."""
    way = rival.point - best.point
    direction = way / points.var((0, 1)).clip(min=1e-300)
    is_there = (points - best.point) @ direction > 0.7 * (way @ direction)
    visits = (is_there[:, 1:] & ~is_there[:, :-1]).sum()
    share = 1 / (1 + math.exp(best.height - rival.height))
    return bool(visits >= 100 * share)
