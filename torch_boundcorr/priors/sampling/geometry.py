"""The point at which the prior's Markov chains start, and the lines along which they move."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ...structure import Structure, find_centre
from ...structure.barrier import Barrier
from ...support.dtypes import Array

__all__ = ["MAX_CHORD_DIM", "Geometry", "geometry_of"]

#: Up to this dim, a step finds the whole chord of its line by an eigendecomposition. The normalising constant's
#: seeded estimates come from such chains, and stored priors repeat them, so this part must not change.
MAX_CHORD_DIM = 32
# A Hessian of more correlations than this is skipped.
_MAX_HESSIAN = 1300
# A direction is long if its curvature, with each axis scaled to curvature 1, is below this.
_LONG = 0.15
# Row updates mix in a few sweeps at any size, and whitened ties in some more.
_ROW_SWEEPS, _TIE_SWEEPS = 20, 20


class Geometry(NamedTuple):
    #: The maximum of η·log det C + Σ log(c − lower) + Σ log(upper − c), which lies near the law's mean.
    start: Array
    #: Lines to step along, in the free correlations. Above `MAX_CHORD_DIM`, each is about one sd long.
    directions: list[Array]
    #: For each cell, how far the start is from its nearer bound.
    room: Array
    #: The number of sweeps in which a chain forgets its start, as `benchmarks.mixing` measures.
    num_sweeps: int


@lru_cache(maxsize=32)
def geometry_of(structure: Structure, weight: float) -> Geometry:
    barrier = Barrier(structure, weight)
    start = barrier.minimise(find_centre(structure), tolerance=1e-3)
    ties = np.flatnonzero(structure.counts > 1)
    if structure.dim <= MAX_CHORD_DIM:
        directions = _tie_axes(structure, ties) + _long_directions(
            barrier.hessian(start), structure.dim, is_sized=False
        )
        num_slow, num_sweeps = len(directions), _ROW_SWEEPS
    else:
        directions, long = _whitened_directions(barrier, start, ties)
        num_slow, num_sweeps = len(long), _ROW_SWEEPS + (_TIE_SWEEPS if len(ties) else 0)
        directions += long
    room = structure.spread(np.minimum(start - structure.lower, structure.upper - start))
    # Steps along single lines that are not whitened slow down as the set narrows.
    return Geometry(start, directions, room, num_sweeps + 2 * min(num_slow, structure.dim))


def _tie_axes(structure: Structure, ties: Array) -> list[Array]:
    return [np.eye(1, structure.num_free, tie)[0] for tie in ties.tolist()]


def _long_directions(hessian: Array, dim: int, is_sized: bool) -> list[Array]:
    """Return the directions in which the set is much longer than its axes suggest."""
    scale = hessian.diagonal() ** -0.5
    curvatures, axes = np.linalg.eigh(hessian * np.outer(scale, scale))
    count = min(int((curvatures < _LONG).sum()), 3 * dim)
    directions = axes.T[:count] * scale
    return list(directions / np.sqrt(curvatures[:count, None].clip(min=1e-16)) if is_sized else directions)


def _whitened_directions(barrier: Barrier, start: Array, ties: Array) -> tuple[list[Array], list[Array]]:
    """Return the ties' axes, whitened with as little turning as can be, and the long directions that then remain."""
    structure = barrier.structure
    if len(ties) > _MAX_HESSIAN:
        return _tie_axes(structure, ties), []
    is_whole = structure.num_free <= _MAX_HESSIAN
    chosen = np.arange(structure.num_free) if is_whole else ties
    hessian, places = barrier.hessian(start, chosen), chosen.searchsorted(ties)
    among_ties = hessian[np.ix_(places, places)]
    scale = among_ties.diagonal() ** -0.5
    curvatures, axes = np.linalg.eigh(among_ties * np.outer(scale, scale))
    whitened = np.zeros((len(ties), structure.num_free))
    whitened[:, ties] = (axes / np.sqrt(curvatures.clip(min=1e-16))) @ axes.T * scale
    if not is_whole:
        return list(whitened), []
    basis = np.eye(structure.num_free)
    basis[ties] = whitened
    long = _long_directions(basis @ hessian @ basis.T, structure.dim, is_sized=True)
    return list(whitened), [direction @ basis for direction in long]
