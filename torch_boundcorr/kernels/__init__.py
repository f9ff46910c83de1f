"""What the maps' compiled CPU kernels share. They are used whenever Numba is installed, and give the same results.

Set the environment variable ``TORCH_BOUNDCORR_KERNELS=0`` to turn them off. It is read on every call.
This module alone may be imported without Numba.
"""

import importlib.util
import os
import warnings
from functools import cache

import torch
from torch import Tensor

from ..support.internals import is_transformed, scipy_blas_takes_int32
from ..support.warning_classes import SpeedWarning

__all__ = ["MAX_SPECTRAL_DIM", "can_serve"]

#: Above this dim, plain torch has the faster eigensolver.
MAX_SPECTRAL_DIM = 64
_SWITCH = "TORCH_BOUNDCORR_KERNELS"


def can_serve(*inputs: Tensor) -> bool:
    """Return whether a kernel may be imported and run on ``inputs``. If not, plain torch must serve."""
    if is_transformed() or os.environ.get(_SWITCH, "1").lower() in ("0", "false", "off", "no"):
        return False
    for tensor in inputs:
        if not tensor.is_cpu or type(tensor) not in (Tensor, torch.nn.Parameter):
            return False
    return _numba_compiles()


@cache
def _numba_compiles() -> bool:
    try:
        if importlib.util.find_spec("numba") is None:
            return False
        import numba

        if not scipy_blas_takes_int32():
            raise ImportError("this build of SciPy has a BLAS with 64-bit integers. Install the usual build")
    except ImportError as error:  # typically a NumPy that is too new for Numba
        warnings.warn(
            f"torch_boundcorr runs in plain torch: its 'fast' extra failed to load: {error}", SpeedWarning, stacklevel=2
        )
        return False
    return not numba.config.DISABLE_JIT  # type: ignore[attr-defined]
