"""The entropic map's kernels, for compiled code to call. See `kernels.native`.

Where the solve fails the log-det is −inf, as it is in torch, but the factor is NaN.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numba import carray

from ...kernels.arrays import plan_arrays
from ...kernels.compiler import helper
from ...kernels.dense import copy, fill
from ...kernels.native import Routine, RoutinePair, advanced, copied, unpack
from ...support.dtypes import Array
from .kernel import Plan, backward, forward
from .plan import EntropicPlan
from .volume_kernel import log_dets

__all__ = ["map_routines"]


def map_routines(plan: EntropicPlan, has_log_det: bool = True) -> RoutinePair:
    """Bind the map's routines.

    The log-det is most of their cost, so without ``has_log_det`` they give 0 in its place.
    """
    arrays, dim, m = plan_arrays(Plan, plan), plan.structure.dim, plan.structure.num_free
    return RoutinePair(Routine(_forward, (arrays, has_log_det)), Routine(_backward, arrays), _tape_size.py_func(dim, m))


class _Tape(NamedTuple):
    factor: Array
    #: The solution Y, and its eigenvectors and eigenvalues.
    point: Array
    columns: Array
    logs: Array
    #: The log-det's gradients.
    by_factor: Array
    by_x: Array


@helper
def _tape_size(dim: int, m: int) -> int:
    return 4 * dim * dim + dim + m


@helper
def _tape_at(tape: Any, count: int, dim: int, m: int) -> _Tape:
    squares, tape = carray(tape, (4, count, dim, dim)), advanced(tape, 4 * count * dim * dim)
    logs, tape = carray(tape, (count, dim)), advanced(tape, count * dim)
    return _Tape(squares[0], squares[1], squares[2], logs, squares[3], carray(tape, (count, m)))


def _forward(constants: Any, arrays: Any, count: int) -> None:
    plan, has_log_det = unpack(constants)
    dim, m = len(plan.slot), len(plan.lower)
    x = carray(arrays[0], (count, m))
    factor = carray(arrays[1], (count, dim, dim))
    log_det = carray(arrays[2], count)
    fill(carray(arrays[3], (count, _tape_size(dim, m))), 0.0)
    tape = _tape_at(arrays[3], count, dim, m)
    solved = np.zeros(count, np.bool_)
    forward(x, factor, (tape.point, solved, tape.logs, tape.columns), np.empty((count, m)), plan)
    if has_log_det:
        log_dets(x, factor, log_det, tape.by_x, tape.by_factor, plan, has_log_det)
    for b in range(count):
        if not solved[b]:
            fill(factor[b], math.nan)
            log_det[b] = -math.inf
        copy(factor[b], tape.factor[b])


def _backward(constants: Any, arrays: Any, count: int) -> None:
    plan = unpack(constants)
    dim, m = len(plan.slot), len(plan.lower)
    x = carray(arrays[0], (count, m))
    tape = _tape_at(arrays[1], count, dim, m)
    factor_grad = copied(arrays[2], count, dim)
    log_det_grad = carray(arrays[3], count)
    x_grad = carray(arrays[4], (count, m))
    solved = np.empty(count, np.bool_)
    for b in range(count):
        solved[b] = not math.isnan(tape.factor[b, 0, 0])
        for i in range(dim):
            for j in range(dim):
                factor_grad[b, i, j] += log_det_grad[b] * tape.by_factor[b, i, j]
    backward(x, tape.factor, (tape.point, solved, tape.logs, tape.columns), factor_grad, x_grad, plan)
    for b in range(count):
        for k in range(m):
            x_grad[b, k] += log_det_grad[b] * tape.by_x[b, k]
