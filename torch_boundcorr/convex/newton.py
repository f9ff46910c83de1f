"""The proximal method of multipliers, with semismooth Newton steps on the dual of each subproblem.

With (X0, S0, Y0) the last solution and t a step that grows, a subproblem's dual has the gradient

    prox_F(X0 + t·Y) − prox_H(S0 − t·Y) + τ·(Y − Y0)

The small τ keeps its Hessian regular where constraints are redundant.
"""

from typing import Any

import numpy as np

from ..support.dtypes import Array
from ..support.solvers import conjugate_gradients
from .problem import Problem, Solution, Tick

__all__ = ["polish", "solve_linear"]

# Up to this dim, a Hessian that defeats conjugate gradients is written out. It takes 30 MB at most.
_MAX_DENSE_DIM = 60
_MAX_ROUNDS, _MAX_STEPS_IN_A_ROUND, _MAX_STEPS = 60, 25, 400
_MAX_STEP = 1e6


def solve_linear(apply: Any, diagonal: Array, right_side: Array, accuracy: float, limit: int) -> tuple[Array, bool]:
    """Solve a positive-definite system, preconditioned by ``diagonal``, and say whether that converged."""
    goal = accuracy**2 * np.vdot(right_side, right_side)
    return conjugate_gradients(apply, lambda r: r / diagonal, right_side, lambda r, *_: np.vdot(r, r) > goal, limit)


class _Dual:
    """One subproblem's dual, at one Y."""

    def __init__(self, problem: Problem, anchor: Solution, step: float, multiplier: Array) -> None:
        self.problem, self.step, self.multiplier = problem, step, multiplier
        self.damping = 1e-2 * anchor.scale**2 / step
        self.box, self.box_slopes = problem.onto_box(anchor.box + step * multiplier, step)
        self.cone, self.vectors, self.before, self.after = problem.onto_cone(anchor.cone - step * multiplier, step)
        self.gradient = self.box - self.cone + self.damping * (multiplier - anchor.multiplier)
        self.norm = float(np.linalg.norm(self.gradient))

    def newton_step(self, accuracy: float, is_hard: bool) -> tuple[Array, bool]:
        """Return the Newton step, and whether conjugate gradients have proved too slow for this problem."""
        structure, vectors, dim = self.problem.structure, self.vectors, len(self.vectors)
        cone_slopes = self.step * self.problem.cone_slopes(self.before, self.after, self.step) + self.damping
        box_slopes = self.step * self.box_slopes
        if is_hard and dim <= _MAX_DENSE_DIM:
            return self._dense_step(cone_slopes, box_slopes), True

        def apply(direction: Array) -> Array:
            spread = structure.spread(box_slopes * structure.mean(vectors @ direction @ vectors.T))
            return cone_slopes * direction + vectors.T @ spread @ vectors

        # The preconditioner takes F's part as a multiple of the identity.
        moving = box_slopes[box_slopes > 0]
        typical = np.median(moving) * 2 * len(moving) / dim**2 if len(moving) else 0.0
        limit = 30 + dim**2 // 4 if dim <= _MAX_DENSE_DIM else 500
        descent = -vectors.T @ self.gradient @ vectors
        turned, converged = solve_linear(apply, cone_slopes + typical, descent, accuracy, limit)
        move = vectors @ turned @ vectors.T
        return (move + move.T) / 2, not converged

    def _dense_step(self, cone_slopes: Array, box_slopes: Array) -> Array:
        structure, vectors = self.problem.structure, self.vectors
        i, j = np.tril_indices(len(vectors))
        scale = np.where(i == j, 1, np.sqrt(2))  # these coordinates are orthonormal
        turn = (vectors[i][:, i] * vectors[j][:, j] + vectors[i][:, j] * vectors[j][:, i]) * np.outer(scale, scale / 2)
        turn *= np.sqrt(cone_slopes[i, j])
        slot = structure.slot[i, j]
        hessian = turn @ turn.T + np.equal.outer(slot, slot) * np.append(box_slopes / structure.counts, 0)[slot]
        hessian.flat[:: len(i) + 1] *= 1 + 1e-15
        move = np.zeros_like(vectors)
        move[i, j] = move[j, i] = np.linalg.solve(hessian, -self.gradient[i, j] * scale) / scale
        return move


def polish(problem: Problem, solution: Solution, tolerance: float, tick: Tick) -> Solution:
    """Improve a solution until its residual is below ``tolerance``, and return the best that was reached."""
    step, num_steps, is_hard, best = 3 * solution.scale, 0, False, solution
    for _ in range(_MAX_ROUNDS):
        dual = _Dual(problem, solution, step, solution.multiplier)
        for count in range(_MAX_STEPS_IN_A_ROUND + 1):
            moved = max(abs(dual.box - solution.box).max(), abs(dual.cone - solution.cone).max())
            lag = abs(dual.box - dual.cone - dual.gradient).max()
            goal = 0.1 * max(moved / max(1, step / solution.scale) ** 0.5, lag)
            is_solved = abs(dual.gradient).max() <= max(goal, tolerance / 3)
            if is_solved or count == _MAX_STEPS_IN_A_ROUND:
                break
            tick()
            move, is_hard = dual.newton_step(min(0.05, dual.norm**0.5), is_hard)
            dual, num_steps = _search(problem, solution, dual, move), num_steps + 1
        residual = max(abs(dual.box - dual.cone).max(), moved / step)
        scale = min(1.0, float(np.linalg.norm(dual.box) / (np.linalg.norm(dual.multiplier) + 1e-12)))
        reached = Solution(dual.box, dual.cone, dual.multiplier, scale, residual)
        best = min(best, reached, key=lambda candidate: candidate.residual)
        if residual < tolerance or num_steps > _MAX_STEPS:
            break
        if is_solved:
            solution, step = reached, min(step * (5 if count < 6 else 2), _MAX_STEP)
        else:
            step /= 4
    return best


def _search(problem: Problem, anchor: Solution, start: _Dual, move: Array) -> _Dual:
    """Go along ``move`` until the dual's slope has nearly gone. Slopes stay accurate where values are all rounding."""
    first = np.vdot(start.gradient, move)
    near, far, length = (0.0, first), (1.0, 0.0), 1.0
    for attempt in range(30):
        dual = _Dual(problem, anchor, start.step, start.multiplier + length * move)
        slope = np.vdot(dual.gradient, move)
        if (slope <= 0 and length == 1) or 0.7 * first <= slope <= -0.1 * first:
            break
        near, far = ((length, slope), far) if slope < 0 else (near, (length, slope))
        share = np.clip(near[1] / (near[1] - far[1]), 0.1, 0.9) if attempt % 2 == 0 else 0.5 if near[0] else 0.1
        length = near[0] + share * (far[0] - near[0])
    return dual
