"""Rules for elementwise operations. Most are only a formula, and the rest have options or take a short cut."""

import operator
from collections.abc import Callable
from functools import partial
from typing import Any

from ..formulas import FORMULAS, maximum, minimum, power_formula
from ..values import Loop, as_view, computed, copying, filled, mapped
from ..views import View

__all__ = ["RULES", "added", "scaled"]


def scaled(x: Any, factor: Any) -> Any:
    return x if factor == 1 else mapped(operator.mul, x, factor)


def added(x: Any, y: Any, alpha: Any = 1) -> View:
    """Return x + alpha·y. A term that is zero but for a few entries is added to those entries alone.

    The gradient of indexing is such a term. A loop over the steps of a vector would otherwise take quadratic time.
    """
    x, y = as_view(x), as_view(scaled(y, alpha))
    for base, term in ((x, y), (y, x)):
        if base.shape == term.shape and (loop := _only_write(term)) is not None:
            layout = term._replace(value=None)
            return computed(layout, copying(base, layout), loop._replace(combine=operator.add))
    return mapped(operator.add, x, y)


def _only_write(view: View) -> Loop | None:
    """If the view is all of a value that one short loop or scatter writes onto zeros, return that loop."""
    work = view.value.work
    if len(work) != 2 or view.size != view.value.size or view.is_broadcast or work[0] != filled(view, 0):
        return None
    loop = work[1]
    if not isinstance(loop, Loop):
        return None
    is_sparse = loop.target.size < view.size if loop.places is None else loop.combine is operator.add
    return loop if is_sparse and loop.combine in (None, operator.add) else None


def _sub(x: Any, y: Any, alpha: Any = 1) -> View:
    return mapped(operator.sub, x, scaled(y, alpha))


def _div(x: Any, y: Any, rounding_mode: str | None = None) -> View:
    if rounding_mode == "floor":
        return mapped(FORMULAS["floor_divide"], x, y)
    quotient = mapped(operator.truediv, x, y)
    return quotient if rounding_mode is None else mapped(FORMULAS["trunc"], quotient)


def _pow(x: Any, exponent: Any) -> View:
    if exponent == 1:
        return as_view(x)
    formula = power_formula(exponent)
    return mapped(FORMULAS["pow"], x, exponent) if formula is None else mapped(formula, x)


def _clamp(x: View, low: Any = None, high: Any = None) -> View:
    x = x if low is None else mapped(maximum, x, low)
    return x if high is None else mapped(minimum, x, high)


def _replace_not_finite(x: Any, nan: Any, highest: Any, lowest: Any) -> Any:
    return (x != x).choose(nan, (x == float("inf")).choose(highest, (x == -float("inf")).choose(lowest, x)))


def _nan_to_num(x: View, nan: Any = None, highest: Any = None, lowest: Any = None, *, largest: float) -> View:
    """Replace NaN and the infinities. ``largest`` is the largest finite number of the tensor's dtype."""
    highest = largest if highest is None else highest
    lowest = -largest if lowest is None else lowest
    return mapped(_replace_not_finite, x, nan or 0, highest, lowest)


def _addcmul(x: View, first: View, second: View, value: Any = 1) -> View:
    return added(x, mapped(operator.mul, scaled(first, value), second))


def _addcdiv(x: View, first: View, second: View, value: Any = 1) -> View:
    return added(x, mapped(operator.truediv, scaled(first, value), second))


def _log_sigmoid_forward(x: View) -> tuple[View, View]:
    """Return log σ(x). torch's second result is a buffer for its own backward pass, which our rule does not read."""
    return mapped(FORMULAS["log_sigmoid"], x), x


def _same(x: View, **_: Any) -> View:
    return x


def _with_fixed_arity(name: str, arity: int) -> Callable[..., Any]:
    return lambda *operands: mapped(FORMULAS[name], *operands) if len(operands) == arity else NotImplemented


RULES: dict[str, Callable[..., Any]] = {
    **{name: partial(mapped, formula) for name, formula in FORMULAS.items()},
    "clone": _same,
    "_to_copy": _same,
    "copy": lambda x, source, non_blocking=False: source.with_unit_axes(source.shape[-x.rank :] if x.rank else ()),
    "fill": lambda x, filling: as_view(filling),
    "zero": lambda x: as_view(0),
    "add": added,
    "sub": _sub,
    "rsub": lambda x, y, alpha=1: _sub(y, x, alpha),
    "div": _div,
    "pow": _pow,
    "clamp": _clamp,
    "nan_to_num": _nan_to_num,
    "addcmul": _addcmul,
    "addcdiv": _addcdiv,
    "logit": _with_fixed_arity("logit", 1),
    "logit_backward": _with_fixed_arity("logit_backward", 2),
    "log_sigmoid_forward": _log_sigmoid_forward,
    "log_sigmoid_backward": lambda grad, x, buffer: mapped(FORMULAS["log_sigmoid_backward"], grad, x),
}
