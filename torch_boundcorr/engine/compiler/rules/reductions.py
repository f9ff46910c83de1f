"""Rules for reductions and scans, and for the operations that are built from them."""

import math
import operator
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from ..formulas import FORMULAS, exp, log, maximum, minimum, power_formula
from ..values import Formula, as_view, constant, mapped, reduced, scanned, summed
from ..views import View
from .elementwise import added

__all__ = ["RULES"]

# Above this many boundaries, torch's binary search is quicker than a comparison with each.
_MAX_BOUNDARIES = 256
# The values of torch's argument ``reduction``.
_NO_REDUCTION, _MEAN = 0, 1
_square: Any = power_formula(2)
_is_zero = FORMULAS["logical_not"]


def _axes(x: View, dim: int | Sequence[int] | None) -> list[int]:
    """List the axes to reduce. As in torch, no axis at all means every axis."""
    given = [dim] if isinstance(dim, int) else dim
    return [axis % x.rank for axis in given] if given and x.rank else list(range(x.rank))


def _count(x: View, dim: Any) -> int:
    return math.prod(x.shape[axis] for axis in _axes(x, dim))


def _sum(x: View, dim: Any = None, keepdim: bool = False, dtype: Any = None) -> View:
    return summed(x, _axes(x, dim))


def _mean(x: View, dim: Any = None, keepdim: bool = False, dtype: Any = None) -> View:
    return mapped(operator.truediv, _sum(x, dim), _count(x, dim))


def _prod(x: View, dim: Any = None, keepdim: bool = False, dtype: Any = None) -> View:
    return reduced(x, _axes(x, dim), operator.mul, 1)


def _all(x: View, dim: Any = None, keepdim: bool = False) -> View:
    """Test that no entry is zero, by counting the zeros. That vectorises, where stopping at the first would not."""
    return NotImplemented if dim == [] else mapped(_is_zero, _sum(mapped(_is_zero, x), dim))


def _any(x: View, dim: Any = None, keepdim: bool = False) -> View:
    return NotImplemented if dim == [] else mapped(operator.ne, _sum(mapped(operator.ne, x, 0), dim), 0)


def _amax(x: View, dim: Any = None, keepdim: bool = False) -> View:
    return reduced(x, _axes(x, dim), maximum, -math.inf)


def _amin(x: View, dim: Any = None, keepdim: bool = False) -> View:
    return reduced(x, _axes(x, dim), minimum, math.inf)


def _position_if_extreme(x: Any, extreme: Any, position: Any) -> Any:
    return ((x == extreme) | (x != x)).choose(position, math.inf)


def _first_extreme(extreme_of: Callable[..., View], x: View, dim: Any = None, keepdim: bool = False) -> View:
    axes = _axes(x, dim)
    shape = [length if axis in axes else 1 for axis, length in enumerate(x.shape)]
    positions = constant(np.arange(math.prod(shape), dtype=float).reshape(shape))
    return _amin(mapped(_position_if_extreme, x, extreme_of(x, dim), positions), dim)


def _extreme(extreme_of: Callable[..., View], x: View, dim: Any = None, keepdim: bool = False) -> Any:
    return extreme_of(x) if dim is None else (extreme_of(x, dim), _first_extreme(extreme_of, x, dim))


def _finite_or_zero(x: Any) -> Any:
    return (abs(x) == math.inf).choose(0, x)


def _logsumexp(x: View, dim: Any, keepdim: bool = False) -> View:
    shift = mapped(_finite_or_zero, _amax(x, dim))
    return added(mapped(log, _sum(mapped(exp, mapped(operator.sub, x, shift)), dim)), shift)


def _softmax(x: View, dim: int, half_to_float: bool) -> View:
    weights = mapped(exp, mapped(operator.sub, x, _amax(x, dim)))
    return mapped(operator.truediv, weights, _sum(weights, dim))


def _log_softmax(x: View, dim: int, half_to_float: bool) -> View:
    shifted = mapped(operator.sub, x, _amax(x, dim))
    return mapped(operator.sub, shifted, mapped(log, _sum(mapped(exp, shifted), dim)))


def _softmax_backward(grad: View, result: View, dim: int, dtype: Any) -> View:
    overlap = _sum(mapped(operator.mul, grad, result), dim)
    return mapped(operator.mul, result, mapped(operator.sub, grad, overlap))


def _log_softmax_backward(grad: View, result: View, dim: int, dtype: Any) -> View:
    return mapped(operator.sub, grad, mapped(operator.mul, mapped(exp, result), _sum(grad, dim)))


def _var(x: View, dim: Any = None, correction: Any = None, keepdim: bool = False) -> View:
    squares = mapped(_square, mapped(operator.sub, x, _mean(x, dim)))
    degrees_of_freedom = max(_count(x, dim) - (1 if correction is None else correction), 0)
    return mapped(operator.truediv, _sum(squares, dim), degrees_of_freedom)


def _std(x: View, dim: Any = None, correction: Any = None, keepdim: bool = False) -> View:
    return mapped(FORMULAS["sqrt"], _var(x, dim, correction))


def _vector_norm(x: View, order: float = 2, dim: Any = None, keepdim: bool = False, dtype: Any = None) -> View:
    if order == 1:
        return _sum(mapped(abs, x), dim)
    return mapped(FORMULAS["sqrt"], _sum(mapped(_square, x), dim)) if order == 2 else NotImplemented


