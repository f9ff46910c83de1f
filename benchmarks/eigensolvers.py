"""Time whole maps with the kernels' own eigensolvers, and with LAPACK's in their place."""

import multiprocessing
import os
import tempfile
from typing import Any

import numpy as np

import torch_boundcorr as bc

from .timing import MAPS, gradient_task, ordinary_factors, seconds_per_call, set_up

CASES = [("entropic", 5, 100), ("entropic", 10, 100), ("entropic", 10, 1), ("radial", 10, 256), ("radial", 30, 256)]


def swap_in_lapack() -> None:
    from torch_boundcorr.kernels import eigen
    from torch_boundcorr.kernels.compiler import helper
    from torch_boundcorr.kernels.dense import transpose

    def eigh(matrix: Any, values: Any, vectors: Any, scratch: Any) -> None:
        values[:], columns = np.linalg.eigh(matrix)
        transpose(columns, vectors)

    def least_eigenpair(matrix: Any, vector: Any, scratch: Any) -> float:
        values, columns = np.linalg.eigh(matrix)
        transpose(columns, vector)
        return values[0]

    eigen.eigh, eigen.least_eigenpair = helper(eigh), helper(least_eigenpair)


def times(with_lapack: bool) -> list[float]:
    """Runs in a process and a cache of its own, because a kernel is compiled with its helpers in it."""
    with tempfile.TemporaryDirectory() as os.environ["NUMBA_CACHE_DIR"]:
        set_up()
        if with_lapack:
            swap_in_lapack()
        results = []
        for name, dim, batch in CASES:
            transform = MAPS[name](bc.bounded_corr_cholesky(dim, lower=0.0))
            task = gradient_task(transform, ordinary_factors(dim, batch), name != "radial")
            results.append(min(seconds_per_call(task, 0.1) for _ in range(15)))
        return results


if __name__ == "__main__":
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        own, lapack = (pool.apply(times, (with_lapack,)) for with_lapack in (False, True))
    print("| work | time with LAPACK ÷ ours |\n|---|---|")
    for (name, dim, batch), first, second in zip(CASES, own, lapack, strict=True):
        print(f"| {name}, dim {dim}, batch {batch} | {second / first:.2f} |")
