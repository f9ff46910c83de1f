"""The normal's tail and its inverse, written without calls or branches so that a loop over rows vectorises."""

import math

from numpy.polynomial import Chebyshev, Polynomial
from scipy.special import erfcx

from ..kernels.compiler import merged
from ..kernels.special import log, polynomial

__all__ = ["scaled_tail", "tail_quantile"]

_KNEE = 5.0


def _fit_tail() -> tuple[float, ...]:
    """Fit a polynomial to (x + k)·Φ(−x)·exp(x²/2), which is smooth in (x − k)/(x + k) all the way to infinity."""
    series = Chebyshev.interpolate(lambda t: _KNEE / (1 - t) * erfcx(_KNEE * (1 + t) / (1 - t) / math.sqrt(2)), 21)
    return tuple(series.convert(kind=Polynomial).coef[::-1].tolist())


_TAIL = _fit_tail()


@merged
def scaled_tail(x: float) -> float:
    """Return Φ(−x)·exp(x²/2), for x from just under 0."""
    inverse = 1.0 / (x + _KNEE)
    return inverse * polynomial(1.0 - 2.0 * _KNEE * inverse, _TAIL)


@merged
def tail_quantile(log_tail: float) -> float:
    """Return the x with log Φ(−x) = ``log_tail``, from log ½ down: Abramowitz and Stegun's 26.2.23, and a step of order
    4.
    """
    r = math.sqrt(-2.0 * log_tail)
    x = r - (2.515517 + r * (0.802853 + r * 0.010328)) / (1.0 + r * (1.432788 + r * (0.189269 + r * 0.001308)))
    tail = scaled_tail(x)
    hazard = 1.0 / (math.sqrt(2.0 * math.pi) * tail)
    step, bend = (log(tail) - 0.5 * x * x - log_tail) * tail * math.sqrt(2.0 * math.pi), hazard - x
    return x + step * (1.0 + step * (step * (2.0 * bend * bend - hazard * bend + 1.0) / 6.0 - 0.5 * bend))
