"""The nearest correlation matrix with no restriction and no weights, by Qi and Sun's Newton method (2006).

With G the target less floor·I, the answer is floor·I + (G + diag y)₊, for the y that makes its diagonal 1.
"""

import numpy as np

from ..support.dtypes import Array
from .newton import solve_linear
from .problem import Tick

__all__ = ["nearest_plain"]

_MAX_STEPS = 200
# Convergence is quadratic, so the residual itself measures the error.
_TOLERANCE = 3e-8


class _Dual:
    """½·‖(G + diag y)₊‖² − (1 − floor)·Σ y, which is convex, and its gradient."""

    def __init__(self, target: Array, shift: Array, floor: float) -> None:
        self.shift = shift
        self.values, self.vectors = np.linalg.eigh(target + np.diag(shift - floor))
        self.dropped = self.values.searchsorted(0, "right")
        kept = self.values[self.dropped :]
        self.root = self.vectors[:, self.dropped :] * np.sqrt(kept)
        self.value = kept @ kept / 2 - (1 - floor) * shift.sum()
        self.gradient = np.einsum("ij,ij->i", self.root, self.root) - (1 - floor)
        self.residual = float(abs(self.gradient).max())

    def newton_step(self) -> Array:
        kept, dropped = self.vectors[:, self.dropped :], self.vectors[:, : self.dropped]
        above, below = self.values[self.dropped :, None], self.values[: self.dropped]
        slopes, squares = 2 * above / (above - below), (kept @ kept.T) ** 2
        squares.flat[:: len(squares) + 1] += 1e-6 * min(self.residual, 1e-2)  # the Hessian can be singular

        def apply(direction: Array) -> Array:
            mixed = slopes * ((kept.T * direction) @ dropped)
            return squares @ direction + np.einsum("ij,ij->i", kept @ mixed, dropped)

        diagonal = squares.diagonal() + ((kept**2 @ slopes) * dropped**2).sum(1)
        return solve_linear(apply, diagonal, -self.gradient, min(0.01, self.residual), 200)[0]


def nearest_plain(target: Array, floor: float, tick: Tick) -> tuple[Array, float]:
    """Return the nearest correlation matrix and its residual. ``target`` has a unit diagonal."""
    dual = _Dual(target, np.zeros(len(target)), floor)
    for _ in range(_MAX_STEPS):
        if dual.residual < _TOLERANCE:
            break
        tick()
        step = dual.newton_step()
        for length in (0.5**halvings for halvings in range(40)):
            trial = _Dual(target, dual.shift + length * step, floor)
            if trial.value <= dual.value + 1e-4 * length * (dual.gradient @ step) + 1e-14 * abs(dual.value):
                break
        dual = trial
    # Scaling the rows mends the diagonal, and keeps the eigenvalues above the floor.
    lengths = np.linalg.norm(dual.root, axis=1, keepdims=True).clip(min=1e-300)
    root = dual.root * np.sqrt(1 - floor) / lengths
    matrix = root @ root.T
    np.fill_diagonal(matrix, 1)
    return matrix, dual.residual
