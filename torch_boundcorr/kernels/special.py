"""exp and log, written without calls or branches so that a loop that has them vectorises."""

import math
from functools import reduce
from typing import Any

import numpy as np
from numba.core import cgutils
from numba.extending import intrinsic

from .compiler import merged

__all__ = ["exp", "log", "polynomial"]

_LOG_2 = math.log(2)
# Adding this to a float leaves its nearest integer in the low bits.
_ROUNDER = 1.5 * 2**52
_EXP = tuple(1 / math.factorial(k) for k in range(12, -1, -1))
_ATANH = tuple(2 / k for k in range(19, 0, -2))
_SQRT_HALF_BITS = int(np.float64(math.sqrt(0.5)).view(np.int64))


def _write_polynomial(_: Any, x: Any, coefficients: Any) -> Any:
    """Horner's rule in x², on the even and the odd terms side by side. LLVM would not unroll it as a loop."""

    def write(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        def horner(point: Any, terms: list[Any]) -> Any:
            flags = ("contract",)
            return reduce(
                lambda total, term: builder.fadd(builder.fmul(total, point, flags=flags), term, flags=flags), terms
            )

        square, terms = builder.fmul(arguments[0], arguments[0]), cgutils.unpack_tuple(builder, arguments[1])[::-1]
        return horner(arguments[0], [horner(square, terms[first::2][::-1]) for first in (1, 0)])

    return x(x, coefficients), write


#: Its coefficients start with that of the highest power.
polynomial: Any = intrinsic(_write_polynomial)


@merged
def exp(x: float) -> float:
    """For x below 700. It is 0 below −600, which keeps subnormal numbers out of later products."""
    bounded = max(x, -600.0)
    shifted = np.float64(bounded * (1.0 / _LOG_2) + _ROUNDER)
    power = np.int64((shifted.view(np.int64) + 1023) << 52).view(np.float64)
    return polynomial(bounded - (shifted - _ROUNDER) * _LOG_2, _EXP) * power if x > -600.0 else 0.0


@merged
def log(x: float) -> float:
    """For a positive x that is not subnormal."""
    bits = np.float64(x).view(np.int64)
    power = (bits - _SQRT_HALF_BITS) >> 52
    mantissa = np.int64(bits - (power << 52)).view(np.float64)
    ratio = (mantissa - 1.0) / (mantissa + 1.0)
    return np.int32(power) * _LOG_2 + ratio * polynomial(ratio * ratio, _ATANH)
