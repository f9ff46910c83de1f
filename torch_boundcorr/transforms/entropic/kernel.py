"""The entropic solve and its adjoint. The method and symbols are those of `newton`."""

import math
from collections import namedtuple
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...kernels.arrays import Result, plan_arrays, result, to_batch
from ...kernels.compiler import helper, inlined, kernel, run
from ...kernels.dense import (
    cholesky,
    cholesky_adjoint,
    collect,
    congruence,
    copy,
    fill,
    has_nan,
    inner,
    matmul,
    spread,
    transpose,
)
from ...kernels.eigen import eigh
from ...support.dtypes import Array
from .plan import EntropicPlan

__all__ = ["Plan", "exp_differences", "factor", "from_spectrum"]

Plan = namedtuple(
    "Plan",
    "slot base least lower width counts scale offset max_target centre_log has_ties max_trials max_sunken "
    "sunken_residual max_inner_steps final_step adjoint_accuracy max_step hopeless least_eigenvalue floor "
    "max_mismatch",
)


def factor(plan: EntropicPlan, x: Tensor) -> Result:
    arrays, dim, points = plan_arrays(Plan, plan), plan.structure.dim, to_batch(x, x.shape[-1])
    factors, point, columns = np.zeros((3, len(points), dim, dim))
    logs, free, solved = np.empty((len(points), dim)), np.zeros(points.shape), np.zeros(len(points), dtype=bool)
    saved = points, factors, (point, solved, logs, columns)
    run(forward, 300 * dim**3, (*saved, free), arrays)
    if not solved.all():
        saturated = ~solved & ~np.isnan(factors[:, 0, 0])
        matrix = plan.tensors.matrix(plan.pull_inside(torch.from_numpy(free[saturated])))
        factors[saturated] = torch.linalg.cholesky_ex(matrix).L.numpy()
    return result(x, lambda *grads: run(backward, 100 * dim**3, (*saved, *grads), arrays), factors.copy())


class _Local(NamedTuple):
    #: c and d·s at the current Y, and a spare vector of their length.
    free: Array
    stiffness: Array
    sums: Array
    #: Spare matrices. `_solve_hessian` overwrites the first six.
    scratch: Array


@inlined
def _new_local(dim: int, m: int) -> _Local:
    return _Local(np.empty(m), np.empty(m), np.empty(m), np.empty((8, dim, dim)))


@helper
def exp_differences(logs: Array, out: Array) -> None:
    for p in range(len(logs)):
        out[p, p] = math.exp(logs[p])
        for q in range(p):
            gap = max(abs(logs[p] - logs[q]), 1e-100)
            if gap > 0.1:
                out[p, q] = out[q, p] = abs(out[p, p] - out[q, q]) / gap
            else:
                out[p, q] = out[q, p] = max(out[p, p], out[q, q]) * -math.expm1(-gap) / gap


@helper
def from_spectrum(values: Array, columns: Array, scratch: Array, out: Array) -> None:
    for i in range(len(values)):
        for p in range(len(values)):
            scratch[i, p] = columns[i, p] * values[p]
    matmul(scratch, columns, out)


@helper
def _read_box(x: Array, point: Array, plan: Plan, local: _Local) -> float:
    """Set c and d·s for this Y, and return g's softplus term."""
    lower, width, counts, scale, sums = plan.lower, plan.width, plan.counts, plan.scale, local.sums
    collect(point, plan.slot, sums)
    total = 0.0
    for k in range(len(x)):
        target = max(-plan.max_target[k], min(x[k] + plan.offset[k], plan.max_target[k]))
        z = target - scale[k] * sums[k] / counts[k]
        decay = math.exp(-abs(z))
        larger = 1.0 / (1.0 + decay)
        local.free[k] = lower[k] + width[k] * (larger if z > 0.0 else decay * larger)
        local.stiffness[k] = width[k] * scale[k] * decay * larger * larger
        total += 2.0 * counts[k] * width[k] / scale[k] * (max(z, 0.0) - math.log(larger))
    return total


@helper
def _solve_hessian(
    logs: Array, columns: Array, right_side: Array, accuracy: float, plan: Plan, local: _Local, solution: Array
) -> None:
    """Solve ∇²g[solution] = right_side. ``logs`` and ``columns`` are the eigenvalues and eigenvectors of Y."""
    _, stiffness, sums, space = local
    scratch, differences, rows, residual, direction, image = space[0], space[1], space[2], space[3], space[4], space[5]
    dim, counts = len(logs), plan.counts
    shift = 0.0
    for k in range(len(sums)):
        shift += stiffness[k] / (dim * (dim - 1))
    transpose(columns, rows)
    exp_differences(logs, differences)
    congruence(rows, right_side, scratch, residual)
    fill(solution, 0.0)
    fill(direction, 0.0)
    size = goal = 0.0

    for step in range(plan.max_inner_steps):
        size, previous = 0.0, size
        for p in range(dim):
            for q in range(dim):
                image[p, q] = residual[p, q] / (differences[p, q] + shift)
                size += residual[p, q] * image[p, q]
        if step == 0:
            goal, previous = accuracy * accuracy * size, math.inf
        if not size > goal:
            break
        _combine(size / previous, direction, image, direction)
        congruence(columns, direction, scratch, image)
        collect(image, plan.slot, sums)
        for k in range(len(sums)):
            sums[k] *= stiffness[k] / counts[k]
        spread(sums, plan.slot, plan.base, 0.0, image)
        congruence(rows, image, scratch, image)
        curvature = 0.0
        for p in range(dim):
            for q in range(dim):
                image[p, q] += differences[p, q] * direction[p, q]
                curvature += image[p, q] * direction[p, q]
        if not curvature > 0.0:
            break
        _combine(size / curvature, direction, solution, solution)
        _combine(-size / curvature, image, residual, residual)
    congruence(columns, solution, scratch, solution)


