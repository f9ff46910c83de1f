"""Climb a function that may be −inf, by L-BFGS."""

from collections import deque
from collections.abc import Callable
from typing import NamedTuple

from .dtypes import Array

__all__ = ["Ascent", "ascend"]

_MEMORY, _MAX_CUTS = 12, 40
# A step must gain this share of what the slope promises.
_ENOUGH = 1e-4


class Ascent(NamedTuple):
    point: Array
    value: float
    slope: Array


class _Step(NamedTuple):
    move: Array
    #: The change in the gradient over the step, followed by the inner product of that change with the step.
    change: Array
    curvature: float


def ascend(function: Callable[[Array], tuple[float, Array]], start: Array, tolerance: float, limit: int) -> Ascent:
    """Maximise a function until a step promises less than ``tolerance``.

    Unlike SciPy's L-BFGS, this backs off from −inf.
    """
    history: deque[_Step] = deque(maxlen=_MEMORY)
    here = Ascent(start, *function(start))
    for _ in range(limit):
        move = _direction(here.slope, history)
        if move @ here.slope < tolerance:
            break
        for _ in range(_MAX_CUTS):
            there = Ascent(here.point + move, *function(here.point + move))
            if there.value >= here.value + _ENOUGH * (move @ here.slope):
                break
            move /= 3
        else:
            break
        change = here.slope - there.slope
        if (curvature := move @ change) > 0:
            history.append(_Step(move, change, curvature))
        here = there
    return here


def _direction(slope: Array, history: deque[_Step]) -> Array:
    if not history:
        return slope / max(1, (slope @ slope) ** 0.5)
    direction, weights = slope.copy(), []
    for step in reversed(history):
        weights.append(step.move @ direction / step.curvature)
        direction -= weights[-1] * step.change
    latest = history[-1]
    direction *= latest.curvature / (latest.change @ latest.change)
    for step, weight in zip(history, reversed(weights), strict=True):
        direction += (weight - step.change @ direction / step.curvature) * step.move
    return direction
