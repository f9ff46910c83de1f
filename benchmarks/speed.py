"""Time the maps against torch's unbounded ``CorrCholeskyTransform``, and show how time and memory grow.

Everything is float64 on one thread, with bounds (0, 1), at inverses of well-conditioned matrices.
"""

import argparse
import multiprocessing
import resource
import sys

import pyro
import pyro.distributions as dist
import torch
from torch.distributions.transforms import CorrCholeskyTransform

import torch_boundcorr as bc

from .timing import MAPS, compare, gradient_task, ordinary_factors, pyro_task, seconds_per_call, set_up

# map, dim, batch
CASES = [
    *(("sequential", dim, 1) for dim in (5, 10, 20, 30, 50)),
    *(("entropic", dim, 1) for dim in (10, 20, 30, 50)),
    *(("radial", dim, 256) for dim in (10, 30)),
]
GROWTH = [(10, 1), (30, 1), (50, 1), (100, 1), (10, 100), (10, 10_000), (30, 100)]


def print_ratios() -> None:
    print("| work | ours, ms | baseline, ms | ratio |\n|---|---|---|---|")
    for name, dim, batch in CASES:
        factors = ordinary_factors(dim, batch)
        transforms = MAPS[name](bc.bounded_corr_cholesky(dim, lower=0.0)), CorrCholeskyTransform()
        ours, baseline = (gradient_task(transform, factors, name != "radial") for transform in transforms)
        compare(f"{name}, dim {dim}" + (f", batch {batch}" if batch > 1 else ""), ours, baseline)
    factor = ordinary_factors(10, 1)
    data = torch.randn(100, 10) @ factor.T
    with pyro.validation_enabled(False):  # as MCMC runs it
        ours = pyro_task(lambda: bc.BoundedLKJCholesky(10, 2.0, lower=0.0), factor, data)
        compare("Pyro gradient, dim 10", ours, pyro_task(lambda: dist.LKJCholesky(10, 2.0), factor, data))


def peak_megabytes() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)


def measure_growth(name: str, dim: int, batch: int) -> str:
    """Runs in a process of its own, because a process's peak memory never falls."""
    set_up()
    for size in ((3, 1), (dim, batch)):  # the small one loads the kernels
        before = peak_megabytes()
        transform = MAPS[name](bc.bounded_corr_cholesky(size[0], lower=0.0))
        task = gradient_task(transform, ordinary_factors(*size), name != "radial")
        seconds = seconds_per_call(task, 0.3)
    memory = f"{peak_megabytes() - before:,.0f} MB"
    return memory if batch == 1 and dim <= 50 else f"{1e3 * seconds:,.1f} ms, {memory}"  # the ratios have those times


def print_growth() -> None:
    print(f"\n| dim | batch | {' | '.join(MAPS)} |\n|---|---|{'---|' * len(MAPS)}")
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["pyro", "torch_boundcorr"])
    with context.Pool(1, maxtasksperchild=1) as pool:
        for dim, batch in GROWTH:
            cells = [pool.apply(measure_growth, (name, dim, batch)) for name in MAPS]
            print(f"| {dim} | {batch:,} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--ratios-only", action="store_true", help="skip the table of growth")
    ratios_only = parser.parse_args().ratios_only
    set_up()
    print_ratios()
    if not ratios_only:
        print_growth()
