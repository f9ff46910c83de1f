"""Newton's method on the logarithmic barrier of a box and the positive-definite cone."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..support.dtypes import Array
from ..support.solvers import conjugate_gradients
from .core import Structure

__all__ = ["MAX_DENSE", "Barrier"]

#: The most coordinates for which the Hessian is ever written out.
MAX_DENSE = 2000
_MAX_NEWTON_STEPS = 150


@dataclass
class Barrier:
    """f(c) = ⟨cost, c⟩ − weight·log det C(c) − Σ log(c − lower) − Σ log(upper − c)."""

    structure: Structure
    weight: float = 1.0
    cost: Array | float = 0.0
    _ill_conditioned: bool = False
    _prefers_congruence: bool = False

    def precision(self, point: Array) -> Array:
        inverse_factor = np.linalg.inv(np.linalg.cholesky(self.structure.matrix(point)))
        return inverse_factor.T @ inverse_factor

    def value(self, point: Array) -> float:
        """Return f, which is infinite outside the set."""
        slack = np.concatenate([point - self.structure.lower, self.structure.upper - point])
        if not (slack > 0).all():
            return np.inf
        try:
            log_det = 2 * np.log(np.linalg.cholesky(self.structure.matrix(point)).diagonal()).sum()
        except np.linalg.LinAlgError:
            return np.inf
        return float((self.cost * point).sum() - self.weight * log_det - np.log(slack).sum())

    def hessian(self, point: Array, chosen: Array | None = None) -> Array:
        """Return the Hessian of f in the chosen coordinates, or else in all of them."""
        precision, chosen = self.precision(point), np.arange(len(point)) if chosen is None else chosen
        columns = [self._cone_curvature(precision, np.eye(1, len(point), k)[0])[chosen] for k in chosen.tolist()]
        return np.reshape(columns, (len(chosen), len(chosen))) + np.diag(self._box_curvature(point)[chosen])

    def _box_curvature(self, point: Array) -> Array:
        return (point - self.structure.lower) ** -2 + (self.structure.upper - point) ** -2

    def _cone_curvature(self, precision: Array, direction: Array) -> Array:
        return self.weight * self.structure.collect(precision @ self.structure.spread(direction) @ precision)

    def minimise(self, point: Array, tolerance: float) -> Array:
        """Descend from a point inside until the Newton decrement reaches ``tolerance``, or rounding level."""
        previous = np.inf
        for _ in range(_MAX_NEWTON_STEPS):
            step, decrement = self._newton_step(point, accuracy=min(0.1, max(previous, 1e-6)))
            if not decrement > tolerance or previous / 2 < decrement < 1e-5:
                break
            previous = decrement
            # Close to the minimum, a full step is safe (f is self-concordant) and its gain is lost in rounding.
            ceiling = self.value(point) if decrement > 0.2 else np.inf
            for length in 0.5 ** np.arange(40):
                if self.value(point + length * step) < ceiling - 0.1 * length * decrement**2:
                    point = point + length * step
                    break
            else:
                break
        return point

    def _newton_step(self, point: Array, accuracy: float) -> tuple[Array, float]:
        precision = self.precision(point)
        descent = self.weight * self.structure.collect(precision) - self.cost
        descent += 1 / (point - self.structure.lower) - 1 / (self.structure.upper - point)
        if not self._ill_conditioned:
            step, converged = self._iterate(point, precision, descent, accuracy)
            self._ill_conditioned = not converged and len(point) <= MAX_DENSE
            if not converged and not self._ill_conditioned:  # keep whichever preconditioner gains more
                self._prefers_congruence = not self._prefers_congruence
                other = self._iterate(point, precision, descent, accuracy)[0]
                if other @ descent > step @ descent:
                    step = other
                else:
                    self._prefers_congruence = not self._prefers_congruence
        if self._ill_conditioned:
            hessian = self.hessian(point)
            scale = abs(hessian.diagonal()) ** -0.5
            # The ridge keeps the step downhill where rounding has erased the smallest curvatures.
            scaled = hessian * np.outer(scale, scale) + 1e-15 * len(point) ** 0.5 * np.eye(len(point))
            step = scale * np.linalg.solve(scaled, scale * descent)
        return step, float(np.sqrt(max(float(step @ descent), 0.0)))

    def _preconditioner(self, point: Array, precision: Array) -> Callable[[Array], Array]:
        """Return a preconditioner.

        The Hessian's diagonal suits tight bounds, and D ↦ C·D·C suits a nearly singular set.
        """
        spread, collect, variances = self.structure.spread, self.structure.collect, precision.diagonal()
        if self._prefers_congruence:
            matrix, cells = self.structure.matrix(point), collect(np.ones_like(precision))
            return lambda residual: collect(matrix @ spread(residual / cells) @ matrix) / (cells * self.weight)
        diagonal = self._box_curvature(point) + self.weight * collect(np.outer(variances, variances) + precision**2)
        return lambda residual: residual / diagonal

    def _iterate(self, point: Array, precision: Array, descent: Array, accuracy: float) -> tuple[Array, bool]:
        box_curvature, precondition = self._box_curvature(point), self._preconditioner(point, precision)
        first_size = descent @ precondition(descent)
        return conjugate_gradients(
            lambda direction: box_curvature * direction + self._cone_curvature(precision, direction),
            precondition,
            descent,
            # Jacobi scaling hides flat directions, so the residual must also be small beside the gain so far.
            lambda _, size, gain: ~(size <= accuracy**2 * min(gain, first_size)),
            min(10 + 2 * len(descent), 500),
            np.matmul,
        )
