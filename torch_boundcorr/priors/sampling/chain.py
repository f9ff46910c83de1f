"""Markov chains for the restricted LKJ law: one for each draw, all advanced together.

A sweep makes two kinds of move, each a slice-sampling step along a line, so nothing is tuned or rejected:

- for each variable, a pass over its untied correlations, in coordinates that whiten them given all the others;
- a step along each tie, and along each direction in which the set is much longer than its axes suggest.
"""

from collections.abc import Callable
from types import ModuleType
from typing import Any

import numpy as np
import torch

from ... import kernels
from ...structure import Structure, pull_inside
from ...support.dtypes import Array
from ...support.progress import progress
from . import row_update
from .geometry import MAX_CHORD_DIM, geometry_of
from .rejection import try_cholesky

__all__ = ["Chains", "run_chains"]

_CHUNK_CELLS = 2**19
# A step that has no chord looks this many sds along its line, over √dim. Chords shrink so as the dim grows.
_WINDOW = 35.0
# After this many misses the slice is narrower than rounding, and the chain stays where it is.
_MAX_TRIALS = 200


def run_chains(structure: Structure, concentration: Array, rng: np.random.Generator) -> Array:
    """Return the Cholesky factor at the end of one chain for each η."""
    factors = np.empty((len(concentration), structure.dim, structure.dim))
    weights, size = _weights(concentration), max(1, _CHUNK_CELLS // structure.dim**2)
    with progress("drawing from the prior", len(concentration)) as tick:
        for weight in np.unique(weights):
            members = np.flatnonzero(weights == weight)
            for chunk in np.split(members, range(size, len(members), size)):
                factors[chunk] = Chains(structure, concentration[chunk], rng).run(tick)
    return factors


def _row_functions() -> ModuleType:
    if not kernels.can_serve():
        return row_update
    from . import kernel

    return kernel


def _weights(concentration: Array) -> Array:
    """Round η to a power of 2, and to at least 1.

    Below 1, the barrier's minimum is no better a start, and harder to find.
    """
    return 2 ** np.log2(concentration.clip(min=1)).round()


def _log_dets(factors: Array) -> Array:
    return 2 * np.log(factors.diagonal(axis1=1, axis2=2)).sum(-1)


class Chains:
    """One chain for each η. They share a starting point, so the η should be alike."""

    def __init__(self, structure: Structure, concentration: Array, rng: np.random.Generator) -> None:
        self.structure, self.concentration, self.rng = structure, concentration, rng
        self.geometry = geometry = geometry_of(structure, _weights(concentration)[0])
        self.rows = _row_functions()
        self.start = structure.matrix(geometry.start)
        self.matrices = np.repeat(self.start[None], len(concentration), axis=0)
        self.untied = (structure.slot < structure.num_free) & ~structure.tied

    @property
    def num_sweeps(self) -> int:
        return self.geometry.num_sweeps

    def run(self, tick: Callable[[float], Any] = float, sweeps: int | None = None) -> Array:
        """Return the chains' factors after `num_sweeps` more sweeps, or as many as are asked for."""
        for _ in range(sweeps or self.num_sweeps):
            for variable in np.flatnonzero(self.untied.any(1)):
                self._move_row(int(variable))
            if self.structure.dim <= MAX_CHORD_DIM:
                for direction in self.geometry.directions:
                    self._move_on_chord(direction)
            elif self.geometry.directions:
                log_dets = _log_dets(self._factors(np.arange(self.structure.dim)))
                for direction in self.geometry.directions:
                    log_dets = self._move_in_window(direction, log_dets)
            tick(len(self.matrices) / self.num_sweeps)
        self._lift(~try_cholesky(self.matrices - self.structure.eigenvalue_floor * np.eye(self.structure.dim))[1])
        return self._factors(np.arange(self.structure.dim))

    def _lift(self, chosen: Array) -> None:
        """Take these chains, which are all but singular, above the eigenvalue floor."""
        matrices, start = torch.from_numpy(self.matrices[chosen]), torch.from_numpy(self.start)
        self.matrices[chosen] = pull_inside(matrices, start, 2 * self.structure.eigenvalue_floor).numpy()

    def _factors(self, order: Array) -> Array:
        """Return Cholesky factors with the variables in this order."""
        while True:
            factors, definite = try_cholesky(self.rows.reorder(self.matrices, order))
            if definite.all():
                return factors
            self._lift(~definite)

    def _move_row(self, variable: int) -> None:
        """Update one variable's correlations.

        With the variable ordered last, they are a triangular image of its row of L.

        A coordinate of that row moves only the correlations ordered at or after it. So those that must stay come
        first, and those with little room tend to come next.
        """
        free = np.flatnonzero(self.untied[variable])
        free = free[np.argsort(self.geometry.room[variable, free] * self.rng.lognormal(size=len(free)))]
        held = np.flatnonzero(~self.untied[variable])
        factors = self._factors(np.concatenate([held[held != variable], free, [variable]]))
        shape = (len(free), len(factors))
        with np.errstate(divide="ignore"):
            log_levels = -self.rng.standard_exponential(shape) / (self.concentration - 1)
        levels, uniforms = np.exp(log_levels.clip(max=200)).T, self.rng.random(shape).T
        correlations, (least, most) = self.matrices[:, variable].take(free, 1), self.structure.limits
        self.rows.update_row(factors, correlations, least[variable, free], most[variable, free], levels, uniforms)
        self.matrices[:, variable, free] = self.matrices[:, free, variable] = correlations

    def _move_on_chord(self, direction: Array) -> None:
        """Take a slice step along C + t·D.

        There det C changes by Π(1 + t·μ), where μ are the eigenvalues of L⁻¹ D L⁻ᵀ.
        """
        structure, change = self.structure, self.structure.spread(direction)
        factors = torch.from_numpy(self._factors(np.arange(structure.dim)))
        half = torch.linalg.solve_triangular(factors, torch.from_numpy(change), upper=False)
        rates = torch.linalg.eigvalsh(torch.linalg.solve_triangular(factors, half.mT, upper=False)).numpy()

        low, high = self._within_bounds(direction)
        low = np.maximum(low, -1 / rates[:, -1].clip(min=1e-300)).clip(max=0)
        high = np.minimum(high, -1 / rates[:, 0].clip(max=-1e-300)).clip(min=0)

        def rise(distances: Array, chains: Array) -> Array:
            return np.log1p((distances[:, None] * rates[chains]).clip(min=-1 + 1e-16)).sum(-1)

        self.matrices += self._slice(rise, low, high)[:, None, None] * change

    def _move_in_window(self, direction: Array, log_dets: Array) -> Array:
        """Take a slice step with a Cholesky factor for each of its two or three trials.

        Return each chain's new log det C.
        """
        change, latest = self.structure.spread(direction), log_dets.copy()
        low, high = self._within_bounds(direction)
        window = _WINDOW / self.structure.dim**0.5
        behind = window * self.rng.random(len(low))

        def rise(distances: Array, chains: Array) -> Array:
            trials = distances[:, None, None] * change
            trials += self.matrices if len(chains) == len(self.matrices) else self.matrices[chains]
            factors, is_definite = try_cholesky(trials.swapaxes(1, 2))  # LAPACK's order spares a slow copy
            latest[chains] = np.nan
            latest[chains[is_definite]] = _log_dets(factors if is_definite.all() else factors[is_definite])
            return latest[chains] - log_dets[chains]

        distances = self._slice(rise, low.clip(-behind, 0), high.clip(0, window - behind))
        self.matrices += distances[:, None, None] * change
        return np.where(distances == 0, log_dets, latest)

    def _within_bounds(self, direction: Array) -> tuple[Array, Array]:
        """Return, for each chain, the least and the greatest t for which c + t·direction keeps the bounds."""
        structure, moving = self.structure, np.flatnonzero(direction)
        rows, columns = (index[moving] for index in structure.first_entries)
        bounds = np.stack([structure.lower[moving], structure.upper[moving]])[:, None]
        walls = (bounds - self.matrices[:, rows, columns]) / direction[moving]
        return walls.min(0).max(-1), walls.max(0).min(-1)

    def _slice(self, rise: Callable[[Array, Array], Array], low: Array, high: Array) -> Array:
        """Draw t from a slice of det C^(η − 1), shrinking (low, high) toward 0 after each miss.

        ``rise`` takes values of t and their chains to the changes in log det C, which are NaN outside the set.
        """
        level = -self.rng.standard_exponential(len(low))
        distances, pending = np.zeros(len(low)), np.arange(len(low))
        for _ in range(_MAX_TRIALS):
            distances[pending] = trial = low + (high - low) * self.rng.random(len(pending))
            missed = ~((self.concentration[pending] - 1) * rise(trial, pending) >= level[pending])
            low, high = np.where(trial < 0, trial, low)[missed], np.where(trial < 0, high, trial)[missed]
            pending = pending[missed]
            if not len(pending):
                break
        distances[pending] = 0.0
        return distances
