"""The gauges g and h of `transforms.gauges`, and their adjoint.

``plan`` is any named tuple with ``slot``, ``base``, ``whitener``, ``room_below`` and ``room_above``.
"""

import math
from typing import Any

from ..support.dtypes import Array
from .compiler import helper
from .dense import congruence, spread
from .eigen import least_eigenpair

__all__ = ["box_gauge", "cone_gauge", "pull_adjoint"]


@helper
def box_gauge(u: Array, plan: Any) -> tuple[float, int]:
    """Return h, and the correlation that sets it. h is NaN if any u is."""
    above, below = plan.room_above, plan.room_below
    h, nearest = 0.0, 0
    for k in range(len(u)):
        share = max(u[k] / above[k], -u[k] / below[k])
        if math.isnan(u[k]):
            return math.nan, k
        if share > h:
            h, nearest = share, k
    return h, nearest


@helper
def cone_gauge(u: Array, plan: Any, matrix: Array, scratch: Array, rows: Array, normal: Array) -> float:
    """Return g. ``normal`` gets the v for which g = −vᵀ·spread(u)·v.

    The square ``matrix`` and ``scratch`` are overwritten, and so are the four ``rows``.
    """
    whitener, vector = plan.whitener, rows[3:]
    spread(u, plan.slot, plan.base, 0.0, matrix)
    congruence(whitener, matrix, scratch, matrix)
    g = -least_eigenpair(matrix, vector, rows)
    for j in range(len(normal)):
        normal[j] = 0.0
    for i in range(len(normal)):
        for j in range(len(normal)):
            normal[j] += vector[0, i] * whitener[i, j]
    return g


@helper
def pull_adjoint(u: Array, normal: Array, nearest: int, pull: Any, others: Any, plan: Any, grad: Array) -> None:
    """Turn the gradient of pull·u into that of u.

    ``pull`` has its value and its derivatives in g and h, and ``others`` what else reaches g and h.
    """
    slot, pull_grad = plan.slot, 0.0
    for k in range(len(u)):
        pull_grad += grad[k] * u[k]
        grad[k] *= pull[0]
    g_grad, h_grad = pull_grad * pull[1] + others[0], pull_grad * pull[2] + others[1]
    grad[nearest] += h_grad / (plan.room_above[nearest] if u[nearest] > 0.0 else -plan.room_below[nearest])
    for i in range(len(normal)):
        for j in range(i):
            if slot[i, j] < len(u):
                grad[slot[i, j]] -= 2.0 * g_grad * normal[i] * normal[j]
