"""The guarded map's kernels, for compiled code to call. See `kernels.native`."""

from typing import Any

from numba import carray

from ...kernels.arrays import plan_arrays
from ...kernels.compiler import helper
from ...kernels.native import Routine, RoutinePair, advanced, copied, unpack
from .kernel import Plan, backward, forward
from .plan import GuardedPlan
from .walk_kernel import NUM_SLOPES

__all__ = ["map_routines"]


def map_routines(plan: GuardedPlan) -> RoutinePair:
    arrays, dim, m = plan_arrays(Plan, plan), plan.structure.dim, plan.structure.num_free
    tape_size = 3 * dim**2 + NUM_SLOPES * m + m + 1 + dim
    return RoutinePair(Routine(_forward, arrays), Routine(_backward, arrays), tape_size)


@helper
def _saved(tape: Any, count: int, dim: int, m: int) -> Any:
    """Return views of the tape, one for each array that `forward` keeps for `backward`."""
    squares, tape = carray(tape, (count, 3, dim, dim)), advanced(tape, count * 3 * dim * dim)
    slopes, tape = carray(tape, (count, m, NUM_SLOPES)), advanced(tape, count * m * NUM_SLOPES)
    u, tape = carray(tape, (count, m)), advanced(tape, count * m)
    g, tape = carray(tape, count), advanced(tape, count)
    return squares, slopes, u, g, carray(tape, (count, dim))


def _forward(constants: Any, arrays: Any, count: int) -> None:
    plan = unpack(constants)
    dim, m = len(plan.slot), len(plan.lower)
    x = carray(arrays[0], (count, m))
    factor = carray(arrays[1], (count, dim, dim))
    log_det = carray(arrays[2], count)
    forward(x, factor, log_det, _saved(arrays[3], count, dim, m), plan)


def _backward(constants: Any, arrays: Any, count: int) -> None:
    plan = unpack(constants)
    dim, m = len(plan.slot), len(plan.lower)
    saved = _saved(arrays[1], count, dim, m)
    factor_grad = copied(arrays[2], count, dim)
    log_det_grad = carray(arrays[3], count)
    x_grad = carray(arrays[4], (count, m))
    backward(factor_grad, log_det_grad, x_grad, saved, plan)
