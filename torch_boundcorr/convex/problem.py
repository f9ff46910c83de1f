"""A convex problem over a structure, as the sum of two terms that each have a cheap proximal map.

    F(X) = Σ_cells (w/2)·X² − q·X,   where X = C(c) and c is within its closed bounds
    H(S) = −μ·log det S,             where S ⪰ floor·I

The problem is to minimise F(X) + H(S) with X = S.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..structure import Structure
from ..support.dtypes import Array

__all__ = ["Problem", "Solution", "Tick"]

#: A solver calls this at each step, to show progress.
Tick = Callable[[], None]


@dataclass
class Solution:
    #: The matrices X and S, and the multiplier Y of X = S. Y is a subgradient of F, and −Y is one of H.
    box: Array
    cone: Array
    multiplier: Array
    #: The step at which step·Y is about as large as X.
    scale: float = 1.0
    #: The solution's distance from optimality, on the scale of a correlation.
    residual: float = np.inf


@dataclass(frozen=True)
class Problem:
    """The problem's coefficients. For each free correlation ``weight`` is w and ``pull`` is q, and ``volume`` is μ.

    A weight is 0 or at least 1, which puts a residual on the scale of a correlation.
    """

    structure: Structure
    weight: Array
    pull: Array
    floor: float = 0.0
    volume: float = 0.0
    #: Orthonormal columns, and how many of the first of them S − floor·I must send to zero.
    face: tuple[Array, int] | None = None

    def onto_box(self, point: Array, step: float) -> tuple[Array, Array]:
        """Return the X that minimises F(X) + ‖X − point‖²/(2·step), and each correlation's slope in ``point``."""
        structure, shrink = self.structure, 1 / (1 + step * self.weight)
        free = (structure.mean(point) + step * self.pull) * shrink
        clipped = free.clip(structure.lower, structure.upper)
        return structure.matrix(clipped), shrink * (clipped == free)

    def onto_cone(self, point: Array, step: float) -> tuple[Array, Array, Array, Array]:
        """Apply the proximal map of H.

        Return S, its eigenvectors, and the eigenvalues of ``point`` and of S along them.
        """
        if self.face is None:
            before, vectors = np.linalg.eigh(point)
        else:
            basis, nullity = self.face
            before, turn = np.linalg.eigh(basis[:, nullity:].T @ point @ basis[:, nullity:])
            vectors = basis[:, nullity:] @ turn
        after = before
        if self.volume:
            larger = (abs(before) + np.sqrt(before**2 + 4 * step * self.volume)) / 2
            after = np.where(before > 0, larger, step * self.volume / larger)
        after = after.clip(min=self.floor)
        if self.face is not None:
            vectors = np.hstack([basis[:, :nullity], vectors])
            before, after = np.append(np.full(nullity, -np.inf), before), np.append(np.full(nullity, self.floor), after)
        root = vectors[:, after > self.floor] * np.sqrt(after[after > self.floor] - self.floor)
        cone = root @ root.T
        cone.flat[:: len(cone) + 1] += self.floor
        return cone, vectors, before, after

    def cone_slopes(self, before: Array, after: Array, step: float) -> Array:
        """Return the factor by which the derivative of `onto_cone` scales each cell, in the eigenbasis."""
        is_off, is_above = np.isinf(before), after > self.floor
        before = np.where(is_off, 0.0, before)
        rise, run = np.subtract.outer(after, after), np.subtract.outer(before, before)
        slopes = np.divide(rise, run, out=np.zeros_like(run), where=run != 0).clip(0, 1)
        products = np.outer(after, after)
        smooth = products / (products + step * self.volume) if self.volume else 1.0
        return np.where(np.outer(is_above, is_above), smooth, slopes * np.outer(~is_off, ~is_off))
