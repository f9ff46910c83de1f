"""Douglas–Rachford splitting with Anderson's acceleration. It settles an easy problem, and starts a hard one."""

import numpy as np

from ..support.dtypes import Array
from .problem import Problem, Solution, Tick

__all__ = ["split"]

_MEMORY = 10
_RELAXATION = 1.6
# The step is set afresh at these iterations.
_RESCALINGS = (4, 10, 16, 24, 32, 45, 60, 80)


def split(problem: Problem, start: Array, tolerance: float, iterations: int, tick: Tick) -> Solution:
    """Iterate M ← M + S − X, where X = prox_F(M) and S = prox_H(2X − M), until X meets S."""
    point, step, size = start, 1.0, start.size
    moves, changes, gram = np.empty((_MEMORY, size)), np.empty((_MEMORY, size)), np.empty((_MEMORY, _MEMORY))
    last: tuple[Array, Array] | None = None
    count, last_norm = 0, np.inf
    for iteration in range(iterations):
        tick()
        box = problem.onto_box(point, step)[0]
        cone = problem.onto_cone(2 * box - point, step)[0]
        gap = (cone - box).ravel()
        norm = float(np.linalg.norm(gap))
        if count and last is not None and norm > 2 * last_norm:  # the extrapolation went wrong
            point, count, last = last[0].reshape(start.shape), 0, None
            continue
        solution = Solution(box, cone, (point - box) / step, step, abs(gap).max() / min(1, step))
        if solution.residual < tolerance:
            break
        if iteration in _RESCALINGS:
            better = _balanced_step(solution, step)
            if not 0.5 < better / step < 2:
                step, count, last = better, 0, None
                point = box + step * solution.multiplier
                continue
        image = point.ravel() + _RELAXATION * gap
        point = image
        if last is not None:
            slot, count = count % _MEMORY, count + 1
            used = min(count, _MEMORY)
            moves[slot], changes[slot] = image - last[0], gap - last[1]
            gram[slot, :used] = gram[:used, slot] = changes[:used] @ changes[slot]
            ridge = 1e-10 * (gram[:used, :used].trace() + norm**2) * np.eye(used)
            point = image - np.linalg.solve(gram[:used, :used] + ridge, changes[:used] @ gap) @ moves[:used]
        point, last, last_norm = point.reshape(start.shape), (image, gap), norm
    return solution


def _balanced_step(solution: Solution, step: float) -> float:
    """Choose the step at which step·Y is about as large as X, where the method is quickest."""
    ratio = 0.6 * np.linalg.norm(solution.box) / max(np.linalg.norm(solution.multiplier), 1e-12)
    return float(np.clip(ratio, step / 30, 5))
