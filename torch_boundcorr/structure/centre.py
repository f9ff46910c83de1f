"""The centre of a structure. The search for it also decides whether any matrix fits."""

from functools import lru_cache

import numpy as np

from ..support.dtypes import Array
from ..support.memo import memoise
from ..support.messages import entry_name
from .barrier import MAX_DENSE, Barrier
from .core import Structure

__all__ = ["InfeasibleStructureError", "centre_eigenvalue", "find_centre"]

# The centre's least eigenvalue must clear the floor by this factor, or the maps would have no room to work.
_HEADROOM = 1e3
_CONFLICTS_SHOWN = 6


class InfeasibleStructureError(ValueError):
    """No positive-definite correlation matrix meets the bounds, known values and ties.

    Example:
        >>> import torch_boundcorr as bc
        >>> try:
        ...     bc.bounded_corr_cholesky(3, upper=-0.6)
        ... except bc.InfeasibleStructureError:
        ...     print("Three variables cannot all be this opposed.")
        Three variables cannot all be this opposed.
    """


@lru_cache(maxsize=128)
def find_centre(structure: Structure) -> Array:
    """Return the free correlations c0 that maximise log det C(c) + Σ log(c − lower) + Σ log(upper − c).

    Raises:
        InfeasibleStructureError: If the structure holds no matrix that is safely positive definite.
    """
    margin = _HEADROOM * structure.eigenvalue_floor
    centre = _interior_point(structure, margin)
    if structure.num_free:
        centre = Barrier(structure).minimise(centre, tolerance=1e-13)
    eigenvalues, vectors = np.linalg.eigh(structure.matrix(centre))
    if eigenvalues[0] < margin:
        raise _conflict(structure, np.outer(vectors[:, 0], vectors[:, 0]))
    centre.setflags(write=False)
    return centre


@memoise
def centre_eigenvalue(structure: Structure) -> float:
    """Return the least eigenvalue of C(c0)."""
    return float(np.linalg.eigvalsh(structure.matrix(find_centre(structure)))[0])


def _interior_point(structure: Structure, margin: float) -> Array:
    """Follow the central path of "minimise t, with C(c) + t·I positive definite" until C(c) itself is."""
    middle = (structure.lower + structure.upper) / 2
    least = np.linalg.eigvalsh(structure.matrix(middle))[0]
    if least > 1e-3:
        return middle
    m = structure.num_free
    slot = np.where(structure.slot == m, m + 1, structure.slot)
    np.fill_diagonal(slot, m)
    # Definiteness implies a bound of ±1. Where correlations are forced near it, its barrier stalls conjugate gradients.
    forced = np.maximum(structure.limits[0], -structure.limits[1])
    end = 3.0 if m > MAX_DENSE and np.tril(forced, -1).max() > 0.99 else 1.0
    lower, upper = map(np.append, structure.bounds(end), (-2.0, structure.dim + 2.0))
    barrier = Barrier(Structure(slot, structure.base, lower, upper))
    point = np.append(middle, 1 - least)
    for pull in structure.dim * 5.0 ** np.arange(20):
        barrier.cost = np.append(np.zeros(m), pull)
        point = barrier.minimise(point, tolerance=0.05)
        if np.linalg.eigvalsh(structure.matrix(point[:m]))[0] > margin:
            return point[:m]
        witness = barrier.precision(point)
        witness /= witness.trace()
        if _eigenvalue_ceiling(structure, witness) < margin:
            break
    raise _conflict(structure, witness)


def _eigenvalue_ceiling(structure: Structure, witness: Array) -> float:
    """Return the most that ⟨witness, C⟩ reaches within the bounds.

    The witness is positive semidefinite with unit trace, so no allowed C has a least eigenvalue above this.
    """
    slope = structure.collect(witness)
    best = np.maximum(slope * structure.lower, slope * structure.upper)
    return float((witness * structure.base).sum() + best.sum())


def _conflict(structure: Structure, witness: Array) -> InfeasibleStructureError:
    """Build the error for an infeasible structure. It names the restricted entries that the witness weighs most."""
    blame = np.tril(abs(witness) * structure.restricted)
    blame = (blame / max(blame.max(), 1e-300)).round(3).ravel()
    blamed = np.argsort(-blame, kind="stable")[: np.count_nonzero(blame >= 0.05)]
    cells = [divmod(int(cell), structure.dim) for cell in blamed[:_CONFLICTS_SHOWN]]
    listed = [f"{entry_name(i, j, structure.names)} {structure.restriction(i, j)}" for i, j in cells]
    if len(blamed) > len(cells):
        listed.append(f"and {len(blamed) - len(cells)} more")
    is_singular = _eigenvalue_ceiling(structure, witness) > -1e-9
    return InfeasibleStructureError(
        "no positive-definite correlation matrix fits this structure"
        + (" (any that fits is singular, or nearly so)" if is_singular else "")
        + f". The entries that conflict most: {'; '.join(listed)}"
    )
