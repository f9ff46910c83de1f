"""The kernels that are written in LLVM's own terms, beside the plain forms that could replace them."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numba
import numpy as np

from torch_boundcorr.kernels import blas, special, triangles
from torch_boundcorr.kernels.dense import copy
from torch_boundcorr.support.dtypes import Array

from .timing import compare, set_up

# Each timed call repeats its work, so that the cost of a call from Python does not count.
REPEATS = 100
jit: Any = numba.njit(error_model="numpy", fastmath={"reassoc", "contract"})


def repeated(function: Any, *arguments: Array) -> Callable[[], None]:
    @jit
    def repeat(arguments: Any) -> None:
        for _ in range(REPEATS):
            function(*arguments)

    return partial(repeat, arguments)


def on_each_entry(function: Any) -> Any:
    @jit
    def apply(values: Array, out: Array) -> None:
        for k in range(len(values)):
            out[k] = function(values[k])

    return apply


@jit
def tiled_product(left: Array, right: Array, out: Array) -> None:
    triangles.multiply(left, triangles.LOWER, right, triangles.LOWER, out)


@jit
def product_by_blas(left: Array, right: Array, out: Array) -> None:
    copy(right, out)
    blas.lower_times(left, out, False)


@jit
def product_by_loops(left: Array, right: Array, out: Array) -> None:
    for i in range(len(out)):
        row = out[i]
        row[:] = 0.0
        for k in range(i + 1):
            weight, terms = left[i, k], right[k]
            for j in range(k + 1):
                row[j] += weight * terms[j]


if __name__ == "__main__":
    set_up()
    rng = np.random.default_rng(0)
    print(f"| work, {REPEATS} times | ours, ms | plain, ms | ratio |\n|---|---|---|---|")
    numbers = rng.uniform(0.1, 5.0, 1000), np.empty(1000)
    for name in ("exp", "log"):
        ours, plain = (repeated(on_each_entry(getattr(module, name)), *numbers) for module in (special, math))
        compare(f"{name} of 1,000 numbers, against C's", ours, plain)
    for dim in (25, 100):
        matrices = np.tril(rng.normal(size=(3, dim, dim)))
        for label, plain_product in (("BLAS", product_by_blas), ("loops", product_by_loops)):
            ours, plain = (repeated(product, *matrices) for product in (tiled_product, plain_product))
            compare(f"a product of triangles at dim {dim}, against {label}", ours, plain)
