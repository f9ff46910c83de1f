"""Test whether factors lie in a structure's set.

A sampler asks at every step, where torch's overhead would dominate.
"""

import numpy as np
from torch import Tensor

from ..structure import StructureTensors
from ..support.dtypes import Array
from .arrays import to_batch
from .compiler import helper, kernel, run

__all__ = ["all_inside"]


def all_inside(factors: Tensor, tensors: StructureTensors, slack: float) -> bool:
    """Return whether a whole batch passes `BoundedCorrCholesky._contains`."""
    batch = to_batch(factors, tensors.dim, tensors.dim)
    inside = np.empty(len(batch), dtype=np.bool_)
    run(_test, tensors.dim**3 // 6, (batch, inside), *tensors.limits, slack)
    return bool(inside.all())


@helper
def _is_inside(factor: Array, least: Array, most: Array, leaders: Array, slack: float, cells: Array) -> bool:
    """Test one factor, by comparisons that NaN fails. A tie's leader comes before its other members."""
    dim, inside = len(factor), True
    for i in range(dim):
        for j in range(i + 1):
            total = 0.0
            for k in range(j + 1):
                total += factor[i, k] * factor[j, k]
            cells[i * dim + j] = total
            inside &= least[i, j] - slack <= total <= most[i, j] + slack
            inside &= abs(total - cells[leaders[i * dim + j]]) <= slack
        inside &= factor[i, i] > 0.0
        for j in range(i + 1, dim):
            inside &= factor[i, j] == 0.0
    return inside


@kernel
def _test(factors: Array, inside: Array, least: Array, most: Array, leaders: Array, slack: float) -> None:
    cells = np.empty(len(leaders))
    for b in range(len(factors)):
        inside[b] = _is_inside(factors[b], least, most, leaders, slack, cells)