def _differences(first: View, second: View) -> View:
    return mapped(operator.sub, first.unsqueeze(-2), second.unsqueeze(-3))


def _distances(first: View, second: View, order: float = 2, compute_mode: Any = None) -> View:
    return _vector_norm(_differences(first, second), order, -1)


def _pull_along(grad: Any, difference: Any, distance: Any) -> Any:
    return (distance == 0).choose(0, grad * difference / distance)


def _distances_backward(grad: View, first: View, second: View, order: float, distances: View) -> View:
    pulls = mapped(_pull_along, grad.unsqueeze(-1), _differences(first, second), distances.unsqueeze(-1))
    return _sum(pulls, -2) if order == 2 else NotImplemented


def _layer_norm(x: View, shape: list[int], weight: View | None, bias: View | None, eps: float) -> tuple[View, ...]:
    axes = range(-len(shape), 0)
    mean = _mean(x, axes)
    inverse_sd = mapped(FORMULAS["rsqrt"], added(_var(x, axes, 0), eps))
    standard = mapped(operator.mul, mapped(operator.sub, x, mean), inverse_sd)
    return added(mapped(operator.mul, standard, weight or 1), bias or 0), mean, inverse_sd


def _layer_norm_backward(
    grad: View, x: View, shape: list[int], mean: View, inverse_sd: View, weight: Any, bias: Any, wanted: list[bool]
) -> list[View]:
    axes, batch_axes = range(-len(shape), 0), range(x.rank - len(shape))
    standard = mapped(operator.mul, mapped(operator.sub, x, mean), inverse_sd)
    standard_grad = mapped(operator.mul, grad, weight or 1)
    by_scale = mapped(operator.mul, standard, _mean(mapped(operator.mul, standard_grad, standard), axes))
    centred = mapped(operator.sub, standard_grad, added(_mean(standard_grad, axes), by_scale))
    weight_grad = summed(mapped(operator.mul, grad, standard), batch_axes)
    grads = mapped(operator.mul, centred, inverse_sd), weight_grad, summed(grad, batch_axes)
    return [own for own, is_wanted in zip(grads, wanted, strict=True) if is_wanted]


def _logistic_loss(logit: Any, outcome: Any) -> Any:
    return (1 - outcome) * logit - FORMULAS["log_sigmoid"](logit)


def _cross_entropy(logits: View, outcomes: View, weight: Any = None, tilt: Any = None, reduction: int = _MEAN) -> View:
    if weight is not None or tilt is not None:
        return NotImplemented
    losses = mapped(_logistic_loss, logits, outcomes)
    return losses if reduction == _NO_REDUCTION else (_mean if reduction == _MEAN else _sum)(losses)


def _is_past(x: Any, boundary: Any, counts_ties: Any) -> Any:
    """Test whether x is past a boundary. NaN is past every one, as in torch."""
    return counts_ties.choose(x < boundary, x <= boundary) == 0


def _searchsorted(boundaries: View, x: Any, out_int32: bool = False, right: bool = False, side: Any = None) -> View:
    if boundaries.shape[-1] > _MAX_BOUNDARIES:
        return NotImplemented
    boundaries = boundaries.unsqueeze(-2) if boundaries.rank > 1 else boundaries
    return _sum(mapped(_is_past, as_view(x).unsqueeze(-1), boundaries, right or side == "right"), -1)


def _mvlgamma(x: View, order: int) -> View:
    terms = mapped(FORMULAS["lgamma"], added(x.unsqueeze(-1), constant(-np.arange(order) / 2)))
    return added(_sum(terms, -1), order * (order - 1) / 4 * math.log(math.pi))


def _scan(combine: Formula, x: View, dim: int, dtype: Any = None) -> View:
    return scanned(x, dim, combine)


RULES: dict[str, Callable[..., Any]] = {
    "sum": _sum,
    "mean": _mean,
    "prod": _prod,
    "all": _all,
    "any": _any,
    "_is_all_true": _all,
    "_is_any_true": _any,
    "amax": _amax,
    "amin": _amin,
    "aminmax": lambda x, dim=None, keepdim=False: (_amin(x, dim), _amax(x, dim)),
    "max": partial(_extreme, _amax),
    "min": partial(_extreme, _amin),
    "argmax": partial(_first_extreme, _amax),
    "argmin": partial(_first_extreme, _amin),
    "trace": lambda x: _sum(x.diagonal()),
    "logsumexp": _logsumexp,
    "_softmax": _softmax,
    "_log_softmax": _log_softmax,
    "_softmax_backward_data": _softmax_backward,
    "_log_softmax_backward_data": _log_softmax_backward,
    "var": _var,
    "std": _std,
    "linalg_vector_norm": _vector_norm,
    "_euclidean_dist": _distances,
    "_cdist_forward": _distances,
    "_cdist_backward": _distances_backward,
    "native_layer_norm": _layer_norm,
    "native_layer_norm_backward": _layer_norm_backward,
    "binary_cross_entropy_with_logits": _cross_entropy,
    "searchsorted": _searchsorted,
    "bucketize": lambda x, boundaries, **options: _searchsorted(boundaries, x, **options),
    "mvlgamma": _mvlgamma,
    "cumsum": partial(_scan, operator.add),
    "cumprod": partial(_scan, operator.mul),
    "logcumsumexp": partial(_scan, FORMULAS["logaddexp"]),
}
