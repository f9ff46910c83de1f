"""The log normalising constant for a concentration that is a tensor, and may leave the range in which it is known."""

import math
from functools import partial

import torch
from torch import Tensor

from ...support.dtypes import widened
from ...support.fast_path import Live
from ...support.internals import is_transformed
from ...support.messages import warn
from ...support.warning_classes import ModelWarning
from . import Normalizer

__all__ = ["log_normalizer_of_tensor"]

# A warm-up overshoots the range now and then, and mostly by far. A posterior that is cut off keeps just missing it.
_MEMORY, _MAX_STRAYS, _FAR_STRAY = 2000, 10, 0.05


def log_normalizer_of_tensor(normalizer: Normalizer, concentration: Tensor, validates: bool) -> Tensor:
    """Return log Z, or +inf outside the range so that inference turns back.

    With validation, a given η there is an error.
    """
    concentration, is_inferred = widened(concentration), concentration.requires_grad
    watch = partial(_watch, normalizer, validates and not is_inferred, is_inferred)
    if is_transformed():  # the values cannot be read, so NaN stands in for a warning
        is_served, otherwise = _is_served(normalizer, concentration), math.nan
    elif torch.jit.is_tracing():
        is_served, otherwise = Live.apply(watch, concentration.detach()), math.inf
    else:
        normalizer.strays *= 1 - 1 / _MEMORY
        values = concentration.detach().cpu().numpy()
        if not values.size or (normalizer.least < values.min() and values.max() < normalizer.most):
            return normalizer(concentration)
        is_served, otherwise = watch(concentration.detach()), math.inf
    return torch.where(is_served, normalizer(torch.where(is_served, concentration, 1.0)), otherwise)


def _is_served(normalizer: Normalizer, concentration: Tensor) -> Tensor:
    return (concentration > 0) & (concentration >= normalizer.least) & (concentration <= min(normalizer.most, 1e300))


def _watch(normalizer: Normalizer, refuses: bool, is_inferred: bool, concentration: Tensor) -> Tensor:
    is_served = _is_served(normalizer, concentration)
    strays = concentration[~is_served]
    if refuses and len(strays):
        raise ValueError(normalizer.fault(strays[0].item(), min(normalizer.most, 1e300)))
    if normalizer.parts and len(strays):
        is_near = (_is_served(normalizer, 2 * strays) | _is_served(normalizer, strays / 2)).any()
        normalizer.strays += 1 if is_near else _FAR_STRAY
        if normalizer.strays > _MAX_STRAYS or not is_inferred:
            normalizer.strays = 0.0
            # The text is the same each time, so Python shows it once.
            warn(
                f"a concentration fell outside the range from {normalizer.least:.3g} to {normalizer.most:g} in which "
                "the normalising constant can be found, and got a log_prob of -inf. Its posterior is cut off at those "
                "ends: give it a prior that stays inside them",
                ModelWarning,
            )
    return is_served
