"""The allowed matrix that is nearest to a table."""

import numbers
from typing import Any

import numpy as np
import torch

from ..constraints import BoundedCorrCholesky, StructuredConstraint, bounded_corr_matrix, require_constraint
from ..structure import Structure
from ..support.dtypes import REPAIR_FLOOR, Array, tolerance
from ..support.progress import progress
from .plain import nearest_plain
from .problem import Problem, Solution, Tick
from .results import as_value, dtype_for, in_kind, least_floor
from .solver import TOLERANCE, inner_point, is_above, report, solve, step_inside
from .targets import read_targets, read_weights

__all__ = ["nearest"]

_STIFFNESS = 1e12


def nearest(
    matrix: Any,
    constraint: Any = None,
    *,
    weights: Any = None,
    min_eigenvalue: float = REPAIR_FLOOR,
    keep_diagonal: bool = False,
) -> Any:
    """Return the allowed C that minimises Σ W_ij·(C_ij − A_ij)², with no eigenvalue below ``min_eigenvalue``.

    A blank in A has weight 0. Where blanks leave a choice, C has the largest determinant. An allowed matrix comes
    back unchanged. No gradient flows through the result.

    Args:
        matrix: A: any table that ``lower`` could be, or a batch of matrices. A diagonal that is not 1 gets a warning.
        constraint: A constraint or a prior. None allows every correlation matrix.
        weights: W: a table or a batch of them, with no negative entry. An entry that it leaves out has weight 1.
        min_eigenvalue: From 0 to 1; 1e-8 by default. It is raised, if need be, to what the result's dtype can hold.
        keep_diagonal: True if A is a covariance matrix. It is scaled to correlations, repaired, and scaled back.
            The constraint, the weights and ``min_eigenvalue`` apply to the correlations.

    Returns:
        What the constraint describes, a factor or a matrix, in the order of its variables. It passes ``check``.
        Tensors, arrays and frames come back as their own kind, a file as a frame, and anything else as a tensor.

    Example:
        >>> nearest([[1, 1, 0], [1, 1, 1], [0, 1, 1]])[0]
        tensor([1.0000, 0.7607, 0.1573])
    """
    if isinstance(min_eigenvalue, bool) or not (isinstance(min_eigenvalue, numbers.Real) and 0 <= min_eigenvalue <= 1):
        raise ValueError(f"min_eigenvalue must be a number from 0 to 1, but is {min_eigenvalue!r}")
    constraint = None if constraint is None else require_constraint(constraint, StructuredConstraint)
    reader, targets, scales = read_targets(matrix, constraint, keep_diagonal)
    stated = read_weights(weights, reader, np.isnan(targets))
    try:
        targets, stated = np.broadcast_arrays(targets, stated)
    except ValueError:
        shapes = targets.shape[:-1], stated.shape[:-1]
        raise ValueError(f"matrix has the batch shape {shapes[0]}, but weights has {shapes[1]}") from None
    constraint, dtype = constraint or bounded_corr_matrix(reader.dim), dtype_for(matrix)
    structure = constraint._structure
    inner, floor = inner_point(structure, max(float(min_eigenvalue), least_floor(constraint, dtype)))

    results = np.empty((*targets.shape[:-1], reader.dim, reader.dim))
    with progress("nearest") as tick:
        for index in np.ndindex(targets.shape[:-1]):
            weight = reader.symmetric(np.where(np.isnan(targets[index]), 0.0, stated[index]), diagonal=0.0)
            target = reader.symmetric(np.nan_to_num(targets[index]))
            if (structure.mean(weight) > 0).all() and _is_allowed(target, constraint, dtype, min_eigenvalue):
                results[index] = target
            else:
                found, gap = _nearest_one(structure, target, weight, floor, tick)
                results[index] = step_inside(found, inner, floor)
                report("nearest", max(gap, abs(results[index] - found).max()))
    if keep_diagonal:
        results *= scales[..., None] * scales[..., None, :]
    return in_kind(as_value(results, constraint, dtype), matrix, reader.names)


def _is_allowed(target: Array, constraint: StructuredConstraint, dtype: torch.dtype, floor: float) -> bool:
    """Return whether the target already meets the constraint, and still does once it is rounded to ``dtype``."""
    if not is_above(target, max(floor, constraint._structure.eigenvalue_floor)):
        return False
    rounded = torch.from_numpy(target).to(dtype).double()
    is_definite = isinstance(constraint, BoundedCorrCholesky) or not torch.linalg.cholesky_ex(rounded.to(dtype)).info
    return is_definite and bool(constraint._tensors.within(rounded, tolerance(dtype, len(target)) / 2).all())


def _nearest_one(structure: Structure, target: Array, weight: Array, floor: float, tick: Tick) -> tuple[Array, float]:
    """Return a matrix that meets the bounds, known values and ties, and its gap."""
    own = weight[structure.free_entries]
    if not structure.num_free:
        return structure.base, 0.0
    if not structure.is_restricted and own.min() == own.max() > 0:
        return nearest_plain(target, floor + 1e-14 * structure.dim, tick)  # the margin spares a step inside
    total, pull = structure.mean(weight), structure.mean(weight * target)
    is_blank, least = total == 0, total[total > 0].min(initial=np.inf)
    start = structure.matrix((pull / np.where(is_blank, 1, total)).clip(structure.lower, structure.upper))
    problem = Problem(structure, total / least, pull / least, floor)
    if not is_blank.any():
        solution = solve(problem, start, tick)
        return solution.box, solution.residual
    first = solve(problem, start, tick, TOLERANCE / 100)
    # Now the blanks maximise the determinant, while a stiff penalty holds the rest. The blanks may have no room at all,
    # and an exact condition would then need an infinite multiplier.
    spring = _STIFFNESS * ~is_blank
    held = Problem(structure, spring, spring * structure.mean(first.box), floor, volume=1.0, face=_face(first, floor))
    second = solve(held, first.box, tick)
    if abs(structure.mean(second.box - first.box))[~is_blank].max(initial=0) < 10 * TOLERANCE:
        return second.box, max(first.residual, second.residual)
    third = solve(problem, second.box + first.multiplier, tick)
    return third.box, max(second.residual, third.residual)


def _face(solution: Solution, floor: float) -> tuple[Array, int] | None:
    """Find the directions in which every optimal matrix is at the eigenvalue floor, so that blanks cannot lift it."""
    values, vectors = np.linalg.eigh(solution.cone - solution.scale * solution.multiplier)
    # The direction of a small multiplier is too uncertain to impose.
    nullity = int((values < floor - 1e8 * max(solution.residual, 1e-12)).sum())
    return (vectors, nullity) if nullity else None
