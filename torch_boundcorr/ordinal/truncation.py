"""One column of `ghk.ghk` for a block of rows, and its adjoint.

`fit` and a compiled model share these helpers. They differ only in where the cells' ends come from.
"""

import math

from ..kernels.compiler import helper
from ..kernels.special import exp, log
from ..support.dtypes import Array
from .tails import scaled_tail, tail_quantile

#: Rows go in blocks of this many, which stay in the cache.
BLOCK = 256
#: This stands for an infinite end.
FAR = 1e100
_DENSITY_AT_ZERO = 1 / math.sqrt(2 * math.pi)
TAPE_SIZE = 10 * BLOCK
# Where a tape has each quantity for a block of cells. First come the ends α and β, and the latent v.
LOW, HIGH, LATENT = range(7 * BLOCK, TAPE_SIZE, BLOCK)
# Then come e, the log weight and their derivatives. e is stored at the start, so that tape[i] is cell i's.
E, LOG_WEIGHT, E_LOW, E_HIGH, E_LATENT, WEIGHT_LOW, WEIGHT_HIGH = range(0, 7 * BLOCK, BLOCK)


@helper
def truncate(tape: Array, size: int) -> None:
    """Fill in the rest of each cell's tape, from its α, β and v.

    Each interval is turned to lie mostly below 0. If it lies wholly there, probabilities are scaled by exp(β²/2).
    """
    for i in range(size):
        low, high, latent = tape[LOW + i], tape[HIGH + i], tape[LATENT + i]
        is_turned = low + high > 0.0
        a, b, v = (-high if is_turned else low), (-low if is_turned else high), (-latent if is_turned else latent)
        shift = 0.5 * b * b if b < 0.0 else 0.0
        at_a, at_b, at_v = exp(shift - 0.5 * a * a), exp(shift - 0.5 * b * b), exp(-0.5 * v * v)
        tail_a, tail_b, tail_v = at_a * scaled_tail(-a), at_b * scaled_tail(abs(b)), at_v * scaled_tail(abs(v))
        mass = max((tail_b if b < 0.0 else 1.0 - tail_b) - tail_a, 1e-300)
        share, rest = (tail_v if v < 0.0 else 1.0 - tail_v), (1.0 - tail_v if v < 0.0 else tail_v)
        under, over = tail_a + share * mass, tail_b + rest * mass
        is_over = (b >= 0.0) & (over < under)
        distance = tail_quantile(log(max(over if is_over else under, 1e-300)) - shift)
        slope, by_mass = exp(min(0.5 * distance * distance - shift, 690.0)), _DENSITY_AT_ZERO / mass
        tape[E + i] = distance if is_over != is_turned else -distance
        tape[LOG_WEIGHT + i] = log(mass) - shift
        tape[E_LOW + i] = (share * at_b if is_turned else rest * at_a) * slope
        tape[E_HIGH + i] = (rest * at_a if is_turned else share * at_b) * slope
        tape[E_LATENT + i] = mass * at_v * slope
        tape[WEIGHT_LOW + i] = -(at_b if is_turned else at_a) * by_mass
        tape[WEIGHT_HIGH + i] = (at_a if is_turned else at_b) * by_mass


@helper
def add_earlier_columns(root: Array, column: int, tapes: Array, size: int, mean: Array) -> None:
    """Add what the earlier columns' errors contribute to the mean of this column's scores."""
    for j in range(column):
        weight, earlier = root[column, j], tapes[j]
        for i in range(size):
            mean[i] += weight * earlier[E + i]


@helper
def truncate_back(tape: Array, size: int, inverse_sd: float, weight_grad: Array, e_grad: Array, grads: Array) -> float:
    """Fill the three rows of ``grads`` with the gradients of each cell's lower end, upper end and mean.

    ``e_grad`` becomes the gradient of the latents. The result is the gradient of the column's sd.
    """
    low_grad, high_grad, mean_grad, sd_grad = grads[0], grads[1], grads[2], 0.0
    for i in range(size):
        low = (e_grad[i] * tape[E_LOW + i] + weight_grad[i] * tape[WEIGHT_LOW + i]) * inverse_sd
        high = (e_grad[i] * tape[E_HIGH + i] + weight_grad[i] * tape[WEIGHT_HIGH + i]) * inverse_sd
        low_grad[i], high_grad[i], mean_grad[i] = low, high, -low - high
        sd_grad -= low * tape[LOW + i] + high * tape[HIGH + i]
        e_grad[i] *= tape[E_LATENT + i]
    return sd_grad


@helper
def add_earlier_columns_back(
    root: Array, column: int, tapes: Array, size: int, mean_grad: Array, e_grads: Array, root_grad: Array
) -> None:
    for j in range(column):
        weight, earlier, earlier_grad, overlap = root[column, j], tapes[j], e_grads[j], 0.0
        for i in range(size):
            overlap += mean_grad[i] * earlier[E + i]
            earlier_grad[i] += weight * mean_grad[i]
        root_grad[column, j] += overlap
