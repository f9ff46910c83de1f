"""The table of elementwise operations. Each is a formula on numbers, with torch's results at NaN and the infinities."""

import math
import operator
from functools import cache
from typing import Any

from llvmlite import binding, ir

from ...kernels.numbers import DOUBLE, INT32, Number, polynomial
from ...kernels.special import EXP_SERIES, scaled_exp, scaled_log
from ...support.internals import scipy_function
from .values import Formula

__all__ = ["COMPARISONS", "FORMULAS", "PREDICATES", "exp", "log", "maximum", "minimum", "power_formula", "to_float32"]

_LEAST_NORMAL = 2.0**-1022
_ROOT_HALF, _ROOT_2PI = math.sqrt(0.5), math.sqrt(2 * math.pi)


def maximum(x: Number, y: Any) -> Number:
    return ((x > y) | (x != x)).choose(x, y)


def minimum(x: Number, y: Any) -> Number:
    return ((x < y) | (x != x)).choose(x, y)


def to_float32(x: Number) -> Number:
    return x.like(x.builder.fpext(x.builder.fptrunc(x.value, ir.FloatType()), DOUBLE))


def exp(x: Number) -> Number:
    if not x.is_vectorised:
        return x.call("exp")
    # The last product gives the subnormal numbers, and overflows to infinity. Below the range it would be slow.
    is_zero = x < -745.2
    bounded = is_zero.choose(0, (x > 710).choose(710, x))
    scaled = scaled_exp(bounded, (x < 0).choose(64, -64))
    return scaled * is_zero.choose(0, (x < 0).choose(2.0**-64, 2.0**64))


def log(x: Number) -> Number:
    if not x.is_vectorised:
        return x.call("log")
    is_subnormal = x < _LEAST_NORMAL
    ordinary = scaled_log(is_subnormal.choose(x * 2.0**64, x), is_subnormal.choose(64, 0))
    return (x > 0).choose((x < math.inf).choose(ordinary, x), (x == 0).choose(-math.inf, math.nan))


def log1p(x: Number) -> Number:
    if not x.is_vectorised:
        return x.call("log1p")
    rounded = 1 + x
    lost = (x - (rounded - 1)) / rounded
    return log(rounded) + ((rounded > 0) & (rounded < math.inf)).choose(lost, 0)


def expm1(x: Number) -> Number:
    if not x.is_vectorised:
        return x.call("expm1")
    return (abs(x) < 0.34).choose(x * polynomial(x, EXP_SERIES[:-1]), exp(x) - 1)


def _tanh(x: Number) -> Number:
    if not x.is_vectorised:
        return x.call("tanh")
    grown = expm1(2 * minimum(x, 20))
    return grown / (grown + 2)


def _sigmoid(x: Number) -> Number:
    return 1 / (1 + exp(-x))


def _log_sigmoid(x: Number) -> Number:
    return minimum(x, 0) - log1p(exp(-abs(x)))


def _log_sigmoid_backward(grad: Number, x: Number) -> Number:
    tail = exp(-abs(x))
    return grad * ((x < 0).choose(1, tail) / (1 + tail))


def _softplus(x: Number, beta: Any = 1, threshold: Any = 20) -> Number:
    return (x * beta > threshold).choose(x, log1p(exp(x * beta)) / beta)


def _softplus_backward(grad: Number, x: Number, beta: Number, threshold: Number) -> Number:
    grown = exp(x * beta)
    return (x * beta > threshold).choose(grad, grad * grown / (grown + 1))


def _logaddexp(x: Number, y: Number) -> Number:
    are_same_infinity = (x == y) & (abs(x) == math.inf)
    return are_same_infinity.choose(x, maximum(x, y) + log1p(exp(-abs(x - y))))


def _elu(x: Number, alpha: Any = 1, scale: Any = 1, input_scale: Any = 1) -> Number:
    return (x > 0).choose(x, expm1(x * input_scale) * alpha) * scale


