"""Markov chains for the restricted LKJ law: one for each draw, all advanced together.

A sweep makes two kinds of move, each a slice-sampling step along a line, so nothing is tuned or rejected:

- for each variable, a walk over its untied correlations, in coordinates that whiten them given all the others;
- a step along each tie, and along each direction in which the set is much longer than its axes suggest.
"""

from collections.abc import Callable
from functools import lru_cache
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np
import torch

from ... import kernels
from ...structure import Structure, find_centre, pull_inside
from ...structure.barrier import Barrier
from ...support.dtypes import Array
from ...support.progress import progress
from . import row_walk
from .rejection import try_cholesky

__all__ = ["Chains", "run_chains"]

_CHUNK_CELLS = 2**19
# The long directions come from an m × m Hessian, which is skipped above this size.
_MAX_HESSIAN = 1300
# A direction is long if its curvature, with each axis scaled to curvature 1, is below this.
_LONG = 0.15


def run_chains(structure: Structure, concentration: Array, rng: np.random.Generator) -> Array:
    """The Cholesky factor at the end of one chain for each η."""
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
        return row_walk
    from . import kernel

    return kernel


def _weights(concentration: Array) -> Array:
    """η rounded to a power of 2. Below 1, the barrier's minimum would be no better a start, and harder to find."""
    return 2 ** np.log2(concentration.clip(min=1)).round()


class _Geometry(NamedTuple):
    #: The maximum of η·log det C + Σ log(c − lower) + Σ log(upper − c), which lies near the law's mean.
    start: Array
    #: Lines to step along, in the free correlations.
    directions: list[Array]
    #: For each cell, how far the start is from its nearer bound.
    room: Array


@lru_cache(maxsize=32)
def _geometry(structure: Structure, weight: float) -> _Geometry:
    barrier = Barrier(structure, weight)
    start = barrier.minimise(find_centre(structure), tolerance=1e-3)
    directions = [np.eye(1, structure.num_free, tie)[0] for tie in np.flatnonzero(structure.counts > 1).tolist()]
    if structure.num_free <= _MAX_HESSIAN:
        hessian = barrier.hessian(start)
        scale = hessian.diagonal() ** -0.5
        curvatures, axes = np.linalg.eigh(hessian * np.outer(scale, scale))
        directions += list(axes.T[curvatures < _LONG][: 3 * structure.dim] * scale)
    return _Geometry(start, directions, structure.spread(np.minimum(start - structure.lower, structure.upper - start)))


class Chains:
    """One chain for each η. They share a starting point, so the η should be alike."""

    def __init__(self, structure: Structure, concentration: Array, rng: np.random.Generator) -> None:
        self.structure, self.concentration, self.rng = structure, concentration, rng
        self.geometry = geometry = _geometry(structure, _weights(concentration)[0])
        self.rows = _row_functions()
        self.start = structure.matrix(geometry.start)
        self.matrices = np.repeat(self.start[None], len(concentration), axis=0)
        self.untied = (structure.slot < structure.num_free) & ~structure.tied

    @property
    def num_sweeps(self) -> int:
        """Enough for a chain to forget its start, as `benchmarks.mixing` measures."""
        # Row walks mix in a few sweeps at any size. Steps along single lines slow down as the set narrows.
        return 20 + 2 * min(len(self.geometry.directions), self.structure.dim)

    def run(self, tick: Callable[[float], Any] = float, sweeps: int | None = None) -> Array:
        """The chains' factors after `num_sweeps` more sweeps, or as many as are asked for."""
        for _ in range(sweeps or self.num_sweeps):
            for variable in np.flatnonzero(self.untied.any(1)):
                self._move_row(int(variable))
            for direction in self.geometry.directions:
                self._move_along(direction)
            tick(len(self.matrices) / self.num_sweeps)
        self._lift(~try_cholesky(self.matrices - self.structure.eigenvalue_floor * np.eye(self.structure.dim))[1])
        return self._factors(np.arange(self.structure.dim))

    def _lift(self, chosen: Array) -> None:
        """Take these chains, which are all but singular, above the eigenvalue floor."""
        matrices, start = torch.from_numpy(self.matrices[chosen]), torch.from_numpy(self.start)
        self.matrices[chosen] = pull_inside(matrices, start, 2 * self.structure.eigenvalue_floor).numpy()

    def _factors(self, order: Array) -> Array:
        """Cholesky factors with the variables in this order."""
        while True:
            factors, definite = try_cholesky(self.rows.reorder(self.matrices, order))
            if definite.all():
                return factors
            self._lift(~definite)

    def _move_row(self, variable: int) -> None:
        """With ``variable`` ordered last, its correlations are a triangular image of its row of the factor.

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
        self.rows.walk_row(factors, correlations, least[variable, free], most[variable, free], levels, uniforms)
        self.matrices[:, variable, free] = self.matrices[:, free, variable] = correlations

    def _move_along(self, direction: Array) -> None:
        """Along C + t·D, det C changes by Π(1 + t·μ), where μ are the eigenvalues of L⁻¹ D L⁻ᵀ."""
        structure, change = self.structure, self.structure.spread(direction)
        factors = torch.from_numpy(self._factors(np.arange(structure.dim)))
        half = torch.linalg.solve_triangular(factors, torch.from_numpy(change), upper=False)
        rates = torch.linalg.eigvalsh(torch.linalg.solve_triangular(factors, half.mT, upper=False)).numpy()

        moving = np.flatnonzero(direction)
        rows, columns = (index[moving] for index in structure.first_entries)
        bounds = np.stack([structure.lower[moving], structure.upper[moving]])[:, None]
        walls = (bounds - self.matrices[:, rows, columns]) / direction[moving]
        low = np.maximum(walls.min(0).max(-1), -1 / rates[:, -1].clip(min=1e-300)).clip(max=0)
        high = np.minimum(walls.max(0).min(-1), -1 / rates[:, 0].clip(max=-1e-300)).clip(min=0)
        self.matrices += self._slice(rates, low, high)[:, None, None] * change

    def _slice(self, rates: Array, low: Array, high: Array) -> Array:
        """Draw t from a slice of Π(1 + t·μ)^(η − 1), shrinking (low, high) toward 0 after each miss."""
        level = -self.rng.standard_exponential(len(rates))
        steps, pending = np.zeros(len(rates)), np.arange(len(rates))
        while len(pending):
            steps[pending] = trial = low + (high - low) * self.rng.random(len(pending))
            log_dets = np.log1p((trial[:, None] * rates[pending]).clip(min=-1 + 1e-16)).sum(-1)
            missed = (self.concentration[pending] - 1) * log_dets < level[pending]
            low, high = np.where(trial < 0, trial, low)[missed], np.where(trial < 0, high, trial)[missed]
            pending = pending[missed]
        return steps
