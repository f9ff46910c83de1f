"""The compiled training loop: load the parameters and the noise, run the graph, and make Adam's update."""

import math
from typing import Any

import numpy as np
from numba import carray, types
from numba.extending import intrinsic

from ..kernels.compiler import helper
from ..kernels.native import Routine, call, unpack
from ..support.dtypes import Array
from .tables import Loop

__all__ = ["loop_routine", "update_routine"]


def loop_routine(loop: Loop) -> Routine:
    """Bind the routine that makes up to ``count`` updates. It stops before one that broke a guard or was not finite."""
    return Routine(_run_loop, loop)


def update_routine(adam: Array, outputs: Array) -> Routine:
    """Bind the routine that makes only the update of a table of `tables.ADAM` rows, from given outputs."""
    return Routine(_run_update, (adam, outputs, np.zeros(len(outputs))))


def _write_pointer(_: Any, address: Any) -> Any:
    def write(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.inttoptr(arguments[0], context.get_value_type(types.voidptr))

    return types.voidptr(address), write


_pointer: Any = intrinsic(_write_pointer)


def _run_loop(constants: Any, _: Any, count: int) -> None:
    loop = unpack(constants)
    loop.num_done[0] = 0
    for step in range(count):
        for copy in loop.copies:
            target = loop.scratch[copy.start : copy.start + copy.size]
            if copy.is_double:
                _copy(carray(_pointer(copy.address), copy.size, np.float64), target)
            else:
                _copy(carray(_pointer(copy.address), copy.size, np.float32), target)
        _load_noise(loop, loop.noise[step])
        call(loop.link, (loop.scratch,))
        if not _is_sound(loop):
            return
        _update_all(loop.adam, loop.outputs, loop.sums, step == 0)
        loop.losses[step] = loop.outputs[0]
        loop.num_done[0] += 1


def _run_update(constants: Any, _: Any, __: int) -> None:
    adam, outputs, sums = unpack(constants)
    _update_all(adam, outputs, sums, len(adam) > 0)


@helper
def _update_all(adam: Array, outputs: Array, sums: Array, takes_grad: bool) -> None:
    for row in adam:
        if row.is_double:
            _update(row, outputs, sums, takes_grad, np.float64)
        else:
            _update(row, outputs, sums, takes_grad, np.float32)


@helper
def _copy(source: Array, target: Array) -> None:
    for k in range(len(target)):
        target[k] = source[k]


@helper
def _load_noise(loop: Loop, noise: Array) -> None:
    scratch, column = loop.scratch, len(loop.noise_places)
    for k in range(column):
        scratch[loop.noise_places[k]] = noise[k]
    # The first swaps of Fisher and Yates's shuffle draw a uniform subset, whatever order the entries are in.
    for shuffle in loop.shuffles:
        for k in range(shuffle.count):
            own = shuffle.start + k
            other = own + int(noise[column] * (shuffle.size - k))
            scratch[own], scratch[other] = scratch[other], scratch[own]
            column += 1


@helper
def _is_sound(loop: Loop) -> bool:
    is_sound = True
    for k in range(len(loop.guards)):
        is_sound &= loop.guards[k] == 0
    for k in range(len(loop.failures)):
        is_sound &= loop.failures[k] == 0
    for k in range(len(loop.outputs)):
        is_sound &= np.isfinite(loop.outputs[k])
    return is_sound


@helper
def _update(row: Any, outputs: Array, all_sums: Array, takes_grad: bool, dtype: Any) -> None:
    """Make one parameter's update. If ``takes_grad``, what the user has left in its ``grad`` joins the gradient."""
    size, start = row.size, row.gradient_start
    gradient, sums = outputs[start : start + size], all_sums[start : start + size]
    values = carray(_pointer(row.values), size, dtype)
    first = carray(_pointer(row.first_moments), size, dtype)
    second = carray(_pointer(row.second_moments), size, dtype)
    if takes_grad:
        grad = carray(_pointer(row.grad), size, dtype)
        for k in range(size):
            gradient[k] += grad[k]
            grad[k] = 0
    row.step += 1
    row.lr *= row.lr_decay
    scale = row.sign * _clipping_factor(gradient, row.clip_norm)
    beta1, beta2, limit, decay, centring = row.beta1, row.beta2, row.clip_value, row.weight_decay, row.centring
    for k in range(size):
        slope = min(max(scale * gradient[k], -limit), limit) + decay * values[k]
        mean = beta1 * first[k] + (1 - beta1) * slope
        deviation = slope - centring * mean
        first[k] = mean
        second[k] = beta2 * second[k] + (1 - beta2) * deviation * deviation
    divisors = second
    if row.largest_moments:
        divisors = carray(_pointer(row.largest_moments), size, dtype)
        for k in range(size):
            divisors[k] = max(divisors[k], second[k])
    correction = math.sqrt(1 - beta2**row.step)
    step_size = row.lr * correction / (1 - beta1**row.step)
    eps = row.eps * correction if row.corrects_eps else row.eps
    shrinkage = 1 - row.lr * row.decoupled_decay
    for k in range(size):
        values[k] = shrinkage * values[k] - step_size * first[k] / (math.sqrt(divisors[k]) + eps)
        sums[k] += values[k]


@helper
def _clipping_factor(gradient: Array, max_norm: float) -> float:
    """Return the factor of torch's ``clip_grad_norm_``."""
    if max_norm == np.inf:
        return 1.0
    total = 0.0
    for k in range(len(gradient)):
        total += gradient[k] * gradient[k]
    return min(max_norm / (math.sqrt(total) + 1e-6), 1.0)