@helper
def _combine(weight: float, first: Array, second: Array, out: Array) -> None:
    """Set out = weight·first + second."""
    for i in range(len(out)):
        for j in range(len(out)):
            out[i, j] = weight * first[i, j] + second[i, j]


@inlined
def _minimise(x: Array, plan: Plan, local: _Local, point: Array, logs: Array, columns: Array) -> bool:
    """Leave Y in ``point``, and say whether it converged. If so, ``logs`` and ``columns`` have its spectrum."""
    dim, least, space = len(point), plan.least, local.scratch
    scratch, rows, matrix, trial, step = space[0], space[2], space[5], space[6], space[7]
    eigenvalues = np.empty(dim)
    copy(plan.centre_log, point)
    fill(step, 0.0)
    value, fall, length, is_final, sunken = math.inf, 0.0, 0.0, False, 0

    for _ in range(plan.max_trials):
        _combine(length, step, point, trial)
        copy(trial, matrix)
        eigh(matrix, logs, rows, scratch)
        transpose(rows, columns)
        if is_final:
            copy(trial, point)
            return True
        convex = _read_box(x, trial, plan, local)
        lowest = widest = square = linear_size = 0.0
        for p in range(dim):
            eigenvalues[p] = math.exp(logs[p])
            convex, square = convex + eigenvalues[p], square + eigenvalues[p] ** 2
            lowest, widest = min(lowest, logs[p]), max(widest, abs(logs[p]))
            for q in range(dim):
                linear_size += abs(least[p, q] * trial[p, q])
        trial_value = convex - inner(least, trial)
        if not trial_value <= value - 1e-4 * length * fall + 1e-13 * (convex + linear_size):
            length /= 2.0
            continue
        copy(trial, point)
        value = trial_value

        descent = trial
        from_spectrum(eigenvalues, columns, scratch, matrix)
        spread(local.free, plan.slot, plan.base, 1.0, descent)
        _combine(-1.0, matrix, descent, descent)
        residual = math.sqrt(inner(descent, descent))
        _solve_hessian(logs, columns, descent, max(1e-7, min(residual, 0.05)), plan, local, step)
        norm = math.sqrt(inner(step, step))
        is_final = norm <= plan.final_step
        if not is_final and residual <= 2.0 * 2.0**-52 * (1.0 + widest) * math.sqrt(square):
            return True
        sunken = sunken + 1 if lowest < math.log(plan.floor) and residual < plan.sunken_residual else 0
        if lowest < plan.hopeless or (sunken >= plan.max_sunken and not is_final):
            return False
        fall, length = inner(descent, step), min(1.0, plan.max_step / norm)
    return False


@kernel
def forward(x: Array, factor: Array, saved: Any, free: Array, plan: Plan) -> None:
    """Map a batch of x to factors.

    Where a solve fails, the factor is not set, and ``free`` has fallback correlations.
    """
    dim, m, (point, solved, logs, columns) = factor.shape[1], x.shape[1], saved
    local = _new_local(dim, m)
    matrix = local.scratch[0]
    for b in range(len(x)):
        if has_nan(x[b]):
            fill(factor[b], math.nan)
            continue
        converged = _minimise(x[b], plan, local, point[b], logs[b], columns[b])
        _read_box(x[b], point[b], plan, local)
        for k in range(m):
            free[b, k] = local.free[k]
        spread(local.free, plan.slot, plan.base, 1.0, matrix)
        for shift in (plan.least_eigenvalue, 0.0):
            converged = converged and cholesky(matrix, shift, factor[b])
        solved[b] = converged


@kernel
def backward(x: Array, factor: Array, saved: Any, factor_grad: Array, x_grad: Array, plan: Plan) -> None:
    """Fill in the gradient of x.

    With c̄ the gradient of c, and ∇²g[U] = spread(d·s·c̄/2n), that gradient is d·(c̄ − 2n·mean(U)).
    """
    dim, m, (point, solved, logs, columns) = factor.shape[1], x.shape[1], saved
    local = _new_local(dim, m)
    right_side, adjoint, stiffness, sums = local.scratch[6], local.scratch[7], local.stiffness, local.sums
    for b in range(len(x)):
        if not solved[b]:
            continue
        cholesky_adjoint(factor[b], factor_grad[b])
        collect(factor_grad[b], plan.slot, x_grad[b])
        _read_box(x[b], point[b], plan, local)
        for k in range(m):
            sums[k] = stiffness[k] * x_grad[b, k] / (2.0 * plan.counts[k])
        spread(sums, plan.slot, plan.base, 0.0, right_side)
        _solve_hessian(logs[b], columns[b], right_side, plan.adjoint_accuracy, plan, local, adjoint)
        collect(adjoint, plan.slot, sums)
        for k in range(m):
            is_clamped = abs(x[b, k] + plan.offset[k]) > plan.max_target[k]
            x_grad[b, k] = 0.0 if is_clamped else stiffness[k] / plan.scale[k] * (x_grad[b, k] - 2.0 * sums[k])
