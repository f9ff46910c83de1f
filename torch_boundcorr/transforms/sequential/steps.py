"""The sequential map's kernels, for compiled code to call. See `kernels.native`."""

from typing import Any

from numba import carray

from ...kernels.arrays import plan_arrays
from ...kernels.native import Step, Steps, copied, unpack
from .kernel import Plan, backward, forward
from .plan import SequentialPlan

__all__ = ["map_steps"]


def map_steps(plan: SequentialPlan) -> Steps:
    arrays = plan_arrays(Plan, plan)
    return Steps(Step(_forward, arrays), Step(_backward, arrays), tape_size=1)  # the way back needs no tape


def _forward(constants: Any, arrays: Any, count: int) -> None:
    plan = unpack(constants)
    dim, m = len(plan.slot), len(plan.lower)
    x = carray(arrays[0], (count, m))
    factor = carray(arrays[1], (count, dim, dim))
    log_det = carray(arrays[2], count)
    forward(x, factor, log_det, plan)


def _backward(constants: Any, arrays: Any, count: int) -> None:
    plan = unpack(constants)
    dim, m = len(plan.slot), len(plan.lower)
    x = carray(arrays[0], (count, m))
    factor_grad = copied(arrays[2], count, dim)
    log_det_grad = carray(arrays[3], count)
    x_grad = carray(arrays[4], (count, m))
    backward(x, factor_grad, log_det_grad, x_grad, plan)