def _elu_backward(grad: Number, alpha: Any, scale: Any, input_scale: Any, is_result: Number, x: Number) -> Number:
    slope = is_result.choose(x + alpha * scale, alpha * scale * exp(x * input_scale)) * input_scale
    return grad * (x <= 0).choose(slope, scale)


def _silu_backward(grad: Number, x: Number) -> Number:
    share = _sigmoid(x)
    return grad * share * (1 + x * (1 - share))


def _normal_cdf(x: Number) -> Number:
    return (1 + (x * _ROOT_HALF).call("erf")) / 2


def _remainder(x: Number, y: Number) -> Number:
    """Return the remainder with the sign of y, as torch does. C's has the sign of x."""
    rest = x.call("fmod", y)
    return ((rest != 0) & ((rest < 0) != (y < 0))).choose(rest + y, rest)


def _floor_divide(x: Number, y: Number) -> Number:
    """Divide x without its remainder, because the floor of a rounded quotient can be wrong by one."""
    rest = x.call("fmod", y)
    toward_zero = ((x - rest) / y).call("llvm.rint.f64")
    is_negative_fraction = (rest != 0) & ((rest < 0) != (y < 0))
    return (y == 0).choose(x / y, toward_zero - is_negative_fraction)


def _sign(x: Number) -> Number:
    return (x > 0) - (x < 0)


def _times_log(x: Number, y: Number, log_y: Number) -> Number:
    return ((x == 0) & (y == y)).choose(0, x * log_y)


def _lgamma(x: Number) -> Number:
    """Return log Γ(x) by SciPy, mended at subnormal numbers.

    C's own ``lgamma`` writes to a global variable, for which the chains' threads would contend.
    """
    is_subnormal = abs(x) < _LEAST_NORMAL
    value = _gammaln(is_subnormal.choose(x * 2.0**64, x)) + is_subnormal.choose(64 * math.log(2), 0)
    return (x == -math.inf).choose(math.inf, value)


def _from_c(name: str) -> Formula:
    return lambda x, *others: x.call(name, *others)


@cache
def _symbol_from_scipy(name: str) -> str:
    binding.add_symbol(f"torch_boundcorr_{name}", scipy_function(name))
    return f"torch_boundcorr_{name}"


def _from_scipy(name: str) -> Formula:
    """Return the formula that calls one of SciPy's compiled functions, whose second argument is of no use here."""
    return lambda x: x.call(_symbol_from_scipy(name), INT32(0))


_sqrt = _from_c("llvm.sqrt.f64")
_gammaln = _from_scipy("gammaln")

