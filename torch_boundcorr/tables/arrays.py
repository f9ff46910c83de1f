"""Numbers that are held in arrays and tensors, as float64."""

from typing import Any

import numpy as np
import torch

from ..support.dtypes import Array
from ..support.internals import making_constants, to_numpy

__all__ = ["to_array"]


def to_array(argument: str, value: Any) -> Array:
    """Convert an array or tensor to float64, with NaN where it is masked.

    If it holds more than numbers, give objects.
    """
    if isinstance(value, torch.Tensor):
        # From torch 2.14, to_dense drops a dense tensor's forward derivative, which must be seen to be refused.
        return _from_tensor(argument, value if value.layout == torch.strided else value.to_dense())
    if isinstance(value, np.ma.MaskedArray):
        return np.where(np.ma.getmaskarray(value), np.nan, to_array(argument, value.data))
    array = np.asarray(value)
    if array.dtype in (np.float16, np.float32):
        return _from_tensor(argument, torch.from_numpy(array.copy()))
    return np.array(array, dtype=np.float64 if array.dtype.kind in "biuf" else object)


def _from_tensor(argument: str, tensor: torch.Tensor) -> Array:
    if tensor.is_complex():
        raise ValueError(f"{argument} must hold real numbers, but has dtype {tensor.dtype}")
    exact = to_numpy(tensor)
    if exact is None:
        values = to_numpy(tensor.detach())
        shown = "" if values is None else f" ({np.array2string(values, threshold=6, precision=4)})"
        raise ValueError(
            f"{argument} is a tensor that requires grad{shown}, but the structure is data. It cannot be "
            "learned or depend on another latent variable: Pyro reads a site's support only once, and the "
            "prior's normalising constant changes with it, so the posterior would be silently wrong. "
            "If the value really is a constant, pass a plain number or array."
        )
    if tensor.dtype == torch.float64 or not tensor.is_floating_point():
        return exact.copy()
    # A float32 0.3 means 0.3, not 0.30000001192: take the shortest decimal that rounds to the same value.
    with making_constants():
        shortest = wide = torch.from_numpy(exact)
        for decimals in range(12, -1, -1):
            rounded = wide.round(decimals=decimals)
            shortest = torch.where(rounded.to(tensor.dtype).double() == wide, rounded, shortest)
        return shortest.numpy()
