"""The functions that nutpie calls for one chain. Python's lock would cost a small model a third of its time.

They are the compiled forms of `moving.Frame.density_at` and `chains.Log`.
"""

import math
from typing import Any

import numpy as np
from numba import carray, types

from ...kernels.native import DOUBLES, Bound, Link, call, call_density, unpack
from .axis_kernels import axis_routines, bound_density
from .chains import NEEDS_PYTHON, Log, NativeDensity
from .moving import LEAST_SLOPE, Frame

__all__ = ["framed_density", "keeper"]


def keeper(log: Log) -> Bound:
    return Bound(_keep, log, lambda pointer: types.intc(types.intp, types.intp, DOUBLES, DOUBLES, pointer))


def _keep(size: int, _: int, point: Any, __: Any, constants: Any) -> int:
    log = unpack(constants)
    draw = log.transitions[0] - log.warmup
    log.transitions[0] += 1
    if 0 <= draw < len(log.points):
        for place in range(len(log.kept)):
            log.points[draw, place] = point[log.kept[place]]
        if draw % log.spacing == 0:
            for place in range(size):
                log.whole_draws[draw // log.spacing, place] = point[place]
    return 0


def framed_density(density: NativeDensity, in_python: int, frame: Frame, log: Log) -> NativeDensity:
    """Return the density in one chain's coordinates.

    ``in_python`` is the address of the density for points passed on.
    """
    forward, backward = axis_routines(frame.metric)
    links = Link(density.function, density.constants), Link(in_python, 0), forward.link, backward.link
    point, slope = np.zeros((2, len(frame.origin)))
    return bound_density(_framed, (links, frame.origin, point, slope, log), owner=(density, forward, backward))


def _framed(size: int, u_at: Any, u_slope_at: Any, value_at: Any, constants: Any) -> int:
    (density, in_python, forward, backward), origin, point, slope, log = unpack(constants)
    u, u_slope, value = carray(u_at, size), carray(u_slope_at, size), carray(value_at, 1)
    call(forward, (u, point))
    has_moved = False
    for k in range(size):
        point[k] += origin[k]
        has_moved |= u[k] != 0
    status = call_density(density, size, (point, slope, value))
    if status == NEEDS_PYTHON:
        status = call_density(in_python, size, (point, slope, value))
    elif status and log.transitions[0] >= log.warmup:
        row = log.num_rejected[0] % len(log.rejected)
        log.num_rejected[0] += 1
        for k in range(size):
            log.rejected[row, k] = point[k]
    call(backward, (slope, u_slope))
    least = LEAST_SLOPE if has_moved else 1.0
    for k in range(size):
        u_slope[k] = math.copysign(least, u_slope[k]) if abs(u_slope[k]) < least else u_slope[k]
    return status