#: A number that is compared with a tensor is first rounded to that tensor's dtype, as in torch.
COMPARISONS: dict[str, Formula] = {name: getattr(operator, name) for name in ("lt", "le", "gt", "ge", "eq", "ne")}
_LOGIC: dict[str, Formula] = {
    "and": operator.and_,
    "or": operator.or_,
    "xor": lambda x, y: (x != 0) != (y != 0),
    "not": lambda x: x == 0,
}
#: These formulas give 1 or 0. The bitwise ones serve only for booleans.
PREDICATES: dict[str, Formula] = {
    **COMPARISONS,
    **{f"{kind}_{name}": formula for kind in ("logical", "bitwise") for name, formula in _LOGIC.items()},
    "isnan": lambda x: x != x,
    "isinf": lambda x: abs(x) == math.inf,
    "isposinf": lambda x: x == math.inf,
    "isneginf": lambda x: x == -math.inf,
}
#: The formulas, by the name of torch's operation. Each takes that operation's positional arguments.
FORMULAS: dict[str, Formula] = {
    **PREDICATES,
    **{name: _from_c(name) for name in ("sin", "cos", "tan", "asin", "acos", "atan", "atan2", "hypot", "fmod")},
    **{name: _from_c(name) for name in ("sinh", "cosh", "asinh", "acosh", "atanh", "erf", "erfc", "exp2")},
    **{name: _from_c(f"llvm.{name}.f64") for name in ("floor", "ceil", "trunc", "copysign")},
    **{f"special_{name}": _from_scipy(name) for name in ("ndtri", "log_ndtr", "erfcx")},
    "round": _from_c("llvm.rint.f64"),
    "erfinv": _from_scipy("erfinv"),
    "digamma": _from_scipy("psi"),
    "lgamma": _lgamma,
    "mul": operator.mul,
    "div": operator.truediv,
    "neg": operator.neg,
    "abs": abs,
    "sign": _sign,
    "sgn": _sign,
    "remainder": _remainder,
    "floor_divide": _floor_divide,
    "reciprocal": lambda x: 1 / x,
    "sqrt": _sqrt,
    "rsqrt": lambda x: 1 / _sqrt(x),
    "maximum": maximum,
    "minimum": minimum,
    "clamp_min": maximum,
    "clamp_max": minimum,
    "where": lambda condition, x, y: condition.choose(x, y),
    "masked_fill": lambda x, mask, filling: mask.choose(filling, x),
    "lerp": lambda x, y, weight: (abs(weight) < 0.5).choose(x + weight * (y - x), y - (y - x) * (1 - weight)),
    "exp": exp,
    "expm1": expm1,
    "log": log,
    "log1p": log1p,
    "log2": lambda x: log(x) / math.log(2),
    "log10": lambda x: log(x) / math.log(10),
    "xlogy": lambda x, y: _times_log(x, y, log(y)),
    "special_xlog1py": lambda x, y: _times_log(x, y, log1p(y)),
    "logaddexp": _logaddexp,
    "logit": lambda x: log(x / (1 - x)),
    "logit_backward": lambda grad, x: ((x < 0) | (x > 1)).choose(math.nan, grad / (x * (1 - x))),
    "tanh": _tanh,
    "tanh_backward": lambda grad, y: grad * (1 - y * y),
    "sigmoid": _sigmoid,
    "sigmoid_backward": lambda grad, y: grad * (1 - y) * y,
    "log_sigmoid": _log_sigmoid,
    "log_sigmoid_backward": _log_sigmoid_backward,
    "softplus": _softplus,
    "softplus_backward": _softplus_backward,
    "relu": lambda x: maximum(x, 0),
    "threshold_backward": lambda grad, x, threshold: (x <= threshold).choose(0, grad),
    "leaky_relu": lambda x, slope=0.01: (x > 0).choose(x, x * slope),
    "leaky_relu_backward": lambda grad, x, slope, is_result: (x > 0).choose(grad, grad * slope),
    "hardtanh": lambda x, low=-1, high=1: minimum(maximum(x, low), high),
    "hardtanh_backward": lambda grad, x, low, high: ((x <= low) | (x >= high)).choose(0, grad),
    "elu": _elu,
    "elu_backward": _elu_backward,
    "silu": lambda x: x / (1 + exp(-x)),
    "silu_backward": _silu_backward,
    "gelu": lambda x: x * _normal_cdf(x),
    "gelu_backward": lambda grad, x: grad * (_normal_cdf(x) + x * exp(-x * x / 2) / _ROOT_2PI),
}
_POWERS: dict[float, Formula] = {
    0: lambda x: x.like(1),
    2: lambda x: x * x,
    3: lambda x: x * x * x,
    0.5: _sqrt,
    -0.5: FORMULAS["rsqrt"],
    -1: FORMULAS["reciprocal"],
    -2: lambda x: 1 / (x * x),
}
FORMULAS["pow"] = _from_c("pow")


def power_formula(exponent: Any) -> Formula | None:
    """Return the formula of x alone for an exponent that needs no call of ``pow``, and otherwise None."""
    return _POWERS.get(exponent) if isinstance(exponent, (int, float)) else None
