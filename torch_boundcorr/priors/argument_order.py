"""Notice a bound that was passed to a prior in the place of its concentration."""

import numbers
import os
from collections.abc import Mapping
from typing import Any

import torch
from torch.distributions import Distribution

from ..support.internals import is_transformed
from ..support.messages import warn
from ..support.warning_classes import ModelWarning

__all__ = ["check_second_argument"]

_ADVICE = "the second argument is the concentration, and {}. If it is a bound, pass lower= and upper= by name"
_OTHERWISE = ". If not, pass concentration= by name"


def check_second_argument(options: Mapping[str, Any], dim: Any, second: Any, *bounds: Any) -> None:
    """Refuse or warn if the second argument looks like a bound, which `bounded_corr_cholesky` takes in that place."""
    if isinstance(second, (Mapping, str, os.PathLike)) or hasattr(second, "columns"):
        raise ValueError(_ADVICE.format(f"cannot be a {type(second).__name__}"))
    if "lower" in options or len(bounds) > 1:
        return
    if isinstance(second, numbers.Real):
        if second <= 0:
            raise ValueError(
                f"concentration must be positive and finite, but is {second}: {_ADVICE.format('lower is third')}"
            )
        third = bounds[0] if bounds else options.get("upper")
        if second < 1 and isinstance(third, numbers.Real) and float(third) > float(second):
            warn(_ADVICE.format(f"this call sets it to {second}") + _OTHERWISE, ModelWarning)
    elif isinstance(dim, int) and not (torch.jit.is_tracing() or is_transformed()):
        values = torch.as_tensor(second).detach()
        is_matrix, is_vector = values.shape == (dim, dim), values.shape == (dim * (dim - 1) // 2,)
        if values.is_meta or not ((is_matrix and not (values > 1).any()) or (is_vector and (values < 1).all())):
            return
        message = _ADVICE.format(f"this call gives it the shape {tuple(values.shape)}, which makes a batch of priors")
        validates = Distribution._validate_args if options.get("validate_args") is None else options["validate_args"]
        if validates and not (values > 0).all():
            raise ValueError(f"concentration must be positive, but holds {values.min().item()}: {message}")
        warn(message + _OTHERWISE, ModelWarning)
