"""The exponential and the logarithm, without calls or branches, so that a loop that uses them can be vectorised.

Each is written once, on `Number`. The compiler uses that form, and Numba's kernels use the intrinsics at the end.
"""

import math
from typing import Any

import numpy as np
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from . import numbers
from .numbers import DOUBLE, INT32, INT64, Number

__all__ = ["EXP_SERIES", "exp", "log", "polynomial", "scaled_exp", "scaled_log"]

# log 2 in two parts. The first has so few digits that its product with a power is exact.
_LOG_2_HIGH, _LOG_2_LOW = 0.6931471803691238, 1.9082149292705877e-10
# Adding this to a float leaves its nearest integer in the low bits.
_ROUNDER = 1.5 * 2**52
_EXPONENT_BIAS, _MANTISSA_BITS = 1023, 52
_SQRT_HALF_BITS = int(np.float64(math.sqrt(0.5)).view(np.int64))
#: Taylor's coefficients of exp, from the highest power down. They serve for |x| up to half of log 2.
EXP_SERIES = tuple(1 / math.factorial(k) for k in range(13, -1, -1))
_ATANH_SERIES = tuple(2 / k for k in range(19, 0, -2))


def scaled_exp(x: Number, doublings: Any = 0) -> Number:
    """Return exp(x)·2^doublings, which must lie between 2⁻¹⁰²¹ and 2¹⁰²³."""
    builder = x.builder
    power = x.times_plus(1 / math.log(2), _ROUNDER) - _ROUNDER
    remainder = power.times_plus(-_LOG_2_LOW, power.times_plus(-_LOG_2_HIGH, x))
    exponent_bits = builder.bitcast((power + (doublings + _ROUNDER + _EXPONENT_BIAS)).value, INT64)
    scale = builder.bitcast(builder.shl(exponent_bits, INT64(_MANTISSA_BITS)), DOUBLE)
    return numbers.polynomial(remainder, EXP_SERIES) * scale


def scaled_log(x: Number, halvings: Any = 0) -> Number:
    """Return log(x/2^halvings), for an x that is positive, finite and not subnormal."""
    builder = x.builder
    bits = builder.bitcast(x.value, INT64)
    exponent = builder.ashr(builder.sub(bits, INT64(_SQRT_HALF_BITS)), INT64(_MANTISSA_BITS))
    mantissa_bits = builder.sub(bits, builder.shl(exponent, INT64(_MANTISSA_BITS)))
    mantissa = x.like(builder.bitcast(mantissa_bits, DOUBLE))
    power = x.like(builder.sitofp(builder.trunc(exponent, INT32), DOUBLE)) - halvings
    ratio = (mantissa - 1) / (mantissa + 1)
    return power.times_plus(math.log(2), ratio * numbers.polynomial(ratio * ratio, _ATANH_SERIES))


def _write_exp(_: Any, x: Any) -> Any:
    def write(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        number = Number(builder, arguments[0])
        return (number > -600).choose(scaled_exp((number > -600).choose(number, -600)), 0).value

    return types.float64(types.float64), write


def _write_log(_: Any, x: Any) -> Any:
    def write(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return scaled_log(Number(builder, arguments[0])).value

    return types.float64(types.float64), write


def _write_polynomial(_: Any, x: Any, coefficients: Any) -> Any:
    def write(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return numbers.polynomial(Number(builder, arguments[0]), cgutils.unpack_tuple(builder, arguments[1])).value

    return types.float64(types.float64, coefficients), write


#: In a kernel, exp(x) serves for x below 700. It is 0 below −600, which keeps subnormal numbers out of later products.
exp: Any = intrinsic(_write_exp)
#: In a kernel, log(x) serves for a positive x that is not subnormal.
log: Any = intrinsic(_write_log)
#: In a kernel, polynomial(x, coefficients) takes a tuple that starts with the coefficient of the highest power.
polynomial: Any = intrinsic(_write_polynomial)
