"""Solve a `Problem`, say so if that fell short, and step from its solution into the set."""

from contextlib import suppress
from dataclasses import replace

import numpy as np
import torch

from ..structure import InfeasibleStructureError, Structure, centre_eigenvalue, find_centre, pull_inside
from ..support.dtypes import Array
from ..support.messages import warn
from .newton import polish
from .problem import Problem, Solution, Tick
from .splitting import split

__all__ = ["TOLERANCE", "inner_point", "is_above", "report", "solve", "step_inside"]

TOLERANCE = 1e-9
_ACCEPTABLE = 3e-7
_SPLITTING_ITERATIONS = 120


def solve(problem: Problem, start: Array, tick: Tick, tolerance: float = TOLERANCE) -> Solution:
    solution = split(problem, start, tolerance, _SPLITTING_ITERATIONS, tick)
    return solution if solution.residual < tolerance else polish(problem, solution, tolerance, tick)


def report(task: str, gap: float) -> None:
    if not gap <= _ACCEPTABLE:
        warn(f"{task} did not converge: its gap is {gap:.1e}, and entries may be that far from the optimum, or more")


def inner_point(structure: Structure, floor: float) -> tuple[Array, float]:
    """Return an allowed matrix whose eigenvalues are above ``floor``, and the floor, lowered by rounding if it is just
    met.
    """
    centre = structure.matrix(find_centre(structure))
    if (not structure.is_restricted and floor < 0.5) or centre_eigenvalue(structure) > 2 * floor:
        return centre, floor
    for eased in (floor, max(floor - 2e-9 * structure.dim, floor / 2)):
        if eased > 1 - 1e-9:
            continue
        # C − floor·I is positive definite just when the correlations, divided by 1 − floor, are allowed.
        scale = 1 / (1 - eased)
        lower, upper = (scale * structure.lower).clip(min=-1), (scale * structure.upper).clip(max=1)
        base = np.where(structure.known, scale * structure.base, structure.base)
        if (lower < upper).all() and (abs(base) <= 1).all():
            stretched = replace(structure, base=base, lower=lower, upper=upper)
            with suppress(InfeasibleStructureError):
                return structure.matrix(find_centre(stretched) / scale), eased
    raise InfeasibleStructureError(
        f"min_eigenvalue is {floor:g}, but no allowed matrix has all its eigenvalues that large"
    )


def is_above(matrix: Array, floor: float) -> bool:
    """Return whether every eigenvalue of the matrix is above the floor."""
    try:
        np.linalg.cholesky(matrix - floor * np.eye(len(matrix)))
    except np.linalg.LinAlgError:
        return False
    return True


def step_inside(matrix: Array, inner: Array, floor: float) -> Array:
    """Move toward ``inner`` just far enough that the least eigenvalue reaches ``floor``."""
    goal = floor + 2e-16 * len(matrix)
    if is_above(matrix, goal):
        return matrix
    goal = min(goal, (floor + np.linalg.eigvalsh(inner)[0]) / 2)
    return pull_inside(torch.tensor(matrix, device="cpu"), torch.tensor(inner, device="cpu"), goal).numpy()
