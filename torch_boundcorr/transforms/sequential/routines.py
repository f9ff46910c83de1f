"""The sequential map's kernels, for compiled code to call. See `kernels.native`."""

from typing import Any

from numba import carray

from ...kernels.arrays import plan_arrays
from ...kernels.dense import copy
from ...kernels.native import Routine, RoutinePair, copied, unpack
from .kernel import Plan, record, replay, tape_in, tape_size
from .plan import SequentialPlan

__all__ = ["map_routines"]


def map_routines(plan: SequentialPlan) -> RoutinePair:
    arrays = plan_arrays(Plan, plan)
    size = tape_size.py_func(plan.structure.dim, plan.structure.num_free)
    return RoutinePair(Routine(_forward, arrays), Routine(_backward, arrays), size)


def _forward(constants: Any, arrays: Any, count: int) -> None:
    plan = unpack(constants)
    dim, m = len(plan.slot), len(plan.lower)
    x = carray(arrays[0], (count, m))
    factor = carray(arrays[1], (count, dim, dim))
    log_det = carray(arrays[2], count)
    tapes = carray(arrays[3], (count, tape_size(dim, m)))
    for b in range(count):
        tape = tape_in(tapes[b], dim, m)
        log_det[b] = record(x[b], plan, tape)
        copy(tape.factor, factor[b])


def _backward(constants: Any, arrays: Any, count: int) -> None:
    plan = unpack(constants)
    dim, m = len(plan.slot), len(plan.lower)
    x = carray(arrays[0], (count, m))
    tapes = carray(arrays[1], (count, tape_size(dim, m)))
    factor_grad = copied(arrays[2], count, dim)
    log_det_grad = carray(arrays[3], count)
    x_grad = carray(arrays[4], (count, m))
    for b in range(count):
        replay(x[b], plan, tape_in(tapes[b], dim, m), factor_grad[b], log_det_grad[b], x_grad[b])
