"""log Z for a concentration that is a tensor, and may stray outside the range in which Z is known."""

import math
from functools import partial

import torch
from torch import Tensor

from ..internals import is_transformed, is_warming_up
from ..messages import warn
from ..precision import widened
from . import Normalizer
from .parts import Live

__all__ = ["log_normalizer_of_tensor"]


def log_normalizer_of_tensor(normalizer: Normalizer, concentration: Tensor, validates: bool) -> Tensor:
    """Outside the range it is an error, or with validation off a warning and +inf, so that a sampler turns back."""
    concentration = widened(concentration)
    if is_transformed():  # nothing can be read or said, and NaN is the loudest value
        is_served, otherwise = _is_served(normalizer, concentration), math.nan
    elif torch.jit.is_tracing():
        is_served, otherwise = Live.apply(partial(_watch, normalizer, validates), concentration.detach()), math.inf
    else:
        values = concentration.detach().cpu().numpy()
        if not values.size or (normalizer.least < values.min() and values.max() < normalizer.most):
            return normalizer(concentration)
        is_served, otherwise = _watch(normalizer, validates, concentration.detach()), math.inf
    return torch.where(is_served, normalizer(torch.where(is_served, concentration, 1.0)), otherwise)


def _is_served(normalizer: Normalizer, concentration: Tensor) -> Tensor:
    return (concentration > 0) & (concentration >= normalizer.least) & (concentration <= min(normalizer.most, 1e300))


def _watch(normalizer: Normalizer, validates: bool, concentration: Tensor) -> Tensor:
    is_served = _is_served(normalizer, concentration)
    if not is_served.all():
        if validates:
            raise ValueError(normalizer.fault(concentration[~is_served][0].item(), min(normalizer.most, 1e300)))
        if normalizer.parts and not is_warming_up():
            # The text is the same each time, so Python shows it once.
            warn(
                f"a concentration fell outside the range from {normalizer.least:.3g} to {normalizer.most:g} in which "
                "the normalising constant can be found, and got a log_prob of -inf. Its posterior is cut off at those "
                "ends: give it a prior that stays inside them"
            )
    return is_served
