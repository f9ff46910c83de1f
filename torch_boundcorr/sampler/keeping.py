"""`Log.keep` for nutpie to call without Python, whose lock would cost a small model a third of its time."""

from typing import Any

from numba import types

from ..kernels.native import DOUBLES, Bound, unpack
from .chains import Log

__all__ = ["keeper"]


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
