"""exp, log and the normal's tail, written without calls or branches so that a loop over rows vectorises."""

import math
from functools import reduce
from typing import Any

import numpy as np
from numba.core import cgutils
from numba.extending import intrinsic
from numpy.polynomial import Chebyshev, Polynomial
from scipy.special import erfcx

from ...kernels.compiler import merged

__all__ = ["exp", "log", "scaled_tail", "tail_quantile"]

_LOG_2 = math.log(2)
# Adding this to a float leaves its nearest integer in the low bits.
_ROUNDER = 1.5 * 2**52
_EXP = tuple(1 / math.factorial(k) for k in range(12, -1, -1))
_ATANH = tuple(2 / k for k in range(19, 0, -2))
_KNEE = 5.0
_SQRT_HALF_BITS = int(np.float64(math.sqrt(0.5)).view(np.int64))


def _fit_tail() -> tuple[float, ...]:
    """(x + k)·Φ(−x)·exp(x²/2) is smooth in (x − k)/(x + k), all the way to infinity."""
    series = Chebyshev.interpolate(lambda t: _KNEE / (1 - t) * erfcx(_KNEE * (1 + t) / (1 - t) / math.sqrt(2)), 21)
    return tuple(series.convert(kind=Polynomial).coef[::-1].tolist())


_TAIL = _fit_tail()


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


_polynomial: Any = intrinsic(_write_polynomial)


@merged
def exp(x: float) -> float:
    """For x below 700. It is 0 below −600, which keeps subnormal numbers out of later products."""
    bounded = max(x, -600.0)
    shifted = np.float64(bounded * (1.0 / _LOG_2) + _ROUNDER)
    power = np.int64((shifted.view(np.int64) + 1023) << 52).view(np.float64)
    return _polynomial(bounded - (shifted - _ROUNDER) * _LOG_2, _EXP) * power if x > -600.0 else 0.0


@merged
def log(x: float) -> float:
    """For a positive x that is not subnormal."""
    bits = np.float64(x).view(np.int64)
    power = (bits - _SQRT_HALF_BITS) >> 52
    mantissa = np.int64(bits - (power << 52)).view(np.float64)
    ratio = (mantissa - 1.0) / (mantissa + 1.0)
    return np.int32(power) * _LOG_2 + ratio * _polynomial(ratio * ratio, _ATANH)


@merged
def scaled_tail(x: float) -> float:
    """Φ(−x)·exp(x²/2), for x from just under 0."""
    inverse = 1.0 / (x + _KNEE)
    return inverse * _polynomial(1.0 - 2.0 * _KNEE * inverse, _TAIL)


@merged
def tail_quantile(log_tail: float) -> float:
    """The x with log Φ(−x) = ``log_tail``, from log ½ down: Abramowitz and Stegun's 26.2.23, and a step of order 4."""
    r = math.sqrt(-2.0 * log_tail)
    x = r - (2.515517 + r * (0.802853 + r * 0.010328)) / (1.0 + r * (1.432788 + r * (0.189269 + r * 0.001308)))
    tail = scaled_tail(x)
    hazard = 1.0 / (math.sqrt(2.0 * math.pi) * tail)
    step, bend = (log(tail) - 0.5 * x * x - log_tail) * tail * math.sqrt(2.0 * math.pi), hazard - x
    return x + step * (1.0 + step * (step * (2.0 * bend * bend - hazard * bend + 1.0) / 6.0 - 0.5 * bend))
